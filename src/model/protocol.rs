//! The protocols in which meters are read.

use serde::{Deserialize, Serialize};
use std::{fmt, str::FromStr};

/// All but `Dlms` are called native: they have fixed requests, and no objects.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Protocol {
    /// DLMS/COSEM, and IEC 62056-21, which the bus's framing selects.
    #[default]
    Dlms,
    Mercury230,
    Mercury200,
    /// Energomera's dialect of IEC 61107.
    Energomera,
    /// Energomera's binary protocol.
    EnergomeraCe,
    MBus,
    Modbus,
    P1,
    Sml,
}

impl Protocol {
    pub(crate) const ALL: [Self; 9] = [
        Self::Dlms,
        Self::Mercury230,
        Self::Mercury200,
        Self::Energomera,
        Self::EnergomeraCe,
        Self::MBus,
        Self::Modbus,
        Self::P1,
        Self::Sml,
    ];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Dlms => "dlms",
            Self::Mercury230 => "mercury-230",
            Self::Mercury200 => "mercury-200",
            Self::Energomera => "energomera",
            Self::EnergomeraCe => "energomera-ce",
            Self::MBus => "mbus",
            Self::Modbus => "modbus",
            Self::P1 => "p1",
            Self::Sml => "sml",
        }
    }

    pub(crate) fn is_native(self) -> bool {
        self != Self::Dlms
    }

    /// Whether the meter sends by itself, and cannot be asked anything.
    pub(crate) fn only_talks(self) -> bool {
        matches!(self, Self::P1 | Self::Sml)
    }

    /// Whether the protocol has a way to carry out the operation on a meter that has this name.
    pub(crate) fn has_operation(self, name: &str) -> bool {
        let has_relay = matches!(self, Self::Mercury230 | Self::Mercury200 | Self::EnergomeraCe);
        match name {
            "read" | "collect" | "redate" => true,
            _ if !self.is_native() => true,
            "disconnect" | "reconnect" => has_relay,
            "sync_clock" => has_relay || self == Self::Energomera,
            _ => false,
        }
    }

    pub(crate) fn lacks(self, operation: &str) -> String {
        format!("the protocol {self} has no `{operation}`")
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.name())
    }
}

impl FromStr for Protocol {
    type Err = String;

    /// Case, spaces and hyphens do not matter, so `M-Bus` and `Mercury 230` are understood.
    fn from_str(text: &str) -> Result<Self, String> {
        let bare = |name: &str| name.to_lowercase().replace(['-', '_', ' '], "");
        let known = Self::ALL.into_iter().find(|protocol| bare(protocol.name()) == bare(text));
        known.ok_or_else(|| {
            let names = Self::ALL.map(Self::name);
            let (shown, hint) = (super::text::printable(text), super::text::did_you_mean(text, names));
            format!("`{shown}` is not one of {}{hint}", names.join(", "))
        })
    }
}

impl Serialize for Protocol {
    fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(self.name())
    }
}

impl<'de> Deserialize<'de> for Protocol {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        super::as_text::deserialize(input)
    }
}
