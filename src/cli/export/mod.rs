//! `meterhub export`.

mod balance;
mod cim;
mod notices;
mod sink;

use super::{Usage, open_to_read, terminal::Bar};
use crate::{
    config::Config,
    model::{Kind, Layout, Utc, Zone, text::did_you_mean},
    report::Views,
    store::{Class, Store},
};
use clap::ValueEnum;
use sink::Sink;
use std::{
    collections::BTreeSet,
    io::{self, IsTerminal},
    ops::{ControlFlow, RangeInclusive},
};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  meterhub export readings > readings.jsonl
  meterhub export readings --format csv --profile daily --from 2026-03-01 --to 2026-04-01
  meterhub export events --meter flat-12 --from 2026-03-01T08:00:00Z
  meterhub export readings --format cim-rdf --from 2026-03-01 > march.rdf
  meterhub export balance --format csv
  meterhub export audit | jq 'select(.op == \"disconnect\")'")]
pub(super) struct Args {
    what: What,
    #[arg(long, default_value = "jsonl")]
    format: Format,
    /// Only this meter; may be repeated
    #[arg(long, value_name = "NAME")]
    meter: Vec<String>,
    /// Only this profile or journal, by name or OBIS code; may be repeated
    #[arg(long, visible_alias = "journal", value_name = "NAME")]
    profile: Vec<String>,
    /// Only this energy balance
    #[arg(long, value_name = "NAME")]
    balance: Option<String>,
    /// From this time on: RFC 3339, or a date or time in the unit's zone
    #[arg(long, value_name = "TIME")]
    from: Option<String>,
    /// Up to this time, which is left out
    #[arg(long, value_name = "TIME")]
    to: Option<String>,
    /// For cim-rdf: the URI of the prefix `cim`, if not that of CIM100
    #[arg(long, value_name = "URI")]
    cim_namespace: Option<String>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum What {
    /// A value a line
    Readings,
    /// An event a line
    Events,
    /// Those of meters and of the unit, as they are published
    Alarms,
    /// Commands that have ended
    Audit,
    /// Those that were forwarded as they came
    Pushes,
    /// A day of an energy balance a line; the last 31 unless --from is given
    #[value(alias = "balances")]
    Balance,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Jsonl,
    Csv,
    /// One IEC 61968-9 MeterReadings or EndDeviceEvents document
    CimXml,
    /// The profile of GOST R 58651.5, as RDF/XML
    CimRdf,
}

pub(super) async fn run(args: &Args, config: &Config) -> anyhow::Result<()> {
    if args.cim_namespace.is_some() && !matches!(args.format, Format::CimRdf) {
        return Err(Usage("--cim-namespace goes with --format cim-rdf".to_owned()).into());
    }
    if args.balance.is_some() && args.what != What::Balance {
        return Err(Usage("--balance goes with `export balance`".to_owned()).into());
    }
    let times = args.times(config.unit.zone.as_ref())?;
    let (store, _) = open_to_read(&config.unit.data_dir).await?;
    let meters = args.meters(config, store.as_ref())?;
    if args.what == What::Balance {
        return balance::export(args, config, store.as_ref(), &times);
    }
    let classes = [(What::Alarms, Class::Alarm), (What::Audit, Class::Audit), (What::Pushes, Class::Push)];
    if let Some((_, class)) = classes.into_iter().find(|(what, _)| *what == args.what) {
        return notices::export(args, store.as_ref(), class, times);
    }
    args.check_profiles(config)?;
    if store.is_none() {
        let data_dir = &config.unit.data_dir;
        anyhow::ensure!(
            data_dir.is_dir(),
            "there is no store: data_dir {} does not exist",
            data_dir.display()
        );
        tracing::warn!("nothing has been stored in {} yet", data_dir.display());
    }
    if matches!(args.format, Format::CimXml | Format::CimRdf) {
        return cim::export(args, config, store.as_ref(), &meters, &times);
    }
    let mut sink = Sink::new(args.what, matches!(args.format, Format::Csv), io::stdout().lock())?;
    let Some(store) = store else { return Ok(sink.finish()?) };
    let mut failures = Vec::new();

    let bar = (!io::stdout().is_terminal()).then(|| Bar::new(meters.len(), "meters"));
    let mut views = Views::new(&config.families);
    for meter in &meters {
        for stream in args.streams(&store, meter)? {
            let ended = store.scan(meter, stream.as_deref(), times.clone(), |source, row| {
                let written = if args.wants(&source.layout) {
                    sink.write(&views.of(source), meter, row)
                } else {
                    Ok(())
                };
                written.map_or_else(ControlFlow::Break, ControlFlow::Continue)
            });
            match ended {
                Ok(ControlFlow::Continue(())) => {}
                Ok(ControlFlow::Break(error)) => return Err(error.into()),
                Err(error) => {
                    failures.push(format!("{meter}, {}: {error}", stream.as_deref().unwrap_or("events")))
                }
            }
        }
        bar.iter().for_each(|bar| bar.0.inc(1));
    }
    sink.finish()?;
    anyhow::ensure!(failures.is_empty(), "the export is incomplete:\n{}", failures.join("\n"));
    Ok(())
}

impl Args {
    /// A meter's profiles by name, or `None` for its events.
    fn streams(&self, store: &Store, meter: &str) -> anyhow::Result<Vec<Option<String>>> {
        if self.what == What::Events {
            return Ok(vec![None]);
        }
        Ok(store.profile_names(meter)?.into_iter().filter(|name| self.may_want(name)).map(Some).collect())
    }

    fn wants(&self, layout: &Layout) -> bool {
        self.profile.is_empty() || self.profile.iter().any(|name| layout.is_called(name))
    }

    /// Whether a profile of this name is worth reading at all.
    fn may_want(&self, name: &str) -> bool {
        self.profile.is_empty()
            || self.profile.iter().any(|wanted| wanted == name || wanted.parse::<dlms::Obis>().is_ok())
    }

    /// Meters that have left the configuration keep their history.
    fn meters(&self, config: &Config, store: Option<&Store>) -> anyhow::Result<BTreeSet<String>> {
        let stored = store.map(Store::meter_names).transpose()?.unwrap_or_default();
        let known: BTreeSet<String> = stored.into_iter().chain(config.meters.keys().cloned()).collect();
        if let Some(name) = self.meter.iter().find(|name| !known.contains(*name)) {
            return Err(Usage(format!(
                "there is no meter `{name}`{}",
                did_you_mean(name, known.iter().map(String::as_str))
            ))
            .into());
        }
        Ok(if self.meter.is_empty() { known } else { self.meter.iter().cloned().collect() })
    }

    fn check_profiles(&self, config: &Config) -> Result<(), Usage> {
        let kind = if self.what == What::Events { Kind::Events } else { Kind::Readings };
        self.profile.iter().try_for_each(|name| config.families.check_profile(kind, name)).map_err(Usage)
    }

    fn times(&self, zone: Option<&Zone>) -> Result<RangeInclusive<Utc>, Usage> {
        let parse = |flag: &str, text: &String| {
            Zone::parse_time(zone, text).ok_or_else(|| {
                Usage(format!("{flag}: `{text}` is not a time such as 2026-03-01 or 2026-03-01T21:00:00Z"))
            })
        };
        let from = self.from.as_ref().map_or(Ok(Utc::MIN), |text| parse("--from", text))?;
        let to = self.to.as_ref().map_or(Ok(Utc::MAX), |text| parse("--to", text))?;
        if to < from {
            return Err(Usage(format!("--to ({to}) lies before --from ({from})")));
        }
        Ok(from..=Utc(to.0 - 1))
    }
}
