//! The payloads. docs/mqtt.md is their reference.

use super::{Service, topics::Topic};
use crate::{
    config::{Encoding, Mqtt, Origin},
    model::{Kind, Utc, Value, is_default},
    report::{EventLine, MeterReport, Pushes, UnitHealth, UnitStatus, Views},
    store::{Batch, Store, StoredMessage},
};
use serde::Serialize;
use serde_json::value::RawValue;
use std::collections::BTreeMap;

#[derive(Clone)]
pub(super) struct Message {
    pub(super) topic: String,
    pub(super) payload: Vec<u8>,
    pub(super) retain: bool,
}

impl Message {
    fn new(mqtt: &Mqtt, topic: Topic<'_>, store: &Store, body: impl Serialize, retain: bool) -> Self {
        #[derive(Serialize)]
        struct Stamped<'a, T> {
            #[serde(flatten)]
            body: T,
            store: &'a str,
        }
        // These bodies have only text keys and finite numbers, so they always serialise.
        let payload = serde_json::to_vec(&Stamped { body, store: store.id() }).unwrap_or_default();
        Self { topic: topic.under(&mqtt.root), payload, retain }
    }

    /// `mqtt.encoding` applies only to these messages.
    fn of_meter(mqtt: &Mqtt, topic: Topic<'_>, store: &Store, body: impl Serialize, retain: bool) -> Self {
        let plain = Self::new(mqtt, topic, store, body, retain);
        match mqtt.encoding {
            Encoding::Json => plain,
            Encoding::Zlib => Self { payload: super::zlib::compress(&plain.payload), ..plain },
        }
    }

    pub(super) fn stamped(mqtt: &Mqtt, topic: Topic<'_>, store: &Store, body: impl Serialize) -> Self {
        Self::new(mqtt, topic, store, body, false)
    }

    pub(super) fn of_text(mqtt: &Mqtt, topic: Topic<'_>, text: String, retain: bool) -> Self {
        Self { topic: topic.under(&mqtt.root), payload: text.into(), retain }
    }

    /// Leaves out large fields until the message fits, because the broker would refuse the whole of it.
    pub(super) fn within(mut self, limit: usize) -> Self {
        let nulls = ["result", "config", "command", "body", "values", "event", "raw", "reasons", "missing"];
        let others = [("journals", "{}"), ("profiles", "{}"), ("unjudged", "[]"), ("suspects", "[]")];
        let fields = nulls.map(|it| (it, "null")).into_iter().chain(others);
        for (field, empty) in fields {
            if self.size() > limit
                && let Ok(mut fields) = serde_json::from_slice::<BTreeMap<String, &RawValue>>(&self.payload)
                && fields.get(field).is_some_and(|value| value.get() != empty)
                && let Ok(empty) = serde_json::from_str(empty)
            {
                fields.insert(field.to_owned(), empty);
                fields.insert(format!("{field}_omitted"), RawValue::TRUE);
                self.payload = serde_json::to_vec(&fields).unwrap_or_default();
            }
        }
        self
    }

    /// Returns the size in bytes, with the packet's header.
    pub(super) fn size(&self) -> usize {
        self.topic.len() + self.payload.len() + 16
    }
}

#[derive(Clone, Copy, PartialEq, Serialize)]
pub(super) struct Status {
    pub(super) state: &'static str,
    pub(super) version: &'static str,
    pub(super) health: UnitStatus,
    pub(super) meters: usize,
    pub(super) problems: usize,
    /// The number of the unit's own alarms that have not ended.
    pub(super) alarms: i64,
    pub(super) revision: u64,
    pub(super) backlog: i64,
    pub(super) pushes: Pushes,
}

pub(super) fn status(mqtt: &Mqtt, service: &Service, status: Status) -> Message {
    #[derive(Serialize)]
    struct Timed<'a> {
        #[serde(flatten)]
        status: Status,
        /// Why the unit is failing.
        #[serde(skip_serializing_if = "Option::is_none")]
        error: Option<String>,
        time: Utc,
        instance: &'a str,
    }
    let (error, time) = (UnitHealth::new(&service.store, &service.config()).failure, service.clock.now());
    Message::new(
        mqtt,
        Topic::Status,
        &service.store,
        Timed { status, error, time, instance: &service.instance },
        true,
    )
}

