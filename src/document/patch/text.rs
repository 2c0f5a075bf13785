//! A patch whose meters are kept as JSON text. The tree of thousands of meters would take more memory than
//! anything else, so a meter's tree is built only while it is needed.

use super::Patch;
use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{Error as _, MapAccess, Visitor},
    ser::{Error as _, SerializeMap},
};
use serde_json::{Value, value::RawValue};
use std::{collections::BTreeMap, fmt, sync::Arc};

/// The key of the table of meters.
pub(crate) const METERS: &str = "meter";
/// The deepest nesting of tables and lists that serde_json reads.
const MAX_DEPTH: usize = 127;
/// If a table's first key begins with this prefix, serde_json replaces the table with the JSON in that key's
/// value.
const RESERVED: &str = "$serde_json::private::";

#[derive(Clone, Default, PartialEq)]
pub struct PatchText {
    /// All but the meters.
    rest: Arc<Patch>,
    /// A line for each meter, with its name in JSON, a tab, and its table in JSON. The lines are sorted, so
    /// equal patches have equal texts.
    meters: Arc<String>,
}

impl PatchText {
    fn new(mut rest: Patch, mut lines: Vec<&str>) -> Self {
        if !lines.is_empty() {
            rest.shift_remove(METERS);
        }
        lines.sort_unstable();
        Self { rest: rest.into(), meters: lines.join("\n").into() }
    }

    pub(crate) fn without_meters(&self) -> &Patch {
        &self.rest
    }

    /// The name of each meter, and the text of its table.
    pub(crate) fn meters(&self) -> impl Iterator<Item = (String, &str)> {
        self.meters.lines().map(parse_line)
    }

    pub fn to_patch(&self) -> Patch {
        let mut patch = Patch::clone(&self.rest);
        if !self.meters.is_empty() {
            patch.insert(METERS.to_owned(), self.meters().map(|(name, it)| (name, tree_of(it))).collect());
        }
        patch
    }

    /// Lets `change` replace the patch, which it gets with only the meters that it `needs`. The others stay.
    pub(crate) fn change_part<E>(
        &self,
        needs: impl Fn(&str, &str) -> bool,
        change: impl FnOnce(Self) -> Result<Self, E>,
    ) -> Result<Self, E> {
        let (needed, mut lines): (Vec<_>, Vec<_>) = self.meters.lines().partition(|line| {
            let (name, table) = parse_line(line);
            needs(&name, table)
        });
        let changed = change(Self::new(Patch::clone(&self.rest), needed))?;
        lines.extend(changed.meters.lines());
        Ok(Self::new(Patch::clone(&changed.rest), lines))
    }
}

fn add_line(lines: &mut String, name: &str, table: impl fmt::Display) {
    *lines += &format!("{}\t{table}\n", Value::from(name));
}

fn parse_line(line: &str) -> (String, &str) {
    let (name, table) = line.split_once('\t').unwrap_or_default();
    (serde_json::from_str(name).unwrap_or_default(), table)
}

/// An edit by hand may leave JSON that no tree can hold, such as 1e999. It stays text, which is no valid table.
pub(crate) fn tree_of(table: &str) -> Value {
    serde_json::from_str(table).unwrap_or_else(|_| table.into())
}

impl TryFrom<Patch> for PatchText {
    type Error = String;

    fn try_from(mut patch: Patch) -> Result<Self, String> {
        check_table(&patch, 0)?;
        let mut lines = String::new();
        for (name, table) in
            patch.get_mut(METERS).and_then(Value::as_object_mut).into_iter().flat_map(std::mem::take)
        {
            add_line(&mut lines, &name, table);
        }
        Ok(Self::new(patch, lines.lines().collect()))
    }
}

/// Refuses a table whose text would not parse, or would parse as a different tree.
fn check_table(table: &Patch, depth: usize) -> Result<(), String> {
    if table.keys().any(|key| key.starts_with(RESERVED)) {
        return Err(format!("no key or name can begin with `{RESERVED}`"));
    }
    table.values().try_for_each(|inner| check_value(inner, depth + 1))
}

fn check_value(tree: &Value, depth: usize) -> Result<(), String> {
    match tree {
        Value::Object(_) | Value::Array(_) if depth == MAX_DEPTH => {
            Err(format!("it is nested more than {MAX_DEPTH} deep"))
        }
        Value::Object(table) => check_table(table, depth),
        Value::Array(items) => items.iter().try_for_each(|inner| check_value(inner, depth + 1)),
        _ => Ok(()),
    }
}

