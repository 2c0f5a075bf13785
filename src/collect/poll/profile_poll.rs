//! One profile during one visit: what to ask for, and how its answers get into the store.

use super::{
    new_rows::{self, Notable},
    own_readings,
    plan::Plan,
    watch::{self, Watched},
};
use crate::{
    collect::{
        driver::{BufferQuery, Failure, ProfileData, Refusal},
        profile::{
            own_readings::Slot,
            reader::{ReadContext, Reader, Taken},
            rows,
        },
    },
    config::Meter,
    family::Family,
    model::{CapturePeriod, ClockReading, Kind, Layout, Local, MeterState, Position, Quality, Row, Utc},
    store::{MeterStore, ProfileUpdate, Source, StoredProfile},
};
use dlms::Obis;
use std::{sync::Arc, time::Duration};
use tokio::time::Instant;
use tracing::{debug, info, warn};

const MIN_SLICE_ROWS: usize = 8;
const UNDATED_LAG: i64 = 120;

pub(super) struct ProfilePoll {
    pub(super) source: Arc<Source>,
    pub(super) reader: Reader,
    /// An answer has been processed in this visit.
    pub(super) started: bool,
    /// The profile is not asked for again in this visit.
    pub(super) failed: bool,
    /// Malformed rows have lasted so long that they are skipped.
    pub(super) skips_bad_rows: bool,
    /// The unit's clock, which dates rows without a stamp, may be far off.
    pub(super) doubts_unit_clock: bool,
    /// The seconds that the answer with the meter's clock has taken.
    pub(super) clock_answer_time: i64,
    was_discovered: bool,
    stored: Position,
    capacity: u32,
    interval: i64,
    lag: i64,
    /// The columns whose registers only ever rise.
    totals: Vec<usize>,
    /// The profile has counters or self-diagnosis words that raise alarms.
    is_watched: bool,
    /// For the journal of reprogramming: the column of its code, and the codes that change no layout.
    reprogramming: Option<(Option<Obis>, Vec<i64>)>,
}

/// A query, and what was known when it was made.
pub(super) struct ProfileRequest {
    pub(super) query: BufferQuery,
    pub(super) context: ReadContext,
    /// The likely size of the answer.
    pub(super) bytes: usize,
    /// A correct answer is never longer than this.
    pub(super) limit: usize,
    made: Instant,
}

#[derive(Default)]
pub(super) struct Outcome {
    pub(super) rows: usize,
    pub(super) refusal: Option<Refusal>,
    /// The meter's columns or scalers may have changed since the discovery.
    pub(super) layout_may_differ: bool,
    /// The latest new event that reports such a change.
    pub(super) reprogrammed: Option<Local>,
    pub(super) notable: Notable,
    pub(super) watched: Option<Watched>,
}

impl ProfilePoll {
    /// Returns `None` if the schedule has the profile switched off.
    pub(super) fn new(
        StoredProfile { source, capacity, position }: StoredProfile,
        family: &Family,
        meter: &Meter,
        lag: Duration,
    ) -> Option<Self> {
        let profile = &family.profile_of(&source.layout);
        Some(Self {
            interval: meter.schedule.interval(profile, source.layout.capture_period)?,
            // A row without a time is dated by the moment of reading, so it must have been written by then.
            lag: lag.as_secs().cast_signed() + if source.layout.is_undated() { UNDATED_LAG } else { 0 },
            reprogramming: profile.reprograms_except.clone().map(|harmless| (profile.code, harmless)),
            totals: new_rows::totals(&source.layout, family),
            is_watched: watch::is_watched(&source.layout, family),
            reader: Reader::new(position.clone()),
            stored: position,
            source,
            capacity,
            started: false,
            failed: false,
            skips_bad_rows: false,
            doubts_unit_clock: false,
            clock_answer_time: 0,
            was_discovered: false,
        })
    }

    pub(super) fn name(&self) -> &str {
        &self.source.layout.name
    }

    pub(super) fn kind(&self) -> Kind {
        self.source.layout.kind
    }

    pub(super) fn logs_reprogramming(&self) -> bool {
        self.reprogramming.is_some()
    }

    /// After a discovery, the reader checks again what it has assumed about the meter's buffer.
    pub(super) fn recheck_buffer(&mut self) {
        self.was_discovered = true;
        self.reader.recheck_buffer();
        self.reader.wants_fresh |= self.source.layout.capture_period != CapturePeriod::OnDemand;
    }

