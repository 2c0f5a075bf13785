//! What the tagged and the compact encoding share.

use super::{Data, tag};
use crate::reader::{DecodeError, Reader, Result};

const MAX_DEPTH: u8 = 32;

pub(super) fn deeper(depth: u8) -> Result<u8> {
    if depth < MAX_DEPTH { Ok(depth + 1) } else { Err(DecodeError::TooDeep) }
}

#[inline]
pub(super) fn simple(reader: &mut Reader, tag: u8) -> Result<Data> {
    Ok(match tag {
        tag::NULL => Data::Null,
        tag::BOOL => Data::Bool(reader.flag()?),
        tag::BIT_STRING => {
            let bits = reader.length()?;
            Data::BitString { bits, bytes: reader.take(bits.div_ceil(8))?.to_vec() }
        }
        tag::I8 => Data::I8(i8::from_be_bytes(reader.array()?)),
        tag::I16 => Data::I16(i16::from_be_bytes(reader.array()?)),
        tag::I32 => Data::I32(i32::from_be_bytes(reader.array()?)),
        tag::I64 => Data::I64(i64::from_be_bytes(reader.array()?)),
        tag::U8 => Data::U8(reader.u8()?),
        tag::U16 => Data::U16(reader.u16()?),
        tag::U32 => Data::U32(reader.u32()?),
        tag::U64 => Data::U64(u64::from_be_bytes(reader.array()?)),
        tag::ENUM => Data::Enum(reader.u8()?),
        tag::BCD => Data::Bcd(reader.u8()?),
        tag::F32 => Data::F32(f32::from_be_bytes(reader.array()?)),
        tag::F64 => Data::F64(f64::from_be_bytes(reader.array()?)),
        tag::OCTETS => Data::Octets(reader.octets()?.to_vec()),
        tag::VISIBLE => Data::Visible(reader.octets()?.to_vec()),
        tag::UTF8 => Data::Utf8(reader.octets()?.to_vec()),
        tag::DATE_TIME => Data::DateTime(reader.array()?),
        tag::DATE => Data::Date(reader.array()?),
        tag::TIME => Data::Time(reader.array()?),
        tag::DONT_CARE => Data::DontCare,
        tag::FIRST_DELTA..=tag::LAST_DELTA => return Err(DecodeError::Unsupported("delta encoding")),
        _ => return Err(DecodeError::UnknownTag { what: "data type", tag }),
    })
}
