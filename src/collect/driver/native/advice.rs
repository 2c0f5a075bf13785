//! What to check when a meter of a native protocol is silent or unreadable.

use crate::{
    config::Meter,
    model::{Cause, Protocol},
};
use dlms::client::Error;

pub(in crate::collect::driver) fn advice(meter: &Meter, error: &Error) -> (Cause, String) {
    let (protocol, baud) = (meter.bus.protocol, meter.bus.baud);
    let wiring = match protocol {
        Protocol::MBus => "that the level converter has power and is not overloaded",
        _ => "that wires A and B are connected and not swapped",
    };
    match error {
        Error::NoAnswer | Error::OnlyEcho => (
            Cause::NoAnswer,
            format!(
                "Check that the meter has power and speaks {protocol}, its address, its speed ({baud}) and parity, and \
                 {wiring}. `meterhub probe` finds a meter's settings."
            ),
        ),
        _ => (
            Cause::Garbled,
            format!(
                "Check the speed ({baud}) and parity, that the meter speaks {protocol}, and that no second meter has \
                 its address."
            ),
        ),
    }
}
