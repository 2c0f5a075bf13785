//! Mercury 230, 234 and 236. A frame has one byte of address, a body and the CRC.
//!
//! An answer has no length, and does not name its request. Its longest body has 255 bytes.

mod passport;
mod records;
mod request;
mod values;

pub use passport::{Constant, Variant, firmware, ratios, serial};
pub use records::{Header, Pointer, RECORD, Record, SLOT, clock, log_times, self_test_errors};
pub use request::{Request, array, log};
pub use values::{Relay, present_requests};

use crate::crc16;

/// Every meter answers at this address, and none takes a change there.
pub const ANY_METER: u8 = 0;
pub const LAST_ADDRESS: u8 = 240;
/// The bytes of a frame beside its body.
pub const OVERHEAD: usize = 3;
pub const MAX_BODY: usize = 255;

/// An answer of one byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Status {
    #[error("done")]
    Done,
    #[error("status 1, unknown request or parameter")]
    BadRequest,
    #[error("status 2, internal error")]
    InternalError,
    #[error("status 3, access level too low")]
    LevelTooLow,
    #[error("status 4, clock already corrected today")]
    AlreadyCorrected,
    #[error("status 5, channel not open")]
    ChannelClosed,
}

impl Status {
    pub fn of(body: &[u8]) -> Option<Self> {
        use Status::*;
        let all = [Done, BadRequest, InternalError, LevelTooLow, AlreadyCorrected, ChannelClosed];
        let [byte] = body else { return None };
        all.get(usize::from(byte & 0x0F)).copied()
    }
}

pub fn frame(address: u8, body: &[u8]) -> Vec<u8> {
    crc16::append([&[address], body].concat())
}

/// The body of the frame with which the bytes begin, if it has this length.
pub fn body(bytes: &[u8], length: usize) -> Option<&[u8]> {
    crc16::strip(bytes.get(..length.checked_add(OVERHEAD)?)?)?.get(1..)
}

/// The body of the answer to a request, if the bytes begin with it.
pub fn answer<'b>(address: u8, request: &Request, bytes: &'b [u8]) -> Option<&'b [u8]> {
    if bytes.first() != Some(&address) {
        return None;
    }
    match request.answer_length() {
        1 => body(bytes, 1).filter(|body| Status::of(body).is_some()),
        // The start of a longer answer may look like a status, so nothing must follow a status.
        length => body(bytes, length).or_else(|| {
            let is_refusal = |body: &&[u8]| Status::of(body).is_some_and(|status| status != Status::Done);
            body(bytes, 1).filter(is_refusal).filter(|_| bytes.len() == 1 + OVERHEAD)
        }),
    }
}

/// The addresses that the factory may have given a meter: the usual one, and that of a model with D in its name.
pub fn factory_addresses(serial: u32) -> [u8; 2] {
    let up_to = |highest| if serial % 1000 > highest { serial % 100 } else { serial % 1000 } as u8;
    let mut with_dlms = up_to(124);
    while with_dlms < 17 {
        with_dlms += 10;
    }
    [up_to(239).max(1), with_dlms]
}

/// The password of a level, as it leaves the factory.
pub fn factory_password(level: u8) -> [u8; 6] {
    [b'0' + level; 6]
}

/// A password as most meters take it, with the value of each digit in a byte. Models with D take the text.
pub fn password_digits(text: [u8; 6]) -> Option<[u8; 6]> {
    let digits = text.map(|letter| char::from(letter).to_digit(16));
    digits.iter().all(Option::is_some).then(|| digits.map(|digit| digit.unwrap_or(0) as u8))
}
