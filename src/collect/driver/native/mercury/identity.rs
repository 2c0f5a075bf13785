//! The address of a meter that is configured by its serial number alone.

use crate::{
    collect::driver::{
        error::Failure,
        native::client::{Answer, Fault},
        session::Session,
    },
    model::{Cause, text},
};

/// The addresses to try, in order. While visits succeed, only the one at which the meter has answered is used.
pub(super) fn candidates(session: &Session<'_>, by_rules: [u32; 2]) -> Vec<u32> {
    let mut all = by_rules.to_vec();
    all.dedup();
    if let Some(place) = all.iter().position(|it| Some(*it) == session.history.learned.found_address) {
        all.swap(0, place);
        all.truncate(if session.history.failures == 0 { 1 } else { 2 });
    }
    all
}

/// Another meter may have the address that a rule gives. Its readings belong to another consumer.
pub(super) fn check(session: &mut Session<'_>, address: u32, found: &str) -> Answer<()> {
    let Some(expected) = session.meter.serial.as_deref().filter(|it| !text::same_serial(it, found)) else {
        return Ok(());
    };
    session.history.learned.found_address = None;
    Err(Fault::Failure(Failure::Advised {
        cause: Cause::WrongAddress,
        detail: format!("serial number {found} answers at address {address}, in place of {expected}"),
        advice: "That address follows from `serial`, and nothing is read from the other meter. Check `serial`, or \
                 give the meter's `address`."
            .to_owned(),
    }))
}

/// Of the faults at two addresses, keeps the one that says more. Returns an error if no address is worth trying.
pub(super) fn more_telling(earlier: Option<Fault>, fault: Fault) -> Answer<Option<Fault>> {
    match (earlier, fault) {
        (_, fault @ Fault::Failure(Failure::NoLine(_) | Failure::LineLost(_))) => Err(fault),
        // A refused password must start its pause, whatever else has happened.
        (Some(fault @ Fault::Failure(Failure::Refused { .. })), _) => Ok(Some(fault)),
        (Some(earlier), Fault::Failure(Failure::Protocol(_))) => Ok(Some(earlier)),
        (_, fault) => Ok(Some(fault)),
    }
}
