//! The archives in the binary CE protocol.

use super::{
    super::{
        DAILY, Details, Finding, INTERVAL, LOAD, MONTHLY,
        calendar::{self, Clock, Day, Span, status_column},
        energy, unexpected,
    },
    Answer, BinaryClient, Description, Proof, Reply, refusal,
};
use crate::{
    collect::driver::{batch::ProfileQuery, error::Refusal, session::Session},
    model::{CapturePeriod, DAY, Local},
};
use dlms::Data;
use native::{
    bcd,
    energomera::binary::{self, BAD_PARAMETER, Configuration, NO_SUCH_COMMAND, command},
};
use std::time::Duration;

const DAYS: u8 = 45;
const MONTHS: u8 = 13;
/// No model is known to keep its profile for longer than this.
const PROFILE_DAYS: i64 = 128;
const PERIODS_AT_ONCE: usize = 4;
/// The profile is checked against one of so many days with consumption.
const DAYS_TO_CHECK: u8 = 3;
/// A smaller rise of the register, in steps of its last digit, proves nothing.
pub(super) const LEAST_RISE: i64 = 20;
/// A meter gets this many seconds after midnight to close its day.
const CLOSING: i64 = 15;

/// A key of `Details`: whether the number of a period is sent in BCD.
const COUNTS_IN_BCD: &str = "counts_in_bcd";

/// Old firmware gives no code with an error, so it cannot be told from these.
fn is_no_record(code: Option<u8>) -> bool {
    matches!(code, None | Some(BAD_PARAMETER))
}

impl BinaryClient {
    async fn known_clock(&mut self, session: &mut Session<'_>) -> Answer<Clock> {
        match self.clock {
            Some(clock) => Ok(clock),
            None => self.read_clock(session).await,
        }
    }

    async fn day_reading(&mut self, session: &mut Session<'_>, tariff: u8, days: u8) -> Answer<Reply> {
        match tariff {
            0 => self.ask(session, command::DAY_TOTAL, &[days], Proof::Fixed).await,
            _ => self.ask(session, command::DAY_TARIFF, &[tariff - 1, days], Proof::Fixed).await,
        }
    }

    /// `found.present` holds the totals.
    pub(super) async fn find_archives(
        &mut self,
        session: &mut Session<'_>,
        found: &mut Description,
        configuration: Configuration,
    ) -> Answer<()> {
        let totals = found.present.clone();
        found.add_archive(MONTHLY, CapturePeriod::Monthly, totals.clone(), MONTHS.into());
        if self.day_reading(session, 0, 1).await? != Err(Some(NO_SUCH_COMMAND)) {
            found.add_archive(DAILY, CapturePeriod::Every(DAY as u32), totals.clone(), DAYS.into());
        }
        let Some(period) = configuration.minutes.map(|minutes| u32::from(minutes) * 60) else {
            return Ok(());
        };
        let earlier = Details::earlier(session, &found.serial)?;
        let finding = match earlier.get(COUNTS_IN_BCD) {
            Some(is_bcd) => Finding::Proven(is_bcd != 0),
            None => match self.check_profile(session, period.into()).await? {
                Finding::Open => self.check_part_of_day(session, period.into(), &earlier).await?,
                finding => finding,
            },
        };
        match finding {
            Finding::Proven(is_bcd) => {
                self.details.set(COUNTS_IN_BCD, is_bcd.into());
                let columns = vec![energy(1, INTERVAL, 0, totals[0].scaling.scaler()), status_column()];
                found.add_archive(LOAD, CapturePeriod::Every(period), columns, 0);
            }
            Finding::Open => found.postponed.push(LOAD.to_owned()),
            Finding::Absent => {}
        }
        Ok(())
    }

    /// The manual calls the number of a period BCD, and nothing confirms that. So a whole day is read in each
    /// way, and must add up to the rise of the register. That also proves the period and the scale.
    async fn check_profile(&mut self, session: &mut Session<'_>, period: i64) -> Answer<Finding<bool>> {
        let today = self.known_clock(session).await?.today();
        if matches!(self.part(session, today.plus(-DAY), 0, 1).await?, Err(None | Some(NO_SUCH_COMMAND))) {
            return Ok(Finding::Absent);
        }
        let mut days_tried = 0;
        for back in 1..DAYS {
            if days_tried == DAYS_TO_CHECK {
                break;
            }
            let day = Day::new(today.plus(-i64::from(back) * DAY), period, &session.meter.zone);
            let (end, start) =
                (self.day_reading(session, 0, back).await?, self.day_reading(session, 0, back + 1).await?);
            let [Some(end), Some(start @ 1..)] =
                [end, start].map(|it| binary::energy(&it.ok()?).map(i64::from))
            else {
                days_tried += 1;
                continue;
            };
            // A flat may have been empty for weeks.
            if end - start < LEAST_RISE {
                continue;
            }
            days_tried += 1;
            // The last number in BCD lies beyond the day of a meter that counts in binary, so BCD is tried first.
            for is_bcd in [true, false].into_iter().filter(|_| !day.changes_clock()) {
                let last = day.periods() - PERIODS_AT_ONCE;
                let first = if is_bcd { bcd::encode(last as u8) } else { last as u8 };
                let tail = self.part(session, day.start, first, PERIODS_AT_ONCE).await?;
                if !tail.is_ok_and(|data| binary::periods(&data).iter().any(Option::is_some)) {
                    // Without these periods, the two ways cannot be told apart.
                    continue;
                }
                let sum: i64 =
                    self.periods(session, &day, is_bcd).await?.into_iter().flatten().map(i64::from).sum();
                if (sum - (end - start)).abs() <= 2 + (end - start) / 100 {
                    return Ok(Finding::Proven(is_bcd));
                }
            }
        }
        Ok(Finding::Open)
    }

