//! One client's connection to a line.

use std::collections::VecDeque;
use std::io;
use std::ops::ControlFlow;

use dlms::iec21::{Format, add_parity};
use dlms::wrapper::Packet;
use dlms::{hdlc, wrapper};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::time::{Instant, sleep_until};

use super::port::{Port, Setting, Signal, Transmission};
use super::wire::Outbox;
use super::{Framing, Line, Shared};
use crate::session::{LOGICAL_DEVICE, Reply, Sessions};
use crate::{Meter, lock};

#[derive(Default)]
struct Connection {
    /// `None` means that the client is behind a converter.
    port: Option<Port>,
    /// The writes that the port is still transmitting. A change of speed or format would corrupt them.
    transmitting: VecDeque<(Transmission, Burst)>,
    frames: hdlc::Deframer,
    packets: wrapper::Deframer,
    /// The meter that the wrapper has reached, which may since have been replaced.
    peer: Option<Meter>,
    sessions: Sessions,
    outbox: Outbox,
}

/// One write of the client's, and its time on the wire.
struct Burst {
    bytes: Vec<u8>,
    setting: Setting,
    start: Instant,
    end: Instant,
}

/// The client counts as connected from this call on, even before the future is first polled.
pub(super) fn serve(
    line: Line,
    stream: impl AsyncRead + AsyncWrite + Unpin,
    port: Option<Port>,
) -> impl Future<Output = io::Result<()>> {
    let (sender, unasked) = unbounded_channel();
    {
        let clients = &mut lock(&line.0).clients;
        clients.retain(|client| !client.is_closed());
        clients.push(sender);
    }
    carry(line, stream, port, unasked)
}

async fn carry(
    line: Line,
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    port: Option<Port>,
    mut unasked: UnboundedReceiver<Outbox>,
) -> io::Result<()> {
    lock(&line.0).wire.stats.connections += 1;
    let mut connection = Connection { port, ..Connection::default() };
    let mut buffer = vec![0; 4096];
    loop {
        let due = connection.outbox.next_due();
        let left = connection.transmitting.front().map(|(transmitting, _)| transmitting.until);
        let flow = tokio::select! {
            // A fixed order keeps runs repeatable.
            biased;
            Some(outbox) = unasked.recv() => {
                connection.outbox.merge(outbox);
                ControlFlow::Continue(())
            }
            () = wait_for(due) => {
                let setting = connection.setting(&lock(&line.0));
                stream.write_all(&connection.outbox.take_next(setting)).await?;
                ControlFlow::Continue(())
            }
            () = wait_for(left) => connection.finish_next(&mut lock(&line.0)),
            count = stream.read(&mut buffer) => match &buffer[..count?] {
                [] => ControlFlow::Break(()),
                bytes => connection.send(&mut lock(&line.0), bytes),
            },
        };
        if flow.is_break() {
            // A port that is closed still drains, so a last break or DISC is heard.
            while !connection.transmitting.is_empty()
                && connection.finish_next(&mut lock(&line.0)).is_continue()
            {}
            return Ok(());
        }
    }
}

/// Mixes two replies. The second starts a few bytes later, and a 0 bit overrides a 1 bit.
fn collide(first: &mut Vec<u8>, second: &[u8]) {
    const HEAD_START: usize = 8;
    first.resize(first.len().max(HEAD_START + second.len()), 0xFF);
    first[HEAD_START..].iter_mut().zip(second).for_each(|(byte, other)| *byte &= other);
}

async fn wait_for(due: Option<Instant>) {
    match due {
        Some(due) if due > Instant::now() => sleep_until(due).await,
        Some(_) => {}
        None => std::future::pending().await,
    }
}

impl Connection {
    fn setting(&self, line: &Shared) -> Setting {
        self.port.as_ref().map_or_else(|| Setting::of_converter(&line.wire.spec), Port::setting)
    }

    /// Breaks if the meter closes the connection.
    fn send(&mut self, line: &mut Shared, bytes: &[u8]) -> ControlFlow<()> {
        let setting = self.setting(line);
        let (start, end) = line.wire.send(bytes, setting.baud, &mut self.outbox);
        let burst = Burst { bytes: bytes.into(), setting, start, end };
        let Some(port) = &self.port else { return self.deliver(line, burst) };
        self.transmitting.push_back((port.send(bytes.len(), end - start), burst));
        ControlFlow::Continue(())
    }

    fn finish_next(&mut self, line: &mut Shared) -> ControlFlow<()> {
        match (self.transmitting.pop_front(), &self.port) {
            (Some((transmitting, burst)), Some(port)) if !port.has_corrupted(&transmitting) => {
                return self.deliver(line, burst);
            }
            _ => line.wire.stats.spoilt_frames += 1,
        }
        ControlFlow::Continue(())
    }

    fn deliver(&mut self, line: &mut Shared, burst: Burst) -> ControlFlow<()> {
        match line.framing {
            Framing::Hdlc => {
                self.take_native(line, &burst);
                self.take_text(line, &burst);
                if burst.setting.format != Some(Format::SevenEven) {
                    self.frames.push(&burst.bytes);
                }
                while let Some(frame) = self.frames.next_frame() {
                    self.take_frame(line, &frame, &burst);
                }
            }
            Framing::Wrapper => {
                self.packets.push(&burst.bytes);
                while let Some(packet) = self.packets.next_packet() {
                    self.take_packet(line, &packet)?;
                }
            }
        }
        ControlFlow::Continue(())
    }

