//! `meterhub export`.

mod notices;
mod sink;

use super::{Usage, open_to_read, terminal::Bar};
use crate::{
    config::Config,
    model::{Kind, Layout, Local, Mapping, Utc, Zone, text::did_you_mean},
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
    /// From this time on: RFC 3339, or a date or time in the unit's zone
    #[arg(long, value_name = "TIME")]
    from: Option<String>,
    /// Up to this time, which is left out
    #[arg(long, value_name = "TIME")]
    to: Option<String>,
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
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Jsonl,
    Csv,
}

pub(super) async fn run(args: &Args, config: &Config) -> anyhow::Result<()> {
    let times = args.times(config.unit.zone.as_ref())?;
    let (store, _) = open_to_read(&config.unit.data_dir).await?;
    let meters = args.meters(config, store.as_ref())?;
    let classes = [(What::Alarms, Class::Alarm), (What::Audit, Class::Audit), (What::Pushes, Class::Push)];
    if let Some((_, class)) = classes.into_iter().find(|(what, _)| *what == args.what) {
        return notices::export(args, store.as_ref(), class, times);
    }
    args.check_profiles(config)?;
    let mut sink = Sink::new(args.what, args.format, io::stdout().lock())?;
    let Some(store) = store else {
        let data_dir = &config.unit.data_dir;
        anyhow::ensure!(
            data_dir.is_dir(),
            "there is no store: data_dir {} does not exist",
            data_dir.display()
        );
        tracing::warn!("nothing has been stored in {} yet", data_dir.display());
        return Ok(sink.finish()?);
    };
    let mut failures = Vec::new();

    let bar = (!io::stdout().is_terminal()).then(|| Bar::new(meters.len(), "meters"));
    let mut views = Views::new(&config.families);
    for meter in &meters {
        let streams = match args.what {
            What::Readings => {
                store.profile_names(meter)?.into_iter().filter(|name| args.may_want(name)).map(Some).collect()
            }
            _ => vec![None],
        };
        for stream in streams {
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
    fn wants(&self, layout: &Layout) -> bool {
        self.profile.is_empty()
            || self
                .profile
                .iter()
                .any(|name| *name == layout.name || name.parse().is_ok_and(|obis| layout.obis == obis))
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
        let (kind, noun) =
            if self.what == What::Events { (Kind::Events, "journal") } else { (Kind::Readings, "profile") };
        let profiles =
            config.families.iter().flat_map(|family| &family.profiles).filter(|profile| profile.kind == kind);
        let known: Vec<&str> = profiles.map(|profile| profile.name.as_str()).collect();
        let is_known = |name: &str| {
            known.contains(&name)
                || name.parse::<dlms::Obis>().is_ok()
                || (kind == Kind::Readings && Layout::is_pushed(name))
        };
        match self.profile.iter().find(|name| !is_known(name)) {
            Some(name) => Err(Usage(format!("no family has a {noun} `{name}`{}", did_you_mean(name, known)))),
            None => Ok(()),
        }
    }

    fn times(&self, zone: Option<&Zone>) -> Result<RangeInclusive<Utc>, Usage> {
        let parse = |flag: &str, text: &String| {
            time(text, zone).ok_or_else(|| {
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

fn time(text: &str, zone: Option<&Zone>) -> Option<Utc> {
    text.trim().parse().ok().or_else(|| {
        let local = Local::from_civil(text.trim().parse().ok()?)?;
        let (Mapping::One(offset) | Mapping::Twice { first: offset, .. }) =
            zone.map_or(Mapping::One(0), |zone| zone.mapping(local));
        Some(Utc(local.0 - i64::from(offset)))
    })
}
