//! The access policies. Keys are read as empty, and a key that is written empty stays unchanged.

use super::Site;
use crate::{
    config::{Access, Bus, Config, Framing, Meter},
    north::gateway::{
        model::Outcome,
        unit::{
            draft::{Draft, refusal},
            meter_list::ListedMeter,
            wire::{self, fields, items, text},
        },
    },
};
use dlms::{
    AccessError, Data,
    security::{Authentication, Protection, Secret},
};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use std::{collections::BTreeMap, sync::Arc};

const PUBLIC: &str = "public@16";
const AUTHENTICATED: u8 = 0x24;
const ENCRYPTED: u8 = 0x48;

/// The low level of a policy is a meter's `access`, and the high one its `control`.
struct Level {
    client: u16,
    /// The key types of SPODUS, each with the configuration key of an access that holds it.
    secrets: [(u8, &'static str); 3],
}

const LOW: Level =
    Level { client: 32, secrets: [(0, "password"), (1, "authentication_key"), (2, "encryption_key")] };
const HIGH: Level =
    Level { client: 48, secrets: [(3, "authentication_key"), (4, "encryption_key"), (5, "master_key")] };

/// A row, with its secrets by type.
#[derive(PartialEq)]
struct Policy<'a> {
    /// The security policy and the suite.
    terms: (u8, u8),
    secrets: BTreeMap<u8, &'a [u8]>,
}

impl Level {
    /// Returns the name of the access that holds what a head-end has written for a meter.
    fn name(&self, meter: &str) -> String {
        let stem = if meter.len() > 60 { &hex::encode(&Sha256::digest(meter)[..16]) } else { meter };
        format!("{stem}@{}", self.client)
    }

    fn part<'a>(&self, policy: &Policy<'a>) -> Vec<(&'static str, &'a [u8])> {
        self.secrets.iter().filter_map(|(kind, key)| Some((*key, *policy.secrets.get(kind)?))).collect()
    }
}

fn accesses(meter: &Meter) -> [Option<&Arc<Access>>; 2] {
    let Meter { access, control, .. } = meter;
    match access.client {
        _ if control != access => [Some(access), Some(control)],
        client if client == HIGH.client || (client != LOW.client && access.ciphering.is_some()) => {
            [None, Some(access)]
        }
        _ => [Some(access), None],
    }
}

fn secret(access: &Access, key: &str) -> Option<Secret> {
    let keys = access.keys();
    let (encryption, authentication) = keys.expose().split_at(keys.expose().len() / 2);
    let found = match (key, &access.authentication) {
        ("password", Authentication::Low(password)) => password.clone(),
        ("encryption_key", _) => encryption.into(),
        ("authentication_key", _) => authentication.into(),
        ("master_key", _) => access.master_key.clone()?,
        _ => return None,
    };
    Some(found).filter(|found| !found.expose().is_empty())
}

/// Returns the security policy and the security suite, as version 1 of the security setup encodes them.
pub(in crate::north::gateway::unit) fn protection_bits(access: &Access) -> Option<(u8, u8)> {
    let ciphering = access.ciphering.as_ref()?;
    let policy = (AUTHENTICATED * u8::from(ciphering.protection.is_authenticated()))
        | (ENCRYPTED * u8::from(ciphering.protection.is_encrypted()));
    Some((policy, access.suite.unwrap_or(ciphering.keys.suite_id())))
}

/// Also accepts the values of version 0, whose bits version 1 leaves unused.
fn protection(policy: u8) -> Outcome<Protection> {
    match (policy & (AUTHENTICATED | 1) != 0, policy & (ENCRYPTED | 2) != 0) {
        _ if policy & !(AUTHENTICATED | ENCRYPTED | 3) != 0 => Err(refusal("the unit cannot sign messages")),
        (true, true) => Ok(Protection::Both),
        (true, false) => Ok(Protection::Authenticated),
        (false, true) => Ok(Protection::Encrypted),
        (false, false) => Ok(Protection::Clear),
    }
}

fn shown(meter: &Meter) -> Policy<'static> {
    let held = [LOW, HIGH].into_iter().zip(accesses(meter)).flat_map(|(level, access)| {
        level.secrets.into_iter().filter(move |(_, key)| access.is_some_and(|it| secret(it, key).is_some()))
    });
    let terms = protection_bits(&meter.control).or(protection_bits(&meter.access)).unwrap_or_default();
    Policy { terms, secrets: held.map(|(kind, _)| (kind, &[][..])).collect() }
}

