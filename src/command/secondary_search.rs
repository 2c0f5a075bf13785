//! A scan among the secondary addresses of M-Bus. Each mask is a request of its own to the bus.

use super::{Found, Scan};
use crate::{config::Meter, model::Protocol};
use native::mbus::{Outcome, Search};

pub(super) struct SecondarySearch {
    placeholder: Meter,
    search: Search,
    found: Vec<Found>,
}

impl SecondarySearch {
    /// Returns `None` unless the placeholder's address stands for the search.
    pub(super) fn at(placeholder: &Meter) -> Option<Self> {
        ((placeholder.bus.protocol, placeholder.address) == (Protocol::MBus, Scan::SECONDARY_SEARCH))
            .then(|| Self { placeholder: placeholder.clone(), search: Search::default(), found: Vec::new() })
    }

    /// The placeholder for the next mask.
    pub(super) fn next_probe(&self) -> Option<Meter> {
        Some(Meter { long_address: Some(self.search.mask()?.0), ..self.placeholder.clone() })
    }

    pub(super) fn note(&mut self, answer: Option<Found>) {
        let meter = answer.as_ref().map(|found| found.secondary.as_ref().and_then(|it| it.parse().ok()));
        let is_new = meter.flatten().is_some_and(|meter| !self.search.found.contains(&meter));
        self.search.note(meter.map_or(Outcome::Silence, |it| it.map_or(Outcome::Collision, Outcome::One)));
        self.found.extend(answer.filter(|_| is_new));
    }

    /// A meter gets the number that is printed on it as its address, unless another meter has that number too.
    pub(super) fn finish(mut self) -> Vec<Found> {
        for found in &mut self.found {
            let namesakes = self.search.found.iter().filter(|it| Some(it.id()) == found.serial);
            if namesakes.count() == 1 {
                found.secondary.clone_from(&found.serial);
            }
        }
        if !self.search.is_complete() {
            let note = "some answers could not be told apart, so the list may lack meters".to_owned();
            self.found.push(Found {
                address: Some(Scan::SECONDARY_SEARCH),
                note: Some(note),
                ..Found::default()
            });
        }
        self.found
    }
}
