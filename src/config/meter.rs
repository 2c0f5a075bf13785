//! `[meter.NAME]`: a meter's address and credentials.

use super::{
    Access, Bus, Format, Framing, Host, Medium, Table, Unit, listen_only, look_up,
    overrides::{Overrides, check_access},
    own_secrets::OwnSecrets,
    protocol::{self, AddressKeys},
    schedule::Schedule,
    secret::{Source, hex_bytes},
    sign_on::{Address, SignOn},
};
use crate::{
    document::{ConfigError, Period},
    family::Families,
    model::{Labels, MeterRecord, Protocol, Zone, text::did_you_mean, typed},
};
use serde::Deserialize;
use serde_json::Value;
use sha2::{Digest, Sha256};
use std::{
    collections::{BTreeMap, HashMap},
    net::IpAddr,
    sync::Arc,
    time::Duration,
};

#[derive(Clone, PartialEq)]
pub struct Meter {
    pub(crate) name: String,
    /// The bus, with the meter's own framing, speed and sign-on in place of the bus's settings.
    pub(crate) bus: Arc<Bus>,
    pub(crate) host: Option<Host>,
    /// The meter's name or EUI-48 on a PRIME network.
    pub(crate) node: Option<String>,
    /// The HDLC physical address, the wrapper port, or the address in a native protocol.
    pub(crate) address: u16,
    /// It takes the place of `address` in a protocol whose addresses are longer.
    pub(crate) long_address: Option<u64>,
    /// If it is `None`, the unit tries each width.
    pub(crate) address_width: Option<u8>,
    pub(crate) logical_device: u16,
    pub(crate) access: Arc<Access>,
    pub(crate) access_name: String,
    /// The access for commands that write. It is the same as `access`, unless the configuration names
    /// another.
    pub(crate) control: Arc<Access>,
    /// The access with the keys for the meter's pushes, if they differ from those of `access` and `control`.
    pub(crate) push: Option<Arc<Access>>,
    /// The meter's system title, for use when no AARE carries it.
    pub(crate) system_title: Option<[u8; 8]>,
    pub(crate) family: Option<String>,
    /// The serial number that the meter at this address should have.
    pub(crate) serial: Option<String>,
    pub(crate) zone: Zone,
    /// How long the line must be silent after a request that the meter did not answer.
    pub(crate) quiet: Duration,
    pub(crate) schedule: Arc<Schedule>,
    /// The id by which a SPODUS head-end knows the meter.
    pub(crate) meter_id: Option<String>,
    pub(crate) model: Option<String>,
    /// Whether a head-end may reach the meter through its direct address.
    pub(crate) direct: bool,
    pub(crate) record: MeterRecord,
    /// No command may open the meter's relay or set a limit.
    pub(crate) is_protected: bool,
    /// The configuration names a `control` access.
    pub(crate) has_control: bool,
    /// The unit never sends to the meter.
    pub(crate) is_listen_only: bool,
}

impl Meter {
    /// A meter that is not configured, for talking to whichever device answers at an address. It uses the
    /// public client, unless an access is given.
    pub(crate) fn placeholder(
        bus: Arc<Bus>,
        address: u16,
        address_width: Option<u8>,
        access: Option<Arc<Access>>,
    ) -> Self {
        let access = access.unwrap_or_else(|| Arc::new(Access::public()));
        Self {
            name: format!("({address})"),
            bus,
            host: None,
            node: None,
            address,
            long_address: None,
            address_width,
            logical_device: 1,
            control: access.clone(),
            push: None,
            access,
            access_name: String::new(),
            system_title: None,
            family: None,
            serial: None,
            zone: Zone::utc(),
            quiet: Duration::ZERO,
            schedule: Arc::default(),
            meter_id: None,
            model: None,
            direct: false,
            record: MeterRecord::default(),
            is_protected: false,
            has_control: false,
            is_listen_only: false,
        }
    }

    /// Whether a head-end can talk DLMS to the meter itself.
    pub(crate) fn speaks_dlms(&self) -> bool {
        !self.bus.protocol.is_native() && self.bus.framing != Framing::ModeC
    }

    /// Whether the meter only sends a complete readout, and has no selective access.
    pub(crate) fn reads_out(&self) -> bool {
        !self.bus.protocol.is_native()
            && self.bus.framing == Framing::ModeC
            && self.access.ciphering.is_none()
    }

