//! The state that a conversation with a meter has in every protocol.

use super::{
    channel::Channel,
    error::{Failure, Refusal},
    keys::Keys,
    round_trip::RoundTrip,
};
use crate::{
    collect::context::Collector,
    config::{Medium, Meter},
    family::Family,
    link::Line,
    model::{Cause, LearnedParameters},
};
use std::{sync::Arc, time::Duration};

/// After this many lost requests, the visit ends and the meter is tried later.
const MAX_LOSSES: u32 = 5;

pub(crate) struct Session<'a> {
    pub(super) collector: &'a Collector,
    pub(super) meter: &'a Meter,
    pub(super) channel: Channel<'a>,
    pub(super) keys: Keys<'a>,
    pub(super) history: History,
    pub(super) losses: Losses,
}

/// What earlier visits have shown about the way to this meter.
#[derive(Default)]
pub(crate) struct History {
    pub(crate) learned: LearnedParameters,
    pub(crate) round_trip: RoundTrip,
    /// The number of visits in a row that have failed before this one.
    pub(crate) failures: u32,
    /// For a meter that has long been silent: a driver may wait only this long for its first answer.
    pub(crate) brief_timeout: Option<Duration>,
}

/// The requests of this conversation that have failed.
#[derive(Default)]
pub(super) struct Losses {
    pub(super) count: u32,
    /// Another device may have answered since the serial number was last read, so it must be read again.
    pub(super) doubts_identity: bool,
    /// The last request that the meter has not answered after a login, and its error.
    pub(super) unanswered: Option<(String, String)>,
}

/// What a conversation leaves behind.
pub(crate) struct SessionEnd {
    pub(crate) failure: Option<Failure>,
    pub(crate) learned: LearnedParameters,
    pub(crate) round_trip: RoundTrip,
    pub(crate) quality: LineQuality,
    /// The meter's system title, if it has told it. Pushes are matched to their meter by it.
    pub(crate) system_title: Option<[u8; 8]>,
}

/// What a conversation has shown about the line. The bus compares this between its meters.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct LineQuality {
    /// The meter has answered the request to open a link, whatever happened afterwards.
    pub(crate) has_linked: bool,
    /// The number of answers that looked as if two meters had sent them at once.
    pub(crate) collisions: u32,
    /// The number of requests, if none of them needed a second try.
    pub(crate) clean_requests: Option<u32>,
    /// A request was lost, or needed a second try.
    pub(crate) was_noisy: bool,
}

impl<'a> Session<'a> {
    /// `line` may be open already. It is left open afterwards if it can be used again.
    pub(crate) fn new(
        collector: &'a Collector,
        meter: &'a Meter,
        line: &'a mut Option<Line>,
        history: History,
    ) -> Self {
        let (channel, keys) = (Channel::new(collector, meter, line), Keys::new(&collector.vault, meter));
        Self { collector, meter, channel, keys, history, losses: Losses::default() }
    }

    /// Also tries the keys in the configuration, even if they have been replaced in the meter.
    pub(crate) fn try_configured_keys_too(&mut self) {
        self.keys.add_configured();
    }

    /// The family that is configured for the meter, or else `usual`.
    pub(super) fn family_or(&self, usual: &str) -> Result<Arc<Family>, Failure> {
        self.family_named(self.meter.family.as_deref().unwrap_or(usual))
    }

    pub(super) fn family_named(&self, name: &str) -> Result<Arc<Family>, Failure> {
        let family = self.collector.config.families.get(name).cloned();
        family.ok_or_else(|| Failure::Unrecognised(format!("there is no family {name}")))
    }

    /// Ends the conversation, for a driver that knows nothing more about the line.
    pub(super) fn end(self, failure: Option<Failure>) -> SessionEnd {
        let is_silence = |failure: &Failure| match failure {
            // A port that has gone is no fault of the meter, and a meter may end its own call.
            Failure::NoLine(_) | Failure::LineLost(_) => {
                !matches!(self.meter.bus.medium, Medium::Serial(_) | Medium::CallIn(_))
            }
            other => other.for_planning(self.meter) == Cause::NoAnswer,
        };
        let failure = match (failure, self.losses.unanswered) {
            (Some(failure), Some((request, error))) if is_silence(&failure) => {
                Some(Failure::RequestFailed { request, error })
            }
            (failure, _) => failure,
        };
        let History { learned, round_trip, .. } = self.history;
        let quality =
            LineQuality { clean_requests: Some(0), was_noisy: self.losses.count > 0, ..Default::default() };
        SessionEnd { failure, learned, round_trip, quality, system_title: None }
    }
}

impl Losses {
    /// A failed request costs only itself, as `refusal`. After too many, `failure` ends the visit.
    pub(super) fn note(
        &mut self,
        refusal: Refusal,
        failure: Failure,
        is_logged_in: bool,
    ) -> Result<Refusal, Failure> {
        self.count += u32::from(refusal.is_transient());
        self.doubts_identity |= !is_logged_in;
        if self.count >= MAX_LOSSES { Err(failure) } else { Ok(refusal) }
    }
}
