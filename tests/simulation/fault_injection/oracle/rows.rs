//! Checks that each row of a meter is stored and delivered once.
//!
//! A full disk and a damaged store each excuse something, but only for their own time and their own store.

use super::{Oracle, Span, claims::Owed, without};
use crate::{
    fault_injection::{head_end::bare, rig::Part},
    site::{HOUR, LOAD, MINUTE, Plain, SECOND, is_live, plain},
};
use jiff::Timestamp;
use sim::{Family, Meter, Protocol, TruthRow};
use std::collections::{BTreeMap, BTreeSet};

/// How often one row turns up. Identical rows are counted together.
#[derive(Debug, Default)]
struct Tally {
    written: usize,
    /// The meter held this many for long enough while it could be read, so they must reach the head-end.
    must_arrive: usize,
    /// That holds for this many since the last loss of a store, so they must be in the last store.
    must_be_stored: usize,
    stored: usize,
    /// Its index among the meter's rows.
    number: usize,
    /// When it arrived under each `seq`, by store.
    arrivals: BTreeMap<String, Vec<Timestamp>>,
}

impl Tally {
    fn arrived(&self, counts: impl Fn(Timestamp) -> bool) -> impl Iterator<Item = usize> {
        self.arrivals.values().map(move |times| times.iter().filter(|time| counts(**time)).count())
    }
}

/// An Energomera meter has one place for both passes of the hour that repeats in autumn. What it holds there must
/// be stored as the first pass, with the status bits that say "ambiguous" and "not valid".
fn held_rows(meter: &Meter) -> Vec<TruthRow> {
    let (spec, mut truth, mut taken) = (meter.spec(), meter.truth(), BTreeSet::new());
    if matches!(meter.protocol(), Some(Protocol::Energomera | Protocol::EnergomeraCe)) {
        truth.retain_mut(|row| {
            let start = spec.zone.to_ambiguous_timestamp(spec.zone.to_datetime(row.time - spec.load_period));
            if row.profile != LOAD || !start.is_ambiguous() {
                return true;
            }
            let status = &mut row.cells.last_mut().unwrap().value;
            *status = (status.parse::<u8>().unwrap() | 12).to_string();
            row.time = start.earlier().unwrap() + spec.load_period;
            let is_first = !taken.contains(&row.time);
            // A set-back of the clock frees the place.
            taken.extend(row.overwritten.is_none().then_some(row.time));
            is_first
        });
    }
    truth
}

/// A Mercury log has no summer-time bit, so the meter itself does not know in which pass of the repeated hour an
/// event was. The event may be stored as the first pass, but only with the quality `time_ambiguous`.
fn move_to_first_pass(truth: &mut [TruthRow], meter: &Meter, flagged: &[&Plain]) {
    let zone = meter.spec().zone;
    for row in
        truth.iter_mut().filter(|row| meter.protocol() == Some(Protocol::Mercury230) && row.profile != LOAD)
    {
        let time = zone.to_ambiguous_timestamp(zone.to_datetime(row.time)).earlier().unwrap();
        let is_same =
            |(profile, at, _): &&Plain| (profile, at) == (&row.profile.to_string(), &time.to_string());
        if time != row.time && flagged.iter().any(is_same) {
            row.time = time;
        }
    }
}

/// The rows from a later pass of the clock that repeat an earlier row's stamp and all its values.
fn copies(truth: &[TruthRow]) -> BTreeSet<usize> {
    let mut by_stamp = BTreeMap::<_, Vec<&TruthRow>>::new();
    truth.iter().for_each(|row| by_stamp.entry((row.profile, row.time)).or_default().push(row));
    let is_copy = |row: &TruthRow| {
        let mut earlier =
            by_stamp[&(row.profile, row.time)].iter().filter(|it| it.captured + SECOND < row.captured);
        earlier.any(|it| plain(row).2.iter().all(|cell| plain(it).2.contains(cell)))
    };
    (0..truth.len()).filter(|number| is_copy(&truth[*number])).collect()
}

/// Whether the clock has since gone back over this row's stamp, as far as a visit could tell.
fn is_overtaken(
    row: &TruthRow,
    truth: &[TruthRow],
    could_be_read: impl Fn(Timestamp, Timestamp) -> bool,
) -> bool {
    let error = |row: &TruthRow| row.time.duration_since(row.captured);
    truth.iter().filter(|later| later.captured > row.captured).any(|later| {
        let set_back = error(row) - error(later);
        set_back.as_secs() > 1 && !could_be_read(row.captured + set_back, later.captured)
    })
}

