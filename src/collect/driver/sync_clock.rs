//! `sync_clock` in every protocol: reads the clock, and shifts or sets it.

use super::{
    command::{Step, check_still_wanted, fail_with, refused, resume_in},
    error::Refusal,
};
use crate::{
    collect::context::Collector,
    command::{MeterCommand, to_json},
    config::Meter,
    model::{CapturePeriod, ClockReading, DeviceModel, HOUR, Local, Utc, ZoneDoubt},
    store::{ProfileUpdate, StoredProfile},
};
use async_trait::async_trait;
use dlms::{Data, DateTime};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use std::time::Duration;

/// How a driver reaches a meter's clock. `shown` is what `read` has returned.
#[async_trait]
pub(super) trait MeterClock: Send {
    async fn log_in(&mut self) -> Step<()>;
    /// Returns a date-time.
    async fn read(&mut self) -> Step<Data>;
    async fn prepare_to_send(&mut self) -> Step<()>;
    async fn shift(&mut self, seconds: i64, shown: &Data) -> Step<Result<(), Refusal>>;
    async fn set(&mut self, time: Utc, shown: &Data) -> Step<()>;
}

/// One attempt at the command.
pub(super) struct Correction<'c> {
    pub(super) collector: &'c Collector,
    pub(super) meter: &'c Meter,
    pub(super) command: &'c MeterCommand,
    pub(super) known: Option<DeviceModel>,
    /// The most seconds by which the meter shifts its clock. It is 0 if the clock can only be set.
    pub(super) longest_shift: i64,
}

/// If two clocks differ by more seconds than this, either of them may be the wrong one.
const FAR_APART: i64 = 900;
/// Both clocks are read in whole seconds.
const RESOLUTION: i64 = 2;
/// The clock is not shifted within this many seconds of the end of an interval.
const MARGIN: i64 = 15;
/// After an answer that takes more seconds than this, the clock is read again.
const QUICK_ANSWER: i64 = 10;
const FURTHER_READS: usize = 3;

#[derive(Default, Serialize, Deserialize)]
struct ClockProgress {
    /// Seconds by which the meter was fast before the correction was sent.
    #[serde(rename = "before")]
    error_before: Option<i64>,
}

#[derive(Serialize)]
struct Synchronised {
    /// Seconds by which the meter was fast before the command. `error` is the same afterwards.
    error_before: Option<i64>,
    error: Option<i64>,
    time: Option<Utc>,
    changed: bool,
}

struct Measured {
    shown: Data,
    /// It is `None` if the clock shows no date.
    time: Option<Utc>,
    error: Option<i64>,
    /// How long the answer took.
    seconds: i64,
}

/// An answer that has needed repeats says little about the time, so the clock is then read again.
async fn measure(job: &Correction<'_>, meter_clock: &mut dyn MeterClock) -> Step<Measured> {
    let mut quickest = measure_once(job, meter_clock).await?;
    for _ in 0..FURTHER_READS {
        if quickest.seconds <= QUICK_ANSWER {
            break;
        }
        quickest = std::cmp::min_by_key(measure_once(job, meter_clock).await?, quickest, |it| it.seconds);
    }
    Ok(quickest)
}

async fn measure_once(job: &Correction<'_>, meter_clock: &mut dyn MeterClock) -> Step<Measured> {
    meter_clock.log_in().await?;
    let (clock, zone) = (&job.collector.clock, &job.meter.zone);
    let asked = clock.now();
    let shown = meter_clock.read().await?;
    let seconds = clock.now().0 - asked.0;
    let time = DateTime::from_data(&shown)
        .and_then(|fields| Some(zone.to_utc(Local::from_fields(&fields)?, &fields)));
    Ok(Measured { shown, time, error: time.map(|time| time.0 - asked.0 - seconds / 2), seconds })
}

