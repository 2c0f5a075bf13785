//! How a conversation starts: a meter's own framing, speed and format, and `sign_on` for IEC 62056-21.

use super::{Access, Bus, Framing, Medium, Table, bus::Format};
use crate::document::{Mistake, Period};
use dlms::{
    iec21::{Check, Identification, WakeUp, faham::Dialect},
    security::{Authentication, Keys},
};
use serde::{Deserialize, Deserializer, de::Error};
use serde_json::Value;
use std::{sync::Arc, time::Duration};

const MAX_ADDRESS_CHARS: usize = 32;
const TAVANIR_CHARS: usize = 14;
const MAX_ZEROS: u16 = 2000;

/// The keys of a bus, with those of the meter laid over them. What is `None` is found by trying.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct SignOn {
    address: Option<Address>,
    pub(crate) baud: Option<u32>,
    pub(crate) parity: Option<SignOnParity>,
    pub(crate) keep_speed: Option<bool>,
    check: Option<CheckKey>,
    wake_up: Option<u16>,
    wake_pause: Option<Period>,
    settle: Option<Period>,
    nonce: Option<NonceKey>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum SignOnParity {
    /// 7E1, made by the port or the converter.
    Even,
    /// 7E1 over a line that stays at 8N1.
    Software,
    /// The meter itself uses 8N1.
    None,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum CheckKey {
    Xor,
    Sum,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum NonceKey {
    Challenge,
    Title,
}

/// A number, or the text that a sign-on carries.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Address(String);

impl<'de> Deserialize<'de> for Address {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let text = match Value::deserialize(input)? {
            Value::String(text) => text.trim().to_owned(),
            Value::Number(number) if number.is_u64() => number.to_string(),
            _ => return Err(D::Error::custom("an address is a whole number, or text in quotes")),
        };
        let can_be_sent = |byte: u8| (b' '..=b'~').contains(&byte) && !b"/!".contains(&byte);
        if text.len() > MAX_ADDRESS_CHARS || !text.bytes().all(can_be_sent) {
            let cause =
                format!("an address takes up to {MAX_ADDRESS_CHARS} ASCII characters, without / and !");
            return Err(D::Error::custom(cause));
        }
        Ok(Self(text))
    }
}

impl Address {
    pub(super) fn number(&self, table: &Table<'_>) -> Result<u16, Mistake> {
        let cause = || format!("`{}` is not a number up to 65535, as DLMS needs it", self.0);
        self.0.parse().map_err(|_| table.mistake("address", cause()))
    }
}

impl SignOn {
    pub(crate) fn address(&self) -> Option<&str> {
        self.address.as_ref().map(|address| address.0.as_str())
    }

    pub(crate) fn check(&self) -> Option<Check> {
        self.check.map(|check| if check == CheckKey::Sum { Check::Sum } else { Check::Xor })
    }

    pub(crate) fn wake_up(&self) -> Option<WakeUp> {
        let pause = self.wake_pause.map_or(Duration::ZERO, |pause| pause.0);
        self.wake_up.filter(|zeros| *zeros > 0).map(|zeros| WakeUp { zeros, pause })
    }

    pub(crate) fn settle(&self) -> Option<Duration> {
        self.settle.map(|settle| settle.0)
    }

    pub(crate) fn dialect(&self) -> Dialect {
        if self.nonce == Some(NonceKey::Title) { Dialect::Suite0 } else { Dialect::Literal }
    }

    pub(super) fn checked(self, parent: &Table<'_>) -> Result<Self, Mistake> {
        let table = parent.at("sign_on");
        table.forbid(
            &[("baud", self.baud.is_some_and(|baud| Identification::baud_digit(baud).is_none()))],
            "a sign-on runs at 300, 600, 1200, 2400, 4800, 9600 or 19200 baud",
        )?;
        table.within("wake_up", self.wake_up.unwrap_or(0), 0, MAX_ZEROS)?;
        for (key, period) in [("wake_pause", self.wake_pause), ("settle", self.settle)] {
            table.period(key, period.unwrap_or(Period::seconds(0)), "0ms", "10s")?;
        }
        Ok(self)
    }

    fn over(self, base: &Self) -> Self {
        Self {
            address: self.address.or_else(|| base.address.clone()),
            baud: self.baud.or(base.baud),
            parity: self.parity.or(base.parity),
            keep_speed: self.keep_speed.or(base.keep_speed),
            check: self.check.or(base.check),
            wake_up: self.wake_up.or(base.wake_up),
            wake_pause: self.wake_pause.or(base.wake_pause),
            settle: self.settle.or(base.settle),
            nonce: self.nonce.or(base.nonce),
        }
    }
}

/// Mode C knows a password, and FAHAM-2's keys.
pub(super) fn check_access(bus: &Bus, access: &Access, table: &Table<'_>) -> Result<(), Mistake> {
    match (access.ciphering.as_ref().map(|ciphering| &ciphering.keys), &access.authentication) {
        _ if bus.framing != Framing::ModeC => Ok(()),
        (None, Authentication::None | Authentication::Low(_)) => Ok(()),
        (Some(Keys::Aes { .. }), _) => table.forbid(
            &[("address", bus.sign_on.address().is_none_or(|code| code.len() != TAVANIR_CHARS))],
            "with keys, mode C needs the meter's Tavanir code of 14 characters, as in address = \"11069812345678\"",
        ),
        _ => Err(table.mistake("access", "mode C takes auth = \"none\" or \"low\", or AES keys")),
    }
}

/// The keys of a meter that override those of its bus.
pub(super) struct Overrides {
    pub(super) framing: Option<Framing>,
    pub(super) baud: Option<u32>,
    pub(super) format: Option<Format>,
    pub(super) sign_on: Option<SignOn>,
    pub(super) address: Option<Address>,
}

impl Overrides {
    /// The bus as this meter sees it.
    pub(super) fn apply(self, shared: &Arc<Bus>, table: &Table<'_>) -> Result<Arc<Bus>, Mistake> {
        let mut bus = Bus::clone(shared);
        bus.framing = self.framing.unwrap_or(bus.framing);
        table.forbid(
            &[("framing", (bus.framing == Framing::Wrapper) != (shared.framing == Framing::Wrapper))],
            "the wrapper does not share a bus with another framing",
        )?;
        if let Medium::Serial(port) = &mut bus.medium {
            port.format = self.format.unwrap_or(port.format).fitting(bus.framing, table)?;
            bus.baud = table.within("baud", self.baud.unwrap_or(bus.baud), 300, 4_000_000)?;
        } else {
            let serial_only = [("baud", self.baud.is_some()), ("format", self.format.is_some())];
            table.forbid(&serial_only, "only a serial port can change this from meter to meter")?;
        }
        if !bus.framing.signs_on() {
            table.forbid(
                &[("sign_on", self.sign_on.is_some())],
                "this needs framing = \"mode-e\" or \"mode-c\"",
            )?;
        } else if bus.medium == Medium::Udp {
            return Err(table.mistake("bus", "a sign-on needs a serial port, a converter or TCP"));
        }
        let mut own = self.sign_on.unwrap_or_default().checked(table)?;
        if bus.framing == Framing::ModeC {
            table.forbid(
                &[("address", self.address.is_some() && own.address.is_some())],
                "in mode C this is the address of the sign-on; give it once",
            )?;
            own.address = own.address.or(self.address);
        }
        bus.sign_on = own.over(&shared.sign_on);
        Ok(if bus == **shared { shared.clone() } else { Arc::new(bus) })
    }
}
