//! `meterhub status`.

use super::{counted, open_to_read, table};
use crate::{
    config::Config,
    model::{Discovered, Utc, text},
    report::{MeterReport, Pushes, Uplink},
    store::Condition,
    system::Clock,
};
use serde::Serialize;
use std::io::{self, Write};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  meterhub status
  meterhub status --json | jq '.meters[] | select(.problem)'")]
pub(super) struct Args {
    /// Print everything, as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Status {
    unit: String,
    version: &'static str,
    running: bool,
    store: Option<String>,
    store_bytes: u64,
    store_error: Option<String>,
    meters: Vec<MeterReport>,
    discovered: Vec<Discovered>,
    uplink: UplinkStatus,
    /// The unit's own, that have not ended.
    alarms: Vec<Condition>,
    pushes: Pushes,
    revision: u64,
}

#[derive(Serialize)]
struct UplinkStatus {
    broker: Option<String>,
    #[serde(flatten)]
    state: Uplink,
    backlog: i64,
}

pub(super) async fn run(args: &Args, config: &Config) -> anyhow::Result<()> {
    let (store, live) = open_to_read(&config.unit.data_dir).await?;
    let (store, now) = (store.as_ref(), Clock::system().now());
    let status = Status {
        unit: config.unit.id.clone(),
        version: env!("CARGO_PKG_VERSION"),
        running: live.is_some(),
        alarms: store.map(|store| store.conditions(None)).transpose()?.unwrap_or_default(),
        pushes: live.as_ref().map(|live| live.pushes).unwrap_or_default(),
        revision: config.origin.as_ref().map_or(0, |origin| origin.revision),
        store_error: live.as_ref().and_then(|live| live.store_error.clone()),
        store: store.map(|store| store.id().to_owned()),
        store_bytes: store.map_or(Ok(0), |store| store.size())?,
        meters: config
            .meters
            .values()
            .map(|meter| MeterReport::new(meter, store, now))
            .collect::<Result<_, _>>()?,
        discovered: store
            .map(|store| store.discovered())
            .transpose()?
            .unwrap_or_default()
            .into_iter()
            .filter(|node| config.buses.contains_key(&node.bus))
            .collect(),
        uplink: UplinkStatus {
            broker: config.mqtt.as_ref().map(|mqtt| mqtt.host.to_string()),
            state: live.unwrap_or_default().uplink,
            backlog: store.map_or(Ok(0), |store| store.backlog())?,
        },
    };
    let mut out = io::BufWriter::new(io::stdout().lock());
    if args.json {
        serde_json::to_writer(&mut out, &status).map_err(io::Error::from)?;
        writeln!(out)?;
    } else {
        print(&mut out, &status, now)?;
    }
    Ok(out.flush()?)
}

fn print(out: &mut impl Write, status: &Status, now: Utc) -> io::Result<()> {
    let daemon = if status.running { "running" } else { "not running" };
    writeln!(out, "Unit    {}, {daemon}, {:.1} MB stored", status.unit, status.store_bytes as f64 / 1e6)?;
    if let Some(error) = &status.store_error {
        writeln!(out, "        NOTHING IS BEING STORED: {error}. Check the disk that holds data_dir.")?;
    }
    for Condition { name, meter, bus, since, detail, .. } in &status.alarms {
        let subject = [meter, bus]
            .into_iter()
            .find(|it| !it.is_empty())
            .map_or_else(String::new, |it| format!(" ({it})"));
        writeln!(
            out,
            "Alarm   {name}{subject}, for {}: {}",
            text::rough_duration(now.0 - since.0),
            text::printable(detail)
        )?;
    }
    if status.pushes != Pushes::default() {
        let Pushes { accepted, refused, limited, malformed } = status.pushes;
        writeln!(
            out,
            "Pushes  {accepted} accepted, {refused} refused, {limited} over their rate, {malformed} malformed"
        )?;
    }
    let UplinkStatus { broker, state, backlog } = &status.uplink;
    match broker {
        None => writeln!(out, "Uplink  none configured\n")?,
        Some(broker) => {
            let connected = if state.connected { "connected" } else { "not connected" };
            let error = state
                .error
                .as_ref()
                .map_or_else(String::new, |error| format!(" ({})", text::printable(error)));
            writeln!(
                out,
                "Uplink  {broker}, {connected}{error}, {} waiting\n",
                counted(backlog.unsigned_abs(), "row")
            )?;
        }
    }
    let headings =
        ["METER", "BUS", ">ADDRESS", "SERIAL", "FAMILY", "LAST CONTACT", ">CLOCK", ">ROWS", ">GAPS", "STATE"];
    table::print(out, headings, status.meters.iter().map(|meter| row(meter, now)).collect())?;
    if !status.discovered.is_empty() {
        writeln!(out, "\nDiscovered, and not configured (`meterhub scan BUS` lists them for import):")?;
        let rows =
            status.discovered.iter().map(|node| [&node.bus, &node.name, &node.eui48].map(String::clone));
        table::print(out, ["BUS", "NAME", "EUI-48"], rows.collect())?;
    }
    for meter in &status.meters {
        if let Some(problem) = &meter.problem {
            let (detail, advice) = (text::printable(&problem.detail), text::printable(&problem.advice));
            writeln!(
                out,
                "\n{}: {detail} (for {})\n  {advice}",
                meter.name,
                text::rough_duration(now.0 - problem.since.0)
            )?;
        }
    }
    Ok(())
}

fn row(meter: &MeterReport, now: Utc) -> [String; 10] {
    let known = |text: Option<String>| text.unwrap_or_else(|| "-".to_owned());
    let state = match (&meter.problem, meter.last_contact) {
        (Some(problem), _) => serde_json::json!(problem.cause).as_str().unwrap_or_default().replace('_', " "),
        (None, None) if meter.serial.is_none() => "not visited yet".to_owned(),
        (None, _) => if meter.complete { "complete" } else { "filling" }.to_owned(),
    };
    [
        meter.name.clone(),
        meter.bus.clone(),
        meter
            .sign_on_address
            .clone()
            .filter(|_| meter.address == 0)
            .unwrap_or_else(|| meter.address.to_string()),
        known(meter.serial.clone()),
        known(meter.family.clone()),
        known(meter.last_contact.map(|time| format!("{} ago", text::rough_duration(now.0 - time.0)))),
        known(
            meter
                .clock_error
                .map(|error| format!("{}{}", if error < 0 { "-" } else { "+" }, text::rough_duration(error))),
        ),
        meter.all().map(|profile| profile.rows).sum::<u64>().to_string(),
        meter.all().map(|profile| profile.gap_count).sum::<i64>().to_string(),
        state,
    ]
}
