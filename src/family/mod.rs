//! Meter families. Only a family file says what an OBIS code means.

mod alarms;
mod bits;
mod catalogue;
pub(crate) mod cim;
mod control;
mod file;
mod in_order;
mod load;
mod lookup;
mod modbus;
mod mode_c;
mod object;
mod reports;

pub(crate) use alarms::Clearing;
pub(crate) use bits::{Bits, bit_is_set};
pub(crate) use catalogue::{Access, DataType, Entry, is_name};
pub(crate) use control::{CalendarSizes, Control, Feature, LimiterScripts};
pub(crate) use file::{MAX_COLUMNS, Recognise, Rows, Switch};
pub(crate) use load::Families;
pub(crate) use lookup::NameError;
pub(crate) use modbus::{Register, RegisterMap};
pub(crate) use mode_c::{Format, ModeC, Query};
pub(crate) use object::{Object, ObjectGroup};
pub(crate) use reports::{Events, Role};

use crate::{
    document::Interval,
    model::{Kind, Layout, Protocol, Scale, Scaling, cosem},
};
use dlms::{Attribute, Obis};
use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

#[derive(Debug)]
pub struct Family {
    pub(crate) name: String,
    /// A hash of the file's keys and values. When it changes, the family's meters are discovered again.
    pub(crate) digest: String,
    pub(crate) protocol: Protocol,
    pub(crate) recognise: Option<Recognise>,
    /// For each item, the objects that may contain it, best first. `serial` identifies the device.
    pub(crate) passport: BTreeMap<String, Vec<Object>>,
    /// Journals come first, so that reprogramming is seen before the readings that it affects.
    pub(crate) profiles: Vec<Profile>,
    /// Also collect the profiles that the meter's object list shows and this file does not name.
    pub(crate) discover: bool,
    /// A meter that was collected as `generic` keeps the names of its profiles and journals.
    pub(crate) succeeds_generic: bool,
    /// The registers that stand in for the profile `instant`, in a meter that has none.
    present_values: Arc<[Attribute]>,
    pub(crate) max_list: Option<usize>,
    /// Switches that make a meter multiply its readings by the transformer ratios.
    pub(crate) ratios_applied: Vec<Switch>,
    /// The columns whose octet strings are text.
    pub(crate) text: Vec<Obis>,
    pub mode_c: ModeC,
    pub(crate) modbus: Option<RegisterMap>,
    pub(crate) control: Control,
    pub(crate) alarms: alarms::Alarms,
    pub(crate) pushes: alarms::Pushes,
    pub(crate) cim: cim::Codes,
    pub(crate) reports: reports::Reports,
    names: HashMap<Obis, String>,
    catalogue: catalogue::Catalogue,
    /// The suffixes for the names of historical values, by value group F.
    periods: BTreeMap<u8, String>,
    scales: HashMap<Obis, Scaling>,
    bits: HashMap<(Obis, i8), Bits>,
}

/// A profile or a journal.
#[derive(Clone, Debug)]
pub(crate) struct Profile {
    pub(crate) name: String,
    pub(crate) obis: Obis,
    pub(crate) kind: Kind,
    pub(crate) rows: Rows,
    pub(crate) every: Option<Interval>,
    /// Only a key with the profile's own name can have it read more often than `every`.
    pub(crate) own_schedule: bool,
    pub(crate) scalers: Option<Obis>,
    /// The column with the row's time, if that column is not the clock.
    pub(crate) time: Option<Obis>,
    /// If the meter has no profile at `obis`, these attributes are read one by one and stored as a row.
    pub(crate) objects: Arc<[Attribute]>,
    /// The column that holds the event code.
    pub(crate) code: Option<Obis>,
    pub(crate) codes: Arc<BTreeMap<i64, String>>,
    /// Events in this journal may have changed columns or scalers, except for these codes.
    pub(crate) reprograms_except: Option<Vec<i64>>,
}

impl Family {
    pub(crate) fn profile(&self, name: &str) -> Option<&Profile> {
        self.profiles.iter().find(|profile| profile.name == name)
    }

    /// The profile that a layout was made from, under the layout's name.
    pub(crate) fn profile_of(&self, layout: &Layout) -> Profile {
        let profile = match self.entry_for(layout) {
            Some(profile) => profile.clone(),
            None if layout.is_listed() && layout.name == Layout::INSTANT => self.present_values(),
            None => self.discovered(layout.obis),
        };
        Profile { name: layout.name.clone(), ..profile }
    }

    /// What the file says of a layout. The two names differ if the meter has kept one from `generic`.
    pub(crate) fn entry_for(&self, layout: &Layout) -> Option<&Profile> {
        if self.succeeds_generic && !layout.is_listed() {
            return self.profiles.iter().find(|profile| profile.obis == layout.obis);
        }
        self.profile(&layout.name)
    }

    /// The name under which `[alarms]` and `[reports]` know a journal.
    pub(crate) fn journal_name<'a>(&'a self, layout: &'a Layout) -> &'a str {
        self.entry_for(layout).map_or(&layout.name, |journal| &journal.name)
    }

