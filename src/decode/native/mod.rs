//! The frames of the native protocols.

mod energomera;
mod mbus;
mod mercury;
mod mercury_200;
mod mercury_230;
mod modbus;
mod unasked;

use super::report::Report;
use crate::{config::Framing, model::Protocol};
use anyhow::bail;

/// What is known beside the bytes.
#[derive(Clone, Copy, Default)]
pub(super) struct Context<'c> {
    /// The last request. Many answers mean nothing without it.
    pub(super) request: &'c [u8],
    /// Whether the bytes go to the meter. Only the line monitor knows that, and the framing.
    pub(super) is_sent: Option<bool>,
    pub(super) framing: Option<Framing>,
    pub(super) encryption_key: Option<&'c [u8]>,
    pub(super) authentication_key: Option<&'c [u8]>,
}

pub(super) enum Unreadable {
    /// The bytes may be the start of a frame.
    Truncated,
    /// The text says why they are no frame.
    Wrong(String),
}

/// Decodes the frame at the start of `bytes`, and returns it with its length. The kind of a request ends with
/// `request`.
pub(super) fn first(
    protocol: Protocol,
    bytes: &[u8],
    context: Context<'_>,
) -> Result<(Report, usize), Unreadable> {
    match protocol {
        Protocol::Mercury230 => mercury_230::first(bytes, context),
        Protocol::Mercury200 => mercury_200::first(bytes, context.is_sent),
        Protocol::Energomera => energomera::text(bytes),
        Protocol::EnergomeraCe => energomera::binary(bytes),
        Protocol::MBus => mbus::first(bytes),
        Protocol::Modbus => modbus::first(bytes, context),
        Protocol::P1 => unasked::p1(bytes, context),
        Protocol::Sml => unasked::sml(bytes, context),
        Protocol::Dlms => Err(Unreadable::Wrong("DLMS is not a native protocol".to_owned())),
    }
}

/// Decodes all frames of one piece. `request` is the last request, before the piece and after it.
pub(super) fn decode(
    protocol: Protocol,
    mut bytes: &[u8],
    (request, keys): (&mut Vec<u8>, Context<'_>),
    reports: &mut Vec<Report>,
) -> anyhow::Result<()> {
    while !bytes.is_empty() {
        let (report, length) = match first(protocol, bytes, Context { request, ..keys }) {
            Ok(found) => found,
            Err(Unreadable::Truncated) => bail!("the {protocol} frame is cut short"),
            Err(Unreadable::Wrong(cause)) => bail!("cannot decode the {protocol} frame: {cause}"),
        };
        let (frame, rest) = bytes.split_at(length.clamp(1, bytes.len()));
        if report.kind.ends_with("request") {
            *request = frame.to_vec();
        } else if protocol == Protocol::Mercury230 {
            // The next request could pass for a second answer.
            request.clear();
        }
        reports.push(report);
        bytes = rest;
    }
    Ok(())
}
