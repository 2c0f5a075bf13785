//! `meterhub status`.

use super::{counted, open_to_read, table, waiting::Waiting};
use crate::{
    config::Config,
    model::{Problem, Utc, text},
    report::{BusReport, MeterReport, MeterStatus, Pushes, UnitReport, UplinkReport},
    store::Condition,
    system::Clock,
};
use std::{
    collections::HashSet,
    io::{self, Write},
};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  meterhub status
  meterhub status --problems
  meterhub status --json | jq '.meters[] | select(.problem)'")]
pub(super) struct Args {
    /// Print everything, as JSON
    #[arg(long)]
    json: bool,
    /// Only the meters that are not complete, or have a problem
    #[arg(long)]
    problems: bool,
}

pub(super) async fn run(args: &Args, config: &Config) -> anyhow::Result<()> {
    let (store, live) = open_to_read(&config.unit.data_dir).await?;
    let (store, now) = (store.as_ref(), Clock::system().now());
    let status = UnitReport::new(config, store, live)?;
    let mut out = io::BufWriter::new(io::stdout().lock());
    let is_shown: fn(&MeterReport) -> bool =
        if args.problems { |it| it.status != MeterStatus::Ok } else { |_| true };
    if args.json {
        serde_json::to_writer(&mut out, &status.with_meters_where(config, store, now, is_shown))
            .map_err(io::Error::from)?;
        writeln!(out)?;
    } else {
        let mut meters = Vec::from_iter(config.meters.values());
        meters.sort_by(|one, other| text::naturally(&one.name, &other.name));
        let mut lines = MeterLines::default();
        for meter in meters {
            let report = MeterReport::new(meter, config, store, now)?;
            lines.add(&report, is_shown(&report), now);
        }
        print(&mut out, &status, lines, now)?;
        for waiting in store.map(|store| Waiting::all(store, config)).transpose()?.unwrap_or_default() {
            writeln!(out, "\nWaiting: {}", waiting.words)?;
        }
    }
    Ok(out.flush()?)
}

/// What is printed of the meters. Their whole reports would take ten times the memory.
#[derive(Default)]
struct MeterLines {
    rows: Vec<[String; 12]>,
    /// The paragraphs below the table.
    notes: String,
    not_shown: u64,
    /// The buses on which a meter is reachable.
    answered: HashSet<String>,
}

impl MeterLines {
    fn add(&mut self, meter: &MeterReport, is_shown: bool, now: Utc) {
        self.answered.extend(meter.reachable.then(|| meter.bus.clone()));
        if !is_shown {
            self.not_shown += 1;
            return;
        }
        self.rows.push(row(meter, now));
        let mut note = |text: String| self.notes += &format!("\n{}: {text}\n", meter.name);
        if let Some(cause) = meter.not_in_home_assistant {
            note(format!("Home Assistant does not show it, because {cause}"));
        }
        if !meter.workarounds.is_empty() {
            let workarounds = meter.workarounds.join(", ").replace('_', " ");
            note(format!("the meter fails at some requests, so it is read with: {workarounds}"));
        }
        if let Some(problem) = &meter.problem {
            let (detail, advice) = (text::printable(&problem.detail), text::printable(&problem.advice));
            note(format!("{detail} (for {})\n  {advice}", text::rough_duration(now.0 - problem.since.0)));
        }
    }
}

fn print(out: &mut impl Write, status: &UnitReport, meters: MeterLines, now: Utc) -> io::Result<()> {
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
    let UplinkReport { broker, state, backlog } = &status.uplink;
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
    if !status.buses.is_empty() {
        table::print(
            out,
            ["BUS", "LINE", ">METERS", ">LOAD", "STATE"],
            status.buses.iter().map(|bus| bus_row(bus, meters.answered.contains(&bus.name))).collect(),
        )?;
        writeln!(out)?;
    }
    let headings = [
        "METER",
        "BUS",
        ">ADDRESS",
        "SERIAL",
        "FAMILY",
        "LAST CONTACT",
        ">CLOCK",
        ">ROWS",
        ">GAPS",
        ">COVERAGE",
        "RELAY",
        "STATE",
    ];
    table::print(out, headings, meters.rows)?;
    if meters.not_shown > 0 {
        writeln!(out, "Not shown: {}, complete and without a problem.", counted(meters.not_shown, "meter"))?;
    }
    if !status.discovered.is_empty() {
        writeln!(out, "\nDiscovered, and not configured (`meterhub scan BUS` lists them for import):")?;
        let rows =
            status.discovered.iter().map(|node| [&node.bus, &node.name, &node.eui48].map(String::clone));
        table::print(out, ["BUS", "NAME", "EUI-48"], rows.collect())?;
    }
    out.write_all(meters.notes.as_bytes())
}

fn in_words(problem: &Problem) -> String {
    serde_json::json!(problem.cause).as_str().unwrap_or_default().replace('_', " ")
}

fn bus_row(bus: &BusReport, has_answered: bool) -> [String; 5] {
    [
        bus.name.clone(),
        bus.line.clone(),
        bus.meters.to_string(),
        bus.load.map_or_else(|| "-".to_owned(), |load| format!("{:.0}%", load * 100.0)),
        bus.problem
            .as_ref()
            .map_or_else(|| if has_answered { "ok" } else { "no answer yet" }.to_owned(), in_words),
    ]
}

fn row(meter: &MeterReport, now: Utc) -> [String; 12] {
    let known = |text: Option<String>| text.unwrap_or_else(|| "-".to_owned());
    let state = match meter.status {
        MeterStatus::Problem => meter.problem.as_ref().map(in_words).unwrap_or_default(),
        MeterStatus::Unvisited if meter.last_contact.is_none() && meter.listen_only => "listening".to_owned(),
        MeterStatus::Unvisited if meter.last_contact.is_none() => "not visited yet".to_owned(),
        MeterStatus::Unvisited if meter.serial.is_some() => "changed, not tried yet".to_owned(),
        MeterStatus::Unvisited | MeterStatus::Filling => "filling".to_owned(),
        MeterStatus::Ok => "complete".to_owned(),
    };
    [
        meter.name.clone(),
        meter.bus.clone(),
        meter
            .sign_on_address
            .clone()
            .filter(|_| meter.address == 0)
            .or_else(|| meter.long_address.clone())
            .unwrap_or_else(|| known((!meter.listen_only).then(|| meter.address.to_string()))),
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
        format!("{:.0}%", (meter.coverage * 100.0).floor()),
        known(meter.relay.flatten().map(|state| state.replace('_', " "))),
        state,
    ]
}
