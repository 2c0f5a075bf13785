//! The configuration as remote users see and change it.

use super::Layers;
use crate::document::{
    ConfigError, ConfigErrors, Document, MeterTable,
    patch::{self, METERS, Patch, PatchText},
};
use serde::{Serialize, Serializer, ser::SerializeMap};
use serde_json::{Value, value::RawValue};
use std::path::{Component, Path};

/// Replaces a secret in the published configuration. In a patch it means "keep the secret", so a user can
/// send the published configuration back.
const MASK: &str = "***";
pub(crate) const SECRETS: [&str; 7] = [
    "password",
    "control_password",
    "password_hash",
    "encryption_key",
    "authentication_key",
    "master_key",
    "key_pem",
];
const PATHS: [&str; 3] = ["ca_file", "cert_file", "key_file"];
const SERIAL_PORTS: [&str; 4] = ["/dev/tty", "/dev/serial/", "/dev/pts/", "/dev/rs485"];

/// The keys that a patch cannot set. If it could set the id, a unit would accept commands that were signed
/// for another unit.
pub(super) const FILE_ONLY: [&[&str]; 5] = [
    &["unit", "id"],
    &["unit", "data_dir"],
    &["unit", "families_dir"],
    &["commands"],
    &["report", "80020", "folder"],
];

/// The files with secrets and certificates that a configuration names.
pub(crate) fn named_files(tree: &Value) -> Vec<&str> {
    let entries = tree.as_object().into_iter().flatten();
    entries
        .flat_map(|(key, value)| match (value.as_str(), value["file"].as_str()) {
            (Some(file), _) if PATHS.contains(&key.as_str()) => vec![file],
            (_, Some(file)) if SECRETS.contains(&key.as_str()) => vec![file],
            _ => named_files(value),
        })
        .collect()
}

/// A configuration with its secrets masked. The name of a file that contains a secret is not masked.
pub(super) fn masked(document: &Document) -> Box<RawValue> {
    serde_json::value::to_raw_value(&Masked(&document.tree, document)).unwrap_or_default()
}

/// A part of the document's tree.
struct Masked<'a>(&'a Value, &'a Document);

impl Serialize for Masked<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let Self(tree, document) = *self;
        let Value::Object(table) = tree else { return tree.serialize(out) };
        let (mut out, mask) = (out.serialize_map(None)?, Value::from(MASK));
        for (key, value) in table {
            let is_secret =
                SECRETS.contains(&key.as_str()) && (value.is_string() || value["hex"].is_string());
            out.serialize_entry(key, &Masked(if is_secret { &mask } else { value }, document))?;
        }
        let is_of_meters = std::ptr::eq(tree, &document.tree[METERS]);
        for (name, table) in is_of_meters.then(|| document.added_meters()).into_iter().flatten() {
            match without_secrets(&table) {
                Some(text) => out.serialize_entry(&name, text)?,
                None => out.serialize_entry(&name, &Masked(&table.into_tree(), document))?,
            }
        }
        out.end()
    }
}

/// The text of a table that can be shown as it is. An escape might hide the key of a secret.
fn without_secrets<'a>(table: &MeterTable<'a>) -> Option<&'a RawValue> {
    let MeterTable::Patch(text) = *table else { return None };
    let is_plain = !text.contains('\\') && !text.contains("null");
    (is_plain && !text.split('"').any(|word| SECRETS.contains(&word)))
        .then(|| serde_json::from_str(text).ok())?
}

impl Layers {
    /// Returns the overlay's patch with `change` merged in. The result contains only what differs from the
    /// file.
    pub fn with_change(&self, change: &Patch) -> Result<PatchText, ConfigErrors> {
        let change = Value::from(change.clone());
        let names_all = change.get(METERS).is_some_and(|meters| !meters.is_object());
        // What the overlay says of the file's meters is compared with the file again.
        let needs = |name: &str, table: &str| {
            names_all
                || table == "null"
                || [&change, &self.file.tree].iter().any(|it| it[METERS].get(name).is_some())
        };
        self.patch().change_part(needs, |part| self.merge(part, change.clone()))
    }

