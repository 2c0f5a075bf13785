//! The stored readings of one device's registers, around the ends of a period.

use super::{
    register::{Register, RegisterColumn},
    series::{MAX_DISTANCE, Origin, Point, Series},
};
use crate::{
    config::Config,
    model::{CapturePeriod, DAY, Kind, Layout, Quality, STAMP_SLACK, Utc},
    report::{CrossCheck, DevicePeriod, View},
    store::{self, Source, Store},
};
use std::{
    collections::{BTreeMap, HashMap},
    ops::{ControlFlow, Range},
    rc::Rc,
    sync::Arc,
};

/// If a midnight is missing, daily and monthly rows are searched this far for the readings on either side.
pub(super) const SEARCHED: i64 = 400 * DAY;
const CACHED_LAYOUTS: usize = 64;

/// A layout and its registers.
struct Columns {
    view: View,
    registers: Vec<RegisterColumn>,
}

pub(super) struct Reader<'a> {
    pub(super) store: &'a Store,
    pub(super) config: &'a Config,
    /// By the layout's address, which its `View` keeps in use. Meters of one model share their layouts.
    layouts: HashMap<*const Layout, Rc<Columns>>,
}

/// The readings of each register that a device has.
pub(super) type Registers = BTreeMap<Register, Series>;

pub(super) fn origin_of(layout: &Layout) -> Origin {
    match layout.capture_period {
        CapturePeriod::Every(seconds) if i64::from(seconds) == DAY => Origin::Daily,
        CapturePeriod::Monthly => Origin::Monthly,
        _ if layout.is_billing() => Origin::Monthly,
        _ => Origin::Frequent,
    }
}

/// A meter with daily or monthly rows is billed by the registers in those. Its best profile decides between each
/// direction and both together, as FAHAM-2 has only the latter for each day.
fn billed(profiles: &BTreeMap<(Origin, String), Vec<RegisterColumn>>) -> Registers {
    let has_archive = profiles.keys().any(|(origin, _)| *origin != Origin::Frequent);
    let columns = || {
        profiles.iter().filter(|((origin, _), _)| !has_archive || *origin != Origin::Frequent).map(|it| it.1)
    };
    let best =
        columns().find(|all| all.iter().any(|it| it.register.is_import() || it.register.is_absolute()));
    let is_absolute = best.is_some_and(|all| all.iter().all(|it| !it.register.is_import()));
    let is_billed =
        |it: &&RegisterColumn| !it.register.is_electric() || it.register.is_absolute() == is_absolute;
    let series =
        |it: &RegisterColumn| (it.register, Series { factor: it.factor, ..Series::new(it.register) });
    columns().rev().flatten().filter(is_billed).map(series).collect()
}

impl<'a> Reader<'a> {
    pub(super) fn new(store: &'a Store, config: &'a Config) -> Self {
        Self { store, config, layouts: HashMap::new() }
    }

    fn columns(&mut self, source: &Arc<Source>) -> Rc<Columns> {
        if self.layouts.len() > CACHED_LAYOUTS {
            self.layouts.clear();
        }
        let columns = self.layouts.entry(Arc::as_ptr(&source.layout)).or_insert_with(|| {
            let view = View::new(source.clone(), &self.config.families);
            Rc::new(Columns { registers: RegisterColumn::all_in(&view), view })
        });
        columns.clone()
    }

    /// Reads only the best profile, unless that lacks a reading at one of the two `ends`.
    pub(super) fn read(
        &mut self,
        meter: &str,
        device: &DevicePeriod,
        ends: &Range<Utc>,
    ) -> store::Result<Registers> {
        let mut profiles = BTreeMap::<_, Vec<RegisterColumn>>::new();
        for number in &device.numbers {
            for source in self.store.sources_of(*number)? {
                let (columns, layout) = (self.columns(&source), &source.layout);
                if layout.kind == Kind::Readings && !columns.registers.is_empty() {
                    profiles
                        .entry((origin_of(layout), layout.name.clone()))
                        .or_default()
                        .extend(&columns.registers);
                }
            }
        }
        let (mut registers, archives) =
            (Registers::new(), profiles.keys().filter(|it| it.0 != Origin::Frequent).count());
        for (count, is_wide) in [(1, false), (archives, false), (profiles.len(), true)] {
            registers = billed(&profiles);
            for (origin, profile) in profiles.keys().take(count) {
                let margin = match origin {
                    _ if !is_wide => STAMP_SLACK,
                    Origin::Frequent => MAX_DISTANCE,
                    _ => SEARCHED,
                };
                self.add(
                    &mut registers,
                    meter,
                    device,
                    profile,
                    Utc(ends.start.0 - margin)..Utc(ends.end.0 + margin),
                )?;
            }
            if registers
                .values()
                .all(|series| series.has_point_at(ends.start) && series.has_point_at(ends.end))
            {
                break;
            }
        }
        registers.values_mut().for_each(|series| series.complete(device));
        Ok(registers)
    }

    fn add(
        &mut self,
        registers: &mut Registers,
        meter: &str,
        device: &DevicePeriod,
        profile: &str,
        times: Range<Utc>,
    ) -> store::Result<()> {
        let (store, own) = (self.store, device.times_in_place());
        let mut holds_totals = None;
        let ended = store.scan(
            meter,
            Some(profile),
            times.start.max(own.start)..=times.end.min(own.end),
            |source, row| {
                let (columns, layout) = (self.columns(source), &source.layout);
                // Only present values are what the register showed when they were read.
                let is_present = layout.capture_period == CapturePeriod::OnDemand || layout.is_listed();
                let is_undated = row.stamp.quality.has(Quality::TIME_OF_READING) && !is_present;
                if !device.numbers.contains(&source.device) || is_undated || columns.view.doubts(row) {
                    return ControlFlow::Continue(());
                }
                for column in &columns.registers {
                    let value =
                        columns.view.sound_number(row, column.index).filter(|value| !value.is_negative());
                    let value = value.and_then(|value| value.times(column.factor));
                    let Some((value, series)) = value.zip(registers.get_mut(&column.register)) else {
                        continue;
                    };
                    if column.is_amount && holds_totals.is_none() {
                        match CrossCheck::found_totals(meter, &source.serial, store) {
                            Ok(found) => holds_totals = Some(found),
                            Err(error) => return ControlFlow::Break(error),
                        }
                    }
                    let point = Point {
                        time: row.time,
                        value,
                        origin: origin_of(layout),
                        source: Some(source.clone()),
                    };
                    match column.is_amount && (holds_totals == Some(false) || column.register.unit() == "m³")
                    {
                        true if point.origin == Origin::Daily => series.amounts.push(point),
                        true => {}
                        false => series.totals.push(point),
                    }
                }
                ControlFlow::Continue(())
            },
        )?;
        ended.break_value().map_or(Ok(()), Err)
    }
}
