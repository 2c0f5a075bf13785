//! `[meter.NAME]`: where a meter is, and how to get in.

use super::{
    Access, Bus, Format, Framing, Host, Table, Unit, look_up,
    schedule::Schedule,
    secret::Source,
    sign_on::{Address, Overrides, SignOn},
};
use crate::{
    document::{Mistake, Period},
    family::Families,
    model::{Zone, text::did_you_mean},
};
use serde::Deserialize;
use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::Duration,
};

const DLMS_PORT: u16 = 4059;

pub(crate) struct Meter {
    pub(crate) name: String,
    /// With the meter's own framing, speed and sign-on in place of the bus's.
    pub(crate) bus: Arc<Bus>,
    pub(crate) host: Option<Host>,
    /// The HDLC physical address, or the wrapper port.
    pub(crate) address: u16,
    /// Found by trying, if not given.
    pub(crate) address_width: Option<u8>,
    pub(crate) logical_device: u16,
    pub(crate) access: Arc<Access>,
    pub(crate) family: Option<String>,
    /// The serial number that is meant to be at this address.
    pub(crate) serial: Option<String>,
    pub(crate) zone: Zone,
    /// Silence that the meter needs after a request that it did not answer.
    pub(crate) quiet: Duration,
    pub(crate) schedule: Arc<Schedule>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Keys {
    bus: String,
    address: Option<Address>,
    access: Option<String>,
    password: Option<Source>,
    control: Option<String>,
    host: Option<String>,
    address_width: Option<u8>,
    logical_device: Option<u16>,
    family: Option<String>,
    serial: Option<String>,
    pub(super) timezone: Option<Zone>,
    quiet: Option<Period>,
    schedule: Option<Schedule>,
    framing: Option<Framing>,
    baud: Option<u32>,
    format: Option<Format>,
    sign_on: Option<SignOn>,
}

/// What a meter's keys may refer to.
pub(super) struct Site<'a> {
    pub(super) unit: &'a Unit,
    pub(super) buses: &'a BTreeMap<String, Arc<Bus>>,
    pub(super) accesses: &'a BTreeMap<String, Arc<Access>>,
    pub(super) families: &'a Families,
    pub(super) schedule: &'a Arc<Schedule>,
}

impl Keys {
    pub(super) fn resolve(self, name: &str, table: &Table<'_>, site: &Site<'_>) -> Result<Meter, Mistake> {
        let bus = look_up(site.buses, "bus", &self.bus).map_err(|cause| table.mistake("bus", cause))?;
        let Self { framing, baud, format, .. } = self;
        let (sign_on, address) = (self.sign_on.clone(), self.address.clone());
        let bus = &Overrides { framing, baud, format, sign_on, address }.apply(bus, table)?;
        let access =
            |key, name| look_up(site.accesses, "access", name).map_err(|cause| table.mistake(key, cause));
        let shared_access = match &self.access {
            Some(name) => access("access", name)?.clone(),
            None if bus.framing == Framing::ModeC => Arc::new(Access::for_readout(self.password.is_some())),
            None => return Err(table.mistake("access", "a meter needs the name of an [access.NAME]")),
        };
        if let Some(control) = &self.control {
            access("control", control)?;
        }
        if let Some(family) = self.family.as_ref().filter(|family| site.families.get(family).is_none()) {
            let known: Vec<&str> = site.families.iter().map(|family| family.name.as_str()).collect();
            let hint = did_you_mean(family, known.iter().copied());
            return Err(
                table.mistake("family", format!("`{family}` is not one of {}{hint}", known.join(", ")))
            );
        }
        let schedule = match &self.schedule {
            Some(own) => {
                own.check(&table.at("schedule"), site.families).map(|()| Arc::new(own.over(site.schedule)))?
            }
            None => site.schedule.clone(),
        };
        let zone = self.timezone.as_ref().or(site.unit.zone.as_ref());
        Ok(Meter {
            name: name.to_owned(),
            bus: bus.clone(),
            host: self.host(bus, table)?,
            address: self.address(bus, table)?,
            address_width: self.address_width(bus),
            logical_device: self.logical_device.unwrap_or(1),
            access: match (shared_access, &self.password) {
                (shared, Some(own)) => Arc::new(shared.with_password(own, table)?),
                (shared, None) => shared,
            },
            zone: zone
                .cloned()
                .ok_or_else(|| table.mistake("timezone", "neither the meter nor the unit has a zone"))?,
            quiet: table.period("quiet", self.quiet.unwrap_or(Period::seconds(0)), "0s", "1m")?,
            family: self.family,
            serial: self.serial.map(|serial| serial.trim().to_owned()),
            schedule,
        })
    }

