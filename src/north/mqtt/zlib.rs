//! The compressed form of a payload: zlib (RFC 1950) with a preset dictionary.

use crate::system::deflate;

/// Consumers hold a copy, so it can never change.
const DICTIONARY: &[u8] = include_bytes!("../../../docs/schemas/zlib-dictionary.txt");
/// Deflate with a window of 32 KiB, and a dictionary.
const HEADER: [u8; 2] = [0x78, 0xF9];

pub(super) fn compress(plain: &[u8]) -> Vec<u8> {
    let checksum = |bytes| zlib_rs::adler32::adler32(1, bytes).to_be_bytes();
    let mut packed = [&HEADER[..], &checksum(DICTIONARY)].concat();
    deflate(DICTIONARY, plain, &mut packed);
    packed.extend(checksum(plain));
    packed
}
