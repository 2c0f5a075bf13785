//! `sign_on`: how a conversation by IEC 62056-21 starts.

use super::Table;
use crate::document::{ConfigError, Period};
use dlms::iec21::{Check, Identification, WakeUp, faham::Dialect};
use serde::{Deserialize, Deserializer, de::Error};
use serde_json::Value;
use std::time::Duration;

const MAX_ADDRESS_CHARS: usize = 32;
const MAX_ZEROS: u16 = 2000;

/// The sign-on keys of a bus, overridden by those of the meter. The unit finds a setting that is `None` by
/// trial.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct SignOn {
    pub(super) address: Option<Address>,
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
    pub(super) fn text(&self) -> &str {
        &self.0
    }

    pub(super) fn number(&self, table: &Table<'_>) -> Result<u16, ConfigError> {
        let cause = || format!("`{}` is not a number up to 65535, as this protocol needs it", self.0);
        self.0.parse().map_err(|_| table.error("address", cause()))
    }
}

impl SignOn {
    pub(crate) fn address(&self) -> Option<&str> {
        self.address.as_ref().map(Address::text)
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

    pub(super) fn checked(self, parent: &Table<'_>) -> Result<Self, ConfigError> {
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

    pub(super) fn over(self, base: &Self) -> Self {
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
