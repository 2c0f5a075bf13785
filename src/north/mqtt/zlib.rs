//! zlib (RFC 1950) with a preset dictionary, without which a message of one row would hardly shrink.

use miniz_oxide::{
    deflate::core::{
        CompressionStrategy, CompressorOxide, TDEFLFlush, compress_to_output,
        create_comp_flags_from_zip_params,
    },
    mz_adler32_oxide,
};

/// Consumers hold a copy, so it can never change.
const DICTIONARY: &[u8] = include_bytes!("../../../docs/schemas/zlib-dictionary.txt");
/// Deflate with a window of 32 KiB, and a dictionary.
const HEADER: [u8; 2] = [0x78, 0xF9];
/// Below this, a message's own Huffman table costs more than it saves.
const OWN_CODES_FROM: usize = 4096;

pub(super) fn compress(plain: &[u8]) -> Vec<u8> {
    let strategy =
        if plain.len() < OWN_CODES_FROM { CompressionStrategy::Fixed } else { CompressionStrategy::Default };
    let mut compressor =
        Box::new(CompressorOxide::new(create_comp_flags_from_zip_params(9, -15, strategy as i32)));
    // The library knows no dictionaries, but refers back to whatever it has compressed before.
    compress_to_output(&mut compressor, DICTIONARY, TDEFLFlush::Sync, |_| true);
    let checksum = |bytes| mz_adler32_oxide(1, bytes).to_be_bytes();
    let mut packed = [&HEADER[..], &checksum(DICTIONARY)].concat();
    compress_to_output(&mut compressor, plain, TDEFLFlush::Finish, |piece| {
        packed.extend_from_slice(piece);
        true
    });
    packed.extend(checksum(plain));
    packed
}
