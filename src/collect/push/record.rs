//! Stores a push as alarms, as readings, or as a message that forwards it as it came.

use super::{
    Accepted, Dropped,
    admission::Sender,
    listened::Listened,
    readings::{self, Readings},
    thinning::Thinning,
};
use crate::{
    alarm::{self, Observation},
    collect::{
        driver::{ALARM_REGISTER, Push, PushContents, SenderNames, ShownAttribute},
        inbox::{InboxReceiver, PushOrigin, RawPush},
    },
    command::{Reading, Services},
    config::{Config, Meter},
    family::Family,
    model::{Column, Layout, Local, Utc, Value, Zone},
    store::{MessageKey, StoredProfile, Trust},
};
use dlms::DateTime;
use serde::Serialize;
use std::sync::Arc;

const MAX_ALARM_VALUES: usize = 64;

/// The fields that a pushed alarm and a forwarded push share.
#[derive(Clone, Serialize)]
struct Details<'a> {
    authenticated: bool,
    from: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    system_title: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    logical_device_name: Option<&'a str>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    values: &'a [Reading],
}

#[derive(Serialize)]
struct Forwarded<'a> {
    time: Utc,
    received: Utc,
    meter: Option<&'a str>,
    serial: Option<&'a str>,
    #[serde(flatten)]
    details: &'a Details<'a>,
    /// This is `None` if the push could not be deciphered or decoded.
    body: Option<Value>,
    /// The body in A-XDR, or the whole message if there is no `body`.
    raw: String,
}

/// What the unit knows of the sender.
struct SenderFacts {
    meter: Option<Arc<Meter>>,
    serial: Option<String>,
    family: Arc<Family>,
    zone: Zone,
    profiles: Vec<StoredProfile>,
    clock_error: i64,
}

fn trust(meter: Option<&str>, details: &Details<'_>) -> Trust {
    match (meter, details.authenticated) {
        (_, true) => Trust::Own,
        (Some(_), false) => Trust::Claimed,
        (None, false) => Trust::UnknownSender,
    }
}

pub(super) struct Recorder<'a> {
    pub(super) services: &'a Services,
    pub(super) config: &'a Config,
    pub(super) origin: &'a PushOrigin,
    pub(super) inbox: &'a InboxReceiver,
    pub(super) thinning: &'a Thinning,
}

