//! Loads the user's family files, which may extend or replace the shipped ones. A shipped family is parsed only
//! when it is first needed, because a site uses few of them.

use super::{Family, Recognise, file};
use crate::{
    document::{ConfigError, Document},
    model::{Kind, Layout, text::did_you_mean},
    system,
};
use serde_json::Value;
use std::{
    collections::BTreeMap,
    io,
    path::Path,
    sync::{Arc, OnceLock},
};

/// A file of `config/families`, as `build.rs` lists it.
struct Shipped {
    name: &'static str,
    /// The keys of its table `[recognise]`, or nothing.
    recognise: &'static str,
    /// Most of the names of its profiles and journals.
    profiles: &'static [&'static str],
    /// The file has a table `[modbus]`.
    has_register_map: bool,
    deflated: &'static [u8],
}

const SHIPPED: &[Shipped] = include!(concat!(env!("OUT_DIR"), "/families.rs"));
/// A test builds each of them, so none is `None`.
static BUILT: [OnceLock<Option<Arc<Family>>>; SHIPPED.len()] = [const { OnceLock::new() }; SHIPPED.len()];

/// The keys that a family does not inherit from the family that it extends.
const NOT_INHERITED: [&str; 2] = ["recognise", "discover"];

/// The user's own families, by name. They hide the shipped families of the same names.
#[derive(Clone, Debug)]
pub struct Families(BTreeMap<String, Arc<Family>>);

impl Families {
    /// The shipped families, and those of every `NAME.toml` in `directory`.
    pub(crate) fn load(directory: Option<&Path>) -> Result<Self, ConfigError> {
        Self::with(directory.map_or(Ok(Vec::new()), read_directory)?)
    }

    fn with(mut waiting: Vec<(String, Document)>) -> Result<Self, ConfigError> {
        let (mut trees, mut families) = (BTreeMap::new(), BTreeMap::new());
        while !waiting.is_empty() {
            // A file is loaded after the file that it extends. In a cycle, the first file is loaded anyway,
            // and its error names the missing family.
            let is_ready = |(name, document): &(String, Document)| {
                parent(document)
                    .is_none_or(|parent| parent == name || waiting.iter().all(|other| other.0 != parent))
            };
            let (name, document) = waiting.remove(waiting.iter().position(is_ready).unwrap_or(0));
            let document = with_inherited_keys(&name, document, &trees)?;
            families.insert(name.clone(), Arc::new(file::build(&name, &document)?));
            trees.insert(name, document.tree);
        }
        Ok(Self(families))
    }

    pub fn get(&self, name: &str) -> Option<&Arc<Family>> {
        self.0.get(name).or_else(|| {
            let place = SHIPPED.iter().position(|it| it.name == name)?;
            BUILT[place].get_or_init(|| SHIPPED[place].build().ok().map(Arc::new)).as_ref()
        })
    }

    /// The names are in alphabetical order.
    pub(crate) fn names(&self) -> impl Iterator<Item = &str> + Clone {
        let shipped = SHIPPED.iter().map(|it| it.name).filter(|name| !self.0.contains_key(*name));
        let mut names = Vec::from_iter(self.0.keys().map(String::as_str).chain(shipped));
        names.sort();
        names.into_iter()
    }

    /// Parses each family as it is reached.
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Arc<Family>> {
        self.names().filter_map(|name| self.get(name))
    }

    /// The names of the families that say how their meters are recognised, and what they say.
    pub(crate) fn recognisable(&self) -> impl Iterator<Item = (&str, Recognise)> {
        let shipped = |name: &str| SHIPPED.iter().find(|it| it.name == name)?.recognise();
        self.names().filter_map(move |name| {
            Some((name, self.0.get(name).map_or_else(|| shipped(name), |own| own.recognise.clone())?))
        })
    }

    /// Whether any family has, or may discover, a profile or a journal of this name. The usual names are found
    /// without parsing a family.
    pub(crate) fn may_have_profile(&self, name: &str) -> bool {
        SHIPPED.iter().any(|it| it.profiles.contains(&name) && !self.0.contains_key(it.name))
            || self.iter().any(|family| family.profile(name).is_some() || family.may_discover(name))
    }

    /// The names of the families that have a register map.
    pub(crate) fn register_maps(&self) -> impl Iterator<Item = &str> + Clone {
        let is_shipped = |name: &str| SHIPPED.iter().any(|it| it.name == name && it.has_register_map);
        self.names()
            .filter(move |name| self.0.get(*name).map_or(is_shipped(name), |own| own.modbus.is_some()))
    }

    pub(crate) fn are_same_as(&self, other: &Self) -> bool {
        let [own, others] =
            [self, other].map(|it| it.0.values().map(|family| (&family.name, &family.digest)));
        own.eq(others)
    }

    /// Refuses a name that no profile or journal of this kind can have. Any OBIS code is accepted.
    pub(crate) fn check_profile(&self, kind: Kind, name: &str) -> Result<(), String> {
        let known = || {
            let profiles = self.iter().flat_map(|family| &family.profiles);
            profiles.filter(|profile| profile.kind == kind).map(|profile| profile.name.as_str())
        };
        let is_known = name.parse::<dlms::Obis>().is_ok()
            || (kind == Kind::Readings && Layout::is_pushed(name))
            || known().any(|known| known == name)
            || self.iter().any(|family| family.profile(name).is_none() && family.may_discover(name));
        let noun = if kind == Kind::Events { "journal" } else { "profile" };
        is_known
            .then_some(())
            .ok_or_else(|| format!("no family has a {noun} `{name}`{}", did_you_mean(name, known())))
    }
}

impl Shipped {
    fn recognise(&self) -> Option<Recognise> {
        let table = Some(self.recognise).filter(|it| !it.is_empty())?;
        Document::parse(self.name, table).ok()?.deserialize().ok()
    }

    fn document(&self) -> Result<Document, ConfigError> {
        let text =
            String::from_utf8(system::inflate(&[], self.deflated).unwrap_or_default()).unwrap_or_default();
        let document = Document::parse(&format!("{}.toml (built in)", self.name), &text)?;
        with_inherited_keys(self.name, document, &BTreeMap::new())
    }

    fn build(&self) -> Result<Family, ConfigError> {
        file::build(self.name, &self.document()?)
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

/// `own` has the trees of the user's families that have been loaded so far.
fn with_inherited_keys(
    name: &str,
    mut document: Document,
    own: &BTreeMap<String, Value>,
) -> Result<Document, ConfigError> {
    let Some(parent) = parent(&document) else { return Ok(document) };
    let mut base = match (own.get(parent), SHIPPED.iter().find(|it| it.name == parent)) {
        (Some(tree), _) => tree.clone(),
        (None, Some(shipped)) => shipped.document()?.tree,
        (None, None) => {
            let hint =
                did_you_mean(parent, own.keys().map(String::as_str).chain(SHIPPED.iter().map(|it| it.name)));
            return Err(
                document.error(&["extends"], format!("there is no family `{parent}` to extend{hint}"))
            );
        }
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
    Ok(document)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_shipped_family_builds() {
        for shipped in SHIPPED {
            let family = shipped.build().unwrap();
            assert_eq!(format!("{:?}", family.recognise), format!("{:?}", shipped.recognise()));
            assert!(shipped.profiles.iter().all(|name| family.profile(name).is_some()), "{}", shipped.name);
            assert_eq!(family.modbus.is_some(), shipped.has_register_map, "{}", shipped.name);
        }
        assert!(SHIPPED.iter().any(|it| it.recognise().is_some() && !it.profiles.is_empty()));
    }
}
