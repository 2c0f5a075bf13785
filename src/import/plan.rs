//! What a list does to the overlay.

use super::{
    column::LABEL,
    list::{Entry, Fault, Keys, List},
    names::{self, Names, plain},
    site,
};
use crate::{
    config::Layers,
    document::{ConfigError, ConfigErrors, patch::PatchText},
    model::typed,
};
use serde::Serialize;
use serde_json::{Map, Value};
use std::collections::{BTreeMap, HashMap};

/// The unit discovers these keys by itself, so a row may give them for a meter of the configuration file that
/// lacks them.
const DISCOVERED: [&str; 3] = ["serial", "family", "address_width"];
/// A list may add these keys to a meter of the configuration file.
const RECORD: [&str; 9] = [
    "labels",
    "ct_ratio",
    "vt_ratio",
    "protected",
    "control",
    "control_password",
    "encryption_key",
    "authentication_key",
    "master_key",
];

/// What holds for the rows that do not say it themselves.
#[derive(Default)]
pub(crate) struct Defaults {
    pub(crate) bus: Option<String>,
    pub(crate) access: Option<String>,
    pub(crate) control: Option<String>,
    /// It goes before a name that is made from a flat or a serial number.
    pub(crate) prefix: String,
    /// The rows may change what the configuration file sets.
    pub(crate) overrides_file: bool,
}

#[derive(Debug, Default, Serialize)]
pub struct Outcome {
    pub(crate) added: Vec<String>,
    /// Each updated meter, with the keys that change.
    pub(crate) updated: BTreeMap<String, Vec<String>>,
    pub(crate) unchanged: Vec<String>,
    /// The meters that the configuration file already has.
    pub(crate) in_file: Vec<String>,
}

/// The overlay's patch with every row in it, validated as a whole.
pub fn import(list: &List, layers: &Layers) -> Result<(PatchText, Outcome), ConfigErrors> {
    import_with(list, &Defaults::default(), layers)
}

pub(crate) fn import_with(
    list: &List,
    defaults: &Defaults,
    layers: &Layers,
) -> Result<(PatchText, Outcome), ConfigErrors> {
    let (mut tree, site) = (layers.tree(), site::Site::new(layers, defaults)?);
    let mut meters = tree["meter"].as_object().cloned().unwrap_or_default();
    let (before, laid_over) = (tree["meter"].take(), layers.meters());
    let no_meters = Map::new();
    let names = Names::new(before.as_object().unwrap_or(&no_meters), defaults);
    let (mut outcome, mut faults, mut rows) =
        (Outcome::default(), list.faults.clone(), HashMap::<String, &Entry>::new());
    for entry in &list.entries {
        let named = names.of(entry).map_err(|fault| vec![fault]).and_then(|name| match rows.get(&name) {
            Some(earlier) => {
                let key = ["name", "label.flat", "serial"].into_iter().find(|key| entry.text(key).is_some());
                Err(vec![entry.place.fault(
                    key.unwrap_or_default(),
                    format!("{} has the same name", earlier.place.describe()),
                )])
            }
            None => Ok((site.fit(entry, &before[&name])?, name)),
        });
        let (mut keys, name) = match named {
            Ok(named) => named,
            Err(found) => {
                faults.extend(found);
                continue;
            }
        };
        let has_only_record =
            |keys: &Value| keys.as_object().is_some_and(|it| it.keys().all(|key| RECORD.contains(&&**key)));
        let is_in_file = layers.file.tree["meter"].get(&name).is_some()
            && laid_over.get(&name).is_none_or(has_only_record)
            && !defaults.overrides_file;
        if is_in_file {
            faults.extend(take_contradictions(entry, &name, &mut keys, layers));
        }
        let changed = apply(meters.entry(&name).or_insert_with(|| Map::new().into()), keys);
        match before.get(&name) {
            None => outcome.added.push(name.clone()),
            Some(_) if !changed.is_empty() => drop(outcome.updated.insert(name.clone(), changed)),
            Some(_) if is_in_file => outcome.in_file.push(name.clone()),
            Some(_) => outcome.unchanged.push(name.clone()),
        }
        rows.insert(name, entry);
    }
    faults.extend(names::repeated_serials(&meters, &rows));
    tree["meter"] = meters.into();
    let is_unchanged = outcome.added.is_empty() && outcome.updated.is_empty();
    let patch = if is_unchanged { layers.patch().clone() } else { layers.patch_for(tree)? };
    let mut elsewhere = Vec::new();
    for error in layers.config_with(&patch).err().into_iter().flat_map(|errors| errors.0) {
        match fault_in_row(&error, &rows) {
            Some(fault) => faults.push(fault),
            None => elsewhere.push(error),
        }
    }
    if faults.is_empty() && elsewhere.is_empty() {
        return Ok((patch, outcome));
    }
    Err(list.refusal(faults, elsewhere))
}