    async fn part(
        &mut self,
        session: &mut Session<'_>,
        day: Local,
        first: u8,
        count: usize,
    ) -> Answer<Reply> {
        let [day, month, year] = calendar::date(day).map(bcd::encode);
        self.ask(session, command::PROFILE, &[day, month, year, first, count as u8], Proof::Fixed).await
    }

    /// The wanted periods of the day.
    pub(super) async fn periods(
        &mut self,
        session: &mut Session<'_>,
        day: &Day,
        is_bcd: bool,
    ) -> Answer<Vec<Option<u32>>> {
        let mut periods = Vec::new();
        for first in day.wanted.clone().step_by(PERIODS_AT_ONCE) {
            let count = PERIODS_AT_ONCE.min(day.wanted.end - first);
            let first = if is_bcd { bcd::encode(first as u8) } else { first as u8 };
            match self.part(session, day.start, first, count).await? {
                Ok(data) if data.len() == 3 * count => periods.extend(binary::periods(&data)),
                Ok(_) => return Err(unexpected("the profile gives other periods than were asked for")),
                Err(code) if is_no_record(code) => periods.resize(periods.len() + count, None),
                Err(code) => return Err(refusal(code)),
            }
        }
        Ok(periods)
    }

    pub(super) async fn profile_rows(
        &mut self,
        session: &mut Session<'_>,
        query: &ProfileQuery<'_>,
    ) -> Answer<Vec<Data>> {
        let (clock, period) =
            (self.known_clock(session).await?, query.layout.capture_period.period().unwrap_or(DAY));
        if self.configuration(session, Proof::None).await?.minutes.map(|it| i64::from(it) * 60)
            != Some(period)
        {
            return Err(unexpected("the period of the profile has changed"));
        }
        let span = Span::new(query.query, &clock, PROFILE_DAYS, session)?;
        let mut rows = Vec::new();
        for day in span.days(period) {
            if self.blank.has(LOAD, day.start) {
                continue;
            }
            // Each day takes many requests, so one request first asks whether the meter has the date at all.
            let is_whole = day.wanted.len() == day.periods();
            let periods = match is_whole && self.is_blank(session, &day).await? {
                true => Vec::new(),
                false => self.periods(session, &day, self.details.has(COUNTS_IN_BCD)).await?,
            };
            if is_whole && periods.iter().all(Option::is_none) {
                self.blank.add(LOAD, day.start);
            }
            let row = |(index, energy): (usize, Option<u32>)| {
                span.row(&day, index, day.periods(), vec![Data::U32(energy?)], 0)
            };
            rows.extend(day.wanted.clone().zip(periods).filter_map(row));
        }
        Ok(rows)
    }

    /// Whether the meter refuses the date, whatever the period.
    async fn is_blank(&mut self, session: &mut Session<'_>, day: &Day) -> Answer<bool> {
        Ok(self.part(session, day.start, 0, 1).await?.is_err_and(is_no_record))
    }

    /// Readings are asked for by their age, so they must all be read on one day of the meter's.
    pub(super) async fn reading_rows(
        &mut self,
        session: &mut Session<'_>,
        query: &ProfileQuery<'_>,
    ) -> Answer<Vec<Data>> {
        let (clock, is_monthly) = (self.known_clock(session).await?, query.layout.name == MONTHLY);
        let (today, mut rows) = (clock.today(), Vec::new());
        tokio::time::sleep(Duration::from_secs((today.0 + CLOSING - clock.now().0).max(0).unsigned_abs()))
            .await;
        let days = if is_monthly { 31 * i64::from(MONTHS) } else { DAYS.into() };
        'rows: for end in Span::new(query.query, &clock, days, session)?.midnights(is_monthly) {
            let period = if is_monthly { CapturePeriod::Monthly } else { CapturePeriod::Every(DAY as u32) };
            let age = period.rows_between(end, today) as u8 + 1;
            if is_monthly && age > MONTHS {
                continue;
            }
            let mut cells = Vec::new();
            for tariff in query.layout.columns.iter().map(|column| column.obis.0[4]) {
                let reply = match is_monthly {
                    true => self.reading(session, tariff, age).await?,
                    false => self.day_reading(session, tariff, age).await?,
                };
                match reply.map(|data| binary::energy(&data)) {
                    // A record that has never been written holds no reading.
                    Ok(Some(0 | u32::MAX)) if tariff == 0 => continue 'rows,
                    Ok(Some(energy)) => cells.push(Data::U32(energy)),
                    Ok(None) => return Err(unexpected("a reading is not four bytes")),
                    Err(code) if tariff == 0 && is_no_record(code) => continue 'rows,
                    Err(code) => return Err(refusal(code)),
                }
            }
            rows.push(calendar::row(end.fields(), cells));
        }
        if self.read_clock(session).await?.today() == today { Ok(rows) } else { Err(Refusal::BUSY.into()) }
    }
}
