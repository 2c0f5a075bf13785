//! Modbus RTU and TCP: the two functions that read registers, and the numbers that registers hold.

mod number;

pub use number::{Number, Type, WordOrder};

use crate::crc16;

pub const READ_HOLDING: u8 = 3;
pub const READ_INPUT: u8 = 4;
/// The most registers that one request may ask for.
pub const MAX_REGISTERS: u16 = 125;
/// The most bytes of a function and its data.
const MAX_PDU: usize = 253;
/// This bit of the function marks an exception.
const EXCEPTION: u8 = 0x80;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the frame is cut short")]
    Truncated,
    #[error("the CRC is wrong")]
    Checksum,
    #[error("the header is not that of Modbus TCP")]
    Header,
}

/// The code with which a device refuses a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Exception(pub u8);

impl Exception {
    /// Whether the device lacks the function or the registers, or cannot give so many at once.
    pub fn is_about_registers(self) -> bool {
        matches!(self.0, 1..=3)
    }

    /// Whether a gateway says that it has not reached the device.
    pub fn is_from_gateway(self) -> bool {
        matches!(self.0, 0x0A | 0x0B)
    }

    pub fn meaning(self) -> &'static str {
        match self.0 {
            1 => "illegal function",
            2 => "illegal data address",
            3 => "illegal data value",
            4 => "device failure",
            5 => "acknowledge",
            6 => "device busy",
            0x0A => "the gateway has no path to the device",
            0x0B => "the device does not answer the gateway",
            _ => "unknown",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    /// Only Modbus TCP has this.
    pub transaction: Option<u16>,
    pub unit: u8,
    pub function: u8,
    pub data: &'a [u8],
}

impl<'a> Frame<'a> {
    /// Decodes the RTU frame at the start of `bytes`, and returns it with its length. Adapters distort the pauses
    /// that end a frame, so the length comes from the function, or else from the first CRC that fits.
    pub fn rtu(bytes: &'a [u8], is_request: bool) -> Result<(Self, usize), Error> {
        let counted = |place: usize| Ok(place + 3 + usize::from(*bytes.get(place).ok_or(Error::Truncated)?));
        let length = match (*bytes.get(1).ok_or(Error::Truncated)?, is_request) {
            (1..=6, true) | (5 | 6 | 15 | 16, false) => 8,
            (15 | 16, true) => counted(6)?,
            (1..=4 | 17, false) => counted(2)?,
            (EXCEPTION.., false) => 5,
            _ => {
                let mut lengths = 4..=bytes.len().min(MAX_PDU + 3);
                lengths.find(|length| crc16::strip(&bytes[..*length]).is_some()).ok_or(Error::Checksum)?
            }
        };
        match crc16::strip(bytes.get(..length).ok_or(Error::Truncated)?) {
            Some(&[unit, function, ref data @ ..]) => {
                Ok((Self { transaction: None, unit, function, data }, length))
            }
            _ => Err(Error::Checksum),
        }
    }

    /// Decodes the TCP frame at the start of `bytes`, and returns it with its length.
    pub fn tcp(bytes: &'a [u8]) -> Result<(Self, usize), Error> {
        let (header, rest) = bytes.split_first_chunk::<6>().ok_or(Error::Truncated)?;
        let &[high, low, 0, 0, 0, length @ 2..=254] = header else { return Err(Error::Header) };
        let Some(&[unit, function, ref data @ ..]) = rest.get(..length.into()) else {
            return Err(Error::Truncated);
        };
        let transaction = Some(u16::from_be_bytes([high, low]));
        Ok((Self { transaction, unit, function, data }, header.len() + usize::from(length)))
    }

    pub fn exception(&self) -> Option<Exception> {
        let &[code] = self.data else { return None };
        (self.function & EXCEPTION != 0).then_some(Exception(code))
    }

    /// The frame as a request to read registers, if it is one.
    pub fn as_read(&self) -> Option<Read> {
        let (READ_HOLDING | READ_INPUT, &[a, b, c, d]) = (self.function, self.data) else { return None };
        let (address, count) = (u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]));
        Some(Read { transaction: self.transaction, unit: self.unit, function: self.function, address, count })
    }

    /// The bytes of the registers, if the frame is an answer that has some.
    pub fn registers(&self) -> Option<&'a [u8]> {
        let (count, bytes) = self.data.split_first()?;
        let is_read = matches!(self.function, READ_HOLDING | READ_INPUT);
        (is_read && usize::from(*count) == bytes.len() && count % 2 == 0).then_some(bytes)
    }
}

/// A request to read registers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Read {
    /// With this the request is framed for TCP, and otherwise for RTU.
    pub transaction: Option<u16>,
    pub unit: u8,
    pub function: u8,
    pub address: u16,
    pub count: u16,
}

