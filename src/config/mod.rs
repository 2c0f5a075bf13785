//! The configuration: parsed strictly, then checked as a whole. docs/configuration.md lists the keys.

mod access;
mod balance;
mod bus;
mod cim;
mod commands;
mod gateway;
mod home_assistant;
mod last_good;
mod listen_only;
mod mercury;
mod meter;
mod meter_tables;
mod monitoring;
mod mqtt;
mod new_keys;
mod overlay;
mod overrides;
mod own_secrets;
mod protocol;
pub(crate) mod references;
mod remote;
mod report;
mod schedule;
mod secret;
mod sign_on;
mod spodus;
mod table;
#[cfg(test)]
mod tests;
mod tls;
mod upgrade;
mod users;
mod web;

pub(crate) use access::{Access, Referencing};
pub(crate) use balance::Balance;
pub use bus::Bus;
pub use bus::Format;
pub use bus::Host;
pub(crate) use bus::{Framing, Medium, Parity, Rs485, SerialPort};
pub(crate) use cim::Cim;
pub use gateway::Peer;
pub(crate) use gateway::{Client, Gateway, GatewayListener, Number, Right};
pub(crate) use home_assistant::HomeAssistant;
pub(crate) use last_good::describe as describe_errors;
pub(crate) use meter::Meter;
pub(crate) use monitoring::Listener;
pub use mqtt::Mqtt;
pub(crate) use mqtt::{Encoding, Protocol};
pub use overlay::Layers;
pub(crate) use overlay::{Change, Origin, Rename, Trial, data_dir_of};
pub(crate) use remote::{SECRETS, named_files};
pub(crate) use report::Layout80020;
pub(crate) use secret::hex_digits;
pub(crate) use sign_on::SignOnParity;
pub(crate) use spodus::{Destination, Task};
pub(crate) use tls::{explain_tls_error, public_client_config};
pub(crate) use upgrade::MIN_RATE;
pub(crate) use web::{Role, Web};

use crate::{
    document::{Bytes, ConfigError, ConfigErrors, Document, Period, patch::METERS},
    family::Families,
    model::{Zone, text::did_you_mean},
    system::{Clock, log},
};
use serde::{Deserialize, de::IgnoredAny};
use serde_json::Value;
use sha2::{Digest, Sha256};
use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::Arc,
};
use table::{ErrorCollector, Table};

const DEFAULT_DATA_DIR: &str = "/var/lib/meterhub";
const MIN_STORE_BYTES: u64 = 1_000_000;

pub struct Config {
    pub unit: Unit,
    pub(crate) retention: Retention,
    pub(crate) log: Log,
    pub(crate) mqtt: Option<Mqtt>,
    pub(crate) cim: Option<Cim>,
    pub(crate) home_assistant: Option<HomeAssistant>,
    pub(crate) buses: BTreeMap<String, Arc<Bus>>,
    pub(crate) accesses: BTreeMap<String, Arc<Access>>,
    pub meters: BTreeMap<String, Arc<Meter>>,
    pub balances: BTreeMap<String, Arc<Balance>>,
    pub families: Families,
    pub(crate) commands: commands::Rules,
    pub(crate) alarms: monitoring::Thresholds,
    pub(crate) clock: monitoring::ClockCorrection,
    pub(crate) push: monitoring::Push,
    pub(crate) gateway: Gateway,
    pub(crate) web: Option<Web>,
    pub(crate) upgrade: upgrade::Upgrade,
    pub(crate) reports: report::Reports,
    meters_by_bus: BTreeMap<String, Vec<Arc<Meter>>>,
    meter_sources: meter_tables::Sources,
    /// `None` if the configuration was not read from disk.
    pub origin: Option<Origin>,
}