pub(super) fn will(mqtt: &Mqtt, Service { store, instance, .. }: &Service) -> Message {
    let version = env!("CARGO_PKG_VERSION");
    let body =
        serde_json::json!({"state": "offline", "version": version, "lost": true, "instance": instance});
    Message::new(mqtt, Topic::Status, store, body, true)
}

pub(super) fn config(mqtt: &Mqtt, store: &Store, origin: &Origin) -> Message {
    #[derive(Serialize)]
    struct InForce<'a> {
        revision: u64,
        config: &'a RawValue,
    }
    Message::new(
        mqtt,
        Topic::Config,
        store,
        InForce { revision: origin.revision, config: &origin.shown },
        true,
    )
}

pub(super) fn stored_message(mqtt: &Mqtt, store: &Store, stored_message: &StoredMessage) -> Message {
    Message::of_text(
        mqtt,
        Topic::StoredMessage(&stored_message.key),
        stored_message.to_json(store.id()),
        false,
    )
}

/// Takes a meter's `info` off the broker.
pub(super) fn no_info(mqtt: &Mqtt, meter: &str) -> Message {
    Message::of_text(mqtt, Topic::Info { meter }, String::new(), true)
}

pub(super) fn info(mqtt: &Mqtt, store: &Store, report: &MeterReport) -> Message {
    #[derive(Serialize)]
    struct Info<'a> {
        meter: &'a str,
        #[serde(flatten)]
        report: &'a MeterReport,
    }
    Message::of_meter(
        mqtt,
        Topic::Info { meter: &report.name },
        store,
        Info { meter: &report.name, report },
        true,
    )
}

#[derive(Serialize)]
struct Readings<'a, C> {
    meter: &'a str,
    serial: &'a str,
    /// In the profile of a sub-meter, the serial number of the meter that reads it.
    #[serde(skip_serializing_if = "Option::is_none")]
    host_serial: Option<&'a String>,
    profile: &'a str,
    profile_obis: &'a str,
    ratios_applied: bool,
    columns: C,
    rows: Vec<ReadingsRow>,
    #[serde(skip_serializing_if = "is_default")]
    redatings: i64,
}

#[derive(Serialize)]
struct ReadingsRow {
    seq: i64,
    time: Utc,
    values: Vec<Value>,
    quality: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    flags: Vec<String>,
}

#[derive(Serialize)]
struct Events<'a> {
    meter: &'a str,
    serial: &'a str,
    events: Vec<EventLine<'a>>,
    #[serde(skip_serializing_if = "is_default")]
    redatings: i64,
}

/// Returns `None` for a batch without rows.
pub(super) fn rows(mqtt: &Mqtt, store: &Store, views: &mut Views<'_>, batch: &Batch) -> Option<Message> {
    let ((source, first), meter) = (batch.rows.first()?, batch.meter.as_str());
    let (serial, layout) = (&source.serial, &source.layout);
    if layout.kind == Kind::Events {
        let views: Vec<_> = batch.rows.iter().map(|(source, _)| views.of(source)).collect();
        let numbered = (batch.first_seq..).zip(&batch.rows).zip(&views);
        let events = numbered
            .map(|((seq, (_, row)), view)| EventLine { seq: Some(seq), ..view.event(meter, row) })
            .collect();
        return Some(Message::of_meter(
            mqtt,
            Topic::Events { meter },
            store,
            Events { meter, serial, events, redatings: batch.redatings },
            false,
        ));
    }
    let view = views.of(source);
    let rows = (batch.first_seq..).zip(&batch.rows).map(|(seq, (_, row))| ReadingsRow {
        seq,
        time: row.time,
        values: view.values(row),
        quality: view.quality(row),
        flags: view.flags(row),
    });
    let body = Readings {
        meter,
        serial: source.serial_of(first),
        host_serial: layout.channel().and(source.sub_meters.as_ref()).and(Some(serial)),
        profile: &layout.name,
        profile_obis: &view.profile_obis,
        ratios_applied: layout.ratios_applied,
        columns: Vec::from_iter(view.headings(first)),
        rows: rows.collect(),
        redatings: batch.redatings,
    };
    Some(Message::of_meter(mqtt, Topic::Readings { meter, profile: &layout.name }, store, body, false))
}
