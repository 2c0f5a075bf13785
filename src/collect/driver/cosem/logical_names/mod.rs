//! GET, SET and ACTION on objects that are given by their logical names, and what is done when one fails.
//! For a meter that uses short names, the client of `dlms` sends them as READ and WRITE.

mod association;
mod connection;
mod diagnosis;
mod evidence;
mod referencing;
mod risks;
mod short_names;

use super::Answer;
use crate::{
    collect::driver::{
        error::{Failure, Refusal},
        session::{LineQuality, Session, SessionEnd},
    },
    config::{Bus, Framing, Medium},
    model::{MeterState, RiskyFeature, Utc, Workarounds},
};
use association::Association;
use dlms::{
    Attribute, Data, Get, Method,
    client::{Client, Error, Reply, Request},
    short_names::ObjectList,
};
use short_names::Check;
use tracing::debug;

/// Noise does not make the frames shorter than this.
const MIN_NOISY_FRAME: u16 = 128;

/// Each service opens the association if it is not open.
#[derive(Default)]
pub(super) struct LogicalNames {
    association: Association,
}

impl LogicalNames {
    pub(super) fn baud(&self, bus: &Bus) -> u32 {
        self.association.connection.sign_on.baud(bus)
    }

    /// This is assumed until the meter's conformance block says otherwise.
    pub(super) fn has_selective_access(&self) -> bool {
        self.association.connection.client.as_ref().is_none_or(Client::takes_selection)
    }

    pub(super) fn has_general_blocks(&self) -> bool {
        self.association.connection.client.as_ref().is_some_and(Client::takes_general_blocks)
    }

    pub(super) async fn ensure_open(&mut self, session: &mut Session<'_>) -> Result<(), Failure> {
        self.association.ensure_open(session).await
    }

    /// The objects of the open association, if it uses short names.
    pub(super) fn short_names(&self) -> Option<&ObjectList> {
        self.association.connection.client.as_ref()?.short_names()
    }

    /// Reads the list of short names again if it is a kept list of at least this age, in seconds. Returns whether
    /// it has changed.
    pub(super) async fn renew_short_names(
        &mut self,
        session: &mut Session<'_>,
        age: i64,
    ) -> Result<bool, Failure> {
        let now = session.collector.clock.now();
        let is_due = |names: &short_names::ShortNames| {
            names.kept_since().is_some_and(|Utc(read)| (now.0 - read).abs() >= age)
        };
        if !is_due(&self.association.short_names) {
            return Ok(false);
        }
        self.association.ensure_open(session).await?;
        let Association { connection, short_names, .. } = &mut self.association;
        Ok(is_due(short_names) && short_names.renew(connection, session, &[]).await?)
    }

    /// Returns one answer for each item. If the list fails, its items are asked for one by one, so
    /// that a bad object fails alone.
    pub(super) async fn get(
        &mut self,
        session: &mut Session<'_>,
        list: &[Get],
        max_bytes: usize,
    ) -> Result<Vec<Answer>, Failure> {
        let is_avoided = |session: &Session<'_>, feature: RiskyFeature<'_>| {
            session.history.learned.workarounds.avoid(feature, session.collector.clock.now())
        };
        if list.len() > 1
            && !is_avoided(session, RiskyFeature::Lists)
            && let Ok(all) = self.try_get(session, list, max_bytes).await?
        {
            return Ok(all);
        }
        let mut answers = Vec::with_capacity(list.len());
        for item in list.chunks(1) {
            let description = risks::describe(item);
            let feature = risks::feature(item, &description);
            if matches!(feature, RiskyFeature::Request(_)) && is_avoided(session, feature) {
                answers.push(Err(Refusal::Avoided(description)));
                continue;
            }
            let mut answer = self.try_get(session, item, max_bytes).await?;
            // A buffer that is malformed would only be so again, and it is long.
            let may_differ = |refusal: &Refusal| {
                refusal.is_transient() || (refusal.is_inconclusive() && max_bytes == usize::MAX)
            };
            if answer.as_ref().is_err_and(may_differ) && !is_avoided(session, feature) {
                answer = self.try_get(session, item, max_bytes).await?;
            }
            answers.extend(answer.unwrap_or_else(|refusal| vec![Err(refusal)]));
        }
        Ok(answers)
    }

    async fn try_get(
        &mut self,
        session: &mut Session<'_>,
        items: &[Get],
        max_bytes: usize,
    ) -> Result<Result<Vec<Answer>, Refusal>, Failure> {
        Ok(self.request(session, Request::Get(items.to_vec()), max_bytes).await?.and_then(
            |reply| match reply {
                Reply::Get(results) if results.len() == items.len() => {
                    Ok(results.into_iter().map(|result| result.map_err(Refusal::Access)).collect())
                }
                _ => Err(unexpected()),
            },
        ))
    }

    pub(super) async fn set(
        &mut self,
        session: &mut Session<'_>,
        attribute: Attribute,
        value: Data,
    ) -> Result<Result<(), Refusal>, Failure> {
        let request = Request::Set(vec![(attribute, value)]);
        Ok(self.request(session, request, usize::MAX).await?.and_then(|reply| match reply {
            Reply::Set(mut results) => results.pop().ok_or_else(unexpected)?.map_err(Refusal::Access),
            _ => Err(unexpected()),
        }))
    }

