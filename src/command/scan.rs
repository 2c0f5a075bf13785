//! The `scan` operation.

use crate::{
    config::{Bus, Config, Framing, Medium, Meter},
    model::Protocol,
};
use serde::{Deserialize, Deserializer, Serialize, de::Error};
use serde_json::Value;
use std::{sync::Arc, time::Duration};

const MAX_ADDRESSES: usize = 4096;
const HIGHEST_ADDRESS: u16 = 16_381;
const LEAST_TIMEOUT: Duration = Duration::from_millis(400);

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Scan {
    pub(crate) bus: String,
    /// The default is the bus's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) protocol: Option<Protocol>,
    /// The default is the protocol's usual addresses.
    #[serde(default, deserialize_with = "list_or_ranges", skip_serializing_if = "Option::is_none")]
    pub(crate) addresses: Option<Vec<u16>>,
    pub(crate) baud: Option<u32>,
    pub(crate) address_width: Option<u8>,
    /// The name of the access that is used in place of the public client.
    pub(crate) login: Option<String>,
    pub(crate) timeout_ms: Option<u64>,
    /// The login is sent even to a meter that has lately refused it.
    #[serde(default, skip_serializing_if = "crate::model::is_default")]
    pub(crate) retry: bool,
}

fn list_or_ranges<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Vec<u16>>, D::Error> {
    match Value::deserialize(input)? {
        Value::String(text) => parse_addresses(&text).map(Some).map_err(D::Error::custom),
        list => Vec::deserialize(list).map(Some).map_err(D::Error::custom),
    }
}

/// Parses a list such as `16-40,1001`.
pub(crate) fn parse_addresses(text: &str) -> Result<Vec<u16>, String> {
    let number = |text: &str| text.trim().parse::<u16>().ok().filter(|number| *number <= HIGHEST_ADDRESS);
    let mut all = std::collections::BTreeSet::new();
    for part in text.splitn(MAX_ADDRESSES, ',') {
        let (first, last) = part.split_once(['-', '–']).unwrap_or((part, part));
        let range = number(first).zip(number(last)).filter(|(first, last)| first <= last);
        let (first, last) = range.ok_or_else(|| {
            format!("`{part}` is not an address or a range such as 16-40, up to {HIGHEST_ADDRESS}")
        })?;
        all.extend(first..=last);
        if all.len() > MAX_ADDRESSES {
            return Err(format!("a scan takes up to {MAX_ADDRESSES} addresses"));
        }
    }
    Ok(all.into_iter().collect())
}

/// What answered at one address.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Found {
    /// If this is false, only noise was received.
    pub is_meter: bool,
    pub address: Option<u16>,
    pub address_width: Option<u8>,
    pub(crate) baud: Option<u32>,
    /// The EUI-48 on a PRIME network.
    pub(crate) node: Option<String>,
    pub logical_device_name: Option<String>,
    pub(crate) serial: Option<String>,
    /// The reason why the meter did not identify itself.
    pub(crate) note: Option<String>,
    /// This and the fields after it are only for the native protocols.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) protocol: Option<Protocol>,
    /// It takes the place of `address` if that is text, or a longer number.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) long_address: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) secondary: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) model: Option<String>,
    /// It is given if the configuration has to name it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) family: Option<String>,
}

impl Found {
    pub(crate) fn node(name: String, eui48: [u8; 6]) -> Self {
        // The colons keep a spreadsheet from reading the address as a number.
        let node = eui48.map(|byte| format!("{byte:02x}")).join(":");
        Self { is_meter: true, node: Some(node), logical_device_name: Some(name), ..Self::default() }
    }
}

impl Scan {
    /// On M-Bus, this address stands for the search among the secondary addresses.
    pub(crate) const SECONDARY_SEARCH: u16 = 253;

    /// One round of calls to this many addresses keeps the line for about 10 s.
    pub(crate) const ADDRESSES_AT_ONCE: usize = 125;

