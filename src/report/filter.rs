//! Selects meters by their labels, family, model and firmware.

use crate::{
    config::{Config, Meter},
    model::text::{clean, did_you_mean},
    store::{self, Store},
};
use serde::Deserialize;
use serde_json::{Map, Value};
use std::collections::BTreeMap;

const MAX_CONDITIONS: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Property {
    Label(String),
    Family,
    Model,
    Firmware,
}

/// A meter must have one of the values of each property. Case does not matter.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(try_from = "Map<String, Value>")]
pub(crate) struct MeterFilter(BTreeMap<Property, Vec<String>>);

impl Property {
    fn named(name: &str) -> Self {
        match name {
            "family" => Self::Family,
            "model" => Self::Model,
            "firmware" => Self::Firmware,
            label => Self::Label(label.strip_prefix("label.").unwrap_or(label).to_owned()),
        }
    }
}

fn comparable(text: &str) -> String {
    clean(text).to_lowercase()
}

impl TryFrom<Map<String, Value>> for MeterFilter {
    type Error = String;

    fn try_from(fields: Map<String, Value>) -> Result<Self, String> {
        let mut filter = Self::default();
        for (name, value) in fields {
            match value {
                Value::Object(labels) if name == "labels" => {
                    labels
                        .into_iter()
                        .try_for_each(|(name, value)| filter.add(Property::Label(name), value))?;
                }
                value => filter.add(Property::named(&name), value)?,
            }
        }
        // An empty filter would select every meter.
        if filter.is_empty() {
            Err("this names no label, family, model or firmware".to_owned())
        } else {
            Ok(filter)
        }
    }
}

impl MeterFilter {
    /// Each condition is `KEY=VALUE`.
    pub(crate) fn parse<'a>(conditions: impl IntoIterator<Item = &'a str>) -> Result<Self, String> {
        let mut filter = Self::default();
        for condition in conditions {
            let (name, value) = condition.split_once('=').ok_or("expected KEY=VALUE, such as entrance=2")?;
            filter.add(Property::named(name.trim()), value.into())?;
        }
        Ok(filter)
    }

    fn add(&mut self, property: Property, value: Value) -> Result<(), String> {
        let text = |value: &Value| match value {
            Value::String(text) => Some(comparable(text)),
            Value::Number(whole) if !whole.is_f64() => Some(whole.to_string()),
            _ => None,
        };
        let values = value.as_array().map_or(std::slice::from_ref(&value), Vec::as_slice);
        let values: Vec<String> =
            values.iter().map(text).collect::<Option<_>>().ok_or("expected text, or a list of it")?;
        self.0.entry(property).or_default().extend(values);
        if self.0.len() > MAX_CONDITIONS {
            Err(format!("this takes up to {MAX_CONDITIONS} keys"))
        } else {
            Ok(())
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The filter as the field `where` of a command.
    pub(crate) fn to_json(&self) -> Value {
        let field = |(property, values): (&Property, &Vec<String>)| {
            let name = match property {
                Property::Label(name) => format!("label.{name}"),
                Property::Family => "family".to_owned(),
                Property::Model => "model".to_owned(),
                Property::Firmware => "firmware".to_owned(),
            };
            (name, Value::from(values.clone()))
        };
        self.0.iter().map(field).collect::<Map<_, _>>().into()
    }

    /// Refuses a misspelt label or family, which would silently select nothing.
    pub(crate) fn check(&self, config: &Config) -> Result<(), String> {
        let labels =
            || config.meters.values().flat_map(|meter| meter.record.labels.iter()).map(|(name, _)| name);
        let families = || config.families.names();
        for (property, values) in &self.0 {
            match (property, values.iter().find(|name| families().all(|it| comparable(it) != **name))) {
                (Property::Label(name), _) if labels().all(|known| known != name) => {
                    let known = labels().take(10_000).chain(["family", "model", "firmware"]);
                    return Err(format!("no meter has the label `{name:.80}`{}", did_you_mean(name, known)));
                }
                (Property::Family, Some(name)) => {
                    return Err(format!("there is no family `{name:.80}`{}", did_you_mean(name, families())));
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// For a removed meter, of which only the labels are known.
    pub(super) fn matches_labels(&self, labels: &crate::model::Labels) -> bool {
        self.0.iter().all(|(property, values)| match property {
            Property::Label(name) => labels.get(name).is_some_and(|own| values.contains(&comparable(own))),
            _ => false,
        })
    }

    /// A meter that has never answered has no model and no firmware, and only the family that is configured.
    pub(crate) fn matches(&self, meter: &Meter, store: &Store) -> store::Result<bool> {
        let needs_device = self.0.keys().any(|property| !matches!(property, Property::Label(_)));
        let serial = if needs_device { store.meter_state(&meter.name)?.serial } else { None };
        let device = serial.map(|serial| store.device_model(&meter.name, &serial)).transpose()?.flatten();
        let passport = |item: &str| {
            let json = device.as_ref()?.1.passport.get(item)?.get();
            Some(serde_json::from_str(json).unwrap_or_else(|_| json.to_owned()))
        };
        Ok(self.0.iter().all(|(property, values)| {
            let own = match property {
                Property::Label(name) => meter.record.labels.get(name).map(str::to_owned),
                Property::Family => device.as_ref().map(|it| it.1.family.clone()).or(meter.family.clone()),
                Property::Model => passport("model").or(meter.model.clone()),
                Property::Firmware => passport("firmware"),
            };
            own.is_some_and(|own| values.contains(&comparable(&own)))
        }))
    }
}
