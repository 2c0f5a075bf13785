//! Binary-coded decimals, with two digits in each byte.

/// Returns `None` if a digit is above 9.
pub fn decode(byte: u8) -> Option<u8> {
    (byte >> 4 <= 9 && byte & 0x0F <= 9).then(|| (byte >> 4) * 10 + (byte & 0x0F))
}

/// Decodes bytes that come with their highest digits first. Returns `None` if the number is too long.
pub fn number(bytes: impl IntoIterator<Item = u8>) -> Option<u64> {
    bytes
        .into_iter()
        .try_fold(0_u64, |number, byte| number.checked_mul(100)?.checked_add(decode(byte)?.into()))
}

/// Encodes the last two digits of a number.
pub fn encode(number: u8) -> u8 {
    (number / 10 % 10) << 4 | (number % 10)
}