impl Serialize for PatchText {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let mut table = out.serialize_map(None)?;
        self.rest.iter().try_for_each(|(key, value)| table.serialize_entry(key, value))?;
        if !self.meters.is_empty() {
            let mut meters = String::with_capacity(self.meters.len() * 5 / 4);
            for (name, table) in self.meters.lines().filter_map(|line| line.split_once('\t')) {
                meters.extend([if meters.is_empty() { "{" } else { "," }, "\n      ", name, ": ", table]);
            }
            meters += "\n    }";
            table.serialize_entry(METERS, &RawValue::from_string(meters).map_err(S::Error::custom)?)?;
        }
        table.end()
    }
}

impl<'de> Deserialize<'de> for PatchText {
    /// It works only on a slice of JSON.
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_map(PatchVisitor)
    }
}

struct PatchVisitor;

impl<'de> Visitor<'de> for PatchVisitor {
    type Value = PatchText;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("a map")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<PatchText, A::Error> {
        let (mut rest, mut lines) = (Patch::new(), String::new());
        while let Some(key) = entries.next_key::<String>()? {
            let text = entries.next_value::<&RawValue>()?.get();
            let meters = (key == METERS).then(|| serde_json::from_str::<BTreeMap<String, &RawValue>>(text));
            let Some(Ok(meters)) = meters else {
                rest.insert(key, serde_json::from_str(text).map_err(A::Error::custom)?);
                continue;
            };
            lines = String::with_capacity(text.len());
            for (name, table) in meters {
                match table.get() {
                    spread if spread.contains('\n') => add_line(&mut lines, &name, tree_of(spread)),
                    table => add_line(&mut lines, &name, table),
                }
            }
            rest.insert(key, Patch::new().into());
        }
        check_table(&rest, 0).map_err(A::Error::custom)?;
        Ok(PatchText::new(rest, lines.lines().collect()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    fn text_of(tree: &Value) -> PatchText {
        tree.as_object().unwrap().clone().try_into().unwrap()
    }

    #[test]
    fn only_a_patch_that_parses_back_unchanged_is_accepted() {
        let fold = |inner: &Value| PatchText::try_from(Patch::from_iter([("a".to_owned(), inner.clone())]));
        let nested = |depth| (1..depth).fold(json!(0.1), |inner, _| json!([inner]));
        assert_eq!(fold(&nested(127)).unwrap().to_patch()["a"], nested(127));
        assert!(fold(&nested(128)).err().unwrap().contains("127 deep"));
        for hidden in [json!(5), json!(r#"{"file": "/etc/hostname"}"#)] {
            let refusal = fold(&json!([{"$serde_json::private::RawValue": hidden}])).err().unwrap();
            assert!(refusal.contains("no key or name can begin with"), "{refusal}");
        }
    }

    #[test]
    fn a_patch_reads_back_however_its_json_is_spaced() {
        let meters = json!({"b\t\"\n": {"labels": {"a": "x\ty\nz"}}, "a": null, "a b": {"address": 1}});
        for tree in
            [json!({"meter": meters, "log": {}}), json!({"meter": {}}), json!({"meter": null}), json!({})]
        {
            let patch = text_of(&tree);
            assert_eq!(Value::from(patch.to_patch()), tree);
            for text in [serde_json::to_string_pretty(&patch).unwrap(), format!("{tree:#}"), tree.to_string()]
            {
                assert_eq!(serde_json::from_str::<Value>(&text).unwrap(), tree);
                assert!(serde_json::from_str::<PatchText>(&text).unwrap() == patch, "{text}");
            }
        }
    }

    #[test]
    fn a_change_of_a_part_keeps_the_other_meters() {
        let patch = text_of(&json!({"meter": {"a": {"x": 1}, "b": {"x": 2}, "c": {"x": 3}}, "log": {}}));
        let changed = patch.change_part(
            |name, _| name == "b",
            |part| {
                assert_eq!(Value::from(part.to_patch()), json!({"meter": {"b": {"x": 2}}, "log": {}}));
                Ok::<_, ()>(text_of(&json!({"meter": {"aa": {"x": 4}}})))
            },
        );
        assert!(changed == Ok(text_of(&json!({"meter": {"a": {"x": 1}, "aa": {"x": 4}, "c": {"x": 3}}}))));
    }
}
