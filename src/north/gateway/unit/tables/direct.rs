//! The direct channels: one direct address for each meter.

use super::Site;
use crate::{
    config::Number,
    north::gateway::{
        model::Outcome,
        route::has_direct_address,
        unit::{
            draft::{Draft, refusal},
            meter_list::ListedMeter,
            wire::{self, fields, text},
        },
    },
};
use dlms::Data;
use std::collections::{BTreeMap, BTreeSet};

fn open<'a>(site: &'a Site<'_>) -> Outcome<BTreeMap<u16, &'a ListedMeter>> {
    let mut open = BTreeMap::new();
    for member in site.meter_list.members.iter().filter(|member| has_direct_address(&member.meter)) {
        open.extend(site.caller.store().number(Number::Direct, &member.meter.name)?.map(|it| (it, member)));
    }
    Ok(open)
}

pub(super) fn rows(site: &Site<'_>) -> Outcome<Vec<Data>> {
    let row = |(number, member): (u16, &ListedMeter)| {
        let channel = wire::channel_id(site.caller.store(), &member.meter.bus.name)?;
        Ok(Data::Structure(vec![Data::U16(number), text(&member.id), channel]))
    };
    open(site)?.into_iter().map(row).collect()
}

pub(super) fn write(
    draft: &mut Draft,
    site: &Site<'_>,
    removed: &BTreeSet<String>,
    rows: &[Data],
) -> Outcome<()> {
    let (store, mut wanted) = (site.caller.store(), BTreeMap::new());
    for row in rows {
        let [number, id, channel] = fields(row)?;
        let number: u16 = wire::number(number)?;
        let meter =
            &site.meter_list.find(&wire::label(id)?).ok_or_else(|| refusal("the meter is not listed"))?.meter;
        if Some(wire::number(channel)?) != store.number(Number::Network, &meter.bus.name)? {
            return Err(refusal("the meter is on another channel"));
        }
        if store.owner_of(Number::Cache, number)?.is_some_and(|owner| site.meter_list.named(&owner).is_some())
        {
            return Err(refusal("a cached meter has this address"));
        }
        if !meter.speaks_dlms() || wanted.insert(&meter.name, number).is_some() {
            return Err(refusal("a meter has one direct address, and only if it speaks DLMS"));
        }
    }
    let given: BTreeSet<u16> = wanted.values().copied().collect();
    for (number, member) in open(site)? {
        let name = &member.meter.name;
        if wanted.get(name) == Some(&number) {
            wanted.remove(name);
        } else if given.contains(&number) || removed.contains(&number.to_string()) {
            draft.put(&["meter", name, "direct_address"], ());
            draft.put(&["meter", name, "direct"], false);
        }
    }
    for (name, number) in wanted {
        draft.put(&["meter", name, "direct_address"], number);
        draft.put(&["meter", name, "direct"], ());
    }
    Ok(())
}
