//! `meterhub report`.

use super::{Usage, counted, open_to_read};
use crate::{
    config::Config,
    model::text::printable,
    report::{
        PeriodQuery, Report, ReportKind, ReportQuery,
        layout_80020::Message,
        table::{Format, Locale},
    },
    system::Clock,
};
use anyhow::Context;
use std::{
    fs,
    io::{self, BufWriter, IsTerminal, Write},
    path::PathBuf,
};

#[derive(clap::Args)]
#[command(after_help = "\
Without a period, a report is for the last month, layout 80020 for yesterday, and losses for the
last 30 days. A report with gaps is still written; it lists what is missing, and the exit
status is 1.

Examples:
  meterhub report billing --month 2026-11 --output november.xlsx
  meterhub report billing --from 2026-10-25 --to 2026-11-25 --format csv --locale ru
  meterhub report 80020 --day 2026-11-30 --output .
  meterhub report outages --month 2026-11 --where entrance=2
  meterhub report losses --balance riser-1")]
pub(super) struct Args {
    report: ReportKind,
    /// A month such as 2026-11, or `last`
    #[arg(long)]
    month: Option<String>,
    /// A day such as 2026-11-30, or `yesterday`
    #[arg(long, value_name = "DATE")]
    day: Option<String>,
    /// The first reading day. Readings are those of 00:00
    #[arg(long, value_name = "DATE")]
    from: Option<String>,
    /// The closing reading day
    #[arg(long, value_name = "DATE")]
    to: Option<String>,
    /// Only this meter; may be repeated
    #[arg(long, value_name = "NAME")]
    meter: Vec<String>,
    /// Only the meters on this bus
    #[arg(long, value_name = "NAME")]
    bus: Option<String>,
    /// Only meters with this label, family, model or firmware; may be repeated
    #[arg(long = "where", value_name = "KEY=VALUE")]
    conditions: Vec<String>,
    /// Only this balance, in the report of losses
    #[arg(long, value_name = "NAME")]
    balance: Option<String>,
    /// [default: as the name of the output file says, or else a table, or the XML of layout 80020]
    #[arg(long)]
    format: Option<Format>,
    #[arg(long, default_value = "en")]
    locale: Locale,
    /// Write to this file. In a folder, layout 80020 gets its usual name
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// The number of the message in layout 80020. A correction needs a higher one
    #[arg(long)]
    number: Option<u32>,
}

pub(super) async fn run(args: &Args, config: &Config) -> anyhow::Result<()> {
    let Args { day, month, from, to, .. } = args;
    let query = ReportQuery {
        period: PeriodQuery {
            day: day.clone(),
            last_day: None,
            month: month.clone(),
            from: from.clone(),
            to: to.clone(),
        },
        meters: args.meter.clone(),
        bus: args.bus.clone(),
        conditions: args.conditions.clone(),
        balance: args.balance.clone(),
        locale: args.locale,
        number: args.number,
    };
    let extension = args.output.as_ref().and_then(|file| Some(file.extension()?.to_str()?.to_lowercase()));
    if args.format.is_none() && matches!(extension.as_deref(), Some("xls" | "ods" | "pdf" | "docx")) {
        return Err(Usage("--output: a report is written as .xlsx, .csv, .jsonl or text".to_owned()).into());
    }
    let format = args.format.or_else(|| serde_json::from_value(extension?.into()).ok());
    if format == Some(Format::Xlsx) && args.output.is_none() && io::stdout().is_terminal() {
        return Err(Usage("a workbook needs --output FILE".to_owned()).into());
    }
    let (store, now) = (open_to_read(&config.unit.data_dir).await?.0, Clock::system().now());
    let store = store
        .with_context(|| format!("nothing has been stored in {} yet", config.unit.data_dir.display()))?;
    let report = Report::new(args.report, &query, &store, config, now, "--")?.map_err(Usage)?;
    let findings = match &args.output {
        None => {
            let mut out = BufWriter::new(io::stdout().lock());
            let findings = report.write(format, &store, config, now, &mut out)?;
            out.flush().map(|()| findings)?
        }
        Some(path) => {
            let is_folder = format.is_none() && args.report == ReportKind::Layout80020 && path.is_dir();
            let path = if is_folder {
                path.join(Message::of(&report, config)?.file_stem() + ".xml")
            } else {
                path.clone()
            };
            // The file is written only once the report is whole, so that a part never passes for it.
            let mut bytes = Vec::new();
            let findings = report.write(format, &store, config, now, &mut bytes)?;
            fs::write(&path, bytes).with_context(|| format!("cannot write {}", path.display()))?;
            findings
        }
    };
    let mut errors = io::stderr().lock();
    findings.notes.iter().try_for_each(|note| writeln!(errors, "note: {}", printable(note)))?;
    findings.missing.iter().try_for_each(|what| writeln!(errors, "missing: {}", printable(what)))?;
    anyhow::ensure!(
        findings.missing.is_empty(),
        "the report is written, but is incomplete for {}",
        counted(findings.missing.len() as u64, "meter")
    );
    Ok(())
}
