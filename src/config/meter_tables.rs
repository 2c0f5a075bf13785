//! Turns the tables of all meters into meters, one at a time. A meter whose table and surroundings have not changed
//! is taken from the configuration before, so that a patch does not make thousands of meters again.

use super::{
    Config, ErrorCollector, Meter, Number, Table, check_name,
    meter::{Keys, Site},
};
use crate::document::{ConfigError, MeterTable, patch::METERS};
use serde_json::{Map, Value};
use std::{
    collections::BTreeMap,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash},
    sync::{Arc, Weak},
};

/// What each meter was made from, sorted by digest.
#[derive(Default)]
pub(super) struct Sources(Vec<Source>);

#[derive(Clone)]
struct Source {
    /// A digest of the meter's name and table, and of all tables that are not meters.
    digest: u64,
    /// A meter that is changed with `Arc::make_mut` is no longer reached from here.
    meter: Weak<Meter>,
    gateway_addresses: [Option<u16>; 2],
}

impl Sources {
    fn get(&self, digest: u64) -> Option<(Arc<Meter>, Source)> {
        let source = &self.0[self.0.binary_search_by_key(&digest, |it| it.digest).ok()?];
        Some((source.meter.upgrade()?, source.clone()))
    }

    /// Call this when other tables have changed the meters that they concern.
    pub(super) fn forget_changed(&mut self) {
        self.0.retain(|source| source.meter.strong_count() > 0);
        self.0.shrink_to_fit();
    }
}

#[derive(Default)]
pub(super) struct Resolved {
    pub(super) meters: BTreeMap<String, Arc<Meter>>,
    /// The gateway's addresses that the tables give.
    pub(super) addresses: Vec<((Number, String), u16)>,
    pub(super) sources: Sources,
}

/// `written` are the meters that have been taken out of the document's tree.
pub(super) fn resolve(
    written: Map<String, Value>,
    root: &Table<'_>,
    site: &Site<'_>,
    before: Option<&Config>,
    errors: &mut ErrorCollector,
) -> Result<Resolved, ConfigError> {
    // These can change without their tables, because they are read from other files.
    let before = before.filter(|it| {
        (&it.buses, &it.accesses) == (site.buses, site.accesses) && it.families.are_same_as(site.families)
    });
    let (document, parent) = (root.document, root.at(METERS));
    let others = document.tree.as_object().into_iter().flatten().filter(|(key, _)| *key != METERS);
    let others = digest_of(Vec::from_iter(others.map(|(key, table)| (key, table.to_string()))));
    let (mut resolved, mut meters) = (Resolved::default(), Vec::new());
    let written = written.into_iter().map(|(name, tree)| (name, MeterTable::Tree(tree)));
    for (name, table) in written.chain(document.added_meters()) {
        let digest = match &table {
            MeterTable::Tree(tree) => digest_of((others, &name, tree.to_string())),
            MeterTable::Patch(text) => digest_of((others, &name, text)),
        };
        let (meter, source) = match before.and_then(|it| it.meter_sources.get(digest)) {
            Some(unchanged) => unchanged,
            None => {
                let keys = check_name(&name).map_err(|cause| parent.error(&name, cause));
                let keys =
                    keys.and_then(|()| document.deserialize_part(&table.into_tree(), &[METERS, &name]));
                let Some(keys): Option<Keys> = errors.note(keys) else { continue };
                if site.unit.zone.is_none() && !keys.has_zone() {
                    let cause =
                        "set the zone that the meters' clocks keep, such as timezone = \"Europe/Moscow\"";
                    return Err(root.at("unit").error("timezone", cause));
                }
                let (gateway_addresses, names_a_file) = (keys.gateway_addresses(), keys.names_a_file());
                let Some(meter) = errors.note(keys.resolve(&name, &parent.at(&name), site)) else { continue };
                let meter = Arc::new(meter);
                // A file may have another secret when it is read again.
                let reusable = if names_a_file { Weak::new() } else { Arc::downgrade(&meter) };
                (meter, Source { digest, meter: reusable, gateway_addresses })
            }
        };
        let addresses = [Number::Cache, Number::Direct].into_iter().zip(source.gateway_addresses);
        resolved.addresses.extend(addresses.filter_map(|(kind, it)| it.map(|it| ((kind, name.clone()), it))));
        resolved.sources.0.push(source);
        meters.push((name, meter));
    }
    resolved.sources.0.sort_unstable_by_key(|source| source.digest);
    Ok(Resolved { meters: meters.into_iter().collect(), ..resolved })
}

