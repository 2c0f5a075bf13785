//! The frames of the IEC dialect. It differs from IEC 62056-21 in its check byte, which is a sum, and in a read
//! that needs no session.

use super::Error;

/// A day of 10-minute values is the longest answer that fits.
pub const MAX_FRAME: usize = 4096;
/// The limit of a sign-on and of an identification.
const MAX_LINE: usize = 64;

const SOH: u8 = 0x01;
const STX: u8 = 0x02;
const ETX: u8 = 0x03;
const ACK: u8 = 0x06;
const NAK: u8 = 0x15;

/// How frames go on the line.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Style {
    /// The check byte is the XOR of IEC 62056-21, and not the sum. CE208 and CE308 can be set to that.
    pub xor: bool,
    /// Bit 7 of each byte is its even parity, because the line is 8N1.
    pub parity: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Frame {
    /// It holds the address. Every meter answers to an empty one.
    SignOn(String),
    /// It holds what follows the `/`, such as `EKT5CE301v11`.
    Identification(String),
    /// It holds the three characters for the protocol, the speed and the mode.
    Options(String),
    Ack,
    Nak,
    /// With an address, the command needs no session.
    Command {
        address: Option<String>,
        name: String,
        text: String,
    },
    Answer(String),
}

impl Frame {
    pub fn command(name: &str, text: &str) -> Self {
        Self::Command { address: None, name: name.to_owned(), text: text.to_owned() }
    }

    pub fn encode(&self, style: Style) -> Vec<u8> {
        let checked = |start: u8, body: String| {
            let body = [body.as_bytes(), &[ETX]].concat();
            [&[start], &body[..], &[style.check(&body)]].concat()
        };
        let mut bytes = match self {
            Self::SignOn(address) => format!("/?{address}!\r\n").into(),
            Self::Identification(text) => format!("/{text}\r\n").into(),
            Self::Options(text) => format!("\x06{text}\r\n").into(),
            Self::Ack => vec![ACK],
            Self::Nak => vec![NAK],
            Self::Command { address, name, text } => {
                let call = address.as_ref().map(|address| format!("/?{address}!")).unwrap_or_default();
                let body = if text.is_empty() { name.clone() } else { format!("{name}\x02{text}") };
                [call.into(), checked(SOH, body)].concat()
            }
            Self::Answer(text) => checked(STX, text.clone()),
        };
        if style.parity {
            dlms::iec21::add_parity(&mut bytes);
        }
        bytes
    }

    /// Decodes the frame at the start of `bytes`, and returns it with its length.
    pub fn decode(bytes: &[u8], style: Style) -> Result<(Self, usize), Error> {
        let mut input = Input { bytes, style, at: 0 };
        let frame = match input.next()? {
            b'/' if input.peek()? == b'?' => {
                input.next()?;
                let address = input.text(b'!', MAX_LINE)?;
                match input.next()? {
                    SOH => input.command(Some(address))?,
                    b'\r' if input.next()? == b'\n' => Self::SignOn(address),
                    _ => return Err(Error::Wrong("the sign-on has no end")),
                }
            }
            b'/' => Self::Identification(input.line()?),
            ACK if input.peek() == Ok(b'0') => Self::Options(input.line()?),
            ACK => Self::Ack,
            NAK => Self::Nak,
            SOH => input.command(None)?,
            STX => Self::Answer(input.checked(1)?),
            _ => return Err(Error::Wrong("there is no start character")),
        };
        Ok((frame, input.at))
    }
}

impl Style {
    fn check(self, body: &[u8]) -> u8 {
        let add = |check: u8, byte: &u8| if self.xor { check ^ byte } else { check.wrapping_add(*byte) };
        body.iter().fold(0, add) & 0x7F
    }
}

struct Input<'b> {
    bytes: &'b [u8],
    style: Style,
    at: usize,
}

impl Input<'_> {
    fn peek(&self) -> Result<u8, Error> {
        let byte = *self.bytes.get(self.at).ok_or(Error::Truncated)?;
        let is_sound = if self.style.parity { byte.count_ones() % 2 == 0 } else { byte.is_ascii() };
        if is_sound { Ok(byte & 0x7F) } else { Err(Error::Wrong("a character has the wrong parity")) }
    }

    fn next(&mut self) -> Result<u8, Error> {
        self.peek().inspect(|_| self.at += 1)
    }

    /// The text before `end`. A port shows a parity error as a zero, which the sum alone might miss.
    fn text(&mut self, end: u8, limit: usize) -> Result<String, Error> {
        let mut text = String::new();
        loop {
            match self.next()? {
                byte if byte == end => return Ok(text),
                _ if self.at > limit => return Err(Error::Wrong("the frame is too long")),
                byte @ b' '..=b'~' => text.push(byte.into()),
                byte @ (b'\r' | b'\n') if end == ETX => text.push(byte.into()),
                _ => return Err(Error::Wrong("the text holds a control character")),
            }
        }
    }

    fn line(&mut self) -> Result<String, Error> {
        let text = self.text(b'\r', MAX_LINE)?;
        if self.next()? == b'\n' { Ok(text) } else { Err(Error::Wrong("the line has no end")) }
    }

    /// The text up to ETX. The check covers the bytes from `start` on.
    fn checked(&mut self, start: usize) -> Result<String, Error> {
        let text = self.text(ETX, MAX_FRAME - 2)?;
        let expected = self.style.check(&self.bytes[start..self.at]);
        if self.next()? == expected { Ok(text) } else { Err(Error::Wrong("the check byte is wrong")) }
    }

    fn command(&mut self, address: Option<String>) -> Result<Frame, Error> {
        let (start, letter, digit) = (self.at, self.next()?, self.next()?);
        if !letter.is_ascii_uppercase() || !digit.is_ascii_digit() || !matches!(self.peek()?, STX | ETX) {
            return Err(Error::Wrong("there is no command"));
        }
        self.at += usize::from(self.peek()? == STX);
        let name = String::from_iter([letter, digit].map(char::from));
        Ok(Frame::Command { address, name, text: self.checked(start)? })
    }
}
