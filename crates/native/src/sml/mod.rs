//! SML, which German meters send from their infrared port.
//!
//! `sml-rs` undoes the transport layer. Its parser is not used, because it gives up a whole frame at a
//! message or a form of time that it does not know.

mod item;
#[cfg(test)]
mod tests;

use crate::unasked::{Error, MAX_MESSAGE};
use dlms::Obis;
use item::Item;
use sml_rs::transport::{DecodeErr, Decoder};
use std::ops::RangeInclusive;

pub const START: [u8; 8] = [0x1B, 0x1B, 0x1B, 0x1B, 1, 1, 1, 1];
pub const MAX_ENTRIES: usize = 200;
const GET_LIST_RESPONSE: i128 = 0x0701;
const MALFORMED: Error = Error::Damaged("its CRC is right, but its messages are malformed");
/// The serial numbers of the DZG DVS74 meters that send positive power in a signed type that is too short.
const DZG_WITH_SIGN_FAULT: [RangeInclusive<u32>; 2] = [42_000_000..=48_999_999, 55_000_000..=58_999_999];

/// The values of one frame.
#[derive(Clone, Debug, PartialEq)]
pub struct Frame {
    pub server_id: Vec<u8>,
    pub entries: Vec<Entry>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    /// It is `None` if the entry is not understood. Its value is then the whole entry, raw.
    pub code: Option<Obis>,
    pub status: Option<u64>,
    /// The number of the unit in DLMS.
    pub unit: Option<u8>,
    pub scaler: i8,
    pub value: Value,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Absent,
    Boolean(bool),
    Integer(i128),
    Bytes(Vec<u8>),
    /// The value as it is encoded.
    Raw(Vec<u8>),
}

/// The ten-byte form of a server id.
struct Identity<'i> {
    medium: u8,
    maker: &'i str,
    block: u8,
    number: u32,
}

fn identity(server_id: &[u8]) -> Option<Identity<'_>> {
    let &[_, medium @ ..16, _, _, _, block @ ..100, a, b, c, d] = server_id else { return None };
    let maker = str::from_utf8(&server_id[2..5]).ok();
    let maker = maker.filter(|maker| maker.bytes().all(|letter| letter.is_ascii_uppercase()))?;
    Some(Identity { medium, maker, block, number: u32::from_be_bytes([a, b, c, d]) })
}

impl Frame {
    /// The number as it is on the nameplate, such as `1DZG0042082910`, or else the server id in hex.
    pub fn serial(&self) -> String {
        match identity(&self.server_id) {
            Some(it) => format!("{:X}{}{:02}{:08}", it.medium, it.maker, it.block, it.number),
            None => self.server_id.iter().map(|byte| format!("{byte:02x}")).collect(),
        }
    }

    /// The maker's three letters.
    pub fn maker(&self) -> Option<&str> {
        identity(&self.server_id).map(|it| it.maker)
    }
}

/// Decodes the frame at the start of `bytes`, and returns it with its length.
pub fn first(bytes: &[u8]) -> Result<(Frame, usize), Error> {
    if !bytes.starts_with(&START) {
        return Err(if START.starts_with(bytes) { Error::Truncated } else { Error::NoStart });
    }
    let mut decoder = Decoder::<Vec<u8>>::new();
    for (length, byte) in (1..=MAX_MESSAGE).zip(bytes) {
        match decoder.push_byte(*byte) {
            Ok(None) => {}
            Ok(Some(messages)) => return Ok((frame(messages)?, length)),
            Err(DecodeErr::InvalidMessage { .. }) => return Err(Error::BAD_CRC),
            Err(_) => return Err(Error::Damaged("it breaks off before its end")),
        }
    }
    Err(Error::unfinished(bytes))
}

/// Whether the bytes hold a whole frame with values.
pub fn is_in(bytes: &[u8]) -> bool {
    (0..bytes.len()).any(|start| first(&bytes[start..]).is_ok())
}

/// The CRC of the frame covers its messages, so their own CRCs are not checked.
fn frame(mut messages: &[u8]) -> Result<Frame, Error> {
    let mut frame = None::<Frame>;
    while !messages.is_empty() {
        let message = Item::take(&mut messages).ok_or(MALFORMED)?;
        let [_, _, _, body, ..] = message.items() else { continue };
        let [tag, content] = body.items() else { continue };
        if tag.integer() != Some(GET_LIST_RESPONSE) {
            continue;
        }
        let [_, server_id, _, _, entries, ..] = content.items() else { return Err(MALFORMED) };
        let server_id = server_id.bytes().filter(|id| (1..=32).contains(&id.len())).ok_or(MALFORMED)?;
        let frame = frame.get_or_insert_with(|| Frame { server_id: server_id.to_vec(), entries: Vec::new() });
        if frame.server_id == server_id {
            frame.entries.extend(entries.items().iter().map(|item| entry(item, server_id)));
        }
    }
    match frame {
        Some(frame) if frame.entries.len() > MAX_ENTRIES => {
            Err(Error::Damaged("it has more than 200 values"))
        }
        Some(frame) if !frame.entries.is_empty() => Ok(frame),
        _ => Err(Error::Damaged("it has no list of values")),
    }
}

fn entry(item: &Item<'_>, server_id: &[u8]) -> Entry {
    let raw =
        || Entry { code: None, status: None, unit: None, scaler: 0, value: Value::Raw(item.raw.to_vec()) };
    known_entry(item, server_id).unwrap_or_else(raw)
}

fn known_entry(item: &Item<'_>, server_id: &[u8]) -> Option<Entry> {
    let [name, status, _time, unit, scaler, value, _signature] = item.items() else { return None };
    let code = Obis(name.bytes()?.try_into().ok()?);
    let optional = |item: &Item<'_>| if item.is_absent() { Some(None) } else { item.integer().map(Some) };
    let scaler = optional(scaler)?.unwrap_or(0);
    Some(Entry {
        code: Some(code),
        status: status.integer().and_then(|status| status.try_into().ok()),
        unit: optional(unit)?.map(u8::try_from).transpose().ok()?,
        // No real quantity has a scaler outside this range.
        scaler: scaler.try_into().ok().filter(|scaler| (-18..=18).contains(scaler))?,
        value: match (value.integer(), value.bytes()) {
            (Some(_), _) if has_sign_fault(code, value, server_id) => Value::Integer(value.unsigned()),
            (Some(integer), _) => Value::Integer(integer),
            (_, Some([])) => Value::Absent,
            (_, Some(bytes)) => Value::Bytes(bytes.to_vec()),
            _ => value.boolean().map_or_else(|| Value::Raw(value.raw.to_vec()), Value::Boolean),
        },
    })
}

/// Other meters of the same maker send true negative values in the same width.
fn has_sign_fault(code: Obis, value: &Item<'_>, server_id: &[u8]) -> bool {
    let is_faulty = |it: Identity<'_>| {
        (it.maker, it.block) == ("DZG", 0) && DZG_WITH_SIGN_FAULT.iter().any(|all| all.contains(&it.number))
    };
    matches!(code.0, [1, 0, 16 | 36, 7, 0, 255])
        && value.width() <= 2
        && identity(server_id).is_some_and(is_faulty)
}
