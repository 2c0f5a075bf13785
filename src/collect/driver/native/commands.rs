//! The commands of the native protocols: `read`, `sync_clock`, `disconnect` and `reconnect`.

use super::{
    NativeDriver,
    client::{Answer, Fault, split},
};
use crate::{
    collect::driver::{
        command::{
            Attempt, Execution, Step, check_expiry, check_not_stale, check_serial, check_still_wanted, fail,
            fail_with, needs_meter_clock, refused,
        },
        cosem::ShownAttribute,
        error::Refusal,
        sync_clock::{self, Correction, MeterClock},
    },
    command::{MeterCommand, ObjectRef, Operation, Reading, Target, to_json},
    family::{Family, Object},
    model::{Column, Local, RelayState, Scaling, Utc, Value, cosem::VALUE},
};
use async_trait::async_trait;
use dlms::{Data, DateTime};
use serde::{Deserialize, Serialize};
use serde_json::{json, value::RawValue};
use std::time::Duration;

/// The state of a relay is read back this often, a second apart.
const READ_BACKS: u32 = 5;
/// The bit of the clock status that means daylight saving time.
const SUMMER: u8 = 0x80;
const NOT_GIVEN: &str = "the meter does not give this value";

struct Job<'j, 'a> {
    driver: &'j mut NativeDriver<'a>,
    command: &'j MeterCommand,
    /// The relay as it was last read. It is cleared before the relay is switched.
    relay: Option<RelayState>,
}

#[derive(Default, Serialize, Deserialize)]
struct RelayProgress {
    /// The control state before the command was first sent.
    before: Option<u8>,
}

pub(super) async fn execute(driver: &mut NativeDriver<'_>, attempt: Attempt<'_>) -> Execution {
    let mut job = Job { driver, command: attempt.command, relay: None };
    let result = job.carry_out(attempt).await;
    Execution { result, relay: job.relay }
}

/// `what` is what the meter was asked to do.
fn step<T>(answer: Answer<T>, what: &str) -> Step<T> {
    split(answer)?.map_err(|refusal| refused(what, &refusal))
}

impl Job<'_, '_> {
    async fn carry_out(&mut self, Attempt { known, last_serial, .. }: Attempt<'_>) -> Step<Box<RawValue>> {
        let NativeDriver { session, client, .. } = self.driver;
        let (collector, meter, command) = (session.collector, session.meter, self.command);
        if !meter.bus.protocol.has_operation(command.name()) {
            return Err(fail(meter.bus.protocol.lacks(command.name())));
        }
        let known = known.map(|(_, known)| known);
        known.as_ref().inspect(|known| client.restore(known));
        // A clock is shifted at the level that reads, so `set_clock` logs in again.
        step(client.log_in(session, command.operation().switches_relay()).await, "let the unit in")?;
        if let Operation::Read { objects } = command.operation() {
            return self.read(objects).await;
        }
        if let Some(expected) = meter.serial.as_deref().or(last_serial) {
            check_serial(&step(client.serial(session).await, "give its serial number")?, expected)?;
        }
        match *command.operation() {
            Operation::SyncClock { force, within_band } => {
                let longest_shift = client.abilities().longest_shift;
                let correction = Correction { collector, meter, command, known, longest_shift };
                sync_clock::synchronise(&correction, self, force, within_band).await
            }
            Operation::Disconnect {} => self.switch(false).await,
            Operation::Reconnect {} => self.switch(true).await,
            _ => Err(fail(meter.bus.protocol.lacks(command.name()))),
        }
    }

    /// Picks the objects from the present values, the clock, the relay and the passport.
    async fn read(&mut self, objects: &[ObjectRef]) -> Step<Box<RawValue>> {
        let NativeDriver { session, client, .. } = self.driver;
        let found = step(client.describe(session).await, "say what it is")?;
        let (family, zone): (&Family, _) = (&found.family, &session.meter.zone);
        let targets = Vec::from_iter(objects.iter().map(|object| Ok(object.resolve(family)?.target)));
        let is_meant = |target: &Target, column: &Column| {
            (target.obis, target.attribute) == (column.obis, column.attribute) && column.address().is_none()
        };
        let is_wanted = |column: &&Column| targets.iter().flatten().any(|target| is_meant(target, column));
        let columns = Vec::from_iter(found.present.iter().filter(is_wanted).cloned());
        let cells =
            if columns.is_empty() { Ok(Vec::new()) } else { split(client.present(session, &columns).await)? };

        let mut readings = Vec::new();
        for (object, target) in objects.iter().zip(targets) {
            let target: Target = match target {
                Ok(target) => target,
                Err(cause) => {
                    readings.push(Reading::unresolved(object.name(), cause));
                    continue;
                }
            };
            let place = columns.iter().position(|column| is_meant(&target, column));
            let is = |obis| (target.obis, target.attribute) == (obis, VALUE);
            let answer = match place {
                Some(place) => cells.clone().map(|cells| cells.get(place).cloned().unwrap_or(Data::Null)),
                None if is(Object::CLOCK.obis) => {
                    let NativeDriver { session, client, .. } = self.driver;
                    split(client.clock(session).await)?.map(|time| time.to_data())
                }
                None if family.control.relay.0.is_some_and(is) => {
                    split(self.read_relay().await)?.map(|relay| Data::Bool(relay.connected))
                }
                None => Ok(Data::Null),
            };
            let column = place.map(|place| &columns[place]);
            let attribute = Column::data(target.obis).capture_object().attribute;
            let attribute = dlms::Attribute { index: target.attribute, ..attribute };
            let shown =
                ShownAttribute { attribute, answer, scaling: column.map_or(Scaling::None, |it| it.scaling) };
            let mut reading = shown.to_reading(family, zone);
            reading.name = object.name().map(str::to_owned).or(reading.name);
            let item =
                family.passport.iter().find(|(_, objects)| objects.first().is_some_and(|it| is(it.obis)));
            let in_passport = item.and_then(|(item, _)| match item.as_str() {
                "serial" => Some(Value::Text(found.serial.clone())),
                _ => found.passport.get(item).cloned(),
            });
            match (&shown.answer, column.filter(|it| it.printed.is_some()), in_passport) {
                (Ok(Data::Null), _, Some(value)) => reading.value = value.to_json(),
                (Ok(Data::Null), _, None) => reading.error = Some(NOT_GIVEN.to_owned()),
                (Ok(cell), Some(column), _) => {
                    reading.value = Value::of_printed(cell, zone).to_json();
                    reading.unit = column.unit().map(str::to_owned);
                }
                _ => {}
            }
            readings.push(reading);
        }
        Ok(to_json(&readings))
    }

