//! Timeouts that follow each meter's round trip.

use crate::config::Bus;
use std::time::Duration;

const LONGEST_TIMEOUT: Duration = Duration::from_secs(60);
const MARGIN: Duration = Duration::from_secs(1);

/// The slowest recent round trip, fading with each faster one. It lives as long as the daemon runs.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct RoundTrip(Option<Duration>);

impl RoundTrip {
    /// On a wire the bus's timeout is also the least: a meter that answers most requests at once
    /// may search its archive for seconds, and a second master's frame would collide with the answer.
    pub(super) fn timeout(self, bus: &Bus) -> Duration {
        let Some(peak) = self.0 else { return bus.timeout };
        let adapted = if bus.loses_packets() { 2 * peak + MARGIN } else { (2 * peak).max(bus.timeout) };
        adapted.min(LONGEST_TIMEOUT.max(bus.timeout))
    }

    pub(super) fn measured(&mut self, sample: Duration) {
        self.0 = Some(self.0.map_or(sample, |peak| peak.mul_f32(0.95).max(sample)));
    }

    /// An answer came only after a retry. It may have been lost, or slower than the timeout.
    pub(super) fn missed(&mut self, bus: &Bus) {
        let floor = if bus.loses_packets() { Duration::ZERO } else { bus.timeout / 2 };
        let peak = self.0.unwrap_or(bus.timeout / 2).max(floor);
        self.0 = Some(peak.mul_f32(1.2).min(LONGEST_TIMEOUT));
    }
}
