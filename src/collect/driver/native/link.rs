//! A request and its answer, on a line that echoes, loses, doubles and delays frames.
//!
//! Many answers do not name their request, so a late one could pass for the answer to the next. The link
//! therefore counts the answers that may still come. While `n` of them would fit a request, its answer is
//! believed only after it has come `n + 1` times in a row.

use super::client::Answer;
use crate::{
    collect::driver::{
        error::{Failure, Refusal},
        session::Session,
    },
    config::Medium,
};
use dlms::client::Error;
use std::{io, time::Duration};
use tokio::time::Instant;

/// No answer is expected to be later than this.
const LATEST_ANSWER: Duration = Duration::from_secs(90);
/// A line that sends more than this for one request is taken to babble.
const MAX_BYTES: usize = 4096;
/// How often the answers to one request may differ before it is given up.
const MAX_DIFFERENCES: u8 = 3;

/// Returns the length of the answer with which the bytes begin, if they begin with a whole and sound answer
/// from the right meter.
pub(super) type Recognise<'r> = &'r (dyn Fn(&[u8]) -> Option<usize> + Sync);

#[derive(Clone, Copy)]
pub(super) struct Request<'r> {
    /// What it is for, as in "the request for the clock". Diagnoses show this.
    pub(super) name: &'r str,
    pub(super) bytes: &'r [u8],
    pub(super) recognise: Recognise<'r>,
    /// It holds a password, and is kept out of every trace.
    pub(super) is_secret: bool,
    /// It is sent only once. Its answer proves nothing, so the caller has to read the result back.
    pub(super) changes_meter: bool,
    /// The answer shows by itself what it holds, so no other answer can be mistaken for it.
    pub(super) is_self_describing: bool,
}

impl<'r> Request<'r> {
    pub(super) fn new(name: &'r str, bytes: &'r [u8], recognise: Recognise<'r>) -> Self {
        Self { name, bytes, recognise, is_secret: false, changes_meter: false, is_self_describing: false }
    }
}

/// Answers that have been asked for and have not come.
struct Overdue {
    count: u8,
    asked: Instant,
    /// Another answer to the same request. Without it, nothing is known about their form.
    like: Option<Vec<u8>>,
}

#[derive(Default)]
pub(super) struct Link {
    is_open: bool,
    has_answered: bool,
    /// Whether the line returns what is sent. The first answer shows that.
    echoes: Option<bool>,
    overdue: Vec<Overdue>,
    /// The last request and its answer. A copy of that answer may follow.
    last: (Vec<u8>, Vec<u8>),
}

impl Link {
    /// Opens the line, and gives it the meter's speed and format.
    pub(super) async fn open(&mut self, session: &mut Session<'_>) -> Result<(), Failure> {
        session.channel.open().await?;
        if !std::mem::replace(&mut self.is_open, true) {
            let earlier = session.history.round_trip.overdue;
            self.overdue.extend(earlier.map(|(count, asked)| Overdue { count, asked, like: None }));
            if let Medium::Serial(port) = &session.meter.bus.medium {
                session.channel.configure(session.meter.bus.baud, port.format).await?;
            }
        }
        Ok(())
    }

    /// Returns the answer's frame.
    pub(super) async fn ask(&mut self, session: &mut Session<'_>, request: Request<'_>) -> Answer<Vec<u8>> {
        self.open(session).await?;
        let answer = self.ask_until_believed(session, request).await;
        let count = self.overdue.iter().fold(0_u8, |sum, it| sum.saturating_add(it.count));
        session.history.round_trip.overdue = self.overdue.last().map(|last| (count, last.asked));
        answer
    }

    /// Says what the answer to the request that has just failed would look like. Requests whose answers look
    /// different then need no repeats.
    pub(super) fn expect_late(&mut self, like: Vec<u8>) {
        if let Some(last) = self.overdue.last_mut() {
            last.like.get_or_insert(like);
        }
    }

    async fn ask_until_believed(
        &mut self,
        session: &mut Session<'_>,
        request: Request<'_>,
    ) -> Answer<Vec<u8>> {
        self.overdue.retain(|it| it.asked.elapsed() < LATEST_ANSWER);
        let could_fit =
            |it: &&Overdue| it.like.as_ref().is_none_or(|like| (request.recognise)(like).is_some());
        let strays: usize = self.overdue.iter().filter(could_fit).map(|it| usize::from(it.count)).sum();
        let mut answer = self.ask_with_retries(session, request).await?;
        if !request.changes_meter && !request.is_self_describing {
            let may_be_copy = answer == self.last.1 && request.bytes != self.last.0;
            let needed = strays + usize::from(may_be_copy);
            let (mut repeats, mut differences) = (0, 0);
            while repeats < needed {
                let again = self.ask_with_retries(session, request).await?;
                repeats += 1;
                if again != answer {
                    // One of the two was not for this request, so the answer that was may still be on its way.
                    self.wait_for_silence(session, request).await?;
                    (answer, repeats, differences) = (again, 0, differences + 1);
                }
                if differences == MAX_DIFFERENCES {
                    return Err(Refusal::Request(Error::Garbled).into());
                }
            }
        }
        self.last = (request.bytes.to_vec(), answer.clone());
        Ok(answer)
    }