pub(super) async fn synchronise(
    job: &Correction<'_>,
    meter_clock: &mut dyn MeterClock,
    force: bool,
    within_band: bool,
) -> Step<Box<RawValue>> {
    let (config, clock) = (&job.collector.config, &job.collector.clock);
    let found = measure(job, meter_clock).await?;
    let error_before =
        if job.command.was_sent() { job.command.step::<ClockProgress>().error_before } else { found.error };
    let result =
        |now: &Measured, changed| Synchronised { error_before, error: now.error, time: now.time, changed };
    let size = found.error.map_or(i64::MAX, i64::abs);
    if size
        <= found.seconds / 2 + if within_band { config.clock.tolerance.whole_seconds() } else { RESOLUTION }
    {
        return Ok(to_json(&result(&found, job.command.was_sent())));
    }
    let can_shift = size <= job.longest_shift;
    let is_trusted = config.trusts(clock);
    let obstacle = match within_band {
        true if !is_trusted => Some("the unit's own clock is not known to be right"),
        true if !can_shift || size > config.clock.limit.whole_seconds() => {
            Some("the error lies beyond what is corrected unasked")
        }
        false if !force && is_right_elsewhere(job, &found) => Some(
            "the clock is right in the time zone that the meter states; check `timezone`, or set `force`",
        ),
        // If the two clocks nearly agree, the unit's clock is probably right.
        false if !is_trusted && !force && size > FAR_APART => Some(
            "the clocks are far apart, and the unit's own is not known to be right; if it is, set `force`",
        ),
        _ => None,
    };
    obstacle.map_or(Ok(()), |why| Err(fail_with(why, &result(&found, false))))?;
    if within_band {
        check_still_wanted(job.command)?;
        wait_for_quiet_moment(job, found.error.unwrap_or(0))?;
    }
    note_clock_in_positions(job, &found)?;
    job.command.save_step(&ClockProgress { error_before })?;
    meter_clock.prepare_to_send().await?;
    let mut is_shifted = false;
    if can_shift {
        match meter_clock.shift(-found.error.unwrap_or(0), &found.shown).await? {
            Err(refusal) if within_band || refusal.is_temporary() || !refusal.class().is_declined() => {
                return Err(refused("shift its clock", &refusal));
            }
            answer => is_shifted = answer.is_ok(),
        }
    }
    if !is_shifted {
        meter_clock.set(Utc(clock.now().0 + found.seconds / 2), &found.shown).await?;
    }
    let after = measure(job, meter_clock).await?;
    if after.error.is_none_or(|error| error.abs() > 2 * RESOLUTION + (found.seconds + after.seconds) / 2) {
        return Err(fail_with(
            "the meter took the correction, but its clock is still off; some correct it gradually",
            &result(&after, true),
        ));
    }
    Ok(to_json(&result(&after, true)))
}

/// Setting such a clock would move all further rows by hours, only because `timezone` is wrong.
fn is_right_elsewhere(job: &Correction<'_>, found: &Measured) -> bool {
    let (zone, now) = (&job.meter.zone, job.collector.clock.now());
    DateTime::from_data(&found.shown).zip(found.error).is_some_and(|(fields, error)| {
        let offset = i64::from(zone.offset_of_clock(fields.status, now)) + error;
        ZoneDoubt::of(offset, error, fields.deviation, zone.is_summer(now)) == Some(ZoneDoubt::RightElsewhere)
    })
}

/// The correction would hide a jump that no visit has seen. So each position is first told what the clock shows.
fn note_clock_in_positions(job: &Correction<'_>, found: &Measured) -> Step<()> {
    let (store, meter) = (&job.collector.store, job.meter);
    let (Some(known), Some(time), Some(error)) = (&job.known, found.time, found.error) else {
        return Ok(());
    };
    let status = DateTime::from_data(&found.shown).and_then(|fields| fields.status);
    let zone_offset = i64::from(meter.zone.offset_of_clock(status, time));
    let clock = ClockReading { now: Local(time.0 + zone_offset), offset: zone_offset + error };
    let (meter_store, read_at) = (store.meter_store(&meter.name)?, store.meter_state(&meter.name)?.read_at);
    for StoredProfile { source, position: before, .. } in store.stored_profiles(known)? {
        let (mut position, read_at) = (before.clone(), read_at.get(&source.layout.name).copied());
        clock.change_since(&before, read_at, &meter.zone).note_before_correction(&mut position, error);
        if position != before {
            meter_store.append(ProfileUpdate {
                source: &source,
                rows: Vec::new(),
                gaps: &[],
                position: &position,
            })?;
        }
    }
    Ok(())
}

/// A shift across the end of an interval would make the meter skip a row, or write it twice.
fn wait_for_quiet_moment(job: &Correction<'_>, error: i64) -> Step<()> {
    let (collector, zone) = (job.collector, &job.meter.zone);
    let stored = job
        .known
        .as_ref()
        .map(|known| collector.store.stored_profiles(known))
        .transpose()?
        .unwrap_or_default();
    let periods =
        stored.iter().filter_map(|stored_profile| match stored_profile.source.layout.capture_period {
            CapturePeriod::Every(seconds) => Some(i64::from(seconds)),
            _ => None,
        });
    let period = periods.filter(|period| *period > error.abs() + 4 * MARGIN).fold(HOUR, i64::min);
    let now = collector.clock.now();
    let now = now.0 + i64::from(zone.offset_at(now));
    let (earliest, latest) = (now + error.min(0) - MARGIN, now + error.max(0) + MARGIN);
    match latest.div_euclid(period) * period - earliest {
        wait @ 0.. => Err(resume_in(Duration::from_secs(wait.unsigned_abs() + 1))),
        _ => Ok(()),
    }
}