pub(super) fn rows(site: &Site<'_>) -> Vec<Data> {
    let row = |member: &ListedMeter| {
        let Policy { terms: (policy, suite), secrets } = shown(&member.meter);
        let keys = secrets.into_keys().map(|kind| Data::Structure(vec![Data::U8(kind), text("")]));
        Data::Structure(vec![
            text(&member.id),
            Data::U8(policy),
            Data::U8(suite),
            Data::Array(keys.collect()),
        ])
    };
    let has_any = |member: &&ListedMeter| {
        member.meter.access.has_credentials() || member.meter.control.has_credentials()
    };
    site.meter_list.members.iter().filter(has_any).map(row).collect()
}

fn parse(row: &Data) -> Outcome<(String, Policy<'_>)> {
    let [id, policy, suite, keys] = fields(row)?;
    let mut secrets = BTreeMap::new();
    for key in items(keys)? {
        let [kind, key] = fields(key)?;
        let (kind, key) = (wire::number(kind)?, key.as_bytes().ok_or(AccessError::TYPE_UNMATCHED)?);
        if kind > 5 || key.len() > 64 || secrets.insert(kind, key).is_some() {
            return Err(refusal("a policy takes one key of up to 64 bytes for each type from 0 to 5"));
        }
    }
    Ok((wire::label(id)?, Policy { terms: (wire::number(policy)?, wire::number(suite)?), secrets }))
}

pub(super) fn write(draft: &mut Draft, site: &Site<'_>, row: &Data) -> Outcome<()> {
    let (id, wanted) = parse(row)?;
    let meter = &site.meter_list.find(&id).ok_or_else(|| refusal("the meter is not listed"))?.meter;
    let (present, name) = (shown(meter), meter.name.as_str());
    if wanted == present {
        return Ok(());
    }
    let named = |key| draft.get(&["meter", name, key]).as_str().map(str::to_owned);
    let before = [named("access"), named("control").or(named("access"))];
    let mut after = [None, None];
    for (place, (level, access)) in [LOW, HIGH].iter().zip(accesses(meter)).enumerate() {
        let (given, access) = (level.part(&wanted), access.filter(|access| access.has_credentials()));
        let keeps_terms = wanted.terms == present.terms || access.is_none_or(|it| it.ciphering.is_none());
        if given == level.part(&present) && keeps_terms && (access.is_none() || before[place].is_some()) {
            after[place] = access.and(before[place].clone());
        } else if !given.is_empty() {
            // The unit may have changed the meter's keys since they were configured.
            let access =
                access.map(|it| site.caller.gateway.services.vault.accesses(meter, it).swap_remove(0));
            let like = draft.get(&["access", before[place].as_deref().unwrap_or_default()]);
            let table = table(level, &given, wanted.terms, access.as_deref().map(|access| (access, like)))?;
            draft.put(&["access", &level.name(name)], table);
            after[place] = Some(level.name(name));
        }
    }
    for own in [LOW, HIGH].map(|level| level.name(name)) {
        if !after.contains(&Some(own.clone())) {
            draft.put(&["access", &own], ());
        }
    }
    let [low, high] = after;
    let access = low.or(high.clone()).unwrap_or_else(|| public(draft));
    // The meter's own `password` would override the password of its new access.
    if before[0].as_ref() != Some(&access) || wanted.secrets.get(&0).is_some_and(|new| !new.is_empty()) {
        draft.put(&["meter", name, "password"], ());
    }
    draft.put(&["meter", name, "control"], high.filter(|high| *high != access));
    draft.put(&["meter", name, "access"], access);
    Ok(())
}

