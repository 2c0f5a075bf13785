use super::Frame;
use super::frame::FLAG;
use crate::{DecodeError, inflow::Inflow};

/// Cuts a byte stream into valid frames, skipping whatever lies between them.
///
/// Call [`next_frame`](Self::next_frame) until it gives `None` after each push; less than one frame
/// then stays buffered.
#[derive(Default)]
pub struct Deframer {
    inflow: Inflow,
}

impl Deframer {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.inflow.push(bytes.iter().copied());
    }

    pub fn next_frame(&mut self) -> Option<Frame> {
        loop {
            let unread = self.inflow.unread();
            match Frame::decode_prefix(unread) {
                Ok((frame, rest)) => {
                    self.inflow.leave(rest.len());
                    return Some(frame);
                }
                Err(DecodeError::Truncated) => {
                    // A frame that lost its tail must not hold up a whole one behind it.
                    let whole =
                        |&at: &usize| unread[at] == FLAG && Frame::decode_prefix(&unread[at..]).is_ok();
                    let at = (1..unread.len()).find(whole)?;
                    self.skip(at);
                }
                Err(_) => self.skip(1),
            }
        }
    }

    /// The bytes of a frame that has begun and not ended.
    pub fn pending(&self) -> usize {
        self.inflow.unread().len().saturating_sub(1)
    }

    /// How many bytes, flags aside, have belonged to no valid frame.
    pub fn skipped(&self) -> usize {
        self.inflow.noise()
    }

    /// Gives up on an unfinished frame.
    pub fn clear(&mut self) {
        self.skip(self.inflow.unread().len());
    }

    fn skip(&mut self, count: usize) {
        let noise = self.inflow.unread()[..count].iter().filter(|&&byte| byte != FLAG).count();
        self.inflow.skip(count, noise);
    }
}
