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
}

/// What a visit asks of the bus's worker between two requests.
pub(super) trait Pace: Sync {
    /// A command waits for the line.
    fn must_stop(&self) -> bool;
    /// Other meters wait, so old rows have to.
    fn others_wait(&self) -> bool;
}
