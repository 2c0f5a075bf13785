//! The load profile in the IEC dialect.

use super::{
    super::{
        super::client::Fault,
        Details, Finding, INTERVAL, MEAN_POWER,
        calendar::{self, CLOCK_INVALID, Day, NOT_VALID, PARTIAL, Span, status_column},
        energy, unexpected,
    },
    Answer, DATED, TextClient, cell, date_text, decimals_of,
    port::Proof,
    suffix,
};
use crate::{
    collect::driver::{batch::ProfileQuery, error::Failure, session::Session},
    model::{Column, DAY, Local},
};
use dlms::Data;
use native::energomera::values::{self, UNKNOWN_NAME};
use std::ops::Range;
use tracing::warn;

/// No model is known to keep more than this.
const DAYS: i64 = 128;
/// A whole day is looked for among so many days.
const DAYS_TO_FIND: i64 = 7;
/// The most values in one answer, on a clean line and on one that has lost an answer.
const PART: usize = 48;
const SMALL_PART: usize = 8;
/// 50 Wh, in the units of `values::number`.
const SUM_MARGIN: i128 = 50_000_000;

/// The keys of `Details`. `SETUP` is the value of `TAVER` or `PROFI`, if the meter gives one.
const MINUTES: &str = "minutes";
const POWER_DECIMALS: &str = "power_decimals";
const SETUP: &str = "setup";
const READS_PARTS: &str = "reads_parts";
const KINDS: &str = "kinds";

/// The number and the status of one period.
type Period = Option<(String, u8)>;

/// Mean power becomes energy only where that is exact. A third of an hour has no exact decimal.
fn column(kind: u8, decimals: i8, minutes: i64) -> Column {
    match (0..3).find(|more| minutes * 10_i64.pow(*more) % 60 == 0) {
        Some(more) => energy(kind, INTERVAL, 0, 3 - decimals - more as i8),
        None => energy(kind, MEAN_POWER, 0, 3 - decimals),
    }
}

/// No source explains the suffix of a value. A zero with `A` is taken for an absent period, and any other
/// suffix marks its row.
fn plain_period(value: &str) -> Period {
    match value.split_once(',') {
        None => Some((value.to_owned(), 0)),
        Some((number, "A")) if values::number(number) == Some(0) => None,
        Some((number, _)) => Some((number.to_owned(), PARTIAL)),
    }
}

/// The first value has the date before its number and its flags.
fn dated_period(value: &str) -> Period {
    let mut fields = value.rsplit(',').map(str::trim);
    let Some((Ok(flags), number)) = fields.next().map(|hex| u8::from_str_radix(hex, 16)).zip(fields.next())
    else {
        // This is no number, which the caller reports.
        return Some((String::new(), 0));
    };
    let meanings = [(0x1C, PARTIAL), (0x40, CLOCK_INVALID), (0x80, NOT_VALID)];
    let status = meanings.iter().filter(|(bits, _)| flags & bits != 0).map(|(_, status)| status).sum();
    (flags & 1 != 0).then(|| (number.to_owned(), status))
}

impl TextClient {
    /// The setting that changes whenever the profile does.
    async fn setup(&mut self, session: &mut Session<'_>, proof: Proof) -> Answer<Option<i64>> {
        let is_dated = self.details.has(DATED);
        let values = self.port.read(session, if is_dated { "PROFI()" } else { "TAVER()" }, proof).await?;
        let packed = |bytes: [u8; 7]| bytes.iter().rev().fold(0, |high, low| high << 8 | i64::from(*low));
        Ok(values.ok().and_then(|values| match is_dated {
            true => values::profile_setup(&values.join(",")).map(packed),
            false => values[0].parse().ok(),
        }))
    }

