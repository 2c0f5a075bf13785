use super::message::{EOT, STX};
use super::{Message, Received};
use crate::{DecodeError, inflow::Inflow};

/// Stands for a character with a parity error, and fails any check.
const DAMAGED: u8 = 0xFF;

/// Sets the eighth bit to even parity, so that 7E1 can go over a line that is fixed at 8N1.
pub fn add_parity(bytes: &mut [u8]) {
    for byte in bytes {
        *byte &= 0x7F;
        *byte |= u8::from(byte.count_ones() % 2 == 1) << 7;
    }
}

/// Cuts a byte stream into messages, skipping whatever lies between them.
///
/// Call [`next_message`](Self::next_message) until it gives `None` after each push. A block has no
/// stated length, so the caller sets the limit, by [`pending`](Self::pending).
#[derive(Default)]
pub struct Deframer {
    checks_parity: bool,
    expects_options: bool,
    inflow: Inflow,
    /// The bytes of the unfinished message that have been searched for its end.
    searched: usize,
}

impl Deframer {
    /// The eighth bit is dropped either way.
    pub fn new(checks_parity: bool) -> Self {
        Self { checks_parity, ..Self::default() }
    }

    /// After an identification, an ACK is the start of a choice of options and not a whole message.
    pub fn expect_options(&mut self, expected: bool) {
        self.expects_options = expected;
    }

    pub fn push(&mut self, bytes: &[u8]) {
        let is_damaged = |byte: u8| self.checks_parity && byte.count_ones() % 2 == 1;
        self.inflow.push(bytes.iter().map(|&byte| if is_damaged(byte) { DAMAGED } else { byte & 0x7F }));
    }

    pub fn next_message(&mut self) -> Option<Received> {
        // A long readout comes in many pushes, and is not read from its start for each.
        let fresh = &self.inflow.unread()[self.searched.saturating_sub(1)..];
        if self.is_within_block() && fresh.iter().all(|&byte| byte > EOT) {
            self.searched = self.pending();
            return None;
        }
        self.searched = 0;
        loop {
            match Message::decode_prefix(self.inflow.unread()) {
                Ok((Received { message: Message::Ack, .. }, [])) if self.expects_options => return None,
                Ok((received, rest)) => {
                    self.inflow.leave(rest.len());
                    return Some(received);
                }
                Err(DecodeError::Truncated) => {
                    self.searched = self.pending();
                    return None;
                }
                Err(_) => self.inflow.skip(1, 1),
            }
        }
    }

    /// The bytes of a message that has begun and not ended.
    pub fn pending(&self) -> usize {
        self.inflow.unread().len()
    }

    pub(super) fn is_within_block(&self) -> bool {
        self.inflow.unread().first() == Some(&STX)
    }

    /// How many bytes have belonged to no message.
    pub fn skipped(&self) -> usize {
        self.inflow.noise()
    }

    pub fn clear(&mut self) {
        self.inflow.leave(0);
        self.searched = 0;
    }
}
