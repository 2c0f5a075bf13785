//! The cells whose meaning depends on the configuration.

use super::{
    Defaults, cell,
    list::{Entry, Fault, Keys},
};
use crate::{
    config::{Bus, Config, Framing, Layers, Medium},
    document::{ConfigError, ConfigErrors},
    model::{
        Protocol,
        text::{clean, did_you_mean},
    },
};
use serde_json::Value;
use std::path::Path;

pub(super) struct Site {
    /// It has no meters, because they may be invalid and the list may correct them.
    config: Config,
    bus: Option<String>,
    access: Option<String>,
    control: Option<String>,
}

impl Site {
    pub(super) fn new(layers: &Layers, defaults: &Defaults) -> Result<Self, ConfigErrors> {
        let mut tree = layers.tree();
        tree.as_object_mut().into_iter().for_each(|tables| {
            tables.retain(|key, _| !matches!(&**key, "meter" | "balance" | "home_assistant"))
        });
        let config = layers.config_with(&layers.patch_for(tree)?)?;
        let default = |typed: &Option<String>, option: &str, kind, known: Vec<&String>| {
            let only = Some(&known)
                .filter(|known| known.len() == 1 && option != "control")
                .map(|known| known[0].clone());
            let found = typed
                .as_ref()
                .map(|typed| look_up(typed, kind, known.into_iter().map(String::as_str)).map(str::to_owned))
                .transpose();
            found
                .map(|found| found.or(only))
                .map_err(|cause| ConfigError::in_file(Path::new(&format!("the default {option}")), cause))
        };
        Ok(Self {
            bus: default(&defaults.bus, "bus", "bus", config.buses.keys().collect())?,
            access: default(&defaults.access, "access", "access", config.accesses.keys().collect())?,
            control: default(&defaults.control, "control", "access", config.accesses.keys().collect())?,
            config,
        })
    }

    /// The row's keys, with each name as the configuration spells it and the address as the bus takes it. A default
    /// fills an empty cell, and a key that neither the list nor the meter's `present` table has.
    pub(super) fn fit(&self, entry: &Entry, present: &Value) -> Result<Keys, Vec<Fault>> {
        let (config, mut keys, mut faults) = (&self.config, entry.keys.clone(), Vec::new());
        let mut fill =
            |key: &str, default: &Option<String>| match keys.iter_mut().find(|(own, _)| **own == *key) {
                Some((_, value @ None)) => *value = default.clone().map(Value::from),
                None if present.get(key).is_none() && default.is_some() => {
                    keys.push((key.into(), default.clone().map(Value::from)))
                }
                _ => {}
            };
        fill("bus", &self.bus);
        let has_column = entry.keys.iter().any(|(key, _)| **key == *"bus");
        let Some(bus) =
            entry.text("bus").or(present["bus"].as_str().filter(|_| !has_column)).or(self.bus.as_deref())
        else {
            let cause = if has_column {
                "the cell is empty"
            } else {
                "the list has no column `bus`; choose the bus for this list"
            };
            return Err(vec![entry.place.fault("bus", cause)]);
        };
        let bus = look_up(bus, "bus", config.buses.keys().map(String::as_str))
            .ok()
            .and_then(|name| config.buses.get(name));
        // A column replaces the meter's key, also with an empty cell.
        let after = |key: &str| match entry.keys.iter().find(|(own, _)| **own == *key) {
            Some((_, cell)) => cell.as_ref(),
            None => present.get(key),
        };
        let own_protocol = after("protocol").and_then(|name| name.as_str()?.parse().ok());
        let protocol: Protocol = own_protocol.or(bus.map(|bus| bus.protocol)).unwrap_or_default();
        let is_mode_c =
            bus.map(|bus| bus.speaking(protocol).framing == Framing::ModeC || present["framing"] == "mode-c");
        let is_polled_by_dlms = !protocol.is_native() && after("listen_only").is_none_or(|it| *it != true);
        // A readout in mode C needs no access.
        if is_polled_by_dlms && is_mode_c != Some(true) {
            fill("access", &self.access);
        }
        if is_polled_by_dlms {
            fill("control", &self.control);
        }
        bus.inspect(|bus| drop_settings_of_bus(&mut keys, bus, protocol, present));
        for (key, value) in &mut keys {
            let Some(Value::String(typed)) = value else { continue };
            let fitted = match &**key {
                "bus" => look_up(typed, key, config.buses.keys().map(String::as_str)).map(Value::from),
                "access" | "control" => {
                    look_up(typed, "access", config.accesses.keys().map(String::as_str)).map(Value::from)
                }
                "family" => look_up(typed, key, config.families.names()).map(Value::from),
                // In mode C the address stays text, because its leading zeros matter.
                "address" if protocol == Protocol::Mercury200 => {
                    typed.parse::<u32>().map(Value::from).map_err(|_| "expected a whole number".to_owned())
                }
                // A spreadsheet drops the leading zeros.
                "secondary" => Ok(format!("{typed:0>8}").into()),
                "address" if is_mode_c == Some(false) => cell::whole(typed, u16::MAX).map(Value::from),
                _ => continue,
            };
            match fitted {
                Ok(fitted) => *value = Some(fitted),
                Err(cause) => faults.push(entry.place.fault(key, cause)),
            }
        }
        if faults.is_empty() { Ok(keys) } else { Err(faults) }
    }
}

/// A cell that only repeats what the bus says gives the meter no key of its own, so the meter follows the bus.
fn drop_settings_of_bus(keys: &mut Keys, bus: &Bus, protocol: Protocol, present: &Value) {
    let format =
        if let Medium::Serial(port) = bus.speaking(protocol).medium { Some(port.format) } else { None };
    for (key, cell) in keys.iter_mut().filter(|(key, cell)| present.get(&**key) != cell.as_ref()) {
        cell.take_if(|value| match &**key {
            "protocol" => protocol == bus.protocol,
            "baud" => *value == bus.baud,
            "format" => format.is_some() && value.as_str().and_then(|text| text.parse().ok()) == format,
            _ => false,
        });
    }
}

fn look_up<'a>(typed: &str, kind: &str, known: impl Iterator<Item = &'a str>) -> Result<&'a str, String> {
    let known = Vec::from_iter(known);
    if let Some(exact) = known.iter().find(|name| **name == typed) {
        return Ok(exact);
    }
    let lower = typed.to_lowercase();
    let mut alike = known.iter().filter(|name| clean(name).to_lowercase() == lower);
    match (alike.next(), alike.next()) {
        (Some(name), None) => Ok(name),
        (Some(one), Some(other)) => Err(format!("this could be `{one}` or `{other}`; match the case")),
        (None, _) if known.is_empty() => Err(format!("the configuration has no {kind} yet; add one there")),
        (None, _) => {
            let hint = did_you_mean(typed, known.iter().copied());
            let hint = if hint.is_empty() { format!("; it has {}", known.join(", ")) } else { hint };
            Err(format!("the configuration has no such {kind}{hint}"))
        }
    }
}
