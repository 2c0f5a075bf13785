//! What the rest of `collect` needs to know about a protocol.

/// What a driver can do with its meter. The answer may change once the meter has been reached.
#[derive(Clone, Copy)]
pub(crate) struct Capabilities {
    /// A profile can be asked for by entry or by range. Otherwise only its whole buffer can.
    pub(crate) selective_access: bool,
    /// The meter's clock can be corrected.
    pub(crate) clock: bool,
    /// The meter sends all that it has in one answer. So each visit is a discovery, and takes every profile.
    pub(crate) reads_all_at_once: bool,
    /// The blocks of a long answer come without a turn for each.
    pub(crate) streams_blocks: bool,
    /// The speed of the line in this conversation.
    pub(crate) baud: u32,
    /// How many times longer than `Layout::row_bytes` a row is on the line.
    pub(crate) row_size_factor: usize,
}
