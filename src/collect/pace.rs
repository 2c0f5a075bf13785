//! What passes between a bus's worker and a visit.

use crate::model::Cause;

/// How a visit to collect ended.
#[derive(Debug, Default)]
pub(super) struct Report {
    /// Seconds until the meter is due again.
    pub(super) due_in: i64,
    /// Rows wait in the meter because the visit made way for more urgent work.
    pub(super) unfinished: bool,
    /// Why the visit broke off.
    pub(super) failure: Option<Cause>,
    /// What is wrong with one of the profiles, if anything is.
    pub(super) flaw: Option<Cause>,
    /// The meter answered at least once.
    pub(super) reached: bool,
    /// New rows were stored.
    pub(super) progressed: bool,
    /// It has answered in some visit.
    pub(super) familiar: bool,
    /// The failure is more than one lost exchange.
    pub(super) is_news: bool,
    /// It failed with nothing heard but our own bytes.
    pub(super) echoed: bool,
    /// The meter has answered a call over HDLC, whatever came after.
    pub(super) has_linked: bool,
    /// Answers that looked like two at once.
    pub(super) collisions: u32,
    /// How many requests it took, if none needed a second try.
    pub(super) clean: Option<u32>,
    /// The shortest time in seconds that the schedule wants between two visits.
    pub(super) interval: Option<i64>,
}

/// What a visit asks of the bus's worker between two requests.
pub(super) trait Pace: Sync {
    /// A command waits for the line.
    fn must_stop(&self) -> bool;
    /// Other meters wait, so old rows have to.
    fn others_wait(&self) -> bool;
}
