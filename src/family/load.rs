//! Loads the shipped family files, and then the user's files, which may extend or replace them.

use super::{Family, file};
use crate::{
    document::{ConfigError, Document},
    model::{Kind, Layout, text::did_you_mean},
};
use serde_json::Value;
use std::{
    collections::BTreeMap,
    io,
    path::Path,
    sync::{Arc, LazyLock},
};

/// Each family comes after the family that it extends.
const SHIPPED: &[(&str, &str)] = &[
    ("generic", include_str!("../../config/families/generic.toml")),
    ("iec62056-21", include_str!("../../config/families/iec62056-21.toml")),
    ("spodes", include_str!("../../config/families/spodes.toml")),
    ("mercury", include_str!("../../config/families/mercury.toml")),
    ("faham-2", include_str!("../../config/families/faham-2.toml")),
    ("argo-heat", include_str!("../../config/families/argo-heat.toml")),
    ("idis", include_str!("../../config/families/idis.toml")),
    ("dsmr", include_str!("../../config/families/dsmr.toml")),
    ("is15959", include_str!("../../config/families/is15959.toml")),
    ("native", include_str!("../../config/families/native.toml")),
    ("mercury-230", include_str!("../../config/families/mercury-230.toml")),
    ("mercury-200", include_str!("../../config/families/mercury-200.toml")),
    // Energomera.

    // M-Bus.

    // Modbus.

    // P1 and SML.
];

/// The keys that a family does not inherit from the family that it extends.
const NOT_INHERITED: [&str; 2] = ["recognise", "discover"];

#[derive(Clone, Debug)]
pub struct Families(BTreeMap<String, Arc<Family>>);

impl Families {
    /// The shipped families, and those of every `NAME.toml` in `directory`.
    pub(crate) fn load(directory: Option<&Path>) -> Result<Self, ConfigError> {
        static BUILT_IN: LazyLock<Result<Families, ConfigError>> =
            LazyLock::new(|| Families::with(Vec::new()));
        let own = directory.map_or(Ok(Vec::new()), read_directory)?;
        if own.is_empty() { BUILT_IN.clone() } else { Self::with(own) }
    }

    fn with(mut waiting: Vec<(String, Document)>) -> Result<Self, ConfigError> {
        let mut loader = Loader::default();
        for &(name, text) in SHIPPED {
            loader.add(name, Document::parse(&format!("{name}.toml (built in)"), text)?)?;
        }
        while !waiting.is_empty() {
            // A file is loaded after the file that it extends. In a cycle, the first file is loaded anyway,
            // and its error names the missing family.
            let is_ready = |(name, document): &(String, Document)| {
                parent(document)
                    .is_none_or(|parent| parent == name || waiting.iter().all(|other| other.0 != parent))
            };
            let (name, document) = waiting.remove(waiting.iter().position(is_ready).unwrap_or(0));
            loader.add(&name, document)?;
        }
        Ok(Self(loader.families))
    }

    pub fn get(&self, name: &str) -> Option<&Arc<Family>> {
        self.0.get(name)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Arc<Family>> {
        self.0.values()
    }

    /// Refuses a name that no profile or journal of this kind can have. Any OBIS code is accepted.
    pub(crate) fn check_profile(&self, kind: Kind, name: &str) -> Result<(), String> {
        let profiles = self.iter().flat_map(|family| &family.profiles).filter(|profile| profile.kind == kind);
        let known: Vec<&str> = profiles.map(|profile| profile.name.as_str()).collect();
        let is_known = known.contains(&name)
            || name.parse::<dlms::Obis>().is_ok()
            || (kind == Kind::Readings && Layout::is_pushed(name))
            || self.iter().any(|family| family.profile(name).is_none() && family.may_discover(name));
        let noun = if kind == Kind::Events { "journal" } else { "profile" };
        is_known
            .then_some(())
            .ok_or_else(|| format!("no family has a {noun} `{name}`{}", did_you_mean(name, known)))
    }
}

fn parent(document: &Document) -> Option<&str> {
    document.tree.get("extends")?.as_str()
}

fn read_directory(directory: &Path) -> Result<Vec<(String, Document)>, ConfigError> {
    let listing = std::fs::read_dir(directory).and_then(|entries| {
        entries.map(|entry| entry.map(|entry| entry.path())).collect::<io::Result<Vec<_>>>()
    });
    let mut paths = listing.map_err(|error| ConfigError::in_file(directory, error))?;
    paths.sort();
    let mut documents = Vec::new();
    for path in paths {
        let name = path.file_stem().unwrap_or_default().to_string_lossy().to_lowercase();
        // Editors and file managers leave hidden files beside the real file.
        if path.extension().is_some_and(|end| end.eq_ignore_ascii_case("toml")) && !name.starts_with('.') {
            documents.push((name, Document::read(&path)?));
        }
    }
    Ok(documents)
}

#[derive(Default)]
struct Loader {
    trees: BTreeMap<String, Value>,
    families: BTreeMap<String, Arc<Family>>,
}

impl Loader {
    fn add(&mut self, name: &str, mut document: Document) -> Result<(), ConfigError> {
        if let Some(parent) = parent(&document) {
            let Some(mut base) = self.trees.get(parent).cloned() else {
                let hint = did_you_mean(parent, self.trees.keys().map(String::as_str));
                return Err(
                    document.error(&["extends"], format!("there is no family `{parent}` to extend{hint}"))
                );
            };
            if parent != name
                && let Some(base) = base.as_object_mut()
            {
                base.retain(|key, _| !NOT_INHERITED.contains(&key.as_str()));
                // The generic family's profiles are guesses; a named family lists its own.
                if parent == "generic" {
                    base.retain(|key, _| key != "profile" && key != "journal");
                }
            }
            document.lay_over(&base);
        }
        self.families.insert(name.to_owned(), Arc::new(file::build(name, &document)?));
        self.trees.insert(name.to_owned(), document.tree);
        Ok(())
    }
}
