//! The telegrams of a P1 port: DSMR 2.2 to 5, e-MUCS, and the ciphered ones of Luxembourg and Austria.

mod confirmation;
mod line;
#[cfg(test)]
mod tests;

pub use confirmation::Confirmation;
pub use line::{Content, Line, Number, Peak};

use crate::unasked::{Error, MAX_MESSAGE};
use crc::{CRC_16_ARC, Crc};
use dlms::{
    Obis,
    security::{Envelope, Keys},
};

/// Every meter in Luxembourg has this authentication key.
pub const USUAL_AUTHENTICATION_KEY: [u8; 16] =
    [0x00, 0x11, 0x22, 0x33, 0x44, 0x55, 0x66, 0x77, 0x88, 0x99, 0xAA, 0xBB, 0xCC, 0xDD, 0xEE, 0xFF];
pub const MAX_LINES: usize = 200;
const MAX_IDENTIFICATION: usize = 96;

static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_ARC);
/// `/` with its even parity bit, as a port that is set to 8N1 receives it.
const START_WITH_PARITY: u8 = b'/' | 0x80;
const GENERAL_CIPHERING: u8 = 0xDB;
/// The security control byte of a frame that is both encrypted and authenticated.
const SECURED: u8 = 0x30;
/// The Dutch and the Belgian version. Only the dialects with a CRC have these lines.
const VERSIONS: [Obis; 2] = [Obis([1, 3, 0, 2, 8, 255]), Obis([0, 0, 96, 1, 4, 255])];

#[derive(Clone, Debug, PartialEq)]
pub struct Telegram {
    pub identification: String,
    pub lines: Vec<Line>,
    /// A CRC or an authentication tag has been verified. Otherwise the telegram needs a [`Confirmation`].
    pub is_checked: bool,
    /// It is set if the telegram came ciphered.
    pub system_title: Option<[u8; 8]>,
}

impl Telegram {
    pub fn line(&self, code: Obis) -> Option<&Line> {
        self.lines.iter().find(|line| line.code == Some(code))
    }
}

/// Whether a telegram may begin with this byte.
pub fn is_start(byte: u8) -> bool {
    matches!(byte, b'/' | START_WITH_PARITY | GENERAL_CIPHERING)
}

/// Decodes the telegram at the start of `bytes`, and returns it with its length.
pub fn first(bytes: &[u8], keys: Option<&Keys>) -> Result<(Telegram, usize), Error> {
    let bytes = &bytes[..bytes.len().min(MAX_MESSAGE)];
    match bytes.first() {
        None => Err(Error::Truncated),
        Some(b'/') => plain(bytes),
        Some(&START_WITH_PARITY) => with_parity(bytes),
        Some(&GENERAL_CIPHERING) => ciphered(bytes, keys),
        Some(_) => Err(Error::NoStart),
    }
}

/// Whether the bytes hold a whole telegram. It may be ciphered, or be 7E1 that was received as 8N1.
///
/// Without the key, a ciphered telegram cannot be told from a ciphered DLMS push that has no HDLC frame.
pub fn is_in(bytes: &[u8]) -> bool {
    const LLC_HEADER: [u8; 3] = [0xE6, 0xE7, 0x00];
    (0..bytes.len()).any(|start| match first(&bytes[start..], None) {
        Ok(_) => true,
        Err(error) => error == Error::NoKey && !bytes[..start].ends_with(&LLC_HEADER),
    })
}

fn is_printable(byte: &u8) -> bool {
    matches!(byte, b' '..=b'~')
}

/// The identification begins with the maker's three letters. Returns it without `/`.
fn identification(bytes: &[u8]) -> Result<&[u8], Error> {
    let rest = bytes.get(1..).unwrap_or_default();
    let is_allowed = |byte: &&u8| is_printable(byte) && !b"/()!".contains(byte);
    let (text, after) = rest.split_at(rest.iter().take(MAX_IDENTIFICATION).take_while(is_allowed).count());
    match after {
        _ if !text.iter().take(3).all(u8::is_ascii_alphabetic) => Err(Error::NoStart),
        [] => Err(Error::Truncated),
        [b'\r' | b'\n', ..] if text.len() >= 3 => Ok(text),
        _ => Err(Error::NoStart),
    }
}

