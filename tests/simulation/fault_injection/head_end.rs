//! The head-end. It knows the unit only by its messages, and reads them as docs/mqtt.md says.

use crate::site::{Plain, cell, is_live};
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Value, value::RawValue};
use std::collections::{BTreeMap, BTreeSet};
use tokio::time::Instant;

pub(super) struct Command {
    pub(super) body: Value,
    /// Each final status that has arrived, without repeats.
    pub(super) ends: Vec<Value>,
    pub(super) sent: Instant,
    /// When the broker first received a status that says `done`.
    pub(super) done: Option<Instant>,
}

/// What one `info` message says about a meter. It stands until the next one.
#[derive(Deserialize)]
pub(super) struct Info {
    pub(super) store: String,
    pub(super) serial: Option<String>,
    pub(super) complete: bool,
    pub(super) last_contact: Option<Timestamp>,
    pub(super) last_seq: BTreeMap<String, i64>,
}

/// Changes a message on its way, to show that the oracle notices a lie.
pub(super) type Lie = fn(&str) -> String;

pub(super) struct Delivered {
    pub(super) serial: String,
    pub(super) row: Plain,
    /// The values come from no buffer, and the unit has dated them.
    pub(super) is_live: bool,
    pub(super) is_ambiguous: bool,
    /// When the broker first received the row under this `seq`.
    pub(super) at: Instant,
}

#[derive(Default)]
pub(super) struct HeadEnd {
    /// By store and topic, and then by `seq`.
    pub(super) rows: BTreeMap<(String, String), BTreeMap<i64, Delivered>>,
    /// The OBIS codes of journals. An event names no objects, so its cells are compared as sorted values.
    pub(super) journals: BTreeSet<String>,
    /// By the meter's name, in the order of their arrival.
    pub(super) infos: BTreeMap<String, Vec<(Instant, Info)>>,
    /// A command's id is its index.
    pub(super) commands: Vec<Command>,
    /// The names of the unit's own alarms, in the order in which they were raised.
    pub(super) alarms: Vec<String>,
    pub(super) healths: BTreeSet<String>,
    pub(super) violations: Vec<String>,
    /// If this is set, rows are only counted, because the run is too long to keep them. No `info` is kept either.
    pub(super) rows_counted: Option<usize>,
    pub(super) lie: Option<Lie>,
}

#[derive(Deserialize)]
struct Rows<'a> {
    store: String,
    serial: String,
    #[serde(default)]
    profile_obis: String,
    #[serde(default)]
    columns: Vec<Column>,
    #[serde(borrow, alias = "events")]
    rows: Vec<Row<'a>>,
}

#[derive(Deserialize)]
struct Column {
    obis: String,
    attribute: Option<i8>,
    unit: Option<String>,
}

#[derive(Deserialize)]
struct Row<'a> {
    seq: i64,
    time: String,
    #[serde(default)]
    quality: Vec<String>,
    #[serde(borrow, default)]
    values: Vec<&'a RawValue>,
    journal_obis: Option<String>,
    #[serde(borrow)]
    code: Option<&'a RawValue>,
    #[serde(borrow, default)]
    details: BTreeMap<String, &'a RawValue>,
    #[serde(default)]
    units: BTreeMap<String, String>,
}

/// The text of a value. A number keeps exactly its digits.
fn text(value: &RawValue) -> &str {
    value.get().trim_matches('"')
}

/// The cells of an event, without their objects.
pub(super) fn bare(cells: impl Iterator<Item = impl AsRef<str>>) -> Vec<String> {
    // FAHAM-2 gives an event's magnitude a decimal place in mode C, and none in DLMS.
    let value = |cell: &str| cell.split_once(' ').unwrap().1.replace(".0 ", " ");
    let mut values: Vec<_> = cells.map(|cell| value(cell.as_ref())).collect();
    values.sort();
    values
}

impl HeadEnd {
    pub(super) fn receive(&mut self, topic: &str, payload: &[u8], at: Instant) {
        let changed = self.lie.zip(std::str::from_utf8(payload).ok()).map(|(lie, text)| lie(text));
        let payload = changed.as_ref().map_or(payload, String::as_bytes);
        let json = || serde_json::from_slice::<Value>(payload).unwrap();
        match topic.split('/').skip(2).collect::<Vec<_>>()[..] {
            // This message is compressed. The tests with Mosquitto unpack such messages, with another library.
            _ if payload.starts_with(&[0x78]) => {}
            ["meter", _, "readings", _] | ["meter", _, "events"] => {
                self.take_rows(topic, &serde_json::from_slice(payload).unwrap(), at);
            }
            ["meter", name, "info"] if self.rows_counted.is_none() && !payload.is_empty() => {
                self.infos
                    .entry(name.to_owned())
                    .or_default()
                    .push((at, serde_json::from_slice(payload).unwrap()));
            }
            ["cmd", id, "status"] => {
                let (Ok(number), status) = (id.parse::<usize>(), json()) else { return };
                let Command { ends, done, .. } = &mut self.commands[number];
                *done = done.or((status["state"] == "done").then_some(at));
                if !matches!(status["state"].as_str(), Some("queued" | "running"))
                    && ends.iter().all(|end| end["state"] != status["state"])
                {
                    ends.push(status);
                }
            }
            ["alarm"] => self.alarms.extend(json()["alarms"][0].as_str().map(str::to_owned)),
            ["status"] => self.healths.extend(json()["health"].as_str().map(str::to_owned)),
            _ => {}
        }
    }

    fn take_rows(&mut self, topic: &str, message: &Rows<'_>, at: Instant) {
        let known = self.rows.entry((message.store.clone(), topic.to_owned())).or_default();
        if let Some(count) = &mut self.rows_counted {
            return *count += message.rows.len();
        }
        for row in &message.rows {
            let plain = if let Some(journal) = &row.journal_obis {
                self.journals.insert(journal.clone());
                let details = row.details.iter().map(|(name, value)| (*value, row.units.get(name)));
                let cells = details.chain(row.code.map(|code| (code, None)));
                let cells = cells.map(|(value, unit)| cell("", 2, text(value), unit.map(String::as_str)));
                (journal.clone(), row.time.clone(), bare(cells))
            } else {
                let cells = message.columns.iter().zip(&row.values).map(|(column, value)| {
                    cell(&column.obis, column.attribute.unwrap_or(2), text(value), column.unit.as_deref())
                });
                (message.profile_obis.clone(), row.time.clone(), cells.collect())
            };
            let new = || Delivered {
                serial: message.serial.clone(),
                row: plain.clone(),
                is_live: is_live(&plain, &row.quality),
                is_ambiguous: row.quality.iter().any(|it| it == "time_ambiguous"),
                at,
            };
            let old = known.entry(row.seq).or_insert_with(new);
            if (&old.serial, &old.row) != (&message.serial, &plain) {
                let (old, new) = ((&old.serial, &old.row), (&message.serial, &plain));
                self.violations.push(format!("{topic}: seq {} was {old:?} and is {new:?}", row.seq));
            }
        }
    }

    pub(super) fn open_commands(&self) -> Vec<usize> {
        (0..self.commands.len()).filter(|number| self.commands[*number].ends.is_empty()).collect()
    }
}