impl Recorder<'_> {
    pub(super) fn record(
        &self,
        push: &Push,
        contents: PushContents<'_>,
        sender: Sender,
    ) -> Result<Accepted, Dropped> {
        let known = self.look_up(sender.meter, &contents.sender)?;
        let by_family = if contents.names_objects { None } else { push.contents_in(&known.family) };
        let contents = by_family.unwrap_or(contents);
        let shown = contents.values.iter().map(|item| {
            let scaling = readings::scaling(item, &known.family, &known.profiles);
            ShownAttribute { attribute: item.object.attribute, answer: Ok(item.value.clone()), scaling }
                .to_reading(&known.family, &known.zone)
        });
        let details = Details {
            authenticated: sender.is_authenticated,
            from: self.origin.to_string(),
            system_title: sender.system_title.map(hex::encode),
            logical_device_name: contents.sender.stated.device_name.as_deref(),
            values: &shown.collect::<Vec<_>>(),
        };
        self.distribute(push, &contents, &known, &details)
    }

    pub(super) fn forward_unreadable(
        &self,
        raw: &RawPush,
        title: Option<[u8; 8]>,
    ) -> Result<Accepted, Dropped> {
        let (now, from, system_title) =
            (self.services.clock.now(), self.origin.to_string(), title.map(hex::encode));
        let details =
            &Details { authenticated: false, from, system_title, logical_device_name: None, values: &[] };
        let raw = hex::encode(&raw.bytes);
        self.forward(&Forwarded {
            time: now,
            received: now,
            meter: None,
            serial: None,
            details,
            body: None,
            raw,
        })?;
        Ok(Accepted::Routine)
    }

    pub(super) fn forward_malformed(
        &self,
        bytes: &[u8],
        names: &SenderNames,
        sender: &Sender,
    ) -> Result<(), Dropped> {
        let (now, known) = (self.services.clock.now(), self.look_up(sender.meter.clone(), names)?);
        let details = &Details {
            authenticated: sender.is_authenticated,
            from: self.origin.to_string(),
            system_title: sender.system_title.map(hex::encode),
            logical_device_name: names.stated.device_name.as_deref(),
            values: &[],
        };
        let (meter, serial) = (known.meter.as_ref().map(|meter| &*meter.name), known.serial.as_deref());
        self.forward(&Forwarded {
            time: now,
            received: now,
            meter,
            serial,
            details,
            body: None,
            raw: hex::encode(bytes),
        })
    }

    fn look_up(&self, meter: Option<Arc<Meter>>, names: &SenderNames) -> Result<SenderFacts, Dropped> {
        let (store, families) = (&self.services.store, &self.config.families);
        let meter_state =
            meter.as_ref().map(|meter| store.meter_state(&meter.name)).transpose()?.unwrap_or_default();
        let discovered = meter
            .as_ref()
            .zip(meter_state.serial.as_ref())
            .map(|(meter, serial)| store.device_model(&meter.name, serial));
        let (device, device_model) = discovered.transpose()?.flatten().unwrap_or_default();
        let profiles = if meter.as_ref().is_some_and(|meter| meter.only_pushes()) {
            // Only what was once read from the meter says more than its pushes do.
            let mut sources = store.sources_of(device)?;
            sources.retain(|it| !Layout::is_pushed(&it.layout.name) && !it.layout.is_read_by_unit());
            let newest_first = sources.into_iter().rev();
            newest_first
                .map(|source| StoredProfile { source, capacity: 0, position: Default::default() })
                .collect()
        } else {
            store.stored_profiles(&device_model)?
        };
        let family = families
            .get(meter.as_ref().and_then(|meter| meter.family.as_deref()).unwrap_or(&device_model.family));
        let family = family
            .or_else(|| families.of_pusher(names.stated.device_name.as_deref()?))
            .or(families.get("generic"));
        Ok(SenderFacts {
            serial: meter.as_ref().map_or_else(
                || names.stated.serial.clone(),
                |meter| meter_state.serial.or(meter.serial.clone()),
            ),
            family: family.ok_or(Dropped::Refused("there is no family `generic`"))?.clone(),
            zone: meter
                .as_ref()
                .map(|meter| &meter.zone)
                .or(self.config.unit.zone.as_ref())
                .cloned()
                .unwrap_or_else(Zone::utc),
            profiles,
            clock_error: meter_state.clock_error.unwrap_or(0),
            meter,
        })
    }

    fn distribute(
        &self,
        push: &Push,
        contents: &PushContents<'_>,
        known: &SenderFacts,
        details: &Details<'_>,
    ) -> Result<Accepted, Dropped> {
        let (store, now) = (&self.services.store, self.services.clock.now());
        let SenderFacts { meter, serial, family, zone, profiles, clock_error } = known;
        let (name, serial) = (meter.as_ref().map(|meter| &*meter.name), serial.as_deref());
        let mut stamps = contents.clock.and_then(DateTime::from_data).into_iter().chain(push.time);
        let stamp =
            stamps.find_map(|fields| Some((fields, zone.to_utc(Local::from_fields(&fields)?, &fields))));
        let time = stamp.map_or(now, |(_, time)| time);

        let readings = match (meter, contents.rows) {
            (Some(meter), Some(rows)) => {
                Readings::of_rows(rows, &store.meter_store(&meter.name)?, profiles, now)?
            }
            (Some(meter), None) => Readings::of_values(
                contents,
                stamp.map(|(fields, _)| fields.to_data()),
                meter,
                family,
                profiles,
                now,
            ),
            (None, _) => None,
        };
        let is_periodic = readings.is_some();
        let (listened, is_on_line) =
            (meter.as_deref().filter(|it| it.only_pushes()), matches!(self.origin, PushOrigin::Line { .. }));
        let (is_stored, taken) = match (listened, readings, name.zip(serial)) {
            (Some(meter), readings, _) => {
                let Self { services, config, thinning, .. } = *self;
                let (family, is_authenticated) = (family.name.as_str(), details.authenticated);
                let taken =
                    Listened { services, config, thinning, meter, family, is_on_line, is_authenticated }
                        .take(contents, readings)?;
                self.inbox.note_heard(&meter.name, taken.has_totals);
                (taken.is_dealt_with, Some(taken))
            }
            (None, Some(readings), Some((name, serial))) => {
                (readings.save(store, name, serial, details.authenticated)?.is_some(), None)
            }
            _ => (false, None),
        };
        let serial = taken.as_ref().map(|taken| taken.serial.as_str()).or(serial);
        let (mut is_alarm, mut has_alarm_bits) = (false, false);
        for item in contents.values.iter().filter(|item| Column::new(item.object).is_value()) {
            let register = item.object.attribute.obis;
            if family.alarms.is_register(register) || register == ALARM_REGISTER {
                let observation = Observation {
                    meter: name,
                    serial,
                    source: alarm::Source::Push,
                    trust: trust(name, details),
                    names: family.alarms_in(register, item.value),
                    register: Some(register.to_string()),
                    is_urgent: !is_periodic,
                    time,
                    clock_error: *clock_error,
                    details: Details {
                        values: &details.values[..details.values.len().min(MAX_ALARM_VALUES)],
                        ..details.clone()
                    },
                };
                has_alarm_bits |= !observation.names.is_empty();
                is_alarm |= alarm::report(store, &observation, now)?;
            }
        }
        // A HAN port repeats also what the unit does not understand.
        let is_repeat = |meter| {
            let form = push.body.as_items().map_or(0, <[_]>::len).to_string();
            is_on_line
                && push.event.is_none()
                && contents.rows.is_none()
                && !self.thinning.is_due(meter, &form, now)
        };
        let is_forwarded = contents.is_partial || (!is_stored && (is_periodic || !is_alarm));
        let is_forwarded = is_forwarded && !listened.is_some_and(is_repeat);
        if is_forwarded {
            let (body, raw) =
                (Some(Value::of_object(&push.body, 0, zone)), hex::encode(push.body.to_bytes()));
            self.forward(&Forwarded { time, received: now, meter: name, serial, details, body, raw })?;
        }
        // If an alarm word has no new bit, only the journals show why the meter has pushed it.
        let reports_events =
            push.event.is_some() || ((contents.rows.is_some() || has_alarm_bits) && !is_periodic);
        Ok(match &taken {
            _ if is_alarm || reports_events => Accepted::Urgent(meter.clone()),
            Some(taken) if !taken.has_written && !is_forwarded => Accepted::LeftOut,
            _ => Accepted::Routine,
        })
    }

    fn forward(&self, push: &Forwarded<'_>) -> Result<(), Dropped> {
        let key = MessageKey::Push { meter: push.meter.map(str::to_owned) };
        Ok(self.services.store.post_as(trust(push.meter, push.details), &key, push)?)
    }
}