    /// The M-Bus channel, if this event of a journal says that a new sub-meter is installed there.
    pub(crate) fn installed_channel(&self, journal: &Layout, code: i64) -> Option<u8> {
        self.entry_for(journal)?.codes.get(&code)?.strip_prefix("mbus_new_device_ch")?.parse().ok()
    }

    pub(crate) fn present_values(&self) -> Profile {
        let (name, obis) = (Layout::INSTANT.to_owned(), Layout::code_of_listed(Layout::INSTANT));
        let objects = self.present_values.clone();
        Profile { objects, ..Profile::plain(name, obis, Kind::Readings, Rows::OnDemand) }
    }

    /// Describes a profile that is in the meter's object list, but not in the family file. If the family has
    /// the same profile on channel 0, its settings are used.
    pub(crate) fn discovered(&self, obis: Obis) -> Profile {
        let name = self.name_of(obis).filter(|name| fits_a_topic(name) && self.profile(name).is_none());
        let name = name.unwrap_or_else(|| obis.to_string());
        if let Some(like) = self.profiles.iter().find(|profile| profile.obis == on_channel_0(obis)) {
            return Profile { name, obis, scalers: None, objects: Arc::default(), ..like.clone() };
        }
        // DLMS reserves C = 99 with D = 97 or 98 for power failure logs and event logs, and C = 24 with D = 5
        // for the logs of M-Bus valves.
        match obis.0 {
            [_, _, 99, 97 | 98, ..] | [0, _, 24, 5, ..] => {
                Profile::plain(name, obis, Kind::Events, Rows::Irregular)
            }
            _ => Profile::plain(name, obis, Kind::Readings, Rows::Periodic),
        }
    }

    /// Whether a profile that is found in an object list could get this name.
    pub(crate) fn may_discover(&self, name: &str) -> bool {
        let channel = name.rsplit_once("_ch").filter(|(_, number)| number.parse::<u8>().is_ok());
        let stem = channel.map_or(name, |(stem, _)| stem);
        let is_profile = |obis: &Obis| matches!(obis.0, [_, _, 98 | 99, ..] | [0, _, 24, 3 | 5, ..]);
        self.discover
            && (self.profile(stem).is_some()
                || self.names.iter().any(|(obis, known)| known == stem && is_profile(obis)))
    }

    /// Value group B is the channel. A name for channel 0 also applies to every channel that has no name of
    /// its own.
    pub(crate) fn name_of(&self, obis: Obis) -> Option<String> {
        let listed = |obis: Obis| {
            let profile = self.profiles.iter().find(|profile| profile.obis == obis);
            profile.map(|profile| &profile.name).or(self.names.get(&obis)).cloned()
        };
        // `[objects]` comes last, so that it never changes the name of a stored value.
        self.name_by(obis, listed).or_else(|| self.name_by(obis, |obis| self.catalogue.name_of(obis)))
    }

    fn name_by(&self, obis: Obis, own: impl Fn(Obis) -> Option<String>) -> Option<String> {
        let any_channel =
            |obis: Obis| own(obis).or_else(|| Some(format!("{}_ch{}", own(on_channel_0(obis))?, obis.0[1])));
        any_channel(obis).or_else(|| {
            let [a, b, c, d, e, period] = obis.0;
            Some(format!("{}_{}", any_channel(Obis([a, b, c, d, e, 255]))?, self.periods.get(&period)?))
        })
    }

    /// The class under which the file lists an object.
    pub(crate) fn class_of(&self, obis: Obis) -> Option<u16> {
        let mut listed = self.profiles.iter().flat_map(|profile| profile.objects.iter());
        let class = listed.find(|value| value.obis == obis).map(|value| value.class);
        class.or_else(|| Some(self.catalogue.entry(obis, cosem::VALUE)?.class))
    }

    pub(crate) fn bits_of(&self, obis: Obis, attribute: i8) -> Option<&Bits> {
        self.bits.get(&(obis, attribute))
    }

    /// The scaling of a value for which the meter states no scaler and unit.
    pub(crate) fn unstated_scaling(&self, value: Attribute) -> Scaling {
        let given = || self.scales.get(&value.obis).or(self.scales.get(&on_channel_0(value.obis))).copied();
        match (Scale::attribute_for(value), value.class, value.index) {
            (Some(_), ..) => given().unwrap_or(Scaling::Unknown),
            (None, cosem::data::CLASS, cosem::VALUE | cosem::ALL_ATTRIBUTES) => {
                given().unwrap_or(Scaling::None)
            }
            (None, ..) => Scaling::None,
        }
    }
}

impl Profile {
    fn plain(name: String, obis: Obis, kind: Kind, rows: Rows) -> Self {
        Self {
            name,
            obis,
            kind,
            rows,
            every: None,
            own_schedule: false,
            scalers: None,
            time: None,
            objects: Arc::default(),
            code: None,
            codes: Arc::default(),
            reprograms_except: None,
        }
    }
}

pub(crate) fn on_channel_0(Obis([a, _, c, d, e, f]): Obis) -> Obis {
    Obis([a, 0, c, d, e, f])
}

fn fits_a_topic(name: &str) -> bool {
    (1..=64).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte))
}
