//! A meter's COSEM objects as plain data. Each family builds them from its standard's tables.

mod argo;
mod codes;
mod cosem;
mod electricity;
mod faham;
mod faham_logs;
mod faham_objects;
mod idis;
mod limiters;
mod maintenance;
mod mercury;
mod reading;
mod readout;
mod spodes;
mod spodes_journals;
mod tariffs;

use std::collections::BTreeMap;

use dlms::{Attribute, Data, Obis};

pub(crate) use self::cosem::{attribute, class, method};
pub(crate) use self::faham::END_OF_BILLING;
pub(crate) use self::faham_logs::{CONFIGURATION_LOG, ERROR_REGISTER, LONG_FAILURE};
pub(crate) use self::limiters::{CURRENT_LIMITER, CURRENT_PERCENT, POWER_LIMITER};
pub(crate) use self::maintenance::{IMAGE_TRANSFER, SECURITY_SETUP};
pub use self::reading::Number;
pub(crate) use self::reading::{Reading, Scale, Source};
pub(crate) use self::tariffs::{ACTIVITY_CALENDAR, PASSIVE_SPECIAL_DAYS, SPECIAL_DAYS, TARIFF_SCRIPTS};
use crate::calendar::Period;
use crate::clients::Role;
use crate::{Family, MeterSpec, Protocol, Text};

pub(crate) const CLOCK: Obis = Obis([0, 0, 1, 0, 0, 255]);
pub(crate) const READER_ASSOCIATION: Obis = Obis([0, 0, 40, 0, 2, 255]);
pub(crate) const ASSOCIATION: Obis = Obis([0, 0, 40, 0, 0, 255]);
pub(crate) const RELAY: Obis = Obis([0, 0, 96, 3, 10, 255]);
pub(crate) const RELAY_LOCK: Obis = Obis([0, 0, 96, 4, 3, 255]);
pub(crate) const ALARMS: Obis = Obis([0, 0, 97, 98, 0, 255]);
const DEVICE_NAME: Obis = Obis([0, 0, 42, 0, 0, 255]);

#[derive(Clone)]
pub(crate) enum Field {
    Fixed(Data),
    /// The configurator may write it.
    Setting(Data),
    Live(Reading),
    /// The scaler and unit of attribute 2.
    Scale,
    /// Worked out from the image transfer under way.
    OfTransfer,
    /// A gap among the attributes.
    Absent,
}

#[derive(Clone)]
pub(crate) struct Object {
    pub(crate) class: u16,
    /// The attributes from 2 on. The attributes of profiles and associations are computed on request.
    pub(crate) fields: Vec<Field>,
    /// Client 16 may read it.
    public: bool,
    withheld_from_reader: bool,
}

impl Object {
    fn new(class: u16, fields: impl Into<Vec<Field>>) -> Self {
        Self { class, fields: fields.into(), public: false, withheld_from_reader: false }
    }

    pub(crate) fn data(field: Field) -> Self {
        Self::new(class::DATA, [field])
    }

    pub(crate) fn register(reading: Reading) -> Self {
        Self::new(class::REGISTER, [Field::Live(reading), Field::Scale])
    }

    fn public(self) -> Self {
        Self { public: true, ..self }
    }

    pub(crate) fn is_visible_to(&self, role: Role) -> bool {
        match role {
            Role::Public => self.public,
            Role::Reader => !self.withheld_from_reader,
            Role::Configurator | Role::PreEstablished => true,
        }
    }

    pub(crate) fn field(&self, index: i8) -> Option<&Field> {
        self.fields
            .get(usize::try_from(index).ok()?.checked_sub(2)?)
            .filter(|it| !matches!(it, Field::Absent))
    }

