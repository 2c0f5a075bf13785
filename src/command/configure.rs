//! The `configure` operation, and the trial of a new uplink.

use super::{Origin, Reloader, Services, Status, operation::Configure, ports, run::Run};
use crate::{
    config::{Change, Config, Layers, Trial, references::User},
    document::{ConfigError, ConfigErrors, patch::PatchText},
    system::DataDir,
};
use serde_json::{Value, json};
use std::{path::Path, time::Duration};
use tracing::{error, warn};

const TRIAL_SECONDS: u64 = 60;
/// A trial fails after this many starts, because a unit that keeps restarting would never reach the end of
/// its time.
const MAX_STARTS: u32 = 3;
const ERRORS_SHOWN: usize = 20;

pub(super) fn read_layers(services: &Services) -> Result<Layers, Status> {
    let config = services.config();
    let origin =
        config.origin.as_ref().ok_or_else(|| Status::rejected("the configuration comes from no file"))?;
    if origin.fault.is_some()
        && Config::load(&origin.file).is_err()
        && let Some((layers, _)) = Layers::fall_back(&origin.file)
    {
        return Ok(layers);
    }
    Layers::read(&origin.file).map_err(Status::rejected)
}

pub(super) fn unwritten(error: anyhow::Error) -> Status {
    Status::failed(format!("{error:#}"))
}

pub(super) async fn carry_out(run: &Run, reloader: &Reloader, change: &Configure) -> Result<Status, Status> {
    let services = &run.services;
    let mut layers = read_layers(services)?;
    let is_applied = layers.last_change().is_some_and(|last| last.command == run.mark());
    let changed = is_applied || apply(run, reloader, change, &mut layers).await?;
    let mut in_force = reloader
        .reload()
        .await
        .map_err(|why| Status::failed(format!("it is saved, but not in force: {why}")))?;
    if changed && layers.trial().is_some() {
        in_force = decide_trial(services, reloader, &mut layers).await?;
    }
    let status =
        Status::done(&json!({"revision": layers.revision(), "changed": changed, "in_force": in_force}));
    match layers.last_change().and_then(|last| last.undone.as_ref()).filter(|_| changed) {
        Some(why) => Err(Status {
            result: Status::done(&json!({"revision": layers.revision(), "undone": true})).result,
            ..Status::failed(format!("the change was undone: {why}"))
        }),
        None => Ok(status),
    }
}

/// Returns whether anything has changed.
async fn apply(
    run: &Run,
    reloader: &Reloader,
    Configure { patch, if_revision, trial, take_out }: &Configure,
    layers: &mut Layers,
) -> Result<bool, Status> {
    run.halt().map_or(Ok(()), Err)?;
    let current = run.config();
    let decide = |layers: &Layers| {
        if let Some(wanted) = if_revision.filter(|wanted| *wanted != layers.revision()) {
            return Err(Status::rejected(format!("the revision is {}, not {wanted}", layers.revision())));
        }
        refuse_during_trial(layers)?;
        let removes = ["meter", "bus"].iter().filter_map(|table| patch.get(*table)).any(removes_table);
        let patch = layers.with_change(patch).map_err(|errors| explain(&errors, layers))?;
        let patch = if removes { without_users(patch, layers, *take_out)? } else { patch };
        let next = layers.config_after(&current, &patch).map_err(|errors| explain(&errors, layers))?;
        if next.mqtt.is_none() && current.mqtt.is_some() && !Origin::is_local(&run.queued.origin) {
            return Err(Status::rejected("without [mqtt] the unit could not be reached again"));
        }
        if reloader.is_daemon() {
            ports::check_new(&current, &next).map_err(Status::rejected)?;
        }
        Ok((patch, next.mqtt.is_some() && !next.has_uplink_of(&current)))
    };
    let (mut patch, mut moves_uplink) = decide(layers)?;
    if patch == *layers.patch() && !layers.has_other_overlay {
        return Ok(false);
    }
    if moves_uplink {
        run.announce_and_flush().await;
    }
    let (_lock, is_overtaken) = layers.lock().map_err(unwritten)?;
    if is_overtaken {
        (patch, moves_uplink) = decide(layers)?;
    }
    let trial = (moves_uplink && reloader.is_daemon()).then(|| Trial {
        previous: layers.patch().clone(),
        seconds: trial.map_or(TRIAL_SECONDS, |trial| trial.0.as_secs()),
        starts: 1,
    });
    layers
        .write(patch, Some(Change { command: run.mark(), trial, undone: None, rename: None }))
        .map_err(unwritten)?;
    Ok(true)
}

