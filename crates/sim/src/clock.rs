use jiff::Timestamp;
use tokio::time::Instant;

/// The true time of a simulation. It runs with tokio's clock, paused or not.
#[derive(Debug, Clone)]
pub struct Clock {
    start: Timestamp,
    started: Instant,
}

impl Clock {
    pub fn starting_at(start: Timestamp) -> Self {
        Self { start, started: Instant::now() }
    }

    pub fn now(&self) -> Timestamp {
        self.start + self.started.elapsed()
    }
}
