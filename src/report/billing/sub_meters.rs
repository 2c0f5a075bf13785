//! The lines of the sub-meters on a meter's M-Bus channels: one for each sub-meter and value.

use super::{
    line::{Calculation, Line},
    readings::{Reader, SEARCHED, origin_of},
    register::Register,
    remark::Remark,
    series::{MAX_DISTANCE, Origin, Point, Series},
};
use crate::{
    family::on_channel_0,
    model::{Column, DAY, Dates, Decimal, HOUR, Kind, Layout, Row, SubMeter, Utc},
    report::{DevicePeriod, Subject, Views, table::Locale},
    store,
};
use dlms::{Data, Obis};
use std::{
    collections::BTreeMap,
    ops::{ControlFlow, Range},
};

/// Which value of which sub-meter a line is about.
#[derive(Clone, Copy)]
pub(super) struct SubMeterValue {
    pub(super) obis: Obis,
    pub(super) medium: &'static str,
}

impl SubMeterValue {
    pub(super) fn channel(self) -> u8 {
        self.obis.0[1]
    }

    pub(super) fn name(self, locale: Locale) -> String {
        let medium = match self.medium {
            "electricity" => locale.pick("Electricity", "Электроэнергия"),
            "gas" => locale.pick("Gas", "Газ"),
            "heat" | "heat_and_cooling" => locale.pick("Heat", "Тепло"),
            "cooling" => locale.pick("Cooling", "Холод"),
            "water" => locale.pick("Water", "Вода"),
            "warm_water" => locale.pick("Hot water", "Горячая вода"),
            "cold_water" => locale.pick("Cold water", "Холодная вода"),
            _ => "M-Bus",
        };
        format!("{medium}, {} {}", locale.pick("channel", "канал"), self.channel())
    }
}

/// One sub-meter, which may have outlasted the device that read it.
struct Account {
    sub_meter: SubMeter,
    period: DevicePeriod,
    values: BTreeMap<Obis, Series>,
}

/// `hosts` are the devices that have stood at the meter's place.
pub(super) fn lines(
    meter: &Subject,
    hosts: &[DevicePeriod],
    dates: Dates,
    reader: &Reader<'_>,
) -> store::Result<Vec<Line>> {
    let times = dates.in_zone(&meter.zone);
    let (mut accounts, mut profiles) = (Vec::new(), BTreeMap::new());
    for (host, number) in hosts.iter().flat_map(|host| host.numbers.iter().map(move |number| (host, *number)))
    {
        let Some(history) = reader.store.sub_meters(number)? else { continue };
        let mut layouts = Vec::from_iter(reader.store.sources_of(number)?.iter().map(|it| it.layout.clone()));
        layouts.retain(|it| it.kind == Kind::Readings && it.channels().next().is_some());
        // Pushed and present values are billed only if there is no archive.
        let has_archive = layouts.iter().any(|it| !it.is_listed());
        layouts.retain(|it| !has_archive || !it.is_listed());
        profiles.extend(layouts.iter().map(|it| (it.name.clone(), origin_of(it))));
        for sub_meter in history.0 {
            // Another profile may hold the same register under another code, which must not be billed twice.
            let is_own = |layout: &Layout| layout.channel() == Some(sub_meter.channel);
            let has_own = layouts.iter().any(|it| is_own(it));
            let billed = Vec::from_iter(layouts.iter().filter(|it| !has_own || is_own(it)));
            open(&mut accounts, sub_meter, host, billed.iter().flat_map(|it| &it.columns));
        }
    }
    accounts.retain(|it| it.period.overlaps(&times));
    let mut strays = BTreeMap::new();
    for (profile, origin) in profiles {
        let margin = if origin == Origin::Frequent { MAX_DISTANCE } else { SEARCHED };
        let searched = Utc(times.start.0 - margin)..Utc(times.end.0 + margin);
        read(meter, hosts, (&profile, searched), reader, |column, sub_meter, point| match sub_meter {
            Some(sub_meter) => {
                let own = accounts.iter_mut().filter(|it| it.sub_meter.is(sub_meter) && it.holds(point.time));
                for series in own.filter_map(|it| it.values.get_mut(&on_channel_0(column.obis))) {
                    let value = factor(series.register, column).and_then(|it| point.value.times(it));
                    series.totals.extend(value.map(|value| Point { value, ..point.clone() }));
                }
            }
            None if times.contains(&point.time) => {
                let stray = strays.entry(column.obis).or_insert_with(|| (register(column, None), Vec::new()));
                stray.1.push((point.time, point.value.reduced()));
            }
            None => {}
        })?;
    }
    let mut lines = Vec::new();
    for Account { sub_meter, period: device, values } in &mut accounts {
        let ends = &(times.start.max(device.times().start)..times.end.min(device.times().end));
        if values.is_empty() && !matches!(sub_meter.medium(), "heat_cost" | "other") {
            let value = SubMeterValue {
                obis: Obis([0, sub_meter.channel, 24, 2, 1, 255]),
                medium: sub_meter.medium(),
            };
            let line = Line::empty(device.serial.clone(), Register::VOLUME, vec![Remark::NoRegisters]);
            lines.push(Line { sub_meter: Some(value), ..line });
        }
        for (Obis([a, _, c, d, e, f]), series) in values {
            series.complete(device);
            let obis = Obis([*a, sub_meter.channel, *c, *d, *e, *f]);
            let sub_meter = Some(SubMeterValue { obis, medium: sub_meter.medium() });
            lines.push(Calculation { meter, dates, device, ends, series, sub_meter }.line(reader)?);
        }
    }
    lines.extend(
        strays.into_iter().filter_map(|(obis, (register, points))| unbilled(obis, register?, &points)),
    );
    lines.sort_by_key(|line| line.sub_meter.map(SubMeterValue::channel));
    Ok(lines)
}

