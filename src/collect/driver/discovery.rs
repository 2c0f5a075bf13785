//! What a driver finds out about a meter, and how long that can be trusted.

use super::own_readings;
use crate::{
    config::Meter,
    family::{Family, Profile},
    model::{CapturePeriod, DAY, DeviceModel, HOUR, Layout, Utc},
};

pub(crate) struct Discovery {
    pub(crate) serial: String,
    /// Its `profiles` are filled in once the layouts have their numbers in the store.
    pub(crate) device_model: DeviceModel,
    /// Each layout comes with the number of rows that its buffer can hold.
    pub(crate) layouts: Vec<(Layout, u32)>,
}

/// The result changes with everything in the configuration that a discovery depends on.
pub(crate) fn config_fingerprint(meter: &Meter, family: &Family) -> String {
    let lists: String = wanted_lists(family, meter).flat_map(|profile| [" ", &profile.name]).collect();
    let present = if meter.schedule.asks_for_present_values() { " +" } else { "" };
    let load = family.profile(own_readings::LOAD).filter(|_| family.protocol.is_native());
    let load = load.map(|load| format!(" {}", meter.schedule.own_load_period(load))).unwrap_or_default();
    format!(
        "{} {} {} {:?}{lists}{present}{load}",
        family.digest, meter.zone, meter.access.client, meter.family
    )
}

/// The profiles that the family makes from single objects. Finding a long list costs as much as
/// reading it, so a list that the schedule has switched off is left out.
pub(super) fn wanted_lists<'f>(family: &'f Family, meter: &'f Meter) -> impl Iterator<Item = &'f Profile> {
    family.profiles.iter().filter(|profile| {
        !profile.objects.is_empty() && meter.schedule.interval(profile, CapturePeriod::OnDemand).is_some()
    })
}

/// Seconds until the meter has to be discovered again.
pub(crate) fn valid_for(device_model: &DeviceModel, now: Utc) -> i64 {
    let age = now.0 - device_model.discovered_at.0;
    let life = if device_model.incomplete { HOUR } else { 7 * DAY };
    if device_model.stale
        || (device_model.profiles.is_empty() && device_model.left_out.is_empty())
        || age < -HOUR
    {
        0
    } else {
        (life - age).max(0)
    }
}