    fn host(&self, bus: &Bus, table: &Table<'_>) -> Result<Option<Host>, Mistake> {
        match (&self.host, bus.is_shared()) {
            (None, true) => Ok(None),
            (Some(host), false) => {
                Host::parse(host, Some(DLMS_PORT)).map(Some).map_err(|cause| table.mistake("host", cause))
            }
            (None, false) => {
                Err(table.mistake("host", format!("each meter on the IP bus \"{}\" needs a host", bus.name)))
            }
            (Some(_), true) => Err(table
                .mistake("host", format!("meters on bus \"{}\" share its line, and have no host", bus.name))),
        }
    }

    /// After a sign-on only one meter listens, so it needs no physical address.
    fn address_width(&self, bus: &Bus) -> Option<u8> {
        self.address_width.or((bus.framing == Framing::ModeE && self.address.is_none()).then_some(1))
    }

    fn address(&self, bus: &Bus, table: &Table<'_>) -> Result<u16, Mistake> {
        let hdlc_only = [
            ("address_width", self.address_width.is_some()),
            ("logical_device", self.logical_device.is_some()),
        ];
        if bus.framing == Framing::ModeC {
            return table.forbid(&hdlc_only, "mode C has no HDLC address").map(|()| 0);
        }
        let address = self.address.as_ref().map(|address| address.number(table)).transpose()?;
        if bus.framing == Framing::Wrapper {
            table.forbid(&hdlc_only, "over the wrapper, `address` alone names the logical device")?;
            return table.within("address", address.unwrap_or(1), 1, u16::MAX);
        }
        // The two highest values of each width call every station.
        let highest = match self.address_width {
            Some(1 | 2) => 125,
            None | Some(4) => 16_381,
            Some(_) => return Err(table.mistake("address_width", "an HDLC address takes 1, 2 or 4 bytes")),
        };
        table.within("logical_device", self.logical_device.unwrap_or(1), 1, highest)?;
        match (address, self.address_width(bus)) {
            (address, Some(1)) => Ok(address.unwrap_or(0)),
            (Some(address), _) => table.within("address", address, 0, highest),
            (None, _) => Err(table.mistake("address", "a meter on an HDLC bus needs its physical address")),
        }
    }
}

pub(super) fn clashes(meters: &BTreeMap<String, Arc<Meter>>, table: &Table<'_>) -> Vec<Mistake> {
    let mut owners = HashMap::new();
    let mut found = Vec::new();
    for meter in meters.values() {
        let address = if meter.address_width == Some(1) { 0 } else { meter.address };
        let called = meter.bus.sign_on.address().filter(|_| meter.bus.framing.signs_on());
        if let Some(owner) =
            owners.insert((&meter.bus.name, &meter.host, called, address, meter.logical_device), &meter.name)
        {
            let (address, bus) =
                (called.map_or_else(|| meter.address.to_string(), str::to_owned), &meter.bus.name);
            let cause = format!(
                "address {address} on bus \"{bus}\" is also that of \"{owner}\"; give one of them another"
            );
            found.push(table.at(&meter.name).mistake("address", cause));
        }
    }
    found
}
