//! When the unit takes its own reading of a meter that has no archive, and what becomes of the answer.

use super::plan::Plan;
use crate::{
    collect::{
        driver::{ProfileData, Refusal},
        profile::{
            own_readings::{Slot, have_fallen_to_zero},
            reader::{ReadContext, Reader, Taken},
        },
    },
    model::{ByTime, ClockReading, DAY, Layout, SelectiveAccess, Utc},
    store::{self, MeterStore, Source},
    system::Clock,
};
use dlms::Data;

/// Seconds after which a refused reading is tried again, while there is still time for it.
const RETRY: i64 = 60;
/// A clock that is not known to be right is not believed if it is further than this from the last reading.
const FARTHEST: i64 = 300 * DAY;

pub(super) fn due_in(plan: &Plan<'_>, layout: &Layout, clock: ClockReading) -> i64 {
    let (now, Some(read_at)) = (clock.unit_now(), plan.read_at) else { return 0 };
    let (slot, age) = (Slot::at(now, layout), clock.now.0 - read_at.0);
    if clock.is_back_before(read_at) || clock.has_jumped_since(plan.position) {
        0
    } else if slot.is_open(now, plan.position) {
        if plan.problem.is_some() { (RETRY - age).max(0) } else { 0 }
    } else if age > now.0 - slot.time.0 + RETRY {
        // The slot has been missed. Noting that keeps the profile from looking neglected.
        0
    } else {
        (slot.next.0 - now.0).max(1)
    }
}

/// `now` is the time at which the answer has come, by a clock that may be in doubt.
pub(super) fn take(
    reader: &mut Reader,
    layout: &Layout,
    context: &ReadContext,
    answer: Result<ProfileData, Refusal>,
    (now, is_in_doubt): (Utc, bool),
) -> Result<Taken, Refusal> {
    let position = &mut reader.position;
    // There is nothing to back-fill, and no row depends on the meter's clock.
    position.access_mode = SelectiveAccess::Time(ByTime::default());
    context.clock.note_as_read(position);
    let (slot, mut taken) = (Slot::at(context.clock.reading.unit_now(), layout), Taken::default());
    // A row from another year would leave a gap that never closes.
    let is_far = |newest: Utc| (now.0 - newest.0).abs() > FARTHEST;
    if is_in_doubt && position.newest.map_or(now < Clock::EARLIEST, is_far) {
        return Err(Refusal::WrongUnitClock(now));
    }
    if let ProfileData::Rows(rows) = answer?
        && slot.is_open(now, position)
    {
        let cells = rows.as_items().and_then(|rows| rows.first()?.as_items()).unwrap_or_default();
        if cells.len() + 1 != layout.columns.len() || cells.iter().all(|cell| *cell == Data::Null) {
            return Err(Refusal::UnexpectedData("the meter gives none of its totals".to_owned()));
        }
        let (row, gap) = slot.fill(cells.to_vec(), now, position);
        (taken.rows, taken.gaps) = (vec![row], Vec::from_iter(gap));
    }
    reader.wants_fresh = false;
    Ok(taken)
}

pub(super) fn refuse_zeros(
    answer: Result<ProfileData, Refusal>,
    meter_store: &MeterStore,
    source: &Source,
    newest: Option<Utc>,
) -> store::Result<Result<ProfileData, Refusal>> {
    if let Ok(ProfileData::Rows(rows)) = &answer
        && let Some(totals) = rows.as_items().and_then(|rows| rows.first()?.as_items())
        && have_fallen_to_zero(totals, meter_store, source, newest)?
    {
        let cause = "the meter's totals are all 0, and were above 0 at the last reading";
        return Ok(Err(Refusal::UnexpectedData(cause.to_owned())));
    }
    Ok(answer)
}