/// The value of a list's key in a meter's table.
pub(super) fn value_of<'a>(table: &'a Value, key: &str) -> Option<&'a Value> {
    key.strip_prefix(LABEL).map_or_else(|| table.get(key), |label| table["labels"].get(label))
}

/// Whether two values of a key mean the same, as the address 17 and "17" do.
fn is_same(key: &str, one: Option<&Value>, other: Option<&Value>) -> bool {
    match (key, one, other) {
        ("ct_ratio" | "vt_ratio", Some(one), Some(other)) => typed::ratio_in(one) == typed::ratio_in(other),
        ("protected" | "listen_only", ..) => {
            one.is_some_and(|it| it == true) == other.is_some_and(|it| it == true)
        }
        _ => one == other || one.and_then(plain).is_some_and(|one| Some(one) == other.and_then(plain)),
    }
}

/// Returns the keys that have changed.
fn apply(table: &mut Value, keys: Keys) -> Vec<String> {
    let mut changed = Vec::new();
    for (key, value) in keys {
        if *key != *"name" && !is_same(&key, value_of(table, &key), value.as_ref()) {
            let value = value.unwrap_or_default();
            let change = match key.strip_prefix(LABEL) {
                Some(label) => serde_json::json!({"labels": {label: value}}),
                None => serde_json::json!({&*key: value}),
            };
            crate::document::patch::apply(table, change);
            changed.push(key.to_string());
        }
    }
    changed
}

/// Only the configuration file may change what it says of a meter, so a row must agree with the file. Leaves in
/// `keys` what the row may add.
fn take_contradictions(entry: &Entry, name: &str, keys: &mut Keys, layers: &Layers) -> Vec<Fault> {
    let tree = &layers.file.tree;
    let table = &tree["meter"][name];
    let is_addition =
        |key: &str| value_of(table, key).is_none() && (RECORD.contains(&key) || key.starts_with(LABEL));
    let agrees = |key: &str, value: &Value| match (value_of(table, key), key) {
        (Some(Value::String(written)), _) if value.is_u64() && written.parse().ok() == value.as_u64() => true,
        (Some(written), _) => is_same(key, Some(written), Some(value)),
        (None, "password") => table["access"].as_str().is_some_and(|it| tree["access"][it][key] == *value),
        (None, "timezone") => tree["unit"][key] == *value,
        (None, "address") => *value == 1,
        (None, _) => key == "name" || DISCOVERED.contains(&key),
    };
    let fault = |(key, _): (std::rc::Rc<str>, _)| {
        let ConfigError { file, line, .. } = layers.file.error(&["meter", name, &key], "");
        let cause = format!(
            "{file}:{} sets this meter up otherwise; correct the row, or change or delete the meter there",
            line.unwrap_or(1)
        );
        entry.place.fault(&key, cause)
    };
    let fixed = keys.extract_if(.., |(key, _)| !is_addition(key));
    fixed.filter(|(key, value)| value.as_ref().is_some_and(|it| !agrees(key, it))).map(fault).collect()
}

/// Finds the row that caused an error in the whole configuration.
fn fault_in_row(error: &ConfigError, rows: &HashMap<String, &Entry>) -> Option<Fault> {
    let path = error.key.strip_prefix("meter.")?;
    let (meter, key) = match path.rsplit_once('.') {
        Some(split) if !rows.contains_key(path) => split,
        _ => (path, "name"),
    };
    // An address clash is reported for one of the two meters, and its message names the other.
    let clash = error
        .cause
        .split_once("also that of \"")
        .and_then(|(before, rest)| Some((before, rest.rsplit_once('"')?)));
    let Some((before, (other, after))) = clash else {
        return Some(rows.get(meter)?.place.fault(key, &*error.cause));
    };
    let (entry, named) =
        rows.get(meter).map(|entry| (entry, other)).or_else(|| Some((rows.get(other)?, meter)))?;
    let row = rows.get(named).map_or_else(String::new, |it| format!(" in {}", it.place.describe()));
    Some(entry.place.fault(key, format!("{before}also that of \"{named}\"{row}{after}")))
}
