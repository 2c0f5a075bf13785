//! A configuration with one bus and one meter.

use super::Options;
use crate::{
    config::{Config, check_name},
    document::{ConfigErrors, Document},
    model::Protocol,
};
use serde_json::{Map, Value, json};
use std::fmt::Write;

pub(super) const METER: &str = "meter-1";
const BUS: &str = "line-1";
const ACCESS: &str = "reader";
const PUBLIC_CLIENT: u8 = 16;
/// The client that reads with a password, in SPODES.
const READER_CLIENT: u8 = 32;

#[derive(Clone, Default)]
pub(super) struct Setup {
    pub(super) protocol: Protocol,
    pub(super) bus: Map<String, Value>,
    pub(super) meter: Map<String, Value>,
    /// It is `None` until the meter has been found, so that no call can send it.
    password: Option<(String, u8)>,
}

/// A null removes the key.
fn set(table: &mut Map<String, Value>, key: &str, value: Value) {
    if value.is_null() {
        table.shift_remove(key);
    } else {
        table.insert(key.to_owned(), value);
    }
}

fn as_toml(value: &Value) -> String {
    let Value::Object(keys) = value else { return value.to_string() };
    let keys = keys.iter().filter(|(_, it)| !it.is_null()).map(|(key, it)| format!("{key} = {it}"));
    format!("{{ {} }}", Vec::from_iter(keys).join(", "))
}

impl Setup {
    /// Behind a converter, the speed and the format are not the unit's to set.
    pub(super) fn on_wire(options: &Options, baud: u32, format: &str) -> Self {
        let (mut setup, is_serial) = (Self::default(), options.is_serial());
        setup.set_bus(if is_serial { "serial" } else { "tcp" }, options.port.clone());
        setup.set_bus("baud", is_serial.then_some(baud).or(options.baud));
        setup.set_bus("format", is_serial.then_some(format));
        setup
    }

    pub(super) fn with_host(options: &Options) -> Self {
        let mut setup = Self::default();
        setup.set_bus("ip", "tcp");
        setup.set_meter("host", options.port.clone());
        setup
    }

    pub(super) fn speak(&mut self, protocol: Protocol) {
        self.protocol = protocol;
        self.set_bus("protocol", protocol.name());
    }

    pub(super) fn set_bus(&mut self, key: &str, value: impl Into<Value>) {
        set(&mut self.bus, key, value.into());
    }

    pub(super) fn set_meter(&mut self, key: &str, value: impl Into<Value>) {
        set(&mut self.meter, key, value.into());
    }

    /// An address stays text unless it is a plain number, because leading zeros matter in a sign-on.
    pub(super) fn set_address(&mut self, address: &str) {
        let number = address.parse::<u32>().ok().filter(|number| number.to_string() == address);
        self.set_meter("address", number.map_or_else(|| Value::from(address), Value::from));
    }

    pub(super) fn sign_on(&mut self, framing: &str, baud: Option<u32>, parity: &str) {
        self.set_bus("framing", framing);
        self.set_bus("sign_on", json!({"baud": baud, "parity": parity}));
    }

    pub(super) fn take_password(&mut self, options: &Options) {
        self.password = options.password.clone().map(|it| (it, options.client.unwrap_or(READER_CLIENT)));
    }

    pub(super) fn has_password(&self) -> bool {
        self.password.is_some()
    }

    /// Whether the meter is read as COSEM objects, and so needs an access.
    pub(super) fn has_access(&self) -> bool {
        let is_readout = self.bus.get("framing").is_some_and(|it| it == "mode-c");
        self.protocol == Protocol::Dlms && !is_readout && !self.meter.contains_key("listen_only")
    }

    /// `data_dir` is left out if it is `None`.
    pub(super) fn to_toml(&self, options: &Options, data_dir: Option<&str>) -> String {
        let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
        let id = Some(host.trim()).filter(|name| check_name(name).is_ok()).unwrap_or("meterhub");
        let zone = options.timezone.as_deref().unwrap_or("UTC");
        let mut tables = vec![
            ("unit".to_owned(), json!({"id": id, "timezone": zone, "data_dir": data_dir})),
            (format!("bus.{BUS}"), self.bus.clone().into()),
        ];
        let mut meter = Map::from_iter([("bus".to_owned(), BUS.into())]);
        meter.extend(self.meter.clone());
        let (password, client) = self.password.clone().unzip();
        if self.has_access() {
            let access = json!({"client": client.unwrap_or(PUBLIC_CLIENT), "password": password});
            tables.push((format!("access.{ACCESS}"), access));
            set(&mut meter, "access", ACCESS.into());
        } else {
            set(&mut meter, "password", password.into());
        }
        tables.push((format!("meter.{METER}"), meter.into()));
        let mut text = String::new();
        for (name, keys) in &tables {
            let _ = writeln!(text, "\n[{name}]");
            for (key, value) in keys.as_object().into_iter().flatten().filter(|(_, it)| !it.is_null()) {
                let _ = writeln!(text, "{key} = {}", as_toml(value));
            }
        }
        text
    }

    /// The configuration for one attempt. It asks for no archive, and waits less long.
    pub(super) fn to_trial(&self, options: &Options) -> Result<Config, ConfigErrors> {
        let mut trial = self.clone();
        trial.set_bus("timeout", "1500ms");
        trial.set_bus("retries", 1);
        if self.protocol == Protocol::Modbus {
            // The greeting tries every map, whichever is named.
            trial.meter.entry("family").or_insert("sdm630".into());
        }
        let text = trial.to_toml(options, None) + "[schedule]\nprofiles = \"off\"\n";
        Config::from_document(Document::parse("probe", &text)?, &options.directory)
    }
}
