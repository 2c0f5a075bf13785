//! Checks a run against what the meters recorded, what the head-end received and what the store exports.
//! It knows nothing of how rows are collected.

mod claims;
mod live;
mod rows;

use super::{
    damage::{self, Damage},
    disk::{self, disk},
    head_end::{Delivered, HeadEnd},
    rig::{Part, Rig},
};
use crate::site::MINUTE;
use jiff::Timestamp;
use meterhub::internals::{config::Layers, system::DataDir};
use serde_json::{Value, json};
use sim::Meter;
use std::{
    collections::{BTreeMap, HashMap},
    hash::Hasher,
    ops::Range,
};
use tokio::time::Instant;

type Span = Range<Timestamp>;

impl Rig {
    /// Runs `scenario`, and panics if a guarantee is broken. Returns the figures of the run.
    pub(super) async fn run_and_check(&mut self, scenario: impl AsyncFnOnce(&mut Self)) -> Value {
        let (violations, figures) = self.run_and_judge(scenario).await;
        assert!(violations.is_empty(), "the oracle objects:\n{}", violations.join("\n"));
        figures
    }

    /// Returns what is wrong, and the figures of the run.
    pub(super) async fn run_and_judge(
        &mut self,
        scenario: impl AsyncFnOnce(&mut Self),
    ) -> (Vec<String>, Value) {
        let (began, mut checks) = (self.now(), Vec::new());
        self.run(async |rig| {
            scenario(rig).await;
            checks = rig.end_faults().await;
        })
        .await;
        let digest = disk(|disk| disk.digest()) ^ self.broker.state().history.finish();
        disk::unmount();
        let (violations, rows) = violations_of(self, &checks);
        let infos =
            self.broker.state().head_end.infos.values().flatten().filter(|(_, it)| it.complete).count();
        let figures = json!({
            "days": self.now().duration_since(began).as_hours() / 24,
            "rows": rows,
            "commands": self.broker.state().head_end.commands.len(),
            "said_complete": infos,
            "power_cuts": self.unit.power_cuts.get(),
            "lost_stores": self.damages.len(),
            "restores": self.damages.iter().filter(|damage| damage.restored_from.is_some()).count(),
            "digest": format!("{digest:016x}"),
        });
        (violations, figures)
    }
}

/// Returns what is wrong, and the number of rows that had to arrive. The commands in `checks` had to succeed.
fn violations_of(rig: &Rig, checks: &[usize]) -> (Vec<String>, usize) {
    let head_end = &rig.broker.state().head_end;
    let salvages = damage::that_replaced_the_store(&rig.damages, rig.site.store().id());
    let mut oracle = Oracle { rig, head_end, salvages, violations: head_end.violations.clone(), required: 0 };
    for (number, point) in rig.points.iter().enumerate() {
        for meter in &point.meters {
            oracle.check_rows(number, meter);
            oracle.check_live_rows(number, meter);
        }
    }
    oracle.check_numbering();
    oracle.check_counters();
    oracle.check_commands(checks);
    oracle.check_effects();
    oracle.check_unit();
    (oracle.violations, oracle.required)
}

struct Oracle<'a> {
    rig: &'a Rig,
    head_end: &'a HeadEnd,
    /// The damages after which the store was replaced.
    salvages: Vec<&'a Damage>,
    violations: Vec<String>,
    required: usize,
}

/// The parts of `spans` that lie outside all `outages`.
fn without(mut spans: Vec<Span>, outages: impl Iterator<Item = Span>) -> Vec<Span> {
    for out in outages {
        let rest = |span: &Span| [span.start..span.end.min(out.start), span.start.max(out.end)..span.end];
        spans = spans.iter().flat_map(rest).filter(|span| !span.is_empty()).collect();
    }
    spans
}