    pub(crate) fn field_mut(&mut self, index: i8) -> Option<&mut Field> {
        self.fields.get_mut(usize::try_from(index).ok()?.checked_sub(2)?)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Column {
    pub(crate) attribute: Attribute,
    pub(crate) reading: Reading,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Capture {
    AtEndOf(Period),
    OnEvent,
    /// By method 2.
    OnRequest,
    /// Whenever its buffer is read.
    OnRead,
}

pub(crate) struct Profile {
    pub(crate) obis: Obis,
    pub(crate) capture: Capture,
    pub(crate) depth: usize,
    /// The columns after the clock, which is always the first capture object.
    pub(crate) columns: std::sync::Arc<[Column]>,
    pub(crate) scaler_profile: Option<Obis>,
    pub(crate) is_by_range_only: bool,
}

/// An event for which a family may have a code.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum EventKind {
    Installed,
    PowerOff,
    PowerOn,
    LongPowerFailure,
    RelayOpened,
    RelayClosed,
    RelayArmed,
    /// Logged under the old time.
    ClockAboutToChange,
    ClockSet,
    ClockShifted,
    WrongPassword,
    LockedOut,
    BadCipher,
    Replay,
    ErrorsCleared,
    Associated,
    Released,
    Cleared(Obis),
    Reprogrammed,
    /// The threshold of this limiter has changed.
    LimitChanged(Obis),
    TripDelayChanged(Obis),
    ReturnDelayChanged,
    /// An attribute of the passive calendar.
    CalendarWritten(i8),
    CalendarActivated,
    SpecialDaysChanged(Obis),
    /// Logged once for each key transfer. Each key of the transfer also has an event of its own.
    KeysChanged,
    UnicastKeyChanged,
    AuthenticationKeyChanged,
    ImageVerified,
    ImageRejected,
    ImageActivated,
}

/// A condition that starts at random, and ends a little later.
pub(crate) struct Episode {
    pub(crate) journal: Obis,
    /// The event codes of the start, which are all logged in the same second.
    pub(crate) start: &'static [u16],
    pub(crate) end: &'static [u16],
    pub(crate) days_between: f64,
    pub(crate) parameter: i64,
}

impl Episode {
    pub(crate) fn new(journal: Obis, start: &'static [u16], end: &'static [u16], days_between: f64) -> Self {
        Self { journal, start, end, days_between, parameter: 0 }
    }
}

#[derive(Default)]
pub(crate) struct Model {
    pub(crate) objects: BTreeMap<Obis, Object>,
    pub(crate) profiles: Vec<Profile>,
    /// The journal and the code of each event.
    pub(crate) codes: Vec<(EventKind, Obis, u16)>,
    pub(crate) episodes: Vec<Episode>,
    /// The journal and code of an event, and an object that counts it.
    pub(crate) counters: Vec<(Obis, u16, Obis)>,
    /// Rows are kept by their time, so a clock that is set back loses those that lie ahead of it.
    pub(crate) has_one_row_per_time: bool,
    /// The initial values of the counters and settings that do not start at 0.
    pub(crate) first_values: Vec<(Obis, i64)>,
    /// The code that is logged when each setting changes.
    pub(crate) setting_codes: Vec<(Obis, u16)>,
    /// The journal that records the old time whenever the clock changes.
    pub(crate) clock_journal: Option<Obis>,
    /// The object that takes the identifier of an activated image.
    pub(crate) firmware_version: Option<Obis>,
}

impl Model {
    pub(crate) fn of(protocol: Option<Protocol>, spec: &MeterSpec) -> Self {
        let mut model = Self::default();
        model.add_common(spec);
        if let Some(protocol) = protocol {
            crate::meter::native::build(protocol, &mut model, spec);
            return model;
        }
        match spec.family {
            Family::Spodes => spodes::build(&mut model, spec),
            Family::Mercury => mercury::build(&mut model, spec),
            Family::Idis => idis::build(&mut model, spec),
            Family::Faham => faham::build(&mut model, spec),
            Family::Argo => argo::build(&mut model, spec),
            Family::Readout => readout::build(&mut model, spec),
            Family::HeatReadout => argo::build_readout(&mut model, spec),
        }
        model
    }

    /// The column for an attribute whose value changes.
    pub(crate) fn column(&self, obis: Obis, index: i8) -> Option<Column> {
        let object = self.objects.get(&obis)?;
        let &Field::Live(reading) = object.field(index)? else { return None };
        Some(Column { attribute: Attribute { class: object.class, obis, index }, reading })
    }

    fn add_common(&mut self, spec: &MeterSpec) {
        let name = Field::Fixed(Data::Octets(spec.device_name().into()));
        let counter = Field::Fixed(Data::U32(spec.invocation_counter));
        self.objects.extend([
            (CLOCK, clock(spec).public()),
            (ASSOCIATION, Object::new(class::ASSOCIATION, []).public()),
            (DEVICE_NAME, Object::data(name).public()),
            (spec.quirks.counter_object, Object::data(counter).public()),
        ]);
        let number = spec.serial.parse().ok().filter(|_| spec.quirks.numeric_serial);
        self.add_value("0.0.96.1.0", number.map_or_else(|| text(spec, &spec.serial), Data::U32));
        if spec.has_relay() {
            let (output, state, mode) = (Data::Bool(true), Data::Enum(1), Data::Enum(4));
            let fields = [Field::Fixed(output), Field::Fixed(state), Field::Setting(mode)];
            self.objects.insert(RELAY, Object::new(class::DISCONNECT_CONTROL, fields));
        }
    }

    pub(crate) fn add(&mut self, pattern: &str, object: Object) {
        self.objects.extend(codes::expand(pattern).into_iter().map(|obis| (obis, object.clone())));
    }

    pub(crate) fn add_value(&mut self, pattern: &str, value: Data) {
        self.add(pattern, Object::data(Field::Fixed(value)));
    }

    /// Adds the electricity objects that `list` names, in the notation of [`codes::list`].
    pub(crate) fn add_registers(&mut self, spec: &MeterSpec, list: &str) -> Vec<Column> {
        let build_object =
            if spec.family == Family::Faham { faham_objects::object } else { electricity::object };
        let mut columns = Vec::new();
        for (obis, index) in codes::list(list, spec.category) {
            let obis = match obis.0 {
                [1, 0, 1, 8, tariff, 255] if spec.quirks.absolute_energy => Obis([1, 0, 15, 8, tariff, 255]),
                _ => obis,
            };
            self.objects.entry(obis).or_insert_with(|| {
                build_object(spec, obis).unwrap_or_else(|| panic!("{obis} is not in the catalogue"))
            });
            columns.extend(self.column(obis, index));
        }
        columns
    }

    pub(crate) fn add_profile(&mut self, obis: Obis, capture: Capture, depth: usize, columns: Vec<Column>) {
        self.objects.insert(obis, Object::new(class::PROFILE, []));
        self.profiles.push(Profile {
            obis,
            capture,
            depth,
            columns: columns.into(),
            scaler_profile: None,
            is_by_range_only: false,
        });
    }
}

/// The codes of patterns with spaces between them, in the notation of [`codes::expand`].
pub(crate) fn expand(list: &str) -> Vec<Obis> {
    list.split_whitespace().flat_map(codes::expand).collect()
}

fn clock(spec: &MeterSpec) -> Object {
    let unspecified = || Field::Fixed(dlms::DateTime::default().to_data());
    let has_summer = spec.zone.following(crate::calendar::timestamp(1_700_000_000)).next().is_some();
    let fields = [
        Field::Live(Reading::time(Source::Now)),
        Field::Live(Reading::plain(Source::TimeZone, Number::I16)),
        Field::Live(Reading::plain(Source::ClockStatus, Number::U8)),
        unspecified(),
        unspecified(),
        Field::Fixed(Data::I8(if has_summer { 60 } else { 0 })),
        Field::Fixed(Data::Bool(has_summer)),
        // The internal crystal.
        Field::Fixed(Data::Enum(1)),
    ];
    Object::new(class::CLOCK, fields)
}

fn text(spec: &MeterSpec, text: &str) -> Data {
    // А to я lie in order in both Unicode and Windows-1251.
    let windows = |letter: char| if letter.is_ascii() { letter as u8 } else { (letter as u32 - 0x350) as u8 };
    match spec.quirks.text {
        Text::Octets => Data::Octets(text.into()),
        Text::Visible => Data::Visible(text.into()),
        Text::Padded => Data::Octets(format!("{text:\0<24}").into()),
        Text::Windows1251 => Data::Octets(text.chars().map(windows).collect()),
    }
}
