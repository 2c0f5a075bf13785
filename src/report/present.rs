//! The values that a meter showed when it was last read or heard. They never come from its load profile.

use super::{Ratios, View, Views};
use crate::{
    config::Config,
    model::{Column, Decimal, HOUR, Kind, Layout, Quality, Row, Scale, SubMeter, Utc},
    store::{self, Source, Store},
};
use std::{ops::ControlFlow, sync::Arc};

/// A total is doubted if it is lower than in any of this many readings before it.
const COMPARED_READINGS: i64 = 24;
/// Some meters push their totals only hourly, among many shorter pushes. This many rows are searched for them.
const SEARCHED_PUSHES: i64 = 1000;

/// The oldest row comes first.
type Rows = Vec<(Arc<Source>, Row)>;

pub struct Present {
    pub(crate) serial: String,
    pub time: Utc,
    /// What currents and voltages are multiplied by. `None` if the values are as the meter counts them.
    pub ratios: Option<[Decimal; 2]>,
    pub measures: Vec<Measure>,
    pub(crate) is_pushed: bool,
}

pub struct Measure {
    pub name: String,
    /// The unit of measure as DLMS gives it, without a prefix such as "k".
    pub(crate) unit: &'static str,
    pub(crate) is_total: bool,
    /// It is named as the medium of a sub-meter is.
    pub(crate) medium: &'static str,
    /// This is `None` if there is cause to doubt the value.
    pub value: Option<Decimal>,
}

impl Present {
    /// The values of the profile `instant`, or else the pushed ones.
    pub fn new(meter: &str, store: &Store, config: &Config) -> store::Result<Option<Self>> {
        let configured = config.meters.get(meter);
        let is_read = configured.is_none_or(|it| !it.only_pushes() && it.schedule.asks_for_present_values());
        let read = store.last_stored(meter, Layout::INSTANT, COMPARED_READINGS + 1)?;
        let mut rows = read.map(|batch| batch.rows).unwrap_or_default();
        if rows.is_empty() || !is_read {
            rows = Some(pushed_rows(meter, store)?).filter(|pushed| !pushed.is_empty()).unwrap_or(rows);
        }
        let Some((source, row)) = rows.last() else { return Ok(None) };
        let [[current, voltage]] = Ratios::factors(meter, source, [Utc::MAX], store, config)?;
        let ratios = current.zip(voltage).map(Into::into);
        let measures = measures(&rows, config, None, ratios);
        let is_pushed = source.layout.name == Layout::PUSHED;
        Ok(Some(Self { serial: source.serial.clone(), time: row.time, ratios, measures, is_pushed }))
    }

    /// The sub-meters that are on the meter's channels now, each with its newest values.
    pub(crate) fn of_sub_meters(
        meter: &str,
        store: &Store,
        config: &Config,
    ) -> store::Result<Vec<(SubMeter, Self)>> {
        let serial = store.meter_state(meter)?.serial;
        let known = serial.map(|serial| store.device_model(meter, &serial)).transpose()?.flatten();
        let Some((device, model)) = known.filter(|(_, model)| !model.channels.is_empty()) else {
            return Ok(Vec::new());
        };
        let (profiles, mut all) = (store.stored_profiles(&model)?, Vec::new());
        let history = store.sub_meters(device)?.unwrap_or_default().0;
        for sub_meter in history.into_iter().filter(|it| it.last_seen.is_none()) {
            let channel = sub_meter.channel;
            let own = profiles.iter().filter(|it| {
                let layout = &it.source.layout;
                layout.kind == Kind::Readings && layout.columns.iter().any(|it| it.channel() == Some(channel))
            });
            // Back-fill stores old rows last, so these are found by their time.
            let newest = own.filter_map(|it| Some((it.position.newest?, &it.source.layout)));
            let Some((newest, layout)) = newest.max_by_key(|(newest, _)| *newest) else { continue };
            let span = COMPARED_READINGS * layout.capture_period.period().unwrap_or(HOUR);
            let mut rows = Rows::new();
            let _ = store.scan(meter, Some(&layout.name), Utc(newest.0 - span)..=newest, |source, row| {
                if source.device == device && source.sub_meter(channel, row) == Some(&sub_meter) {
                    rows.push((source.clone(), row.clone()));
                }
                ControlFlow::<()>::Continue(())
            })?;
            rows.sort_by_key(|(_, row)| row.time);
            let Some(time) = rows.last().map(|(_, row)| row.time) else { continue };
            let (serial, measures) = (sub_meter.serial.clone(), measures(&rows, config, Some(channel), None));
            all.push((sub_meter, Self { serial, time, ratios: None, measures, is_pushed: false }));
        }
        Ok(all)
    }
}