    fn take_native(&mut self, Shared { wire, bus, .. }: &mut Shared, burst: &Burst) {
        if !bus.has_native_meters() || !wire.delivers(Framing::Hdlc, burst.bytes.len()) {
            return;
        }
        let mut turns = bus.hear_native(burst.setting, wire.spec.baud, &burst.bytes).into_iter();
        let Some((meter, signal, mut bytes)) = turns.next() else { return };
        // Answers that are sent at once mix, and a 0 bit overrides a 1 bit.
        for (_, _, other) in turns {
            bytes.resize(bytes.len().max(other.len()), 0xFF);
            bytes.iter_mut().zip(other).for_each(|(byte, other)| *byte &= other);
        }
        let (babbles, delay) = {
            let quirks = &meter.state().spec.quirks;
            (quirks.babbles, quirks.reply_delay)
        };
        wire.stats.turns += 1;
        wire.turn_around(meter.address(), delay);
        let bytes = if babbles { wire.babble(bytes.len()) } else { bytes };
        wire.reply(Framing::Hdlc, bytes, Some(signal), &mut self.outbox);
    }

    fn take_text(&mut self, Shared { wire, bus, .. }: &mut Shared, burst: &Burst) {
        let mut bytes = burst.bytes.clone();
        if burst.setting.format != Some(Format::EightNone) {
            add_parity(&mut bytes);
        }
        // The loss is drawn once for all meters, and only if the bytes form a message.
        let mut is_delivered = None;
        let mut is_whole = || *is_delivered.get_or_insert_with(|| wire.delivers(Framing::Hdlc, bytes.len()));
        let mut turns = bus.hear_text(burst.setting, &bytes, burst.end, &mut is_whole);
        let is_collision = turns.len() > 1;
        let Some((meter, outgoing)) = turns.pop() else { return };
        let (is_garbage, mut delay) = {
            let quirks = &meter.state().spec.quirks;
            (is_collision || quirks.babbles, Some(quirks.reply_delay))
        };
        wire.stats.turns += 1;
        for mut message in outgoing {
            match delay.take() {
                Some(delay) => wire.turn_around(meter.address(), delay + message.pause),
                None => wire.pause(message.pause),
            }
            add_parity(&mut message.bytes);
            if is_garbage {
                message.bytes.iter_mut().for_each(|byte| *byte |= 0xF8);
            }
            let signal = Signal { baud: message.baud, format: Format::SevenEven };
            wire.reply(Framing::Hdlc, message.bytes, Some(signal), &mut self.outbox);
        }
    }

    fn take_frame(&mut self, Shared { wire, bus, .. }: &mut Shared, frame: &hdlc::Frame, burst: &Burst) {
        const FRAME_OVERHEAD: usize = 12;
        wire.stats.turns += u64::from(frame.poll);
        let is_whole = wire.delivers(Framing::Hdlc, FRAME_OVERHEAD + frame.information.len());
        let baud = burst.setting.baud;
        let is_line_speed = wire.spec.baud == baud || wire.spec.baud == 0;
        let signal = self.port.is_some().then_some(Signal { baud, format: Format::EightNone });
        let mut turns = Vec::new();
        for node in bus.addressed(frame.destination, baud, is_line_speed, burst.start) {
            let response = node.receive(frame, is_whole, wire.silence);
            let pace = || node.meter.state().spec.quirks.reply_delay;
            turns.extend((!response.frames.is_empty()).then(|| (node.meter.address(), response, pace())));
        }
        // Meters with the same address and the same reply delay transmit at the same time.
        for simultaneous in turns.chunk_by(|one, other| one.2 == other.2) {
            let (address, response, _) = &simultaneous[0];
            wire.turn_around(*address, response.delay);
            for reply in response.frames.iter().map(hdlc::Frame::to_bytes) {
                let mut bytes = if response.is_garbage { wire.babble(reply.len()) } else { reply };
                for other in simultaneous[1..].iter().flat_map(|(_, other, _)| &other.frames) {
                    collide(&mut bytes, &other.to_bytes());
                }
                wire.reply(Framing::Hdlc, bytes, signal, &mut self.outbox);
            }
        }
    }

    fn take_packet(&mut self, Shared { wire, bus, .. }: &mut Shared, packet: &Packet) -> ControlFlow<()> {
        wire.stats.turns += 1;
        let Some(meter) =
            bus.first_meter().filter(|meter| self.peer.get_or_insert_with(|| (*meter).clone()) == *meter)
        else {
            return ControlFlow::Break(());
        };
        if !wire.delivers(Framing::Wrapper, packet.apdu.len()) || packet.destination != LOGICAL_DEVICE {
            return ControlFlow::Continue(());
        }
        match self.sessions.handle(meter, packet.source, &packet.apdu) {
            Reply::Apdu(apdu) => {
                let quirks = &meter.state().spec.quirks;
                let reply = Packet { source: LOGICAL_DEVICE, destination: packet.source, apdu }.to_bytes();
                let bytes = if quirks.babbles { wire.babble(reply.len()) } else { reply };
                wire.turn_around(meter.address(), quirks.reply_delay);
                wire.reply(Framing::Wrapper, bytes, None, &mut self.outbox);
                ControlFlow::Continue(())
            }
            Reply::Silence => ControlFlow::Continue(()),
            Reply::HangUp => ControlFlow::Break(()),
        }
    }
}