impl Read {
    pub fn to_bytes(self) -> Vec<u8> {
        let body =
            [[self.unit, self.function], self.address.to_be_bytes(), self.count.to_be_bytes()].concat();
        match self.transaction {
            Some(transaction) => [&transaction.to_be_bytes()[..], &[0, 0, 0, 6], &body].concat(),
            None => crc16::append(body),
        }
    }

    /// If `bytes` begin with an answer that fits this request, returns its registers and its length.
    pub fn answer(self, bytes: &[u8]) -> Option<(Result<&[u8], Exception>, usize)> {
        let (frame, length) = match (self.transaction, bytes) {
            (Some(_), _) => Frame::tcp(bytes).ok()?,
            // Noise is tried at every byte, so the CRC is computed only where the start fits.
            (None, &[unit, function, ..]) if (unit, function & !EXCEPTION) == (self.unit, self.function) => {
                Frame::rtu(bytes, false).ok()?
            }
            (None, _) => return None,
        };
        if (frame.transaction, frame.unit, frame.function & !EXCEPTION)
            != (self.transaction, self.unit, self.function)
        {
            return None;
        }
        let registers = || frame.registers().filter(|bytes| bytes.len() == 2 * usize::from(self.count));
        Some((frame.exception().map(Err).or_else(|| registers().map(Ok))?, length))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    const VOLTAGE: Read = Read { transaction: None, unit: 1, function: READ_INPUT, address: 0, count: 2 };

    fn bytes(text: &str) -> Vec<u8> {
        hex::decode(text.replace(' ', "")).unwrap()
    }

    #[test]
    fn a_read_is_framed_for_rtu_and_for_tcp() {
        assert_eq!(VOLTAGE.to_bytes(), bytes("01 04 0000 0002 71CB"));
        let answer = bytes("01 04 04 43663334 1B38 FF");
        assert_eq!(VOLTAGE.answer(&answer), Some((Ok(&answer[3..7]), 9)));
        assert_eq!(VOLTAGE.answer(&bytes("01 84 02 C2C1")), Some((Err(Exception(2)), 5)));
        let over_tcp = Read { transaction: Some(0x0102), ..VOLTAGE };
        assert_eq!(over_tcp.to_bytes(), bytes("0102 0000 0006 01 04 0000 0002"));
        let answer = bytes("0102 0000 0007 01 04 04 43663334");
        assert_eq!(over_tcp.answer(&answer), Some((Ok(&answer[9..]), 13)));
    }

    #[test]
    fn an_answer_to_another_request_does_not_fit() {
        let answer = bytes("01 04 04 43663334 1B38");
        let others = [
            Read { unit: 2, ..VOLTAGE },
            Read { function: READ_HOLDING, ..VOLTAGE },
            Read { count: 1, ..VOLTAGE },
        ];
        assert!(others.iter().all(|other| other.answer(&answer).is_none()));
        let over_tcp = Read { transaction: Some(1), ..VOLTAGE };
        assert_eq!(over_tcp.answer(&bytes("0002 0000 0007 01 04 04 43663334")), None);
        assert_eq!(over_tcp.answer(&over_tcp.to_bytes()), None);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(20), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn a_request_is_read_back(transaction: Option<u16>, unit: u8, address: u16, count: u16) {
            let read = Read { transaction, unit, function: READ_HOLDING, address, count };
            let bytes = read.to_bytes();
            let frame = if transaction.is_some() { Frame::tcp(&bytes) } else { Frame::rtu(&bytes, true) };
            prop_assert_eq!(frame.unwrap().0.as_read(), Some(read));
        }

        #[test]
        fn a_damaged_or_cut_answer_is_none(words in vec(any::<[u8; 2]>(), 1..=125), place: usize, bit in 0..8_u8) {
            let read = Read { count: words.len() as u16, ..VOLTAGE };
            let mut frame = crc16::append([&[1, 4, 2 * words.len() as u8], words.as_flattened()].concat());
            prop_assert_eq!(read.answer(&frame), Some((Ok(words.as_flattened()), frame.len())));
            let place = place % frame.len();
            prop_assert_eq!(read.answer(&frame[..place]), None);
            frame[place] ^= 1_u8 << bit;
            prop_assert_eq!(read.answer(&frame), None);
        }

        #[test]
        fn no_frame_is_longer_than_its_input(bytes in vec(prop_oneof![0..8_u8, any::<u8>()], 0..300)) {
            for (_, length) in [Frame::rtu(&bytes, true), Frame::rtu(&bytes, false), Frame::tcp(&bytes)].into_iter().flatten() {
                prop_assert!(length <= bytes.len());
            }
        }
    }
}