/// Nothing is billed from these values, so they count even if anyone could have sent them.
fn pushed_rows(meter: &str, store: &Store) -> store::Result<Rows> {
    let batches = store.last_batches(meter, Layout::PUSHED, SEARCHED_PUSHES)?;
    let mut rows = Rows::from_iter(batches.into_iter().flat_map(|batch| batch.rows));
    let device = rows.last().map(|(source, _)| source.device);
    rows.retain(|(source, _)| Some(source.device) == device);
    rows.iter_mut().for_each(|(_, row)| row.stamp.quality.0 &= !Quality::UNAUTHENTICATED.0);
    Ok(rows)
}

/// The values on one channel, or the meter's own. Each is from the last row whose layout has it.
fn measures(rows: &Rows, config: &Config, channel: Option<u8>, ratios: Option<[Decimal; 2]>) -> Vec<Measure> {
    let (mut views, mut seen) = (Views::new(&config.families), Vec::new());
    let mut measures = Vec::<Measure>::new();
    for (place, (source, row)) in rows.iter().enumerate().rev() {
        if seen.contains(&source.id) {
            continue;
        }
        seen.push(source.id);
        let earlier = rows[..place].iter().rev().filter(|(other, _)| other.id == source.id);
        let earlier = Vec::from_iter(earlier.map(|(_, row)| row).take(COMPARED_READINGS as usize));
        let view = views.of(source);
        for line in view.readings("", row).filter(|line| line.attribute.is_none() && line.channel == channel)
        {
            if measures.iter().all(|known| known.name != line.name) {
                let found = measure(&view, row, &earlier, (line.column, line.name), ratios);
                measures.extend(found.map(|it| Measure { medium: line.medium.unwrap_or(it.medium), ..it }));
            }
        }
    }
    measures
}

/// Value group A of an OBIS code is the medium.
fn medium(column: &Column) -> &'static str {
    match column.obis.0[0] {
        1 => "electricity",
        5 => "cooling",
        6 => "heat",
        7 => "gas",
        8 => "cold_water",
        9 => "warm_water",
        _ => "other",
    }
}

fn measure(
    view: &View,
    row: &Row,
    earlier: &[&Row],
    (index, name): (usize, &str),
    ratios: Option<[Decimal; 2]>,
) -> Option<Measure> {
    let column = &view.source.layout.columns[index];
    let scale = Scale::of_symbol(column.unit()?)?;
    let (unit, scaler) = match dlms::unit_symbol(scale.unit)? {
        "l" => ("m3", scale.scaler - 3),
        unit => (unit, scale.scaler),
    };
    let (medium, one) = (medium(column), Decimal::new(1, 0));
    let [current, voltage] = ratios.unwrap_or([one; 2]);
    let ratio = match unit {
        _ if name.starts_with("heat") || !matches!(medium, "electricity" | "other") => one,
        "A" => current,
        "V" => voltage,
        "W" | "var" | "VA" | "Wh" | "varh" | "VAh" => current.times(voltage)?,
        _ => one,
    };
    let is_total = matches!(unit, "Wh" | "varh" | "VAh" | "J" | "m3");
    // Neither a past billing period nor what was used in an interval is a running total.
    let is_past = column.obis.0[5] != 255 || name.contains('*');
    if is_past || (is_total && (view.is_interval_value(index) || name.ends_with("_during"))) {
        return None;
    }
    let has_fallen = |value: &Decimal| {
        earlier
            .iter()
            .filter_map(|row| view.trusted_number(row, index))
            .any(|before| value.is_less_than(before))
    };
    let value = view.trusted_number(row, index).filter(|value| !(is_total && has_fallen(value)));
    let value = value.and_then(|value| value.scaled(scaler).times(ratio));
    Some(Measure { name: name.to_owned(), unit, is_total, medium, value })
}
