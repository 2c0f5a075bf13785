//! Which device stood at a meter's place, and when.

use super::Subject;
use crate::{
    config::Config,
    model::{
        ActReadings, DAY, Kind, Labels, Layout, Replacement, Utc,
        text::{Search, naturally, same_serial},
    },
    store::{self, Store},
    system::Clock,
};
use serde::Serialize;
use std::ops::{ControlFlow, Range, RangeInclusive};

/// Any device has a row that is at most this many seconds older than its first answer.
const LONGEST_WITHOUT_ROW: i64 = 62 * DAY;

pub(crate) struct DeviceHistory {
    pub(crate) meter: String,
    /// The oldest comes first.
    pub(crate) replacements: Vec<Replacement>,
    devices: Vec<Device>,
}

/// Two accesses may show one device under two names, and the store then has a number for each.
struct Device {
    serials: Vec<String>,
    numbers: Vec<i64>,
}

/// The time for which one device stood at the meter's place.
#[derive(Clone, Default, Serialize)]
pub(crate) struct DevicePeriod {
    /// It is `None` if no device has ever answered.
    pub(crate) serial: Option<String>,
    /// The store's numbers for the device.
    #[serde(skip)]
    pub(crate) numbers: Vec<i64>,
    /// It is `None` for the first device.
    pub(crate) from: Option<Utc>,
    /// It is `None` for the present device.
    pub(crate) to: Option<Utc>,
    #[serde(rename = "initial")]
    pub(crate) initial_readings: ActReadings,
    #[serde(rename = "final")]
    pub(crate) final_readings: ActReadings,
    /// The replacements at `from` and at `to`.
    #[serde(skip)]
    pub(crate) edges: [Option<Replacement>; 2],
}

impl DevicePeriod {
    pub(crate) fn times(&self) -> Range<Utc> {
        self.from.unwrap_or(Utc::MIN)..self.to.unwrap_or(Utc::MAX)
    }

    /// Like `times`, but an exchange of the transformers is no end, as the device has stayed.
    pub(crate) fn times_in_place(&self) -> Range<Utc> {
        let [stood, stays] =
            self.edges.each_ref().map(|edge| edge.as_ref().is_some_and(Replacement::keeps_device));
        self.from.filter(|_| !stood).unwrap_or(Utc::MIN)..self.to.filter(|_| !stays).unwrap_or(Utc::MAX)
    }

    /// Moves times that lie outside the period to its nearest end.
    pub(crate) fn clamp(&self, times: [Utc; 2]) -> [Utc; 2] {
        times.map(|time| time.max(self.times().start).min(self.times().end))
    }

    pub(crate) fn overlaps(&self, times: &Range<Utc>) -> bool {
        self.times().start < times.end && times.start < self.times().end
    }
}

impl Device {
    fn is(&self, serial: &str) -> bool {
        self.serials.iter().any(|own| same_serial(own, serial))
    }
}

/// The rows of other profiles may be dated by the unit's clock.
fn is_periodic(layout: &Layout) -> bool {
    layout.capture_period.period().is_some()
}

impl DeviceHistory {
    pub(crate) fn load(meter: &str, store: &Store) -> store::Result<Self> {
        let (stored, mut devices) = (store.numbered_devices_of(meter)?, Vec::<Device>::new());
        let has_several = stored.len() > 1;
        for (number, serial) in stored {
            let model = if has_several { store.device_model(meter, &serial)? } else { None };
            let name = model
                .and_then(|(_, it)| serde_json::from_str(it.passport.get("logical_device_name")?.get()).ok());
            match devices
                .iter_mut()
                .find(|it| it.is(&serial) || name.as_ref().is_some_and(|name| it.serials.contains(name)))
            {
                Some(known) => {
                    known.serials.push(serial);
                    known.numbers.push(number);
                }
                None => devices.push(Device { serials: vec![serial], numbers: vec![number] }),
            }
        }
        let mut history = Self { meter: meter.to_owned(), replacements: store.replacements(meter)?, devices };
        if has_several {
            history.add_unnoted(store)?;
        }
        Ok(history)
    }

