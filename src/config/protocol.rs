//! What each native protocol means for the settings of a line, and for a meter's address.

use super::{Format, Framing, Medium, Table, sign_on::Address};
use crate::{document::ConfigError, model::Protocol};

/// The settings with which meters of a protocol leave the factory.
pub(super) struct Usual {
    pub(super) baud: u32,
    pub(super) format: Format,
    /// The port of a meter on an `ip` bus.
    pub(super) port: u16,
}

pub(super) fn usual(protocol: Protocol) -> Usual {
    let plain = Usual { baud: 9600, format: Format::EIGHT_NONE, port: super::bus::DLMS_PORT };
    match protocol {
        Protocol::MBus => Usual { baud: 2400, format: Format::EIGHT_EVEN, ..plain },
        Protocol::Modbus => Usual { port: 502, ..plain },
        Protocol::P1 => Usual { baud: 115_200, ..plain },
        _ => plain,
    }
}

/// The framing of a meter or a bus. `given` is the key `framing`, if it is set beside the key `protocol`.
pub(super) fn framing(
    protocol: Protocol,
    medium: &Medium,
    given: Option<Framing>,
    table: &Table<'_>,
) -> Result<Framing, ConfigError> {
    let is_wire = matches!(medium, Medium::Serial(_) | Medium::Converter(_));
    table.forbid(
        &[("protocol", protocol.is_native() && !is_wire && *medium != Medium::Tcp)],
        &format!("{protocol} needs a bus with `serial`, `tcp` or ip = \"tcp\""),
    )?;
    let possible: &[Framing] = match protocol {
        Protocol::Dlms if is_wire => &[Framing::Hdlc, Framing::Wrapper, Framing::ModeE, Framing::ModeC],
        Protocol::Dlms => &[Framing::Wrapper, Framing::Hdlc, Framing::ModeE, Framing::ModeC],
        Protocol::Energomera => &[Framing::ModeC],
        Protocol::Modbus if is_wire => &[Framing::Native, Framing::ModbusTcp],
        Protocol::Modbus => &[Framing::ModbusTcp, Framing::Native],
        _ => &[Framing::Native],
    };
    let framing = given.unwrap_or(possible[0]);
    let cause = match protocol {
        Protocol::Dlms => "this framing needs protocol = \"modbus\"".to_owned(),
        Protocol::Modbus => "Modbus takes \"rtu\" or \"modbus-tcp\"".to_owned(),
        _ => format!("{protocol} has a framing of its own; leave this out"),
    };
    table.forbid(&[("framing", !possible.contains(&framing))], &cause).map(|()| framing)
}

/// The keys of a meter that may give its address.
pub(super) struct AddressKeys<'k> {
    pub(super) address: Option<&'k Address>,
    pub(super) serial: Option<&'k str>,
    pub(super) secondary: Option<&'k Address>,
}

/// Returns `Meter::address` and `Meter::long_address`.
pub(super) fn address(
    protocol: Protocol,
    keys: &AddressKeys<'_>,
    table: &Table<'_>,
) -> Result<(u16, Option<u64>), ConfigError> {
    table.forbid(
        &[("secondary", keys.secondary.is_some() && protocol != Protocol::MBus)],
        "only an M-Bus meter has this",
    )?;
    let short = |lowest, highest| {
        let missing = || table.error("address", format!("a {protocol} meter needs its address"));
        let address = keys.address.ok_or_else(missing)?.number(table)?;
        Ok((table.within("address", address, lowest, highest)?, None))
    };
    match protocol {
        Protocol::Mercury230 => super::mercury::three_phase_address(keys, table),

        Protocol::Mercury200 => super::mercury::single_phase_address(keys, table),

        // The sign-on carries the address.
        Protocol::Energomera | Protocol::Dlms => Ok((0, None)),

        Protocol::EnergomeraCe => short(0, u16::MAX - 1),

        Protocol::MBus => short(0, 250),

        Protocol::Modbus => short(1, 247),

        Protocol::P1 | Protocol::Sml => {
            let cause = format!("a {protocol} meter has its line to itself, and has no address");
            table.forbid(&[("address", keys.address.is_some())], &cause).map(|()| (0, None))
        }
    }
}

/// Protocols that are given the same value here cannot use one address twice on a line.
pub(super) fn address_space(protocol: Protocol) -> Protocol {
    match protocol {
        // Both begin a frame with the address, and end it with the same CRC.
        Protocol::Mercury230 => Protocol::Modbus,
        // Both sign on by IEC 62056-21.
        Protocol::Energomera => Protocol::Dlms,
        other => other,
    }
}
