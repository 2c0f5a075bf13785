//! The requests to one meter, and the telegrams that they bring.

use crate::{
    collect::driver::{
        error::Failure,
        native::{
            client::Answer,
            link::{Link, Request},
        },
        session::Session,
    },
    config::Meter,
    model::{Cause, Utc},
};
use native::mbus::{ANY_METER, Frame, HIGHEST_PRIMARY, NoRecords, SELECTED, Secondary, Telegram};

const MAX_TELEGRAMS: usize = 64;
/// A telegram is asked for at most this often, however many answers are lost.
const MAX_REPEATS: u32 = 12;

#[derive(Clone, Copy)]
pub(super) enum Target {
    Primary(u8),
    Secondary(Secondary),
}

impl Target {
    pub(super) fn of(meter: &Meter) -> Self {
        let primary = Self::Primary(meter.address.try_into().unwrap_or(ANY_METER));
        meter.long_address.map_or(primary, |address| Self::Secondary(Secondary(address)))
    }

    fn address(self) -> u8 {
        if let Self::Primary(address) = self { address } else { SELECTED }
    }

    /// A selected meter answers with its own primary address, so only its identity tells who it is.
    fn has_sent(self, address: u8, identity: Option<Secondary>) -> bool {
        match self {
            Self::Primary(own) => own == address || own > HIGHEST_PRIMARY,
            Self::Secondary(mask) => identity.is_none_or(|identity| identity.fits(mask)),
        }
    }
}

/// One answer to a request for data.
pub(super) struct Reply {
    pub(super) address: u8,
    pub(super) identity: Option<Secondary>,
    ci: u8,
    data: Vec<u8>,
}

impl Reply {
    /// Returns the answer at the start of `bytes`, with its length.
    fn find(bytes: &[u8]) -> Option<(Self, usize)> {
        let (frame @ Frame::Long { address, ci, data, .. }, length) = Frame::decode(bytes).ok()? else {
            return None;
        };
        let identity = Telegram::identity_in(ci, data);
        frame.is_answer().then(|| (Self { address, identity, ci, data: data.to_vec() }, length))
    }

    /// Without an identity, readings could be stored for the wrong device.
    fn telegram(&self) -> Result<(Secondary, Telegram), Failure> {
        let telegram = Telegram::decode(self.ci, &self.data).map_err(failure)?;
        Ok((self.identity.ok_or_else(|| failure(NoRecords::Layout(self.ci)))?, telegram))
    }
}

/// The telegrams of one pass through the meter's data.
pub(super) struct Readout {
    pub(super) identity: Secondary,
    /// There is at least one. Each comes with the unit's time at its arrival.
    pub(super) telegrams: Vec<(Telegram, Utc)>,
    /// The meter has no further telegram.
    pub(super) is_whole: bool,
}

#[derive(Default)]
pub(super) struct Dialogue {
    link: Link,
}

impl Dialogue {
    /// Returns the meter to its first telegram.
    pub(super) async fn begin(&mut self, session: &mut Session<'_>, target: Target) -> Answer<()> {
        let (name, bytes) = match target {
            Target::Primary(address) => ("the reset of its link", Frame::reset(address)),
            Target::Secondary(mask) => ("its selection", Frame::select(mask)),
        };
        self.link.ask(session, acknowledged(name, &bytes)).await.map(drop)
    }

    /// An acknowledgement names no meter, so a stray one may hide that the next reset is lost. A meter that is
    /// left as it is would then repeat its last telegram, however old that is.
    pub(super) async fn end(&mut self, session: &mut Session<'_>, target: Target) {
        let bytes = Frame::reset(target.address());
        let once = Request { changes_meter: true, ..acknowledged("the reset of its link", &bytes) };
        let _ = self.link.ask(session, once).await;
    }

    /// Takes only an answer that fits `identity`. The link repeats a request as it is, which repeats the telegram.
    pub(super) async fn ask(
        &mut self,
        session: &mut Session<'_>,
        target: Target,
        identity: Secondary,
        fcb: bool,
    ) -> Answer<Reply> {
        let recognise = |bytes: &[u8]| {
            let (reply, length) = Reply::find(bytes)?;
            let is_same = reply.identity.is_none_or(|it| it.fits(identity));
            (is_same && target.has_sent(reply.address, reply.identity)).then_some(length)
        };
        let bytes = Frame::request(target.address(), fcb);
        // Two answers to one request may differ in the access number, so `read` tells repeats by their records.
        let request =
            Request { is_self_describing: true, ..Request::new("the request for data", &bytes, &recognise) };
        let answer = self.link.ask(session, request).await?;
        Ok(Reply::find(&answer).ok_or(Failure::Protocol(dlms::client::Error::Garbled))?.0)
    }

    /// Fails only if the first telegram does not come.
    pub(super) async fn read(&mut self, session: &mut Session<'_>, target: Target) -> Answer<Readout> {
        self.begin(session, target).await?;
        let (identity, first) = self.ask(session, target, Secondary::ANY, true).await?.telegram()?;
        let is_whole = !first.has_more;
        let mut readout =
            Readout { identity, telegrams: vec![(first, session.collector.clock.now())], is_whole };
        let mut repeats = 0;
        while !readout.is_whole && readout.telegrams.len() < MAX_TELEGRAMS && repeats < MAX_REPEATS {
            let fcb = readout.telegrams.len().is_multiple_of(2);
            let reply = self.ask(session, target, identity.id_only(), fcb).await;
            let Some((_, telegram)) = reply.ok().and_then(|reply| reply.telegram().ok()) else { break };
            let is_repeat_of = |(place, (earlier, _)): (usize, &(Telegram, _))| {
                earlier.is_like(&telegram) && (place == 0 || !earlier.has_other_makers_data(&telegram))
            };
            if readout.telegrams.iter().enumerate().any(is_repeat_of) {
                // Some meters announce a further telegram and then begin again. But this may also be a copy of
                // an earlier answer, or one that has come late.
                repeats += 1;
                readout.is_whole = repeats >= 2 + session.losses.count;
            } else {
                (readout.is_whole, repeats) = (!telegram.has_more, 0);
                readout.telegrams.push((telegram, session.collector.clock.now()));
            }
        }
        Ok(readout)
    }
}

fn acknowledged<'r>(name: &'r str, bytes: &'r [u8]) -> Request<'r> {
    // If further bytes follow, the E5 is a part of something else.
    fn recognise(bytes: &[u8]) -> Option<usize> {
        (Frame::decode(bytes) == Ok((Frame::Acknowledgement, bytes.len()))).then_some(1)
    }
    // To send the request again would prove nothing, because all acknowledgements are alike.
    Request { is_self_describing: true, ..Request::new(name, bytes, &recognise) }
}

fn failure(why: NoRecords) -> Failure {
    let (cause, advice) = match why {
        _ if why.is_transient() => (
            Cause::RequestFailed,
            "It is tried again later. A meter on a battery may allow only a few readouts a day, so lengthen \
             `load` and `instant` under [schedule].",
        ),
        NoRecords::Encrypted(_) => (
            Cause::BadData,
            "The unit does not decrypt M-Bus. Switch encryption off with the maker's tool, or give the key to the \
             wireless gateway.",
        ),
        NoRecords::Layout(_) => (
            Cause::BadData,
            "With the maker's tool, set the meter to send variable data with the long header, low byte first (CI 72).",
        ),
        _ => (Cause::BadData, "Run with --trace-frames, and show the trace to the meter's maker."),
    };
    Failure::Advised { cause, detail: why.to_string(), advice: advice.to_owned() }
}
