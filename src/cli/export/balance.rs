//! `export balance`.

use super::{Args, Format, Usage};
use crate::{
    config::Config,
    model::{DAY, Utc, text::for_spreadsheet},
    report::{Balance, BalanceLine},
    store::Store,
    system::Clock,
};
use std::{
    io::{self, Write},
    ops::RangeInclusive,
};

const USUAL_DAYS: i64 = 31;
const COLUMNS: [&str; 11] = [
    "balance",
    "feeder",
    "date",
    "state",
    "supplied",
    "consumed",
    "imbalance",
    "unit",
    "percent",
    "missing_count",
    "missing",
];

pub(super) fn export(
    args: &Args,
    config: &Config,
    store: Option<&Store>,
    times: &RangeInclusive<Utc>,
) -> anyhow::Result<()> {
    if matches!(args.format, Format::CimXml | Format::CimRdf) || !args.profile.is_empty() {
        return Err(Usage("a balance takes no --profile, and the formats jsonl and csv".to_owned()).into());
    }
    if config.balances.is_empty() {
        return Err(Usage(
            "the configuration has no [balance.NAME] with a `feeder` and its `meters`".to_owned(),
        )
        .into());
    }
    let only = args.balance.as_ref().map(|name| config.balance(name)).transpose().map_err(Usage)?;
    let end = Clock::system().now().min(Utc(times.end().0 + 1));
    let count = if args.from.is_some() { (end.0 - times.start().0) / DAY + 1 } else { USUAL_DAYS };
    let (is_csv, mut out) = (matches!(args.format, Format::Csv), io::stdout().lock());
    if is_csv {
        writeln!(out, "{}", COLUMNS.join(","))?;
    }
    let Some(store) = store else { return Ok(()) };
    for balance in config.balances.values().filter(|it| only.is_none_or(|only| only.name == it.name)) {
        let concerns = |meter: &String| *meter == balance.feeder || balance.meters.contains(meter);
        if !args.meter.is_empty() && !args.meter.iter().any(concerns) {
            continue;
        }
        let report = Balance::new(balance, store, config, count.try_into().unwrap_or(0), end)?;
        for day in report.days.iter().filter(|day| day.from >= *times.start()) {
            let line = day.line(balance);
            out.write_all(&if is_csv {
                to_csv(&line)?
            } else {
                (serde_json::to_string(&line)? + "\n").into()
            })?;
        }
    }
    Ok(out.flush()?)
}

fn to_csv(line: &BalanceLine<'_>) -> anyhow::Result<Vec<u8>> {
    let (day, mut csv) = (line.day, csv::Writer::from_writer(Vec::new()));
    let [supplied, consumed, imbalance, percent] = [day.supplied, day.consumed, day.imbalance, day.percent]
        .map(|number| number.map(|it| it.to_string()).unwrap_or_default());
    csv.write_record([
        for_spreadsheet(line.balance),
        for_spreadsheet(line.feeder),
        day.date.to_string(),
        serde_json::json!(day.state).as_str().unwrap_or_default().to_owned(),
        supplied,
        consumed,
        imbalance,
        day.unit.clone(),
        percent,
        day.missing_count.to_string(),
        for_spreadsheet(&day.missing.join("; ")),
    ])?;
    Ok(csv.into_inner()?)
}
