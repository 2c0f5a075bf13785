//! The keys of a family file. docs/families.md describes them.

use super::{
    Bits, Control, Family, ModeC, Object, ObjectGroup, Profile,
    alarms::{Alarms, Pushes},
    bits::Legend,
    catalogue::{self, Catalogue, EntryKeys},
    cim, fits_a_topic,
    in_order::InOrder,
    object::{AttributePattern, Attributes, Code, Pattern, Unit},
};
use crate::{
    document::{ConfigError, Document, Interval},
    model::{Kind, Layout, Protocol, Scale, Scaling, cosem::limiter, text::did_you_mean},
};
use serde::Deserialize;
use sha2::{Digest, Sha256};
use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

const MAX_PROFILES: usize = 256;
pub(crate) const MAX_COLUMNS: usize = 512;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(rename = "extends")]
    _extends: Option<String>,
    #[serde(default)]
    protocol: Protocol,
    recognise: Option<Recognise>,
    #[serde(default)]
    discover: bool,
    #[serde(default)]
    succeeds_generic: bool,
    #[serde(default)]
    present_values: Vec<Attributes>,
    max_list: Option<std::num::NonZeroUsize>,
    #[serde(default)]
    ratios_applied: Vec<Switch>,
    #[serde(default)]
    mode_c: ModeC,
    modbus: Option<super::modbus::Keys>,
    #[serde(default)]
    control: Control,
    #[serde(default)]
    alarms: Alarms,
    #[serde(default)]
    push: Pushes,
    #[serde(default)]
    cim: cim::Keys,
    #[serde(default)]
    reports: super::reports::Reports,
    #[serde(default)]
    passport: BTreeMap<String, Vec<Object>>,
    #[serde(default)]
    profile: BTreeMap<String, ProfileKeys>,
    #[serde(default)]
    journal: BTreeMap<String, JournalKeys>,
    #[serde(default)]
    codes: BTreeMap<String, Arc<BTreeMap<i64, String>>>,
    #[serde(default)]
    names: InOrder<Pattern, String>,
    #[serde(default)]
    objects: InOrder<catalogue::Key, EntryKeys>,
    #[serde(default)]
    text: Vec<Pattern>,
    #[serde(default)]
    periods: BTreeMap<u8, String>,
    #[serde(default)]
    scales: InOrder<Pattern, ScaleKeys>,
    #[serde(default)]
    bits: InOrder<AttributePattern, Arc<BTreeMap<u32, String>>>,
    #[serde(default)]
    quality: InOrder<AttributePattern, Arc<BTreeMap<u32, String>>>,
    #[serde(default)]
    values: InOrder<AttributePattern, Arc<BTreeMap<u32, String>>>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Recognise {
    /// If several families match, the family with the highest rank is chosen.
    #[serde(default = "Recognise::above_the_shipped")]
    pub(crate) rank: i32,
    /// Prefixes of the logical device name. An empty list matches any name.
    #[serde(default)]
    pub(crate) makers: Vec<String>,
    #[serde(default)]
    pub(crate) all: Vec<Object>,
    #[serde(default)]
    pub(crate) any: Vec<ObjectGroup>,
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
    /// When set, this bit overrules the others.
    #[serde(default)]
    pub(crate) forbids: bool,
}

/// The scale that a family's standard defines for a value. Without a `scaler`, the scale is unknown.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ScaleKeys {
    scaler: Option<i8>,
    unit: Option<Unit>,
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
    /// The meter keeps only its last few rows, so the rows between two reads are not missed.
    Latest,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ProfileKeys {
    obis: Option<Pattern>,
    #[serde(default)]
    objects: Vec<Attributes>,
    #[serde(default)]
    rows: Rows,
    every: Option<Interval>,
    #[serde(default)]
    own_schedule: bool,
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
    /// The name of a table under `[codes]`. The default is the journal's own name.
    codes: Option<String>,
    reprograms_except: Option<Vec<i64>>,
}