    /// The first release did not note replacements. They follow from the order in which the devices first answered.
    fn add_unnoted(&mut self, store: &Store) -> store::Result<()> {
        let state = store.meter_state(&self.meter)?;
        let Some(mut new) = self.replacements.first().map(|first| first.old.clone()).or(state.serial) else {
            return Ok(());
        };
        for device in self.devices.iter().rev() {
            if device.is(&new) || self.replacements.iter().any(|it| device.is(&it.old) || device.is(&it.new))
            {
                continue;
            }
            let found = self.device(&new).map(|it| store.ratios_of(it.numbers[0])).transpose()?;
            let first_discovery = found.and_then(|ratios| Some(*ratios.first()?.discoveries.start()));
            let noted = state.replaced.as_ref().filter(|(old, _)| device.is(old)).map(|(_, since)| *since);
            let (old, seen) = (device.serials[0].clone(), noted.or(first_discovery));
            self.replacements
                .insert(0, Replacement { old: old.clone(), new, seen, ..Replacement::default() });
            new = old;
        }
        Ok(())
    }

    fn device(&self, serial: &str) -> Option<&Device> {
        self.devices.iter().find(|device| device.is(serial))
    }

    /// The times of the oldest and the newest reading of a device.
    pub(crate) fn recorded(&self, serial: &str, store: &Store) -> store::Result<Option<[Utc; 2]>> {
        self.recorded_in(serial, store, |_| true)
    }

    fn recorded_in(
        &self,
        serial: &str,
        store: &Store,
        is_wanted: fn(&Layout) -> bool,
    ) -> store::Result<Option<[Utc; 2]>> {
        let mut times = Vec::new();
        for serial in self.device(serial).iter().flat_map(|device| &device.serials) {
            let Some((_, model)) = store.device_model(&self.meter, serial)? else { continue };
            let profiles = store.stored_profiles(&model)?.into_iter();
            let readings =
                profiles.filter(|it| it.source.layout.kind == Kind::Readings && is_wanted(&it.source.layout));
            times.extend(readings.flat_map(|it| [it.position.oldest, it.position.newest]).flatten());
        }
        Ok(times.iter().min().zip(times.iter().max()).map(|(oldest, newest)| [*oldest, *newest]))
    }

    /// The time of the device's last periodic row among `times`, or else their start. It reads the rows, because a
    /// salvaged store has no positions of a former device.
    fn last_row_of(&self, serial: &str, times: RangeInclusive<Utc>, store: &Store) -> store::Result<Utc> {
        let mut last = *times.start();
        for profile in store.profile_names(&self.meter)? {
            let _ = store.scan(&self.meter, Some(&profile), times.clone(), |source, row| {
                if is_periodic(&source.layout) && same_serial(&source.serial, serial) {
                    last = last.max(row.time);
                }
                ControlFlow::<()>::Continue(())
            })?;
        }
        Ok(last)
    }

    /// Without the act's time, the new device counts from when it first answered, because it may have stood
    /// elsewhere until then. If it recorded nothing while the old device did, it counts from its first reading.
    fn time_of(&self, replacement: &Replacement, store: &Store) -> store::Result<Utc> {
        if let Some(at) = replacement.at {
            return Ok(at);
        }
        if replacement.was_mistake {
            return Ok(Utc::MIN);
        }
        let known = replacement.seen.or(replacement.confirmed).unwrap_or(Utc::MIN);
        if let Some([first_of_new, last_of_new]) = self.recorded_in(&replacement.new, store, is_periodic)?
            && (known.0 > last_of_new.0 + LONGEST_WITHOUT_ROW || (Utc(0)..Clock::EARLIEST).contains(&known))
        {
            // The unit's clock was far off then, so only the archives show the time.
            return self.last_row_of(&replacement.old, first_of_new..=last_of_new, store);
        }
        Ok(match (self.recorded(&replacement.old, store)?, self.recorded(&replacement.new, store)?) {
            (Some([_, last_of_old]), Some([first_of_new, _])) if last_of_old < first_of_new => {
                first_of_new.min(known)
            }
            _ => known,
        })
    }

