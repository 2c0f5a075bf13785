//! What the protocols share in which a meter sends without being asked.

/// The longest message, with its framing. A P1 telegram with the longest text message has under 4 KiB.
pub const MAX_MESSAGE: usize = 8 << 10;

/// Why some bytes do not begin with a usable message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("no message begins here")]
    NoStart,
    /// More bytes may complete the message.
    #[error("the message is cut short")]
    Truncated,
    #[error("{0}")]
    Damaged(&'static str),
    #[error("the telegram is ciphered, and there is no key")]
    NoKey,
    #[error("the telegram is ciphered, and the keys do not open it")]
    WrongKey,
}

impl Error {
    pub(crate) const BAD_CRC: Self = Self::Damaged("the CRC is wrong");

    /// The error for bytes in which a message begins and does not end.
    pub(crate) fn unfinished(bytes: &[u8]) -> Self {
        if bytes.len() < MAX_MESSAGE { Self::Truncated } else { Self::Damaged("it is longer than 8 KiB") }
    }
}

/// Removes the next message from a stream, with all bytes before it. `first` decodes the message at the start of
/// some bytes. Returns `None` if more bytes are needed; fewer than [`MAX_MESSAGE`] are then left.
pub fn take_next<T>(
    stream: &mut Vec<u8>,
    first: impl Fn(&[u8]) -> Result<(T, usize), Error>,
) -> Option<Result<T, Error>> {
    let results = (0..stream.len()).map(|start| (start, first(&stream[start..])));
    let found = { results }.find(|(_, result)| !matches!(result, Err(Error::NoStart)));
    let (used, next) = match found {
        None => (stream.len(), None),
        Some((start, Err(Error::Truncated))) => (start, None),
        // The next message may begin inside the damaged one.
        Some((start, Err(error))) => (start + 1, Some(Err(error))),
        Some((start, Ok((message, length)))) => (start + length, Some(Ok(message))),
    };
    stream.drain(..used);
    next
}
