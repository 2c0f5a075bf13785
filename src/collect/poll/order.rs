//! Which rows go first when meters share a line: daily rows, other fresh rows, old billing rows, and the rest.

use super::{Poll, profile_poll::ProfilePoll};
use crate::{
    collect::context::{Backlog, BusDemand},
    model::{CapturePeriod, DAY, Kind, Local},
};

impl ProfilePoll {
    fn is_daily(&self) -> bool {
        self.kind() == Kind::Readings && self.source.layout.capture_period == CapturePeriod::Every(DAY as u32)
    }

    /// No reading is stored before the journal of reprogramming is read, and the unit's own readings cannot wait.
    pub(super) fn goes_with_daily_rows(&self) -> bool {
        self.is_daily() || self.logs_reprogramming() || self.source.layout.is_read_by_unit()
    }

    pub(super) fn backlog_kind(&self) -> Backlog {
        let layout = &self.source.layout;
        let is_monthly = self.kind() == Kind::Readings && layout.capture_period == CapturePeriod::Monthly;
        if self.is_daily() || is_monthly || layout.is_billing() { Backlog::Billing } else { Backlog::Other }
    }
}

impl Poll<'_, '_> {
    /// Whether this visit ends after the daily rows. It is decided once.
    pub(super) fn reads_daily_only(&mut self, demand: &dyn BusDemand) -> bool {
        let (state, clock) = (&*self.meter_state, self.meter_clock());
        let is_new = |profile: &ProfilePoll| !state.read_at.contains_key(profile.name());
        // What a discovery has brought into doubt is checked in the same visit.
        if self.discoveries > 0 && !self.profiles.iter().all(|it| is_new(it) || it.goes_with_daily_rows()) {
            self.is_daily_only = Some(false);
        }
        // A row that is overdue is asked for every hour, and is not worth a second visit each time.
        let is_of_today = |read_at: &Local| read_at.0.div_euclid(DAY) == clock.now.0.div_euclid(DAY);
        let is_due = |profile: &ProfilePoll| {
            profile.due_in(state, clock, false) == 0
                && !state.read_at.get(profile.name()).is_some_and(is_of_today)
        };
        let is_awaited = |profile: &ProfilePoll| {
            profile.is_daily() && (is_new(profile) || (!self.reads_all && is_due(profile)))
        };
        *self.is_daily_only.get_or_insert_with(|| {
            demand.daily_rows_first()
                && !self.follows_up
                && !self.driver.capabilities().reads_all_at_once
                && self.profiles.iter().any(is_awaited)
        })
    }

    /// The most urgent work that is left.
    pub(super) fn backlog(&self) -> Option<Backlog> {
        let kind = |profile: &ProfilePoll| match profile.reader.wants_fresh {
            true if self.is_daily_only == Some(true) && !profile.goes_with_daily_rows() => {
                Some(Backlog::Deferred)
            }
            true => Some(Backlog::Billing),
            false => profile.has_backlog(self.meter_state).then(|| profile.backlog_kind()),
        };
        self.profiles.iter().filter(|profile| !profile.failed).filter_map(kind).min()
    }
}
