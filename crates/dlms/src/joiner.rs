//! Joins segments or blocks, within bounds that a peer cannot stretch.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum JoinError {
    TooLarge,
    /// The pieces hold next to nothing, so the size limit would take for ever to end them.
    Stalled,
}

const FREE_PIECES: usize = 16;
const LEAST_AVERAGE_PIECE: usize = 8;

#[derive(Default)]
pub(crate) struct Joiner {
    bytes: Vec<u8>,
    pieces: usize,
}

impl Joiner {
    /// An error leaves the joiner empty.
    pub(crate) fn push(&mut self, piece: &[u8], limit: usize) -> Result<(), JoinError> {
        let size = self.bytes.len().saturating_add(piece.len());
        let error = if size > limit {
            JoinError::TooLarge
        } else if self.pieces > FREE_PIECES + size / LEAST_AVERAGE_PIECE {
            JoinError::Stalled
        } else {
            self.bytes.extend_from_slice(piece);
            self.pieces += 1;
            return Ok(());
        };
        *self = Self::default();
        Err(error)
    }

    pub(crate) fn pieces(&self) -> usize {
        self.pieces
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(crate) fn take(&mut self) -> Vec<u8> {
        std::mem::take(self).bytes
    }
}
