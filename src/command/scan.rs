//! The `scan` operation.

use crate::config::{Bus, Config, Meter};
use serde::{Deserialize, Serialize};
use std::{sync::Arc, time::Duration};

const MAX_ADDRESSES: usize = 4096;
const LEAST_TIMEOUT: Duration = Duration::from_millis(400);

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Scan {
    pub(crate) bus: String,
    pub(crate) addresses: Vec<u16>,
    pub(crate) baud: Option<u32>,
    pub(crate) address_width: Option<u8>,
    /// The access to ask with, in place of the public client.
    pub(crate) login: Option<String>,
    pub(crate) timeout_ms: Option<u64>,
}

/// What answered at one address.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Found {
    /// Otherwise only noise was heard.
    pub(crate) is_meter: bool,
    pub(crate) address: Option<u16>,
    pub(crate) address_width: Option<u8>,
    pub(crate) baud: Option<u32>,
    /// The EUI-48 on a PRIME network.
    pub(crate) node: Option<String>,
    pub(crate) logical_device_name: Option<String>,
    pub(crate) serial: Option<String>,
    /// Why it did not say who it is.
    pub(crate) note: Option<String>,
}

impl Found {
    pub(crate) fn on_prime(name: String, eui48: [u8; 6]) -> Self {
        // With colons, so that no spreadsheet takes it for a number.
        let node = eui48.map(|byte| format!("{byte:02x}")).join(":");
        Self { is_meter: true, node: Some(node), logical_device_name: Some(name), ..Self::default() }
    }
}

impl Scan {
    pub(super) fn stand_ins(&self, config: &Config) -> Result<impl Iterator<Item = Meter>, String> {
        let bus = config.bus(&self.bus)?;
        let access = self.login.as_ref().map(|name| config.access(name)).transpose()?.cloned();
        let baud = self.baud.unwrap_or(bus.baud);
        if self.addresses.len() > MAX_ADDRESSES || baud < 300 {
            return Err(format!("a scan takes up to {MAX_ADDRESSES} addresses, and speeds from 300"));
        }
        // Opening a link takes a meter no thought, and most addresses are empty.
        let usual = (bus.timeout / 4).max(LEAST_TIMEOUT).min(bus.timeout);
        let timeout = self
            .timeout_ms
            .map_or(usual, |milliseconds| Duration::from_millis(milliseconds.clamp(10, 300_000)));
        let bus = Arc::new(Bus { baud, timeout, ..Bus::clone(bus) });
        let width = self.address_width;
        Ok(self
            .addresses
            .iter()
            .map(move |address| Meter::stand_in(bus.clone(), *address, width, access.clone())))
    }
}
