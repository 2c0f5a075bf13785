//! The addresses by which a head-end reaches meters, and the numbers of buses. Each is assigned once.
//!
//! A number stays reserved after its owner has gone, so that a head-end does not reach another meter by it.

use crate::{
    config::{Config, Number},
    store::{self, Store},
};
use std::collections::BTreeMap;

/// Cache addresses and direct addresses share one range, and networks have their own.
const RANGES: [&[Number]; 2] = [&[Number::Cache, Number::Direct], &[Number::Network]];

#[derive(Clone, Copy, PartialEq)]
enum Use {
    Free,
    Taken,
    /// Its owner has gone.
    Abandoned(Number),
}

/// An owner, and its new number. `None` takes the number away.
type Change = (Number, String, Option<u16>);

/// Gives each meter and bus its numbers, durably.
pub(crate) fn assign_numbers(store: &Store, config: &Config) -> store::Result<()> {
    let mut changes = Vec::new();
    for kinds in RANGES {
        assign(kinds, store, config, &mut changes)?;
    }
    let mut changed_meters = Vec::new();
    for (kind, name, _) in &changes {
        if *kind == Number::Network {
            changed_meters.extend(config.meters_on(name).iter().map(|meter| meter.name.as_str()));
        } else if config.meters.contains_key(name) {
            changed_meters.push(name);
        }
    }
    if changes.is_empty() { Ok(()) } else { store.update_numbers(&changes, &changed_meters) }
}

fn assign(kinds: &[Number], store: &Store, config: &Config, changes: &mut Vec<Change>) -> store::Result<()> {
    let mut uses = vec![Use::Free; usize::from(u16::MAX) + 1];
    let configured = config.gateway.numbers.iter().filter(|((kind, _), _)| kinds.contains(kind));
    configured.for_each(|(_, number)| uses[usize::from(*number)] = Use::Taken);
    if kinds.contains(&Number::Cache) {
        uses[usize::from(config.gateway.address)] = Use::Taken;
    }
    let mut lacking = Vec::new();
    for &kind in kinds {
        lacking.push((kind, keep_stored(kind, store, config, &mut uses, changes)?));
    }
    // Direct addresses come first, in case there are not enough numbers for both kinds.
    for (kind, names) in lacking.into_iter().rev() {
        let (first, lowest) = match kind {
            Number::Direct => (200, 200),
            Number::Cache => (8200, 200),
            Number::Network => (1, 1),
        };
        let order = || (first..=*kind.range().end()).chain(lowest..first);
        // The number of an owner that has gone is used again only when no other number is free.
        let free = order().filter(|number| uses[usize::from(*number)] == Use::Free);
        let abandoned = order().filter(|number| matches!(uses[usize::from(*number)], Use::Abandoned(_)));
        for ((name, old), number) in Vec::from_iter(names.into_iter().zip(free.chain(abandoned))) {
            if let Use::Abandoned(kind) = std::mem::replace(&mut uses[usize::from(number)], Use::Taken) {
                changes.extend(store.owner_of(kind, number)?.map(|former| (kind, former, None)));
            }
            if let Some(old) = old {
                tracing::warn!(
                    "the {} of \"{name}\" is now {number}, as {old} has been given away",
                    kind.key()
                );
            }
            changes.push((kind, name.to_owned(), Some(number)));
        }
    }
    Ok(())
}

/// Lets each owner keep its stored number, unless the configuration says otherwise. Returns the owners that still
/// need a number, each with the one that it has lost.
fn keep_stored<'c>(
    kind: Number,
    store: &Store,
    config: &'c Config,
    uses: &mut [Use],
    changes: &mut Vec<Change>,
) -> store::Result<Vec<(&'c str, Option<u16>)>> {
    let configured = config.gateway.numbers.iter().filter(|((of_kind, _), _)| *of_kind == kind);
    let configured = BTreeMap::from_iter(configured.map(|((_, name), number)| (name.as_str(), *number)));
    let present: Vec<&str> = match kind {
        Number::Network => config.buses.keys().map(String::as_str).collect(),
        Number::Cache | Number::Direct => config.meters.keys().map(String::as_str).collect(),
    };
    let (mut stored, mut place) = (vec![None; present.len()], 0);
    store.scan_numbers(kind, |name, number| {
        // Both lists are sorted by name.
        place += present[place..].iter().take_while(|other| **other < name).count();
        let (is_present, is_free) =
            (present.get(place) == Some(&name), uses[usize::from(number)] == Use::Free);
        let is_kept = configured.get(name).map_or(is_free, |configured| *configured == number);
        if is_kept {
            uses[usize::from(number)] = if is_present { Use::Taken } else { Use::Abandoned(kind) };
        } else {
            changes.push((kind, name.to_owned(), None));
        }
        if is_present {
            stored[place] = Some((number, is_kept));
        }
    })?;
    let mut lacking = Vec::new();
    for (name, stored) in present.into_iter().zip(stored) {
        match (stored, configured.get(name)) {
            (Some((_, true)), _) => {}
            (_, Some(number)) => changes.push((kind, name.to_owned(), Some(*number))),
            (lost, None) => lacking.push((name, lost.map(|(number, _)| number))),
        }
    }
    Ok(lacking)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::system::Clock;
    use std::path::Path;

    #[test]
    fn a_gateway_address_stays_with_its_meter_and_goes_to_no_other() {
        let directory = tempfile::tempdir().unwrap();
        let store = Store::open(&directory.path().join("store.db"), Clock::system()).unwrap();
        let assign = |meters: &[(&str, &str)]| {
            let mut text =
                "[unit]\nid = \"a\"\ntimezone = \"UTC\"\n[bus.b]\nip = \"tcp\"\n[access.a]\nclient = 16\n"
                    .to_owned();
            for (name, keys) in meters {
                text += &format!("[meter.{name}]\nbus = \"b\"\naccess = \"a\"\nhost = \"{name}\"\n{keys}\n");
            }
            let document = crate::document::Document::parse("", &text).unwrap();
            assign_numbers(&store, &Config::from_document(document, Path::new("/nowhere")).unwrap()).unwrap();
            Vec::from_iter(
                meters.iter().map(|(name, _)| store.number(Number::Direct, name).unwrap().unwrap()),
            )
        };
        assert_eq!(assign(&[("m", ""), ("n", ""), ("o", "cache_address = 201")]), [200, 202, 203]);
        assert_eq!(assign(&[("a", ""), ("n", "")]), [204, 202]);
        assert_eq!(assign(&[("m", ""), ("n", "direct_address = 204"), ("a", "")]), [200, 204, 202]);
    }
}
