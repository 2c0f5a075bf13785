//! The addresses and passwords of Mercury meters, and the neighbours with which they cannot share a line.

use super::{Access, Meter, Table, protocol::AddressKeys};
use crate::{document::ConfigError, model::Protocol};
use dlms::security::Authentication;
use native::mercury::{single_phase, three_phase};
use std::{collections::BTreeMap, sync::Arc};

/// The Modbus functions that write with a frame of eight bytes.
const MODBUS_WRITES: [u8; 2] = [5, 6];

fn serial(keys: &AddressKeys<'_>, table: &Table<'_>) -> Result<u32, ConfigError> {
    let missing = || table.error("address", "a Mercury meter needs its `address`, or its `serial`");
    let serial = keys.serial.ok_or_else(missing)?.trim();
    let is_number = serial.len() <= 8 && serial.bytes().all(|digit| digit.is_ascii_digit());
    let cause = "an address follows only from a serial number of up to 8 digits; give the `address`";
    serial.parse().ok().filter(|_| is_number).ok_or_else(|| table.error("serial", cause))
}

/// If the address follows from the serial number, the long address is that number.
pub(super) fn three_phase_address(
    keys: &AddressKeys<'_>,
    table: &Table<'_>,
) -> Result<(u16, Option<u64>), ConfigError> {
    match keys.address {
        Some(address) => {
            Ok((table.within("address", address.number(table)?, 0, three_phase::LAST_ADDRESS.into())?, None))
        }
        None => serial(keys, table).map(|it| (three_phase::factory_addresses(it)[0].into(), Some(it.into()))),
    }
}

pub(super) fn single_phase_address(
    keys: &AddressKeys<'_>,
    table: &Table<'_>,
) -> Result<(u16, Option<u64>), ConfigError> {
    let address = match keys.address.map(|address| address.text()) {
        Some(text) => text.parse::<u32>().map_err(|_| {
            table.error(
                "address",
                format!("`{text}` is not a number up to {}, as this protocol needs it", u32::MAX),
            )
        })?,
        None => serial(keys, table)?,
    };
    Ok((0, Some(address.into())))
}

pub(super) fn check_passwords(
    protocol: Protocol,
    accesses: [&Access; 2],
    table: &Table<'_>,
) -> Result<(), ConfigError> {
    let is_unfit = |access: &Access| match &access.authentication {
        Authentication::None => false,
        Authentication::Low(password) => password.expose().len() != 6,
        _ => true,
    };
    let unfit = [("password", is_unfit(accesses[0])), ("control_password", is_unfit(accesses[1]))];
    match protocol {
        Protocol::Mercury230 => table.forbid(&unfit, "a mercury-230 meter takes a password of 6 characters"),
        _ => Ok(()),
    }
}

/// Why frames for `meter` would reach `other`, or the reverse. All three protocols have the same CRC.
fn conflict(meter: &Meter, other: &Meter) -> Option<String> {
    let (name, address) = (&other.name, meter.address);
    let is_short = matches!(other.bus.protocol, Protocol::Mercury230 | Protocol::Modbus);
    match (meter.bus.protocol, meter.long_address) {
        (Protocol::Mercury230, None)
            if address == 0 && (is_short || other.bus.protocol == Protocol::Mercury200) =>
        {
            Some(format!("address 0 is only for a meter that is alone, and \"{name}\" is on the same line"))
        }
        (Protocol::Mercury230, Some(serial))
            if is_short && other.address == address && other.long_address != Some(serial) =>
        {
            Some(format!(
                "this serial number gives address {address}, which is also that of \"{name}\"; give one of them another"
            ))
        }
        (Protocol::Mercury200, Some(long)) if is_short => {
            let is_serial = meter.serial.as_ref().is_some_and(|serial| serial.parse() == Ok(long));
            let possible =
                if is_serial { single_phase::factory_addresses(long as u32) } else { [long as u32; 2] };
            possible.into_iter().find_map(|long| match long.to_be_bytes() {
                [0, function, ..] if other.bus.protocol == Protocol::Modbus && MODBUS_WRITES.contains(&function) => {
                    Some(format!("\"{name}\" would take requests to address {long} for Modbus writes; put one of them on another line"))
                }
                [first @ 1..=255, ..] if u16::from(first) == other.address => {
                    Some(format!("address {long} begins with the byte {first}, which is the address of \"{name}\"; give one of them another"))
                }
                _ => None,
            })
        }
        _ => None,
    }
}

pub(super) fn conflicts(meters: &BTreeMap<String, Arc<Meter>>, table: &Table<'_>) -> Vec<ConfigError> {
    let mut lines: BTreeMap<_, Vec<&Meter>> = BTreeMap::new();
    for meter in meters.values().filter(|meter| meter.bus.protocol.is_native()) {
        let host = meter.host.as_ref().map(|host| format!("{host:?}"));
        lines.entry((&meter.bus.name, host)).or_default().push(meter);
    }
    let first_conflict = |meter: &Meter, line: &[&Meter]| {
        let cause =
            line.iter().filter(|other| other.name != meter.name).find_map(|other| conflict(meter, other))?;
        Some(table.at(&meter.name).error("address", cause))
    };
    lines.values().flat_map(|line| line.iter().filter_map(|meter| first_conflict(meter, line))).collect()
}
