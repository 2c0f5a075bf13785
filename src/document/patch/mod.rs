//! JSON merge patches (RFC 7386).

mod text;

pub(crate) use text::{METERS, PatchText, tree_of};

use serde_json::{Map, Value};

pub(crate) type Patch = Map<String, Value>;

/// Tables merge, `null` removes a key, and any other value replaces the old value.
pub(crate) fn apply(target: &mut Value, patch: Value) {
    let Value::Object(changes) = patch else { return *target = patch };
    if !target.is_object() {
        *target = Map::with_capacity(changes.len()).into();
    }
    let Value::Object(table) = target else { return };
    for (key, change) in changes {
        if change.is_null() {
            table.shift_remove(&key);
        } else {
            apply(table.entry(key).or_insert(Value::Null), change);
        }
    }
}

/// Whether `apply` would leave `target` as it is.
pub(crate) fn is_no_op(target: &Value, patch: &Value) -> bool {
    let Some((table, changes)) = target.as_object().zip(patch.as_object()) else { return target == patch };
    changes.iter().all(|(key, change)| match table.get(key) {
        Some(present) => !change.is_null() && is_no_op(present, change),
        None => change.is_null(),
    })
}

/// The smallest patch that turns the table `from` into the table `to`.
pub(crate) fn between(from: &Value, to: Value) -> Patch {
    let Value::Object(to) = to else { return Patch::new() };
    let gone = from.as_object().into_iter().flatten().filter(|(key, _)| !to.contains_key(*key));
    let mut patch: Patch = gone.map(|(key, _)| (key.clone(), Value::Null)).collect();
    for (key, new) in to.into_iter().filter(|(key, new)| from[key] != *new) {
        let old = &from[&key];
        patch.insert(key, if new.is_object() && old.is_object() { between(old, new).into() } else { new });
    }
    patch
}

/// Returns how many keys of `path` the patch contains, and whether it replaces or removes the value at the
/// last of them.
pub(super) fn reach(patch: &Value, path: &[String]) -> (usize, bool) {
    let (mut depth, mut node) = (0, patch);
    while let Some(inner) = path.get(depth).and_then(|key| node.get(key)) {
        (depth, node) = (depth + 1, inner);
    }
    (depth, !node.is_object())
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn tables_merge_null_removes_and_the_rest_replaces() {
        let mut tree = json!({"unit": {"id": "a", "zone": "b"}, "list": [1, 2], "text": "c", "kept": 1});
        apply(&mut tree, json!({"unit": {"zone": null}, "list": [3], "text": {"file": "d", "no": null}}));
        assert_eq!(tree, json!({"unit": {"id": "a"}, "list": [3], "text": {"file": "d"}, "kept": 1}));
    }

    #[test]
    fn a_patch_is_a_no_op_exactly_if_it_changes_nothing() {
        let values =
            [json!(1), json!({}), json!({"a": 1}), json!({"a": {}}), json!({"a": {"b": 2}, "c": [1]})];
        let removals = [json!({"a": null}), json!({"a": {"b": null}}), json!({"d": null})];
        for (target, patch) in
            values.iter().flat_map(|it| values.iter().chain(&removals).map(move |patch| (it, patch)))
        {
            let mut patched = target.clone();
            apply(&mut patched, patch.clone());
            assert_eq!(is_no_op(target, patch), patched == *target, "{target} {patch}");
        }
    }

    #[test]
    fn the_patch_between_two_tables_holds_only_their_differences() {
        let from = json!({"a": {"same": 1, "gone": 2}, "b": {"x": 1}, "c": "text"});
        let to = json!({"a": {"same": 1, "new": {}}, "b": {"x": 1}, "c": {"file": "f"}});
        let (patch, mut patched) = (Value::from(between(&from, to.clone())), from.clone());
        assert_eq!(patch, json!({"a": {"gone": null, "new": {}}, "c": {"file": "f"}}));
        apply(&mut patched, patch);
        assert_eq!(patched, to);
    }
}
