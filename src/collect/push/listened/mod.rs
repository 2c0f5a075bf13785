//! A meter that is never polled. Its pushes also give what a visit would: its device, its state, and the unit's
//! own `load` and `daily` readings.

mod identity;

use super::{readings::Readings, thinning::Thinning};
use crate::{
    alarm,
    collect::{
        driver::{PushContents, own_layouts_of_push},
        profile::own_readings::{Slot, have_fallen_to_zero},
    },
    command::Services,
    config::{Config, Meter},
    model::{
        ByTime, Cause, DAY, DeviceModel, HOUR, Layout, Listed, Position, Problem, Quality, SelectiveAccess,
        Utc,
    },
    store::{MeterStore, ProfileUpdate, Result, StoredProfile},
};
use dlms::Data;

/// A push that stores nothing is noted in the meter's state only after these seconds, which spares the flash.
const CONTACT_RESOLUTION: i64 = 300;
/// A meter's clock that is within these seconds of the unit's says which period a push belongs to.
const CLOCK_SLACK: i64 = 300;

pub(super) struct Listened<'a> {
    pub(super) services: &'a Services,
    pub(super) config: &'a Config,
    pub(super) thinning: &'a Thinning,
    pub(super) meter: &'a Meter,
    pub(super) family: &'a str,
    /// The push came on one of the unit's lines, so it is fresh, and is trusted as an answer on that line is.
    pub(super) is_on_line: bool,
    pub(super) is_authenticated: bool,
}

/// What has become of a push.
pub(super) struct Taken {
    pub(super) serial: String,
    /// Its readings are stored, or are left out because others are.
    pub(super) is_dealt_with: bool,
    pub(super) has_written: bool,
    pub(super) has_totals: bool,
    /// Whether the time of the unit's own reading is in doubt. It is `None` if the push has given no such reading.
    is_in_doubt: Option<bool>,
}

/// The device that pushes, and its profiles.
struct Device<'s> {
    meter_store: &'s MeterStore,
    number: i64,
    model: DeviceModel,
}