fn digest_of(value: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one(value)
}

#[cfg(test)]
mod tests {
    use crate::config::{Config, Layers};
    use serde_json::{Value, json};
    use std::{fs, sync::Arc};

    const SITE: &str = "[unit]\nid = 'a'\ntimezone = 'UTC'\ndata_dir = '.'\n[bus.b]\nserial = '/dev/ttyS1'\n\
        [access.a]\nclient = 32\nauth = 'low'\npassword = { file = 'shared' }\n\
        [access.keys]\nclient = 48\nmaster_key = { file = 'master' }\n\
        encryption_key = '11111111111111111111111111111111'\nauthentication_key = '22222222222222222222222222222222'\n\
        [meter.written]\nbus = 'b'\naccess = 'a'\naddress = 1\ncache_address = 901\n\
        [meter.own]\nbus = 'b'\naccess = 'a'\naddress = 2\npassword = { file = 'own' }\n";

    #[test]
    fn a_patch_shares_only_the_meters_that_nothing_has_changed() {
        let directory = tempfile::tempdir().unwrap();
        let path = |name: &str| directory.path().join(name);
        for (name, text) in [("site.toml", SITE), ("shared", "11111111"), ("own", "22222222")] {
            fs::write(path(name), text).unwrap();
        }
        fs::write(path("master"), "3".repeat(32)).unwrap();
        let mut config = Config::load(&path("site.toml")).unwrap();
        let mut shared_after = |change: Value| {
            let mut layers = Layers::read(&path("site.toml")).unwrap();
            layers.write(layers.with_change(change.as_object().unwrap()).unwrap(), None).unwrap();
            let next = Config::load_after(&path("site.toml"), Some(&config)).unwrap();
            let anew = Config::load(&path("site.toml")).unwrap();
            assert!(
                (&next.meters, &next.gateway.numbers) == (&anew.meters, &anew.gateway.numbers),
                "{change}"
            );
            let before = std::mem::replace(&mut config, next);
            let is_shared = |name: &&String| {
                before.meters.get(*name).is_some_and(|it| Arc::ptr_eq(it, &config.meters[*name]))
            };
            Vec::from_iter(config.meters.keys().filter(is_shared).cloned()).join(" ")
        };
        let meter =
            |name: &str, address| json!({"meter": {name: {"bus": "b", "access": "a", "address": address}}});
        assert_eq!(shared_after(meter("x", 3)), "written");
        fs::write(path("own"), "33333333").unwrap();
        assert_eq!(shared_after(meter("y", 4)), "written x");
        assert_eq!(shared_after(meter("written", 5)), "x y");
        assert_eq!(shared_after(json!({"meter": {"x": null}})), "written y");
        fs::write(path("shared"), "44444444").unwrap();
        assert_eq!(shared_after(meter("x", 3)), "");
        fs::write(path("master"), "4".repeat(32)).unwrap();
        assert_eq!(shared_after(meter("x", 7)), "");
        assert_eq!(shared_after(json!({"unit": {"timezone": "Europe/Moscow"}})), "");
        assert_eq!(shared_after(json!({"home_assistant": {"meters": ["x"]}})), "");
        assert_eq!(shared_after(meter("z", 6)), "written y");
    }
}
