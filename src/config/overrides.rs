//! A meter's own framing, speed, format and sign-on, and whether its access fits them.

use super::{
    Access, Bus, Framing, Medium, Referencing, Table,
    bus::Format,
    protocol,
    sign_on::{Address, SignOn},
};
use crate::{document::ConfigError, model::Protocol};
use dlms::security::{Authentication, Keys};
use std::sync::Arc;

const TAVANIR_CHARS: usize = 14;

/// Mode C supports only a password, or the AES keys of FAHAM-2.
pub(super) fn check_access(bus: &Bus, access: &Access, table: &Table<'_>) -> Result<(), ConfigError> {
    match (access.ciphering.as_ref().map(|ciphering| &ciphering.keys), &access.authentication) {
        _ if bus.framing != Framing::ModeC => Ok(()),
        _ if access.suite.is_some_and(|suite| suite > 0) || access.referencing == Referencing::Short => {
            Err(table.error("access", "mode C has no short names, and no suite 1 or 2"))
        }
        (None, Authentication::None | Authentication::Low(_)) => Ok(()),
        (Some(Keys::Aes { .. }), _) => table.forbid(
            &[("address", bus.sign_on.address().is_none_or(|code| code.len() != TAVANIR_CHARS))],
            "with keys, mode C needs the meter's Tavanir code of 14 characters, as in address = \"11069812345678\"",
        ),
        _ => Err(table.error("access", "mode C takes auth = \"none\" or \"low\", or AES keys")),
    }
}

/// The keys of a meter that override those of its bus.
pub(super) struct Overrides {
    pub(super) protocol: Option<Protocol>,
    pub(super) framing: Option<Framing>,
    pub(super) baud: Option<u32>,
    pub(super) format: Option<Format>,
    pub(super) sign_on: Option<SignOn>,
    pub(super) address: Option<Address>,
}

impl Overrides {
    /// Returns the bus with this meter's overrides.
    pub(super) fn apply(self, shared: &Arc<Bus>, table: &Table<'_>) -> Result<Arc<Bus>, ConfigError> {
        let mut bus = Bus::clone(shared);
        bus.protocol = self.protocol.unwrap_or(shared.protocol);
        // The bus's framing, format and port are those of its own protocol.
        let (is_same, usual) = (bus.protocol == shared.protocol, protocol::usual(bus.protocol));
        let framing = self.framing.or(is_same.then_some(shared.framing));
        bus.framing = protocol::framing(bus.protocol, &bus.medium, framing, table)?;
        if !is_same && bus.port == protocol::usual(shared.protocol).port {
            bus.port = usual.port;
        }
        let is_mixed = (bus.framing == Framing::Wrapper) != (shared.framing == Framing::Wrapper);
        table.forbid(
            &[("framing", is_mixed && (is_same || bus.is_shared()))],
            "the wrapper does not share a bus with another framing",
        )?;
        if let Medium::Serial(port) = &mut bus.medium {
            let format = self.format.unwrap_or(if is_same { port.format } else { usual.format });
            port.format = format.fitting(bus.protocol, bus.framing, table)?;
            bus.baud = table.within("baud", self.baud.unwrap_or(bus.baud), 300, 4_000_000)?;
        } else {
            let serial_only = [("baud", self.baud.is_some()), ("format", self.format.is_some())];
            table.forbid(&serial_only, "only a serial port can change this from meter to meter")?;
        }
        if !bus.framing.signs_on() {
            table.forbid(
                &[("sign_on", self.sign_on.is_some())],
                "this needs framing = \"mode-e\" or \"mode-c\"",
            )?;
        } else if bus.medium == Medium::Udp {
            return Err(table.error("bus", "a sign-on needs a serial port, a converter or TCP"));
        }
        let mut own = self.sign_on.unwrap_or_default().checked(table)?;
        if bus.framing == Framing::ModeC {
            table.forbid(
                &[("address", self.address.is_some() && own.address.is_some())],
                "in mode C this is the address of the sign-on; give it once",
            )?;
            own.address = own.address.or(self.address);
        }
        bus.sign_on = own.over(&shared.sign_on);
        Ok(if bus == **shared { shared.clone() } else { Arc::new(bus) })
    }
}