    /// Changes with every setting that decides whether the meter can be read. It is short and salted, so that
    /// it does not give the password away.
    pub(crate) fn fingerprint(&self, salt: &str) -> String {
        let Self { bus, host, node, address, address_width, logical_device, family, serial, quiet, .. } =
            self;
        let settings = (bus, host, node, address, address_width, logical_device, family, serial, quiet);
        let others = (&self.zone.to_string(), self.access.release, self.system_title, self.long_address);
        let text =
            format!("{salt} {settings:?} {others:?}{}", if self.is_listen_only { " listen" } else { "" });
        hex::encode(&Sha256::new_with_prefix(text).chain_update(self.access.digest).finalize()[..3])
    }

    /// The address as the configuration gives it, unless that is a name for the sign-on.
    pub(crate) fn address_number(&self) -> String {
        match self.long_address {
            Some(secondary) if self.bus.protocol == Protocol::MBus => native::mbus::Secondary(secondary).id(),
            long => long.unwrap_or(self.address.into()).to_string(),
        }
    }

    pub(crate) fn with_access(&self, access: Arc<Access>) -> Self {
        Self { access, ..self.clone() }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Keys {
    bus: String,
    protocol: Option<Protocol>,
    address: Option<Address>,
    secondary: Option<Address>,
    access: Option<String>,
    password: Option<Source>,
    control_password: Option<Source>,
    encryption_key: Option<Source>,
    authentication_key: Option<Source>,
    master_key: Option<Source>,
    #[serde(default)]
    labels: Labels,
    ct_ratio: Option<Value>,
    vt_ratio: Option<Value>,
    #[serde(default)]
    protected: bool,
    listen_only: Option<bool>,
    control: Option<String>,
    push: Option<String>,
    host: Option<String>,
    node: Option<String>,
    system_title: Option<String>,
    address_width: Option<u8>,
    logical_device: Option<u16>,
    family: Option<String>,
    serial: Option<String>,
    timezone: Option<Zone>,
    quiet: Option<Period>,
    schedule: Option<Schedule>,
    framing: Option<Framing>,
    baud: Option<u32>,
    format: Option<Format>,
    sign_on: Option<SignOn>,
    cache_address: Option<u16>,
    direct_address: Option<u16>,
    direct: Option<bool>,
    meter_id: Option<String>,
    model: Option<String>,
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
    pub(super) fn has_zone(&self) -> bool {
        self.timezone.is_some()
    }

    /// The cache address and the direct address.
    pub(super) fn gateway_addresses(&self) -> [Option<u16>; 2] {
        [self.cache_address, self.direct_address]
    }

    pub(super) fn names_a_file(&self) -> bool {
        [
            &self.password,
            &self.control_password,
            &self.encryption_key,
            &self.authentication_key,
            &self.master_key,
        ]
        .iter()
        .any(|secret| matches!(secret, Some(Source::File(_))))
    }

    pub(super) fn resolve(
        self,
        name: &str,
        table: &Table<'_>,
        site: &Site<'_>,
    ) -> Result<Meter, ConfigError> {
        let bus = look_up(site.buses, "bus", &self.bus).map_err(|cause| table.error("bus", cause))?;
        let Self { protocol, framing, baud, format, .. } = self;
        let (sign_on, address) = (self.sign_on.clone(), self.address.clone());
        let bus = &Overrides { protocol, framing, baud, format, sign_on, address }.apply(bus, table)?;
        let access =
            |key, name| look_up(site.accesses, "access", name).map_err(|cause| table.error(key, cause));
        let is_listen_only = listen_only::resolve(self.listen_only, bus, table)?;
        let secrets = OwnSecrets {
            password: self.password.as_ref(),
            control_password: self.control_password.as_ref(),
            keys: [&self.encryption_key, &self.authentication_key, &self.master_key].map(Option::as_ref),
        };
        let shared_access = match &self.access {
            Some(name) => access("access", name)?.clone(),
            None if is_listen_only => listen_only::access(bus, &secrets, table)?,
            None if bus.framing == Framing::ModeC || bus.protocol.is_native() => {
                Arc::new(Access::for_readout(self.password.is_some()))
            }
            None => return Err(table.error("access", "a meter needs the name of an [access.NAME]")),
        };
        check_access(bus, &shared_access, table)?;
        let control = self.control.as_ref().filter(|_| self.control != self.access);
        let control = control.map(|name| access("control", name)).transpose()?;
        // A native protocol has levels and no clients, so a password is all that its `control` needs.
        let by_password = bus.protocol.is_native() && self.control_password.is_some();
        let by_password = by_password.then(|| Arc::new(Access::for_readout(true)));
        let control = control.or(by_password.as_ref());
        let push = self.push.as_ref().map(|name| access("push", name)).transpose()?;
        table
            .forbid(&[("push", push.is_some_and(|it| it.ciphering.is_none()))], "this access has no keys")?;
        let (own_access, own_control) = secrets.apply(&shared_access, control, table)?;
        super::mercury::check_passwords(bus.protocol, [&own_access, &own_control], table)?;
        let ratio = |key, value: &Option<Value>| {
            value.as_ref().map(typed::ratio_in).transpose().map_err(|cause| table.error(key, cause))
        };
        let ratios = [ratio("ct_ratio", &self.ct_ratio)?, ratio("vt_ratio", &self.vt_ratio)?];
        protocol::check_family(bus.protocol, self.family.as_deref(), site.families, table)?;
        if let Some(family) = self.family.as_ref().filter(|family| site.families.get(family).is_none()) {
            let known: Vec<&str> = site.families.names().collect();
            let hint = did_you_mean(family, known.iter().copied());
            return Err(table.error("family", format!("`{family}` is not one of {}{hint}", known.join(", "))));
        }
        if let Some(family) = self.family.as_ref().and_then(|name| site.families.get(name)) {
            let cause = format!(
                "this family is for protocol = \"{}\", and the meter has \"{}\"",
                family.protocol, bus.protocol
            );
            table.forbid(&[("family", family.protocol != bus.protocol)], &cause)?;
        }
        let (address, long_address) = self.addresses(bus, table)?;
        let on_battery = bus.framing == Framing::ModeC && bus.sign_on.wake_up().is_some();
        let usual = if on_battery { Arc::new(site.schedule.for_battery()) } else { site.schedule.clone() };
        let schedule = match &self.schedule {
            Some(own) => {
                own.check(&table.at("schedule"), site.families).map(|()| Arc::new(own.over(&usual)))?
            }
            None => usual,
        };
        let zone = self.timezone.as_ref().or(site.unit.zone.as_ref());
        Ok(Meter {
            name: name.to_owned(),
            bus: bus.clone(),
            host: self.host(bus, &shared_access, table)?,
            node: self.node(bus, table)?,
            system_title: self
                .system_title(control.filter(|it| it.pre_established).unwrap_or(&shared_access), table)?,
            access_name: self.access.clone().unwrap_or_default(),
            address,
            long_address,
            address_width: self.address_width(bus),
            logical_device: self.logical_device.unwrap_or(1),
            control: own_control,
            has_control: self.control.is_some() || by_password.is_some(),
            push: push.cloned(),
            access: own_access,
            zone: zone
                .cloned()
                .ok_or_else(|| table.error("timezone", "neither the meter nor the unit has a zone"))?,
            quiet: table.period("quiet", self.quiet.unwrap_or(Period::seconds(0)), "0s", "1m")?,
            family: self.family,
            serial: self.serial.map(|serial| serial.trim().to_owned()),
            schedule,
            meter_id: self.meter_id,
            model: self.model,
            direct: self.direct.unwrap_or(true) && !is_listen_only,
            is_listen_only,
            record: MeterRecord { labels: self.labels, ratios: (ratios != [None; 2]).then(|| ratios.into()) },
            is_protected: self.protected,
        })
    }

    fn host(&self, bus: &Bus, access: &Access, table: &Table<'_>) -> Result<Option<Host>, ConfigError> {
        let host = self.host.as_ref().map(|host| Host::parse(host, Some(bus.port))).transpose();
        let host = host.map_err(|cause| table.error("host", cause))?;
        let name = &bus.name;
        let cause = match (&bus.medium, &host) {
            (Medium::Tcp | Medium::Udp, None) if self.only_pushes(bus) => return Ok(None),
            (Medium::Tcp | Medium::Udp, None) => format!("each meter on the IP bus \"{name}\" needs a host"),
            (Medium::Serial(_) | Medium::Converter(_) | Medium::Prime(_), Some(_)) => {
                format!("meters on bus \"{name}\" share its line, and have no host")
            }
            (Medium::CallIn(_), Some(host)) if host.name.parse::<IpAddr>().is_err() => "a caller is known by its IP address, not by a name".to_owned(),
            (Medium::CallIn(_), None) if self.serial.is_none() || bus.framing != Framing::Wrapper => {
                "a meter that calls in needs the `host` that it calls from or, over the wrapper, its `serial`".to_owned()
            }
            (Medium::CallIn(address), None) if !address.ip().is_loopback() && !access.proves_the_meter() => {
                "anyone could call, claim this serial number and be sent the password; set `host`, or use high-level authentication".to_owned()
            }
            _ => return Ok(host),
        };
        Err(table.error("host", cause))
    }

    fn node(&self, bus: &Bus, table: &Table<'_>) -> Result<Option<String>, ConfigError> {
        match (&self.node, &bus.medium) {
            (None, Medium::Prime(_)) => {
                Err(table.error("node", "a PRIME meter needs its name or EUI-48; `meterhub scan` lists them"))
            }
            (Some(_), Medium::Prime(_)) if self.address(bus, table)? != 1 => {
                Err(table.error("address", "a base node reaches only logical device 1"))
            }
            (Some(node), Medium::Prime(_)) => Ok(Some(node.trim().to_owned())),
            (node, _) => table
                .forbid(&[("node", node.is_some())], "only a meter on a `prime` bus has this")
                .map(|()| None),
        }
    }

    fn system_title(&self, access: &Access, table: &Table<'_>) -> Result<Option<[u8; 8]>, ConfigError> {
        let title = match &self.system_title {
            Some(text) => hex_bytes(text, 8).map(|bytes| bytes.try_into().ok()),
            None if access.pre_established && access.ciphering.is_some() => {
                Err("a pre-established association with keys needs this".to_owned())
            }
            None => Ok(None),
        };
        title.map_err(|cause| table.error("system_title", cause))
    }

    /// After a sign-on only one meter listens, so the meter needs no physical address.
    fn address_width(&self, bus: &Bus) -> Option<u8> {
        self.address_width.or((bus.framing == Framing::ModeE && self.address.is_none()).then_some(1))
    }

    fn only_pushes(&self, bus: &Bus) -> bool {
        self.listen_only == Some(true) && !bus.protocol.is_native()
    }

    fn hdlc_only(&self) -> [(&'static str, bool); 2] {
        [("address_width", self.address_width.is_some()), ("logical_device", self.logical_device.is_some())]
    }

    fn addresses(&self, bus: &Bus, table: &Table<'_>) -> Result<(u16, Option<u64>), ConfigError> {
        let (address, serial, secondary) =
            (self.address.as_ref(), self.serial.as_deref(), self.secondary.as_ref());
        let native =
            protocol::address(bus.protocol, &AddressKeys { address, serial, secondary, bus }, table)?;
        if bus.protocol.is_native() {
            table.forbid(&self.hdlc_only(), "only a DLMS meter has this").map(|()| native)
        } else if self.only_pushes(bus) && self.address.is_none() {
            Ok((0, None))
        } else {
            Ok((self.address(bus, table)?, None))
        }
    }

    fn address(&self, bus: &Bus, table: &Table<'_>) -> Result<u16, ConfigError> {
        let hdlc_only = self.hdlc_only();
        if bus.framing == Framing::ModeC {
            return table.forbid(&hdlc_only, "mode C has no HDLC address").map(|()| 0);
        }
        let address = self.address.as_ref().map(|address| address.number(table)).transpose()?;
        if bus.framing == Framing::Wrapper {
            table.forbid(&hdlc_only, "over the wrapper, `address` alone names the logical device")?;
            return table.within("address", address.unwrap_or(1), 1, u16::MAX);
        }
        // The two highest values of each width are reserved, and do not address a single station.
        let highest = match self.address_width {
            Some(1 | 2) => 125,
            None | Some(4) => 16_381,
            Some(_) => return Err(table.error("address_width", "an HDLC address takes 1, 2 or 4 bytes")),
        };
        table.within("logical_device", self.logical_device.unwrap_or(1), 1, highest)?;
        match (address, self.address_width(bus)) {
            (address, Some(1)) => Ok(address.unwrap_or(0)),
            (Some(address), _) => table.within("address", address, 0, highest),
            (None, _) => Err(table.error("address", "a meter on an HDLC bus needs its physical address")),
        }
    }
}

pub(super) fn clashes(meters: &BTreeMap<String, Arc<Meter>>, table: &Table<'_>) -> Vec<ConfigError> {
    let mut owners = HashMap::new();
    let mut found = Vec::new();
    for meter in meters.values().filter(|meter| !meter.is_listen_only || meter.address != 0) {
        let address = if meter.address_width == Some(1) { 0 } else { meter.address };
        let address = (protocol::address_space(meter.bus.protocol), address, meter.long_address);
        let caller = meter.serial.as_ref().filter(|_| matches!(meter.bus.medium, Medium::CallIn(_)));
        let called = meter.bus.sign_on.address().filter(|_| meter.bus.framing.signs_on());
        if let Some(owner) = owners.insert(
            (&meter.bus.name, &meter.host, &meter.node, caller, called, address, meter.logical_device),
            &meter.name,
        ) {
            let (address, bus) =
                (called.map_or_else(|| meter.address_number(), str::to_owned), &meter.bus.name);
            let cause = format!(
                "address {address} on bus \"{bus}\" is also that of \"{owner}\"; give one of them another"
            );
            found.push(table.at(&meter.name).error("address", cause));
        }
    }
    found
}
