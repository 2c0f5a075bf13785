//! The rows that an export asks for.

use super::{Sink, Subject, View, Views};
use crate::{
    config::Config,
    model::{Dates, Kind, Labels, Layout, Moment, Row, STAMP_SLACK, Utc, Zone, text::did_you_mean},
    store::{self, Store},
};
use std::{
    collections::BTreeSet,
    io::Write,
    ops::{ControlFlow, RangeInclusive},
};

pub(crate) struct Selection {
    pub(crate) kind: Kind,
    pub(crate) meters: BTreeSet<String>,
    /// The profiles, by name or OBIS code. An empty list selects all profiles.
    pub(crate) profiles: Vec<String>,
    pub(crate) times: RangeInclusive<Utc>,
    /// If this is set, it takes the place of `times`.
    pub(crate) dates: Option<Dates>,
}

/// How much of a row belongs to a selection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Part {
    Nothing,
    /// The row is at the start of the period, so its intervals belong to the period before.
    Totals,
    All,
}

impl Selection {
    /// Returns the `named` meters, or all meters if none is named. Meters that have left the configuration
    /// count too.
    pub(crate) fn meters(
        named: &[String],
        config: &Config,
        stored: Vec<String>,
    ) -> Result<BTreeSet<String>, String> {
        let known: BTreeSet<String> = stored.into_iter().chain(config.meters.keys().cloned()).collect();
        if let Some(name) = named.iter().find(|name| !known.contains(*name)) {
            let hint = did_you_mean(name, known.iter().map(String::as_str));
            return Err(format!("there is no meter `{name}`{hint}"));
        }
        Ok(if named.is_empty() { known } else { named.iter().cloned().collect() })
    }

    /// The range excludes `to`. Error messages put `prefix` before the words "from" and "to".
    pub(crate) fn times(
        from: Option<&str>,
        to: Option<&str>,
        zone: Option<&Zone>,
        prefix: &str,
    ) -> Result<RangeInclusive<Utc>, String> {
        let parse = |name: &str, text: &str| {
            text.parse::<Moment>()
                .map(|it| it.in_zone(zone))
                .map_err(|cause| format!("{prefix}{name}: {cause}"))
        };
        let from = from.map_or(Ok(Utc::MIN), |text| parse("from", text))?;
        let to = to.map_or(Ok(Utc::MAX), |text| parse("to", text))?;
        if to < from {
            return Err(format!("{prefix}to ({to}) lies before {prefix}from ({from})"));
        }
        Ok(from..=Utc(to.0 - 1))
    }

    /// The times in which a meter's rows are searched. A day or a month is in the meter's own zone.
    pub(crate) fn times_for(&self, zone: &Zone) -> RangeInclusive<Utc> {
        match self.dates.map(|dates| dates.in_zone(zone)) {
            None => self.times.clone(),
            Some(period) if self.kind == Kind::Events => period.start..=Utc(period.end.0 - 1),
            Some(period) => Utc(period.start.0 - STAMP_SLACK)..=Utc(period.end.0 + STAMP_SLACK),
        }
    }

    /// `times` comes from [`Self::times_for`]. A period has the intervals that end within it, and the totals at both
    /// of its ends.
    pub(crate) fn part_of(&self, view: &View, row: &Row, times: &RangeInclusive<Utc>) -> Part {
        let (layout, is_period) = (&view.source.layout, self.dates.is_some() && self.kind == Kind::Readings);
        let any = |test: fn(&View, usize) -> bool| (0..layout.columns.len()).any(|index| test(view, index));
        match row.time {
            time if !self.wants(layout) || !times.contains(&time) => Part::Nothing,
            time if !is_period || time.0 > times.start().0 + 2 * STAMP_SLACK => Part::All,
            _ if !any(View::is_total) => Part::Nothing,
            _ if any(View::is_interval_value) => Part::Totals,
            _ => Part::All,
        }
    }

    /// A meter's profiles by name, or `None` for its events.
    pub(crate) fn streams(&self, store: &Store, meter: &str) -> store::Result<Vec<Option<String>>> {
        if self.kind == Kind::Events {
            return Ok(vec![None]);
        }
        Ok(store.profile_names(meter)?.into_iter().filter(|name| self.may_want(name)).map(Some).collect())
    }

    fn wants(&self, layout: &Layout) -> bool {
        self.profiles.is_empty() || self.profiles.iter().any(|name| layout.is_called(name))
    }

    /// Whether a profile of this name is worth reading at all.
    fn may_want(&self, name: &str) -> bool {
        self.profiles.is_empty()
            || self.profiles.iter().any(|wanted| wanted == name || wanted.parse::<dlms::Obis>().is_ok())
    }

    /// The names of the labels that the meters have.
    pub(crate) fn labels(&self, store: Option<&Store>, config: &Config) -> store::Result<Vec<String>> {
        let removed = self.meters.iter().filter(|name| !config.meters.contains_key(*name));
        let removed: Vec<_> =
            removed.filter_map(|name| Some(store?.record(name))).collect::<store::Result<_>>()?;
        let records =
            self.meters.iter().filter_map(|name| Some(&config.meters.get(name)?.record)).chain(&removed);
        Ok(Labels::names(records.map(|record| &record.labels)).into_iter().map(str::to_owned).collect())
    }

    /// Writes every row that can be read, and fails at the end if some could not be read.
    pub(crate) fn write(
        &self,
        store: &Store,
        config: &Config,
        mut sink: Sink<impl Write>,
        mut after_meter: impl FnMut(),
    ) -> anyhow::Result<()> {
        let (mut views, mut failures) = (Views::new(&config.families), Vec::new());
        for meter in &self.meters {
            let Some(subject) = Subject::find(meter, store, config)? else { continue };
            let times = self.times_for(&subject.zone);
            for stream in self.streams(store, meter)? {
                let ended = store.scan(meter, stream.as_deref(), times.clone(), |source, row| {
                    let view = views.of(source);
                    let written = sink.write(&view, &subject, row, self.part_of(&view, row, &times));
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
            after_meter();
        }
        sink.finish()?;
        anyhow::ensure!(failures.is_empty(), "the export is incomplete:\n{}", failures.join("\n"));
        Ok(())
    }
}
