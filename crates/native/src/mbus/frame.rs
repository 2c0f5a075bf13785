//! The link layer.

use super::Secondary;

pub const HIGHEST_PRIMARY: u8 = 250;
/// The address of the meter that has been selected by its secondary address.
pub const SELECTED: u8 = 0xFD;
/// Every meter answers at this address, so it serves only for a meter that is alone on its bus.
pub const ANY_METER: u8 = 0xFE;

const ACKNOWLEDGEMENT: u8 = 0xE5;
const SHORT: u8 = 0x10;
const LONG: u8 = 0x68;
const STOP: u8 = 0x16;

const SND_NKE: u8 = 0x40;
const SND_UD: u8 = 0x53;
const REQ_UD2: u8 = 0x5B;
const RSP_UD: u8 = 0x08;
const FCB: u8 = 0x20;
/// In a request these are the FCB and its validity, and in an answer two flags of the meter.
const FLAGS: u8 = 0x30;
const CI_SELECT: u8 = 0x52;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Frame<'b> {
    Acknowledgement,
    Short { control: u8, address: u8 },
    Long { control: u8, address: u8, ci: u8, data: &'b [u8] },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FrameError {
    #[error("it is cut short")]
    Truncated,
    #[error("it does not begin as a frame does")]
    Start,
    #[error("it does not end with 16")]
    Stop,
    #[error("its checksum is wrong")]
    Checksum,
}

impl<'b> Frame<'b> {
    /// Decodes the frame at the start of `bytes`, and returns it with its length.
    pub fn decode(bytes: &'b [u8]) -> Result<(Self, usize), FrameError> {
        let (start, length) = match *bytes {
            [ACKNOWLEDGEMENT, ..] => return Ok((Self::Acknowledgement, 1)),
            [SHORT, ..] => (1, 2),
            [LONG, length @ 3..=0xFF, again, LONG, ..] if length == again => (4, usize::from(length)),
            [] | [LONG] | [LONG, _] | [LONG, _, _] => return Err(FrameError::Truncated),
            _ => return Err(FrameError::Start),
        };
        let end = start + length + 2;
        let frame = match *bytes.get(start..end).ok_or(FrameError::Truncated)? {
            [.., stop] if stop != STOP => return Err(FrameError::Stop),
            [ref body @ .., stated, _] if stated != sum(body) => return Err(FrameError::Checksum),
            [control, address, ci, ref data @ .., _, _] => Self::Long { control, address, ci, data },
            [control, address, ..] => Self::Short { control, address },
            _ => return Err(FrameError::Truncated),
        };
        Ok((frame, end))
    }

    /// SND_NKE. The next request for data must have its FCB set. At [`SELECTED`], this ends the selection.
    pub fn reset(address: u8) -> Vec<u8> {
        wrap(&[SHORT], &[SND_NKE, address])
    }

    /// REQ_UD2. A meter repeats its last telegram unless `fcb` has changed.
    pub fn request(address: u8, fcb: bool) -> Vec<u8> {
        wrap(&[SHORT], &[if fcb { REQ_UD2 | FCB } else { REQ_UD2 }, address])
    }

    /// Selects the meters that fit the mask, and ends the selection of all others.
    pub fn select(mask: Secondary) -> Vec<u8> {
        let body = [&[SND_UD | FCB, SELECTED, CI_SELECT][..], &mask.to_bytes()].concat();
        wrap(&[LONG, body.len() as u8, body.len() as u8, LONG], &body)
    }

    /// The standard's name for the function of the frame.
    pub fn function(self) -> Option<&'static str> {
        let (Self::Short { control, .. } | Self::Long { control, .. }) = self else { return None };
        let known = [(SND_NKE, "SND_NKE"), (SND_UD, "SND_UD"), (REQ_UD2, "REQ_UD2"), (RSP_UD, "RSP_UD")];
        known.into_iter().find(|(code, _)| code & !FLAGS == control & !FLAGS).map(|(_, name)| name)
    }

    /// Whether this is an RSP_UD.
    pub fn is_answer(self) -> bool {
        matches!(self, Self::Long { control, .. } if control & !FLAGS == RSP_UD)
    }

    /// The frame count bit of a request in which it is valid.
    pub fn fcb(self) -> Option<bool> {
        let (Self::Short { control, .. } | Self::Long { control, .. }) = self else { return None };
        (control & 0x50 == 0x50).then_some(control & FCB != 0)
    }

    /// The mask, if this is a selection.
    pub fn selection(self) -> Option<Secondary> {
        let Self::Long { ci: CI_SELECT, data, .. } = self else { return None };
        data.first_chunk().copied().map(Secondary::from_bytes)
    }
}

fn sum(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0, |sum, byte| sum.wrapping_add(*byte))
}

fn wrap(start: &[u8], body: &[u8]) -> Vec<u8> {
    [start, body, &[sum(body), STOP]].concat()
}