    pub(super) async fn invoke(
        &mut self,
        session: &mut Session<'_>,
        method: Method,
        parameter: Option<Data>,
    ) -> Result<Answer, Failure> {
        let request = Request::Action(vec![(method, parameter)]);
        Ok(self.request(session, request, usize::MAX).await?.and_then(|reply| match reply {
            Reply::Action(mut results) => {
                Ok(results.pop().ok_or_else(unexpected)?.map_err(Refusal::Access)?.unwrap_or(Data::Null))
            }
            _ => Err(unexpected()),
        }))
    }

    /// Sends one request, and learns from its failure.
    async fn request(
        &mut self,
        session: &mut Session<'_>,
        request: Request,
        max_bytes: usize,
    ) -> Result<Result<Reply, Refusal>, Failure> {
        self.association.ensure_open(session).await?;
        let has_general_blocks = self.has_general_blocks();
        let Association { connection, short_names, .. } = &mut self.association;
        let result = match short_names.check(connection, session, &request).await {
            Ok(Check::Unanswered(refusal)) => return Ok(Err(refusal)),
            Ok(check) => {
                if let Check::Moved(moved) = check {
                    short_names.renew(connection, session, &moved).await?;
                }
                connection.run_within(session, request.clone(), max_bytes).await
            }
            Err(failure) => Err(failure),
        };
        note_outcome(session, &request, result.as_ref().err());
        let (error, failure) = match result {
            Ok(reply) => {
                session.losses.doubts_identity |= !self.association.connection.is_usable();
                return Ok(Ok(reply));
            }
            Err(Failure::Protocol(error)) => (error.clone(), Failure::Protocol(error)),
            Err(lost @ Failure::LineLost(_)) => (Error::NoAnswer, lost),
            Err(other) => return Err(other),
        };
        debug!(%failure, "a request failed");
        let (bus, learned) = (&session.meter.bus, &mut session.history.learned);
        if let (Request::Get(items), true) = (&request, has_general_blocks) {
            let (request, now) = (risks::fingerprint(items), session.collector.clock.now());
            learned.workarounds.note_failure(RiskyFeature::GeneralBlocks, request, false, now);
        }
        match error {
            Error::Unexpected if bus.framing != Framing::Wrapper => learned.own_invoke_id = true,
            Error::StaleCounter { .. } => learned.counter_in_step = false,
            Error::Garbled => {
                learned.max_info = Some((learned.max_info.unwrap_or(bus.max_info) / 2).max(MIN_NOISY_FRAME));
            }
            _ => {}
        }
        session
            .losses
            .note(Refusal::Request(error), failure, self.association.connection.is_usable())
            .map(Err)
    }

    pub(super) async fn release(&mut self, session: &mut Session<'_>) {
        self.association.close(session).await;
    }

    /// Adds what the frames have shown to the end of a session that has been released.
    pub(super) fn end(
        self,
        mut session: Session<'_>,
        failure: Option<Failure>,
        before: &MeterState,
    ) -> SessionEnd {
        let evidence = &self.association.connection.evidence;
        let failure = failure.map(|failure| diagnosis::diagnose(&mut session, evidence, failure, before));
        let end = session.end(failure);
        let quality = LineQuality {
            has_linked: evidence.has_linked,
            collisions: evidence.collisions(),
            clean_requests: (!evidence.has_retried).then_some(evidence.clean),
            was_noisy: end.quality.was_noisy || evidence.has_retried,
        };
        SessionEnd { quality, system_title: self.association.server_title, ..end }
    }
}

/// Remembers a request that the meter does not survive.
fn note_outcome(session: &mut Session<'_>, request: &Request, failure: Option<&Failure>) {
    let (now, bus) = (session.collector.clock.now(), &session.meter.bus);
    let workarounds = &mut session.history.learned.workarounds;
    let has_dropped = match failure {
        None => {
            if let (Request::Get(items), true) = (request, *workarounds != Workarounds::default()) {
                workarounds.note_success(risks::fingerprint(items), now);
            }
            return;
        }
        // On other lines, it is the adapter or the network that goes, or a call that ends.
        Some(Failure::LineLost(_)) => matches!(bus.medium, Medium::Tcp | Medium::Converter(_)),
        // Without a link or a connection, a meter that has restarted answers the repeated request with an exception.
        Some(Failure::Protocol(Error::LinkRefused | Error::Exception { .. })) => true,
        Some(Failure::Protocol(Error::NoAnswer | Error::OnlyEcho)) => false,
        Some(_) => return,
    };
    let description = match request {
        Request::Get(items) => {
            let description = risks::describe(items);
            workarounds.note_failure(
                risks::feature(items, &description),
                risks::fingerprint(items),
                has_dropped,
                now,
            );
            description
        }
        Request::Set(_) => "a SET".to_owned(),
        _ => "an ACTION".to_owned(),
    };
    session.losses.unanswered = failure.map(|failure| (description, failure.to_string()));
}

pub(super) fn unexpected() -> Refusal {
    Refusal::UnexpectedData("the answer does not match the request".to_owned())
}
