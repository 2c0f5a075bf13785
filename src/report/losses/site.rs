//! The intervals of all meters of a balance, at one common period.

use super::{
    Reason,
    grid::Grid,
    intervals::{Profile, Reader},
};
use crate::{
    config::{Balance, Config},
    model::{DAY, Dates, HOUR, Utc, text::naturally},
    report::{self, Views},
    store::{self, Store},
};
use losses::{FEEDER, MAX_METERS, Meter, Site, Slot};

const HALF_HOUR: i64 = HOUR / 2;
/// Seconds by which a meter's clock may differ from the feeder's.
const MAX_CLOCK_DIFFERENCE: u64 = 60;

pub(super) struct Gathered {
    pub(super) site: Site,
    /// In the order of the site's meters.
    pub(super) names: Vec<String>,
    pub(super) missing: Vec<usize>,
    /// The first day that has an interval from every meter.
    pub(super) first_day: Option<u16>,
    pub(super) period: i64,
    /// Why more days would not help. The site then has no meters.
    pub(super) obstacle: Option<Reason>,
}

impl Gathered {
    pub(super) fn read(
        balance: &Balance,
        dates: Dates,
        store: &Store,
        config: &Config,
        now: Utc,
    ) -> store::Result<Self> {
        let (zone, views) = (&balance.zone, || Views::new(&config.families));
        let mut retired = report::Balance::retired(balance, store, config, now)?;
        retired.retain(|_, last| dates.from <= *last);
        let mut names = Vec::from_iter(balance.meters.iter().chain(retired.keys()).cloned());
        names.sort_by(|one, other| naturally(one, other));
        names.insert(FEEDER, balance.feeder.clone());
        let (mut profiles, mut unfit, mut clocks) = (Vec::new(), Vec::new(), Vec::new());
        for (place, name) in names.iter().enumerate().take(MAX_METERS + 1) {
            let (profile, state) = (Profile::find(name, store, &mut views())?, store.meter_state(name)?);
            // Nothing is known yet of a meter that has never answered.
            unfit.extend((profile.is_none() && state.serial.is_some()).then_some(place));
            let is_read_by_unit = profile.as_ref().is_some_and(|it| it.is_read_by_unit);
            clocks.push(if is_read_by_unit { Some(0) } else { state.clock_error });
            profiles.push(profile);
        }
        let period =
            if profiles.iter().flatten().all(|it| HALF_HOUR % it.period == 0) { HALF_HOUR } else { HOUR };
        let grid = Grid::new(dates.in_zone(zone), period);
        let slot = |slot: usize| {
            let time = zone.wall_time(grid.start_of(slot));
            Slot { day: (time.date() - dates.from).get_days() as u16, hour: time.hour().unsigned_abs() }
        };
        let mut site =
            Site { meters: Vec::new(), slots: (0..grid.count).map(slot).collect(), period: period as u32 };
        let room = (super::USUAL_DAYS as i64 * DAY / period) as usize;
        let is_too_large = names.len() > MAX_METERS + 1
            || losses::intervals_needed(names.len() - 1, site.period) > room.max(grid.count);
        if is_too_large || !unfit.is_empty() {
            let obstacle = Some(if is_too_large { Reason::TooManyMeters } else { Reason::NoLoadProfile });
            return Ok(Self { site, names, missing: unfit, first_day: None, period, obstacle });
        }
        for ((name, profile), clock) in names.iter().zip(&profiles).zip(&clocks) {
            let mut meter = match profile {
                Some(profile) => {
                    Reader { meter: name, balance, grid, store, config }.read(profile, &mut views())?
                }
                None => Meter { energy: vec![f32::NAN; grid.count], ..Meter::default() },
            };
            if let Some(last) = retired.get(name) {
                let gone =
                    site.slots.partition_point(|slot| i32::from(slot.day) <= (*last - dates.from).get_days());
                meter.energy[gone..].fill(0.0);
                // The meter that was there can no longer be inspected.
                meter.replaced = Some(grid.count);
            } else {
                meter.is_clock_off = clock
                    .zip(clocks[FEEDER])
                    .is_some_and(|(own, feeder)| own.abs_diff(feeder) > MAX_CLOCK_DIFFERENCE);
            }
            site.meters.push(meter);
        }
        let is_whole = |slot: &usize| site.meters.iter().all(|meter| meter.energy[*slot].is_finite());
        let first_day = (0..grid.count).find(is_whole).map(|slot| site.slots[slot].day);
        Ok(Self {
            missing: lacking(&site, (DAY / period) as usize),
            site,
            names,
            first_day,
            period,
            obstacle: None,
        })
    }
}

/// The meters that have no intervals, or at least a day's fewer than the best meter. The worst comes first.
fn lacking(site: &Site, per_day: usize) -> Vec<usize> {
    let counts = Vec::from_iter(
        site.meters.iter().map(|meter| meter.energy.iter().filter(|it| it.is_finite()).count()),
    );
    let most = counts.iter().copied().max().unwrap_or(0);
    let mut meters =
        Vec::from_iter((0..counts.len()).filter(|it| counts[*it] == 0 || counts[*it] + per_day <= most));
    meters.sort_by_key(|meter| counts[*meter]);
    meters
}
