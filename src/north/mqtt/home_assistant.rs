//! Home Assistant's discovery messages, and the states that they point to. All are retained.
//!
//! A sub-meter is a device of its own. It is announced as a meter whose name is that of its host, and then `/ch`
//! and its channel. No configured name has a slash.

use super::{
    Service,
    messages::Message,
    topics::{self, Topic},
};
use crate::{
    config::{Config, Mqtt},
    report::{Measure, Present},
    store,
};
use serde::Serialize;
use serde_json::{Map, Value, json};
use sha2::{Digest, Sha256};
use std::{
    collections::{BTreeMap, BTreeSet, HashMap, VecDeque},
    hash::{BuildHasher, RandomState},
    sync::Arc,
};

#[derive(Default)]
pub(super) struct Announcer {
    /// The meters whose messages may be out of date.
    pending: BTreeSet<String>,
    /// The remaining messages of the meter that is being announced.
    queue: VecDeque<(Step, Message)>,
    /// The discovery topics that the broker may hold, by meter. The store has them too.
    topics: BTreeMap<String, String>,
    /// Digests of the discovery message and of the state that went out last, by meter.
    sent: HashMap<String, [u64; 2]>,
    hasher: RandomState,
    config: Option<Arc<Config>>,
}

#[derive(Clone)]
pub(super) struct Step {
    meter: String,
    /// This is the last of the messages that remove the meter's device from the broker.
    ends_withdrawal: bool,
}

impl Announcer {
    /// Announces every meter again, because the broker may have lost its retained messages.
    pub(super) fn start_over(&mut self, service: &Service) -> store::Result<()> {
        *self = Self { topics: service.store.announcements()?.into_iter().collect(), ..Self::default() };
        Ok(())
    }

    pub(super) fn look_at(&mut self, service: &Service, changed: &BTreeSet<String>) {
        let config = service.config();
        if !self.config.replace(config.clone()).is_some_and(|before| Arc::ptr_eq(&before, &config)) {
            self.pending.extend(self.topics.keys().cloned());
            self.pending.extend(config.home_assistant.iter().flat_map(|_| config.meters.keys().cloned()));
        }
        self.pending.extend(config.home_assistant.iter().flat_map(|_| changed.iter().cloned()));
    }

    pub(super) fn note_loss(&mut self, step: Step) {
        self.queue.retain(|(queued, _)| queued.meter != step.meter);
        self.sent.remove(&step.meter);
        self.pending.insert(step.meter);
    }

    pub(super) fn note_delivery(&mut self, service: &Service, step: Step) -> store::Result<()> {
        if step.ends_withdrawal {
            service.store.set_announcement(&step.meter, None)?;
            self.topics.remove(&step.meter);
            self.pending.insert(step.meter);
        }
        Ok(())
    }

    /// The caller keeps at most one of these messages in flight, so that they arrive in order.
    pub(super) fn next(&mut self, service: &Service, mqtt: &Mqtt) -> store::Result<Option<(Step, Message)>> {
        while self.queue.is_empty()
            && let Some(meter) = self.pending.pop_first()
        {
            match self.prepare(service, mqtt, meter) {
                // The feed of rows reports the damage.
                Err(store::Error::Damaged(_)) => {}
                other => other?,
            }
        }
        Ok(self.queue.pop_front())
    }

    fn prepare(&mut self, service: &Service, mqtt: &Mqtt, meter: String) -> store::Result<()> {
        let config = service.config();
        let host = host_of(&meter);
        let settings =
            config.home_assistant.as_ref().filter(|it| it.shows(host) && config.meters.contains_key(host));
        let sub_meters =
            settings.map(|_| Present::of_sub_meters(host, &service.store, &config)).transpose()?;
        let mut sub_meters = sub_meters.into_iter().flatten().map(|(it, present)| {
            (format!("{host}/ch{}", it.channel), format!("{host} {}", it.medium().replace('_', " ")), present)
        });
        let device = if host == meter {
            let prefix = format!("{host}/");
            let announced = self.topics.range(prefix.clone()..).map(|(name, _)| name.clone());
            self.pending.extend(announced.take_while(|name| name.starts_with(&prefix)));
            self.pending.extend(sub_meters.map(|(name, ..)| name));
            let present =
                settings.map(|_| Present::new(host, &service.store, &config)).transpose()?.flatten();
            present.map(|present| (meter.clone(), present))
        } else {
            sub_meters.find(|(name, ..)| *name == meter).map(|(_, title, present)| (title, present))
        };
        let wanted = settings.zip(device).and_then(|(settings, (title, present))| {
            Some([
                discovery(mqtt, &settings.prefix, &config, [&meter, &title], &present)?,
                state(mqtt, &meter, &present),
            ])
        });
        let step = |ends_withdrawal| Step { meter: meter.clone(), ends_withdrawal };
        match (self.topics.get(&meter), wanted) {
            (Some(old), wanted) if wanted.as_ref().is_none_or(|[new, _]| new.topic != *old) => {
                // The next device must not find the state of the old device.
                let empty = |topic| Message { topic, payload: Vec::new(), retain: true };
                self.queue.push_back((step(false), empty(old.clone())));
                self.queue.push_back((step(true), empty(state_topic(mqtt, &meter))));
                self.sent.remove(&meter);
            }
            (known, Some(messages)) => {
                if known.is_none() {
                    service.store.set_announcement(&meter, Some(&messages[0].topic))?;
                    // After a power cut, only the store knows which retained topic is to be cleared.
                    service.store.commit()?;
                    self.topics.insert(meter.clone(), messages[0].topic.clone());
                }
                for (sent, message) in self.sent.entry(meter.clone()).or_default().iter_mut().zip(messages) {
                    let digest = self.hasher.hash_one(&message.payload);
                    if std::mem::replace(sent, digest) != digest {
                        self.queue.push_back((step(false), message));
                    }
                }
            }
            (_, None) => {}
        }
        Ok(())
    }
}

