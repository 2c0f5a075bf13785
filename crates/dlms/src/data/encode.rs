use super::{Data, tag};
use crate::reader::{put_length, put_octets};

impl Data {
    /// Appends the A-XDR encoding to `out`.
    pub fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Data::Null => out.push(tag::NULL),
            Data::Array(items) => put_items(out, tag::ARRAY, items),
            Data::Structure(items) => put_items(out, tag::STRUCTURE, items),
            Data::Bool(value) => put_fixed(out, tag::BOOL, &[u8::from(*value)]),
            Data::BitString { bits, bytes } => {
                out.push(tag::BIT_STRING);
                put_length(out, *bits);
                out.extend(bytes.iter().copied().chain(std::iter::repeat(0)).take(bits.div_ceil(8)));
            }
            Data::I8(value) => put_fixed(out, tag::I8, &value.to_be_bytes()),
            Data::I16(value) => put_fixed(out, tag::I16, &value.to_be_bytes()),
            Data::I32(value) => put_fixed(out, tag::I32, &value.to_be_bytes()),
            Data::I64(value) => put_fixed(out, tag::I64, &value.to_be_bytes()),
            Data::U8(value) => put_fixed(out, tag::U8, &[*value]),
            Data::U16(value) => put_fixed(out, tag::U16, &value.to_be_bytes()),
            Data::U32(value) => put_fixed(out, tag::U32, &value.to_be_bytes()),
            Data::U64(value) => put_fixed(out, tag::U64, &value.to_be_bytes()),
            Data::Enum(value) => put_fixed(out, tag::ENUM, &[*value]),
            Data::Bcd(value) => put_fixed(out, tag::BCD, &[*value]),
            Data::F32(value) => put_fixed(out, tag::F32, &value.to_be_bytes()),
            Data::F64(value) => put_fixed(out, tag::F64, &value.to_be_bytes()),
            Data::Octets(bytes) => put_string(out, tag::OCTETS, bytes),
            Data::Visible(bytes) => put_string(out, tag::VISIBLE, bytes),
            Data::Utf8(bytes) => put_string(out, tag::UTF8, bytes),
            Data::DateTime(bytes) => put_fixed(out, tag::DATE_TIME, bytes),
            Data::Date(bytes) => put_fixed(out, tag::DATE, bytes),
            Data::Time(bytes) => put_fixed(out, tag::TIME, bytes),
            Data::DontCare => out.push(tag::DONT_CARE),
        }
    }
}

fn put_fixed(out: &mut Vec<u8>, tag: u8, bytes: &[u8]) {
    out.push(tag);
    out.extend_from_slice(bytes);
}

fn put_string(out: &mut Vec<u8>, tag: u8, bytes: &[u8]) {
    out.push(tag);
    put_octets(out, bytes);
}

fn put_items(out: &mut Vec<u8>, tag: u8, items: &[Data]) {
    out.push(tag);
    put_length(out, items.len());
    for item in items {
        item.encode(out);
    }
}