impl Oracle<'_> {
    fn meters(&self) -> impl Iterator<Item = &Meter> {
        self.rig.points.iter().flat_map(|point| &point.meters)
    }

    /// The times during which the daemon ran, its disk worked, and `other` was in order too.
    fn in_order(&self, other: Part) -> Vec<Span> {
        let outages = self.rig.outages.iter().filter(|(it, _)| [Part::Disk, other].contains(it));
        without(self.rig.unit.uptimes.borrow().clone(), outages.map(|(_, span)| span.clone()))
    }

    fn time_of(&self, instant: Instant) -> Timestamp {
        self.rig.now() - instant.elapsed()
    }

    fn arrival(&self, delivered: &Delivered) -> Timestamp {
        self.time_of(delivered.at)
    }

    /// Each topic's `seq` starts at 1 and has no gaps. A salvaged store may lack only numbers that the
    /// damaged store had used.
    fn check_numbering(&mut self) {
        let mut first_arrivals = BTreeMap::<_, Timestamp>::new();
        for ((store, _), rows) in &self.head_end.rows {
            let first = first_arrivals.entry(store).or_insert(Timestamp::MAX);
            *first = rows.values().map(|row| self.arrival(row)).fold(*first, Timestamp::min);
        }
        if first_arrivals.len() > 1 + self.salvages.len() {
            self.violations.push(format!("rows came from {} stores", first_arrivals.len()));
        }
        for ((store, topic), rows) in &self.head_end.rows {
            let earlier = self.salvages.iter().filter(|damage| damage.time < first_arrivals[store]);
            let damaged = earlier.filter_map(|damage| damage.before.as_ref()).next_back();
            let first_own = damaged.and_then(|before| before.last_seqs.get(topic)).map_or(1, |last| last + 1);
            let own = rows.range(first_own..).map(|(seq, _)| *seq);
            if let Some((seq, _)) = (first_own..).zip(own).find(|(seq, found)| seq != found) {
                self.violations.push(format!("{topic} of store {store} lacks seq {seq}"));
            }
        }
    }

    /// No invocation counter is used twice. A message that the line has repeated counts once.
    fn check_counters(&mut self) {
        let mut uses = HashMap::new();
        let all =
            self.meters().flat_map(|meter| meter.stats().sealed.into_iter().map(|it| (meter.address(), it)));
        let reused: Vec<_> = all
            .filter(|(meter, it)| {
                *uses.entry((it.key, it.counter)).or_insert((*meter, it.message)) != (*meter, it.message)
            })
            .collect();
        if let Some(first) = reused.first() {
            self.violations
                .push(format!("{} invocation counters were used twice, as {first:?}", reused.len()));
        }
    }

    fn check_commands(&mut self, checks: &[usize]) {
        let tags: Vec<_> = self.meters().flat_map(|meter| meter.stats().relay_tags).collect();
        let patch = Layers::read(&self.rig.site.path().join("site.toml")).unwrap().patch().to_patch();
        let has_mark =
            |number| patch.get("access").is_some_and(|it| it.get(format!("mark-{number}")).is_some());
        let has_restore = self.rig.damages.iter().any(|damage| damage.restored_from.is_some());
        for (number, command) in self.head_end.commands.iter().enumerate() {
            let acts = match command.body["op"].as_str() {
                Some("action") => Some(tags.iter().filter(|tag| **tag as usize == number).count()),
                _ if self.rig.lost_patches.contains(&number) => None,
                _ => command.body["patch"].get("access").map(|_| has_mark(number).into()),
            };
            // A rejected id may be used again.
            let ends = command.ends.iter().enumerate();
            // A store that is put back cannot know how a command has ended since, and says so.
            let says_restored = |end: &Value| end["error"].as_str().is_some_and(|it| it.contains("restored"));
            let is_repeat = |(place, end): &(usize, &Value)| *place > 0 && has_restore && says_restored(end);
            let ends = ends.filter(|it| !is_repeat(it)).filter_map(|(_, end)| end["state"].as_str());
            let fault = match (&ends.filter(|state| *state != "rejected").collect::<Vec<_>>()[..], acts) {
                _ if command.ends.is_empty() => "has not ended",
                (_, Some(2..)) => "has acted twice",
                ([_, _, ..], _) => "has ended in two ways",
                (["done"], Some(0)) => "is done, and has had no effect",
                ([] | ["expired"], Some(1)) => "has acted, and says that it has not",
                (ends, _) if checks.contains(&number) && ends != ["done"] => "fails although all is well",
                _ => continue,
            };
            self.violations.push(format!(
                "command {number} {fault}: {} {}",
                command.body,
                serde_json::json!(command.ends)
            ));
        }
    }

    /// Only a failing disk that looks like damage may stop the daemon. Nothing may corrupt the store.
    fn check_unit(&mut self) {
        let rig = self.rig;
        let has_cause = |time: &Timestamp, error: &str| {
            let is_near = |(part, span): &(_, Span)| {
                *part == Part::Disk && (span.start..span.end + MINUTE).contains(time)
            };
            error.contains("the next start inspects the store") && rig.outages.iter().any(is_near)
        };
        let failures = rig.unit.failures.borrow();
        let unfounded = failures.iter().find(|(time, error)| !has_cause(time, error));
        self.violations
            .extend(unfounded.map(|(time, error)| format!("the daemon gave up at {time}: {error}")));
        if self.head_end.alarms.iter().any(|name| name == "twin") {
            self.violations.push("the unit has taken itself for a twin".to_owned());
        }
        let store = rusqlite::Connection::open(DataDir::store_file(&rig.site.path().join("data"))).unwrap();
        let verdict = store.query_row("PRAGMA integrity_check", [], |row| row.get::<_, String>(0));
        if verdict.as_deref() != Ok("ok") {
            self.violations.push(format!("the store is corrupt: {verdict:?}"));
        }
    }
}
