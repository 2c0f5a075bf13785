//! Timeouts that follow each meter's round trip.

use crate::config::Bus;
use std::time::Duration;
use tokio::time::Instant;

const LONGEST_TIMEOUT: Duration = Duration::from_secs(60);
const MARGIN: Duration = Duration::from_secs(1);
const BRIEF_MARGIN: Duration = Duration::from_millis(50);

/// The slowest recent round trip. Each faster round trip lowers it a little. It is not stored.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RoundTrip {
    peak: Option<Duration>,
    /// The answers that may still come from an earlier conversation, and when the last of them was asked for.
    pub(super) overdue: Option<(u8, Instant)>,
}

impl RoundTrip {
    /// On a wire the timeout is never shorter than the bus's. A meter that answers most requests at
    /// once may search its archive for seconds, and a repeated request would collide with its answer.
    pub(crate) fn timeout(self, bus: &Bus) -> Duration {
        let Some(peak) = self.peak else { return bus.timeout };
        let adapted = if bus.loses_packets() {
            2 * peak + MARGIN.min(bus.timeout)
        } else {
            (2 * peak).max(bus.timeout)
        };
        adapted.min(LONGEST_TIMEOUT.max(bus.timeout))
    }

    /// How long to wait for a meter that is unlikely to answer, on a bus where other meters answer.
    pub(crate) fn brief_timeout(self, neighbours: Self) -> Option<Duration> {
        Some(2 * self.peak.max(neighbours.peak)? + BRIEF_MARGIN)
    }

    pub(crate) fn include(&mut self, other: Self) {
        other.peak.into_iter().for_each(|peak| self.measured(peak));
    }

    pub(crate) fn measured(&mut self, sample: Duration) {
        self.peak = Some(self.peak.map_or(sample, |peak| peak.mul_f32(0.95).max(sample)));
    }

    /// An answer came only after a retry. The first answer may have been lost, or slower than the timeout.
    pub(crate) fn missed(&mut self, bus: &Bus) {
        let peak = self.peak.unwrap_or(bus.timeout / 2);
        self.peak = Some(if bus.loses_packets() {
            peak.mul_f32(1.2).min(LONGEST_TIMEOUT)
        } else {
            // Noise looks the same, and must not stretch the timeout without end.
            peak.max(bus.timeout / 2).mul_f32(1.5).min(2 * bus.timeout).max(peak)
        });
    }
}