impl Account {
    fn holds(&self, time: Utc) -> bool {
        (self.period.times().start..=self.period.times().end).contains(&time)
    }
}

fn open<'a>(
    accounts: &mut Vec<Account>,
    sub_meter: SubMeter,
    host: &DevicePeriod,
    columns: impl Iterator<Item = &'a Column>,
) {
    let own = columns.filter(|it| it.channel() == Some(sub_meter.channel) && sub_meter.has_scale_of(it));
    let series = |column: &Column| {
        let register = register(column, Some(&sub_meter))?;
        let series = Series { factor: factor(register, column)?, ..Series::new(register) };
        // A new device may read the same sub-meter on another channel.
        Some((on_channel_0(column.obis), series))
    };
    let values = BTreeMap::from_iter(own.filter_map(series));
    let (from, to) = (sub_meter.from().max(host.from), sub_meter.to().into_iter().chain(host.to).min());
    // The register of a sub-meter goes on counting while the device that reads it is replaced.
    let is_continued = |it: &&mut Account| {
        it.sub_meter.is(&sub_meter) && it.period.to == host.from && it.values.keys().eq(values.keys())
    };
    match accounts.iter_mut().find(is_continued) {
        Some(account) => (account.period.to, account.sub_meter) = (to, sub_meter),
        None if from.zip(to).is_some_and(|(from, to)| from >= to) => {}
        None => {
            let period =
                DevicePeriod { serial: Some(sub_meter.serial.clone()), from, to, ..Default::default() };
            accounts.push(Account { sub_meter, period, values });
        }
    }
}

/// The register that has the unit in which this column is billed.
fn register(column: &Column, sub_meter: Option<&SubMeter>) -> Option<Register> {
    let is_electric = sub_meter.is_some_and(|it| it.medium() == "electricity");
    let energy = if is_electric { Register::IMPORT } else { Register::HEAT };
    [Register::VOLUME, energy].into_iter().find(|it| factor(*it, column).is_some())
}

fn factor(register: Register, column: &Column) -> Option<Decimal> {
    match column.unit()? {
        "l" => register.factor_for("m3").map(|factor| factor.scaled(-3)),
        unit => register.factor_for(unit),
    }
}

/// Gives `take` each sound value of a channel, as `export` shows it.
fn read(
    meter: &Subject,
    hosts: &[DevicePeriod],
    (profile, times): (&str, Range<Utc>),
    reader: &Reader<'_>,
    mut take: impl FnMut(&Column, Option<&SubMeter>, Point),
) -> store::Result<()> {
    let mut views = Views::new(&reader.config.families);
    let ended = reader.store.scan(&meter.name, Some(profile), times.start..=times.end, |source, row| {
        let (view, layout) = (views.of(source), &source.layout);
        let stood_here =
            hosts.iter().any(|it| it.numbers.contains(&source.device) && it.times().contains(&row.time));
        if !stood_here || source.sub_meters.is_none() || view.doubts(row) {
            return ControlFlow::<()>::Continue(());
        }
        for (index, column) in
            layout.columns.iter().enumerate().filter(|(_, it)| it.is_value() && it.element == 0)
        {
            let value =
                column.channel().and_then(|_| view.sound_number(row, index)).filter(|it| !it.is_negative());
            if let (Some(channel), Some(value), Some(time)) =
                (column.channel(), value, time_of(layout, index, row))
            {
                let point = Point { time, value, origin: origin_of(layout), source: Some(source.clone()) };
                take(column, source.sub_meter(channel, row), point);
            }
        }
        ControlFlow::Continue(())
    });
    ended.map(drop)
}

/// A meter repeats the last value of a sub-meter that does not answer. Such a value counts for the time at which it
/// was read. A value that has never been read has a capture time without a date.
fn time_of(layout: &Layout, index: usize, row: &Row) -> Option<Utc> {
    if layout.capture_cell(index, row).is_none_or(|cell| *cell == Data::Null) {
        return Some(row.time);
    }
    layout.capture_time(index, row).map(|read| if row.time.0 - read.0 < HOUR { row.time } else { read })
}

/// A line without a figure, if a channel has counted for more than a day with no known sub-meter.
fn unbilled(obis: Obis, register: Register, points: &[(Utc, Decimal)]) -> Option<Line> {
    let (first, last) = (points.iter().min_by_key(|it| it.0)?, points.iter().max_by_key(|it| it.0)?);
    let has_counted = last.0.0 - first.0.0 > DAY && points.iter().any(|it| it.1 != first.1);
    has_counted.then(|| Line {
        sub_meter: Some(SubMeterValue { obis, medium: SubMeter::default().medium() }),
        ..Line::empty(None, register, vec![Remark::SubMeterUnknown([first.0, last.0])])
    })
}
