//! `report losses`: a row for each suspect, or else one for the balance.

use super::{Cause, LossVerdict, Losses, MAX_DAYS, Reason, Suspect};
use crate::{
    config::Config,
    model::{Dates, Labels, Utc},
    report::{
        request::{Findings, Report},
        table::{Cell, ColumnText, Format, Kind, Locale, Table},
    },
    store::Store,
};
use jiff::civil::Date;
use std::io::Write;

pub(in crate::report) const COLUMNS: [ColumnText; 10] = [
    ("balance", "Balance", "Баланс", Kind::Text),
    ("from", "From", "С", Kind::Text),
    ("to", "To", "По", Kind::Text),
    ("verdict", "Verdict", "Вывод", Kind::Text),
    ("error_percent", "Error, %", "Погрешность, %", Kind::Number),
    ("low", "Low", "От", Kind::Number),
    ("high", "High", "До", Kind::Number),
    ("since", "Since", "Начало", Kind::Text),
    ("missing_watts", "Missing, W", "Недоучёт, Вт", Kind::Number),
    ("remark", "Remark", "Примечание", Kind::Text),
];

/// Which balances and days a report is for.
pub(in crate::report) struct Scope {
    /// Without a name, it is for all balances.
    pub(in crate::report) balance: Option<String>,
    /// Without dates, it is for the last days in each balance's own zone.
    pub(in crate::report) dates: Option<Dates>,
}

impl Scope {
    pub(in crate::report) fn check(&self, config: &Config) -> Result<(), String> {
        self.balance.as_deref().map(|name| config.balance(name)).transpose()?;
        if config.balances.is_empty() {
            Err("no balance is configured; `meterhub balance` makes one".to_owned())
        } else if self.dates.is_some_and(|dates| (dates.to - dates.from).get_days() > MAX_DAYS) {
            Err(format!("the report of losses takes at most {MAX_DAYS} days"))
        } else {
            Ok(())
        }
    }
}

pub(in crate::report) fn write(
    report: &Report,
    format: Format,
    store: &Store,
    config: &Config,
    now: Utc,
    out: &mut dyn Write,
) -> anyhow::Result<Findings> {
    let (Scope { balance: chosen, dates }, locale, mut all) = (&report.scope, report.locale, Vec::new());
    for balance in config.balances.values().filter(|it| chosen.as_ref().is_none_or(|name| *name == it.name)) {
        let today = balance.zone.date_at(now);
        let dates =
            dates.map_or(Losses::period(today), |it| Dates { to: it.to.min(today.max(it.from)), ..it });
        all.push(Losses::new(balance, dates, store, config, now)?);
    }
    let none = Labels::default();
    let labels_of =
        |suspect: &Suspect| config.meters.get(&suspect.meter).map_or(&none, |it| &it.record.labels);
    let labels = Labels::names(all.iter().flat_map(|losses| &losses.suspects).map(labels_of));
    let shape = report.shape(&labels, config).map_err(anyhow::Error::msg)?;
    let (mut table, mut findings) = (Table::new(shape, format, locale, out)?, Findings::default());
    for losses in &all {
        if losses.suspects.is_empty() {
            table.add("", &none, Some(losses), || losses.cells(None, locale))?;
        }
        for (rank, suspect) in losses.suspects.iter().enumerate() {
            let line = (rank == 0).then_some(losses);
            table.add(&suspect.meter, labels_of(suspect), line, || losses.cells(Some(suspect), locale))?;
        }
        findings.notes.extend(losses.notes(locale));
    }
    table.finish(&findings.missing, &findings.notes)?;
    Ok(findings)
}