    /// The channel of a dated meter that holds a kind of energy, and whether it holds mean power.
    fn channel(&self, kind: u8) -> Option<(usize, bool)> {
        // The manual gives the whole meter's energy another phase code in each model.
        let lowest_phase = match self.details.get("VOLTA") {
            Some(1) => 0,
            Some(2) => 2,
            _ => 3,
        };
        let codes = self.details.get(SETUP)?.to_le_bytes();
        let number = (1..=6).find(|it| codes[*it] & 0x0F == kind && codes[*it] >> 4 & 3 >= lowest_phase)?;
        Some((number, codes[number] >> 6 == 0))
    }

    /// Returns the period in minutes, and the columns.
    pub(super) async fn find_profile(
        &mut self,
        session: &mut Session<'_>,
        totals: &[Column],
        earlier: &Details,
    ) -> Answer<Finding<(i64, Vec<Column>)>> {
        let (setup, today) =
            (self.setup(session, Proof::Fixed).await?, self.known_clock(session).await?.today());
        setup.into_iter().for_each(|setup| self.details.set(SETUP, setup));
        let counted = Vec::from_iter(totals.iter().filter(|it| it.obis.0[4] == 0).map(|it| it.obis.0[2]));
        if self.details.has(DATED) {
            let minutes = setup.map_or(0, |setup| setup & 0xFF);
            let column = |kind: &u8| match self.channel(*kind)? {
                (_, true) => Some(column(*kind, 5, minutes)),
                (_, false) => Some(energy(*kind, INTERVAL, 0, totals[0].scaling.scaler())),
            };
            let columns = Vec::from_iter(counted.iter().filter_map(column).chain([status_column()]));
            let query = format!("VPI01({},1,1)", date_text(today));
            if columns.len() == 1 || minutes == 0 || 60 % minutes != 0 || !self.knows(session, &query).await?
            {
                return Ok(Finding::Absent);
            }
            self.details.set(READS_PARTS, 1);
            return Ok(Finding::Proven((minutes, columns)));
        }
        match self.check_profile(session, today, &counted).await {
            Ok(Finding::Proven(())) => {}
            Ok(Finding::Absent) => return Ok(Finding::Absent),
            // A day may be too long an answer for this line. The other archives do not depend on it.
            Ok(Finding::Open) | Err(Fault::Refusal(_) | Fault::Failure(Failure::Protocol(_))) => {
                if !earlier.has(MINUTES) || earlier.get(SETUP) != setup {
                    return Ok(Finding::Open);
                }
                for key in [MINUTES, POWER_DECIMALS, READS_PARTS, KINDS] {
                    self.details.set(key, earlier.get(key).unwrap_or(0));
                }
            }
            Err(fault) => return Err(fault),
        }
        let [minutes, decimals, kinds] =
            [MINUTES, POWER_DECIMALS, KINDS].map(|key| self.details.get(key).unwrap_or(0));
        let columns =
            (1..=4).filter(|kind| kinds >> kind & 1 != 0).map(|kind| column(kind, decimals as i8, minutes));
        Ok(Finding::Proven((minutes, columns.chain([status_column()]).collect())))
    }

