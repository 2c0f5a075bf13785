//! The operations that concern the unit as a whole.

use super::{Operation, Status, live::LiveCommands, operation::Replay, run::Run};
use crate::{
    config::Config,
    model::{Labels, Problem, Utc, text::did_you_mean},
    report::MeterReport,
    store::ReplayRange,
    system::{log, machine},
};
use serde::Serialize;
use serde_json::json;
use std::time::Duration;
use tokio::time::sleep;

const USUAL_LOG_LINES: usize = 100;
const USUAL_METERS_LISTED: u16 = 1000;
const REBOOT_TIME: Duration = Duration::from_secs(300);
/// If the reboot program fails, the shutdown may have killed it. The command waits this long before it
/// reports a failure.
const SHUTDOWN_TIME: Duration = Duration::from_secs(3);

pub(super) async fn carry_out(run: &Run, live: &LiveCommands) -> Result<Status, Status> {
    let operation = &run.request.operation;
    run.unless_halted(async {
        match operation {
            Operation::ListMeters { bus, after, limit } => {
                list_meters(run, bus.as_deref(), after.as_deref(), *limit)
            }

            Operation::Replay(wanted) => replay(run, wanted).await,
            Operation::Logs { lines } => Ok(Status::done(&log::latest(lines.unwrap_or(USUAL_LOG_LINES)))),
            Operation::Cancel { id, meters: None } => cancel(run, live, id),
            Operation::Cancel { id, meters: Some(meters) } => take_out(run, live, id, meters),
            _ => Err(Status::rejected("this operation needs a meter")),
        }
    })
    .await?
}

#[derive(Serialize)]
struct Listed {
    name: String,
    bus: String,
    address: u16,
    labels: Labels,
    relay: Option<&'static str>,
    serial: Option<String>,
    family: Option<String>,
    reachable: bool,
    last_contact: Option<Utc>,
    complete: bool,
    coverage: f64,
    problem: Option<Problem>,
}

fn list_meters(
    run: &Run,
    bus: Option<&str>,
    after: Option<&str>,
    limit: Option<u16>,
) -> Result<Status, Status> {
    let config = run.config();
    bus.map(|bus| config.bus(bus)).transpose().map_err(Status::rejected)?;
    let wanted = config
        .meters
        .values()
        .filter(|it| bus.is_none_or(|bus| it.bus.name == bus) && Some(&*it.name) > after);
    let mut listed = Vec::new();
    for meter in wanted.take(limit.unwrap_or(USUAL_METERS_LISTED).into()) {
        let it = MeterReport::new(meter, &config, Some(run.store()), run.now())?;
        listed.push(Listed {
            name: it.name,
            bus: it.bus,
            address: it.address,
            labels: it.labels,
            relay: it.relay.flatten(),
            serial: it.serial,
            family: it.family,
            reachable: it.reachable,
            last_contact: it.last_contact,
            complete: it.complete,
            coverage: it.coverage,
            problem: it.problem,
        });
    }
    Ok(Status::done(&listed))
}

async fn replay(
    run: &Run,
    Replay { meter, profile, from_seq, to_seq, from, to }: &Replay,
) -> Result<Status, Status> {
    let (config, store) = (run.config(), run.store());
    if config.mqtt.is_none() {
        return Err(Status::rejected("there is no [mqtt] to publish to"));
    }
    if let Some(meter) = meter {
        // A meter that has left the configuration keeps its history.
        if store.meter_number(meter)? == 0 {
            config.meter(meter).map_err(Status::rejected)?;
        }
        let known = store.replayable(meter)?;
        if let Some(profile) = profile.as_ref().filter(|profile| !known.contains(profile)) {
            let hint = did_you_mean(profile, known.iter().map(String::as_str));
            return Err(Status::rejected(format!(
                "of this meter, only {} are stored{hint}",
                known.join(", ")
            )));
        }
    }
    let wanted = ReplayRange {
        meter: meter.as_deref(),
        profile: profile.as_deref(),
        seqs: from_seq.unwrap_or(1).max(1)..=to_seq.unwrap_or(i64::MAX),
        times: from.unwrap_or(Utc::MIN)..=to.map_or(Utc::MAX, |to| Utc(to.0 - 1)),
    };
    run.announce();
    store.begin_replay(run.queued.number, wanted)?;
    loop {
        let replays = store.replayed(run.queued.number)?;
        if replays.iter().all(|replay| replay.is_finished) {
            return Ok(Status::done(&replays));
        }
        let is_connected = run.services.uplink.borrow().connected;
        sleep(Duration::from_millis(if is_connected { 100 } else { 5000 })).await;
    }
}

/// The status of the cancelled command shows whether it was stopped in time.
fn cancel(run: &Run, live: &LiveCommands, id: &str) -> Result<Status, Status> {
    if id != run.queued.id {
        let was_live = run.store().cancel_command(id, &run.queued.id)?;
        live.cancel(id, &run.queued.id);
        if was_live {
            return Ok(Status::done(&json!({"id": id})));
        }
    }
    Err(match Status::load(run.store(), id)? {
        Some(_) if id == run.queued.id => Status::rejected("a command cannot cancel itself"),
        Some(status) => Status {
            result: Status::done(&json!({"id": id, "state": status.state})).result,
            ..Status::failed("it has ended already")
        },
        None => Status::rejected("there is no command with this id"),
    })
}

/// A command reads its list of meters when its `not_before` has come, so until then they can be taken out.
fn take_out(run: &Run, live: &LiveCommands, id: &str, meters: &[String]) -> Result<Status, Status> {
    let (store, waits) = (run.store(), live.outline_of(id).not_before > Some(run.now()));
    let queued = store.live_commands()?.into_iter().find(|queued| waits && queued.id == id);
    let queued =
        queued.ok_or_else(|| Status::rejected("no command with this id waits for its `not_before`"))?;
    for meter in meters {
        if !store.waits_for(queued.number, meter)? {
            return Err(Status::rejected(format!("meters: this command does not wait for \"{meter:.64}\"")));
        }
    }
    let outcome = super::to_json(&Status::rejected(format!("cancelled by command `{}`", run.queued.id)));
    meters.iter().try_for_each(|meter| store.save_outcome(queued.number, meter, outcome.get()))?;
    Ok(Status::done(&json!({"id": id, "meters": meters})))
}

/// The reboot is begun only once. After the next start, the boot id shows whether it worked.
pub(super) async fn reboot(run: &Run) -> Result<Status, Status> {
    let (config, store, number) = (run.config(), run.store(), run.queued.number);
    let boot =
        machine::boot_id().map_err(|error| Status::failed(format!("the system has no boot id: {error}")))?;
    match store.parts(number)?.pop().and_then(|part| part.progress) {
        Some(before) if before == boot => {
            return Err(Status::failed("the daemon has restarted, but the box has not"));
        }
        Some(_) => return Ok(Status::done(&json!({"rebooted": true}))),
        None => {}
    }
    run.announce_and_flush().await;
    run.halt().map_or(Ok(()), Err)?;
    store.note_progress(number, "", &boot)?;
    store.commit()?;
    Err(restart_box(&config).await)
}

/// Returns only if the box stays up.
pub(super) async fn restart_box(config: &Config) -> Status {
    let asked = machine::reboot(config.commands.reboot.as_deref());
    let begun = tokio::time::timeout(REBOOT_TIME, asked).await.unwrap_or(Ok(()));
    sleep(if begun.is_ok() { REBOOT_TIME } else { SHUTDOWN_TIME }).await;
    Status::failed(begun.err().unwrap_or_else(|| "the box has not restarted".to_owned()))
}
