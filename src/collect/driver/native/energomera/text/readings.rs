//! The energy registers in the IEC dialect: now, and at the ends of days and months.

use super::{
    super::{
        Details, Finding, MONTHLY, TOTAL,
        calendar::{self, Span},
        energy, unexpected,
    },
    Answer, DATED, TextClient, cell, date_text, decimals_of,
    port::{Proof, refusal},
    suffix,
};
use crate::{
    collect::driver::{batch::ProfileQuery, error::Failure, session::Session},
    model::{Cause, Column, DAY, Local},
};
use dlms::Data;
use native::energomera::values::{self, ACCESS_REFUSED, DECIMALS, UNKNOWN_NAME};
use tracing::warn;

/// No model is known to keep more than this.
const DAYS: i64 = 128;
const MONTHS: i64 = 40;
/// The check of `ENDPE` looks back this far for a day with consumption, and this far for any record.
const DAYS_TO_CHECK: i64 = 35;
const DAYS_TO_FIND: i64 = 7;

/// A key of `Details`: 1 if `ENDPE` gives the reading at the end of its day, and 0 if at the start.
const DAY_END: &str = "day_end";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum When {
    Now,
    /// The midnight at which a day or a month ends.
    Day(Local),
    Month(Local),
}

impl TextClient {
    /// Finds out which names the meter has, and which kinds of energy it counts.
    pub(super) async fn find_totals(&mut self, session: &mut Session<'_>) -> Answer<Vec<Column>> {
        let is_dated = !self.knows(session, "ET0PE()").await?;
        self.details.set(DATED, is_dated.into());
        let mut columns = Vec::new();
        for kind in 1..=4 {
            let values = match self.port.read(session, &self.query(kind, When::Now), Proof::Moving).await? {
                Ok(values) => values,
                Err(code @ (UNKNOWN_NAME | ACCESS_REFUSED)) if kind == 1 => {
                    return Err(unreadable(code).into());
                }
                Err(code) if kind == 1 || code >= 19 => return Err(refusal(code).into()),
                Err(_) => continue,
            };
            let numbers = Vec::from_iter(values.iter().filter_map(|value| value.rsplit(',').next()));
            let scaler = 3 - decimals_of(&numbers, if is_dated { 5 } else { 7 });
            // Reactive energy is not billed by tariff.
            let count = if kind <= 2 { numbers.len().min(9) as u8 } else { 1 };
            columns.extend((0..count).map(|tariff| energy(kind, TOTAL, tariff, scaler)));
        }
        Ok(columns)
    }

    fn query(&self, kind: u8, when: When) -> String {
        let (suffix, tariffs) = (suffix(kind), if kind <= 2 { "FF" } else { "0" });
        let day_before = |time: Local| date_text(time.plus(-DAY));
        match (when, self.details.has(DATED)) {
            (When::Now, false) => format!("ET0{suffix}()"),
            (When::Day(end), false) if self.details.has(DAY_END) => {
                format!("END{suffix}({})", day_before(end))
            }
            (When::Day(end), false) => format!("END{suffix}({})", date_text(end)),
            (When::Month(end), false) => format!("ENM{suffix}({})", &day_before(end)[3..]),
            (When::Now, true) => format!("EMD0{kind}(0.0,{tariffs})"),
            (When::Day(end), true) => format!("EMI0{kind}({},0,{tariffs})", day_before(end)),
            (When::Month(end), true) => format!("EMI0{kind}(00.{},0,{tariffs})", &day_before(end)[3..]),
        }
    }

    /// Returns a cell for each column, or `None` if the meter has no such record.
    pub(super) async fn readings(
        &mut self,
        session: &mut Session<'_>,
        columns: &[Column],
        when: When,
    ) -> Answer<Option<Vec<Data>>> {
        let mut cells = Vec::new();
        for of_kind in columns.chunk_by(|one, next| one.obis.0[2] == next.obis.0[2]) {
            let query = self.query(of_kind[0].obis.0[2], when);
            let proof = if when == When::Now { Proof::Moving } else { Proof::Fixed };
            let record = self.record(session, &query, proof).await?;
            let Some(values) = record.and_then(|values| without_date(values, when, self.details.has(DATED)))
            else {
                if cells.is_empty() {
                    return Ok(None);
                }
                cells.extend(of_kind.iter().map(|_| Data::Null));
                continue;
            };
            for column in of_kind {
                let found = values.get(usize::from(column.obis.0[4])).and_then(|text| cell(text, column, 60));
                cells.push(
                    found.ok_or_else(|| unexpected(format!("{query} gives other values than before")))?,
                );
            }
        }
        Ok(Some(cells))
    }

    pub(super) async fn reading_rows(
        &mut self,
        session: &mut Session<'_>,
        query: &ProfileQuery<'_>,
    ) -> Answer<Vec<Data>> {
        let (clock, is_monthly) = (self.known_clock(session).await?, query.layout.name == MONTHLY);
        let span = Span::new(query.query, &clock, if is_monthly { 31 * MONTHS } else { DAYS }, session)?;
        let mut rows = Vec::new();
        for end in span.midnights(is_monthly) {
            if self.blank.has(&query.layout.name, end) {
                continue;
            }
            let when = if is_monthly { When::Month(end) } else { When::Day(end) };
            match self.readings(session, &query.layout.columns, when).await? {
                Some(cells) => rows.push(calendar::row(end.fields(), cells)),
                None => self.blank.add(&query.layout.name, end),
            }
        }
        Ok(rows)
    }

