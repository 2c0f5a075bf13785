//! What has been found, in the forms that the user gets.

use super::{Options, setup::Setup};
use crate::{
    collect::ShownValue,
    model::{Protocol, text::printable},
};
use serde_json::{Value, json};

const OPTIONAL_TABLES: &str = "
# To publish the readings, and to show them in Home Assistant:
# [mqtt]
# url = \"mqtt://homeassistant.local\"
# username = \"meterhub\"
# password = \"…\"
# [home_assistant]
";

pub struct Finding {
    pub(super) setup: Setup,
    /// The protocol and its framing, in words.
    pub(super) kind: &'static str,
    pub(super) model: Option<String>,
    pub(super) serial: Option<String>,
    pub(super) values: Vec<ShownValue>,
    /// What the user still has to do.
    pub(super) notes: Vec<String>,
    /// The meter sends by itself, or has given its values with its name.
    pub(super) is_read: bool,
}

impl Finding {
    pub(super) fn new(setup: Setup, kind: &'static str) -> Self {
        Self { setup, kind, model: None, serial: None, values: Vec::new(), notes: Vec::new(), is_read: false }
    }

    /// Returns `None` for a Modbus meter that fits no map.
    pub fn configuration(&self, options: &Options, data_dir: Option<&str>) -> Option<String> {
        let is_whole = self.setup.protocol != Protocol::Modbus || self.setup.meter.contains_key("family");
        let head = "# Written by `meterhub probe`. Check that `timezone` is the one that the meter keeps.\n";
        is_whole.then(|| format!("{head}{}{OPTIONAL_TABLES}", self.setup.to_toml(options, data_dir)))
    }

    /// The values are text, so that they keep every digit.
    pub fn to_json(&self) -> Value {
        let (bus, meter) = (&self.setup.bus, &self.setup.meter);
        let value = |it: &ShownValue| json!({"name": it.name, "value": it.value, "unit": it.unit});
        json!({
            "protocol": self.setup.protocol,
            "kind": self.kind,
            "baud": bus.get("baud"),
            "format": bus.get("format"),
            "address": meter.get("address"),
            "family": meter.get("family"),
            "model": self.model,
            "serial": self.serial,
            "values": Vec::from_iter(self.values.iter().map(value)),
            "notes": self.notes,
        })
    }

    /// Says what the meter is, and how it is reached.
    pub fn description(&self) -> String {
        let (all, mut text) = (self.to_json(), format!("Found a meter that speaks {}.\n", self.kind));
        for key in ["model", "serial", "protocol", "baud", "format", "address", "family"] {
            let value = all[key].as_str().map(str::to_owned).or_else(|| Some(all[key].as_u64()?.to_string()));
            text.extend(value.map(|value| format!("  {key:9} {}\n", printable(&value))));
        }
        text
    }

    /// The values, and the notes.
    pub fn reading(&self) -> String {
        let width = self.values.iter().map(|it| it.name.chars().count()).max().unwrap_or(0).min(40);
        let line = |ShownValue { name, value, unit }: &ShownValue| {
            printable(format!("  {name:width$}  {value} {}", unit.as_deref().unwrap_or_default()).trim_end())
                + "\n"
        };
        let head = if self.values.is_empty() { "" } else { "\nIt shows:\n" };
        let notes = self.notes.iter().map(|note| format!("\n{}\n", printable(note)));
        head.to_owned() + &String::from_iter(self.values.iter().map(line).chain(notes))
    }
}
