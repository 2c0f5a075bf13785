//! How far one profile of a meter has been collected.

use crate::{
    config::{Config, Meter},
    model::{
        CapturePeriod, Cause, DAY, HOUR, Kind, Local, MeterState, Position, Problem, Utc,
        text::rough_duration,
    },
    store::{self, Store, StoredProfile},
};

/// The time that a visit may have to wait for its line, and then takes.
const VISIT_SLACK: i64 = 600;
/// A power cut also delays rows. So a meter counts as not recording only after at least this long.
const LEAST_STALL: i64 = 2 * HOUR;

pub(crate) struct ProfileHealth {
    pub(crate) stored: StoredProfile,
    /// The schedule has not switched the profile off.
    pub(crate) is_collected: bool,
    /// Every row that the profile had at the last visit is stored.
    pub(crate) is_complete: bool,
    pub(crate) problem: Option<Problem>,
    pub(crate) has_gaps: bool,
    /// How many rows the gaps would hold. It is known only if rows come at a fixed period.
    pub(crate) missing_rows: Option<i64>,
    /// Of the rows from the oldest to the newest, the share that is stored.
    pub(crate) completeness: Option<f64>,
    /// The same share, up to the last row that is due now.
    pub(crate) coverage: Option<f64>,
    /// Seconds after which a row is due in the store.
    pub(crate) grace: i64,
}

impl ProfileHealth {
    pub(super) fn new(
        stored: StoredProfile,
        has_gaps: bool,
        meter: &Meter,
        state: &MeterState,
        config: &Config,
        store: &Store,
        now: Utc,
    ) -> store::Result<Self> {
        let (layout, position) = (&*stored.source.layout, &stored.position);
        let interval = config.families.get(&layout.family).map_or(Some(HOUR), |family| {
            meter.schedule.interval(&family.profile_of(layout), layout.capture_period)
        });
        let wait = interval.unwrap_or(HOUR);
        let grace = wait + config.unit.lag.as_secs().cast_signed().min(wait) + VISIT_SLACK;
        let period = layout.capture_period.period();
        // A command also reaches the meter, and it collects nothing. A contact long before the last read shows that
        // the unit's clock has gone back, so the time since that read is not known.
        let reached = state.last_contact.zip(state.clock_offset).map(|(contact, offset)| contact.0 + offset);
        let is_behind = reached.zip(state.read_at.get(&layout.name)).is_some_and(|(reached, read_at)| {
            interval.is_some() && (reached - read_at.0).abs() > wait.max(period.unwrap_or(0).min(DAY)) + grace
        });
        // After a long jump of either clock, those times cannot be compared.
        let offsets = state.clock_offset.zip(position.clock_offset);
        let is_behind = is_behind || offsets.is_some_and(|(now, then)| (now - then).abs() > grace);
        let problem = (state.profile_problems.get(&layout.name).cloned())
            .or_else(|| unreadable(&stored, state, now))
            .or_else(|| not_recording(&stored, state));
        let missing_rows = period
            .map(|it| if has_gaps { store.missing_rows(&stored.source, it) } else { Ok(0) })
            .transpose()?;
        let share = |up_to| stored_share(position, period?, missing_rows?, up_to);
        let has_none = position.rows == 0 && layout.kind == Kind::Readings;
        Ok(Self {
            is_collected: interval.is_some(),
            is_complete: problem.is_none()
                && !position.has_backlog()
                && position.clock_offset.is_some()
                && !is_behind,
            problem,
            has_gaps,
            missing_rows,
            completeness: share(Utc::MIN),
            coverage: if has_none { Some(0.0) } else { share(Utc(now.0 - grace)) },
            grace,
            stored,
        })
    }

    /// When the profile was last read, by the meter's clock, or why it could not be read. The time is `None`
    /// while rows are known to be unread.
    pub(crate) fn last_read(state: &MeterState, stored: &StoredProfile) -> Result<Option<Local>, Cause> {
        let name = &stored.source.layout.name;
        match state.profile_problems.get(name) {
            Some(problem) => Err(problem.cause),
            None => Ok(state.current_since(name).filter(|_| !stored.position.has_backlog())),
        }
    }
}

/// The share is rounded down, so that only a profile with no missing row shows 1.
fn stored_share(position: &Position, period: i64, missing_rows: i64, up_to: Utc) -> Option<f64> {
    let (oldest, newest) = position.oldest.zip(position.newest)?;
    let rows = position.rows.cast_signed();
    // Until back-fill ends, the rows that are missing between the stored ones are not yet recorded as gaps.
    let unread = if position.has_backlog() { (newest.0 - oldest.0) / period + 1 } else { 0 };
    let expected = (rows + missing_rows).max(unread) + (up_to.0 - newest.0).max(0) / period;
    Some((rows * 10_000 / expected.max(1)) as f64 / 10_000.0)
}

fn unreadable(stored: &StoredProfile, state: &MeterState, now: Utc) -> Option<Problem> {
    stored.position.may_lack_unreadable(stored.capacity).then(|| {
        let name = &stored.source.layout.name;
        let advice = "The other rows are stored. This lasts until the meter has overwritten those rows. Run with \
                      --trace-frames and show the trace to the meter's maker, or switch the profile off under [schedule].";
        let detail = format!("{name}: some rows are malformed or have no usable time, and are not stored");
        Problem::new(Cause::BadData, detail, advice.to_owned(), state.met.unwrap_or(now))
    })
}

fn not_recording(stored: &StoredProfile, state: &MeterState) -> Option<Problem> {
    let (layout, position) = (&stored.source.layout, &stored.position);
    let CapturePeriod::Every(period) = layout.capture_period else { return None };
    let (since, read_at) = position.overdue_since.zip(state.read_at.get(&layout.name))?;
    (read_at.0 - since.0 >= LEAST_STALL.max(2 * i64::from(period))).then(|| {
        let last = position.newest.map_or_else(|| "none".to_owned(), |newest| format!("none since {newest}"));
        let detail = format!("{}: the meter should write a row every {}, and has written {last}", layout.name, rough_duration(period.into()));
        let advice = "Check the meter's self-diagnosis, its clock and its capture period. If this profile is not in use, \
                      switch it off under [schedule].";
        let since = Utc(since.0 - state.clock_offset.unwrap_or(0));
        Problem::new(Cause::NotRecording, detail, advice.to_owned(), since)
    })
}
