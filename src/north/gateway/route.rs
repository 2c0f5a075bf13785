//! Finds the logical device or the meter that an address stands for.

use crate::{
    config::{Config, Meter, Number},
    store::{self, Store},
};
use dlms::hdlc;
use std::sync::Arc;

/// The management logical device, which is the unit.
const UNIT: u16 = 1;
const REQUEST_PREFIX: u8 = 0xE6;
const RESPONSE_PREFIX: u8 = 0xE7;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Address {
    Hdlc(hdlc::Address),
    Port(u16),
}

/// A logical device that the unit itself answers for.
#[derive(Clone, PartialEq, Eq)]
pub(super) enum Local {
    Unit,
    /// A cached meter, with its name.
    Cached(String),
}

pub(super) enum Route {
    Local(Local),
    Direct(Arc<Meter>),
}

impl Address {
    /// Returns the meter's logical device, if the head-end asks for one other than the configured device.
    pub(super) fn logical_device(self) -> Option<u16> {
        let named = match self {
            Self::Hdlc(address) => Some(address.logical()),
            Self::Port(port) => Some(port).filter(|port| !Number::Direct.range().contains(port)),
        };
        named.filter(|device| *device != UNIT)
    }

    /// Returns whether the address names the unit's own physical device, with any logical device.
    pub(super) fn is_own(self, config: &Config) -> bool {
        let Self::Hdlc(address) = self else { return true };
        let every_station = if address.width() == 4 { 0x3FFF } else { 0x7F };
        address.width() == 1 || [config.gateway.address, every_station].contains(&address.physical())
    }

    pub(super) fn route(self, config: &Config, store: &Store) -> store::Result<Option<Route>> {
        let (number, is_own) = match self {
            Self::Hdlc(address) if self.is_own(config) => (address.logical(), true),
            Self::Hdlc(address) => (address.physical(), false),
            Self::Port(port) => (port, true),
        };
        // A one-byte address names no meter, because on a serial line the echo of our own frames has such an
        // address.
        let is_short = matches!(self, Self::Hdlc(address) if address.width() == 1);
        if is_own && (number == UNIT || is_short) {
            return Ok((number == UNIT).then_some(Route::Local(Local::Unit)));
        }
        if let Some(meter) = owner(Number::Cache, number, config, store)? {
            return Ok(Some(Route::Local(Local::Cached(meter.name.clone()))));
        }
        let meter = owner(Number::Direct, number, config, store)?;
        Ok(meter.filter(has_direct_address).map(Route::Direct))
    }
}

fn owner(kind: Number, number: u16, config: &Config, store: &Store) -> store::Result<Option<Arc<Meter>>> {
    Ok(store.owner_of(kind, number)?.and_then(|name| config.meters.get(&name).cloned()))
}

pub(super) fn has_direct_address(meter: &Arc<Meter>) -> bool {
    meter.direct && meter.speaks_dlms()
}

/// The header of the gateway protocol.
pub(super) struct Prefix<'a> {
    network: u8,
    address: &'a [u8],
}

impl<'a> Prefix<'a> {
    /// Splits a message into the prefix and the APDU that follows it.
    pub(super) fn split(message: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let [REQUEST_PREFIX, network, length @ 0..0x80, rest @ ..] = message else { return None };
        let (address, apdu) = rest.split_at_checked((*length).into())?;
        Some((Self { network: *network, address }, apdu))
    }

    pub(super) fn answer(&self, apdu: &[u8]) -> Vec<u8> {
        [&[RESPONSE_PREFIX, self.network, self.address.len() as u8], self.address, apdu].concat()
    }

    /// Where meters share an `address`, as on IP buses, their direct addresses tell them apart.
    pub(super) fn meter(&self, config: &Config, store: &Store) -> store::Result<Option<Arc<Meter>>> {
        let only_bus = config.buses.keys().next().filter(|_| self.network == 0 && config.buses.len() == 1);
        let bus = store.owner_of(Number::Network, self.network.into())?;
        let bus = only_bus.or(bus.as_ref());
        let number =
            self.address.iter().try_fold(0_u16, |high, low| Some(high.checked_mul(256)? | u16::from(*low)));
        let Some((bus, number)) = bus.zip(number) else { return Ok(None) };
        let is_there = |meter: &Arc<Meter>| meter.bus.name == *bus && meter.speaks_dlms();
        let mut at_address =
            config.meters.values().filter(|meter| is_there(meter) && meter.address == number);
        match (at_address.next(), at_address.next()) {
            (Some(meter), None) => Ok(Some(meter.clone())),
            // Only such meters are found by their direct address. Otherwise the address of a removed meter
            // could be taken for the direct address of another.
            _ => Ok(owner(Number::Direct, number, config, store)?.filter(|meter| {
                let is_twin = |other: &&Arc<Meter>| is_there(other) && other.address == meter.address;
                is_there(meter)
                    && (!meter.bus.is_shared() || config.meters.values().filter(is_twin).count() > 1)
            })),
        }
    }
}