    /// A profile with a problem waits until the schedule makes it due again.
    pub(super) fn has_backlog(&self, meter_state: &MeterState) -> bool {
        self.reader.position.has_backlog()
            && (self.started || !meter_state.profile_problems.contains_key(self.name()))
    }

    /// Seconds until the profile is due, or 0 if it is due. With `reads_all`, the schedule is ignored.
    pub(super) fn due_in(&self, meter_state: &MeterState, clock: ClockReading, reads_all: bool) -> i64 {
        let (plan, layout) = (self.plan(meter_state), &self.source.layout);
        if layout.is_read_by_unit() {
            own_readings::due_in(&plan, layout, clock)
        } else {
            plan.due_in(clock, reads_all)
        }
    }

    pub(super) fn plan<'p>(&'p self, meter_state: &'p MeterState) -> Plan<'p> {
        Plan {
            position: &self.reader.position,
            capture_period: self.source.layout.capture_period,
            interval: self.interval,
            lag: self.lag,
            read_at: meter_state.current_since(self.name()),
            problem: meter_state.profile_problems.get(self.name()),
        }
    }

    fn context(
        &self,
        meter_state: &MeterState,
        clock: ClockReading,
        slice: u32,
        can_select: bool,
    ) -> ReadContext {
        let Layout { capture_period, ref zone, .. } = *self.source.layout;
        let read_at = meter_state.read_at.get(self.name()).copied();
        let clock = clock.change_since(&self.reader.position, read_at, zone);
        let expected = self.reader.expected_rows(&clock, capture_period);
        ReadContext { clock, expected, capture_period, capacity: self.capacity, slice, can_select }
    }

    /// Updates a request that was made before a jump of the clock was known. An answer by entry is placed
    /// by its content, so it stays valid. A range was meant for another time, so its answer is dropped.
    pub(super) fn adjust_for_clock_jump(
        &self,
        request: ProfileRequest,
        meter_state: &MeterState,
        clock: ClockReading,
    ) -> Option<ProfileRequest> {
        let context = self.context(meter_state, clock, request.context.slice, request.context.can_select);
        (!matches!(request.query, BufferQuery::Range { .. })).then_some(ProfileRequest { context, ..request })
    }

    pub(super) fn request(
        &mut self,
        meter_state: &MeterState,
        clock: ClockReading,
        slice_bytes: usize,
        can_select: bool,
    ) -> Option<ProfileRequest> {
        let row_bytes = self.source.layout.row_bytes();
        let slice = self.reader.within_limit((slice_bytes / row_bytes).max(MIN_SLICE_ROWS) as u32);
        let context = self.context(meter_state, clock, slice, can_select);
        let query = if self.source.layout.is_read_by_unit() {
            let now = clock.unit_now();
            let is_open = Slot::at(now, &self.source.layout).is_open(now, &self.reader.position);
            Some(if is_open { BufferQuery::Whole } else { BufferQuery::Count })
        } else if self.source.layout.is_undated() {
            self.reader.undated_query(&context)
        } else {
            self.reader.next_query(&context)
        }?;
        let steady = self.reader.wants_fresh && self.stored.rows > 0;
        let rows = match query {
            BufferQuery::Count => 0,
            BufferQuery::Entries { from, to: to @ 1.. } => to.saturating_sub(from) + 1,
            BufferQuery::Entries { .. } | BufferQuery::Range { .. } if steady => {
                context.expected.saturating_add(1)
            }
            _ => self.capacity.max(1),
        };
        let most_rows = match (query, self.capacity) {
            (BufferQuery::Count | BufferQuery::Entries { .. }, _) => slice as usize,
            (_, 0) => usize::MAX,
            (_, capacity) => capacity as usize,
        };
        // Cells may be long strings, or whole objects.
        let limit = most_rows.saturating_mul(8 * row_bytes).saturating_add(16 << 10);
        let bytes = rows.min(slice) as usize * row_bytes;
        Some(ProfileRequest { query, context, bytes, limit, made: Instant::now() })
    }

