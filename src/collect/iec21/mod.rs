//! Meters that sign on by IEC 62056-21. docs/iec62056-21.md says what is read, and what is assumed.

mod advice;
mod sign_on;

pub(super) use advice::after_sign_on;

use dlms::iec21::Client;

/// What a session keeps of its sign-on.
#[derive(Default)]
pub(super) struct Dialogue {
    client: Option<Client>,
    /// The speed that the latest sign-on has led to.
    pub(super) baud: Option<u32>,
    /// The line stays at 8N1 throughout.
    eight_bits: bool,
    /// The latest request got as far as a password, or a proof of the keys.
    sent_secret: bool,
}
