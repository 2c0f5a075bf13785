//! One measuring point's half-hours in whole kWh.

use crate::{
    config::{Config, Layout80020},
    model::{DAY, Decimal, Kind, Quality, STAMP_SLACK, Utc},
    report::{
        DeviceHistory, DevicePeriod, Ratios, Subject, Views,
        energy::{EnergyColumns, Flow},
    },
    store::{self, Source, Store},
};
use std::{
    collections::BTreeMap,
    ops::{ControlFlow, Range},
    sync::Arc,
};

pub(super) const HALF_HOUR: i64 = 1800;
/// The channels 1 to 4.
const FLOWS: [Flow; 4] = [Flow::Import, Flow::Export, Flow::ReactiveImport, Flow::ReactiveExport];

pub(crate) struct Point {
    pub(super) code: String,
    pub(crate) meter: String,
    pub(super) channels: Vec<Channel>,
}

pub(super) struct Channel {
    pub(super) number: u8,
    /// A half-hour that must not be billed is `None`.
    pub(super) values: Vec<Option<i128>>,
}

impl Channel {
    pub(super) fn missing(&self) -> usize {
        self.values.iter().filter(|value| value.is_none()).count()
    }
}

struct Reader<'a> {
    meter: &'a str,
    times: &'a Range<Utc>,
    store: &'a Store,
    config: &'a Config,
    views: Views<'a>,
}

impl Point {
    pub(crate) fn read(
        meter: &Subject,
        times: &Range<Utc>,
        settings: &Layout80020,
        store: &Store,
        config: &Config,
    ) -> store::Result<Self> {
        let mut devices = DeviceHistory::load(&meter.name, store)?.periods(store)?;
        devices.retain(|device| device.overlaps(times) && meter.doubts(device).is_none());
        let mut reader =
            Reader { meter: &meter.name, times, store, config, views: Views::new(&config.families) };
        let mut channels = Vec::new();
        for (number, flow) in (1..).zip(FLOWS) {
            let is_wanted = settings.channels.as_ref().map(|wanted| wanted.contains(&number));
            if is_wanted == Some(false) {
                continue;
            }
            let mut energies =
                vec![None; usize::try_from((times.end.0 - times.start.0) / HALF_HOUR).unwrap_or(0)];
            let (mut is_recorded, mut start) = (false, None);
            for device in &devices {
                is_recorded |= reader.fill(&mut energies, device, flow)?;
                if device.times().start <= times.start {
                    start = reader.total_at_start(device, flow)?;
                }
            }
            if is_recorded || is_wanted == Some(true) || number == 1 {
                channels.push(Channel { number, values: rounded(start.unwrap_or(Decimal::ZERO), &energies) });
            }
        }
        let code = meter.record.labels.get("point").unwrap_or_default().to_owned();
        Ok(Self { code, meter: meter.name.clone(), channels })
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.channels.iter().all(|channel| channel.missing() == 0)
    }
}

/// Subtracts rounded running totals, so that the sum of any run of values is within 1 kWh. They begin at the
/// register, so the remainder also passes from one day to the next.
fn rounded(mut total: Decimal, energies: &[Option<Decimal>]) -> Vec<Option<i128>> {
    let whole = |energy: &Option<Decimal>| {
        let before = total.scaled(-3).rounded()?;
        total = total.plus((*energy)?)?;
        Some(total.scaled(-3).rounded()? - before)
    };
    energies.iter().map(whole).collect()
}