pub struct Unit {
    pub(crate) id: String,
    pub data_dir: PathBuf,
    pub(crate) zone: Option<Zone>,
    pub(crate) system_title: [u8; 8],
    /// This unit's part of `spread`: its delay against the other units of its fleet.
    pub lag: std::time::Duration,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Retention {
    pub(crate) keep: Period,
    pub(crate) max_size: Bytes,
}

impl Default for Retention {
    fn default() -> Self {
        Self { keep: Period::seconds(5 * 366 * 86_400), max_size: Bytes(2_000_000_000) }
    }
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Log {
    level: Option<Level>,
    frames: bool,
}

impl Log {
    pub(crate) fn detail(self) -> log::Detail {
        let level = self.level.map(|level| match level {
            Level::Error => tracing::Level::ERROR,
            Level::Warn => tracing::Level::WARN,
            Level::Info => tracing::Level::INFO,
            Level::Debug => tracing::Level::DEBUG,
        });
        log::Detail { level, frames: self.frames }
    }
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    Error,
    Warn,
    Info,
    Debug,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    unit: UnitKeys,
    #[serde(default)]
    store: Retention,
    #[serde(default)]
    log: Log,
    #[serde(default)]
    schedule: schedule::Schedule,
    mqtt: Option<mqtt::Keys>,
    cim: Option<Cim>,
    home_assistant: Option<HomeAssistant>,
    web: Option<web::Keys>,
    #[serde(default)]
    commands: commands::Keys,
    #[serde(default)]
    alarms: monitoring::Thresholds,
    #[serde(default)]
    clock: monitoring::ClockCorrection,
    #[serde(default)]
    push: monitoring::Push,
    #[serde(default)]
    gateway: gateway::Keys,
    #[serde(default)]
    upgrade: upgrade::Upgrade,
    #[serde(default)]
    report: report::Reports,
    #[serde(default)]
    bus: BTreeMap<String, bus::Keys>,
    #[serde(default)]
    access: BTreeMap<String, access::Keys>,
    /// The meters have been taken out, to be read one at a time.
    #[serde(default, rename = "meter")]
    _meters: BTreeMap<String, IgnoredAny>,
    #[serde(default)]
    balance: BTreeMap<String, balance::Keys>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct UnitKeys {
    id: String,
    timezone: Option<Zone>,
    data_dir: Option<PathBuf>,
    families_dir: Option<PathBuf>,
    system_title: Option<String>,
    spread: Option<Period>,
}

impl Config {
    /// Loads the file, and applies the overlay of changes made at run time.
    pub fn load(path: &Path) -> Result<Self, ConfigErrors> {
        Self::load_after(path, None)
    }

    /// Like [`Self::load`]. The result shares its unchanged meters with `before`.
    pub(crate) fn load_after(path: &Path, before: Option<&Self>) -> Result<Self, ConfigErrors> {
        Layers::read(path)?.into_valid_config(before).map_or_else(|| Layers::read(path)?.config(), Ok)
    }

    /// Relative paths start from `directory`.
    pub(crate) fn from_document(document: Document, directory: &Path) -> Result<Self, ConfigErrors> {
        Self::from_document_after(document, directory, None)
    }

