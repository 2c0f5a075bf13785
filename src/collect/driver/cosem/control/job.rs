//! The steps that all operations on COSEM objects are made of.

use crate::{
    collect::{
        context::{BusDemand, Collector},
        driver::{
            command::{
                Step, Stop, check_expiry, check_not_stale, check_serial, check_still_wanted, lacks,
                needs_meter_clock, refused,
            },
            cosem::{Answer, client::Client, discovery},
            error::Refusal,
        },
    },
    command::{AttemptOutcome, MeterCommand},
    config::Meter,
    family::{Family, Feature, Object},
    model::{
        DeviceModel, RelayState,
        cosem::{VALUE, clock::TIME},
    },
};
use dlms::{Attribute, Data, DateTime, Method};
use serde::Serialize;
use std::sync::Arc;

pub(super) struct Job<'j, 'a> {
    pub(super) client: &'j mut Client<'a>,
    pub(super) command: &'j MeterCommand,
    pub(super) family: Arc<Family>,
    /// The device's number in the store, and its last discovery.
    pub(super) known: Option<(i64, DeviceModel)>,
    pub(super) demand: &'j dyn BusDemand,
    pub(super) expected: ExpectedMeter,
    /// The relay as it was last read. It is cleared before the relay is switched.
    pub(super) relay: Option<RelayState>,
    /// Something has been sent for this command that the meter has not declined.
    pub(super) may_have_changed: bool,
    /// The meter has said of a request that this client lacks the right to it.
    pub(super) was_denied: bool,
}

/// The meter that the command is meant for. Another meter at its address may belong to another consumer.
pub(super) struct ExpectedMeter {
    pub(super) serial: Option<String>,
    /// This client has been shown the serial number before.
    pub(super) is_readable: bool,
    pub(super) is_checked: bool,
}

pub(super) fn unread(Attribute { obis, index, .. }: Attribute, refusal: &Refusal) -> Stop {
    let why = format!("cannot read {obis}:{index}: {refusal}");
    Stop::Outcome(if refusal.is_temporary() {
        AttemptOutcome::Busy(why)
    } else if refusal.is_transient() {
        AttemptOutcome::Unreached(why)
    } else {
        AttemptOutcome::Failed(why, None)
    })
}

pub(super) fn method(object: Object, index: i8) -> Method {
    Method { class: object.class, obis: object.obis, index }
}

pub(super) fn integer(data: Option<&Data>) -> Option<i64> {
    data?.as_integer()?.try_into().ok()
}

