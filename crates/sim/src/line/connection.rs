//! One client's connection to a line.

use std::io;
use std::ops::ControlFlow;

use dlms::wrapper::Packet;
use dlms::{hdlc, wrapper};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, sleep_until};

use super::wire::Outbox;
use super::{Framing, Line, Shared};
use crate::session::{LOGICAL_DEVICE, Reply, Sessions};
use crate::{Meter, lock};

#[derive(Default)]
struct Connection {
    frames: hdlc::Deframer,
    packets: wrapper::Deframer,
    /// The meter that the wrapper has reached, which may since have been replaced.
    peer: Option<Meter>,
    sessions: Sessions,
    outbox: Outbox,
}

pub(super) async fn serve(line: Line, mut stream: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<()> {
    lock(&line.0).wire.stats.connections += 1;
    let mut connection = Connection::default();
    let mut buffer = vec![0; 4096];
    loop {
        let due = connection.outbox.next_due();
        tokio::select! {
            // A fixed order keeps runs repeatable.
            biased;
            () = wait_for(due) => stream.write_all(&connection.outbox.take_next()).await?,
            count = stream.read(&mut buffer) => {
                let bytes = &buffer[..count?];
                if bytes.is_empty() || connection.receive(&mut lock(&line.0), bytes).is_break() {
                    return Ok(());
                }
            }
        }
    }
}

async fn wait_for(due: Option<Instant>) {
    match due {
        Some(due) if due > Instant::now() => sleep_until(due).await,
        Some(_) => {}
        None => std::future::pending().await,
    }
}

impl Connection {
    /// Breaks if the meter closes the connection.
    fn receive(&mut self, line: &mut Shared, bytes: &[u8]) -> ControlFlow<()> {
        line.wire.send(bytes, &mut self.outbox);
        match line.framing {
            Framing::Hdlc => {
                self.frames.push(bytes);
                while let Some(frame) = self.frames.next_frame() {
                    self.take_frame(line, &frame);
                }
            }
            Framing::Wrapper => {
                self.packets.push(bytes);
                while let Some(packet) = self.packets.next_packet() {
                    self.take_packet(line, &packet)?;
                }
            }
        }
        ControlFlow::Continue(())
    }

    fn take_frame(&mut self, Shared { wire, bus, .. }: &mut Shared, frame: &hdlc::Frame) {
        const FRAME_OVERHEAD: usize = 12;
        wire.stats.turns += u64::from(frame.poll);
        let is_whole = wire.delivers(Framing::Hdlc, FRAME_OVERHEAD + frame.information.len());
        let Some(tap) = bus.addressed(frame.destination) else { return };
        let turn = tap.receive(frame, is_whole, wire.silence);
        if !turn.frames.is_empty() {
            wire.turn_around(tap.meter.address(), turn.delay);
        }
        for reply in turn.frames.iter().map(hdlc::Frame::to_bytes) {
            let bytes = if turn.is_garbage { wire.babble(reply.len()) } else { reply };
            wire.reply(Framing::Hdlc, bytes, &mut self.outbox);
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
                wire.reply(Framing::Wrapper, bytes, &mut self.outbox);
                ControlFlow::Continue(())
            }
            Reply::Silence => ControlFlow::Continue(()),
            Reply::HangUp => ControlFlow::Break(()),
        }
    }
}