    pub(super) async fn has_monthly(&mut self, session: &mut Session<'_>) -> Answer<bool> {
        let today = self.known_clock(session).await?.today();
        let first = today.plus(i64::from(1 - today.civil().day()) * DAY);
        Ok(match self.port.read(session, &self.query(1, When::Month(first)), Proof::Moving).await? {
            // A period that ends on a billing day has no known time.
            Ok(values) if self.details.has(DATED) => {
                values[0].starts_with("00.") || values[0].starts_with("0.")
            }
            answer => answer != Err(UNKNOWN_NAME),
        })
    }

    pub(super) async fn find_daily(
        &mut self,
        session: &mut Session<'_>,
        earlier: &Details,
    ) -> Answer<Finding<()>> {
        let today = self.known_clock(session).await?.today();
        if !self.knows(session, &self.query(1, When::Day(today))).await? {
            return Ok(Finding::Absent);
        }
        if self.details.has(DATED) {
            return Ok(Finding::Proven(()));
        }
        let finding = match earlier.get(DAY_END) {
            Some(is_end) => Finding::Proven(is_end != 0),
            None => self.check_day_end(session, today).await?,
        };
        Ok(match finding {
            // The check is void if midnight has passed during it.
            Finding::Proven(is_end) if self.known_clock(session).await?.today() == today => {
                self.details.set(DAY_END, is_end.into());
                Finding::Proven(())
            }
            Finding::Absent => Finding::Absent,
            _ => Finding::Open,
        })
    }

    /// The first value of an answer, and the size of its last digit. Both are in the units of `values::number`.
    pub(super) async fn total(
        &mut self,
        session: &mut Session<'_>,
        query: &str,
    ) -> Answer<Option<(i64, i64)>> {
        let Ok(values) = self.port.read(session, query, Proof::Moving).await? else { return Ok(None) };
        let decimals = decimals_of(&Vec::from_iter(values.iter().map(String::as_str)), 7);
        let digit = 10_i64.pow(DECIMALS - u32::from(decimals.unsigned_abs()));
        Ok(values::number(&values[0]).map(|total| (total, digit)))
    }

    /// No source says whether `ENDPE` gives the end of its day, or the start. The register less today's
    /// consumption is the reading at the last midnight, and the record that holds it tells.
    async fn check_day_end(&mut self, session: &mut Session<'_>, today: Local) -> Answer<Finding<bool>> {
        let so_far = match self.knows(session, "ECDPE()").await? {
            true => "ECDPE()".to_owned(),
            false => format!("EADPE({})", date_text(today)),
        };
        if !self.knows(session, &so_far).await? {
            return Ok(Finding::Absent);
        }
        let (before, total) = (self.total(session, &so_far).await?, self.total(session, "ET0PE()").await?);
        let (Some((before, _)), Some((total, digit)), Some((after, _))) =
            (before, total, self.total(session, &so_far).await?)
        else {
            return Ok(Finding::Open);
        };
        let [total, before, after, slack] = [total, before, after, 2 * digit].map(i128::from);
        let fits = |(reading, _): (i64, i64)| {
            (total - after - slack..=total - before + slack).contains(&reading.into())
        };
        let today_fits =
            self.total(session, &format!("ENDPE({})", date_text(today))).await?.is_some_and(fits);
        let mut has_record = false;
        for back in 1..=DAYS_TO_CHECK {
            let date = date_text(today.plus(-back * DAY));
            match self.total(session, &format!("ENDPE({date})")).await?.map(fits) {
                None if back >= DAYS_TO_FIND && !has_record => break,
                None => continue,
                Some(false) if today_fits && !has_record => return Ok(Finding::Proven(false)),
                Some(true) if !today_fits => return Ok(Finding::Proven(true)),
                Some(false) if !today_fits => {
                    warn!(
                        "neither ENDPE({date}) nor today's is the reading at midnight, so no day is stored"
                    );
                    break;
                }
                // Both meanings fit so far. The latest day with consumption decides.
                Some(is_end) => match self.total(session, &format!("EADPE({date})")).await? {
                    Some((used, _)) if i128::from(used) > after - before + 3 * slack => {
                        return Ok(Finding::Proven(is_end));
                    }
                    Some(_) if is_end => has_record = true,
                    _ => break,
                },
            }
        }
        Ok(Finding::Open)
    }
}

/// A dated meter answers with an earlier record if it has none for the date.
fn without_date(mut values: Vec<String>, when: When, is_dated: bool) -> Option<Vec<String>> {
    if is_dated {
        // Without a comma, the value is no number either, and the caller reports that.
        let (date, total) = values[0].split_once(',').unwrap_or(("", ""));
        let wanted = match when {
            When::Day(end) if !date.is_empty() => Some(calendar::date(end.plus(-DAY))),
            When::Month(end) if !date.is_empty() => {
                let [_, month, year] = calendar::date(end.plus(-DAY));
                Some([0, month, year])
            }
            _ => None,
        };
        if wanted.is_some() && values::fields(date, '.') != wanted {
            return None;
        }
        values[0] = total.trim().to_owned();
    }
    Some(values)
}

pub(super) fn unreadable(code: u8) -> Failure {
    let (cause, detail, advice) = match code {
        ACCESS_REFUSED => (
            Cause::Denied,
            "the meter refuses to give its readings",
            "Give the meter its `password`. It leaves the factory with 777777.",
        ),
        _ => (
            Cause::Unrecognised,
            "the meter has neither ET0PE nor EMD01",
            "This model has other names. If it speaks DLMS too, take its `protocol` away and give it an `access`.",
        ),
    };
    Failure::Advised { cause, detail: detail.to_owned(), advice: advice.to_owned() }
}
