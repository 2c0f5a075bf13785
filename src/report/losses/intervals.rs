//! One meter's import less its export, for each slot and on the primary side.

use super::grid::{Grid, SLACK, Track};
use crate::{
    config::{Balance, Config},
    model::{DAY, Decimal, HOUR, Kind, Quality, Row, Utc},
    report::{
        CrossCheck, DeviceHistory, DevicePeriod, Ratios, View, Views,
        energy::{EnergyColumns, Flow},
    },
    store::{self, Source, Store},
};
use std::{ops::ControlFlow, sync::Arc};

/// Seconds by which the unit's own reading may be late. More would move too much energy to the wrong slot.
const MAX_READING_DELAY: f64 = 30.0;
/// A meter may count in steps of up to this many Wh, although it shows more digits.
const HIDDEN_STEP: f64 = 10.0;

/// The profile from which a meter's intervals are taken.
pub(super) struct Profile {
    name: String,
    pub(super) period: i64,
    /// Its rows go by the clock of the unit, and not by that of the meter.
    pub(super) is_read_by_unit: bool,
}

fn import_columns(view: &View) -> Option<EnergyColumns> {
    [Flow::Import, Flow::Absolute]
        .into_iter()
        .find_map(|flow| EnergyColumns::find(view, flow))
        .filter(|it| it.unit == "Wh")
}

impl Profile {
    /// Returns `None` unless the meter records electricity at least every hour.
    pub(super) fn find(meter: &str, store: &Store, views: &mut Views<'_>) -> store::Result<Option<Self>> {
        let ranked = store.stored_profiles_of(meter)?.into_iter().filter_map(|it| {
            let layout = &it.source.layout;
            let period = layout
                .capture_period
                .period()
                .filter(|it| layout.kind == Kind::Readings && HOUR % it == 0)?;
            let is_total = !import_columns(&views.of(&it.source))?.is_by_tariff;
            Some((
                (it.position.oldest.is_some(), layout.name == "load", is_total, period),
                layout.name.clone(),
                layout.is_read_by_unit(),
            ))
        });
        Ok(ranked.max().map(|((.., period), name, is_read_by_unit)| Self { name, period, is_read_by_unit }))
    }
}

pub(super) struct Reader<'a> {
    pub(super) meter: &'a str,
    pub(super) balance: &'a Balance,
    pub(super) grid: Grid,
    pub(super) store: &'a Store,
    pub(super) config: &'a Config,
}

/// How to read the rows of one source, while its device stood here.
struct Run<'a> {
    view: Arc<View>,
    device: &'a DevicePeriod,
    /// Those of the import and of the export.
    columns: [Option<EnergyColumns>; 2],
    holds_totals: bool,
    /// The ratio, and the time up to which it is known to hold.
    ratio: (Option<f64>, Utc),
}

/// Finds the step in which a meter counts.
#[derive(Default)]
struct Step {
    /// The greatest common divisor of its values, in mWh.
    divisor: u64,
    /// The largest step that its digits allow, and what a step is multiplied by on its way into a slot.
    limit: f64,
    factor: f64,
}

impl Step {
    fn note(&mut self, value: Decimal, factor: f64) {
        let mut other = (value.to_f64() * 1e3).round() as u64;
        while self.divisor != 0 {
            (other, self.divisor) = (self.divisor, other % self.divisor);
        }
        (self.divisor, self.factor) = (other, self.factor.max(factor));
        self.limit = self.limit.max(value.last_place()).max(HIDDEN_STEP);
    }
}