impl Reader<'_> {
    /// The device's newest profile with this flow and a fitting period. A total is preferred to a sum of tariffs.
    fn profile(
        &mut self,
        device: &DevicePeriod,
        flow: Flow,
        fits: fn(i64) -> bool,
    ) -> store::Result<Option<Arc<Source>>> {
        let mut found = Vec::new();
        for number in &device.numbers {
            for source in self.store.sources_of(*number)? {
                let period = source.layout.capture_period.period().filter(|period| fits(*period));
                if source.layout.kind == Kind::Readings
                    && let Some(period) = period
                    && let Some(columns) =
                        EnergyColumns::find(&self.views.of(&source), flow).filter(|it| it.unit != "J")
                {
                    found.push((
                        (source.layout.name == "load", !columns.is_by_tariff, period, source.id),
                        source,
                    ));
                }
            }
        }
        Ok(found.into_iter().max_by_key(|(rank, _)| *rank).map(|(_, source)| source))
    }

    /// The values of a profile's rows by time, each with its source and whether it is an interval's energy. A
    /// value is `None` if it is in doubt, or if its time occurs twice.
    fn rows(
        &mut self,
        profile: &Source,
        device: &DevicePeriod,
        flow: Flow,
        times: Range<Utc>,
    ) -> store::Result<Rows> {
        let (mut rows, views) = (Rows::new(), &mut self.views);
        let mut columns = BTreeMap::new();
        let times = Utc(times.start.0 - STAMP_SLACK)..=Utc(times.end.0 + STAMP_SLACK);
        let _ = self.store.scan(self.meter, Some(&profile.layout.name), times, |source, row| {
            let view = views.of(source);
            let columns = columns.entry(source.id).or_insert_with(|| EnergyColumns::find(&view, flow));
            if let Some(columns) = columns.as_ref().filter(|_| device.numbers.contains(&source.device)) {
                let is_dated = !row.stamp.quality.has(Quality::TIME_OF_READING)
                    && !row.stamp.quality.has(Quality::AMBIGUOUS);
                let value = columns
                    .read(&view, row)
                    .filter(|_| is_dated)
                    .map(|it| (it, columns.is_interval_value, source.clone()));
                // A row between two ends of periods, as after a power cut, counts for the period that it is in.
                let period = source.layout.capture_period.period().unwrap_or(HALF_HOUR).min(HALF_HOUR);
                let end = (row.time.0 - STAMP_SLACK.min(period / 2) + period - 1).div_euclid(period) * period;
                rows.entry(end).and_modify(|known| *known = None).or_insert(value);
            }
            ControlFlow::<()>::Continue(())
        })?;
        Ok(rows)
    }

    fn ratio(&self, source: &Source, device: &DevicePeriod) -> store::Result<Option<Decimal>> {
        let times = device.clamp([self.times.start, self.times.end]);
        Ratios::billing_factor(self.meter, source, times, self.store, self.config)
    }

    fn total_at_start(&mut self, device: &DevicePeriod, flow: Flow) -> store::Result<Option<Decimal>> {
        let Some(daily) = self.profile(device, flow, |period| period == DAY)? else { return Ok(None) };
        let rows = self.rows(&daily, device, flow, self.times.start..self.times.start)?;
        let Some((total, false, source)) = rows.into_values().next().flatten() else { return Ok(None) };
        Ok(self.ratio(&source, device)?.and_then(|ratio| total.times(ratio)))
    }

    /// Enters the half-hours that lie wholly in the device's time. Returns whether the device records this flow.
    fn fill(
        &mut self,
        energies: &mut [Option<Decimal>],
        device: &DevicePeriod,
        flow: Flow,
    ) -> store::Result<bool> {
        let Some(profile) = self.profile(device, flow, |period| period <= 2 * HALF_HOUR)? else {
            return Ok(false);
        };
        let (rows, own) = (self.rows(&profile, device, flow, self.times.clone())?, device.times());
        let mut ratios = BTreeMap::new();
        for (start, energy) in (self.times.start.0..).step_by(HALF_HOUR as usize).zip(energies) {
            let end = start + HALF_HOUR;
            let Some(Some((last, is_interval_value, source))) = rows.get(&end) else { continue };
            let period = source.layout.capture_period.period().unwrap_or(DAY);
            if start < own.start.0 || own.end.0 < end || HALF_HOUR % period != 0 {
                continue;
            }
            let value = |time: i64| {
                let (value, is_interval, other) = rows.get(&time)?.as_ref()?;
                (is_interval == is_interval_value
                    && other.layout.ratios_applied == source.layout.ratios_applied)
                    .then_some(*value)
            };
            let used = match is_interval_value {
                true => (1..=HALF_HOUR / period)
                    .try_fold(Decimal::ZERO, |sum, step| sum.plus(value(start + step * period)?)),
                false => value(start).and_then(|first| last.minus(first)).filter(|rise| !rise.is_negative()),
            };
            if let std::collections::btree_map::Entry::Vacant(unknown) = ratios.entry(source.id) {
                unknown.insert(self.ratio(source, device)?);
            }
            *energy = used.zip(ratios[&source.id]).and_then(|(used, ratio)| used.times(ratio));
        }
        Ok(true)
    }
}

type Rows = BTreeMap<i64, Option<(Decimal, bool, Arc<Source>)>>;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_amounts_add_up_and_a_missing_one_is_marked() {
        let watt_hours =
            [Some(400), Some(400), None, Some(400), Some(2400)].map(|it| it.map(|it| Decimal::new(it, 0)));
        assert_eq!(rounded(Decimal::ZERO, &watt_hours), [Some(0), Some(1), None, Some(0), Some(3)]);
        assert_eq!(rounded(Decimal::new(7300, 0), &watt_hours), [Some(1), Some(0), None, Some(1), Some(2)]);
    }
}
