//! A command's JSON: its operation, the meters that it is for, and its expiry.

use super::{Activation, Operation, Upgrade, selection::MeterSelection};
use crate::{
    config::Config,
    document::{Document, json::count_values},
    family::Families,
    model::{DAY, Utc, operations, text},
    store::Store,
};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

pub(crate) const MAX_VALUES: usize = 32_768;
/// An estimate of the memory that one JSON value takes while its command waits.
const BYTES_FOR_A_VALUE: usize = 256;
const MAX_SUMMARY_BYTES: usize = 4096;
const MAX_CHANGES_SHOWN: usize = 50;
const MAX_REASON_CHARS: usize = 500;
/// A command may wait this many days for its `not_before`.
const MAX_DAYS_AHEAD: i64 = 366;
pub(super) const PROTECTED: &str = "it is protected, so it is left alone";

pub(super) struct Request {
    pub(super) name: &'static str,
    pub(super) operation: Operation,
    pub(super) expires: Option<Utc>,
    pub(super) selection: MeterSelection,
    /// The command without its secrets, for the audit journal.
    pub(super) summary: Value,
}

/// Limits the number of JSON values. Call it before text from outside is parsed into a tree.
pub(crate) fn check_width(text: &str) -> Result<(), String> {
    match count_values(text) {
        ..=MAX_VALUES => Ok(()),
        count => Err(format!("a command takes up to {MAX_VALUES} JSON values, and this has {count}")),
    }
}

/// Estimates the bytes that a parsed command takes in memory.
pub(super) fn size_in_memory(text: &str) -> usize {
    text.len() + BYTES_FOR_A_VALUE * count_values(text)
}

/// Parses a JSON object. The errors never quote the text, which may hold a secret.
pub(super) fn object(text: &str) -> Result<Map<String, Value>, String> {
    match serde_json::from_str(text) {
        Ok(Value::Object(fields)) => Ok(fields),
        Ok(_) => Err("a command is a JSON object, such as {\"op\":\"list_meters\"}".to_owned()),
        Err(error) => Err(format!("this is not JSON: {error}")),
    }
}

fn read<T: DeserializeOwned>(tree: Value) -> Result<T, String> {
    Document::of_tree("", tree).deserialize().map_err(|error| {
        let is_plain = error.key.is_empty() || error.cause.starts_with("unknown key");
        let cause = if is_plain { error.cause } else { format!("{}: {}", error.key, error.cause) };
        text::printable(&cause).chars().take(500).collect()
    })
}

impl Request {
    pub(super) fn parse(mut fields: Map<String, Value>, families: &Families) -> Result<Self, String> {
        let name = match fields.shift_remove("op") {
            Some(Value::String(name)) => operations::named(&name)?,
            _ => return Err("a command needs the name of an operation in `op`".to_owned()),
        };
        let summary = summary(&fields);
        let expires = fields.shift_remove("expires").filter(|time| !time.is_null());
        let expires = expires.map(|time| time.as_str().and_then(|text| text.parse().ok()));
        let expires = expires
            .map(|time| time.ok_or("expires: expected a time such as \"2027-03-01T21:00:00Z\""))
            .transpose()?;
        let is_reason =
            |reason: &Value| reason.as_str().is_some_and(|it| it.chars().count() <= MAX_REASON_CHARS);
        if fields.shift_remove("reason").is_some_and(|reason| !reason.is_null() && !is_reason(&reason)) {
            return Err(format!("reason: expected text of up to {MAX_REASON_CHARS} characters"));
        }
        let mut selection = MeterSelection::default();
        if Self::is_for_meters(name) {
            let shared = MeterSelection::KEYS.iter().filter_map(|key| fields.shift_remove_entry(*key));
            selection = read(shared.collect::<Map<_, _>>().into())?;
        }
        let mut operation: Operation = read(Map::from_iter([(name.to_owned(), fields.into())]).into())?;
        operation.check()?;
        let key = if name == "read" { "objects" } else { "object" };
        for object in operation.objects_mut() {
            object.check(families).map_err(|cause| format!("{key}: {cause}"))?;
            object.look_up(families);
        }
        let mut request = Self { name, operation, expires, selection, summary };
        request.hide_secrets();
        Ok(request)
    }

    fn is_for_meters(name: &str) -> bool {
        operations::WRITING.contains(&name) || matches!(name, "read" | "collect" | "redate" | "get_tariff")
    }

    pub(super) fn concerns_meters(&self) -> bool {
        Self::is_for_meters(self.name)
    }

    /// Returns whether it would do harm to run the command late, or twice.
    pub(super) fn acts(&self) -> bool {
        (operations::WRITING.contains(&self.name) && !self.selection.dry_run)
            || matches!(self.name, "reboot" | "upgrade")
    }

    pub(super) fn changes_configuration(&self) -> bool {
        operations::CONFIGURING.contains(&self.name)
    }

    /// The time at which a command without `expires` is given up.
    pub(super) fn usual_expiry(&self, start: Utc) -> Utc {
        let days = if matches!(self.name, "upgrade" | "upgrade_meter") { 7 } else { 1 };
        Utc(start.0 + days * DAY)
    }

