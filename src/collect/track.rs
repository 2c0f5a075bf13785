//! One profile during one visit: its requests on the wire, and its answers into the store.

use super::{
    diagnosis::{Failure, Refusal},
    plan::Plan,
    reader::{self, Ask, Reader, Situation, Taken},
    rows,
    session::Answer,
    sighted::{self, Sighted},
};
use crate::{
    config::Meter,
    family::{Family, Object},
    model::{Cadence, Contact, Kind, Local, Position, Quality, Row, Utc},
    store::{Holding, Ledger, Slice, Source},
};
use dlms::{AccessError, Data, DateTime, Get, Obis, Selection};
use std::{sync::Arc, time::Duration};
use tracing::{debug, info, warn};

const ENTRIES_IN_USE: i8 = 7;
const MIN_SLICE_ROWS: usize = 8;

pub(super) struct Track {
    pub(super) source: Arc<Source>,
    pub(super) reader: Reader,
    /// An answer has been taken in this visit.
    pub(super) started: bool,
    /// Nothing more is asked in this visit.
    pub(super) failed: bool,
    pub(super) captured: bool,
    pub(super) skips_bad_rows: bool,
    /// The unit's clock, which dates rows without a stamp, may be far off.
    pub(super) doubts_now: bool,
    audited: bool,
    stored: Position,
    capacity: u32,
    interval: i64,
    lag: i64,
    /// The places of the registers that only ever rise.
    totals: Vec<usize>,
    /// For the journal of reprogramming: the column of its code, and the codes that change nothing.
    guard: Option<(Option<Obis>, Vec<i64>)>,
}

pub(super) struct Question {
    pub(super) ask: Ask,
    pub(super) situation: Situation,
    /// The likely size of the answer.
    pub(super) bytes: usize,
    /// A size that no honest answer reaches.
    pub(super) limit: usize,
}

#[derive(Default)]
pub(super) struct Outcome {
    pub(super) rows: usize,
    pub(super) refusal: Option<Refusal>,
    /// The meter's columns or scalers may have changed since the survey.
    pub(super) casts_doubt: bool,
    /// The latest new event that tells of such a change.
    pub(super) reprogrammed: Option<Local>,
    pub(super) sighted: Sighted,
}

impl Track {
    /// `None` if the schedule has the profile switched off.
    pub(super) fn new(
        Holding { source, capacity, position }: Holding,
        family: &Family,
        meter: &Meter,
        lag: Duration,
    ) -> Option<Self> {
        let profile = &family.profile_of(&source.layout);
        Some(Self {
            interval: meter.schedule.interval(profile, source.layout.cadence)?,
            lag: lag.as_secs().cast_signed(),
            guard: profile.reprograms_except.clone().map(|harmless| (profile.code, harmless)),
            totals: sighted::totals(&source.layout, family),
            reader: Reader::new(position.clone()),
            stored: position,
            source,
            capacity,
            started: false,
            failed: false,
            captured: false,
            skips_bad_rows: false,
            doubts_now: false,
            audited: false,
        })
    }

    pub(super) fn name(&self) -> &str {
        &self.source.layout.name
    }

    pub(super) fn kind(&self) -> Kind {
        self.source.layout.kind
    }

    pub(super) fn guards_layouts(&self) -> bool {
        self.guard.is_some()
    }

    /// After a survey, what has been taken for granted about the buffer is put to the test.
    pub(super) fn audit(&mut self) {
        self.audited = true;
        self.reader.audit();
        self.reader.wants_fresh |= self.source.layout.cadence != Cadence::OnDemand;
    }

    /// A profile with a problem waits for its next turn in the schedule.
    pub(super) fn has_backlog(&self, contact: &Contact) -> bool {
        self.reader.position.has_backlog()
            && (self.started || !contact.profile_problems.contains_key(self.name()))
    }

    pub(super) fn plan<'p>(&'p self, contact: &'p Contact, clock_offset: i64) -> Plan<'p> {
        Plan {
            position: &self.reader.position,
            cadence: self.source.layout.cadence,
            interval: self.interval,
            lag: self.lag,
            read_at: contact.current_since(self.name()),
            problem: contact.profile_problems.get(self.name()),
            clock_offset,
        }
    }