    /// Stores what is new in the answer, together with the position.
    pub(super) fn take(
        &mut self,
        meter_store: &MeterStore,
        request: &ProfileRequest,
        answer: Result<ProfileData, Refusal>,
        now: Utc,
    ) -> Result<Outcome, Failure> {
        let ProfileRequest { query, context, .. } = request;
        self.started = true;
        self.reader.answer_time = request.made.elapsed().as_secs().cast_signed() + self.clock_answer_time;
        let mut outcome = Outcome::default();
        let is_update = self.reader.wants_fresh && self.stored.clock_offset.is_some();
        let taken = match answer {
            _ if self.source.layout.is_read_by_unit() => own_readings::take(
                &mut self.reader,
                &self.source.layout,
                context,
                own_readings::refuse_zeros(answer, meter_store, &self.source, self.stored.newest)?,
                (now, self.doubts_unit_clock),
            ),
            Ok(ProfileData::Count(count)) => self.reader.take_count(count, context),
            Ok(ProfileData::Rows(buffer)) => {
                let after = self.stored.newest.filter(|_| self.reader.wants_fresh);
                let buffer = if self.skips_bad_rows {
                    rows::blank_bad_rows(buffer, &self.source.layout)
                } else {
                    buffer
                };
                let (layout, is_first) = (&self.source.layout, self.stored.rows == 0);
                let parsed = rows::parse(buffer, layout, now, after).and_then(|mut rows| {
                    rows::check_implied(&mut rows, layout, context.now(), is_first).map(|()| rows)
                });
                let stored_rows = |from, to| meter_store.rows_between(&self.source, from, to);
                match parsed {
                    Ok(rows) if layout.is_undated() => {
                        Ok(self.reader.take_undated(*query, rows, layout, context, stored_rows)?)
                    }
                    Ok(mut rows) => {
                        if self.reader.compare(*query, &mut rows, layout, context, stored_rows)?
                            && !self.was_discovered
                        {
                            return Ok(Outcome { layout_may_differ: true, ..outcome });
                        }
                        self.reader.take_rows(*query, rows, context)
                    }
                    Err(cause) => {
                        outcome.layout_may_differ = true;
                        Err(Refusal::UnexpectedData(cause))
                    }
                }
            }
            Err(refusal) if self.source.layout.is_undated() => {
                self.reader.take_undated_refusal(*query, refusal)
            }
            Err(refusal) => self.reader.take_refusal(*query, refusal, context),
        };
        let Taken { mut rows, gaps, undated } = taken.unwrap_or_else(|refusal| {
            (self.failed, outcome.refusal) = (true, Some(refusal));
            Taken::default()
        });
        let layout = &self.source.layout;
        let is_dated_by_unit = layout.is_read_by_unit() || (layout.clock.is_none() && !layout.is_undated());
        if self.doubts_unit_clock && is_dated_by_unit {
            rows.iter_mut().for_each(|row| row.stamp.quality.set(Quality::AMBIGUOUS));
        }
        debug!(profile = self.name(), ?query, new = rows.len());
        if let Some(gap) = gaps.last() {
            info!(
                profile = self.name(),
                gaps = gaps.len(),
                "the meter has no rows between {} and {}",
                gap.after,
                gap.before
            );
        }
        if undated > 0 {
            warn!(
                profile = self.name(),
                "{undated} rows are malformed or have no usable time, and were not stored"
            );
        }
        outcome.rows = rows.len();
        outcome.reprogrammed =
            rows.iter().filter(|row| self.reports_reprogramming(row)).map(Row::local).max();
        outcome.layout_may_differ |= outcome.reprogrammed.is_some();
        outcome.notable = match self.kind() {
            Kind::Events => Notable::Events { rows: rows.clone(), is_update },
            Kind::Readings => {
                new_rows::compare(meter_store, &self.source, &self.totals, self.stored.newest, &rows)?
            }
        };
        if let Some(row) = rows.last().filter(|_| self.is_watched).cloned() {
            outcome.watched =
                Some(Watched::new(meter_store, &self.source, row, self.stored.newest, self.interval)?);
        }
        if self.reader.position != self.stored || !gaps.is_empty() {
            meter_store.append(ProfileUpdate {
                source: &self.source,
                rows,
                gaps: &gaps,
                position: &self.reader.position,
            })?;
            self.stored = self.reader.position.clone();
        }
        Ok(outcome)
    }

    fn reports_reprogramming(&self, row: &Row) -> bool {
        self.reprogramming.as_ref().is_some_and(|(code, harmless)| {
            let place = self.source.layout.columns.iter().position(|column| Some(column.obis) == *code);
            let code = place.and_then(|place| i64::try_from(row.cells.get(place)?.as_integer()?).ok());
            code.is_none_or(|code| !harmless.contains(&code))
        })
    }
}
