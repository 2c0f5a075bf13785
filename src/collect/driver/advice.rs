//! What went wrong, in an installer's words, and what to try next.

use super::error::{Failure, Refusal};
use crate::{
    config::{Access, Framing, Medium, Meter},
    link,
    model::{Cause, Problem, Reason, Utc},
    store,
};
use dlms::{client::Error, security::Authentication};
use std::io::{self, ErrorKind};

impl Refusal {
    pub(crate) fn problem(&self, profile: &str, now: Utc) -> Problem {
        let advice = match self.cause() {
            Cause::Denied => {
                "Check that this client may read the profile, or switch it off under [schedule]."
            }
            Cause::NotCollected => "Give the unit NTP. If its clock is right, set `clock.trust_unit`.",
            Cause::BadData => {
                "Nothing was stored from that answer. Run with --trace-frames, and show the trace to the meter's maker."
            }
            _ => {
                "It is tried again shortly. If this lasts, raise the bus's timeout and check the line for noise."
            }
        };
        // The meter has answered the requests before this one.
        let cause = if self.cause() == Cause::NoAnswer { Cause::RequestFailed } else { self.cause() };
        Problem::new(cause, format!("{profile}: {self}"), advice.to_owned(), now)
    }
}

impl Failure {
    pub(crate) fn problem(&self, meter: &Meter, now: Utc) -> Problem {
        let line = link::describe(&meter.bus, meter.host.as_ref());
        let is_native = meter.bus.protocol.is_native();
        let (cause, advice) = match self {
            Self::NoLine(error) => (Cause::NoLine, no_line(meter, &line, error)),
            Self::LineLost(_) => (
                Cause::NoLine,
                format!("Check the cable and power of {line}, and that no other program uses it."),
            ),
            Self::Protocol(error) if is_native => super::native::advice(meter, error),
            Self::Protocol(error) => protocol(meter, error),
            Self::Refused { .. } if is_native || meter.bus.framing == Framing::ModeC => {
                (Cause::Refused, refused_sign_on(meter))
            }
            Self::StaleCounter => (
                Cause::Refused,
                "Set the access's `counter_object` to where the public client can read the counter, and check that no other \
                 client uses the same key. Otherwise give the meter a new key."
                    .to_owned(),
            ),
            Self::Refused { error: Error::NEEDS_ECDSA, .. } => (
                Cause::Refused,
                "Use a client of the meter that takes GMAC or a password, or have the meter set to one of these.".to_owned(),
            ),
            Self::Refused { error, .. } => {
                let is_key = secret_at_fault(&meter.access, error) == Reason::Key;
                let secrets = match (is_key, meter.access.ciphering.is_some()) {
                    (true, _) => "keys",
                    (false, true) => "password, the keys",
                    (false, false) => "password",
                };
                let suite = suite_advice(&meter.access);
                let advice = format!(
                    "Check the {secrets} and the auth of client {}.{suite} Meters lock out, so the unit waits before it tries \
                     the same again: change the configuration, or use `meterhub read --retry`.",
                    meter.access.client
                );
                (Cause::Refused, advice)
            }
            Self::Advised { cause, advice, .. } => (*cause, advice.clone()),
            Self::Echoed { advice, .. } => (Cause::NoAnswer, advice.clone()),
            Self::RequestFailed { .. } => (
                Cause::RequestFailed,
                "Address, speed and credentials are right. It is tried again shortly, in another form if there is one. \
                 If this lasts, raise the bus's timeout, and check the line for noise."
                    .to_owned(),
            ),
            Self::Busy(refusal) if refusal.is_transient() => {
                (Cause::RequestFailed, "It is tried again shortly. If this lasts, restart the meter.".to_owned())
            }
            Self::Busy(_) => (
                Cause::RequestFailed,
                "Its answer was not understood, and it is tried again shortly. If this lasts, set the meter's `family` and \
                 `serial`, so that it is not asked for them."
                    .to_owned(),
            ),
            Self::Unrecognised(_) => {
                let advice = "Check that this client may read the meter's objects, or set the meter's `family` and `serial`.";
                (Cause::Unrecognised, advice.to_owned())
            }
            Self::NoProfiles => (
                Cause::Denied,
                "Give the meter an access that may read profiles, such as client 32 with its password."
                    .to_owned(),
            ),
            Self::Store(store::Error::CountersExhausted) => {
                (Cause::Refused, "Give the meter a new key.".to_owned())
            }
            Self::Store(_) => {
                (Cause::Store, "Check the free space and health of the disk that holds data_dir.".to_owned())
            }
        };
        let detail =
            if matches!(self, Self::NoLine(_)) { format!("{line}: {self}") } else { self.to_string() };
        Problem { cause, reason: self.reason(meter), detail, advice, since: now }
    }

    /// The cause that decides when the meter is tried again. A stale counter does not count towards
    /// a lockout, and a doubled packet can cause it, so it is tried again soon.
    pub(crate) fn for_planning(&self, meter: &Meter) -> Cause {
        if matches!(self, Self::StaleCounter) {
            Cause::NoAssociation
        } else {
            self.problem(meter, Utc::MIN).cause
        }
    }

    fn reason(&self, meter: &Meter) -> Option<Reason> {
        Some(match self {
            Self::NoLine(error) => match error.kind() {
                ErrorKind::NotFound => Reason::Missing,
                ErrorKind::PermissionDenied => Reason::Permission,
                ErrorKind::ResourceBusy => Reason::Busy,
                ErrorKind::ConnectionRefused => Reason::NotListening,
                _ if matches!(meter.bus.medium, Medium::Serial(_)) => return None,
                _ => Reason::Unreachable,
            },
            Self::LineLost(_) => Reason::Lost,
            Self::Refused { error, .. } => secret_at_fault(&meter.access, error),
            Self::StaleCounter | Self::Store(store::Error::CountersExhausted) => Reason::Counter,
            _ => return None,
        })
    }
}