    /// A local time is in the unit's zone.
    pub(super) fn not_before(&self, config: &Config) -> Option<Utc> {
        self.selection.not_before.map(|moment| moment.in_zone(config.unit.zone.as_ref()))
    }

    /// When a meter's new firmware is to be activated, if the command names a time.
    pub(super) fn activation(&self, config: &Config) -> Option<Utc> {
        let Operation::UpgradeMeter(Upgrade { activate: Some(Activation::At(moment)), .. }) = self.operation
        else {
            return None;
        };
        Some(moment.in_zone(config.unit.zone.as_ref()))
    }

    pub(super) fn check_times(&self, config: &Config, now: Utc) -> Result<(), String> {
        let check = |(key, time): (&str, Option<Utc>)| match time {
            Some(time) if self.expires.is_some_and(|expires| expires <= time) => {
                Err(format!("`expires` must lie after `{key}`"))
            }
            Some(time) if time.0 - now.0 > MAX_DAYS_AHEAD * DAY => Err(format!(
                "{key}: this may lie up to {MAX_DAYS_AHEAD} days ahead, and the unit's clock shows {now}"
            )),
            _ => Ok(()),
        };
        [("not_before", self.not_before(config)), ("activate", self.activation(config))]
            .into_iter()
            .try_for_each(check)
    }

    /// Whether this meter must be left alone.
    pub(super) fn spares(&self, meter: &str, config: &Config) -> bool {
        self.operation.may_cut_supply() && config.meters.get(meter).is_some_and(|meter| meter.is_protected)
    }

    /// Returns whether the text of the command must stay out of the store.
    pub(super) fn may_hold_secrets(&self) -> bool {
        use Operation::{Action, Backup, ChangePassword, Configure, RotateKeys, Set, Upgrade, UpgradeMeter};
        matches!(
            self.operation,
            Backup(_)
                | ChangePassword(_)
                | Configure(_)
                | Set(_)
                | Action(_)
                | RotateKeys(_)
                | Upgrade(_)
                | UpgradeMeter(_)
        )
    }

    /// Returns the meters that the command is for. A command for the unit has a single empty name.
    pub(super) fn parts(&self, config: &Config, store: &Store) -> Result<Vec<String>, String> {
        if !self.concerns_meters() {
            return Ok(vec![String::new()]);
        }
        if let Some(meter) = self.selection.meter.as_ref().filter(|meter| self.spares(meter, config)) {
            return Err(format!("\"{meter}\": {PROTECTED}"));
        }
        let meters = self.selection.resolve(config, store, self.name == "collect")?;
        // If only some of the meters lack the operation, each of those fails by itself.
        let lacking = |name: &String| config.meters.get(name)?.lacks(self.name);
        match meters.first().and_then(|first| Some((first, lacking(first)?))) {
            Some((first, cause)) if meters.iter().all(|name| lacking(name).is_some()) => {
                Err(format!("\"{first}\": {cause}"))
            }
            _ => Ok(meters),
        }
    }

    fn hide_secrets(&mut self) {
        let hidden: &[&str] = match &self.operation {
            Operation::RotateKeys(_) => &["encryption_key", "authentication_key", "master_key"],
            Operation::ChangePassword(_) => &["password"],
            Operation::UpgradeMeter(upgrade) => {
                upgrade.url.iter().for_each(|url| self.summary["url"] = url.shown().into());
                &["image"]
            }
            Operation::Upgrade(bundle) => {
                bundle.url.iter().for_each(|url| self.summary["url"] = url.shown().into());
                &[]
            }
            Operation::Backup(backup) => {
                backup.upload.iter().for_each(|url| self.summary["upload"] = url.shown().into());
                &[]
            }
            operation if operation.is_secret() => &["value", "parameter"],
            _ => &[],
        };
        for key in hidden {
            self.summary.get_mut(key).into_iter().for_each(|value| *value = "***".into());
        }
    }
}

/// A patch is summarised by the tables that it touches, because any value under a misspelt key may be a
/// secret.
fn summary(fields: &Map<String, Value>) -> Value {
    let shortened = |(key, value): (&String, &Value)| {
        let value = match value.as_object().filter(|_| key == "patch") {
            Some(patch) => patch.iter().flat_map(tables_in).take(MAX_CHANGES_SHOWN).collect(),
            None if value.to_string().len() > MAX_SUMMARY_BYTES => "…".into(),
            None => value.clone(),
        };
        (key.clone(), value)
    };
    fields.iter().map(shortened).collect::<Map<_, _>>().into()
}

fn tables_in((table, keys): (&String, &Value)) -> Vec<String> {
    let short = |path: String| path.chars().take(80).collect();
    match keys.as_object() {
        Some(keys) => {
            keys.keys().take(MAX_CHANGES_SHOWN).map(|key| short(format!("{table}.{key}"))).collect()
        }
        None => vec![short(table.clone())],
    }
}