/// The configured meter, for its own name and for that of one of its sub-meters.
fn host_of(meter: &str) -> &str {
    meter.split_once('/').map_or(meter, |(host, _)| host)
}

fn state_topic(mqtt: &Mqtt, meter: &str) -> String {
    Topic::State { meter }.under(&mqtt.root)
}

/// Replaces the characters that an id or a template cannot hold.
fn key(name: &str) -> String {
    name.replace(|letter: char| !letter.is_ascii_alphanumeric(), "_")
}

/// Returns `None` for a meter that has no sensors. `title` is the name that Home Assistant shows.
fn discovery(
    mqtt: &Mqtt,
    prefix: &str,
    config: &Config,
    [meter, title]: [&str; 2],
    present: &Present,
) -> Option<Message> {
    let unit = &config.unit.id;
    // Another meter or another ratio makes the totals jump, and under the same id that would count as consumption.
    let identity = Sha256::digest(format!("{unit}/{meter}/{}/{}", present.serial, json!(present.ratios)));
    let id = format!("meterhub_{}", hex::encode(&identity[..8]));
    let sensor = |measure: &Measure| {
        let ((class, unit), key) = (measure.sensor()?, key(&measure.name));
        let mut sensor = json!({
            "platform": "sensor",
            "unique_id": format!("{id}_{key}"),
            "name": measure.name.replace('_', " "),
            "unit_of_measurement": unit,
            "state_class": if measure.is_total { "total_increasing" } else { "measurement" },
            "value_template": format!("{{{{ value_json['values'].get('{key}') }}}}"),
        });
        class.into_iter().for_each(|class| sensor["device_class"] = class.into());
        Some((key, sensor))
    };
    let components: Map<String, Value> = present.measures.iter().filter_map(sensor).collect();
    let is_any = !components.is_empty();
    let mut availability =
        vec![json!({"topic": Topic::Status.under(&mqtt.root), "value_template": "{{ value_json.state }}"})];
    // A meter may go on pushing while it does not answer.
    if !present.is_pushed || config.meters.get(meter).is_some_and(|it| it.only_pushes()) {
        availability.push(json!({
            "topic": Topic::Info { meter: host_of(meter) }.under(&mqtt.root),
            "value_template": "{{ 'online' if value_json.reachable else 'offline' }}",
        }));
    }
    let body = json!({
        "device": {"identifiers": [id], "name": title, "serial_number": present.serial},
        "origin": {"name": "meterhub", "sw_version": env!("CARGO_PKG_VERSION")},
        "state_topic": state_topic(mqtt, meter),
        "availability_mode": "all",
        "availability": availability,
        "components": components,
    });
    is_any.then(|| Message {
        topic: topics::discovery(prefix, &id),
        payload: body.to_string().into(),
        retain: true,
    })
}

fn state(mqtt: &Mqtt, meter: &str, present: &Present) -> Message {
    #[derive(Serialize)]
    struct State<'a, T, V> {
        serial: &'a str,
        time: T,
        ratios_applied: bool,
        values: BTreeMap<String, V>,
    }
    let sensors = present.measures.iter().filter(|measure| measure.sensor().is_some());
    let state = State {
        serial: &present.serial,
        time: present.time,
        ratios_applied: present.ratios.is_some(),
        values: sensors.map(|measure| (key(&measure.name), measure.value)).collect(),
    };
    Message {
        topic: state_topic(mqtt, meter),
        payload: serde_json::to_vec(&state).unwrap_or_default(),
        retain: true,
    }
}
