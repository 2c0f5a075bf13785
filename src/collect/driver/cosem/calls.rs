//! Calls many HDLC addresses without waiting for each, and works out which of them are surely empty.

use super::link;
use crate::{
    collect::{
        context::Collector,
        driver::{
            channel::Wire,
            error::Failure,
            iec21::SignOn,
            session::{History, Session},
        },
    },
    command::{Calls, Heard},
    config::Meter,
    link::Line,
};
use dlms::hdlc::{Address, Control, Deframer, Frame};
use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    io,
    time::Duration,
};

/// Bytes with less silence between them belong together. A USB adapter holds bytes back for 16 ms.
const LEAST_SILENCE: Duration = Duration::from_millis(25);
/// The time of a call and its answer on the line, in bytes.
const CALL_AND_ANSWER: u32 = 60;
/// On a line that is never silent, listening ends after this many bytes.
const MOST_BYTES: usize = 256;

pub(crate) async fn call_all(
    collector: &Collector,
    caller: &Meter,
    line: &mut Option<Line>,
    calls: &Calls,
) -> Result<Heard, Failure> {
    let mut session = Session::new(collector, caller, line, History::default());
    session.channel.open().await?;
    let byte_time = link::prepare_line(&mut session, &mut SignOn::default(), false).await?;
    let client = Address::client(caller.access.client).map_err(|error| link::unusable(error.to_string()))?;
    let gap = calls.gap.max(session.channel.pause());
    let wire = session.channel.wire(&caller.access).ok_or_else(Failure::not_connected)?;
    let (waiting, (sent, answered, in_doubt)) =
        (calls.addresses.iter().copied().collect(), Default::default());
    let longest = caller.bus.timeout + byte_time * CALL_AND_ANSWER;
    let width = calls.width;
    let round = Round { wire, client, width, byte_time, gap, longest, waiting, sent, answered, in_doubt };
    let heard = round.run().await;
    heard.map_err(|error| session.channel.lose(error))
}

struct Round<'w> {
    wire: Wire<'w>,
    client: Address,
    width: u8,
    byte_time: Duration,
    gap: Duration,
    /// The most time from a call to the end of its answer.
    longest: Duration,
    waiting: VecDeque<u16>,
    /// Each call with its time, in order.
    sent: Vec<(u16, Duration)>,
    /// How long each answer has taken.
    answered: BTreeMap<u16, Duration>,
    in_doubt: BTreeSet<u16>,
}

impl Round<'_> {
    async fn run(mut self) -> io::Result<Heard> {
        loop {
            let until = match (self.waiting.pop_front(), self.sent.last()) {
                (Some(address), _) if self.answered.contains_key(&address) => continue,
                (Some(address), _) => {
                    self.sent.push((address, self.wire.now()));
                    self.send(address, Control::Snrm).await? + self.gap
                }
                (None, Some(&(_, last))) if self.wire.now() < last + self.longest => last + self.longest,
                (None, _) => break,
            };
            let (bytes, began) = self.listen(until).await?;
            self.take(&bytes, began);
        }
        // A meter may refuse the next client while a link is open.
        for (address, took) in self.answered.clone() {
            let until = self.send(address, Control::Disc).await? + took + self.gap;
            while self.wire.now() < until
                && frames(&self.listen(until).await?.0).all(|it| it.source == self.client)
            {}
        }
        self.in_doubt.retain(|address| !self.answered.contains_key(address));
        Ok(Heard {
            answered: self.answered.into_keys().collect(),
            in_doubt: self.in_doubt.into_iter().collect(),
        })
    }

    /// Returns the time at which the frame has left.
    async fn send(&mut self, address: u16, control: Control) -> io::Result<Duration> {
        let Ok(server) = Address::new(1, address, self.width) else { return Ok(self.wire.now()) };
        let bytes = Frame::new(server, self.client, control).to_bytes();
        self.wire.send(&bytes, false, Duration::ZERO).await?;
        Ok(self.wire.now() + self.byte_time * bytes.len() as u32)
    }

    /// Waits until `until`, or until an answer has ended. Returns the bytes, and when the first of them came.
    async fn listen(&mut self, until: Duration) -> io::Result<(Vec<u8>, Duration)> {
        let (mut heard, mut began, mut end) = (Vec::new(), None, until);
        let silence = LEAST_SILENCE.max(4 * self.byte_time);
        while heard.len() < MOST_BYTES {
            let (bytes @ [_, ..], now) = self.wire.receive(end).await? else { break };
            heard.extend_from_slice(bytes);
            began.get_or_insert(now);
            // The echo of a call does not end the wait for its answer.
            end = if self.is_echo(&heard) { until.max(now + silence) } else { now + silence };
        }
        Ok((heard, began.unwrap_or(until)))
    }

    fn is_echo(&self, bytes: &[u8]) -> bool {
        let echoes = frames(bytes).filter(|frame| frame.source == self.client);
        echoes.map(|frame| frame.to_bytes().len()).sum::<usize>() >= bytes.len()
    }

    fn take(&mut self, bytes: &[u8], began: Duration) {
        let mut explained = 0;
        for frame in frames(bytes) {
            let address = frame.source.physical();
            let call = self.sent.iter().position(|(called, _)| *called == address);
            match (frame.control, call) {
                (Control::Snrm, _) if frame.source == self.client => {}
                (Control::Ua | Control::Dm, Some(place)) => self.note_answer(place),
                _ => continue,
            }
            explained += frame.to_bytes().len();
        }
        if explained < bytes.len() {
            let recent = self.sent.iter().filter(|(_, sent)| *sent + self.longest >= began);
            self.in_doubt.extend(recent.map(|(address, _)| *address));
        }
    }

    /// The calls that have left since may have met this answer on the wire, so they are made again.
    fn note_answer(&mut self, place: usize) {
        let (address, sent) = self.sent[place];
        if self.answered.insert(address, (self.wire.now() - sent).min(self.longest)).is_none() {
            let since = BTreeSet::from_iter(self.sent[place + 1..].iter().map(|(address, _)| *address));
            let again = Vec::from_iter(since.into_iter().filter(|address| !self.waiting.contains(address)));
            self.waiting.extend(again);
        }
    }
}

fn frames(bytes: &[u8]) -> impl Iterator<Item = Frame> + use<> {
    let mut deframer = Deframer::new();
    deframer.push(bytes);
    std::iter::from_fn(move || deframer.next_frame())
}