    /// The oldest comes first. There is at least one.
    pub(crate) fn periods(&self, store: &Store) -> store::Result<Vec<DevicePeriod>> {
        let mut periods = self.periods_with(&self.replacements, store)?;
        // A device that answered by mistake has never stood here.
        periods.retain(|period| period.to != Some(Utc::MIN));
        periods.iter_mut().for_each(|period| period.from = period.from.filter(|from| *from > Utc::MIN));
        Ok(periods)
    }

    pub(crate) fn periods_with(
        &self,
        replacements: &[Replacement],
        store: &Store,
    ) -> store::Result<Vec<DevicePeriod>> {
        let period_of = |serial: Option<&String>| {
            let device = serial.and_then(|serial| self.device(serial));
            DevicePeriod {
                serial: device.and_then(|it| it.serials.last()).or(serial).cloned(),
                numbers: device.map(|it| it.numbers.clone()).unwrap_or_default(),
                ..DevicePeriod::default()
            }
        };
        let first =
            replacements.first().map(|first| &first.old).or(self.devices.first().map(|it| &it.serials[0]));
        let (mut periods, mut present) = (Vec::new(), period_of(first));
        for replacement in replacements {
            let time = Some(self.time_of(replacement, store)?).max(present.from);
            let has_same_readings = replacement.keeps_device() && replacement.initial_readings.is_empty();
            let initial_readings =
                if has_same_readings { &replacement.final_readings } else { &replacement.initial_readings }
                    .clone();
            present.edges[1] = Some(replacement.clone());
            periods.push(DevicePeriod {
                to: time,
                final_readings: replacement.final_readings.clone(),
                ..present
            });
            let edges = [Some(replacement.clone()), None];
            present =
                DevicePeriod { from: time, initial_readings, edges, ..period_of(Some(&replacement.new)) };
        }
        periods.push(present);
        Ok(periods)
    }
}

/// A device at a meter's place, for a search.
#[derive(Serialize)]
pub(crate) struct DeviceLine {
    pub(crate) meter: String,
    pub(crate) serial: Option<String>,
    pub(crate) labels: Labels,
    /// It is the last device that the meter has had.
    pub(crate) current: bool,
    /// The meter has left the configuration.
    pub(crate) removed: bool,
    pub(crate) from: Option<Utc>,
    pub(crate) to: Option<Utc>,
}

impl DeviceLine {
    /// The devices whose meter's name, serial number or labels hold all words of `search`, in natural order.
    pub(crate) fn search(search: &str, store: &Store, config: &Config) -> store::Result<Vec<Self>> {
        let (search, mut names, mut found) = (Search::new(search), store.meter_names()?, Vec::new());
        names.sort_by(|one, other| naturally(one, other));
        for name in names {
            let Some(Subject { record, removed, .. }) = Subject::find(&name, store, config)? else {
                continue;
            };
            for DevicePeriod { serial, from, to, .. } in DeviceHistory::load(&name, store)?.periods(store)? {
                let labels = record.labels.iter().map(|(_, value)| value);
                if serial.is_some() && search.finds(labels.chain([&*name]).chain(serial.as_deref())) {
                    let (meter, labels, current) = (name.clone(), record.labels.clone(), to.is_none());
                    let to = to.or(removed.filter(|time| *time > Utc::MIN));
                    found.push(Self { meter, serial, labels, current, removed: removed.is_some(), from, to });
                }
            }
        }
        Ok(found)
    }
}
