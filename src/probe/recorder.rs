//! A line that keeps what passes it. That shows at once whether anything answers, whichever driver asks.

use crate::{
    config::{Bus, Format, Host},
    link::{Dialer, Line, Port},
    system::locked,
};
use futures_util::future::BoxFuture;
use std::{
    io,
    pin::Pin,
    sync::{Arc, Mutex},
    task::{Context, Poll, ready},
    time::Duration,
};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::{Instant, sleep, sleep_until},
};

/// Of what has been heard, at least half of this is kept. Two of the longest telegrams fit.
const MAX_HEARD: usize = 64 << 10;

pub(super) struct Recorder {
    dialer: Arc<dyn Dialer>,
    record: Arc<Mutex<Record>>,
}

#[derive(Default)]
struct Record {
    heard: Vec<u8>,
    /// Where the present step begins in `heard`.
    mark: usize,
    /// What the present step has sent.
    sent: Vec<u8>,
    /// When it has last written, and how many bytes.
    last_write: Option<(Instant, usize)>,
}

impl Recorder {
    pub(super) fn new(dialer: Arc<dyn Dialer>) -> Self {
        Self { dialer, record: Arc::default() }
    }

    pub(super) fn begin_step(&self) {
        let mut record = locked(&self.record);
        (record.mark, record.sent, record.last_write) = (record.heard.len(), Vec::new(), None);
    }

    pub(super) fn heard(&self) -> Vec<u8> {
        locked(&self.record).heard.clone()
    }

    /// What the present step has heard after its own echo.
    pub(super) fn answer(&self) -> Vec<u8> {
        let record = locked(&self.record);
        let heard = &record.heard[record.mark..];
        // A port may add or remove the parity bit.
        let same =
            heard.iter().zip(&record.sent).take_while(|(one, other)| (*one ^ *other) & 0x7F == 0).count();
        let is_echo = same == heard.len().min(record.sent.len());
        heard[if is_echo { same } else { 0 }..].to_vec()
    }

    /// An RS-485 adapter may give a byte of zeros or ones when it changes direction.
    pub(super) fn has_answer(&self) -> bool {
        self.answer().iter().any(|byte| ![0x00, 0xFF].contains(byte))
    }

    /// Returns if nothing has begun to answer within `patience` after the last request. Otherwise it never returns.
    pub(super) async fn silence(&self, patience: Duration, byte_time: Duration) {
        while !self.has_answer() {
            let last_write = locked(&self.record).last_write;
            match last_write.map(|(at, count)| at + byte_time * count as u32 + patience) {
                Some(end) if end <= Instant::now() => return,
                Some(end) => sleep_until(end).await,
                None => sleep(patience / 4).await,
            }
        }
        std::future::pending().await
    }
}

impl Dialer for Recorder {
    fn dial<'a>(&'a self, bus: &'a Bus, host: Option<&'a Host>) -> BoxFuture<'a, io::Result<Line>> {
        Box::pin(async move {
            let line = self.dialer.dial(bus, host).await?;
            Ok(Box::new(Recorded { line, record: self.record.clone() }) as Line)
        })
    }
}

struct Recorded {
    line: Line,
    record: Arc<Mutex<Record>>,
}

impl Port for Recorded {
    fn turnaround(&self) -> Duration {
        self.line.turnaround()
    }

    fn configure(&mut self, baud: u32, format: Format) -> BoxFuture<'_, io::Result<()>> {
        self.line.configure(baud, format)
    }
}

impl AsyncRead for Recorded {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.line).poll_read(context, buffer))?;
        let mut record = locked(&self.record);
        record.heard.extend_from_slice(&buffer.filled()[before..]);
        if record.heard.len() > MAX_HEARD {
            record.heard.drain(..MAX_HEARD / 2);
            record.mark = record.mark.saturating_sub(MAX_HEARD / 2);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Recorded {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let count = ready!(Pin::new(&mut self.line).poll_write(context, bytes))?;
        let mut record = locked(&self.record);
        record.sent.extend_from_slice(&bytes[..count]);
        record.last_write = Some((Instant::now(), count));
        Poll::Ready(Ok(count))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.line).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.line).poll_shutdown(context)
    }
}
