//! A meter that sends without being asked.

use super::site::*;
use serde_json::Value;
use std::{fmt::Write, process::Command, sync::Arc, time::Duration};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::{Instant, timeout_at},
};

/// A reflected CRC.
pub(super) fn crc16(polynomial: u16, start: u16, bytes: &[u8]) -> u16 {
    let bit = |crc: u16, _| (crc >> 1) ^ (polynomial * (crc & 1));
    bytes.iter().fold(start, |crc, byte| (0..8).fold(crc ^ u16::from(*byte), bit))
}

/// `text` is a P1 telegram up to its `!`.
pub(super) fn with_crc(text: &str) -> Vec<u8> {
    format!("{text}{:04X}\r\n", crc16(0xA001, 0, text.as_bytes())).into()
}

impl Site {
    /// Ten minutes before a midnight in winter.
    pub(super) fn in_amsterdam() -> Self {
        Self::starting("2026-03-02T22:50:00Z", "Europe/Amsterdam")
    }

    /// Adds a meter on a bus of its own, which has its name. Every `seconds` it sends what `message` makes of the
    /// seconds since this call. A new connection first brings `buffered`. The line closes if the unit sends a byte.
    pub(super) fn add_talker(
        &mut self,
        name: &str,
        [bus_keys, meter_keys]: [&str; 2],
        (seconds, buffered): (u64, Vec<u8>),
        message: impl Fn(u64) -> Vec<u8> + Send + Sync + 'static,
    ) {
        writeln!(self.config, "[bus.{name}]\nserial = \"/dev/{name}\"\n{bus_keys}").unwrap();
        writeln!(self.config, "[meter.{name}]\nbus = \"{name}\"\n{meter_keys}").unwrap();
        let (start, message) = (Instant::now(), Arc::new(message));
        self.add_line(name, move || {
            let ((near, mut far), message, mut next) =
                (tokio::io::duplex(1 << 16), message.clone(), buffered.clone());
            tokio::spawn(async move {
                while far.write_all(&next).await.is_ok() {
                    let second = (start.elapsed().as_secs() / seconds + 1) * seconds;
                    if timeout_at(start + Duration::from_secs(second), far.read_u8()).await.is_ok() {
                        return;
                    }
                    next = message(second);
                }
            });
            Box::new(near)
        });
    }

    /// The lines of a subcommand that prints JSON lines.
    pub(super) fn printed(&self, arguments: &str) -> Vec<Value> {
        let mut command = Command::new(env!("CARGO_BIN_EXE_meterhub"));
        command.arg("-c").arg(self.path().join("site.toml")).args(arguments.split(' ')).arg("--format=jsonl");
        let output = command.output().unwrap();
        let text = String::from_utf8(output.stdout).unwrap();
        assert!(output.status.success(), "{text} {}", output.stderr.escape_ascii());
        text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// The serial number, the register and the consumption of each line of the bill for the first whole day.
    pub(super) fn first_bill(&self) -> Vec<String> {
        let lines = self.printed("report billing --from=2026-03-03 --to=2026-03-04");
        let words =
            |it: &Value| format!("{} {} {}", it["serial"], it["obis"], it["consumption"].as_f64().unwrap());
        lines.iter().map(|line| words(line).replace('"', "")).collect()
    }
}
