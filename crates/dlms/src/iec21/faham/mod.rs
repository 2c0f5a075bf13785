//! Mode C as FAHAM-2 defines it in sections 6 to 8: its security, commands and data formats.

mod channel;
mod commands;
mod formats;

pub use channel::{Channel, Credentials, Dialect};
pub use commands::{Operand, execute, read, read_range, write};
pub use formats::{Number, Time, parse_hex, parse_octets};

/// The address in the sign-on of a secured session. The client type is 1 for management, 2 for
/// pre-established and 3 for gateway set-up.
pub fn address(tavanir_code: &str, client_type: u8, client_title: [u8; 8]) -> String {
    format!("{tavanir_code}{client_type}{}", String::from_utf8_lossy(&client_title))
}