impl<'a> Job<'_, 'a> {
    pub(super) fn collector(&self) -> &'a Collector {
        self.client.session.collector
    }

    pub(super) fn meter(&self) -> &'a Meter {
        self.client.session.meter
    }

    /// The object that the family names for a feature. `what` is the feature's name in an error.
    pub(super) fn object(&self, feature: Feature, class: u16, what: &str) -> Step<Object> {
        feature.0.map(|obis| Object { class, obis }).ok_or_else(|| lacks(&self.family, what))
    }

    /// Ends the attempt at the first refusal that `is_fatal`.
    async fn answers<const N: usize>(
        &mut self,
        attributes: [Attribute; N],
        is_fatal: fn(&Refusal) -> bool,
    ) -> Step<[Option<Data>; N]> {
        let answers = self.client.get(attributes.map(Into::into).into()).await?;
        self.was_denied |= answers.iter().all(|answer| answer.as_ref().is_err_and(Refusal::is_about_rights));
        for (attribute, answer) in attributes.iter().zip(&answers) {
            if let Err(refusal) = answer
                && is_fatal(refusal)
            {
                return Err(unread(*attribute, refusal));
            }
        }
        let mut answers = answers.into_iter();
        Ok(attributes.map(|_| answers.next()?.ok()))
    }

    pub(super) async fn read_all<const N: usize>(&mut self, attributes: [Attribute; N]) -> Step<[Data; N]> {
        Ok(self.answers(attributes, |_| true).await?.map(|answer| answer.unwrap_or(Data::Null)))
    }

    pub(super) async fn read(&mut self, attribute: Attribute) -> Step<Data> {
        self.read_all([attribute]).await.map(|[value]| value)
    }

    /// Gives `None` for each attribute that the meter lacks or withholds.
    pub(super) async fn read_optional<const N: usize>(
        &mut self,
        attributes: [Attribute; N],
    ) -> Step<[Option<Data>; N]> {
        self.answers(attributes, Refusal::is_transient).await
    }

    pub(super) async fn read_one_optional(&mut self, attribute: Attribute) -> Step<Option<Data>> {
        self.read_optional([attribute]).await.map(|[value]| value)
    }

    /// Reads the serial number at the start, and again after each interruption of the association.
    pub(super) async fn check_identity(&mut self) -> Step<()> {
        let is_checked = self.expected.is_checked && !self.client.session.losses.doubts_identity;
        let Some(expected) = self.expected.serial.clone().filter(|_| !is_checked) else { return Ok(()) };
        let found = match self.known.as_ref().map(|(_, known)| known.serial_object.parse::<Object>()) {
            Some(Ok(object)) if self.expected.is_readable => {
                Some(discovery::serial_number(&self.read(object.attribute(VALUE)).await?).unwrap_or_default())
            }
            Some(Ok(object)) => self
                .read_one_optional(object.attribute(VALUE))
                .await?
                .as_ref()
                .and_then(discovery::serial_number),
            Some(Err(_)) => None,
            None => Some(discovery::identify(self.client, &self.family).await?.0),
        };
        found.map_or(Ok(()), |found| check_serial(&found, &expected))?;
        (self.expected.is_checked, self.client.session.losses.doubts_identity) = (true, false);
        Ok(())
    }

    pub(super) fn was_sent(&self) -> bool {
        self.command.was_sent()
    }

    /// Keeps further frames out of the trace, if the command carries a secret.
    pub(super) fn hide_secret(&mut self) {
        if self.command.operation().is_secret() {
            self.client.session.channel.hide_frames();
        }
    }

    /// Must be called before anything that changes the meter. The association is opened first, so
    /// that a meter which cannot be reached leaves no doubt about whether the command was sent.
    pub(super) async fn prepare_to_send(&mut self) -> Step<()> {
        self.check_identity().await?;
        self.client.log_in().await?;
        check_still_wanted(self.command)?;
        if needs_meter_clock(self.command, self.collector()) {
            let shown = self.read_one_optional(Object::CLOCK.attribute(TIME)).await?;
            check_expiry(self.command, shown.as_ref().and_then(DateTime::from_data), &self.meter().zone)?;
        }
        Ok(self.command.note_sending()?)
    }

    /// Like `prepare_to_send`, for a change that must not be repeated long after it was first sent.
    pub(super) async fn prepare_to_send_unless_stale(
        &mut self,
        read_back: &(impl Serialize + Sync),
    ) -> Step<()> {
        check_not_stale(self.command, read_back)?;
        self.prepare_to_send().await
    }

    pub(super) async fn try_write(&mut self, attribute: Attribute, value: Data) -> Step<Result<(), Refusal>> {
        self.check_identity().await?;
        let answer = self.client.set(attribute, value).await?;
        self.may_have_changed |= !answer.as_ref().is_err_and(Refusal::is_temporary);
        self.was_denied |= answer.as_ref().is_err_and(Refusal::is_about_rights);
        Ok(answer)
    }

    pub(super) async fn try_invoke(&mut self, method: Method, parameter: Option<Data>) -> Step<Answer> {
        self.check_identity().await?;
        let answer = self.client.invoke(method, parameter).await?;
        self.may_have_changed |= !answer.as_ref().is_err_and(Refusal::is_temporary);
        self.was_denied |= answer.as_ref().is_err_and(Refusal::is_about_rights);
        Ok(answer)
    }

    pub(super) async fn write(&mut self, attribute: Attribute, value: Data, what: &str) -> Step<()> {
        self.try_write(attribute, value).await?.map_err(|refusal| refused(what, &refusal))
    }

    pub(super) async fn invoke(&mut self, method: Method, parameter: Data, what: &str) -> Step<Data> {
        self.try_invoke(method, Some(parameter)).await?.map_err(|refusal| refused(what, &refusal))
    }

    /// After this, no reading is trusted until the meter has been discovered again.
    pub(super) fn mark_model_stale(&self) -> Step<()> {
        let Some((device, known)) = self.known.clone() else { return Ok(()) };
        let meter_store = self.collector().store.meter_store(&self.meter().name)?;
        Ok(meter_store.save_device_model(device, &DeviceModel { stale: true, ..known })?)
    }
}
