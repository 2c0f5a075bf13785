//! JSON merge patches (RFC 7386).

use serde_json::{Map, Value};

/// Tables merge, `null` removes a key, and anything else takes the place of what was there.
pub(super) fn apply(target: &mut Value, patch: &Value) {
    let Value::Object(changes) = patch else { return target.clone_from(patch) };
    if !target.is_object() {
        *target = Map::new().into();
    }
    let Value::Object(table) = target else { return };
    for (key, change) in changes {
        if change.is_null() {
            table.shift_remove(key);
        } else {
            apply(table.entry(key).or_insert(Value::Null), change);
        }
    }
}

/// How many keys of `path` the patch follows, and whether it settles the value where it stops.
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
        apply(&mut tree, &json!({"unit": {"zone": null}, "list": [3], "text": {"file": "d", "no": null}}));
        assert_eq!(tree, json!({"unit": {"id": "a"}, "list": [3], "text": {"file": "d"}, "kept": 1}));
    }
}
