//! `sync_clock` with the COSEM clock object.

use super::job::{Job, method};
use crate::{
    collect::driver::{
        command::Step,
        error::Refusal,
        sync_clock::{self, Correction, MeterClock},
    },
    command::values,
    family::Object,
    model::{
        Local, Utc, Zone,
        cosem::clock::{TIME, method::SHIFT_TIME},
    },
};
use async_trait::async_trait;
use dlms::{Data, DateTime};
use serde_json::value::RawValue;

/// The method `shift_time` takes at most this many seconds.
const LONGEST_SHIFT: i64 = 900;
/// The bit of the clock status that means daylight saving time.
const SUMMER: u8 = 0x80;

pub(super) async fn synchronise(
    job: &mut Job<'_, '_>,
    force: bool,
    within_band: bool,
) -> Step<Box<RawValue>> {
    let correction = Correction {
        collector: job.collector(),
        meter: job.meter(),
        command: job.command,
        known: job.known.as_ref().map(|(_, known)| known.clone()),
        longest_shift: if job.family.control.shifts_clock { LONGEST_SHIFT } else { 0 },
    };
    sync_clock::synchronise(&correction, &mut ClockObject(job), force, within_band).await
}

struct ClockObject<'c, 'j, 'a>(&'c mut Job<'j, 'a>);

#[async_trait]
impl MeterClock for ClockObject<'_, '_, '_> {
    async fn log_in(&mut self) -> Step<()> {
        Ok(self.0.client.log_in().await?)
    }

    async fn read(&mut self) -> Step<Data> {
        self.0.read(Object::CLOCK.attribute(TIME)).await
    }

    async fn prepare_to_send(&mut self) -> Step<()> {
        self.0.prepare_to_send().await
    }

    async fn shift(&mut self, seconds: i64, _: &Data) -> Step<Result<(), Refusal>> {
        let answer = self.0.try_invoke(method(Object::CLOCK, SHIFT_TIME), Some(Data::I16(seconds as i16)));
        Ok(answer.await?.map(drop))
    }

    async fn set(&mut self, time: Utc, shown: &Data) -> Step<()> {
        let time = stamp(self.0, time, shown);
        self.0.write(Object::CLOCK.attribute(TIME), time, "set its clock").await
    }
}

/// A time in the form in which the meter's clock shows its own, with the same sign of the deviation.
pub(super) fn stamp(job: &Job<'_, '_>, time: Utc, shown: &Data) -> Data {
    let (zone, own) = (&job.meter().zone, DateTime::from_data(shown).unwrap_or_default());
    let offset =
        zone.offset_of_clock(own.status.filter(|_| !zone.is_summer(job.collector().clock.now())), time);
    let local = Local(time.0 + i64::from(offset));
    let weekday = Some(local.civil().weekday().to_monday_one_offset().cast_unsigned());
    let mut fields = DateTime { weekday, hundredths: own.hundredths.map(|_| 0), ..local.fields() };
    if !job.family.control.bare_times {
        let own_offset = Local::from_fields(&own).map(|local| (local.0 - zone.to_utc(local, &own).0) as i32);
        fields.deviation = match own_offset.filter(|it| *it != 0 && Zone::deviation_is(&own, *it)) {
            Some(own_offset) => {
                own.deviation.map(|it| it.signum() * (own_offset.signum() * offset / 60) as i16)
            }
            None => own.deviation,
        };
        fields.status = own
            .status
            .map(|_| if zone.is_summer(time) || offset != zone.offset_at(time) { SUMMER } else { 0 });
    }
    values::date_time(fields, shown)
}
