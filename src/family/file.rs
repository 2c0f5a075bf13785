//! The keys of a family file. docs/families.md describes them.

use super::{
    Family, Object, Profile,
    object::{Code, Pattern},
};
use crate::{
    document::{Document, Interval, Mistake},
    model::{Kind, text::did_you_mean},
};
use serde::Deserialize;
use sha2::{Digest, Sha256};
use std::collections::{BTreeMap, HashMap};

const MAX_PROFILES: usize = 256;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(rename = "extends")]
    _extends: Option<String>,
    recognise: Option<Recognise>,
    #[serde(default)]
    discover: bool,
    max_list: Option<std::num::NonZeroUsize>,
    #[serde(default)]
    ratios_applied: Vec<Switch>,
    #[serde(default)]
    passport: BTreeMap<String, Vec<Object>>,
    #[serde(default)]
    profile: BTreeMap<String, ProfileKeys>,
    #[serde(default)]
    journal: BTreeMap<String, JournalKeys>,
    #[serde(default)]
    codes: BTreeMap<String, BTreeMap<i64, String>>,
    #[serde(default)]
    names: BTreeMap<Pattern, String>,
    #[serde(default)]
    bits: BTreeMap<Pattern, BTreeMap<u32, String>>,
    #[serde(default)]
    quality: BTreeMap<Pattern, BTreeMap<u32, String>>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Recognise {
    /// Of the families that fit, the highest rank wins.
    #[serde(default = "Recognise::above_the_shipped")]
    pub(crate) rank: i32,
    /// Beginnings of the logical device name; empty for any.
    #[serde(default)]
    pub(crate) makers: Vec<String>,
    #[serde(default)]
    pub(crate) all: Vec<Object>,
    #[serde(default)]
    pub(crate) any: Vec<Object>,
}

impl Recognise {
    fn above_the_shipped() -> i32 {
        100
    }
}

/// One bit of an object's value.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Switch {
    pub(crate) object: Object,
    pub(crate) bit: u32,
}

#[derive(Clone, Debug)]
pub(crate) struct Bits {
    pub(super) names: BTreeMap<u32, String>,
    /// The word speaks of the other values in its row.
    pub(crate) is_quality: bool,
}

/// When the meter adds a row.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Rows {
    /// At the capture period that the meter states.
    #[default]
    Periodic,
    Hourly,
    Daily,
    Monthly,
    Irregular,
    OnDemand,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ProfileKeys {
    obis: Pattern,
    #[serde(default)]
    rows: Rows,
    every: Option<Interval>,
    scalers: Option<Code>,
    time: Option<Code>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct JournalKeys {
    obis: Pattern,
    every: Option<Interval>,
    time: Option<Code>,
    code: Option<Code>,
    /// A table under `[codes]`; the journal's own name by default.
    codes: Option<String>,
    reprograms_except: Option<Vec<i64>>,
}

pub(super) fn build(name: &str, document: &Document) -> Result<Family, Mistake> {
    let file: File = document.deserialize()?;
    if file.passport.get("serial").is_none_or(Vec::is_empty) {
        let cause = "a family needs the object that holds the serial number; or add extends = \"generic\"";
        return Err(document.mistake(&["passport", "serial"], cause));
    }
    let mut profiles = Profiles { document, all: Vec::new() };
    for (name, keys) in &file.journal {
        let table = keys.codes.as_ref().unwrap_or(name);
        if keys.codes.is_some() && !file.codes.contains_key(table) {
            let hint = did_you_mean(table, file.codes.keys().map(String::as_str));
            return Err(
                document.mistake(&["journal", name, "codes"], format!("there is no [codes.{table}]{hint}"))
            );
        }
        profiles.add("journal", name, &keys.obis, |obis, name| Profile {
            every: keys.every,
            time: keys.time.map(|code| code.0),
            code: keys.code.map(|code| code.0),
            codes: file.codes.get(table).cloned().unwrap_or_default(),
            reprograms_except: keys.reprograms_except.clone(),
            ..Profile::plain(name, obis, Kind::Events, Rows::Irregular)
        })?;
    }
    for (name, keys) in &file.profile {
        profiles.add("profile", name, &keys.obis, |obis, name| Profile {
            every: keys.every,
            scalers: keys.scalers.map(|code| code.0),
            time: keys.time.map(|code| code.0),
            ..Profile::plain(name, obis, Kind::Readings, keys.rows)
        })?;
    }
    let mut bits = HashMap::new();
    for (table, is_quality) in [(&file.bits, false), (&file.quality, true)] {
        for (pattern, names) in table {
            bits.extend(pattern.named("").map(|(obis, _)| (obis, Bits { names: names.clone(), is_quality })));
        }
    }
    // In the file's order, so that a name replaces one that it inherits under another pattern.
    let in_order = document.tree["names"].as_object().into_iter().flatten();
    let patterns = in_order.filter_map(|(key, _)| file.names.get_key_value(&key.parse().ok()?));
    Ok(Family {
        name: name.to_owned(),
        digest: hex::encode(&Sha256::digest(document.tree.to_string())[..8]),
        names: patterns.flat_map(|(pattern, name)| pattern.named(name)).collect(),
        recognise: file.recognise,
        passport: file.passport,
        profiles: profiles.all,
        discover: file.discover,
        max_list: file.max_list.map(usize::from),
        ratios_applied: file.ratios_applied,
        bits,
    })
}

impl Profile {
    /// A profile that only the meter's object list tells of. It goes by its OBIS code.
    pub(crate) fn discovered(obis: dlms::Obis) -> Self {
        // DLMS keeps C = 99, D = 97 and 98 for logs of power failures and of events.
        let (kind, rows) = match obis.0 {
            [_, _, 99, 97 | 98, ..] => (Kind::Events, Rows::Irregular),
            _ => (Kind::Readings, Rows::Periodic),
        };
        Self::plain(obis.to_string(), obis, kind, rows)
    }

    fn plain(name: String, obis: dlms::Obis, kind: Kind, rows: Rows) -> Self {
        let codes = BTreeMap::new();
        Self {
            name,
            obis,
            kind,
            rows,
            every: None,
            scalers: None,
            time: None,
            code: None,
            codes,
            reprograms_except: None,
        }
    }
}

struct Profiles<'a> {
    document: &'a Document,
    all: Vec<Profile>,
}

impl Profiles<'_> {
    fn add(
        &mut self,
        table: &str,
        key: &str,
        pattern: &Pattern,
        make: impl Fn(dlms::Obis, String) -> Profile,
    ) -> Result<(), Mistake> {
        for (obis, name) in pattern.named(key) {
            let fits_a_topic =
                name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte));
            let twin = self.all.iter().find(|other| other.name == name || other.obis == obis);
            let cause = if !fits_a_topic || !(1..=64).contains(&name.len()) {
                "a name takes up to 64 of the letters A-Z, digits, `_`, `-` and `.`".to_owned()
            } else if let Some(twin) = twin {
                format!("`{name}` ({obis}) has the same name or OBIS code as `{}` ({})", twin.name, twin.obis)
            } else if self.all.len() == MAX_PROFILES {
                format!("a family takes up to {MAX_PROFILES} profiles and journals")
            } else {
                self.all.push(make(obis, name));
                continue;
            };
            return Err(self.document.mistake(&[table, key], cause));
        }
        Ok(())
    }
}
