//! The keys and values that the previous release does not know. Both OTA slots share the overlay, and that release
//! would refuse it after a rollback. So they are not written while a slot is on trial.

use crate::document::patch::PatchText;
use serde_json::Value;

/// `*` stands for any name.
const NEW_KEYS: &[&str] = &[
    "bus.*.protocol",
    "meter.*.protocol",
    "meter.*.secondary",
    "meter.*.listen_only",
    "access.*.suite",
    "access.*.referencing",
    "gateway.client.*.suite",
    "meter.*.labels",
    "meter.*.ct_ratio",
    "meter.*.vt_ratio",
    "meter.*.protected",
    "meter.*.control_password",
    "meter.*.encryption_key",
    "meter.*.authentication_key",
    "meter.*.master_key",
    "mqtt.bytes_per_second",
    "mqtt.bytes_in_flight",
    "mqtt.retain",
    "mqtt.session_expiry",
    "mqtt.require_subscriber",
    "mqtt.alpn",
    "report",
];

type IsNew = fn(&Value) -> bool;

/// The old keys that have new values.
const NEW_VALUES: &[(&str, IsNew)] = &[
    ("bus.*.window", |window| window.as_u64() > Some(7)),
    ("unit.timezone", is_posix_rule),
    ("meter.*.timezone", is_posix_rule),
    ("meter.*.family", |name| ["idis", "dsmr", "is15959"].iter().any(|new| name == new)),
    ("schedule", names_new_profile),
    ("meter.*.schedule", names_new_profile),
    ("cim.send", names_new_profile),
];
/// How the names of the new profiles and journals begin.
const NEW_PROFILES: &[&str] = &[
    "auxiliary",
    "billing",
    "case",
    "communication_details",
    "definable",
    "due_date",
    "load_2",
    "mbus_",
    "power_quality_",
    "relay",
    "sags_and_swells",
    "telemetry",
    "thd",
    "watch",
];

fn is_posix_rule(zone: &Value) -> bool {
    zone.as_str().is_some_and(|text| text.contains(','))
}

fn names_new_profile(names: &Value) -> bool {
    let keys =
        names.as_object().into_iter().flatten().filter(|(_, it)| !it.is_null()).map(|(key, _)| key.as_str());
    let items = names.as_array().into_iter().flatten().filter_map(Value::as_str);
    keys.chain(items).any(|name| NEW_PROFILES.iter().any(|new| name.starts_with(new)))
}

/// Names the first new key or value that `next` has and `present` lacks.
pub(super) fn first_added(present: &PatchText, next: &PatchText) -> Option<String> {
    let [present, next] = [present, next].map(|patch| Value::from(patch.to_patch()));
    let is_added = |key: &str, is_new: IsNew| {
        let path: Vec<&str> = key.split('.').collect();
        has(&next, &path, is_new) && !has(&present, &path, is_new)
    };
    let key = NEW_KEYS.iter().find(|key| is_added(key, |value| !value.is_null()));
    let value = || NEW_VALUES.iter().find(|(key, is_new)| is_added(key, *is_new));
    key.map(|key| format!("`{key}`")).or_else(|| value().map(|(key, _)| format!("this value of `{key}`")))
}

fn has(tree: &Value, path: &[&str], is_new: IsNew) -> bool {
    let Some((first, rest)) = path.split_first() else { return is_new(tree) };
    let mut inner = tree.as_object().into_iter().flatten();
    inner.any(|(key, value)| (*first == "*" || key == first) && has(value, rest, is_new))
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn only_a_value_that_the_previous_release_refuses_is_new() {
        let added = |patch: Value| {
            first_added(&PatchText::default(), &patch.as_object().unwrap().clone().try_into().unwrap())
        };
        let with = |window, zone, family, profile: &str| {
            [
                json!({"bus": {"b": {"window": window}}}),
                json!({"unit": {"timezone": zone}}),
                json!({"meter": {"m": {"family": family}}}),
                json!({"meter": {"m": {"schedule": {profile: "1h"}}}}),
                json!({"cim": {"send": [profile]}}),
            ]
        };
        assert_eq!(with(7, "Europe/Moscow", "spodes", "load").map(added), [const { None }; 5]);
        let new = with(8, "CET-1CEST,M3.5.0,M10.5.0/3", "idis", "watch").map(added);
        assert!(new.iter().all(Option::is_some), "{new:?}");
    }
}
