//! A session's line: opens it, moves its bytes, and shows them in the frame trace.

use super::{error::Failure, push_frames::Tap};
use crate::{
    collect::{
        context::Collector,
        inbox::{Inbox, PushOrigin},
    },
    config::{Access, Bus, Format, Meter},
    link::{Line, monitor},
};
use std::{io, sync::Arc, time::Duration};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::{Instant, sleep, timeout, timeout_at},
};
use tracing::trace;

const WRITE_TIMEOUT: Duration = Duration::from_secs(60);

/// Opens the line of a meter, or of the bus if no meter is given. Pushes on the line are received,
/// whoever reads it.
pub(crate) async fn open_line(collector: &Collector, bus: &Bus, meter: Option<&Meter>) -> io::Result<Line> {
    let line = match collector.base_node.as_ref().zip(meter.and_then(|meter| meter.node.as_ref())) {
        Some((base_node, node)) => base_node.attach(node).await?,
        None => collector.dialer.dial(bus, meter.and_then(|meter| meter.host.as_ref())).await?,
    };
    Ok(tap(collector, line, bus, meter))
}

/// Wraps an open line, so that pushes on it are received.
pub(crate) fn tap(collector: &Collector, line: Line, bus: &Bus, meter: Option<&Meter>) -> Line {
    // A ciphered P1 telegram looks like a push, and is none.
    let is_here = |other: &&Arc<Meter>| other.bus.name == bus.name;
    let owner = meter.or_else(|| collector.config.meters.values().find(is_here).map(|it| &**it));
    if owner.map_or(bus.protocol, |it| it.bus.protocol).only_talks() {
        return line;
    }
    let meter = meter.filter(|_| !bus.is_shared()).map(|meter| meter.name.clone());
    // A shared line stays open after the visit to a meter that has a framing of its own.
    let configured = collector.config.buses.get(&bus.name).filter(|_| bus.is_shared());
    Box::new(Tap::new(
        line,
        collector.inbox.clone(),
        PushOrigin::Line { bus: bus.name.clone(), meter },
        configured.map_or(bus.framing, |bus| bus.framing),
        bus.loses_packets(),
        collector.heartbeat.clone(),
    ))
}

pub(super) struct Channel<'a> {
    collector: &'a Collector,
    meter: &'a Meter,
    line: &'a mut Option<Line>,
    /// The sans-IO clients count their time from this instant.
    origin: Instant,
    hides_frames: bool,
}

impl<'a> Channel<'a> {
    pub(super) fn new(collector: &'a Collector, meter: &'a Meter, line: &'a mut Option<Line>) -> Self {
        Self { collector, meter, line, origin: Instant::now(), hides_frames: false }
    }

    /// Opens the line, unless it is open.
    pub(super) async fn open(&mut self) -> Result<(), Failure> {
        if self.line.is_none() {
            let line = open_line(self.collector, &self.meter.bus, Some(self.meter)).await;
            *self.line = Some(line.map_err(Failure::NoLine)?);
        }
        Ok(())
    }

    pub(super) fn close(&mut self) {
        *self.line = None;
    }

    /// Closes a line that has failed. An unplugged adapter gets its old name back only once it is closed.
    pub(super) fn lose(&mut self, error: io::Error) -> Failure {
        self.close();
        Failure::LineLost(error)
    }

    pub(super) async fn configure(&mut self, baud: u32, format: Format) -> Result<(), Failure> {
        let Some(line) = self.line.as_mut() else { return Ok(()) };
        line.configure(baud, format).await.map_err(|error| self.lose(error))
    }

    /// The silence that must come before each frame.
    pub(super) fn pause(&self) -> Duration {
        self.meter.bus.pause.or_else(|| Some(self.line.as_ref()?.turnaround())).unwrap_or_default()
    }

    /// Keeps all further frames out of the trace, because what is sent may hold a secret.
    pub(super) fn hide_frames(&mut self) {
        self.hides_frames = true;
    }

    /// Returns `None` if the line is closed. The line monitor deciphers frames with `access`.
    pub(super) fn wire<'w>(&'w mut self, access: &'w Arc<Access>) -> Option<Wire<'w>> {
        let (meter, origin, is_secret) = (self.meter, self.origin, self.hides_frames);
        Some(Wire {
            line: self.line.as_mut()?,
            inbox: &self.collector.inbox,
            meter,
            access,
            origin,
            is_secret,
            buffer: vec![0; 4096],
        })
    }
}

/// The line during one request.
pub(super) struct Wire<'w> {
    line: &'w mut Line,
    inbox: &'w Inbox,
    meter: &'w Meter,
    access: &'w Arc<Access>,
    origin: Instant,
    /// A secret has been sent. An echo would repeat it, so what comes back is hidden too.
    is_secret: bool,
    buffer: Vec<u8>,
}

impl Wire<'_> {
    /// The time to give to a sans-IO client.
    pub(super) fn now(&self) -> Duration {
        self.origin.elapsed()
    }

    pub(super) async fn configure(&mut self, baud: u32, format: Format) -> io::Result<()> {
        self.line.configure(baud, format).await
    }

    pub(super) async fn send(&mut self, bytes: &[u8], is_secret: bool, pause: Duration) -> io::Result<()> {
        self.is_secret |= is_secret;
        if !pause.is_zero() {
            sleep(pause).await;
        }
        self.show(true, bytes);
        timeout(WRITE_TIMEOUT, self.line.write_all(bytes)).await?
    }

    /// Returns the bytes and the time of their arrival. There are no bytes if `until` has come first.
    pub(super) async fn receive(&mut self, until: Duration) -> io::Result<(&[u8], Duration)> {
        let Ok(read) = timeout_at(self.origin + until, self.line.read(&mut self.buffer)).await else {
            return Ok((&[], self.now()));
        };
        // A push among these bytes is stored first, so that the visit does not report its alarm as well.
        self.inbox.flush().await;
        match &self.buffer[..read?] {
            [] => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the other end hung up")),
            bytes => {
                self.show(false, bytes);
                Ok((bytes, self.now()))
            }
        }
    }

    fn show(&self, is_sent: bool, bytes: &[u8]) {
        monitor::note(self.meter, self.access, is_sent, self.is_secret, bytes);
        let direction = if is_sent { "sent" } else { "heard" };
        if self.is_secret {
            trace!(target: "frames", "{direction} {} bytes, hidden because they may hold a secret", bytes.len());
        } else {
            trace!(target: "frames", "{direction} {}", hex::encode(bytes));
        }
    }
}
