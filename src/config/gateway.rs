//! `[gateway]`: where head-ends connect, their credentials, and the addresses that they use.

use super::{
    Access, Bus, Format, Framing, Listener, Medium, Rs485, SerialPort, Table, access, check_name, spodus,
};
use crate::document::{ConfigError, Period};
use ipnet::IpNet;
use serde::Deserialize;
use std::{
    collections::{BTreeMap, HashMap},
    fmt,
    net::{IpAddr, SocketAddr},
    ops::RangeInclusive,
    path::PathBuf,
    str::FromStr,
    sync::Arc,
    time::Duration,
};

/// Client addresses that SPODUS fixes (STO 34.01-5.1-013-2023, 8.4).
const PUBLIC_CLIENT: u16 = 16;
const CONFIGURATOR: u16 = 48;

pub(crate) struct Gateway {
    pub(crate) listeners: Vec<GatewayListener>,
    /// The unit's own lower HDLC address.
    pub(crate) address: u16,
    pub(crate) idle: Duration,
    pub(crate) direct_idle: Duration,
    pub(crate) command_wait: Duration,
    /// The clients by address. The public client is always among them.
    pub(crate) clients: BTreeMap<u16, Arc<Client>>,
    /// The addresses and network numbers that the configuration sets. The store assigns the others.
    pub(crate) numbers: BTreeMap<(Number, String), u16>,
    pub(crate) passport: spodus::Passport,
    pub(crate) push: spodus::Push,
    pub(crate) tasks: BTreeMap<u16, spodus::Task>,
    direct_from: Vec<Peers>,
}

/// Where the gateway listens.
#[derive(Clone, PartialEq)]
pub(crate) enum GatewayListener {
    Tcp(SocketAddr),
    Serial(SerialPort, u32),
}

#[derive(PartialEq)]
pub(crate) struct Client {
    /// The name is empty for the public client, unless that client is configured.
    pub(crate) name: String,
    pub(crate) access: Access,
    pub(crate) rights: Vec<Right>,
    /// The client's system title, for use when no AARQ carries it.
    pub(crate) system_title: Option<[u8; 8]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Right {
    Read,
    /// The right to switch meters' relays and set their clocks.
    Control,
    /// The right to change the unit's tables and keys.
    Configure,
}

/// A kind of number by which the gateway identifies a meter or a bus. The discriminants are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Number {
    Cache = 1,
    Direct = 2,
    Network = 3,
}

impl Number {
    pub(crate) fn key(self) -> &'static str {
        match self {
            Self::Cache => "cache_address",
            Self::Direct => "direct_address",
            Self::Network => "network",
        }
    }

    pub(crate) fn range(self) -> RangeInclusive<u16> {
        match self {
            Self::Cache => 2..=16_381,
            // STO 34.01-5.1-013-2023, 8.3.5.
            Self::Direct => 200..=16_381,
            Self::Network => 0..=255,
        }
    }
}

/// Where a head-end is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Peer {
    Ip(IpAddr),
    Serial,
}

impl fmt::Display for Peer {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(address) => address.fmt(out),
            Self::Serial => out.write_str("the serial port"),
        }
    }
}

enum Peers {
    Network(IpNet),
    Serial,
}

impl FromStr for Peers {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        match text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)) {
            Ok(network) => Ok(Self::Network(network)),
            Err(_) if text.eq_ignore_ascii_case("serial") => Ok(Self::Serial),
            Err(_) => Err("expected an IP address, a network such as \"10.0.0.0/8\", or \"serial\""),
        }
    }
}

crate::model::deserialize_from_text!(Peers);

impl Gateway {
    pub(crate) fn passes_through(&self, peer: Peer) -> bool {
        self.direct_from.iter().any(|peers| match (peers, peer) {
            (Peers::Network(network), Peer::Ip(address)) => network.contains(&address),
            (peers, peer) => matches!((peers, peer), (Peers::Serial, Peer::Serial)),
        })
    }
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(super) struct Keys {
    listen: Vec<Listener>,
    serial: Option<PathBuf>,
    baud: Option<u32>,
    format: Option<Format>,
    rs485: Option<Rs485>,
    address: Option<u16>,
    idle: Option<Period>,
    direct_from: Vec<Peers>,
    direct_idle: Option<Period>,
    command_wait: Option<Period>,
    client: BTreeMap<String, access::Keys>,
    passport: spodus::Passport,
    push: spodus::Push,
    task: BTreeMap<String, spodus::TaskKeys>,
}

impl Keys {
    pub(super) fn resolve(
        self,
        root: &Table<'_>,
        buses: &BTreeMap<String, Arc<Bus>>,
        numbers: BTreeMap<(Number, String), u16>,
    ) -> Result<Gateway, ConfigError> {
        let table = &root.at("gateway");
        // The default address is that of STO 34.01-5.1-013-2023, 8.2.3.
        let address = table.within("address", self.address.unwrap_or(128), 2, 199)?;
        check_numbers(&numbers, address, root)?;
        let period = |key, given: Option<Period>, usual, longest| {
            table.period(key, given.unwrap_or(Period::seconds(usual)), "1s", longest)
        };
        Ok(Gateway {
            listeners: self.listeners(table, buses)?,
            address,
            idle: period("idle", self.idle, 180, "24h")?,
            direct_idle: period("direct_idle", self.direct_idle, 10, "5m")?,
            command_wait: period("command_wait", self.command_wait, 30, "10m")?,
            clients: clients(self.client, &table.at("client"))?,
            numbers,
            passport: self.passport.checked(&table.at("passport"))?,
            push: self.push.checked(&table.at("push"))?,
            tasks: spodus::tasks(self.task, table)?,
            direct_from: self.direct_from,
        })
    }

