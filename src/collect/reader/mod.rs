//! Reads one profile: says what to ask for next, and which rows of the answer are new.
//!
//! No I/O happens here. Reading by entry comes first, as it follows the order in which the meter
//! wrote its rows whatever its clock did. By range, and then the whole buffer, are the fallbacks.

mod by_entry;
mod by_time;
#[cfg(test)]
mod tests;
mod twins;

pub(super) use twins::{mark_held, worth_comparing};

use super::{
    diagnosis::Refusal,
    plan::{CLOCK_JUMP, MAX_SET_BACK},
    rows::Heard,
};
use crate::model::{ByTime, Cadence, Cause, Gap, GapCause, Local, Position, Row, Utc, Way};
use dlms::client::Error;

/// Visits in a row that reading by entry may fail before it is given up.
const MAX_SETBACKS: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Ask {
    /// The number of entries in use.
    Count,
    /// `to` is 0 for "up to the last".
    Entries {
        from: u32,
        to: u32,
    },
    Range {
        from: Local,
        to: Local,
        with_deviation: bool,
    },
    Whole,
}

/// What is known when a request is made.
#[derive(Clone, Copy, Debug)]
pub(super) struct Situation {
    /// By the meter's clock.
    pub(super) now: Local,
    /// When fresh rows were last read.
    pub(super) read_at: Option<Local>,
    pub(super) clock_offset: i64,
    pub(super) set_back: i64,
    /// Of that, what is only a margin, or the end of summer time, which repeats stamps but no times.
    pub(super) surplus: i64,
    pub(super) expected: u32,
    pub(super) cadence: Cadence,
    pub(super) capacity: u32,
    /// The most rows to ask for at once.
    pub(super) slice: u32,
    pub(super) can_select: bool,
}

impl Situation {
    /// `expected`, unless that rests on a jump of the unit's clock.
    fn added(&self) -> u32 {
        let read_at = self.read_at.filter(|read_at| self.set_back >= MAX_SET_BACK && *read_at <= self.now);
        read_at.map_or(self.expected, |read_at| self.cadence.rows_between(read_at, self.now))
    }
}

/// What an answer amounts to.
enum Verdict {
    /// The rows at these places are new.
    Keep(Vec<usize>, Vec<Gap>),
    /// Ask again, in the way that has now been noted.
    Again,
    /// The meter refuses this way of reading, or the place in its buffer was lost.
    Setback,
    /// The meter's buffer cannot be read by entry at all.
    Unfit,
}

/// What is to be stored from one answer.
#[derive(Debug, Default)]
pub(super) struct Taken {
    pub(super) rows: Vec<Row>,
    pub(super) gaps: Vec<Gap>,
    /// New rows that had no usable time.
    pub(super) undated: usize,
}

pub(super) struct Reader {
    pub(super) position: Position,
    /// The fresh rows are still to be read in this visit.
    pub(super) wants_fresh: bool,
    entry: by_entry::Search,
    time: by_time::Search,
}

impl Reader {
    pub(super) fn new(position: Position) -> Self {
        Self { position, wants_fresh: false, entry: Default::default(), time: Default::default() }
    }

    /// A slice of old rows is asked for with one that is held.
    pub(super) fn within_limit(&self, slice: u32) -> u32 {
        match &self.position.way {
            Way::Entry(state) => state.most_rows.map_or(slice, |most| slice.min(most - 1)),
            Way::Time(_) => slice,
        }
    }

    /// Before an answer is compared with the store.
    pub(super) fn note_set_back(&mut self, situation: &Situation) {
        let Some(period) = situation.cadence.period().filter(|_| situation.set_back > 2) else { return };
        let from = self
            .position
            .latest
            .unwrap_or(situation.now)
            .plus(-situation.set_back - period)
            .min(situation.now);
        self.position.note_repeats(from, situation.now.plus(situation.set_back));
    }

    /// The stamp after which the meter may have written rows since it was last read.
    fn new_after(&self, situation: &Situation) -> Option<Local> {
        let latest = self.position.latest?;
        let set_back =
            Some(situation.set_back - situation.surplus).filter(|by| (CLOCK_JUMP..MAX_SET_BACK).contains(by));
        // A row from the meter's future says nothing of the stamps before it.
        let lowest = situation.read_at.unwrap_or(latest).plus(set_back.map_or(CLOCK_JUMP, |by| -by));
        Some(latest.min(lowest).min(situation.now))
    }

    /// Whether a row at this time has been stored once, if the meter had it then.
    pub(super) fn has_passed(&self, row: &Row, situation: &Situation) -> bool {
        let through = if self.wants_fresh { self.new_after(situation) } else { self.position.latest };
        Some(row.local()) <= through && !self.position.is_unread(row.local(), row.time)
    }