    /// Takes the period from the count of a whole day. The day's consumption must confirm it, and that the values
    /// are mean powers.
    async fn check_profile(
        &mut self,
        session: &mut Session<'_>,
        today: Local,
        kinds: &[u8],
    ) -> Answer<Finding<()>> {
        let (stated, mut has_differed) = (self.details.get(SETUP), false);
        // Today's values may be only those so far, so they need the period that the meter states.
        for back in (1..=DAYS_TO_FIND).chain(stated.map(|_| 0)) {
            let (day, proof) =
                (today.plus(-back * DAY), if back == 0 { Proof::First(1) } else { Proof::Fixed });
            let date = date_text(day);
            let values = match self.port.read(session, &format!("GRAPE({date})"), proof).await? {
                Err(UNKNOWN_NAME) => return Ok(Finding::Absent),
                Err(_) => continue,
                Ok(values) => values,
            };
            let (count, periods) =
                (values.len() as i64, Vec::from_iter(values.iter().map(|it| plain_period(it))));
            let numbers = Vec::from_iter(periods.iter().flatten().map(|(number, _)| number.as_str()));
            let minutes = 24 * 60 / count;
            let is_whole =
                minutes * count == 24 * 60 && 60 % minutes == 0 && stated.is_none_or(|it| it == minutes);
            if !is_whole || Day::new(day, minutes * 60, &session.meter.zone).changes_clock() {
                continue;
            }
            let sum: i128 = numbers.iter().filter_map(|it| values::number(it)).map(i128::from).sum();
            let used = if back == 0 { None } else { self.total(session, &format!("EADPE({date})")).await? };
            let differs = |(used, _): (i64, i64)| {
                (sum * i128::from(minutes) / 60 - i128::from(used)).abs() > i128::from(used) / 5 + SUM_MARGIN
            };
            if used.is_some_and(differs) {
                warn!("GRAPE({date}) does not add up to that day's consumption");
                has_differed = true;
                continue;
            }
            if has_differed && used.is_none() {
                continue;
            }
            let mut found = 1 << 1;
            for kind in kinds.iter().filter(|kind| **kind != 1) {
                let answer = self.port.read(session, &format!("GRA{}({date})", suffix(*kind)), proof).await?;
                found |= i64::from(answer.is_ok_and(|other| other.len() == values.len())) << kind;
            }
            // A part does not show the period, so parts need a meter that states it.
            let reads_parts = stated.is_some() && self.reads_parts(session, &date, &values).await?;
            self.details.set(READS_PARTS, reads_parts.into());
            self.details.set(MINUTES, minutes);
            self.details.set(POWER_DECIMALS, decimals_of(&numbers, 7).into());
            self.details.set(KINDS, found);
            return Ok(Finding::Proven(()));
        }
        Ok(Finding::Open)
    }

    /// Asks for two different neighbours of a known day, which shows whether the meter counts as we do.
    async fn reads_parts(&mut self, session: &mut Session<'_>, date: &str, day: &[String]) -> Answer<bool> {
        let Some(first) = (1..day.len() - 1).find(|it| day[*it] != day[it + 1]) else { return Ok(false) };
        let query = format!("GRAPE({date}.{}.2)", first + 1);
        match self.port.read(session, &query, Proof::First(2)).await {
            Err(Fault::Failure(Failure::Protocol(_))) => Ok(false),
            answer => Ok(answer?.is_ok_and(|part| part == day[first..first + 2])),
        }
    }

    pub(super) async fn profile_rows(
        &mut self,
        session: &mut Session<'_>,
        query: &ProfileQuery<'_>,
    ) -> Answer<Vec<Data>> {
        let known = self.details.get(SETUP);
        if known.is_some()
            && self.setup(session, Proof::None).await? != known
            && self.setup(session, Proof::Fixed).await? != known
        {
            return Err(unexpected("the period or the channels of the profile have changed"));
        }
        let (clock, period) =
            (self.known_clock(session).await?, query.layout.capture_period.period().unwrap_or(DAY));
        let span = Span::new(query.query, &clock, DAYS, session)?;
        let columns = query.layout.columns.split_last().map_or(&[][..], |(_status, columns)| columns);
        let mut rows = Vec::new();
        for day in span.days(period) {
            if self.blank.has(&query.layout.name, day.start) {
                continue;
            }
            let mut channels = Vec::new();
            for column in columns {
                let periods = self.periods(session, &day, column.obis.0[2], clock.now()).await?;
                // A day that lacks the first channel lacks them all.
                if periods.is_empty() && channels.is_empty() {
                    break;
                }
                channels.push(periods);
            }
            let Some(given) = channels.first().map(Vec::len) else {
                self.blank.add(&query.layout.name, day.start);
                continue;
            };
            let count = if self.details.has(DATED) { day.periods() } else { given };
            for index in if day.changes_clock() { 0..given } else { day.wanted.clone() } {
                let (mut cells, mut status) = (Vec::new(), 0);
                for (column, periods) in columns.iter().zip(&channels) {
                    let Some(Some((number, flags))) = periods.get(index) else {
                        cells.push(Data::Null);
                        continue;
                    };
                    let is_power =
                        !self.details.has(DATED) || self.channel(column.obis.0[2]).is_some_and(|it| it.1);
                    let minutes = if is_power && column.obis.0[3] == INTERVAL { period / 60 } else { 60 };
                    let found =
                        cell(number, column, minutes).or((flags & NOT_VALID != 0).then_some(Data::Null));
                    cells.push(found.ok_or_else(|| unexpected("the profile holds a value of another form"))?);
                    status |= flags;
                }
                if status != 0 || cells.iter().any(|cell| *cell != Data::Null) {
                    cells.resize(columns.len(), Data::Null);
                    rows.extend(span.row(&day, index, count, cells, status));
                }
            }
        }
        Ok(rows)
    }