    /// Returns the bus with the settings of the protocol to scan in, and the addresses to try.
    pub(crate) fn plan(
        bus: &Bus,
        protocol: Option<Protocol>,
        given: Option<&[u16]>,
    ) -> Result<(Bus, Vec<u16>), String> {
        let (name, protocol) = (&bus.name, protocol.unwrap_or(bus.protocol));
        let is_mixed = protocol != bus.protocol;
        if matches!(bus.medium, Medium::Tcp | Medium::Udp | Medium::CallIn(_)) {
            return Err(format!(
                "meters on bus \"{name}\" have hosts of their own, so there is no line to scan"
            ));
        }
        if is_mixed
            && (bus.protocol.only_talks() || matches!(bus.framing, Framing::Wrapper | Framing::ModbusTcp))
        {
            return Err(format!("bus \"{name}\" cannot carry {protocol}"));
        }
        let bus = bus.speaking(protocol);
        let (usual, possible) = match protocol {
            Protocol::Dlms if bus.framing.signs_on() => {
                return Err(format!("meters on bus \"{name}\" sign on by name, which a scan cannot guess"));
            }
            Protocol::Dlms => (1..=125, 0..=u16::MAX),
            Protocol::Mercury230 => (1..=240, 0..=240),
            Protocol::Modbus if bus.framing == Framing::ModbusTcp => (1..=247, 0..=255),
            Protocol::Modbus => (1..=247, 1..=247),
            Protocol::MBus => (Self::SECONDARY_SEARCH..=Self::SECONDARY_SEARCH, 0..=254),
            // The call has no address, so it finds a meter that is alone on its line.
            Protocol::Energomera if given.is_none() => (0..=0, 0..=0),
            Protocol::Mercury200 | Protocol::EnergomeraCe if given.is_some() => (0..=0, 0..=u16::MAX - 1),
            Protocol::Energomera | Protocol::Mercury200 | Protocol::EnergomeraCe => {
                return Err(format!(
                    "the address of a {protocol} meter comes from its serial number, which a scan cannot guess; import a list"
                ));
            }
            Protocol::P1 | Protocol::Sml => {
                return Err(format!(
                    "a {protocol} meter has its line to itself, so there is nothing to scan"
                ));
            }
        };
        let addresses = given.map_or_else(|| usual.collect(), <[u16]>::to_vec);
        if addresses.iter().all(|address| possible.contains(address)) {
            Ok((bus, addresses))
        } else {
            Err(format!("{protocol} has the addresses {} to {}", possible.start(), possible.end()))
        }
    }

    /// Returns a placeholder for each address.
    pub(super) fn probes(
        &self,
        config: &Config,
    ) -> Result<impl ExactSizeIterator<Item = Meter> + use<>, String> {
        let (bus, addresses) = Self::plan(config.bus(&self.bus)?, self.protocol, self.addresses.as_deref())?;
        // A base node lists all its meters at once.
        let calls = if bus.is_shared() { MAX_ADDRESSES } else { 1 };
        if self.login.is_some() && bus.protocol.is_native() {
            return Err(format!("a scan in {} needs no login", bus.protocol));
        }
        let access = self.login.as_ref().map(|name| config.access(name)).transpose()?.cloned();
        let baud = self.baud.unwrap_or(bus.baud);
        if addresses.len() > MAX_ADDRESSES || baud < 300 {
            return Err(format!("a scan takes up to {MAX_ADDRESSES} addresses, and speeds from 300"));
        }
        // The timeout is short, because a meter answers a first call at once, and most addresses are empty.
        let usual = (bus.timeout / 4).max(LEAST_TIMEOUT).min(bus.timeout);
        // An M-Bus meter may take the time of 330 bits.
        let usual =
            if bus.protocol == Protocol::MBus { usual.max(Duration::from_secs(400) / baud) } else { usual };
        let timeout = self
            .timeout_ms
            .map_or(usual, |milliseconds| Duration::from_millis(milliseconds.clamp(10, 300_000)));
        let bus = Arc::new(Bus { baud, timeout, ..bus });
        let width = self.address_width;
        Ok(addresses
            .into_iter()
            .take(calls)
            .map(move |address| Meter::placeholder(bus.clone(), address, width, access.clone())))
    }
}