    /// A meter that refused to select gets another chance, and one that shows nothing new is asked another way.
    pub(super) fn audit(&mut self) {
        self.entry.audits = true;
        if let Way::Time(state @ ByTime { proven: false, .. }) = &mut self.position.way {
            (state.whole, state.with_deviation) = (false, false);
        }
    }

    /// Fresh rows first, then the backlog from new to old.
    pub(super) fn ask(&mut self, situation: &Situation) -> Option<Ask> {
        if !self.wants_fresh && !self.position.has_backlog() {
            return None;
        }
        if !situation.can_select || situation.cadence == Cadence::OnDemand {
            if matches!(self.position.way, Way::Entry(_)) {
                self.give_up_entries();
            }
            return Some(Ask::Whole);
        }
        Some(match (&self.position.way, self.wants_fresh) {
            (Way::Entry(state), true) => self.entry.ask_fresh(state, self.position.latest, situation),
            (Way::Entry(state), false) => by_entry::ask_older(state, situation),
            (Way::Time(state), true) => self.time.ask_fresh(state, situation),
            (Way::Time(state), false) => self.time.ask_older(state, situation),
        })
    }

    pub(super) fn take_count(&mut self, count: u32, situation: &Situation) -> Result<Taken, Refusal> {
        let Way::Entry(state) = &mut self.position.way else { return Ok(Taken::default()) };
        let verdict = self.entry.take_count(state, count, situation);
        self.conclude(verdict, Vec::new(), situation)
    }

    pub(super) fn take_rows(
        &mut self,
        ask: Ask,
        mut rows: Vec<Heard>,
        situation: &Situation,
    ) -> Result<Taken, Refusal> {
        let (latest, reached) = (self.position.latest, (self.position.newest, self.new_after(situation)));
        if self.wants_fresh && rows.last().is_some_and(|last| self.is_open_interval(last, situation)) {
            rows.pop();
            if rows.is_empty() && matches!(ask, Ask::Entries { from: 1, .. }) {
                return self.take_count(0, situation);
            }
        }
        let verdict = match (&mut self.position.way, ask) {
            (Way::Entry(state), Ask::Entries { from, .. }) if self.wants_fresh => {
                self.entry.take_fresh(state, from, &rows, latest, situation)
            }
            (Way::Entry(state), Ask::Entries { from, .. }) => {
                by_entry::take_older(state, from, &rows, situation)
            }
            (Way::Entry(_), _) => by_entry::take_cross_check(&rows),
            (Way::Time(state), _) => {
                if runs_backwards(&rows) {
                    rows.reverse();
                }
                match ask {
                    Ask::Range { from, .. } if !self.wants_fresh => {
                        self.time.take_older(state, from, &rows, situation)
                    }
                    _ => self.time.take_fresh(state, ask, &rows, reached, situation),
                }
            }
        };
        let cross_check =
            matches!((&self.position.way, ask), (Way::Entry(_), Ask::Range { .. } | Ask::Whole));
        if self.wants_fresh && !cross_check && matches!(verdict, Verdict::Keep(..)) {
            self.position.latest = rows.iter().rev().find_map(Heard::local).or(latest);
        }
        self.conclude(verdict, rows, situation)
    }

    /// Some meters show the interval that is still running as their last row. Its values will change.
    fn is_open_interval(&self, last: &Heard, situation: &Situation) -> bool {
        let Cadence::Every(period @ ..=3600) = situation.cadence else { return false };
        let has_jumped = self
            .position
            .clock_offset
            .is_some_and(|offset| (offset - situation.clock_offset).abs() > CLOCK_JUMP);
        !last.held
            && !has_jumped
            && last.local().is_some_and(|stamp| (3..=period.into()).contains(&(stamp.0 - situation.now.0)))
    }

    /// Finds another way to ask, or passes the refusal on if there is none.
    pub(super) fn take_refusal(
        &mut self,
        ask: Ask,
        refusal: Refusal,
        situation: &Situation,
    ) -> Result<Taken, Refusal> {
        // An answer past its limit holds more than was asked for, so that way of asking does not work.
        let overflows = matches!((&refusal, ask), (Refusal::Request(Error::TooLarge), Ask::Entries { .. }));
        let denied = refusal.cause() == Cause::Denied || overflows;
        let verdict = match (&mut self.position.way, ask) {
            (Way::Entry(_), Ask::Range { .. } | Ask::Whole) => Verdict::Keep(Vec::new(), Vec::new()),
            (Way::Entry(state), _) if denied && self.wants_fresh => self.entry.take_refusal(state, ask),
            // What may pass says nothing against the way of asking, unless that way has never worked.
            (Way::Entry(state), _)
                if refusal.cause() == Cause::Garbled || (refusal.may_pass() && !state.spans.is_empty()) =>
            {
                return Err(refusal);
            }
            (Way::Entry(_), _) => Verdict::Setback,
            (Way::Time(state), Ask::Range { .. }) if denied => self.time.take_refusal(state),
            (Way::Time(_), _) => return Err(refusal),
        };
        // A meter that has never served entries, and says no, is believed at once.
        let unproven = matches!(&self.position.way, Way::Entry(state) if state.spans.is_empty());
        let verdict =
            if matches!(verdict, Verdict::Setback) && denied && unproven { Verdict::Unfit } else { verdict };
        self.conclude(verdict, Vec::new(), situation).map_err(|_| refusal)
    }