pub(super) fn build(name: &str, document: &Document) -> Result<Family, ConfigError> {
    let file: File = document.deserialize()?;
    if file.passport.get("serial").is_none_or(Vec::is_empty) {
        let cause = "a family needs the object that holds the serial number; or add extends = \"generic\"";
        return Err(document.error(&["passport", "serial"], cause));
    }
    let mut profiles = Profiles { document, all: Vec::new() };
    for (name, keys) in &file.journal {
        let table = keys.codes.as_ref().unwrap_or(name);
        if keys.codes.is_some() && !file.codes.contains_key(table) {
            let hint = did_you_mean(table, file.codes.keys().map(String::as_str));
            return Err(
                document.error(&["journal", name, "codes"], format!("there is no [codes.{table}]{hint}"))
            );
        }
        profiles.add("journal", name, keys.obis.named(name), |obis, name| Profile {
            every: keys.every,
            time: keys.time.map(|code| code.0),
            code: keys.code.map(|code| code.0),
            codes: file.codes.get(table).cloned().unwrap_or_default(),
            reprograms_except: keys.reprograms_except.clone(),
            ..Profile::plain(name, obis, Kind::Events, Rows::Irregular)
        })?;
    }
    for (name, keys) in &file.profile {
        let objects: Arc<[_]> =
            keys.objects.iter().flat_map(|listed| &listed.0).take(MAX_COLUMNS + 1).copied().collect();
        if objects.len() > MAX_COLUMNS {
            let cause = format!("a profile takes up to {MAX_COLUMNS} objects");
            return Err(document.error(&["profile", name, "objects"], cause));
        }
        let codes = match &keys.obis {
            Some(pattern) => pattern.named(name).collect(),
            None if objects.is_empty() => {
                return Err(document.error(&["profile", name], "a profile needs `obis` or `objects`"));
            }
            None => vec![(Layout::code_of_listed(name), name.clone())],
        };
        let rows = if objects.is_empty() { keys.rows } else { Rows::OnDemand };
        profiles.add("profile", name, codes, |obis, name| Profile {
            every: keys.every,
            own_schedule: keys.own_schedule,
            scalers: keys.scalers.map(|code| code.0),
            time: keys.time.map(|code| code.0),
            objects: objects.clone(),
            ..Profile::plain(name, obis, Kind::Readings, rows)
        })?;
    }
    let present_values: Arc<[_]> =
        file.present_values.iter().flat_map(|listed| &listed.0).take(MAX_COLUMNS + 1).copied().collect();
    if present_values.len() > MAX_COLUMNS {
        return Err(document.error(&["present_values"], format!("this takes up to {MAX_COLUMNS} objects")));
    }
    let journals = || profiles.all.iter().filter(|it| it.kind == Kind::Events).map(|it| it.name.as_str());
    if let Some(name) =
        file.alarms.events.keys().find(|name| !file.discover && journals().all(|it| it != *name))
    {
        let cause = format!("there is no [journal.{name}]{}", did_you_mean(name, journals()));
        return Err(document.error(&["alarms", "events", name], cause));
    }
    if file.control.limiters.values().any(|it| it.0.is_some())
        && !(limiter::THRESHOLD_ACTIVE..=limiter::THRESHOLD_NORMAL).contains(&file.control.limit_attribute)
    {
        return Err(
            document.error(&["control", "limit_attribute"], "a limiter takes its limit in attribute 3 or 4")
        );
    }
    if file.control.summer_time.is_some_and(|rule| !rule.is_valid()) {
        let cause = "this takes two different days of the year, and 1 to 120 minutes";
        return Err(document.error(&["control", "summer_time"], cause));
    }
    if file.modbus.is_some() && file.protocol != Protocol::Modbus {
        return Err(document.error(&["modbus"], "a register map needs extends = \"modbus\""));
    }
    let mut bits = HashMap::new();
    let legends =
        [(file.bits, Legend::Flags), (file.quality, Legend::Quality), (file.values, Legend::Values)];
    for (table, legend) in legends {
        for (AttributePattern(pattern, attribute), names) in table.0 {
            let named = Bits { names, legend };
            bits.extend(pattern.codes().map(|obis| ((obis, attribute), named.clone())));
        }
    }
    let mut scales = HashMap::new();
    for (pattern, keys) in file.scales.0 {
        let unit = keys.unit.map_or(u8::MAX, |unit| unit.0);
        let scaling = keys.scaler.map_or(Scaling::Unknown, |scaler| Scaling::Assumed(Scale { scaler, unit }));
        scales.extend(pattern.codes().map(|obis| (obis, scaling)));
    }
    Ok(Family {
        name: name.to_owned(),
        digest: hex::encode(&Sha256::digest(document.tree.to_string())[..8]),
        names: file.names.0.iter().flat_map(|(pattern, name)| pattern.named(name)).collect(),
        catalogue: Catalogue::new(file.objects, document)?,
        protocol: file.protocol,
        recognise: file.recognise.filter(|_| !file.protocol.is_native()),
        mode_c: file.mode_c,
        modbus: file.modbus.map(|keys| keys.resolve(document)).transpose()?,
        control: file.control,
        alarms: file.alarms,
        pushes: file.push,
        reports: file.reports,
        cim: file.cim.resolve(document)?,
        passport: file.passport,
        profiles: profiles.all,
        discover: file.discover,
        succeeds_generic: file.succeeds_generic,
        present_values,
        max_list: file.max_list.map(usize::from),
        ratios_applied: file.ratios_applied,
        text: file.text.iter().flat_map(Pattern::codes).collect(),
        periods: file.periods,
        scales,
        bits,
    })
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
        codes: impl IntoIterator<Item = (dlms::Obis, String)>,
        make: impl Fn(dlms::Obis, String) -> Profile,
    ) -> Result<(), ConfigError> {
        for (obis, name) in codes {
            let duplicate = self.all.iter().find(|other| other.name == name || other.obis == obis);
            let cause = if !fits_a_topic(&name) {
                "a name takes up to 64 of the letters A-Z, digits, `_`, `-` and `.`".to_owned()
            } else if let Some(duplicate) = duplicate {
                format!(
                    "`{name}` ({obis}) has the same name or OBIS code as `{}` ({})",
                    duplicate.name, duplicate.obis
                )
            } else if self.all.len() == MAX_PROFILES {
                format!("a family takes up to {MAX_PROFILES} profiles and journals")
            } else {
                self.all.push(make(obis, name));
                continue;
            };
            return Err(self.document.error(&[table, key], cause));
        }
        Ok(())
    }
}