    async fn read_relay(&mut self) -> Answer<RelayState> {
        let relay = self.driver.relay().await?;
        self.relay = Some(relay);
        Ok(relay)
    }

    async fn switch(&mut self, on: bool) -> Step<Box<RawValue>> {
        let mut relay = match self.read_relay().await {
            Err(Fault::Refusal(refusal)) if refusal.is_missing() => {
                return Err(fail("this meter has no relay"));
            }
            answer => step(answer, "show its relay")?,
        };
        if !self.command.was_sent() {
            self.command.save_step(&RelayProgress { before: Some(relay.state) })?;
        }
        let before = self.command.step::<RelayProgress>().before;
        let has_changed = |relay: RelayState| before != Some(relay.state);
        let is_done = |relay: RelayState| match relay.state {
            0 => !on,
            1 => on,
            _ => on && has_changed(relay),
        };
        let shown = |relay: RelayState| json!({"connected": relay.connected, "state": relay.name(), "mode": null, "changed": has_changed(relay)});
        if is_done(relay) {
            return Ok(to_json(&shown(relay)));
        }
        check_not_stale(self.command, &shown(relay))?;
        self.prepare_to_send().await?;
        self.relay = None;
        let NativeDriver { session, client, .. } = self.driver;
        step(client.switch_relay(session, on).await, if on { "reconnect" } else { "disconnect" })?;
        for read_back in 0..READ_BACKS {
            tokio::time::sleep(Duration::from_secs(read_back.min(1).into())).await;
            relay = step(self.read_relay().await, "show its relay")?;
            if is_done(relay) {
                return Ok(to_json(&shown(relay)));
            }
        }
        Err(fail_with(
            "the meter took the command, but its relay has not followed; see `connected` and `state`",
            &shown(relay),
        ))
    }

    /// What a right clock shows at `time`.
    fn fields_at(&self, time: Utc, shown: &Data) -> DateTime {
        let zone = &self.driver.session.meter.zone;
        let status = DateTime::from_data(shown).and_then(|fields| fields.status);
        let offset = zone.offset_of_clock(status.filter(|_| !zone.is_summer(time)), time);
        let local = Local(time.0 + i64::from(offset));
        let is_summer = zone.is_summer(time) || offset != zone.offset_at(time);
        DateTime {
            weekday: Some(local.civil().weekday().to_monday_one_offset().cast_unsigned()),
            status: Some(if is_summer { SUMMER } else { 0 }),
            ..local.fields()
        }
    }
}

#[async_trait]
impl MeterClock for Job<'_, '_> {
    async fn log_in(&mut self) -> Step<()> {
        Ok(())
    }

    async fn read(&mut self) -> Step<Data> {
        let NativeDriver { session, client, .. } = self.driver;
        Ok(step(client.clock(session).await, "show its clock")?.to_data())
    }

    async fn prepare_to_send(&mut self) -> Step<()> {
        let NativeDriver { session, client, .. } = self.driver;
        check_still_wanted(self.command)?;
        if needs_meter_clock(self.command, session.collector) {
            check_expiry(self.command, split(client.clock(session).await)?.ok(), &session.meter.zone)?;
        }
        Ok(self.command.note_sending()?)
    }

    async fn shift(&mut self, seconds: i64, shown: &Data) -> Step<Result<(), Refusal>> {
        let time = self.fields_at(self.driver.session.collector.clock.now(), shown);
        let NativeDriver { session, client, .. } = self.driver;
        Ok(split(client.shift_clock(session, seconds, time).await)?)
    }

    async fn set(&mut self, time: Utc, shown: &Data) -> Step<()> {
        let (NativeDriver { session, client, .. }, began) = (&mut *self.driver, tokio::time::Instant::now());
        step(client.log_in(session, true).await, "let the unit set its clock")?;
        let time = self.fields_at(Utc(time.0 + began.elapsed().as_secs().cast_signed()), shown);
        let NativeDriver { session, client, .. } = self.driver;
        step(client.set_clock(session, time).await, "set its clock")
    }
}
