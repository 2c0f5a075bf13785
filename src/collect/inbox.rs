//! The channel from every line and port on which meters push to the one task that stores their pushes.

use crate::{report::Pushes, system::locked};
use std::{
    collections::HashMap,
    fmt,
    net::IpAddr,
    sync::{Arc, Mutex, Weak},
};
use tokio::{
    sync::{Notify, mpsc, watch},
    time::Instant,
};

/// How many reads may wait for the intake. A reader calls [`Inbox::flush`], or at least yields, after
/// each read, so this many wait only if thousands of lines bring pushes at the same moment.
const CAPACITY: usize = 8192;

/// Where a push was received.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum PushOrigin {
    /// The push came to one of the unit's TCP or UDP ports, from this address.
    Peer(IpAddr),
    /// The push came on a bus. `meter` is named if the line belongs to that meter alone.
    Line { bus: String, meter: Option<String> },
}

impl fmt::Display for PushOrigin {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Peer(address) => address.fmt(out),
            Self::Line { bus, .. } => write!(out, "bus {bus}"),
        }
    }
}

/// What the frame around a push says about its sender.
#[derive(Clone, Copy, Debug)]
pub(super) enum SenderAddress {
    Unknown,
    /// The frame names a logical device, and not the physical device that holds it.
    Logical(u16),
    Full {
        physical: u16,
        logical: u16,
    },
}

/// One whole message, without its framing. Only the driver can read its bytes.
pub(crate) struct RawPush {
    pub(super) sender: SenderAddress,
    pub(super) bytes: Vec<u8>,
}

/// The pushes that one read completed, and the state of the line at that moment.
pub(super) struct Received {
    pub(super) origin: PushOrigin,
    /// An error says why some bytes could not be put together to a message.
    pub(super) pushes: Vec<Result<RawPush, String>>,
    /// The unit had lately sent a request on the line, so a bad push is more likely an answer.
    pub(super) awaited_answer: bool,
    /// A head-end was using the bus, so a message that the unit has no keys for is likely an answer to it.
    pub(super) was_passing_through: bool,
}

/// The sending end. It is cheap to clone.
#[derive(Clone)]
pub struct Inbox {
    sender: mpsc::Sender<Received>,
    shared: Arc<Shared>,
}

/// The receiving end, which the intake owns.
pub(crate) struct InboxReceiver {
    receiver: Mutex<mpsc::Receiver<Received>>,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    filled: Notify,
    drained: Notify,
    counts: watch::Sender<Pushes>,
    /// The names of the buses that a head-end is using.
    passing_through: Mutex<Vec<Weak<str>>>,
    /// By name, for the meters that only push.
    heard: Mutex<HashMap<String, Heard>>,
}

/// What has come from a meter since the unit was started.
#[derive(Clone, Copy)]
pub(super) struct Heard {
    /// The time of its last push.
    pub(super) at: Instant,
    pub(super) has_given_totals: bool,
}

/// A bus counts as used by a head-end until this is dropped.
pub(super) struct PassThroughGuard {
    _bus: Arc<str>,
}

pub(crate) fn channel() -> (Inbox, InboxReceiver) {
    let ((sender, receiver), shared) = (mpsc::channel(CAPACITY), Arc::<Shared>::default());
    (Inbox { sender, shared: shared.clone() }, InboxReceiver { receiver: Mutex::new(receiver), shared })
}

impl Inbox {
    /// Never waits, so a push is not lost when its reader is cancelled. Pushes that find the channel
    /// full are counted as limited.
    pub(super) fn send(
        &self,
        origin: &PushOrigin,
        pushes: Vec<Result<RawPush, String>>,
        awaited_answer: bool,
    ) {
        if pushes.is_empty() {
            return;
        }
        let was_passing_through = matches!(origin, PushOrigin::Line { bus, .. }
            if locked(&self.shared.passing_through).iter().filter_map(Weak::upgrade).any(|name| *name == **bus));
        let count = pushes.len() as u64;
        match self.sender.try_send(Received {
            origin: origin.clone(),
            pushes,
            awaited_answer,
            was_passing_through,
        }) {
            Ok(()) => self.shared.filled.notify_one(),
            Err(_) => self.shared.counts.send_modify(|counts| counts.limited += count),
        }
    }