impl Oracle<'_> {
    /// The times during which the meter was installed and could be read.
    pub(super) fn readable(&self, point: usize, meter: &Meter) -> Vec<Span> {
        let rig = self.rig;
        let removed = rig.removed.get(&meter.spec().serial).map(|time| *time..Timestamp::MAX);
        let before = rig.points[point].meters.windows(2).find(|pair| pair[1] == *meter);
        let not_installed = before.map(|pair| Timestamp::MIN..rig.removed[&pair[0].spec().serial]);
        without(self.in_order(Part::MeteringPoint(point)), removed.into_iter().chain(not_installed))
    }

    /// For a meter that is read by range: the times from a set-back to a jump forward, with no visit between.
    fn hidden(
        &self,
        point: usize,
        meter: &Meter,
        could_be_read: impl Fn(Timestamp, Timestamp) -> bool,
    ) -> Vec<Span> {
        let spec = meter.spec();
        let is_by_time =
            spec.quirks.no_entry_access || spec.sign_on.is_some() && spec.family == Family::Faham;
        let jumps = || self.rig.jumps.iter().filter(|jump| is_by_time && jump.0 == point);
        let returns =
            |from: Timestamp| jumps().filter(move |it| it.1 > from && it.2 > 0).map(move |it| from..it.1);
        let spans = jumps().filter(|it| it.2 < 0).flat_map(|it| returns(it.1));
        let widened = |span: Span| span.start..span.end + SECOND;
        spans.filter(|span| !could_be_read(span.start, span.end)).map(widened).collect()
    }

    /// For each store, the time in which a row that it takes must reach the head-end. It ends two working
    /// hours before the store is lost, because damage may take the rows that have not been sent.
    fn delivery_periods(&self, losses: &[Timestamp]) -> Vec<Span> {
        let connected = self.in_order(Part::Broker);
        let last_safe = |loss: &Timestamp| {
            let starts = connected.iter().map(|span| (span.start, span.end.min(*loss) - 2 * HOUR));
            starts.filter(|(start, last)| start <= last).map(|(_, last)| last).max().unwrap_or(Timestamp::MIN)
        };
        let starts = [Timestamp::MIN].into_iter().chain(losses.iter().copied());
        starts.zip(losses.iter().map(last_safe).chain([Timestamp::MAX])).map(|(from, to)| from..to).collect()
    }

    /// Whether the disk was full at some moment from `from` to `to`. The unit notices free space within a minute.
    pub(super) fn was_full(&self, from: Timestamp, to: Timestamp) -> bool {
        self.rig
            .full_disk
            .iter()
            .any(|full| full.start <= to && from.saturating_sub(MINUTE).unwrap() <= full.end)
    }

    /// `last_loss` is when a store was last lost. `is_overtaken` says whether the clock has gone back over the row.
    fn fault(
        &self,
        tally: &Tally,
        last_loss: Timestamp,
        is_overtaken: impl Fn() -> bool,
    ) -> Option<&'static str> {
        let arrived: usize = tally.arrived(|_| true).sum();
        if tally.written == 0 {
            return (arrived > 0).then_some("delivered, and never in the meter");
        }
        // A row that was removed to make room cannot always be told from a new row with its stamp.
        let mut repeats = tally.arrivals.values().flat_map(|times| times.windows(tally.written + 1));
        let is_doubled =
            repeats.any(|times| !(self.was_full(times[0], times[tally.written]) && is_overtaken()));
        // The last store may have removed a row only if the disk was full after the row had been delivered.
        // A restored store also lacks what was removed before its backup.
        let is_restored = self
            .rig
            .damages
            .iter()
            .rev()
            .take_while(|it| it.time >= last_loss)
            .any(|it| it.restored_from.is_some());
        let since = if is_restored { Timestamp::MIN } else { last_loss };
        let may_be_removed = |arrival: Timestamp| self.was_full(arrival.max(since), Timestamp::MAX);
        let removable: usize = tally.arrived(may_be_removed).sum();
        let kept =
            tally.arrived(|arrival| arrival > last_loss && !may_be_removed(arrival)).max().unwrap_or(0);
        Some(match () {
            () if tally.stored > tally.written => "stored twice",
            () if is_doubled => "delivered under two numbers",
            () if tally.stored + removable < tally.must_be_stored => "not stored",
            () if arrived < tally.must_arrive => "not delivered",
            () if tally.stored < kept => "delivered, and then lost",
            () => return None,
        })
    }

    pub(super) fn check_rows(&mut self, point: usize, meter: &Meter) {
        let (rig, serial, readable) = (self.rig, meter.spec().serial, self.readable(point, meter));
        let name = &rig.points[point].name;
        let losses = Vec::from_iter(self.salvages.iter().filter(|it| !it.spares_rows).map(|it| it.time));
        let (last_loss, periods) =
            (losses.last().copied().unwrap_or(Timestamp::MIN), self.delivery_periods(&losses));
        let could_be_read = |from: Timestamp, to: Timestamp| {
            readable.iter().any(|span| span.start.max(from) + rig.time_to_read <= span.end.min(to))
        };
        let (mut truth, hidden) = (held_rows(meter), self.hidden(point, meter, could_be_read));
        let stored = rig.site.stored(name, &serial);
        let delivered = self.head_end.rows.values().flat_map(BTreeMap::values);
        let delivered = delivered.filter(|it| it.serial == serial && it.is_ambiguous).map(|it| &it.row);
        let kept = stored.iter().filter(|(_, quality)| quality.iter().any(|it| it == "time_ambiguous"));
        move_to_first_pass(&mut truth, meter, &Vec::from_iter(kept.map(|(row, _)| row).chain(delivered)));
        let copies = copies(&truth);
        let as_sent = |(profile, time, cells): Plain| {
            let cells = if self.head_end.journals.contains(&profile) { bare(cells.iter()) } else { cells };
            (profile, time, cells)
        };
        let (mut tallies, mut exact) = (BTreeMap::<Plain, Tally>::new(), BTreeSet::new());
        let mut owed = Vec::new();
        for (number, row) in truth.iter().enumerate() {
            let written = plain(row);
            let sent = as_sent(written.clone());
            let tally = tallies.entry(sent.clone()).or_default();
            (tally.written, tally.number) = (tally.written + 1, number);
            exact.insert(written);
            if !hidden.iter().any(|span| span.contains(&row.captured)) && !copies.contains(&number) {
                let overwritten = row.overwritten.unwrap_or(Timestamp::MAX);
                owed.push(Owed { row: sent, held: row.captured..overwritten });
                let is_due = |period: &Span| {
                    could_be_read(row.captured.max(period.start), overwritten.min(period.end))
                };
                tally.must_arrive += usize::from(periods.iter().any(is_due));
                tally.must_be_stored += usize::from(is_due(&(last_loss..Timestamp::MAX)));
            }
        }
        let mut faults = BTreeMap::<_, Vec<String>>::new();
        let run = rig.unit.uptimes.borrow()[0].start - MINUTE..rig.now();
        for (row, quality) in stored {
            // Live values come from no buffer, and the unit dates them.
            if is_live(&row, &quality) {
                // The unit's own reading carries the time for which it was due, and how much later it was taken.
                let delay = super::live::number(&row, "reading_delay").unwrap_or(0.0);
                let taken = row.1.parse::<Timestamp>().unwrap() + crate::site::SECOND.mul_f64(delay);
                if !run.contains(&taken) && !quality.contains(&"time_ambiguous".to_owned()) {
                    faults.entry("wrongly dated").or_default().push(format!("{row:?}"));
                }
                continue;
            }
            if !exact.contains(&row) {
                faults.entry("stored, and never in the meter").or_default().push(format!("{row:?}"));
            }
            tallies.entry(as_sent(row)).or_default().stored += 1;
        }
        for ((store, _), rows) in &self.head_end.rows {
            for delivered in rows.values().filter(|it| it.serial == serial && !it.is_live) {
                let tally = tallies.entry(delivered.row.clone()).or_default();
                let times = tally.arrivals.entry(store.clone()).or_default();
                times.push(self.arrival(delivered));
                times.sort();
            }
        }
        for (row, tally) in &tallies {
            if let Some(fault) =
                self.fault(tally, last_loss, || is_overtaken(&truth[tally.number], &truth, could_be_read))
            {
                faults.entry(fault).or_default().push(format!("{tally:?} {row:?}"));
            }
        }
        faults.extend(self.false_claims(name, &serial, &owed, &periods));
        self.required += tallies.values().map(|tally| tally.must_arrive).sum::<usize>();
        for (fault, rows) in faults {
            let (count, first, last) = (rows.len(), &rows[0], &rows[rows.len() - 1]);
            self.violations.push(format!(
                "{name} {serial}: {count} rows {fault}\n  from {first:.400}\n  to {last:.400}"
            ));
        }
    }
}
