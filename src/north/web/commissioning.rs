//! What the page needs in order to set a unit up: the configuration in force, and lists of meters.

use super::{
    call::Call,
    commands,
    reply::{self, Answer, Refusal},
};
use crate::{
    command::{State, Submission},
    config::{Layers, Meter},
    document::patch,
    import::{self, Defaults, List, MAX_LIST_BYTES, Mapping},
    model::{Protocol, operations},
    system::machine,
};
use hyper::StatusCode;
use serde::Serialize;
use serde_json::{Value, json, value::RawValue};
use std::{collections::BTreeMap, path::PathBuf};
use zeroize::Zeroizing;

pub(super) async fn config(call: Call) -> Answer {
    #[derive(Serialize)]
    struct InForce<'a> {
        revision: u64,
        config: Option<&'a RawValue>,
        families: Vec<&'a str>,
        register_maps: Vec<&'a str>,
        /// The operations on meters that each native protocol has.
        protocols: BTreeMap<&'static str, Vec<&'static str>>,
        ports: Vec<String>,
        forbidden: Vec<&'static str>,
        signed: Vec<&'static str>,
    }
    let (origin, rules) = (call.config.origin.as_ref(), &call.config.commands);
    reply::json(&InForce {
        revision: origin.map_or(0, |origin| origin.revision),
        config: origin.map(|origin| &*origin.shown),
        families: call.config.families.names().collect(),
        register_maps: call.config.families.register_maps().collect(),
        protocols: (Protocol::ALL.into_iter().filter(|protocol| protocol.is_native()))
            .map(|it| (it.name(), operations::all().filter(|name| it.has_operation(name)).collect()))
            .collect(),
        ports: machine::serial_ports(),
        forbidden: operations::all().filter(|name| rules.allow(name).is_err()).collect(),
        signed: operations::all().filter(|name| rules.needs_signature(name)).collect(),
    })
}

fn unfit(cause: impl ToString) -> Refusal {
    Refusal::new(StatusCode::UNPROCESSABLE_ENTITY, cause)
}

fn file_name(call: &Call) -> PathBuf {
    PathBuf::from_iter(call.text("file").unwrap_or("the list").rsplit(['/', '\\']).next())
}

/// The change goes through the queue as a `configure`, so that the unit's rules and its audit apply.
pub(super) async fn import(mut call: Call) -> Answer {
    let mapping = Mapping::new(call.texts("column"), call.flag("labels")?);
    let mapping = mapping.map_err(|cause| Refusal::bad(format!("column: {cause}")))?;
    let [bus, access, control, prefix] =
        ["bus", "access", "control", "prefix"].map(|name| call.text(name).map(str::to_owned));
    let defaults =
        Defaults { bus, access, control, prefix: prefix.unwrap_or_default(), overrides_file: false };
    let (name, is_dry_run, bytes) =
        (file_name(&call), call.flag("dry_run")?, call.body(MAX_LIST_BYTES as usize).await?);
    let planned = call.server.read(move |site| {
        let file =
            &site.config.origin.as_ref().ok_or_else(|| unfit("the configuration comes from no file"))?.file;
        let (layers, list) =
            (Layers::read(file).map_err(unfit)?, List::parse_with(&name, &bytes, &mapping).map_err(unfit)?);
        let planned = import::import_with(&list, &defaults, &layers);
        let (next, outcome) =
            planned.map_err(|mistakes| unfit(mistakes).with_field("columns", json!(list.columns)))?;
        let change = patch::between(&layers.tree(), layers.tree_with(&next));
        let command = json!({"op": "configure", "if_revision": layers.revision(), "patch": change});
        let mut report = json!(outcome);
        (report["ignored"], report["dry_run"]) = (list.ignored().collect(), is_dry_run.into());
        (report["columns"], report["notes"]) = (json!(list.columns), list.notes.into());
        Ok((Zeroizing::new(command.to_string()), report))
    });
    let (command, report): (_, Value) = planned.await?;
    if !is_dry_run {
        let (id, origin) = (commands::new_id()?, call.origin());
        let submission = Submission { id: &id, payload: Ok(command.as_bytes()), origin, retained: false };
        let status = call.server.queue.carry_out(&submission).await;
        if status.state != State::Done {
            return Err(unfit(status.error.unwrap_or_default()));
        }
    }
    reply::json(&report)
}

/// Finds the meters that a list names.
pub(super) async fn select(mut call: Call) -> Answer {
    let (name, bytes) = (file_name(&call), call.body(MAX_LIST_BYTES as usize).await?);
    let found = call.server.read(move |site| {
        let serial_of = |meter: &Meter| site.store.meter_state(&meter.name).ok()?.serial;
        reply::json(
            &json!({"meters": import::select(&name, &bytes, &site.config, serial_of).map_err(unfit)?}),
        )
    });
    found.await
}
