//! Energomera's two protocols: its dialect of IEC 61107, which is text, and the binary CE protocol.

pub mod binary;
#[cfg(test)]
mod tests;
pub mod text;
pub mod values;

/// Why bytes are no frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the frame is cut short")]
    Truncated,
    #[error("{0}")]
    Wrong(&'static str),
}
