//! A user of the page who is removed from the file is gone, even if the overlay has changed that user.

use crate::document::patch::{Patch, PatchText};
use serde_json::Value;

/// The users of `file` that `patch` changes.
pub(super) fn changed(patch: &PatchText, file: &Value) -> Vec<String> {
    let Some((users, web)) = file["web"]["user"].as_object().zip(patch.without_meters().get("web")) else {
        return Vec::new();
    };
    users.keys().filter(|name| web["user"][*name].is_object()).cloned().collect()
}

/// `changed` are the users that were in the file when the patch was written.
pub(super) fn without_removed(patch: &PatchText, changed: &[String], file: &Value) -> PatchText {
    let removed: Vec<_> = changed.iter().filter(|name| file["web"]["user"][*name].is_null()).collect();
    if removed.is_empty() {
        return patch.clone();
    }
    let mut tree = patch.to_patch();
    remove_from(&mut tree, &["web", "user"], &removed);
    tree.try_into().unwrap_or_else(|_| patch.clone())
}

/// Also removes the tables that become empty, because an empty `web` would switch the page on.
fn remove_from(table: &mut Patch, path: &[&str], names: &[&String]) {
    let [key, rest @ ..] = path else { return table.retain(|name, _| !names.contains(&name)) };
    if let Some(Value::Object(inner)) = table.get_mut(*key) {
        remove_from(inner, rest, names);
        if inner.is_empty() {
            table.shift_remove(*key);
        }
    }
}