    fn from_document_after(
        mut document: Document,
        directory: &Path,
        before: Option<&Self>,
    ) -> Result<Self, ConfigErrors> {
        let written = document.tree.get_mut(METERS).and_then(Value::as_object_mut).map(std::mem::take);
        let file: File = document.deserialize_strictly()?;
        let document = &document;
        let root = Table { document, directory, path: Vec::new() };
        let beside = Some(directory.join("families")).filter(|beside| beside.is_dir());
        let families_dir = file.unit.families_dir.as_ref().map(|named| directory.join(named)).or(beside);
        let families = Families::load(families_dir.as_deref())?;
        let unit = file.unit.resolve(&root.at("unit"))?;

        let mut errors = ErrorCollector::default();
        errors.note(file.schedule.check(&root.at("schedule"), &families));
        if file.store.max_size.0 < MIN_STORE_BYTES {
            errors.0.push(root.at("store").error("max_size", "the store needs at least \"1MB\""));
        }
        errors.note(file.cim.iter().try_for_each(|cim| cim.check(&root.at("cim"), &families)));
        errors.note(file.clock.check(&root.at("clock")));
        errors.note(file.push.check(&root.at("push")));
        errors.note(file.upgrade.check(&root.at("upgrade")));
        let commands = file.commands.resolve(&root.at("commands"))?;
        let reports = errors.note(file.report.resolve(&root.at("report"))).unwrap_or_default();
        let mqtt = file.mqtt.and_then(|keys| errors.note(keys.resolve(&root.at("mqtt"), &unit)));
        let web = file.web.and_then(|keys| errors.note(keys.resolve(&root.at("web"))));
        let networks =
            file.bus.iter().filter_map(|(name, it)| Some(((Number::Network, name.clone()), it.network?)));
        let mut numbers = BTreeMap::from_iter(networks);
        let buses = errors.each(file.bus, &root.at("bus"), bus::Keys::resolve);
        let accesses = errors.each(file.access, &root.at("access"), |keys, _, table| keys.resolve(table));
        errors.0.extend(bus::shared_lines(&buses, &root.at("bus")));
        // Checking the meters would only repeat the errors of the tables that they refer to.
        errors.stop_if_any()?;

        let site = meter::Site {
            unit: &unit,
            buses: &buses,
            accesses: &accesses,
            families: &families,
            schedule: &Arc::new(file.schedule),
        };
        let meter_tables::Resolved { mut meters, addresses, mut sources } =
            meter_tables::resolve(written.unwrap_or_default(), &root, &site, before, &mut errors)?;
        numbers.extend(addresses);
        errors.0.extend(meter::clashes(&meters, &root.at("meter")));
        errors.0.extend(listen_only::shared_lines(&meters, &root.at("meter")));
        errors.0.extend(mercury::conflicts(&meters, &root.at("meter")));
        errors.note(spodus::check_ids(&meters, &root.at("meter")));
        errors.stop_if_any()?;
        file.home_assistant.iter().for_each(|it| it.apply(&mut meters));
        let balances = errors.each(file.balance, &root.at("balance"), |keys, name, table| {
            keys.resolve(name, table, &buses, &meters)
        });
        errors.note(
            file.home_assistant.iter().try_for_each(|it| it.check(&root.at("home_assistant"), &meters)),
        );
        let is_unreadable =
            file.home_assistant.is_some() && mqtt.as_ref().is_some_and(|it| it.encoding != Encoding::Json);
        errors.note(
            root.at("mqtt").forbid(&[("encoding", is_unreadable)], "Home Assistant reads only \"json\""),
        );
        errors.note(balance::check_feeders(&balances, &root.at("balance")));
        errors.stop_if_any()?;
        let gateway = file.gateway.resolve(&root, &buses, numbers)?;
        gateway.tasks.values().for_each(|task| task.apply(&mut meters));
        sources.forget_changed();
        let mut meters_by_bus = BTreeMap::from_iter(buses.keys().map(|name| (name.clone(), Vec::new())));
        for meter in meters.values() {
            meters_by_bus.get_mut(&meter.bus.name).into_iter().for_each(|list| list.push(meter.clone()));
        }
        Ok(Self {
            meters_by_bus,
            meter_sources: sources,
            gateway,
            web,
            unit,
            retention: file.store,
            log: file.log,
            mqtt,
            cim: file.cim,
            home_assistant: file.home_assistant,
            buses,
            accesses,
            meters,
            balances,
            families,
            commands,
            alarms: file.alarms,
            clock: file.clock,
            push: file.push,
            upgrade: file.upgrade,
            reports,
            origin: None,
        })
    }

    /// The meters of a bus, in the order of their names.
    pub(crate) fn meters_on(&self, bus: &str) -> &[Arc<Meter>] {
        self.meters_by_bus.get(bus).map_or(&[], Vec::as_slice)
    }

