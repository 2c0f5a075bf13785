//! A report that a user has asked for: its kind, its days and its meters.

use super::{Losses, MeterFilter, Subject, losses::table::Scope, table::Locale};
use crate::{
    config::Config,
    model::{Dates, Utc, Zone, text::naturally},
    store::{self, Store},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum ReportKind {
    /// Readings and consumption by meter, device and tariff
    Billing,
    /// One day's half-hours as XML, for the meters with the label `point`
    #[serde(rename = "80020")]
    #[value(name = "80020")]
    Layout80020,
    /// Power cuts, with their durations
    Outages,
    /// Opened covers, magnets and the like
    Tampering,
    /// The error of each clock, and how often it was set
    Clocks,
    /// Which meter of a balance is wrong, from the last 30 days
    Losses,
}

/// The words of a request, from the command line or a query.
#[derive(Default)]
pub(crate) struct ReportQuery {
    pub(crate) period: PeriodQuery,
    pub(crate) meters: Vec<String>,
    pub(crate) bus: Option<String>,
    pub(crate) conditions: Vec<String>,
    pub(crate) balance: Option<String>,
    pub(crate) locale: Locale,
    /// The number of a message in layout 80020.
    pub(crate) number: Option<u32>,
}

#[derive(Default)]
pub(crate) struct PeriodQuery {
    pub(crate) day: Option<String>,
    /// With this, `day` is the first of several days.
    pub(crate) last_day: Option<String>,
    pub(crate) month: Option<String>,
    pub(crate) from: Option<String>,
    pub(crate) to: Option<String>,
}

impl PeriodQuery {
    /// The period of `day` or `month`. Error messages put `prefix` before the names of the fields.
    pub(crate) fn day_or_month(
        &self,
        zone: Option<&Zone>,
        now: Utc,
        prefix: &str,
    ) -> Result<Option<Dates>, String> {
        let today = zone.unwrap_or(&Zone::utc()).date_at(now);
        match (&self.day, &self.month, self.from.is_some() || self.to.is_some()) {
            (None, ..) if self.last_day.is_some() => {
                Err(format!("the last day needs the first, in {prefix}day"))
            }
            (None, None, _) => Ok(None),
            (Some(first), None, false) => {
                let day = |text| {
                    Dates::parse_date(text, today)
                        .map(Dates::day)
                        .map_err(|cause| format!("{prefix}day: {cause}"))
                };
                let dates = Dates { to: day(self.last_day.as_ref().unwrap_or(first))?.to, ..day(first)? };
                if dates.from < dates.to {
                    Ok(Some(dates))
                } else {
                    Err("the last day lies before the first".to_owned())
                }
            }
            (None, Some(month), false) => {
                Dates::parse_month(month, today).map(Some).map_err(|cause| format!("{prefix}month: {cause}"))
            }
            _ => {
                Err(format!("give only one of {prefix}day, {prefix}month, and {prefix}from with {prefix}to"))
            }
        }
    }

    /// Without any field, the period is the last month, yesterday for layout 80020, or the last days for losses.
    fn dates(&self, kind: ReportKind, zone: Option<&Zone>, now: Utc, prefix: &str) -> Result<Dates, String> {
        let today = zone.unwrap_or(&Zone::utc()).date_at(now);
        let date = |name: &str, text: &str| {
            Dates::parse_date(text, today).map_err(|cause| format!("{prefix}{name}: {cause}"))
        };
        let dates = match (self.day_or_month(zone, now, prefix)?, &self.from, &self.to) {
            (Some(dates), ..) => dates,
            (None, Some(from), Some(to)) => Dates { from: date("from", from)?, to: date("to", to)? },
            (None, None, None) if kind == ReportKind::Layout80020 => Dates::day(date("day", "yesterday")?),
            (None, None, None) if kind == ReportKind::Losses => Losses::period(today),
            (None, None, None) => Dates::parse_month("last", today)?,
            _ => return Err(format!("give both {prefix}from and {prefix}to")),
        };
        if dates.to <= dates.from {
            return Err(format!("{prefix}to ({}) must lie after {prefix}from ({})", dates.to, dates.from));
        }
        if kind == ReportKind::Layout80020 && dates != Dates::day(dates.from) {
            return Err(format!("layout 80020 is for one day; give {prefix}day"));
        }
        Ok(dates)
    }
}

pub(crate) struct Report {
    pub(crate) kind: ReportKind,
    pub(crate) dates: Dates,
    /// In natural order.
    pub(super) meters: Vec<Subject>,
    pub(super) locale: Locale,
    pub(super) number: Option<u32>,
    pub(super) scope: Scope,
}

/// What a report has to say besides its lines.
#[derive(Default)]
pub(crate) struct Findings {
    /// The report is incomplete for these reasons.
    pub(crate) missing: Vec<String>,
    pub(crate) notes: Vec<String>,
}

impl Findings {
    /// Only the first thing that a meter lacks is listed. Its lines say the rest.
    pub(super) fn lacks(&mut self, meter: &str, what: &str) {
        let start = format!("{meter}: ");
        if self.missing.last().is_none_or(|last| !last.starts_with(&start)) {
            self.missing.push(start + what);
        }
    }
}

impl Report {
    /// The inner error is a mistake in the query.
    pub(crate) fn new(
        kind: ReportKind,
        query: &ReportQuery,
        store: &Store,
        config: &Config,
        now: Utc,
        prefix: &str,
    ) -> store::Result<Result<Self, String>> {
        let checked = || {
            let picks_meters =
                !query.meters.is_empty() || query.bus.is_some() || !query.conditions.is_empty();
            if kind == ReportKind::Losses && picks_meters {
                return Err(format!(
                    "losses are reported for whole balances; choose one with {prefix}balance"
                ));
            } else if kind != ReportKind::Losses && query.balance.is_some() {
                return Err(format!("{prefix}balance is only for the report of losses"));
            }
            let filter = MeterFilter::parse(query.conditions.iter().map(String::as_str));
            let filter = filter
                .and_then(|it| it.check(config).map(|()| it))
                .map_err(|cause| format!("{prefix}where: {cause}"))?;
            query.bus.as_deref().map(|bus| config.bus(bus)).transpose()?;
            Ok((filter, query.period.dates(kind, config.unit.zone.as_ref(), now, prefix)?))
        };
        let (filter, dates) = match checked() {
            Ok(checked) => checked,
            Err(cause) => return Ok(Err(cause)),
        };
        let is_named = |name: &String| query.meters.is_empty() || query.meters.contains(name);
        let (mut meters, stored) = (Vec::new(), store.meter_names()?);
        for meter in config.meters.values().filter(|meter| is_named(&meter.name)) {
            if query.bus.as_ref().is_none_or(|bus| *bus == meter.bus.name) && filter.matches(meter, store)? {
                meters.push(Subject::of(meter));
            }
        }
        let takes_removed = query.bus.is_none() && kind != ReportKind::Layout80020;
        for name in
            stored.iter().filter(|name| takes_removed && is_named(name) && !config.meters.contains_key(*name))
        {
            if let Some(meter) = Subject::removed(name, store)?
                && filter.matches_labels(&meter.record.labels)
                && meter.removed > Some(dates.in_zone(&meter.zone).start)
                && (!query.meters.is_empty() || !meter.is_back(store, config)?)
            {
                meters.push(meter);
            }
        }
        if meters.is_empty() && !filter.is_empty() {
            return Ok(Err(format!("{prefix}where: this names no meter")));
        }
        meters.sort_by(|one, other| naturally(&one.name, &other.name));
        let PeriodQuery { day, month, from, .. } = &query.period;
        let has_period = day.is_some() || month.is_some() || from.is_some();
        let scope = Scope { balance: query.balance.clone(), dates: has_period.then_some(dates) };
        let mut report = Self { kind, dates, meters, locale: query.locale, number: query.number, scope };
        if kind == ReportKind::Layout80020 {
            report.meters.retain(|meter| meter.record.labels.get("point").is_some());
        }
        Ok(super::Selection::meters(&query.meters, config, stored)
            .and_then(|_| report.check(config))
            .map(|()| report))
    }
}
