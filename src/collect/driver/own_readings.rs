//! The profiles that the unit keeps for a meter that has no such archive.

use crate::{
    config::Meter,
    family::{Bits, Families, Family},
    model::{CapturePeriod, Column, DAY, HOUR, Kind, Layout, Scale},
};

pub(super) const LOAD: &str = "load";
const DAILY: &str = "daily";

/// The layouts of those profiles that the meter lacks, as `has` says. `present` are its present values.
pub(super) fn layouts(
    present: &[Column],
    family: &Family,
    meter: &Meter,
    has: impl Fn(&str) -> bool,
) -> Vec<Layout> {
    if !present.iter().any(is_total) {
        return Vec::new();
    }
    let is_quality =
        |column: &Column| family.bits_of(column.obis, column.attribute).is_some_and(Bits::is_quality);
    let kept = present.iter().filter(|column| is_total(column) || is_quality(column)).cloned();
    let columns = Vec::from_iter(kept.chain([Column::reading_delay()]));
    let missing = [LOAD, DAILY].into_iter().filter(|name| !has(name)).filter_map(|name| family.profile(name));
    let layout = |profile: &crate::family::Profile| Layout {
        family: family.name.clone(),
        name: profile.name.clone(),
        obis: profile.obis,
        kind: Kind::Readings,
        capture_period: CapturePeriod::Every(if profile.name == LOAD {
            meter.schedule.own_load_period(profile)
        } else {
            DAY as u32
        }),
        zone: meter.zone.clone(),
        clock: Some((0, Column::clock())),
        columns: columns.clone(),
        ratios_applied: false,
    };
    missing.map(layout).collect()
}

/// The profiles that the unit keeps for a meter that only pushes, each with the places of its totals in `push`.
pub(crate) fn own_layouts_of_push(
    push: &Layout,
    families: &Families,
    meter: &Meter,
) -> Vec<(Layout, Vec<usize>)> {
    // A DLMS family has these profiles only if its meters keep them.
    let Some(family) = families.get("native") else { return Vec::new() };
    let own = |layout: Layout| {
        let period = meter
            .schedule
            .own_period_of_pushes(&layout.name, if layout.name == LOAD { HOUR } else { DAY })?;
        let capture_period =
            if layout.name == LOAD { CapturePeriod::Every(period) } else { layout.capture_period };
        let places =
            layout.columns.iter().filter_map(|own| push.columns.iter().position(|it| it == own)).collect();
        let (family, ratios_applied) = (push.family.clone(), push.ratios_applied);
        Some((Layout { family, capture_period, ratios_applied, ..layout }, places))
    };
    layouts(&push.columns, family, meter, |_| false).into_iter().filter_map(own).collect()
}

/// Whether the column is a register that counts on, and not its value at some earlier time.
pub(super) fn is_total(column: &Column) -> bool {
    let unit = column.unit().and_then(Scale::of_symbol).and_then(|scale| dlms::unit_symbol(scale.unit));
    let is_counted = matches!(unit, Some("Wh" | "varh" | "VAh" | "J" | "m3" | "kg"));
    column.address().is_none()
        && match column.obis.0 {
            [1, _, _, 8, _, 255] | [5 | 6 | 8 | 9, _, _, 0, _, 255] | [7, _, _, 0..=2, _, 255] => is_counted,
            // A heat cost allocator counts in no unit.
            [4, _, 1, 0, _, 255] => true,
            _ => false,
        }
}