    fn situation(&self, contact: &Contact, now: Local, clock_offset: i64) -> Situation {
        let plan = self.plan(contact, clock_offset);
        let read_at = contact.read_at.get(self.name()).copied();
        let (set_back, margin) = plan.set_back_since(read_at, now);
        let (expected, cadence) = (plan.expected_rows(now), plan.cadence);
        let zone = &self.source.layout.zone;
        let offset = |time: Local| i64::from(zone.offset_at(zone.to_utc(time, &DateTime::default())));
        Situation {
            now,
            read_at,
            clock_offset,
            set_back: set_back + margin,
            surplus: margin + read_at.map_or(0, |read_at| (offset(read_at) - offset(now)).max(0)),
            expected,
            cadence,
            capacity: self.capacity,
            slice: 0,
            can_select: true,
        }
    }

    /// For a question that was put before the meter's clock turned out to have jumped. Entries are
    /// placed by their content and stay good; a range was meant for another time, and may miss rows.
    pub(super) fn reconsider(
        &self,
        question: Question,
        contact: &Contact,
        now: Local,
        clock_offset: i64,
    ) -> Option<Question> {
        let Situation { slice, can_select, .. } = question.situation;
        let situation = Situation { slice, can_select, ..self.situation(contact, now, clock_offset) };
        (!matches!(question.ask, Ask::Range { .. })).then_some(Question { situation, ..question })
    }

    pub(super) fn request(
        &mut self,
        contact: &Contact,
        now: Local,
        clock_offset: i64,
        slice_bytes: usize,
        can_select: bool,
    ) -> Option<Question> {
        let row_bytes = self.source.layout.row_bytes();
        let slice = self.reader.within_limit((slice_bytes / row_bytes).max(MIN_SLICE_ROWS) as u32);
        let situation = Situation { slice, can_select, ..self.situation(contact, now, clock_offset) };
        let ask = self.reader.ask(&situation)?;
        let steady = self.reader.wants_fresh && self.stored.rows > 0;
        let rows = match ask {
            Ask::Count => 0,
            Ask::Entries { from, to: to @ 1.. } => to.saturating_sub(from) + 1,
            Ask::Entries { .. } | Ask::Range { .. } if steady => situation.expected.saturating_add(1),
            _ => self.capacity.max(1),
        };
        let most_rows = match (ask, self.capacity) {
            (Ask::Count | Ask::Entries { .. }, _) => slice as usize,
            (_, 0) => usize::MAX,
            (_, capacity) => capacity as usize,
        };
        // Cells may be long strings, or whole objects.
        let limit = most_rows.saturating_mul(8 * row_bytes).saturating_add(16 << 10);
        Some(Question { ask, situation, bytes: rows.min(slice) as usize * row_bytes, limit })
    }

    pub(super) fn get(&self, ask: Ask, contact: &Contact) -> Get {
        let layout = &self.source.layout;
        let selection = match (ask, &layout.clock) {
            (Ask::Count, _) => return Object::profile(layout.obis).attribute(ENTRIES_IN_USE).into(),
            (Ask::Entries { from, to }, _) => {
                Some(Selection::Entries { from, to, first_column: 1, last_column: 0 })
            }
            (Ask::Range { from, to, with_deviation }, Some((_, clock))) => {
                // Meters match on their wall clock. One that insists on a deviation gets its own back.
                let bound = |time: Local| {
                    if clock.is_unix_clock() {
                        let utc = layout.zone.to_utc(time, &DateTime::default());
                        return Data::U32(utc.0.clamp(0, u32::MAX.into()) as u32);
                    }
                    let mut fields = time.fields();
                    if with_deviation {
                        let weekday = u8::try_from(time.civil().weekday().to_monday_one_offset()).ok();
                        fields = DateTime {
                            weekday,
                            hundredths: Some(0),
                            deviation: contact.deviation.or(Some(0)),
                            status: Some(0),
                            ..fields
                        };
                    }
                    Data::Octets(fields.to_bytes().to_vec())
                };
                Some(Selection::Range {
                    by: clock.capture_object(),
                    from: bound(from),
                    to: bound(to),
                    columns: Vec::new(),
                })
            }
            (Ask::Range { .. } | Ask::Whole, _) => None,
        };
        Get { attribute: Object::profile(layout.obis).attribute(Object::BUFFER), selection }
    }

