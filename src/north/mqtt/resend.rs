//! What a broker that crashed may have forgotten, although it acknowledged it.
//!
//! Mosquitto saves its queues every half hour, and after a crash still claims to know the client.

use std::{
    collections::{HashMap, VecDeque},
    time::Duration,
};
use tokio::time::Instant;

const STEP: Duration = Duration::from_secs(600);
const STEPS: usize = 4;
/// Where nothing points to a restart of the broker, it was most likely the link.
const BENEFIT_OF_DOUBT: Duration = Duration::from_secs(3600);

/// Counts only time spent connected, and only a row's first delivery. So an outage forgets nothing,
/// and a link that keeps failing still gets on to new rows.
#[derive(Default)]
pub(super) struct Window {
    /// For each step of time, newest last: the first `seq` of each stream that was delivered in it.
    steps: VecDeque<HashMap<i64, i64>>,
    into_step: Duration,
    counted_to: Option<Instant>,
    highest: HashMap<i64, i64>,
    resent: Option<Instant>,
}

impl Window {
    /// Returns whether any of the rows got through for the first time.
    pub(super) fn note(&mut self, stream: i64, first: i64, last: i64) -> bool {
        self.advance();
        let highest = self.highest.entry(stream).or_insert(0);
        let first_new = first.max(*highest + 1);
        *highest = last.max(*highest);
        if let Some(step) = self.steps.back_mut().filter(|_| first_new <= last) {
            step.entry(stream).or_insert(first_new);
        }
        first_new <= last
    }

    pub(super) fn disconnected(&mut self) {
        self.advance();
        self.counted_to = None;
    }

    /// The streams to send again on a new connection, each with the `seq` to start from.
    pub(super) fn connected(&mut self, broker_restarted: bool) -> Vec<(i64, i64)> {
        self.advance();
        if !broker_restarted && self.resent.is_some_and(|resent| resent.elapsed() < BENEFIT_OF_DOUBT) {
            return Vec::new();
        }
        let again: Vec<_> = self.steps.iter().flatten().map(|(stream, seq)| (*stream, *seq)).collect();
        self.resent = self.resent.filter(|_| again.is_empty()).or((!again.is_empty()).then(Instant::now));
        again
    }

    fn advance(&mut self) {
        let passed = self.counted_to.replace(Instant::now()).map_or(Duration::ZERO, |since| since.elapsed());
        self.into_step += passed.min(STEP * STEPS as u32);
        while self.into_step >= STEP || self.steps.is_empty() {
            self.into_step = self.into_step.saturating_sub(STEP);
            self.steps.push_back(HashMap::new());
        }
        self.steps.drain(..self.steps.len().saturating_sub(STEPS));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use tokio::time::advance;

    #[tokio::test(start_paused = true)]
    async fn the_last_half_hour_is_sent_again_after_any_outage_but_not_for_ever() {
        let mut window = Window::default();
        assert_eq!(window.connected(true), []);
        assert!(window.note(7, 1, 10));
        advance(5 * STEP).await;
        assert!(window.note(7, 11, 20));
        advance(3 * STEP).await;
        window.disconnected();
        advance(100 * STEP).await;

        assert_eq!(window.connected(false), [(7, 11)]);
        assert!(!window.note(7, 11, 20));
        window.disconnected();
        assert_eq!((window.connected(false), window.connected(true)), (vec![], vec![(7, 11)]));
        advance(STEP).await;
        assert_eq!(window.connected(true), []);
    }
}
