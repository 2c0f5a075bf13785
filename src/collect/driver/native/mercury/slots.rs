//! Archives whose slots carry no date. The meter's clock gives the dates, and the order of the totals checks them.

use super::{cells, oldest_first, row, times_of, understood};
use crate::{
    collect::driver::{
        batch::{ProfileData, ProfileQuery},
        error::Refusal,
        native::client::{Answer, Client},
        session::Session,
    },
    model::{CapturePeriod, DAY, Local},
};
use async_trait::async_trait;
use dlms::Obis;
use native::mercury::{Measured, slots::in_order};
use std::time::Duration;

pub(super) const DAYS: usize = 2;
pub(super) const MONTHS: usize = 12;
const ACTIVE_IMPORT: Obis = Obis([1, 0, 1, 8, 0, 255]);
/// A meter is given these seconds after midnight to move its slots on.
const SETTLE: i64 = 10;
/// A clock that is further off may have passed the months in another order, or may show the wrong year.
const LARGEST_ERROR: i64 = 27 * DAY;
/// So many older slots are read only to check the order.
const NEIGHBOURS: usize = 2;

#[async_trait]
pub(super) trait Slots: Client {
    async fn totals(&mut self, session: &mut Session<'_>) -> Answer<Vec<Measured>>;

    /// Reads the slot that should hold the totals at `start`. It is empty if the slot is unused.
    async fn slot(
        &mut self,
        session: &mut Session<'_>,
        period: CapturePeriod,
        start: Local,
        now: Local,
    ) -> Answer<Vec<Measured>>;
}

pub(super) fn midnight(time: Local) -> Local {
    Local(time.0 - time.0.rem_euclid(DAY))
}

/// The start of the day or the month that holds `now`, and then those of the earlier ones.
pub(super) fn starts(period: CapturePeriod, now: Local) -> impl Iterator<Item = Local> {
    let start = move |time: Local| match period {
        CapturePeriod::Monthly => midnight(time).plus(-DAY * i64::from(time.civil().day() - 1)),
        _ => midnight(time),
    };
    std::iter::successors(Some(start(now)), move |later| Some(start(later.plus(-1))))
}

/// A slot that has never been written holds zeros or ones.
pub(super) fn is_unused(registers: &[Measured]) -> bool {
    registers.iter().all(|it| it.value.is_none_or(|value| value == 0))
}

fn total(registers: &[Measured]) -> Option<i64> {
    registers.iter().find(|it| it.obis == ACTIVE_IMPORT)?.value
}

pub(super) async fn now(client: &mut dyn Client, session: &mut Session<'_>) -> Answer<Local> {
    understood(Local::from_fields(&client.clock(session).await?), "time")
}

pub(super) async fn rows(
    meter: &mut dyn Slots,
    session: &mut Session<'_>,
    query: &ProfileQuery<'_>,
) -> Answer<ProfileData> {
    let (times, period) = (times_of(query.query)?, query.layout.capture_period);
    let (is_monthly, before) = (period == CapturePeriod::Monthly, now(meter, session).await?);
    let starts = Vec::from_iter(starts(period, before).take(if is_monthly { MONTHS } else { DAYS }));
    let Some(oldest) = starts.iter().rposition(|start| times.contains(start)) else {
        return Ok(oldest_first(Vec::new()));
    };
    if is_monthly {
        check_year(session, before)?;
    }
    tokio::time::sleep(Duration::from_secs((starts[0].0 + SETTLE - before.0).max(0).unsigned_abs())).await;

    // The slots behind an unused one are not believed: they may be from the clock's future.
    let (mut slots, mut totals) = (Vec::new(), Vec::new());
    for start in starts.iter().take(oldest + 1 + NEIGHBOURS) {
        let registers = meter.slot(session, period, *start, before).await?;
        let Some(total) = total(&registers).filter(|_| !is_unused(&registers)) else { break };
        slots.push(registers);
        totals.push(total);
    }
    let present = understood(total(&meter.totals(session).await?), "total")?;
    if self::starts(period, now(meter, session).await?).next() != Some(starts[0]) {
        return Err(Refusal::BUSY.into());
    }
    let fits = in_order(&totals, present);
    if fits.first() == Some(&false) {
        let cause = "the newest slot holds less energy than an older one, so their dates are not certain";
        return Err(Refusal::UnexpectedData(cause.to_owned()).into());
    }
    let kept = starts.iter().zip(slots).zip(fits).filter(|((start, _), fits)| *fits && times.contains(start));
    let rows =
        kept.map(|((start, registers), _)| row(start.fields(), cells(&query.layout.columns, &registers)));
    Ok(oldest_first(rows.collect()))
}

fn check_year(session: &Session<'_>, shown: Local) -> Answer<()> {
    let clock = &session.collector.clock;
    if (shown.0 - clock.now().0).abs() > LARGEST_ERROR && session.collector.config.trusts(clock) {
        let cause =
            "the meter's clock is a month or more off, so its months cannot be dated; use `sync_clock`";
        return Err(Refusal::UnexpectedData(cause.to_owned()).into());
    }
    Ok(())
}
