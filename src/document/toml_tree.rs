//! TOML text to a JSON tree, remembering where each key stood.

use super::Mistake;
use serde_json::{Map, Value};
use std::collections::HashMap;
use toml::de::{DeTable, DeValue};

type Lines = HashMap<Vec<String>, usize>;

/// Keys whose values are text even when typed as bare digits.
const DIGIT_STRINGS: [&str; 3] = ["password", "serial", "id"];

pub(super) fn parse(file: &str, text: &str) -> Result<(Value, Lines), Mistake> {
    let breaks: Vec<usize> = text.match_indices('\n').map(|(at, _)| at).collect();
    let mut walk = Walk { text, breaks, path: Vec::new(), lines: Lines::new() };
    match DeTable::parse(text) {
        Ok(table) => Ok((walk.table(table.get_ref()), walk.lines)),
        Err(error) => {
            let line = error.span().map(|span| walk.line(span.start));
            let source = line.and_then(|line| text.lines().nth(line - 1)).unwrap_or_default();
            let is_key =
                |key: &&str| key.chars().all(|letter| letter.is_alphanumeric() || "_-.".contains(letter));
            let key = source.split_once('=').map(|(key, _)| key.trim()).filter(is_key).unwrap_or_default();
            let cause = format!("{}{}", error.message().trim_end(), syntax_hint(source, error.message()));
            Err(Mistake { file: file.to_owned(), line, key: key.to_owned(), cause })
        }
    }
}

fn syntax_hint(line: &str, message: &str) -> &'static str {
    let value = line.split_once('=').map_or("", |(_, value)| value.trim());
    if line.contains(['“', '”', '„', '«', '»', '‘', '’']) {
        "; use straight quotes (\"), not typographic ones"
    } else if line.contains(['\u{A0}', '\u{202F}', '\u{200B}', '\u{3000}', '\u{FEFF}']) {
        "; this line holds a no-break or invisible space: type it again"
    } else if message.contains("duplicate") {
        ""
    } else if line.trim_start().starts_with('[') {
        "; a name with spaces or letters beyond A-Z goes in quotes, as in [meter.\"flat 12\"]"
    } else if !value.is_empty() && !value.starts_with(['"', '\'', '[', '{']) {
        "; text, and digits with leading zeros, go in quotes"
    } else {
        ""
    }
}

struct Walk<'a> {
    text: &'a str,
    breaks: Vec<usize>,
    path: Vec<String>,
    lines: Lines,
}

impl Walk<'_> {
    fn line(&self, offset: usize) -> usize {
        self.breaks.partition_point(|at| *at < offset) + 1
    }

    fn table(&mut self, table: &DeTable<'_>) -> Value {
        let mut entries: Vec<_> = table.iter().collect();
        entries.sort_by_key(|(key, _)| key.span().start);
        let mut map = Map::new();
        for (key, value) in entries {
            let name = key.get_ref().to_string();
            self.path.push(name.clone());
            self.lines.insert(self.path.clone(), self.line(key.span().start));
            let typed = self.text.get(value.span()).unwrap_or_default();
            let digits = !typed.is_empty() && typed.bytes().all(|byte| byte.is_ascii_digit());
            let value = if digits && DIGIT_STRINGS.contains(&name.as_str()) {
                typed.into()
            } else {
                self.value(value.get_ref())
            };
            self.path.pop();
            map.insert(name, value);
        }
        Value::Object(map)
    }

    fn value(&mut self, value: &DeValue<'_>) -> Value {
        match value {
            DeValue::String(text) => text.as_ref().into(),
            DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix())
                .map_or_else(|_| number.as_str().into(), Value::from),
            DeValue::Float(number) => number.as_str().parse::<f64>().map_or(Value::Null, Value::from),
            DeValue::Boolean(flag) => (*flag).into(),
            DeValue::Datetime(time) => time.to_string().into(),
            DeValue::Array(items) => items.iter().map(|item| self.value(item.get_ref())).collect(),
            DeValue::Table(table) => self.table(table),
        }
    }
}