    /// The periods of one channel from midnight on. Those that are not wanted may be left as `None`.
    async fn periods(
        &mut self,
        session: &mut Session<'_>,
        day: &Day,
        kind: u8,
        now: Local,
    ) -> Answer<Vec<Period>> {
        let is_today = now < day.start.plus(DAY);
        if self.details.has(DATED) || (self.details.has(READS_PARTS) && !day.changes_clock()) {
            let mut periods = vec![None; day.wanted.start];
            while periods.len() < day.wanted.end {
                let is_noisy = session.losses.count > 0 || session.history.failures > 0;
                let end = day.wanted.end.min(periods.len() + if is_noisy { SMALL_PART } else { PART });
                match self.part(session, day.start, kind, periods.len()..end).await? {
                    None if periods.len() == day.wanted.start => return Ok(Vec::new()),
                    part => periods.extend(part.unwrap_or_default()),
                }
                periods.resize(end, None);
            }
            return Ok(periods);
        }
        let query = format!("GRA{}({})", suffix(kind), date_text(day.start));
        // The period that is running changes from one answer to the next.
        let closed = if day.changes_clock() { day.closed_at(now) } else { day.wanted.end };
        let proof = if is_today { Proof::First(closed) } else { Proof::Fixed };
        let values = self.record(session, &query, proof).await?.unwrap_or_default();
        if values.is_empty() || day.can_have(values.len(), now) {
            let is_confirmed = |index: usize| !is_today || index < closed;
            let period =
                |(index, value): (usize, &String)| plain_period(value).filter(|_| is_confirmed(index));
            return Ok(values.iter().enumerate().map(period).collect());
        }
        if is_today && !day.changes_clock() {
            return Err(unexpected(format!("{query} has {} values, which is another period", values.len())));
        }
        warn!("{query} has {} values, whose times are not known, so they are not stored", values.len());
        Ok(Vec::new())
    }

    /// Returns `None` if the meter has no record of the day.
    async fn part(
        &mut self,
        session: &mut Session<'_>,
        day: Local,
        kind: u8,
        part: Range<usize>,
    ) -> Answer<Option<Vec<Period>>> {
        let (date, first, count) = (date_text(day), part.start + 1, part.len());
        let channel = self.channel(kind).filter(|_| self.details.has(DATED));
        let query = match channel {
            Some((number, _)) => format!("VPI0{number}({date},{first},{count})"),
            None => format!("GRA{}({date}.{first}.{count})", suffix(kind)),
        };
        let Some(values) = self.record(session, &query, Proof::Fixed).await? else { return Ok(None) };
        let stated = values[0].split(',').next().and_then(|date| values::fields(date, '.'));
        if values.len() != count || (channel.is_some() && stated.is_none()) {
            return Err(unexpected(format!("{query} gives other values than were asked for")));
        }
        // A dated meter answers with an earlier day if it has none for the date.
        let is_that_day = channel.is_none() || stated == Some(calendar::date(day));
        let period = if channel.is_some() { dated_period } else { plain_period };
        Ok(is_that_day.then(|| values.iter().map(|value| period(value)).collect()))
    }
}