/// An access may have both keys and a password. If the meter then objects to the authentication, it
/// has deciphered the request, so the password is at fault.
fn secret_at_fault(access: &Access, error: &Error) -> Reason {
    let is_keyed = matches!(
        access.authentication,
        Authentication::None | Authentication::Gmac | Authentication::Cmac { .. }
    );
    if access.key_id.is_some() && (is_keyed || *error != Error::AuthenticationFailed) {
        Reason::Key
    } else {
        Reason::Password
    }
}

/// Two keys of 32 bytes are GOST keys unless `suite` says otherwise. The result begins with a space, or is empty.
pub(super) fn suite_advice(access: &Access) -> &'static str {
    if access.is_gost() {
        " The keys are taken for the GOST suite; if they are AES-256 keys, set `suite = 2` in the access."
    } else {
        ""
    }
}

fn no_line(meter: &Meter, line: &str, error: &io::Error) -> String {
    match (&meter.bus.medium, error.kind()) {
        (Medium::Serial(_), ErrorKind::NotFound) => {
            format!(
                "{line} does not exist. Plug the adapter in, and name it by its path under /dev/serial/by-id."
            )
        }
        (Medium::Serial(_), ErrorKind::PermissionDenied) => {
            format!("This user may not open {line}. Add it to the group that owns the port, usually dialout.")
        }
        (Medium::Serial(_), _) => {
            format!("Check that {line} is a serial port, and that no other program has it open.")
        }
        (Medium::Prime(_), ErrorKind::HostUnreachable) => {
            "Check that the meter has power, and that `node` is as `meterhub scan` lists it. Noise can keep a meter off the network for hours.".to_owned()
        }
        (Medium::CallIn(_), _) => format!("Check that the meter is set to call {line}, and that its modem has a network."),
        (_, ErrorKind::ConnectionRefused) => {
            format!(
                "Nothing listens at {line}. Check the port number, and that no other client holds the connection."
            )
        }
        _ => format!("Check that {line} is the right address, and that it has power and a network."),
    }
}

fn protocol(meter: &Meter, error: &Error) -> (Cause, String) {
    let (address, baud, client) = (meter.address, meter.bus.baud, meter.access.client);
    match error {
        Error::OnlyEcho if !meter.bus.is_shared() => (
            Cause::EchoOnly,
            "Something at that address sends our own bytes back. Check the `host` and its port, and the wiring behind it."
                .to_owned(),
        ),
        Error::OtherAddress if meter.bus.framing == Framing::Wrapper => (
            Cause::WrongAddress,
            format!("Check that the meter's wrapper port is {address}, and that it knows client {client}."),
        ),
        Error::NoAnswer if meter.bus.framing == Framing::Wrapper => (
            Cause::NoAnswer,
            format!(
                "Check that the meter has power, speaks the wrapper and not HDLC, and knows address {address} and client {client}."
            ),
        ),
        Error::NoAnswer | Error::OnlyEcho | Error::Garbled if meter.bus.framing.signs_on() => (
            if *error == Error::Garbled { Cause::Garbled } else { Cause::NoAnswer },
            after_sign_on(meter),
        ),
        Error::NoAnswer | Error::OnlyEcho => (
            Cause::NoAnswer,
            format!(
                "Check that the meter has power, that its address is {address} and its speed {baud}, and that wires A and B \
                 are connected and not swapped. An optical port may need framing = \"mode-e\"."
            ),
        ),
        Error::OtherAddress => (
            Cause::NoAnswer,
            format!(
                "Only other stations are heard. Check that the address is {address}, and that the line has no second master."
            ),
        ),
        Error::Garbled => (
            Cause::Garbled,
            format!(
                "Check the speed ({baud}) and parity, swapped wires A and B, the line's terminators, and that no second meter \
                 has address {address}."
            ),
        ),
        Error::Malformed(_) | Error::TooLarge => (
            Cause::Garbled,
            "Check the bus's `framing`, then run with --trace-frames to see the answer.".to_owned(),
        ),
        _ => (
            Cause::NoAssociation,
            format!(
                "The meter answers, but does not let client {client} in. Check `client` and `auth`, and that no other program is connected.{}", suite_advice(&meter.access)
            ),
        ),
    }
}

/// The advice for a meter that has signed on, and has then fallen silent or become unreadable.
fn after_sign_on(meter: &Meter) -> String {
    let check = match meter.bus.framing {
        Framing::ModeE => {
            "but not in HDLC. Check its `address`, and raise sign_on.settle; a meter without mode E needs \
             framing = \"mode-c\"."
        }
        _ => "but its answers get lost. Raise the bus's timeout, and check the line for noise.",
    };
    format!("The meter answers the sign-on, {check} {}", speed_advice(meter))
}

fn refused_sign_on(meter: &Meter) -> String {
    let secrets =
        if meter.access.ciphering.is_some() { "both keys, and then sign_on.nonce" } else { "the password" };
    format!(
        "Check {secrets}. Meters lock out, so the unit waits before it tries the same again: change the \
         configuration, or use `meterhub read --retry`."
    )
}

pub(super) fn speed_advice(meter: &Meter) -> String {
    match meter.bus.medium {
        Medium::Serial(_) => {
            "If the line cannot carry the higher speed, set sign_on.keep_speed = true.".to_owned()
        }
        _ => format!(
            "Check that `baud` ({}) is the converter's speed, and that it is set to 8N1.",
            meter.bus.baud
        ),
    }
}
