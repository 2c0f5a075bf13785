//! The energy at the start of days and months. Newer meters are asked by date, and older ones by slot.

use super::{TARIFFS, ThreePhase};
use crate::{
    collect::driver::{
        batch::{ProfileData, ProfileQuery},
        native::{
            client::{Answer, Fault},
            mercury::{
                LONGEST_SHIFT, cells, oldest_first, row,
                slots::{self, Slots, is_unused, midnight},
                times_of,
            },
        },
        session::Session,
    },
    model::{CapturePeriod, Local},
};
use async_trait::async_trait;
use native::mercury::{
    Measured,
    three_phase::{Request, array, log},
};

/// How many days and months a meter keeps by date.
pub(super) const DAYS: usize = 123;
pub(super) const MONTHS: usize = 36;

pub(super) fn energy(array: u8, tariff: u8) -> Request {
    Request::Energy { array, tariff, quadrants: false }
}

impl ThreePhase {
    pub(super) async fn dated_rows(
        &mut self,
        session: &mut Session<'_>,
        query: &ProfileQuery<'_>,
    ) -> Answer<ProfileData> {
        let (times, period) = (times_of(query.query)?, query.layout.capture_period);
        let is_month = period == CapturePeriod::Monthly;
        // What a meter answers for a date outside its archive is not known, so it is never asked for one.
        let kept = slots::starts(period, slots::now(self, session).await?).take(if is_month {
            MONTHS
        } else {
            DAYS
        });
        let mut rows = Vec::new();
        for start in kept.filter(|start| times.contains(start)) {
            let requests = TARIFFS.map(|tariff| Request::dated(is_month, &start.fields(), tariff));
            let registers = self.by_tariff(session, requests).await?;
            if !registers.is_empty() {
                rows.push(row(start.fields(), cells(&query.layout.columns, &registers)));
            }
        }
        Ok(oldest_first(rows))
    }

    /// The first request is that for the total. The result is empty if the meter has none.
    async fn by_tariff(
        &mut self,
        session: &mut Session<'_>,
        requests: [Request; 5],
    ) -> Answer<Vec<Measured>> {
        let mut all = Vec::new();
        for request in requests {
            match self.channel.ask(session, request).await {
                Err(Fault::Refusal(refusal)) if refusal.is_missing() => {}
                answer => all.extend(request.measured(&answer?)),
            }
            if is_unused(&all) {
                return Ok(Vec::new());
            }
        }
        Ok(all)
    }

    /// Whether the slot of a day may hold the start of another day. The slots only count the midnights passed.
    async fn is_in_doubt(&mut self, session: &mut Session<'_>, start: Local, now: Local) -> Answer<bool> {
        let changes = self.logs.clock_changes(&mut self.channel, session).await?;
        let has_changed_date = changes.iter().any(|(before, after)| {
            let is_small_step = (0..=LONGEST_SHIFT).contains(&(after.0 - before.0));
            (start..=now).contains(after) && midnight(*before) != midnight(*after) && !is_small_step
        });
        if has_changed_date || start == midnight(now) {
            return Ok(has_changed_date);
        }
        // A meter that was off for all of yesterday has not seen it begin.
        let power = self.logs.times(&mut self.channel, session, log::POWER).await?;
        let on = || power.iter().filter_map(|[on, _]| *on);
        let last_off = power.iter().filter_map(|[_, off]| *off).filter(|off| *off < start).max();
        Ok(last_off.is_some_and(|off| on().filter(|on| *on >= off).min() >= Some(midnight(now))))
    }
}

#[async_trait]
impl Slots for ThreePhase {
    async fn totals(&mut self, session: &mut Session<'_>) -> Answer<Vec<Measured>> {
        let request = energy(array::TOTAL, 0);
        Ok(request.measured(&self.channel.ask(session, request).await?))
    }

    async fn slot(
        &mut self,
        session: &mut Session<'_>,
        period: CapturePeriod,
        start: Local,
        now: Local,
    ) -> Answer<Vec<Measured>> {
        let array = match period {
            CapturePeriod::Monthly => array::MONTH_START + start.civil().month().cast_unsigned(),
            _ if self.is_in_doubt(session, start, now).await? => return Ok(Vec::new()),
            _ if start == midnight(now) => array::TODAY_START,
            _ => array::YESTERDAY_START,
        };
        self.by_tariff(session, TARIFFS.map(|tariff| energy(array, tariff))).await
    }
}
