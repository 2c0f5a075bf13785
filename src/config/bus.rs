//! `[bus.NAME]`: a line and its communication settings.

use super::{Table, protocol, sign_on::SignOn};
use crate::{
    document::{ConfigError, Period},
    model::Protocol,
};
use serde::Deserialize;
use std::{
    collections::BTreeMap, fmt, net::SocketAddr, path::PathBuf, str::FromStr, sync::Arc, time::Duration,
};

pub(super) const DLMS_PORT: u16 = 4059;

#[derive(Clone, Debug, PartialEq)]
pub struct Bus {
    pub name: String,
    pub(crate) medium: Medium,
    pub(crate) protocol: Protocol,
    pub(crate) framing: Framing,
    pub(crate) sign_on: SignOn,
    /// The speed of the serial line to the meters, even if that line is behind a converter.
    pub(crate) baud: u32,
    pub(crate) timeout: Duration,
    pub(crate) retries: u8,
    /// An extra pause before each frame, for lines where the port's own pause is too short.
    pub(crate) pause: Option<Duration>,
    pub(crate) max_info: u16,
    /// The HDLC window. With datagrams, it is the window of general block transfer.
    pub(crate) window: u8,
    /// How many meters are visited at once.
    pub(crate) in_flight: usize,
    /// The default port for a meter's `host`.
    pub(crate) port: u16,
    pub(crate) local_port: u16,
    /// Lines stay open between visits, to receive pushes.
    pub(crate) pushes: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Medium {
    Serial(SerialPort),
    Converter(Host),
    /// Each meter has a host of its own.
    Tcp,
    Udp,
    /// A base node, which carries packets to each meter by its `node`.
    Prime(Host),
    /// Meters connect to this address.
    CallIn(SocketAddr),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct SerialPort {
    pub(crate) path: PathBuf,
    pub(crate) format: Format,
    pub(crate) rs485: Rs485,
}

impl Bus {
    /// Whether the meters are reached through a PRIME base node, which keeps a list of them.
    pub(crate) fn has_base_node(&self) -> bool {
        matches!(self.medium, Medium::Prime(_))
    }

    /// Whether all meters receive the same bytes.
    pub(crate) fn is_shared(&self) -> bool {
        matches!(self.medium, Medium::Serial(_) | Medium::Converter(_))
    }

    /// Whether the line carries datagrams, which may be lost or duplicated.
    pub(crate) fn loses_packets(&self) -> bool {
        matches!(self.medium, Medium::Udp | Medium::Prime(_))
    }

    /// The time of one byte, with its start, parity and stop bits.
    pub(crate) fn byte_time(&self) -> Duration {
        if self.is_shared() { Duration::from_secs(11) / self.baud } else { Duration::ZERO }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Framing {
    Hdlc,
    Wrapper,
    /// HDLC after a sign-on by IEC 62056-21.
    ModeE,
    /// The text protocol of IEC 62056-21, in modes A to C.
    ModeC,
    /// The frames that a native protocol has on a serial line.
    #[serde(rename = "rtu")]
    Native,
    ModbusTcp,
}

impl Framing {
    pub(crate) fn signs_on(self) -> bool {
        matches!(self, Self::ModeE | Self::ModeC)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Rs485 {
    /// Switch the driver's RS-485 mode on if it has one, and keep its polarity.
    #[default]
    Auto,
    RtsHigh,
    RtsLow,
    /// Leave the driver as it is.
    Off,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Format {
    pub data_bits: u8,
    pub(crate) parity: Parity,
    pub(crate) stop_bits: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Parity {
    None,
    Even,
    Odd,
}

impl Format {
    pub(crate) const EIGHT_NONE: Self = Self { data_bits: 8, parity: Parity::None, stop_bits: 1 };
    pub(crate) const EIGHT_EVEN: Self = Self { data_bits: 8, parity: Parity::Even, stop_bits: 1 };
    pub(crate) const SEVEN_EVEN: Self = Self { data_bits: 7, parity: Parity::Even, stop_bits: 1 };

    /// Checks that the format suits the framing. A sign-on sets its own format, but 7E1 is accepted because
    /// users often write it.
    pub(super) fn fitting(
        self,
        protocol: Protocol,
        framing: Framing,
        table: &Table<'_>,
    ) -> Result<Self, ConfigError> {
        if protocol.is_native() && !framing.signs_on() {
            let fits = self.data_bits == 8 || protocol == Protocol::P1;
            return table
                .forbid(&[("format", !fits)], &format!("{protocol} needs 8 data bits"))
                .map(|()| self);
        }
        let fits = self.data_bits == 8 || (framing.signs_on() && self == Self::SEVEN_EVEN);
        table.forbid(&[("format", !fits)], "DLMS needs 8 data bits, and a sign-on 7E1 or 8N1").map(|()| self)
    }
}

impl FromStr for Format {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (data, parity, stop) = match text.to_ascii_uppercase().replace(['-', ' ', ','], "").as_bytes() {
            [data @ (b'7' | b'8'), b'N', stop @ (b'1' | b'2')] => (*data, Parity::None, *stop),
            [data @ (b'7' | b'8'), b'E', stop @ (b'1' | b'2')] => (*data, Parity::Even, *stop),
            [data @ (b'7' | b'8'), b'O', stop @ (b'1' | b'2')] => (*data, Parity::Odd, *stop),
            _ => return Err(format!("`{text}` is not a format such as \"8N1\" or \"8E1\"")),
        };
        Ok(Self { data_bits: data - b'0', parity, stop_bits: stop - b'0' })
    }
}

/// A name or an IP address, with a port.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Host {
    pub name: String,
    pub(crate) port: u16,
}

impl Host {
    pub(crate) fn parse(text: &str, default_port: Option<u16>) -> Result<Self, String> {
        let text = text.trim();
        let (name, port) = match text.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            Some((name, rest)) => {
                (name, Some(rest.strip_prefix(':').unwrap_or(rest)).filter(|_| !rest.is_empty()))
            }
            None if text.matches(':').count() > 1 => (text, None),
            None => text.split_once(':').map_or((text, None), |(name, port)| (name, Some(port))),
        };
        if name.is_empty()
            || !name.chars().all(|letter| letter.is_ascii_alphanumeric() || ".-_:%".contains(letter))
        {
            return Err(
                "expected a host name or an IP address, as in \"10.0.0.7:4001\" or \"[fe80::1%plc0]:4059\""
                    .to_owned(),
            );
        }
        // The resolver would read 010 as octal, and so reach another meter.
        if name.bytes().all(|byte| byte == b'.' || byte.is_ascii_digit())
            && name.parse::<std::net::Ipv4Addr>().is_err()
        {
            return Err(format!(
                "`{name}` is not an IP address of four numbers up to 255, without leading zeros"
            ));
        }
        let port = match port {
            Some(port) => {
                port.parse().ok().filter(|port| *port != 0).ok_or("a port is a number from 1 to 65535")?
            }
            None => default_port.ok_or_else(|| format!("add the port, as in \"{name}:4001\""))?,
        };
        Ok(Self { name: name.to_owned(), port })
    }
}

impl fmt::Display for Host {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (open, close) = if self.name.contains(':') { ("[", "]") } else { ("", "") };
        write!(out, "{open}{}{close}:{}", self.name, self.port)
    }
}

crate::model::deserialize_from_text!(Format);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Keys {
    serial: Option<PathBuf>,
    tcp: Option<String>,
    ip: Option<Transport>,
    prime: Option<String>,
    listen: Option<SocketAddr>,
    port: Option<u16>,
    local_port: Option<u16>,
    baud: Option<u32>,
    format: Option<Format>,
    rs485: Option<Rs485>,
    #[serde(default)]
    protocol: Protocol,
    framing: Option<Framing>,
    sign_on: Option<SignOn>,
    timeout: Option<Period>,
    retries: Option<u8>,
    pause: Option<Period>,
    max_info: Option<u16>,
    window: Option<u8>,
    in_flight: Option<usize>,
    pushes: Option<bool>,
    pub(super) network: Option<u16>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Transport {
    Tcp,
    Udp,
}

impl Keys {
    pub(super) fn resolve(self, name: &str, table: &Table<'_>) -> Result<Bus, ConfigError> {
        let (medium, protocol, usual) = (self.medium(table)?, self.protocol, protocol::usual(self.protocol));
        let (timeout, in_flight) = match medium {
            Medium::Serial(_) => (2, 1),
            Medium::Converter(_) => (3, 1),
            Medium::Tcp | Medium::CallIn(_) => (10, 8),
            Medium::Udp | Medium::Prime(_) => (15, 8),
        };
        let framing = protocol::framing(protocol, &medium, self.framing, table)?;
        if let Medium::Serial(port) = &medium {
            port.format.fitting(protocol, framing, table)?;
        }
        let has_datagrams = matches!(medium, Medium::Udp | Medium::Prime(_)) && framing == Framing::Wrapper;
        let (window, widest) = if has_datagrams { (32, 63) } else { (1, 7) };
        let may_push = !protocol.is_native() && !framing.signs_on();
        let bus = Bus {
            pushes: self
                .pushes
                .unwrap_or(may_push && matches!(medium, Medium::Serial(_) | Medium::Converter(_))),
            name: name.to_owned(),
            medium,
            protocol,
            framing,
            sign_on: self.sign_on.clone().unwrap_or_default().checked(table)?,
            baud: table.within("baud", self.baud.unwrap_or(usual.baud), 300, 4_000_000)?,
            timeout: table.period(
                "timeout",
                self.timeout.unwrap_or(Period::seconds(timeout)),
                "10ms",
                "5m",
            )?,
            retries: table.within("retries", self.retries.unwrap_or(3), 0, 20)?,
            pause: self.pause.map(|pause| table.period("pause", pause, "0ms", "10s")).transpose()?,
            max_info: table.within("max_info", self.max_info.unwrap_or(1024), 32, 2030)?,
            window: table.within("window", self.window.unwrap_or(window), 1, widest)?,
            in_flight: table.within("in_flight", self.in_flight.unwrap_or(in_flight), 1, 256)?,
            port: table.within("port", self.port.unwrap_or(usual.port), 1, u16::MAX)?,
            local_port: self.local_port.unwrap_or(0),
        };
        table.forbid(&[("port", self.port.is_some() && self.ip.is_none())], "only an `ip` bus has this")?;
        table.forbid(
            &[("local_port", self.local_port.is_some() && bus.medium != Medium::Udp)],
            "this needs ip = \"udp\"",
        )?;
        table.forbid(
            &[("pushes", self.pushes.is_some() && !(bus.is_shared() || bus.medium == Medium::Tcp))],
            "only `serial`, `tcp` and ip = \"tcp\" have a line to keep open; meters on UDP push to [push]",
        )?;
        if let Medium::Prime(_) = bus.medium {
            table.forbid(
                &[("framing", bus.framing != Framing::Wrapper)],
                "a base node speaks only the wrapper",
            )?;
            table.forbid(&[("in_flight", bus.in_flight > 20)], "a base node queues up to 20 requests")?;
        }
        table.forbid(
            &[("in_flight", bus.is_shared() && bus.in_flight > 1)],
            "a shared line carries one request at a time",
        )?;
        Ok(bus)
    }

    fn medium(&self, table: &Table<'_>) -> Result<Medium, ConfigError> {
        if self.serial.is_none() {
            let serial_only = [("format", self.format.is_some()), ("rs485", self.rs485.is_some())];
            table.forbid(
                &serial_only,
                "only a serial port has this; a converter is set up on the converter",
            )?;
        }
        let named = [
            ("serial", self.serial.is_some()),
            ("tcp", self.tcp.is_some()),
            ("ip", self.ip.is_some()),
            ("prime", self.prime.is_some()),
            ("listen", self.listen.is_some()),
        ];
        let named: Vec<_> = named.into_iter().filter(|(_, is_set)| *is_set).collect();
        let one_of = "a bus takes exactly one of serial = \"/dev/…\", tcp = \"host:port\", ip = \"tcp\" or \"udp\", prime and listen";
        table.forbid(named.get(1..).unwrap_or_default(), one_of)?;
        let host = |key, text, port| Host::parse(text, port).map_err(|cause| table.error(key, cause));
        Ok(match self {
            Self { serial: Some(path), .. } => Medium::Serial(SerialPort {
                path: table.directory.join(path),
                format: self.format.unwrap_or(protocol::usual(self.protocol).format),
                rs485: self.rs485.unwrap_or_default(),
            }),
            Self { tcp: Some(text), .. } => Medium::Converter(host("tcp", text, None)?),
            Self { prime: Some(text), .. } => Medium::Prime(host("prime", text, Some(DLMS_PORT))?),
            Self { listen: Some(address), .. } => Medium::CallIn(*address),
            Self { ip: Some(Transport::Tcp), .. } => Medium::Tcp,
            Self { ip: Some(Transport::Udp), .. } => Medium::Udp,
            _ => return Err(table.error("serial", one_of)),
        })
    }
}

/// Reports buses that share a line, because their requests would collide.
pub(super) fn shared_lines(buses: &BTreeMap<String, Arc<Bus>>, table: &Table<'_>) -> Vec<ConfigError> {
    let mut owners = BTreeMap::new();
    let clash =
        |bus: &Arc<Bus>| {
            let (key, line) = match &bus.medium {
                Medium::Serial(port) => ("serial", port.path.display().to_string()),
                Medium::Converter(host) => ("tcp", host.to_string()),
                Medium::Prime(host) => ("prime", host.to_string()),
                Medium::CallIn(address) => ("listen", address.to_string()),
                Medium::Tcp | Medium::Udp => return None,
            };
            let owner = owners.insert(line.clone(), bus.name.clone())?;
            Some(table.at(&bus.name).error(
                key,
                format!("{line} is also the line of bus \"{owner}\"; put their meters on one bus"),
            ))
        };
    buses.values().filter_map(clash).collect()
}