fn plain(bytes: &[u8]) -> Result<(Telegram, usize), Error> {
    let identification = identification(bytes)?;
    let end = bytes.windows(2).position(|pair| matches!(pair, [b'\n', b'!' | b'/']));
    let (covered, rest) = bytes.split_at(end.ok_or_else(|| Error::unfinished(bytes))? + 2);
    if covered.ends_with(b"/") {
        return Err(Error::Damaged("the next telegram begins before its end"));
    }
    let (digits, after) = rest.split_at(rest.iter().take(4).take_while(|it| it.is_ascii_hexdigit()).count());
    let line_end = match after {
        [b'\r', b'\n', ..] => 2,
        [b'\r' | b'\n', ..] => 1,
        _ if digits.len() == 4 => 0,
        [] => return Err(Error::unfinished(bytes)),
        _ => return Err(Error::BAD_CRC),
    };
    // One device leaves out a leading zero.
    let crc = str::from_utf8(digits).ok().and_then(|digits| u16::from_str_radix(digits, 16).ok());
    if crc.is_some_and(|crc| crc != CRC.checksum(covered)) {
        return Err(Error::BAD_CRC);
    }
    let body = &covered[1 + identification.len()..covered.len() - 1];
    let telegram = Telegram {
        identification: latin1(identification).trim().to_owned(),
        lines: line::all(&latin1(body))?,
        is_checked: crc.is_some(),
        system_title: None,
    };
    if crc.is_none() {
        check_without_crc(&telegram, body)?;
    }
    Ok((telegram, covered.len() + digits.len() + line_end))
}

fn check_without_crc(telegram: &Telegram, body: &[u8]) -> Result<(), Error> {
    let has_other_start = |line: &Line| line.content == Content::Raw && line.text.contains('/');
    if VERSIONS.iter().any(|version| telegram.line(*version).is_some()) {
        Err(Error::Damaged("its CRC is missing"))
    } else if !body.iter().all(|byte| is_printable(byte) || b"\r\n".contains(byte)) {
        Err(Error::Damaged("it has no CRC, and has a byte that is not text"))
    } else if telegram.lines.iter().any(has_other_start) {
        Err(Error::Damaged("the next telegram begins before its end"))
    } else if telegram.lines.iter().all(|line| line.code.is_none()) {
        Err(Error::NoStart)
    } else {
        Ok(())
    }
}

fn with_parity(bytes: &[u8]) -> Result<(Telegram, usize), Error> {
    let sound = bytes.iter().take_while(|byte| byte.count_ones() % 2 == 0);
    let text = Vec::from_iter(sound.map(|byte| byte & 0x7F));
    match plain(&text) {
        Err(Error::Truncated) if text.len() < bytes.len() => {
            let has_begun = identification(&text).is_ok();
            Err(if has_begun { Error::Damaged("a byte has the wrong parity") } else { Error::NoStart })
        }
        other => other,
    }
}

fn ciphered(bytes: &[u8], keys: Option<&Keys>) -> Result<(Telegram, usize), Error> {
    // The system title has eight bytes, and the length follows it.
    let length = match (bytes.get(1), bytes.get(10..).unwrap_or_default()) {
        (Some(8), &[0x82, high, low, SECURED, ..]) => 13 + usize::from(u16::from_be_bytes([high, low])),
        (Some(8), &[0x81, length, SECURED, ..]) => 12 + usize::from(length),
        (None | Some(8), _) if bytes.len() < 14 => return Err(Error::Truncated),
        _ => return Err(Error::NoStart),
    };
    if length > MAX_MESSAGE {
        return Err(Error::NoStart);
    }
    let frame = bytes.get(..length).ok_or(Error::Truncated)?;
    let envelope = Envelope::decode(frame).ok().flatten().ok_or(Error::NoStart)?;
    let (text, seal) = envelope.open(keys.ok_or(Error::NoKey)?, None).map_err(|_| Error::WrongKey)?;
    let inside = if text.starts_with(b"/") { plain(&text) } else { Err(Error::NoStart) };
    match inside {
        Ok((telegram, _)) => {
            Ok((Telegram { is_checked: true, system_title: Some(seal.system_title), ..telegram }, length))
        }
        Err(Error::NoStart | Error::Truncated) => {
            Err(Error::Damaged("the keys fit, but it holds no P1 text"))
        }
        Err(error) => Err(error),
    }
}

fn latin1(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| char::from(*byte)).collect()
}