    /// The balances whose feeder a command could cut off.
    pub(crate) fn unprotected_feeders(&self) -> impl Iterator<Item = &Arc<Balance>> {
        self.balances
            .values()
            .filter(|it| self.meters.get(&it.feeder).is_some_and(|feeder| !feeder.is_protected))
    }

    /// Whether the unit's clock is good enough to set meters' clocks by.
    pub(crate) fn trusts(&self, clock: &Clock) -> bool {
        clock.is_plausible() && (self.clock.trust_unit || clock.is_trusted())
    }

    /// Whether the uplink has been changed, and has not yet connected to its broker.
    pub(crate) fn is_on_trial(&self) -> bool {
        self.origin.as_ref().is_some_and(|origin| origin.on_trial)
    }

    /// Whether a connection to the broker that was made with `other` is still valid with this configuration.
    pub(crate) fn has_uplink_of(&self, other: &Self) -> bool {
        let [own, other] =
            [self, other].map(|config| config.mqtt.as_ref().map(|mqtt| (mqtt.digest, &mqtt.root)));
        own == other
    }

    pub(crate) fn bus(&self, name: &str) -> Result<&Arc<Bus>, String> {
        look_up(&self.buses, "bus", name)
    }

    pub(crate) fn balance(&self, name: &str) -> Result<&Arc<Balance>, String> {
        look_up(&self.balances, "balance", name)
    }

    pub(crate) fn access(&self, name: &str) -> Result<&Arc<Access>, String> {
        look_up(&self.accesses, "access", name)
    }

    pub(crate) fn meter(&self, name: &str) -> Result<&Arc<Meter>, String> {
        look_up(&self.meters, "meter", name)
    }
}

impl UnitKeys {
    fn resolve(self, table: &Table<'_>) -> Result<Unit, ConfigError> {
        check_name(&self.id).map_err(|cause| table.error("id", cause))?;
        let mut system_title = *b"MHB\0\0\0\0\0";
        match &self.system_title {
            Some(text) => {
                let title = secret::hex_bytes(text, 8).map_err(|cause| table.error("system_title", cause))?;
                system_title.copy_from_slice(&title);
            }
            // Units that share a meter key need different system titles, or they could use the same nonce.
            None => system_title[3..].copy_from_slice(&Sha256::digest(&self.id)[..5]),
        }
        let data_dir = table.directory.join(self.data_dir.unwrap_or_else(|| DEFAULT_DATA_DIR.into()));
        let spread = table.period("spread", self.spread.unwrap_or(Period::seconds(120)), "0s", "1h")?;
        let lag = spread * u32::from(Sha256::digest(&self.id)[5]) / 256;
        Ok(Unit { id: self.id, data_dir, zone: self.timezone, system_title, lag })
    }
}

/// A name has to be one level of an MQTT topic.
pub(crate) fn check_name(name: &str) -> Result<(), &'static str> {
    if name.trim().is_empty() || name.chars().count() > 64 {
        return Err("a name takes 1 to 64 characters");
    }
    check_topic_level(name)
}

/// Control characters and noncharacters, which a string in an MQTT packet must not contain.
fn is_unfit_for_mqtt(letter: char) -> bool {
    letter.is_control() || matches!(letter, '\u{FDD0}'..='\u{FDEF}') || u32::from(letter) & 0xFFFE == 0xFFFE
}

pub(crate) fn check_topic_level(name: &str) -> Result<(), &'static str> {
    if name.contains(['/', '+', '#']) || name.contains(is_unfit_for_mqtt) {
        Err("a name goes into MQTT topics, so it cannot hold `/`, `+`, `#` or control characters")
    } else if name.trim() != name {
        Err("a name cannot begin or end with a space")
    } else {
        Ok(())
    }
}

fn look_up<'a, T>(known: &'a BTreeMap<String, T>, kind: &str, name: &str) -> Result<&'a T, String> {
    known.get(name).ok_or_else(|| {
        format!("there is no {kind} `{name:.80}`{}", did_you_mean(name, known.keys().map(String::as_str)))
    })
}
