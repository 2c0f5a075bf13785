//! Requests after which a meter drops the line or restarts, and for how long the unit avoids them.

use super::{DAY, Utc, is_default};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// A line also fails by chance. So a request is avoided only once its failures add up to this weight.
const ENOUGH: u8 = 3;
/// A request is tried again after a day, and then after four times as long each time, up to 256 days.
const MAX_PAUSES: u8 = 5;
const MAX_ENTRIES: usize = 16;

/// What the unit can do without.
#[derive(Clone, Copy)]
pub(crate) enum Feature<'a> {
    /// Several attributes in one request.
    Lists,
    /// A selection by entry that does not state its last entry.
    OpenEnd,
    /// General block transfer.
    GeneralBlocks,
    /// One request, in words.
    Request(&'a str),
}

impl Feature<'_> {
    /// The name under which users see the workaround. It is stored.
    fn name(self) -> String {
        match self {
            Self::Lists => "single_requests".to_owned(),
            Self::OpenEnd => "stated_last_entry".to_owned(),
            Self::GeneralBlocks => "no_general_blocks".to_owned(),
            Self::Request(request) => format!("no {request}"),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Workarounds(BTreeMap<String, Failures>);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Failures {
    weight: u8,
    /// A fingerprint of the request that failed last. Only its success shows that the feature works.
    request: u32,
    pauses: u8,
    #[serde(skip_serializing_if = "is_default")]
    paused_at: Option<Utc>,
}

impl Failures {
    fn is_paused(&self, now: Utc) -> bool {
        let pause = DAY << (2 * (self.pauses.clamp(1, MAX_PAUSES) - 1));
        self.paused_at.is_some_and(|since| (now.0 - since.0).abs() < pause)
    }
}

impl Workarounds {
    pub(crate) fn avoid(&self, feature: Feature<'_>, now: Utc) -> bool {
        !self.0.is_empty() && self.0.get(&feature.name()).is_some_and(|it| it.is_paused(now))
    }

    /// The names of the workarounds that are in use.
    pub(crate) fn in_use(&self, now: Utc) -> Vec<String> {
        self.0.iter().filter(|(_, it)| it.is_paused(now)).map(|(name, _)| name.clone()).collect()
    }

    /// `has_dropped` says that the meter has ended the connection or the link. Otherwise it was only silent.
    pub(crate) fn note_failure(&mut self, feature: Feature<'_>, request: u32, has_dropped: bool, now: Utc) {
        let weight = match (feature, has_dropped) {
            (Feature::Lists | Feature::OpenEnd, true) => ENOUGH,
            // Without this request, data is missing. So silence alone is never enough.
            (Feature::Request(_), false) => return,
            _ => 1,
        };
        if self.0.len() >= MAX_ENTRIES {
            self.0.retain(|_, it| it.is_paused(now));
        }
        if self.0.len() >= MAX_ENTRIES && matches!(feature, Feature::Request(_)) {
            return;
        }
        let failures = self.0.entry(feature.name()).or_default();
        (failures.weight, failures.request) = (failures.weight.saturating_add(weight), request);
        if failures.weight >= ENOUGH {
            (failures.weight, failures.paused_at) = (0, Some(now));
            failures.pauses = (failures.pauses + 1).min(MAX_PAUSES);
        }
    }

    pub(crate) fn note_success(&mut self, request: u32, now: Utc) {
        self.0.retain(|_, it| it.request != request || it.is_paused(now));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_feature_that_fails_again_is_avoided_for_longer_and_one_that_works_is_forgotten() {
        let (mut workarounds, day) = (Workarounds::default(), |number: i64| Utc(number * DAY));
        workarounds.note_failure(Feature::Lists, 7, true, day(0));
        assert!(workarounds.avoid(Feature::Lists, day(0)) && !workarounds.avoid(Feature::Lists, day(1)));
        workarounds.note_success(8, day(1));
        workarounds.note_failure(Feature::Lists, 7, true, day(1));
        assert!(workarounds.avoid(Feature::Lists, day(4)) && !workarounds.avoid(Feature::Lists, day(5)));
        workarounds.note_success(7, day(5));
        assert_eq!(workarounds, Workarounds::default());
    }

    #[test]
    fn silence_counts_only_if_it_repeats() {
        let mut workarounds = Workarounds::default();
        for failures in 1..=3 {
            workarounds.note_failure(Feature::OpenEnd, 7, false, Utc(0));
            workarounds.note_failure(Feature::Request("GET"), 8, false, Utc(0));
            assert_eq!(workarounds.in_use(Utc(0)).len(), usize::from(failures == 3));
        }
    }
}