    fn merge(&self, patch: PatchText, mut change: Value) -> Result<PatchText, ConfigErrors> {
        let mut tree = self.tree_with(&patch);
        self.check_change(&mut change, &tree, &mut Vec::new())?;
        if patch::is_no_op(&tree, &change) {
            return Ok(patch);
        }
        let old = tree["mqtt"].clone();
        patch::apply(&mut tree, change.clone());
        let new = &tree["mqtt"];
        let is_given = change["mqtt"]["password"].is_string();
        if old["url"] != new["url"]
            && !new["password"].is_null()
            && old["password"] == new["password"]
            && !is_given
        {
            let cause = "another broker is not sent the present password; give the password with the url";
            return Err(ConfigError {
                key: "mqtt.password".to_owned(),
                ..ConfigError::in_file(Path::new("patch"), cause)
            }
            .into());
        }
        self.patch_for(tree)
    }

    /// The file with its overlay.
    pub(crate) fn tree(&self) -> Value {
        self.tree_with(self.patch())
    }

    pub(crate) fn tree_with(&self, patch: &PatchText) -> Value {
        let mut tree = self.file.tree.clone();
        patch::apply(&mut tree, patch.to_patch().into());
        tree
    }

    /// The overlay's patch that turns the file into `tree`.
    pub(crate) fn patch_for(&self, tree: Value) -> Result<PatchText, ConfigErrors> {
        let text = PatchText::try_from(patch::between(&self.file.tree, tree));
        text.map_err(|cause| ConfigError::in_file(Path::new("patch"), cause).into())
    }

    /// Removes masked secrets from `change`, and refuses a value that names a local file.
    fn check_change(
        &self,
        change: &mut Value,
        before: &Value,
        path: &mut Vec<String>,
    ) -> Result<(), ConfigError> {
        let refuse = |path: &[String], cause: &str| {
            Err(ConfigError { key: path.join("."), ..ConfigError::in_file(Path::new("patch"), cause) })
        };
        if change == before {
            return Ok(());
        }
        let keys: Vec<&str> = path.iter().map(String::as_str).collect();
        match (&keys[..], &*change) {
            (_, Value::String(text)) if text == MASK => {
                return refuse(path, "there is no secret here to keep");
            }
            ([.., secret, "file" | "credential"], Value::String(_)) if SECRETS.contains(secret) => {
                return refuse(path, "a patch cannot name a file; give the secret itself");
            }
            (["mqtt" | "web", key], Value::String(_)) if PATHS.contains(key) => {
                return refuse(path, "a patch cannot name a file; use ca_pem, cert_pem and key_pem");
            }
            (["bus", _, "serial"] | ["gateway", "serial"], Value::String(port))
                if !is_serial_port(&self.directory().join(port)) =>
            {
                return refuse(
                    path,
                    "a patch can name only a serial port, such as /dev/ttyS1 or one under /dev/serial",
                );
            }
            _ => {}
        }
        let Some(table) = change.as_object_mut() else { return Ok(()) };
        table.retain(|key, value| {
            !(*value == MASK && SECRETS.contains(&key.as_str()) && before.get(key).is_some())
        });
        for (key, value) in table {
            path.push(key.clone());
            self.check_change(value, &before[key], path)?;
            path.pop();
        }
        Ok(())
    }
}

/// Only serial ports are allowed, because merely opening some other devices activates them. The path need not
/// exist, because an adapter may be plugged in later.
fn is_serial_port(path: &Path) -> bool {
    let path = path.canonicalize().unwrap_or_else(|_| path.to_owned());
    let name = path.to_string_lossy();
    let is_console =
        name.strip_prefix("/dev/tty").is_some_and(|rest| rest.bytes().all(|it| it.is_ascii_digit()));
    SERIAL_PORTS.iter().any(|start| name.starts_with(start))
        && !is_console
        && !name.ends_with("ptmx")
        && path.components().all(|part| part != Component::ParentDir)
}
