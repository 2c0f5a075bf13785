//! The client's end of a serial line: its speed and format, and what it receives from a meter that uses
//! others.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use dlms::iec21::{Format, Identification};
use tokio::time::{Instant, sleep_until};

use super::LineSpec;
use crate::lock;

/// How bytes go on the wire.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Signal {
    pub(super) baud: u32,
    pub(super) format: Format,
}

/// What the client's end is set to.
#[derive(Clone, Copy)]
pub(super) struct Setting {
    pub(super) baud: u32,
    /// `None` is a converter that takes care of the format.
    pub(super) format: Option<Format>,
    pub(super) is_converter: bool,
}

impl Setting {
    pub(super) fn of_converter(spec: &LineSpec) -> Self {
        Self { baud: spec.baud, format: spec.shows_parity.then_some(Format::EightNone), is_converter: true }
    }

    /// The speed that a meter uses after it has agreed to `baud`. A converter at a speed that IEC 62056-21
    /// has no digit for simulates a link with no speed, so the meter stays at the converter's speed.
    pub(super) fn after_change_to(self, baud: u32) -> u32 {
        if self.is_converter && Identification::baud_digit(self.baud).is_none() { self.baud } else { baud }
    }

    /// Turns what a meter sent, parity bits and all, into what the client reads.
    pub(super) fn hear(self, signal: Signal, bytes: &mut [u8]) {
        if signal.baud != self.baud {
            // The result can be neither an HDLC flag nor a control character.
            bytes.iter_mut().for_each(|byte| *byte |= 0xF8);
        } else if self.format.unwrap_or(signal.format) == Format::SevenEven {
            // A serial driver reports a parity error as a zero byte.
            bytes
                .iter_mut()
                .for_each(|byte| *byte = if byte.count_ones() % 2 == 0 { *byte & 0x7F } else { 0 });
        }
    }
}

/// The serial port of one connection. A handle: clones are the same port.
#[derive(Clone)]
pub struct Port(Arc<Mutex<Uart>>);

struct Uart {
    signal: Signal,
    /// When the last byte written begins to leave, and when it has left.
    last_byte: (Instant, Instant),
    /// Changes made while bytes were still leaving.
    interruptions: u32,
}

/// Bytes that are leaving a port.
pub(super) struct Transmission {
    pub(super) until: Instant,
    interruptions: u32,
}

impl Port {
    pub(super) fn new(baud: u32) -> Self {
        let (signal, now) = (Signal { baud, format: Format::EightNone }, Instant::now());
        Self(Arc::new(Mutex::new(Uart { signal, last_byte: (now, now), interruptions: 0 })))
    }

    /// M1: the change takes effect at once, so it corrupts the bytes that are still being transmitted.
    pub fn set(&self, baud: u32, format: Format) {
        let mut uart = lock(&self.0);
        let signal = Signal { baud, format };
        uart.interruptions += u32::from(signal != uart.signal && Instant::now() < uart.last_byte.0);
        uart.signal = signal;
    }

    pub fn baud(&self) -> u32 {
        lock(&self.0).signal.baud
    }

    /// Waits until all that has been written has left.
    pub async fn drain(&self) {
        // The timer fires only after the line's task has run, and so has taken the bytes.
        tokio::time::sleep(Duration::from_millis(1)).await;
        let until = lock(&self.0).last_byte.1;
        sleep_until(until).await;
    }

    pub(super) fn setting(&self) -> Setting {
        let Signal { baud, format } = lock(&self.0).signal;
        Setting { baud, format: Some(format), is_converter: false }
    }

    /// Queues `count` bytes, whose transmission takes `duration`.
    pub(super) fn send(&self, count: usize, duration: Duration) -> Transmission {
        let mut uart = lock(&self.0);
        let until = uart.last_byte.1.max(Instant::now()) + duration;
        uart.last_byte = (until - duration / count.max(1) as u32, until);
        Transmission { until, interruptions: uart.interruptions }
    }

    pub(super) fn has_corrupted(&self, transmitting: &Transmission) -> bool {
        lock(&self.0).interruptions != transmitting.interruptions
    }
}