impl Losses {
    fn cells(&self, suspect: Option<&Suspect>, locale: Locale) -> Vec<Cell> {
        let date = |date: Option<Date>| date.map_or(Cell::Empty, |date| Cell::Text(locale.date(date)));
        let verdict = match self.verdict {
            LossVerdict::Ok => locale.pick("ok", "норма"),
            LossVerdict::MeterError => locale.pick("meter_error", "ошибка счётчика"),
            LossVerdict::UnmeteredLoad => locale.pick("unmetered_load", "неучтённая нагрузка"),
            LossVerdict::NotEnoughData => locale.pick("not_enough_data", "мало данных"),
        };
        let mut cells = vec![
            Cell::text(Some(&self.balance)),
            date(Some(self.from)),
            date(Some(self.to)),
            Cell::text(Some(verdict)),
        ];
        cells.extend(suspect.map_or([None; 3], |it| [it.error_percent, it.low, it.high]).map(Cell::number));
        let watts = suspect.map_or(self.unmetered.as_ref().and_then(|it| it.watts), |it| it.missing_watts);
        let remark =
            suspect.map_or_else(|| self.remark(locale), |it| it.remark(it.meter == self.feeder, locale));
        cells.extend([date(suspect.and_then(|it| it.since)), Cell::number(watts), Cell::Text(remark)]);
        cells
    }

    fn remark(&self, locale: Locale) -> String {
        if let Some(load) = &self.unmetered {
            let peak = load
                .hourly_watts
                .iter()
                .enumerate()
                .filter_map(|(hour, it)| Some(((*it)?.rounded()?, hour)))
                .max();
            let (watts, hour) = peak.unwrap_or_default();
            return locale.pick(
                format!("no meter counts this load; it peaks with {watts} W at {hour:02}:00"),
                format!("эту нагрузку не учитывает ни один счётчик; максимум {watts} Вт в {hour:02}:00"),
            );
        }
        let (english, russian) = match self.reason {
            None => ("", ""),
            Some(Reason::TooFewIntervals) => {
                ("more days are needed from every meter: ", "нужно ещё суток по всем счётчикам: ")
            }
            Some(Reason::NoLoadProfile) => (
                "each meter must record electricity at least hourly",
                "каждый счётчик должен вести профиль электроэнергии не реже раза в час",
            ),
            Some(Reason::TooManyMeters) => {
                ("the balance has too many meters", "в балансе слишком много счётчиков")
            }
            Some(Reason::Clocks) => ("the clocks disagree", "часы расходятся"),
            Some(Reason::Inconclusive) => (
                "something is wrong, but no single meter can be named",
                "есть расхождение, но указать счётчик нельзя",
            ),
            Some(Reason::Noise) => ("the noise would hide an error", "шум скрыл бы погрешность"),
        };
        locale.pick(english, russian).to_owned()
            + &self.days_needed.map(|days| days.to_string()).unwrap_or_default()
    }

    fn notes(&self, locale: Locale) -> Vec<String> {
        let lists = [
            (&self.missing, "intervals are missing from", "не хватает интервалов от"),
            (&self.shifted, "the intervals are shifted in time in", "интервалы сдвинуты во времени у"),
            (
                &self.unjudged,
                "these meters show too little to be judged",
                "слишком мало данных, чтобы судить о",
            ),
        ];
        let lists = lists.into_iter().filter(|(names, ..)| !names.is_empty());
        let mut notes = Vec::from_iter(lists.map(|(names, english, russian)| {
            format!("{}: {}", locale.pick(english, russian), names.join(", "))
        }));
        if !self.suspects.is_empty() {
            notes.push(
                locale
                    .pick(
                        "this is a reason to inspect, not a proof",
                        "это повод для проверки, а не доказательство",
                    )
                    .to_owned(),
            );
        }
        notes.iter().map(|note| format!("{}: {note}", self.balance)).collect()
    }
}

impl Suspect {
    fn remark(&self, is_feeder: bool, locale: Locale) -> String {
        let (english, russian) = match self.cause {
            Cause::Slow => ("counts too little", "недоучитывает"),
            Cause::Fast => ("counts too much", "переучитывает"),
            Cause::Ratio => {
                ("seems to need the transformer ratio ", "требует, видимо, коэффициента трансформации ")
            }
            Cause::OtherFeeder => ("seems to be on another feeder", "питается, видимо, от другого фидера"),
            Cause::Reversed => ("counts import as export", "считает приём отдачей"),
        };
        let subject = if is_feeder {
            locale.pick("the feeder's meter", "счётчик фидера")
        } else {
            locale.pick("the meter", "счётчик")
        };
        format!(
            "{subject} {}{}",
            locale.pick(english, russian),
            self.ratio.map(|it| it.to_string()).unwrap_or_default()
        )
    }
}