impl Listened<'_> {
    pub(super) fn take(&self, contents: &PushContents<'_>, readings: Option<Readings>) -> Result<Taken> {
        let (Services { store, clock, .. }, meter) = (self.services, self.meter);
        let (meter_store, before, now) =
            (store.meter_store(&meter.name)?, store.meter_state(&meter.name)?, clock.now());
        let mut state = before.clone();
        let serial = self.identify(&meter_store, &mut state, contents, now)?;
        // With `trust_unit`, only the meter's clock can show that the unit's has been set back.
        let mut rows = readings.iter().flat_map(|it| &it.rows);
        if self.config.trusts(clock)
            && (clock.is_trusted() || rows.all(|row| (row.time.0 - now.0).abs() < HOUR))
        {
            store.redate_replacements(&meter.name, &mut state, now)?;
        }
        let mut device = self.device(&meter_store, &serial, now)?;
        let mut taken =
            Taken { serial, is_dealt_with: false, has_written: false, has_totals: false, is_in_doubt: None };
        if let Some(readings) = readings {
            self.store(&mut device, readings, &mut taken, now)?;
        }

        if let Some(is_in_doubt) = taken.is_in_doubt {
            state.note_own_reading(is_in_doubt, now);
        }

        let is_understood = !contents.values.is_empty() || !device.model.profiles.is_empty();
        let known = before.problem.clone().filter(|problem| problem.cause == Cause::Unrecognised);
        state.problem = (!is_understood).then(|| known.unwrap_or_else(|| not_understood(now)));
        (state.silent_since, state.explanation, state.auth_backoff) = (None, None, None);
        (state.tried, state.clock_offset, state.clock_error) =
            (Some(meter.fingerprint(store.id())), None, None);
        let is_recent =
            before.last_contact.is_some_and(|last| (0..CONTACT_RESOLUTION).contains(&(now.0 - last.0)));
        if state != before || taken.has_written || !is_recent {
            (state.last_contact, taken.has_written) = (Some(now), true);
            meter_store.save_meter_state(&state)?;
            alarm::check_meter(store, self.config, clock, meter, &state)?;
        }
        Ok(taken)
    }

    fn device<'s>(&self, meter_store: &'s MeterStore, serial: &str, now: Utc) -> Result<Device<'s>> {
        let (number, known) = match self.services.store.device_model(&self.meter.name, serial)? {
            Some(known) => known,
            None => (meter_store.device(serial)?, DeviceModel::default()),
        };
        // Only a discovery sets the fingerprint. The profiles that it has found are no longer collected.
        if known.family == self.family && known.config_fingerprint.is_empty() {
            return Ok(Device { meter_store, number, model: known });
        }
        let profiles = if known.config_fingerprint.is_empty() { known.profiles } else { Vec::new() };
        let (family, passport) = (self.family.to_owned(), known.passport);
        let model = DeviceModel { family, passport, profiles, discovered_at: now, ..DeviceModel::default() };
        meter_store.save_device_model(number, &model)?;
        Ok(Device { meter_store, number, model })
    }

    fn store(&self, device: &mut Device<'_>, readings: Readings, taken: &mut Taken, now: Utc) -> Result<()> {
        let (store, meter) = (&self.services.store, self.meter);
        let row = readings.rows.first().filter(|_| readings.layout.name == Layout::PUSHED);
        let mut is_due = true;
        if let Some(row) = row {
            let ahead = row.time.0 - now.0;
            let is_doubted =
                row.quality().any(|it| ["clock_invalid", "clock_doubtful", "time_ambiguous"].contains(&it));
            // Over a network, a push may come late.
            let is_dated = !is_doubted && ahead <= CLOCK_SLACK && (!self.is_on_line || ahead >= -CLOCK_SLACK);
            let time = if is_dated { row.time } else { now };
            let is_confirmed = is_dated && !row.stamp.quality.has(Quality::TIME_OF_READING);
            let is_in_doubt = !is_confirmed && !self.config.trusts(&self.services.clock);
            for (layout, places) in own_layouts_of_push(&readings.layout, &self.config.families, meter) {
                let cells = places.iter().filter_map(|place| row.cells.get(*place).cloned()).collect();
                taken.has_totals = true;
                if self.fill_slot(device, &layout, cells, [time, now], is_in_doubt)? {
                    (taken.has_written, taken.is_in_doubt) = (true, Some(is_in_doubt));
                }
            }
            is_due = self.thinning.is_due(meter, &format!("{:?}", readings.layout.columns), time);
        }
        taken.is_dealt_with = !is_due;
        let layout = readings.layout.clone();
        if is_due
            && let Some(times) = readings.save(store, &meter.name, &taken.serial, self.is_authenticated)?
        {
            (taken.is_dealt_with, taken.has_written) = (true, true);
            let shown = self.listed(device, &layout.name)?;
            let mut profile = match shown.filter(|it| it.source.layout.columns.len() >= layout.columns.len())
            {
                Some(profile) => profile,
                None => self.list(device, &layout)?,
            };
            count_rows(&mut profile.position, &times);
            let StoredProfile { source, position, .. } = &profile;
            device.meter_store.append(ProfileUpdate { source, rows: Vec::new(), gaps: &[], position })?;
        }
        Ok(())
    }

    /// Stores the totals that held at `time`, if their slot has no row yet. Returns whether it has done so.
    fn fill_slot(
        &self,
        device: &mut Device<'_>,
        layout: &Layout,
        cells: Vec<Data>,
        [time, now]: [Utc; 2],
        is_in_doubt: bool,
    ) -> Result<bool> {
        let slot = Slot::at(time, layout);
        let is_open = |position: &Position| {
            let is_passed = position.newest.is_some_and(|it| it >= slot.time && it.0 <= now.0 + CLOCK_SLACK);
            slot.is_open(time, position) && !is_passed
        };
        // A meter may push further totals in another list, which must not take the place of the main ones.
        let is_main = |it: &StoredProfile| {
            let known = &it.source.layout.columns;
            layout.columns.len() > known.len()
                || layout.columns.iter().any(|column| known.first().is_some_and(|it| it.obis == column.obis))
                || it.position.newest.is_none_or(|newest| now.0 - newest.0 > DAY + HOUR)
        };
        let current = self.listed(device, &layout.name)?;
        if !current.map_or_else(|| is_open(&Position::default()), |it| is_open(&it.position) && is_main(&it))
        {
            return Ok(false);
        }
        let StoredProfile { source, mut position, .. } = self.list(device, layout)?;
        if !is_open(&position) || have_fallen_to_zero(&cells, device.meter_store, &source, position.newest)? {
            return Ok(false);
        }
        let (mut row, gap) = slot.fill(cells, time, &mut position);
        if !self.is_on_line && !self.is_authenticated {
            row.stamp.quality.set(Quality::UNAUTHENTICATED);
        }
        if is_in_doubt {
            row.stamp.quality.set(Quality::AMBIGUOUS);
        }
        position.clock_offset = Some(row.stamp.offset.into());
        let update =
            ProfileUpdate { source: &source, rows: vec![row], gaps: gap.as_slice(), position: &position };
        device.meter_store.append(update).map(|()| true)
    }

    fn listed(&self, device: &Device<'_>, name: &str) -> Result<Option<StoredProfile>> {
        let profiles = device.model.profiles.iter().filter(|it| it.name == name).cloned().collect();
        Ok(self.services.store.stored_profiles(&DeviceModel { profiles, ..DeviceModel::default() })?.pop())
    }

    /// Makes this the layout of the device's profile that has its name.
    fn list(&self, device: &mut Device<'_>, layout: &Layout) -> Result<StoredProfile> {
        let source = device.meter_store.source(device.number, layout)?;
        let listed = Listed { name: layout.name.clone(), source, capacity: 0 };
        if !device.model.profiles.contains(&listed) {
            device.model.profiles.retain(|it| it.name != listed.name);
            device.model.profiles.push(listed);
            device.meter_store.save_device_model(device.number, &device.model)?;
        }
        let missing = || crate::store::Error::Damaged(format!("source {source} is missing"));
        self.listed(device, &layout.name)?.ok_or_else(missing)
    }
}

/// Pushed rows have no place in a buffer, so their position only counts them.
fn count_rows(position: &mut Position, times: &[Utc]) {
    (position.access_mode, position.clock_offset) = (SelectiveAccess::Time(ByTime::default()), Some(0));
    position.rows += times.len() as u64;
    position.oldest = times.iter().copied().chain(position.oldest).min();
    position.newest = times.iter().copied().chain(position.newest).max();
}

fn not_understood(now: Utc) -> Problem {
    let detail = "the meter's pushes do not say what their values are, so no reading is stored";
    let advice = "`meterhub export pushes` shows them. List their objects under [push] in a family file, and set the \
                  meter's `family`.";
    Problem::new(Cause::Unrecognised, detail.to_owned(), advice.to_owned(), now)
}