    async fn ask_with_retries(
        &mut self,
        session: &mut Session<'_>,
        request: Request<'_>,
    ) -> Result<Vec<u8>, Failure> {
        // A meter that has been silent for a while is called only once.
        let is_gone = !self.has_answered && session.history.failures >= 2;
        let retries = if is_gone || request.changes_meter { 0 } else { session.meter.bus.retries };
        let (mut lost, mut error) = (0, Error::NoAnswer);
        let answer = loop {
            match self.ask_once(session, request).await.map_err(|error| session.channel.lose(error))? {
                Ok(answer) => break Some(answer),
                Err(Error::NoAnswer) => {}
                Err(other) => error = other,
            }
            lost += 1;
            // The echo of this request may still come, at any later moment.
            if request.is_secret {
                session.channel.hide_frames();
            }
            if lost > retries {
                break None;
            }
        };
        if lost > 0 {
            session.losses.count += u32::from(self.has_answered);
            // They may all have been slow, and not lost.
            let came = if answer.is_some() { self.wait_for_silence(session, request).await? } else { 0 };
            let count = lost.saturating_sub(came);
            self.overdue.extend((count > 0).then(|| Overdue {
                count,
                asked: Instant::now(),
                like: answer.clone(),
            }));
        }
        self.has_answered |= answer.is_some();
        let is_unanswered = answer.is_none() && self.has_answered;
        session.losses.unanswered = is_unanswered.then(|| (request.name.to_owned(), error.to_string()));
        answer.ok_or(Failure::Protocol(error))
    }

    async fn ask_once(
        &mut self,
        session: &mut Session<'_>,
        request: Request<'_>,
    ) -> io::Result<Result<Vec<u8>, Error>> {
        let (meter, history) = (session.meter, &mut session.history);
        let brief = history.brief_timeout.filter(|_| !self.has_answered);
        let timeout = brief.unwrap_or_else(|| history.round_trip.timeout(&meter.bus));
        // A pause of four characters ends the frame before, whichever meter has sent it.
        let pause = session.channel.pause().max(4 * meter.bus.byte_time());
        let mut wire = session.channel.wire(&meter.access).ok_or(io::ErrorKind::NotConnected)?;
        let mut stale = 0;
        while let count @ 1.. = wire.receive(wire.now() + pause).await?.0.len() {
            stale += count;
            if stale > MAX_BYTES {
                return Ok(Err(Error::Garbled));
            }
        }
        wire.send(request.bytes, request.is_secret, Duration::ZERO).await?;
        let sent = wire.now() + meter.bus.byte_time() * request.bytes.len() as u32;
        let (mut heard, mut until, mut began) = (Vec::new(), sent + timeout, None);
        while heard.len() <= MAX_BYTES {
            let (bytes @ [_, ..], now) = wire.receive(until).await? else { break };
            heard.extend_from_slice(bytes);
            if !request.bytes.starts_with(&heard) {
                began.get_or_insert(now);
            }
            // Noise that trickles in must not keep the line for longer than the longest answer takes.
            until = (now + timeout)
                .min(sent + 4 * timeout + meter.bus.byte_time() * heard.len() as u32)
                .max(until);
            if let Some((start, length)) = self.find(&heard, request) {
                let has_echo = heard[..start].windows(request.bytes.len()).any(|it| it == request.bytes);
                // Junk before the answer may be a damaged echo.
                if has_echo || start == 0 {
                    self.echoes = Some(has_echo || self.echoes == Some(true));
                }
                history.round_trip.measured(began.unwrap_or(now).saturating_sub(sent));
                return Ok(Ok(heard[start..start + length].to_vec()));
            }
        }
        Ok(Err(match &heard[..] {
            [] => Error::NoAnswer,
            echo if echo == request.bytes => Error::OnlyEcho,
            _ => Error::Garbled,
        }))
    }

    /// The place and the length of the first answer. An echo has a sound checksum too, and is skipped.
    fn find(&self, heard: &[u8], request: Request<'_>) -> Option<(usize, usize)> {
        let mut start = 0;
        while let Some(rest @ [_, ..]) = heard.get(start..) {
            let may_be_echo = self.echoes != Some(false);
            if may_be_echo && rest.starts_with(request.bytes) {
                start += request.bytes.len();
            } else if may_be_echo && request.bytes.starts_with(rest) {
                return None;
            } else if let Some(length) = (request.recognise)(rest).filter(|it| (1..=rest.len()).contains(it))
            {
                return Some((start, length));
            } else {
                start += 1;
            }
        }
        None
    }

    /// Drops all that comes until the line is silent. Returns how many answers to the request were among it.
    async fn wait_for_silence(
        &mut self,
        session: &mut Session<'_>,
        request: Request<'_>,
    ) -> Result<u8, Failure> {
        let meter = session.meter;
        let usual = session.history.round_trip.brief_timeout(Default::default());
        let silence = usual.unwrap_or(meter.bus.timeout).min(meter.bus.timeout);
        let mut wire = session.channel.wire(&meter.access).ok_or_else(Failure::not_connected)?;
        let (mut heard, end) = (Vec::new(), wire.now() + LATEST_ANSWER);
        while heard.len() <= MAX_BYTES {
            match wire.receive((wire.now() + silence).min(end)).await {
                Ok(([], _)) => break,
                Ok((bytes, _)) => heard.extend_from_slice(bytes),
                Err(error) => return Err(session.channel.lose(error)),
            }
        }
        let (mut rest, mut count) = (&heard[..], 0_u8);
        while let Some((start, length)) = self.find(rest, request) {
            (rest, count) = (&rest[start + length..], count.saturating_add(1));
        }
        Ok(count)
    }
}
