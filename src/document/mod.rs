//! Files that people write: their encoding, their TOML, and errors that point at a line.

pub(crate) mod encoding;
pub(crate) mod json;
pub(crate) mod patch;
mod scalars;
mod toml_tree;
mod tree_reader;

pub(crate) use scalars::{Bytes, Interval, Period};

use crate::model::text::{did_you_mean, printable};
use patch::{METERS, PatchText};
use serde::de::DeserializeOwned;
use serde_json::Value;
use std::{
    collections::HashSet,
    fmt,
    path::Path,
    sync::{Arc, OnceLock},
};
use tree_reader::{FailedKeys, TreeReader};

/// Room for about 50,000 meters.
pub(crate) const MAX_FILE_BYTES: u64 = 8 << 20;

/// An error in a user's file. It never quotes the line, which may contain a secret.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ConfigError {
    pub(crate) file: String,
    pub(crate) line: Option<usize>,
    pub(crate) key: String,
    pub(crate) cause: String,
}

impl ConfigError {
    pub(crate) fn in_file(file: &Path, cause: impl fmt::Display) -> Self {
        Self { file: file.display().to_string(), line: None, key: String::new(), cause: cause.to_string() }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = self.line.map_or_else(String::new, |line| format!(":{line}"));
        let key = if self.key.is_empty() { String::new() } else { format!(" {}:", self.key) };
        out.write_str(&printable(&format!("{}{line}:{key} {}", self.file, self.cause)))
    }
}

/// All errors that one pass could find.
#[derive(Debug, thiserror::Error)]
#[error("{}", .0.iter().map(ConfigError::to_string).collect::<Vec<_>>().join("\n"))]
pub struct ConfigErrors(pub(crate) Vec<ConfigError>);

impl From<ConfigError> for ConfigErrors {
    fn from(error: ConfigError) -> Self {
        Self(vec![error])
    }
}

/// A TOML file as a JSON tree, which merge patches can address, and the line of each key.
#[derive(Clone, Default)]
pub(crate) struct Document {
    file: String,
    pub(crate) tree: Value,
    /// The text, and the line of each key. The lines take more memory than the tree, so they are computed
    /// only for an error.
    source: Arc<(String, OnceLock<toml_tree::Lines>)>,
    /// The merge patch that has been applied to `tree`: its file, its text and its tree. The patch's tree is
    /// built only for an error.
    patched: Option<(String, PatchText, OnceLock<Value>)>,
    /// The file's meters that the patch has changed or removed.
    patched_meters: HashSet<String>,
}

/// The keys of one meter.
pub(crate) enum MeterTable<'a> {
    Tree(Value),
    /// The JSON of a merge patch that makes the table.
    Patch(&'a str),
}

impl MeterTable<'_> {
    pub(crate) fn into_tree(self) -> Value {
        match self {
            Self::Tree(tree) => tree,
            Self::Patch(text) => {
                let mut tree = Value::Null;
                patch::apply(&mut tree, patch::tree_of(text));
                tree
            }
        }
    }
}

pub(crate) fn read_text(path: &Path) -> Result<String, ConfigError> {
    let bytes =
        encoding::read_limited(path, MAX_FILE_BYTES).map_err(|error| ConfigError::in_file(path, error))?;
    encoding::decode(&bytes)
        .map_err(|error| ConfigError { line: error.line, ..ConfigError::in_file(path, &error.cause) })
}

pub(crate) fn checksum(text: &str) -> u32 {
    let mut crc = flate2::Crc::new();
    crc.update(text.as_bytes());
    crc.sum()
}

impl Document {
    pub(crate) fn read(path: &Path) -> Result<Self, ConfigError> {
        Self::parse(&path.display().to_string(), &read_text(path)?)
    }

    pub(crate) fn parse(file: &str, text: &str) -> Result<Self, ConfigError> {
        let tree = toml_tree::parse(file, text)?;
        Ok(Self { source: Arc::new((text.to_owned(), OnceLock::new())), ..Self::of_tree(file, tree) })
    }

    pub(crate) fn text(&self) -> &str {
        &self.source.0
    }

    pub(crate) fn checksum(&self) -> u32 {
        checksum(self.text())
    }

    /// Makes a document from JSON. Its errors have no line numbers.
    pub(crate) fn of_tree(name: &str, tree: Value) -> Self {
        Self { file: name.to_owned(), tree, ..Self::default() }
    }

    /// Applies a merge patch, except for its [`added_meters`](Self::added_meters). An error in a key that the
    /// patch sets will name `source`.
    pub(crate) fn patch(&mut self, source: &Path, patch: &PatchText) {
        let mut change = Value::from(patch.without_meters().clone());
        if patch.meters().next().is_some() {
            let written = self.tree[METERS].as_object().into_iter();
            let changed = written.flat_map(|file| patch.meters().filter(|(name, _)| file.contains_key(name)));
            let changed = patch::Patch::from_iter(changed.map(|(name, table)| (name, patch::tree_of(table))));
            self.patched_meters = changed.keys().cloned().collect();
            change[METERS] = changed.into();
        }
        patch::apply(&mut self.tree, change);
        self.patched = Some((source.display().to_string(), patch.clone(), OnceLock::new()));
    }

