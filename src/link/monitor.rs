//! A copy of what goes over the lines, kept only while someone watches.

use crate::{
    config::{Access, Framing, Meter},
    model::Protocol,
    system::locked,
};
use std::{
    collections::VecDeque,
    sync::{Arc, Mutex},
    time::Duration,
};
use tokio::{sync::Notify, time::Instant};
use zeroize::Zeroizing;

const MAX_BYTES: usize = 256 << 10;
/// The memory that a piece takes in addition to its bytes.
const OVERHEAD: usize = 160;

static CAPTURE: Mutex<Capture> =
    Mutex::new(Capture { until: None, pieces: VecDeque::new(), bytes: 0, missed: 0 });
static NOTED: Notify = Notify::const_new();

struct Capture {
    until: Option<Instant>,
    pieces: VecDeque<Piece>,
    bytes: usize,
    missed: u64,
}

/// One write or one read.
pub(crate) struct Piece {
    pub(crate) time: jiff::Timestamp,
    pub(crate) bus: String,
    pub(crate) meter: String,
    pub(crate) protocol: Protocol,
    pub(crate) framing: Framing,
    pub(crate) access: Arc<Access>,
    pub(crate) is_sent: bool,
    /// The bytes may contain a password or a key.
    pub(crate) is_secret: bool,
    pub(crate) bytes: Zeroizing<Vec<u8>>,
}

pub(crate) fn note(meter: &Meter, access: &Arc<Access>, is_sent: bool, is_secret: bool, bytes: &[u8]) {
    let mut capture = locked(&CAPTURE);
    let Some(until) = capture.until else { return };
    if until < Instant::now() {
        *capture = Capture { until: None, pieces: VecDeque::new(), bytes: 0, missed: 0 };
        return;
    }
    capture.bytes += bytes.len() + OVERHEAD;
    capture.pieces.push_back(Piece {
        time: jiff::Timestamp::now(),
        bus: meter.bus.name.clone(),
        meter: meter.name.clone(),
        protocol: meter.bus.protocol,
        framing: meter.bus.framing,
        access: access.clone(),
        is_sent,
        is_secret,
        bytes: bytes.to_vec().into(),
    });
    while capture.bytes > MAX_BYTES
        && let Some(oldest) = capture.pieces.pop_front()
    {
        capture.bytes -= oldest.bytes.len() + OVERHEAD;
        capture.missed += 1;
    }
    NOTED.notify_waiters();
}

/// Returns the captured pieces, and how many earlier pieces were dropped for lack of room. The capture
/// continues for `watch_for`.
pub(crate) fn take(watch_for: Duration) -> (VecDeque<Piece>, u64) {
    let fresh =
        Capture { until: Some(Instant::now() + watch_for), pieces: VecDeque::new(), bytes: 0, missed: 0 };
    let Capture { pieces, missed, .. } = std::mem::replace(&mut *locked(&CAPTURE), fresh);
    (pieces, missed)
}

/// Returns once a piece has been noted after this call.
pub(crate) fn noted() -> impl Future<Output = ()> {
    NOTED.notified()
}