pub(super) fn refuse_during_trial(layers: &Layers) -> Result<(), Status> {
    let cause = "a change of the uplink is on trial; start the daemon, which decides it";
    layers.trial().map_or(Ok(()), |_| Err(Status::rejected(cause)))
}

fn removes_table(tables: &Value) -> bool {
    tables.as_object().is_none_or(|tables| tables.values().any(Value::is_null))
}

/// Takes the meters and buses that `patch` removes out of all that uses them, if that is `wanted`.
fn without_users(patch: PatchText, layers: &Layers, wanted: bool) -> Result<PatchText, Status> {
    let (patch, users) = layers.without_users(patch).map_err(|errors| explain(&errors, layers))?;
    if users.is_empty() || wanted {
        return Ok(patch);
    }
    Err(Status {
        result: Status::done(&json!({"used_by": users})).result,
        ..Status::rejected(User::explain(&users, "add \"take_out\": true"))
    })
}

/// An error in the patch is named by its key, without a file.
pub(super) fn explain(ConfigErrors(errors): &ConfigErrors, layers: &Layers) -> Status {
    let overlay = DataDir::overlay_file(&layers.data_dir);
    let line = |error: &ConfigError| match Path::new(&error.file) {
        file if file == overlay => ConfigError { file: "patch".to_owned(), ..error.clone() }.to_string(),
        _ => error.to_string(),
    };
    let lines =
        errors.iter().take(ERRORS_SHOWN).map(|error| line(error).chars().take(500).collect::<String>());
    Status::rejected(lines.collect::<Vec<_>>().join("\n"))
}

/// Continues a trial during which the daemon has restarted.
pub(super) async fn resume_trial(services: &Services, reloader: &Reloader) {
    let decided = async {
        let mut layers = read_layers(services)?;
        let _ = amend(&mut layers, |last, _| last.trial.iter_mut().for_each(|trial| trial.starts += 1));
        decide_trial(services, reloader, &mut layers).await
    };
    if let Err(status) = decided.await {
        error!("cannot end the trial of the uplink: {}", status.error.unwrap_or_default());
    }
}

/// Keeps the new uplink or goes back to the old uplink. Returns whether the resulting configuration is in
/// force.
async fn decide_trial(services: &Services, reloader: &Reloader, layers: &mut Layers) -> Result<bool, Status> {
    let Some(&Trial { seconds, starts, .. }) = layers.trial() else { return Ok(true) };
    let mut uplink = services.uplink.clone();
    let time = Duration::from_secs(if starts > MAX_STARTS { 0 } else { seconds });
    let is_proven = matches!(tokio::time::timeout(time, uplink.wait_for(|it| it.is_proven)).await, Ok(Ok(_)));
    let undone = (!is_proven).then(|| match &uplink.borrow().error {
        _ if starts > MAX_STARTS => "the unit kept restarting before it reached the new broker".to_owned(),
        Some(error) => format!("the new broker was not reached within {seconds} s: {error}"),
        None => format!("the new broker was not reached within {seconds} s"),
    });
    undone.iter().for_each(|why| warn!("going back to the old configuration: {why}"));
    // This is tried until the disk takes it, because the unit must not stay unreachable.
    while let Err(error) = amend(layers, |last, patch| {
        let previous = last.trial.take().filter(|_| undone.is_some()).map(|trial| trial.previous);
        *patch = previous.unwrap_or_else(|| patch.clone());
        last.undone.clone_from(&undone);
    }) {
        error!("{error:#}");
        tokio::time::sleep(Duration::from_secs(10)).await;
    }
    reloader
        .reload()
        .await
        .map_err(|why| Status::failed(format!("the trial has ended, but its outcome is not in force: {why}")))
}

fn amend(layers: &mut Layers, change: impl FnOnce(&mut Change, &mut PatchText)) -> anyhow::Result<()> {
    let _lock = layers.lock()?;
    let (Some(mut last), mut patch) = (layers.last_change().cloned(), layers.patch().clone()) else {
        return Ok(());
    };
    change(&mut last, &mut patch);
    layers.write(patch, Some(last))
}