    /// Waits until the intake has dealt with every push that was sent before this call.
    pub(super) async fn flush(&self) {
        let drained = self.shared.drained.notified();
        if self.sender.capacity() < CAPACITY && !self.sender.is_closed() {
            drained.await;
        }
    }

    pub(super) fn begin_pass_through(&self, bus: &str) -> PassThroughGuard {
        let (name, mut buses) = (Arc::from(bus), locked(&self.shared.passing_through));
        buses.retain(|name| name.strong_count() > 0);
        buses.push(Arc::downgrade(&name));
        PassThroughGuard { _bus: name }
    }

    pub(super) fn last_heard(&self, meter: &str) -> Option<Heard> {
        locked(&self.shared.heard).get(meter).copied()
    }

    /// What has become of the pushes so far.
    pub fn counts(&self) -> watch::Receiver<Pushes> {
        self.shared.counts.subscribe()
    }
}

impl InboxReceiver {
    /// Returns when something has been sent since the last call.
    pub(super) async fn filled(&self) {
        self.shared.filled.notified().await;
    }

    /// Calls `handle` with all that is waiting, in the order of sending.
    pub(super) fn drain(&self, mut handle: impl FnMut(Received)) {
        let mut receiver = locked(&self.receiver);
        while let Ok(received) = receiver.try_recv() {
            handle(received);
        }
        self.shared.drained.notify_waiters();
    }

    pub(super) fn note_heard(&self, meter: &str, has_totals: bool) {
        let mut heard = locked(&self.shared.heard);
        let has_given_totals = has_totals || heard.get(meter).is_some_and(|it| it.has_given_totals);
        heard.insert(meter.to_owned(), Heard { at: Instant::now(), has_given_totals });
    }

    pub(super) fn count(&self, change: impl FnOnce(&mut Pushes)) {
        self.shared.counts.send_modify(change);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use futures_util::FutureExt;
    use std::pin::pin;

    fn send(inbox: &Inbox, bus: &str, byte: u8) {
        let push = RawPush { sender: SenderAddress::Unknown, bytes: vec![byte] };
        inbox.send(&PushOrigin::Line { bus: bus.to_owned(), meter: None }, vec![Ok(push)], false);
    }

    #[test]
    fn a_pass_through_counts_as_it_stood_when_the_push_was_received() {
        let (inbox, receiver) = channel();
        send(&inbox, "a", 1);
        let guard = inbox.begin_pass_through("a");
        send(&inbox, "a", 2);
        send(&inbox, "b", 3);
        drop(guard);
        send(&inbox, "a", 4);
        let mut seen = Vec::new();
        receiver.drain(|it| seen.push((it.pushes[0].as_ref().unwrap().bytes[0], it.was_passing_through)));
        assert_eq!(seen, [(1, false), (2, true), (3, false), (4, false)]);
    }

    #[test]
    fn a_reader_waits_only_while_pushes_do() {
        let (inbox, receiver) = channel();
        assert!(inbox.flush().now_or_never().is_some());
        send(&inbox, "a", 1);
        let mut flush = pin!(inbox.flush());
        assert!(flush.as_mut().now_or_never().is_none());
        receiver.drain(drop);
        assert!(flush.now_or_never().is_some());
    }

    #[test]
    fn pushes_that_find_the_channel_full_are_counted() {
        let (inbox, receiver) = channel();
        (0..CAPACITY + 3).for_each(|_| send(&inbox, "a", 1));
        let mut kept = 0;
        receiver.drain(|_| kept += 1);
        assert_eq!((kept, inbox.counts().borrow().limited), (CAPACITY, 3));
    }
}
