//! The keys that the previous release does not know. Both OTA slots share the overlay, and that release
//! would refuse it after a rollback. So these keys are not written while a slot is on trial.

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

/// The first of the new keys that `next` has and `present` lacks.
pub(super) fn first_added(present: &PatchText, next: &PatchText) -> Option<&'static str> {
    let [present, next] = [present, next].map(|patch| Value::from(patch.to_patch()));
    NEW_KEYS.iter().copied().find(|key| {
        let path: Vec<&str> = key.split('.').collect();
        has(&next, &path) && !has(&present, &path)
    })
}

fn has(tree: &Value, path: &[&str]) -> bool {
    let Some((first, rest)) = path.split_first() else { return !tree.is_null() };
    let mut inner = tree.as_object().into_iter().flatten();
    inner.any(|(key, value)| (*first == "*" || key == first) && has(value, rest))
}