    fn conclude(
        &mut self,
        verdict: Verdict,
        rows: Vec<Heard>,
        situation: &Situation,
    ) -> Result<Taken, Refusal> {
        let mut taken = Taken::default();
        match (verdict, &mut self.position.way) {
            (Verdict::Keep(places, gaps), _) => taken = self.keep(rows, &places, gaps, situation),
            (Verdict::Again, _) => {}
            (Verdict::Setback, Way::Entry(state)) if state.setbacks + 1 < MAX_SETBACKS => {
                state.setbacks += 1;
                return Err(Refusal::Shape("the meter's rows do not stay in one order".to_owned()));
            }
            (Verdict::Setback | Verdict::Unfit, _) => self.give_up_entries(),
        }
        Ok(taken)
    }

    /// Reading by time compares every row with the store, so it can start afresh without doubling any.
    fn give_up_entries(&mut self) {
        self.position.way = Way::Time(ByTime::default());
        self.wants_fresh = true;
    }

    fn keep(
        &mut self,
        rows: Vec<Heard>,
        places: &[usize],
        mut gaps: Vec<Gap>,
        situation: &Situation,
    ) -> Taken {
        // A regular profile has one row for a time, so the same one twice running was only sent twice.
        let is_echo = |place: usize| {
            let row = &rows[place];
            situation.cadence.period().is_some()
                && place > 0
                && (row.mark, row.time()) == (rows[place - 1].mark, rows[place - 1].time())
                && row.local().is_some_and(|stamp| !self.position.has_repeated(stamp))
        };
        let places: Vec<usize> = places.iter().copied().filter(|place| !is_echo(*place)).collect();
        let is_new = |place: usize| places.binary_search(&place).is_ok();
        if let Some(period) = situation.cadence.period() {
            let dated: Vec<_> =
                rows.iter().enumerate().filter_map(|(place, row)| Some((place, row.time()?))).collect();
            let beside_new = dated.windows(2).filter(|pair| is_new(pair[0].0) || is_new(pair[1].0));
            let pairs = beside_new.map(|pair| (pair[0].1, pair[1].1));
            let missing = pairs.filter(|(after, before)| Gap::lies_between(*after, *before, period));
            gaps.extend(missing.map(|(after, before)| Gap { after, before, cause: GapCause::NotRecorded }));
        }
        let new = rows.into_iter().enumerate().filter(|(place, _)| is_new(*place));
        let rows: Vec<Row> = new.filter_map(|(_, heard)| heard.row).collect();

        let position = &mut self.position;
        let times = || rows.iter().map(|row| row.time);
        position.rows += rows.len() as u64;
        position.has_unreadable |= places.len() > rows.len();
        position.oldest = times().chain(position.oldest).min();
        position.newest = times().chain(position.newest).max();
        if self.wants_fresh {
            self.wants_fresh = self.entry.take_wish_to_cross_check();
            // Reading the clock is off by a second or two, which is no reason to write.
            if position.clock_offset.is_none_or(|offset| (offset - situation.clock_offset).abs() > 2) {
                position.clock_offset = Some(situation.clock_offset);
            }
        }
        if !position.has_backlog()
            && let Way::Entry(state) = &mut position.way
        {
            state.setbacks = 0;
        }
        Taken { undated: places.len() - rows.len(), rows, gaps }
    }
}

/// One step back is a clock that was set; mostly steps back is a buffer with the newest row first.
fn runs_backwards(rows: &[Heard]) -> bool {
    let steps = || rows.windows(2).filter_map(|pair| Some(pair[1].local()?.cmp(&pair[0].local()?)));
    let back = steps().filter(|step| step.is_lt()).count();
    back >= 2 && back > steps().filter(|step| step.is_gt()).count()
}

/// Between two held rows the meter no longer has what it wrote.
fn overwritten(after: Option<Utc>, before: Option<Utc>, cadence: Cadence) -> Option<Gap> {
    let (after, before) = after.zip(before).filter(|_| cadence != Cadence::OnDemand)?;
    Gap::lies_between(after, before, cadence.period().unwrap_or(0)).then_some(Gap {
        after,
        before,
        cause: GapCause::Overwritten,
    })
}
