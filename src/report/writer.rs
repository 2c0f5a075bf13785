//! Gives each kind of report its columns, and has it written.

use super::{
    billing, journals, layout_80020, losses,
    request::{Findings, Report, ReportKind},
    table::{Column, ColumnText, Format, Shape, Table},
};
use crate::{
    config::Config,
    model::{Labels, Utc, text::did_you_mean},
    store::Store,
};
use std::io::Write;

impl Report {
    pub(super) fn check(&self, config: &Config) -> Result<(), String> {
        match self.kind {
            ReportKind::Layout80020 => layout_80020::check(&self.meters, config),
            ReportKind::Billing => self.shape(&self.labels(), config).map(drop),
            ReportKind::Losses => self.scope.check(config),
            _ => Ok(()),
        }
    }

    fn labels(&self) -> Vec<&str> {
        Labels::names(self.meters.iter().map(|meter| &meter.record.labels))
    }

    pub(super) fn shape<'a>(&self, labels: &'a [&'a str], config: &Config) -> Result<Shape<'a>, String> {
        let (english, russian, columns): (_, _, &[ColumnText]) = match self.kind {
            ReportKind::Billing => ("Billing", "Ведомость", &billing::COLUMNS),
            ReportKind::Layout80020 => ("Layout 80020", "Макет 80020", &layout_80020::COLUMNS),
            ReportKind::Outages => ("Outages", "Перерывы", &journals::COLUMNS),
            ReportKind::Tampering => ("Tampering", "Вмешательства", &journals::COLUMNS),
            ReportKind::Clocks => ("Clocks", "Часы", &journals::CLOCK_COLUMNS),
            ReportKind::Losses => ("Losses", "Потери", &losses::table::COLUMNS),
        };
        let mut title = self.locale.pick(english, russian).to_owned();
        // Each balance has its own days.
        if self.kind != ReportKind::Losses {
            title += &format!(" {}", self.locale.period(self.dates));
        }
        let mut columns = Column::list(labels, columns, self.locale);
        let mut shown = Vec::from_iter(0..columns.len());
        if self.kind == ReportKind::Billing {
            let settings = &config.reports.billing;
            let is_label =
                |key: &String| config.meters.values().any(|it| it.record.labels.get(key).is_some());
            let place = |key: &String| columns.iter().position(|column| column.key == *key);
            if let Some(key) = settings
                .columns
                .iter()
                .chain(settings.headings.keys())
                .find(|it| place(it).is_none() && !is_label(it))
            {
                let hint = did_you_mean(key, columns.iter().map(|column| column.key.as_str()));
                return Err(format!(
                    "[report.billing] names `{key}`, which is neither a column nor a label{hint}"
                ));
            }
            if !settings.columns.is_empty() {
                shown = settings.columns.iter().filter_map(place).collect();
            }
            for column in &mut columns {
                if let Some(heading) = settings.headings.get(&column.key) {
                    (column.heading, column.has_own_heading) = (heading.clone(), true);
                }
            }
        }
        Ok(Shape { title, labels, columns, shown })
    }

    /// Without a format, layout 80020 is written as its XML, and any other report as a table.
    pub(crate) fn write(
        &self,
        format: Option<Format>,
        store: &Store,
        config: &Config,
        now: Utc,
        out: &mut dyn Write,
    ) -> anyhow::Result<Findings> {
        if format.is_none() && self.kind == ReportKind::Layout80020 {
            return layout_80020::write_xml(self, store, config, now, out);
        }
        if self.kind == ReportKind::Losses {
            return losses::table::write(self, format.unwrap_or(Format::Table), store, config, now, out);
        }
        let labels = self.labels();
        let shape = self.shape(&labels, config).map_err(anyhow::Error::msg)?;
        let mut table = Table::new(shape, format.unwrap_or(Format::Table), self.locale, out)?;
        let findings = match self.kind {
            ReportKind::Billing => billing::write(self, store, config, now, &mut table)?,
            ReportKind::Layout80020 => layout_80020::write_sums(self, store, config, &mut table)?,
            _ => journals::write(self, store, config, now, &mut table)?,
        };
        table.finish(&findings.missing, &findings.notes)?;
        Ok(findings)
    }
}