    /// The meters that only the patch has. They are not in `tree`, because there may be thousands.
    pub(crate) fn added_meters(&self) -> impl Iterator<Item = (String, MeterTable<'_>)> {
        let meters = self.patched.iter().flat_map(|(_, patch, _)| patch.meters());
        let added = meters.filter(|(name, table)| *table != "null" && !self.patched_meters.contains(name));
        added.map(|(name, table)| (name, MeterTable::Patch(table)))
    }

    /// Builds an error that points at the key, or else at the nearest enclosing table that the file has.
    pub(crate) fn error(&self, path: &[&str], cause: impl fmt::Display) -> ConfigError {
        let path: Vec<String> = path.iter().map(|key| (*key).to_owned()).collect();
        let lines = self.source.1.get_or_init(|| toml_tree::lines(&self.source.0));
        let known = (1..=path.len()).rev().find(|length| lines.contains_key(&path[..*length])).unwrap_or(0);
        let sets_it = |patch| {
            let (depth, settles) = patch::reach(patch, &path);
            settles || depth > known
        };
        let (file, line) = match &self.patched {
            Some((source, patch, tree)) if sets_it(tree.get_or_init(|| patch.to_patch().into())) => {
                (source, None)
            }
            _ => (&self.file, lines.get(&path[..known]).copied()),
        };
        ConfigError { file: file.clone(), line, key: path.join("."), cause: cause.to_string() }
    }

    pub(crate) fn deserialize<T: DeserializeOwned>(&self) -> Result<T, ConfigError> {
        self.read_from::<T, false>(&self.tree, &[])
    }

    /// For a document that contains secrets. It refuses a list in place of a table, so every value has a key.
    pub(crate) fn deserialize_strictly<T: DeserializeOwned>(&self) -> Result<T, ConfigError> {
        self.deserialize_part(&self.tree, &[])
    }

    /// Deserializes, strictly, a table that has been taken from `path`.
    pub(crate) fn deserialize_part<T: DeserializeOwned>(
        &self,
        part: &Value,
        path: &[&str],
    ) -> Result<T, ConfigError> {
        self.read_from::<T, true>(part, path)
    }

    fn read_from<T: DeserializeOwned, const STRICT: bool>(
        &self,
        part: &Value,
        path: &[&str],
    ) -> Result<T, ConfigError> {
        let failed = FailedKeys::default();
        T::deserialize(TreeReader::<STRICT>(part, &failed))
            .map_err(|error| self.deserialize_error(path, &failed, &error))
    }

    fn deserialize_error(
        &self,
        path: &[&str],
        failed: &FailedKeys,
        error: &serde_json::Error,
    ) -> ConfigError {
        let failed = failed.borrow();
        let path = Vec::from_iter(path.iter().copied().chain(failed.iter().rev().map(String::as_str)));
        self.error(&path, in_plain_words(&error.to_string()))
    }

    /// Merges this document into `base`, table by table. This document's values win.
    pub(crate) fn lay_over(&mut self, base: &Value) {
        let top = std::mem::replace(&mut self.tree, base.clone());
        patch::apply(&mut self.tree, top);
    }
}

/// Rewords serde's messages for people who write TOML and not Rust.
fn in_plain_words(message: &str) -> String {
    let quoted: Vec<&str> = message.split('`').skip(1).step_by(2).collect();
    if let [typed, known @ ..] = quoted.as_slice() {
        let hint = did_you_mean(typed, known.iter().copied());
        let choices = known.join(", ");
        if message.starts_with("unknown field") {
            let hint = if hint.is_empty() && !known.is_empty() {
                format!("; the keys here are {choices}")
            } else {
                hint
            };
            return format!("unknown key `{typed}`{hint}");
        }
        if message.starts_with("unknown variant") {
            return format!("`{typed}` is not one of {choices}{hint}");
        }
        if message.starts_with("missing field") {
            return format!("the key `{typed}` is missing");
        }
    }
    let Some((found, wanted)) =
        message.strip_prefix("invalid ").and_then(|rest| rest.rsplit_once(", expected "))
    else {
        return message.to_owned();
    };
    let wanted = match wanted {
        "u8" => "a whole number from 0 to 255",
        "u16" => "a whole number from 0 to 65535",
        "u32" | "u64" | "usize" => "a whole number, 0 or more",
        "i8" => "a whole number from -128 to 127",
        "i64" => "a whole number",
        "a JSON number" => "a number",
        "a string" | "path string" | "string or map" => "text in quotes",
        "socket address" => "an address such as \"0.0.0.0:4061\"",
        "a boolean" => "true or false",
        "a sequence" => "a list in square brackets",
        table if table == "a map" || table.starts_with("struct ") => "a table",
        other => other,
    };
    // Text in the wrong place may be a misplaced secret, so it is not repeated.
    let found = found.split_once(": ").map_or(found, |(_, found)| found);
    let found = match found {
        text if text.starts_with("string") => "text in quotes",
        "sequence" => "a list",
        "map" => "a table",
        other => other,
    };
    format!("expected {wanted}, found {found}")
}