    /// Stores what is new in the answer, together with the position.
    pub(super) fn take(
        &mut self,
        ledger: &Ledger,
        question: &Question,
        answer: Answer,
        now: Utc,
    ) -> Result<Outcome, Failure> {
        let Question { ask, situation, .. } = question;
        self.started = true;
        let mut outcome = Outcome::default();
        let is_update = self.reader.wants_fresh && self.stored.clock_offset.is_some();
        let taken = match answer {
            Ok(count) if *ask == Ask::Count => match count
                .as_integer()
                .and_then(|count| count.try_into().ok())
            {
                Some(count) => self.reader.take_count(count, situation),
                None => {
                    self.reader.take_refusal(*ask, Refusal::Access(AccessError::TYPE_UNMATCHED), situation)
                }
            },
            Ok(buffer) => {
                let after = self.stored.newest.filter(|_| self.reader.wants_fresh);
                let buffer = if self.skips_bad_rows {
                    rows::blank_bad_rows(buffer, &self.source.layout)
                } else {
                    buffer
                };
                let (layout, is_first) = (&self.source.layout, self.stored.rows == 0);
                let parsed = rows::parse(buffer, layout, now, after).and_then(|mut rows| {
                    rows::check_implied(&mut rows, layout, situation.now, is_first).map(|()| rows)
                });
                match parsed {
                    Ok(mut rows) => {
                        self.reader.note_set_back(situation);
                        if let Some((from, to)) = reader::worth_comparing(&rows, &self.stored) {
                            let held = ledger.held(&self.source, from, to)?;
                            if reader::mark_held(&mut rows, layout, &self.reader, situation, &held)
                                && !self.audited
                            {
                                return Ok(Outcome { casts_doubt: true, ..outcome });
                            }
                        }
                        self.reader.take_rows(*ask, rows, situation)
                    }
                    Err(cause) => {
                        outcome.casts_doubt = true;
                        Err(Refusal::Shape(cause))
                    }
                }
            }
            Err(refusal) => self.reader.take_refusal(*ask, refusal, situation),
        };
        let Taken { mut rows, gaps, undated } = taken.unwrap_or_else(|refusal| {
            (self.failed, outcome.refusal) = (true, Some(refusal));
            Taken::default()
        });
        if self.doubts_now && self.source.layout.clock.is_none() {
            rows.iter_mut().for_each(|row| row.stamp.quality.set(Quality::AMBIGUOUS));
        }
        debug!(profile = self.name(), ?ask, new = rows.len());
        for gap in &gaps {
            info!(profile = self.name(), "the meter has no rows between {} and {}", gap.after, gap.before);
        }
        if undated > 0 {
            warn!(
                profile = self.name(),
                "{undated} rows are malformed or have no usable time, and were not stored"
            );
        }
        outcome.rows = rows.len();
        outcome.reprogrammed =
            rows.iter().filter(|row| self.tells_of_reprogramming(row)).map(Row::local).max();
        outcome.casts_doubt |= outcome.reprogrammed.is_some();
        outcome.sighted = match self.kind() {
            Kind::Events => Sighted::Events { rows: rows.clone(), is_update },
            Kind::Readings => {
                sighted::compare(ledger, &self.source, &self.totals, self.stored.newest, &rows)?
            }
        };
        if self.reader.position != self.stored || !gaps.is_empty() {
            ledger.append(Slice {
                source: &self.source,
                rows,
                gaps: &gaps,
                position: &self.reader.position,
            })?;
            self.stored = self.reader.position.clone();
        }
        Ok(outcome)
    }

    fn tells_of_reprogramming(&self, row: &Row) -> bool {
        self.guard.as_ref().is_some_and(|(code, harmless)| {
            let place = self.source.layout.columns.iter().position(|column| Some(column.obis) == *code);
            let code = place.and_then(|place| i64::try_from(row.cells.get(place)?.as_integer()?).ok());
            code.is_none_or(|code| !harmless.contains(&code))
        })
    }
}