/// Makes an access with these secrets. Settings that a row cannot express are taken from the access that it
/// replaces.
fn table(
    level: &Level,
    given: &[(&str, &[u8])],
    (policy, suite): (u8, u8),
    old: Option<(&Access, &Value)>,
) -> Outcome<Value> {
    let mut table = json!({"client": old.map_or(level.client, |(access, _)| access.client)});
    for &(key, bytes) in given {
        let secret =
            if bytes.is_empty() { old.and_then(|(old, _)| secret(old, key)) } else { Some(bytes.into()) };
        let secret: Secret =
            secret.ok_or_else(|| refusal("an empty key stands for one that the meter lacks"))?;
        table[key] = json!({"hex": hex::encode(secret.expose())});
    }
    let mut inherited = vec!["release", "referencing"];
    if table.get("encryption_key").is_some() {
        table["protection"] = match protection(policy)? {
            Protection::Both => "both",
            Protection::Authenticated => "authenticated",
            Protection::Encrypted => "encrypted",
            Protection::Clear => "none",
        }
        .into();
        inherited.extend(["ciphering", "counter_object"]);
        if suite == 1 || (suite == 2 && table.get("authentication_key").is_some()) {
            table["suite"] = suite.into();
        } else if suite > 1 {
            table["suite_id"] = suite.into();
            inherited.push("mechanism_id");
        }
    }
    for key in inherited {
        old.and_then(|(_, like)| like.get(key)).inspect(|value| table[key] = (*value).clone());
    }
    Ok(table)
}

/// Only a policy that a head-end has written can be removed.
pub(super) fn remove<'a>(
    draft: &mut Draft,
    site: &Site<'_>,
    members: impl Iterator<Item = &'a ListedMeter>,
    is_explicit: bool,
) -> Outcome<()> {
    let usual = Usual::find(draft, &site.caller.config);
    for ListedMeter { meter, .. } in members {
        let is_own = |key| is_written(draft.get(&["meter", &meter.name, key]), &meter.name);
        if is_own("access") {
            usual.apply(draft, &meter.name, &meter.bus);
        } else if is_own("control") {
            draft.put(&["meter", &meter.name, "control"], ());
        } else if is_explicit {
            return Err(refusal("this meter's access comes from the configuration, and not from the table"));
        }
        forget(draft, &meter.name);
    }
    Ok(())
}

pub(super) fn forget(draft: &mut Draft, meter: &str) {
    [LOW, HIGH].iter().for_each(|level| draft.put(&["access", &level.name(meter)], ()));
}

fn is_written(access: &Value, meter: &str) -> bool {
    [LOW, HIGH].iter().any(|level| *access == level.name(meter))
}

fn public(draft: &mut Draft) -> String {
    draft.put(&["access", PUBLIC, "client"], 16);
    PUBLIC.to_owned()
}

/// The `access` and `control` for meters that have no policy.
pub(super) struct Usual {
    by_bus: BTreeMap<String, (String, Option<String>)>,
    otherwise: Option<String>,
}

impl Usual {
    /// Chooses the accesses that most meters on the bus use. Failing that, it chooses `default`, the only
    /// access, or the only access of client 32.
    pub(super) fn find(draft: &Draft, config: &Config) -> Self {
        let (mut counts, mut shared) = (BTreeMap::new(), config.accesses.clone());
        shared.remove(PUBLIC);
        for Meter { name, .. } in config.meters.values().map(Arc::as_ref) {
            [LOW, HIGH].iter().for_each(|level| drop(shared.remove(&level.name(name))));
        }
        for meter in config.meters.values().filter(|meter| shared.contains_key(&meter.access_name)) {
            let control = draft.get(&["meter", &meter.name, "control"]).as_str();
            let control = control.filter(|name| shared.contains_key(*name)).map(str::to_owned);
            *counts.entry((meter.bus.name.clone(), (meter.access_name.clone(), control))).or_insert(0) += 1;
        }
        let mut counts: Vec<_> = counts.into_iter().collect();
        counts.sort_by_key(|(_, count)| *count);
        let only = |client: Option<u16>| {
            let mut all = shared.iter().filter(|(_, access)| client.is_none_or(|it| it == access.client));
            all.next().filter(|_| all.next().is_none())
        };
        let otherwise =
            shared.get_key_value("default").or_else(|| only(None)).or_else(|| only(Some(LOW.client)));
        Self {
            by_bus: counts.into_iter().map(|(pair, _)| pair).collect(),
            otherwise: otherwise.map(|(name, _)| name.clone()),
        }
    }

    pub(super) fn apply(&self, draft: &mut Draft, meter: &str, bus: &Bus) {
        let (access, control) = match self.by_bus.get(&bus.name).cloned() {
            Some((access, control)) => (Some(access), control),
            None if bus.framing == Framing::ModeC || bus.protocol.is_native() => (None, None),
            None => (Some(self.otherwise.clone().unwrap_or_else(|| public(draft))), None),
        };
        draft.put(&["meter", meter, "access"], access);
        draft.put(&["meter", meter, "control"], control);
    }
}
