//! Proves the profile of a meter that has not yet recorded a whole day. The hourly discoveries note the total, and
//! the periods between two such readings must add up to its rise.

use super::{
    super::{
        super::client::split,
        Details, Finding,
        calendar::{Day, midnight},
    },
    Answer, BinaryClient,
    archives::LEAST_RISE,
    refusal,
};
use crate::{
    collect::driver::session::Session,
    model::{DAY, Local},
};
use native::energomera::binary;

/// The keys of `Details` for the first reading and for the latest: its time, its total, and the clock's offset.
const FIRST: [&str; 3] = ["first_time", "first_total", "first_offset"];
const LATEST: [&str; 3] = ["latest_time", "latest_total", "latest_offset"];
/// The time of a reading is known to within these seconds.
const SLACK: i64 = 30;

fn noted(details: &Details, keys: [&str; 3]) -> Option<[i64; 3]> {
    Some([details.get(keys[0])?, details.get(keys[1])?, details.get(keys[2])?])
}

impl BinaryClient {
    /// Returns whether the number of a period is sent in BCD.
    pub(super) async fn check_part_of_day(
        &mut self,
        session: &mut Session<'_>,
        period: i64,
        earlier: &Details,
    ) -> Answer<Finding<bool>> {
        let total = binary::energy(&self.reading(session, 0, 0).await?.map_err(refusal)?);
        let (Some(total), now) = (total, self.read_clock(session).await?.now()) else {
            return Ok(Finding::Open);
        };
        let present = [now.0, total.into(), now.0 - session.collector.clock.now().0];
        // A jump of the clock leaves periods that belong to no rise.
        let is_usable = |[time, _, offset]: &[i64; 3]| {
            (0..2 * DAY).contains(&(now.0 - time)) && (offset - present[2]).abs() <= SLACK
        };
        let [first, latest] = [FIRST, LATEST].map(|keys| noted(earlier, keys).filter(is_usable));
        let latest = latest.filter(|_| first.is_some());
        let closed = latest.filter(|[time, ..]| now.0 - time > period + 2 * SLACK);
        // A reading is kept until its period has ended.
        let kept = latest.filter(|_| closed.is_none()).unwrap_or(present);
        for (keys, values) in [(FIRST, first.unwrap_or(present)), (LATEST, kept)] {
            keys.into_iter().zip(values).for_each(|(key, value)| self.details.set(key, value));
        }
        let Some(([from, start, _], [to, end, _])) = first.zip(closed) else { return Ok(Finding::Open) };
        let (rise, mut fitting) = (end - start, Vec::new());
        for is_bcd in [true, false].into_iter().filter(|_| rise >= LEAST_RISE) {
            let span = [Local(from - SLACK), Local(to + SLACK)];
            let Some([least, most]) = self.bounds(session, span, period, is_bcd).await? else {
                return Ok(Finding::Open);
            };
            if (least - 2 - rise / 100..=most + 2).contains(&rise) {
                // Wider bounds would not tell an energy from a mean power.
                fitting.push((2 * most < 3 * least).then_some(is_bcd));
            }
        }
        Ok(if let [Some(is_bcd)] = fitting[..] { Finding::Proven(is_bcd) } else { Finding::Open })
    }

    /// The sum of the periods that lie within the span, and the sum of those that touch it.
    async fn bounds(
        &mut self,
        session: &mut Session<'_>,
        [from, to]: [Local; 2],
        period: i64,
        is_bcd: bool,
    ) -> Answer<Option<[i64; 2]>> {
        let mut values = Vec::new();
        for start in (midnight(from).0..=to.0).step_by(DAY as usize) {
            let mut day = Day::new(Local(start), period, &session.meter.zone);
            day.wanted = day.closed_at(from)..day.periods().min(day.closed_at(to) + 1);
            match split(self.periods(session, &day, is_bcd).await)? {
                Ok(periods) if !day.changes_clock() => {
                    values.extend(periods.into_iter().map(|it| i64::from(it.unwrap_or(0))));
                }
                _ => return Ok(None),
            }
        }
        let within = values.get(1..values.len().saturating_sub(1)).unwrap_or_default();
        Ok(Some([within.iter().sum(), values.iter().sum()]))
    }
}