    fn listeners(
        &self,
        table: &Table<'_>,
        buses: &BTreeMap<String, Arc<Bus>>,
    ) -> Result<Vec<GatewayListener>, ConfigError> {
        table.forbid(&[("listen", self.listen.len() > 4)], "this takes up to 4 addresses")?;
        let convert = |listener: &Listener| match listener {
            Listener::Tcp(address) => Ok(GatewayListener::Tcp(*address)),
            Listener::Udp(_) => Err(table.error("listen", "the gateway listens only on tcp://")),
        };
        let mut listeners = self.listen.iter().map(convert).collect::<Result<Vec<_>, _>>()?;
        let Some(path) = self.serial.as_ref().map(|path| table.directory.join(path)) else {
            let unused = [
                ("baud", self.baud.is_some()),
                ("format", self.format.is_some()),
                ("rs485", self.rs485.is_some()),
            ];
            return table.forbid(&unused, "this needs `serial`").map(|()| listeners);
        };
        if let Some(bus) =
            buses.values().find(|bus| matches!(&bus.medium, Medium::Serial(it) if it.path == path))
        {
            return Err(table.error("serial", format!("this is also the line of bus \"{}\"", bus.name)));
        }
        let format = self.format.unwrap_or(Format::EIGHT_NONE).fitting(
            crate::model::Protocol::Dlms,
            Framing::Hdlc,
            table,
        )?;
        let baud = table.within("baud", self.baud.unwrap_or(9600), 300, 4_000_000)?;
        listeners.push(GatewayListener::Serial(
            SerialPort { path, format, rs485: self.rs485.unwrap_or_default() },
            baud,
        ));
        Ok(listeners)
    }
}

fn clients(
    all: BTreeMap<String, access::Keys>,
    parent: &Table<'_>,
) -> Result<BTreeMap<u16, Arc<Client>>, ConfigError> {
    let mut clients = BTreeMap::<u16, Arc<Client>>::new();
    for (name, mut keys) in all {
        check_name(&name).map_err(|cause| parent.error(&name, cause))?;
        let (table, rights, title) = (&parent.at(&name), keys.rights.take(), keys.system_title.take());
        table.forbid(
            &[("referencing", keys.referencing.is_some())],
            "the gateway serves only logical names",
        )?;
        let access = keys.resolve(table)?;
        let title = title.map(|text| super::secret::hex_bytes(&text, 8)).transpose();
        let title = title.map_err(|cause| table.error("system_title", cause))?;
        let rights = rights.unwrap_or_else(|| match (access.client, access.has_credentials()) {
            (PUBLIC_CLIENT, false) => Vec::new(),
            (CONFIGURATOR, true) => vec![Right::Read, Right::Control, Right::Configure],
            _ => vec![Right::Read],
        });
        table.forbid(
            &[("rights", !access.has_credentials() && rights.iter().any(|right| *right != Right::Read))],
            "anyone can be a client that has no password or keys, so it can only read",
        )?;
        let system_title = title.and_then(|bytes| bytes.try_into().ok());
        let client = Client { name: name.clone(), access, rights, system_title };
        if let Some(other) = clients.insert(client.access.client, client.into()) {
            return Err(table.error("client", format!("this is also the address of \"{}\"", other.name)));
        }
    }
    let public =
        || Client { name: String::new(), access: Access::public(), rights: Vec::new(), system_title: None };
    clients.entry(PUBLIC_CLIENT).or_insert_with(|| public().into());
    Ok(clients)
}

/// Cache addresses, direct addresses and the unit's own address must all differ from each other.
fn check_numbers(
    numbers: &BTreeMap<(Number, String), u16>,
    own: u16,
    root: &Table<'_>,
) -> Result<(), ConfigError> {
    let mut owners = HashMap::from([((false, own), "the unit's own address".to_owned())]);
    for ((kind, name), number) in numbers {
        let (key, is_network) = (kind.key(), *kind == Number::Network);
        let table = root.at(if is_network { "bus" } else { "meter" }).at(name);
        table.within(key, *number, *kind.range().start(), *kind.range().end())?;
        if let Some(owner) = owners.insert((is_network, *number), format!("the {key} of \"{name}\"")) {
            return Err(table.error(key, format!("{number} is also {owner}")));
        }
    }
    Ok(())
}