impl Reader<'_> {
    pub(super) fn read(&self, profile: &Profile, views: &mut Views<'_>) -> store::Result<losses::Meter> {
        let (grid, end) = (self.grid, self.grid.start_of(self.grid.count));
        let devices = DeviceHistory::load(self.meter, self.store)?.periods(self.store)?;
        let (mut tracks, mut step) = ([Track::new(grid), Track::new(grid)], Step::default());
        let (mut run, mut last_ratio) = (None::<Run<'_>>, 1.0);
        let mut take = |source: &Arc<Source>, row: &Row| -> store::Result<()> {
            let Some(period) = source.layout.capture_period.period().filter(|it| grid.period % it == 0)
            else {
                return Ok(());
            };
            // What a device has recorded before it was installed was measured somewhere else.
            let stood_here = |it: &&DevicePeriod| {
                it.numbers.contains(&source.device)
                    && it.times().start <= Utc(row.time.0 - period)
                    && row.time <= it.times().end
            };
            let Some(device) = devices.iter().find(stood_here) else { return Ok(()) };
            if run
                .as_ref()
                .is_some_and(|run| run.view.source.id != source.id || run.device.from != device.from)
            {
                tracks.iter_mut().for_each(Track::restart);
                run = None;
            }
            let run = match &mut run {
                Some(run) => run,
                None => run.insert(self.begin(views.of(source), device)?),
            };
            if row.time > run.ratio.1 {
                let until = Utc(row.time.0 + DAY);
                run.ratio =
                    (self.ratio(source, device.clamp([Utc(row.time.0 - grid.period), until]))?, until);
            }
            let ratio = run.ratio.0.filter(|_| has_sound_time(&run.view, row)).unwrap_or(f64::NAN);
            last_ratio = run.ratio.0.unwrap_or(last_ratio);
            for (is_export, (track, columns)) in
                [false, true].into_iter().zip(tracks.iter_mut().zip(&run.columns))
            {
                let value =
                    columns.as_ref().and_then(|it| it.read(&run.view, row)).filter(|_| ratio.is_finite());
                // A meter that records no export has none.
                let energy = if is_export && columns.is_none() {
                    0.0
                } else {
                    value.map_or(f64::NAN, Decimal::to_f64)
                };
                let kind = columns.as_ref().or(run.columns[0].as_ref());
                let is_interval = kind.is_some_and(|it| it.is_interval_value) && !run.holds_totals;
                if is_interval {
                    track.add_interval(row.time, period, energy * ratio);
                } else {
                    track.add_total(row.time, period, energy, ratio);
                }
                let roundings = if is_interval { (grid.period / period) as f64 } else { 1.0 };
                value
                    .into_iter()
                    .filter(|_| !is_export)
                    .for_each(|it| step.note(it, ratio * roundings.sqrt()));
            }
            Ok(())
        };
        let times = Utc(grid.start.0 - SLACK)..=Utc(end.0 + SLACK);
        let visit = |source: &Arc<Source>, row: &Row| {
            take(source, row).map_or_else(ControlFlow::Break, ControlFlow::Continue)
        };
        if let ControlFlow::Break(error) = self.store.scan(self.meter, Some(&profile.name), times, visit)? {
            return Err(error);
        }
        let installed = devices.last().and_then(|device| device.from).filter(|from| *from > grid.start);
        Ok(losses::Meter {
            energy: tracks[0]
                .energies()
                .zip(tracks[1].energies())
                .map(|(import, export)| (import - export) as f32)
                .collect(),
            step: (step.divisor as f64 / 1e3).min(step.limit) * step.factor,
            ratio: last_ratio,
            replaced: installed.map(|from| grid.ending_at(from).map_or(grid.count, |slot| slot + 1)),
            is_clock_off: false,
        })
    }

    fn begin<'a>(&self, view: Arc<View>, device: &'a DevicePeriod) -> store::Result<Run<'a>> {
        let export = EnergyColumns::find(&view, Flow::Export).filter(|it| it.unit == "Wh");
        let whole =
            self.ratio(&view.source, device.clamp([self.grid.start, self.grid.start_of(self.grid.count)]))?;
        Ok(Run {
            columns: [import_columns(&view), export],
            holds_totals: CrossCheck::found_totals(self.meter, &view.source.serial, self.store)?,
            // A ratio that has changed is looked up day by day.
            ratio: (whole, if whole.is_some() { Utc::MAX } else { Utc::MIN }),
            view,
            device,
        })
    }

    fn ratio(&self, source: &Source, times: [Utc; 2]) -> store::Result<Option<f64>> {
        let ratio = match self.balance.ratios.get(self.meter) {
            Some(given) => Some(*given),
            None => Ratios::energy_factor(self.meter, source, times, self.store, self.config)?,
        };
        Ok(ratio.map(Decimal::to_f64))
    }
}

fn has_sound_time(view: &View, row: &Row) -> bool {
    let quality = row.stamp.quality;
    let delay = || view.number(row, row.cells.len().checked_sub(1)?).map(Decimal::to_f64);
    !quality.has(Quality::TIME_OF_READING)
        && !quality.has(Quality::AMBIGUOUS)
        && (!quality.has(Quality::READ_BY_UNIT) || delay().is_some_and(|delay| delay <= MAX_READING_DELAY))
}
