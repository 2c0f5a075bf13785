//! `[alarms]` and `[push]`: what a family's meters raise alarms by, and what their pushes hold.

use super::{
    Families, Family, Object,
    object::{Attributes, Pattern},
};
use dlms::{Attribute, Data, Obis};
use serde::Deserialize;
use std::{collections::BTreeMap, sync::Arc};

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Alarms {
    /// Words in which each set bit is an alarm.
    pub(crate) registers: Vec<Object>,
    /// Registers that only ever rise.
    totals: Vec<Pattern>,
    /// By journal, then by alarm.
    pub(super) events: BTreeMap<String, BTreeMap<String, Codes>>,
}

#[derive(Debug, Deserialize)]
#[serde(untagged, deny_unknown_fields, expecting = "expected a list of event codes, or { except = [codes] }")]
pub(super) enum Codes {
    Only(Vec<i64>),
    AllBut { except: Vec<i64> },
}

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Pushes {
    layouts: Vec<Vec<Attributes>>,
    /// The starts of logical device names by which a sender that has not been surveyed is known.
    makers: Vec<String>,
}

impl Alarms {
    pub(crate) fn is_total(&self, obis: Obis) -> bool {
        self.totals.iter().flat_map(Pattern::codes).any(|total| total == obis)
    }

    pub(crate) fn is_register(&self, obis: Obis) -> bool {
        self.registers.iter().any(|register| register.obis == obis)
    }

    /// The journal that tells of an alarm, and its code there if it has only one.
    pub(crate) fn event_of(&self, alarm: &str) -> Option<(&str, Option<i64>)> {
        let found = self.events.iter().filter_map(|(journal, alarms)| {
            let code = match alarms.get(alarm)? {
                Codes::Only(codes) if codes.len() == 1 => codes.first().copied(),
                _ => None,
            };
            Some((journal.as_str(), code))
        });
        found.min_by_key(|(_, code)| code.is_none())
    }

    /// `code` is `None` in a journal that has no codes.
    pub(crate) fn of_event(&self, journal: &str, code: Option<i64>) -> impl Iterator<Item = &String> {
        let is_meant = move |codes: &Codes| match codes {
            Codes::Only(codes) => code.is_some_and(|code| codes.contains(&code)),
            Codes::AllBut { except } => code.is_none_or(|code| !except.contains(&code)),
        };
        self.events
            .get(journal)
            .into_iter()
            .flatten()
            .filter(move |(_, codes)| is_meant(codes))
            .map(|(name, _)| name)
    }
}

impl Pushes {
    /// What a body of this many bare values holds.
    pub(crate) fn layout(&self, values: usize) -> Option<Vec<Attribute>> {
        let spelled_out = |layout: &Vec<Attributes>| layout.iter().flat_map(|it| &it.0).copied().collect();
        self.layouts.iter().map(spelled_out).find(|layout: &Vec<_>| layout.len() == values)
    }
}

impl Family {
    /// A bit without a name of its own gets the register's, as a meter may have several.
    pub(crate) fn alarms_in(&self, register: Obis, word: &Data) -> Vec<String> {
        let names = self.bits_of(register, 2).map(|bits| &*bits.names);
        let unnamed =
            |bit| format!("{}_bit_{bit}", self.name_of(register).unwrap_or_else(|| register.to_string()));
        let set = (0..128).filter(|bit| super::bit_is_set(word, *bit));
        set.map(|bit| names.and_then(|names| names.get(&bit)).cloned().unwrap_or_else(|| unnamed(bit)))
            .collect()
    }
}

impl Families {
    /// The most general of the families that name this maker for pushes.
    pub(crate) fn of_pusher(&self, device_name: &str) -> Option<&Arc<Family>> {
        let naming = self
            .iter()
            .filter(|family| family.pushes.makers.iter().any(|maker| device_name.starts_with(maker)));
        naming.min_by_key(|family| family.recognise.as_ref().map_or(i64::MAX, |signs| signs.rank.into()))
    }
}
