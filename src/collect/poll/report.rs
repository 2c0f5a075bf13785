//! What a visit tells the worker of its bus.

use crate::{
    collect::{context::Backlog, driver::LineQuality},
    model::Cause,
};

#[derive(Debug, Default)]
pub(crate) struct VisitReport {
    /// Seconds until the meter is due again.
    pub(crate) due_in: i64,
    /// Rows are left in the meter, because the visit made way for more urgent work.
    pub(crate) backlog: Option<Backlog>,
    /// Why the visit broke off.
    pub(crate) failure: Option<Cause>,
    /// What is wrong with one of the profiles, if anything is.
    pub(crate) profile_problem: Option<Cause>,
    /// The meter has answered in this visit.
    pub(crate) reached: bool,
    /// New rows were stored.
    pub(crate) progressed: bool,
    /// The meter has answered in this visit or in an earlier one.
    pub(crate) has_ever_answered: bool,
    /// The failure is more than one lost request, so it is recorded as the meter's problem.
    pub(crate) is_recorded: bool,
    /// The visit failed, and only the echo of the unit's own bytes was heard.
    pub(crate) echoed: bool,
    pub(crate) quality: LineQuality,
    /// The shortest time in seconds that the schedule wants between two visits.
    pub(crate) interval: Option<i64>,
}
