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

/// The first is the default.
fn framings(protocol: Protocol, medium: &Medium) -> &'static [Framing] {
    let is_wire = matches!(medium, Medium::Serial(_) | Medium::Converter(_));
    match protocol {
        Protocol::Dlms if is_wire => &[Framing::Hdlc, Framing::Wrapper, Framing::ModeE, Framing::ModeC],
        Protocol::Dlms => &[Framing::Wrapper, Framing::Hdlc, Framing::ModeE, Framing::ModeC],
        Protocol::Energomera => &[Framing::ModeC],
        Protocol::Modbus if is_wire => &[Framing::Native, Framing::ModbusTcp],
        Protocol::Modbus => &[Framing::ModbusTcp, Framing::Native],
        _ => &[Framing::Native],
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
    let possible = framings(protocol, medium);
    let framing = given.unwrap_or(possible[0]);
    let cause = match protocol {
        Protocol::Dlms => "this framing needs protocol = \"modbus\"".to_owned(),
        Protocol::Modbus => "Modbus takes \"rtu\" or \"modbus-tcp\"".to_owned(),
        _ => format!("{protocol} has a framing of its own; leave this out"),
    };
    table.forbid(&[("framing", !possible.contains(&framing))], &cause).map(|()| framing)
}

impl super::Bus {
    /// The bus as a meter has it that sets only this `protocol`.
    pub(crate) fn speaking(&self, protocol: Protocol) -> Self {
        let mut bus = Self { protocol, ..self.clone() };
        if protocol != self.protocol {
            bus.framing = framings(protocol, &self.medium)[0];
            if let Medium::Serial(port) = &mut bus.medium {
                port.format = usual(protocol).format;
            }
        }
        bus
    }
}

/// The keys of a meter that may give its address.
pub(super) struct AddressKeys<'k> {
    pub(super) address: Option<&'k Address>,
    pub(super) serial: Option<&'k str>,
    pub(super) secondary: Option<&'k Address>,
    pub(super) bus: &'k super::Bus,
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
        // The sign-on carries the address. Without one, the end of the serial number may stand in for it.
        Protocol::Energomera => Ok((0, energomera_serial(keys, 9))),
        Protocol::Dlms => Ok((0, None)),
        Protocol::EnergomeraCe => match energomera_serial(keys, 5).map(u16::try_from) {
            Some(Ok(address)) if address != u16::MAX => Ok((address, None)),
            _ => short(0, u16::MAX - 1),
        },
        Protocol::MBus => mbus_address(keys, table),
        // A meter with a host of its own often ignores the unit.
        Protocol::Modbus if keys.address.is_none() && !keys.bus.is_shared() => Ok((1, None)),
        Protocol::Modbus if keys.bus.framing == Framing::ModbusTcp => short(0, 255),
        Protocol::Modbus => short(1, 247),
        Protocol::P1 | Protocol::Sml => {
            let cause = format!("a {protocol} meter has its line to itself, and has no address");
            table.forbid(&[("address", keys.address.is_some())], &cause).map(|()| (0, None))
        }
    }
}

/// Modbus does not say what a meter is, so its `family` has to.
pub(super) fn check_family(
    protocol: Protocol,
    family: Option<&str>,
    families: &crate::family::Families,
    table: &Table<'_>,
) -> Result<(), ConfigError> {
    let maps = || families.register_maps();
    if protocol != Protocol::Modbus || maps().any(|name| Some(name) == family) {
        return Ok(());
    }
    let hint = family.map(|typed| crate::model::text::did_you_mean(typed, maps())).unwrap_or_default();
    let names = Vec::from_iter(maps()).join(", ");
    Err(table
        .error("family", format!("a Modbus meter needs the `family` with its register map: {names}{hint}")))
}

fn mbus_address(keys: &AddressKeys<'_>, table: &Table<'_>) -> Result<(u16, Option<u64>), ConfigError> {
    use native::mbus::{ANY_METER, HIGHEST_PRIMARY, SELECTED, Secondary};
    match (keys.address, keys.secondary) {
        (Some(address), None) => match address.number(table)? {
            address if address <= u16::from(HIGHEST_PRIMARY) || address == u16::from(ANY_METER) => Ok((address, None)),
            address => Err(table.error(
                "address",
                format!("{address} is outside 0 to {HIGHEST_PRIMARY}; a meter alone on its bus may also have {ANY_METER}"),
            )),
        },
        (None, Some(secondary)) => match secondary.text().parse::<Secondary>() {
            Ok(Secondary(secondary)) => Ok((SELECTED.into(), Some(secondary))),
            Err(cause) => Err(table.error("secondary", cause)),
        },
        (Some(_), Some(_)) => Err(table.error("secondary", "this takes the place of `address`; give only one of them")),
        (None, None) => Err(table.error("address", "an M-Bus meter needs its `address`, or else `secondary`")),
    }
}

/// The last digits of the serial number, if the meter has no `address`.
fn energomera_serial(keys: &AddressKeys<'_>, digits: u32) -> Option<u64> {
    let serial: u64 = keys.serial.filter(|_| keys.address.is_none())?.trim().parse().ok()?;
    Some(serial % 10_u64.pow(digits))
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
