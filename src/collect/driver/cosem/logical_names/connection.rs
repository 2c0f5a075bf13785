//! The link to a meter: opens and closes it, and moves the bytes of each request.

use super::{diagnosis, evidence::Evidence, referencing};
use crate::{
    collect::driver::{cosem::link, error::Failure, iec21::SignOn, session::Session},
    config::{Access, Framing, Medium},
    model::RiskyFeature,
};
use dlms::client::{self, Client, Error, Reply, Request, Settings, Step, Timing};
use dlms::short_names::ObjectList;
use tracing::debug;

const MAX_PDU: u16 = 4000;
/// The longest answer, with its blocks joined. Half a year of a wide load profile fits.
const MAX_REPLY: usize = 2 << 20;
const MAX_LIST: usize = 16;

#[derive(Default)]
pub(super) struct Connection {
    pub(super) client: Option<Client>,
    pub(super) evidence: Evidence,
    /// Only mode E uses it.
    pub(super) sign_on: SignOn,
    /// The first invocation counter that was used on this link.
    pub(super) first_counter: Option<u32>,
    /// The timing of the open link. Its time for an answer follows the round trip.
    timing: Option<Timing>,
}

impl Connection {
    pub(super) fn is_usable(&self) -> bool {
        self.client.as_ref().is_some_and(Client::is_usable)
    }

    /// Opens the line and the link, as the client of `access`.
    pub(super) async fn open(&mut self, session: &mut Session<'_>, access: &Access) -> Result<(), Failure> {
        let (meter, bus) = (session.meter, &session.meter.bus);
        session.channel.open().await?;
        let mut first_error = None;
        for width in link::address_widths(session) {
            let per_byte = link::prepare_line(session, &mut self.sign_on, first_error.is_some()).await?;
            let reply = session.history.round_trip.timeout(bus) + meter.quiet;
            let timing = Timing { reply, per_byte, retries: bus.retries };
            // A meter that has been silent for a while is called once, so that it costs its neighbours little time.
            let calls_once = session.history.failures >= 2 || first_error.is_some();
            // Only a bare SNRM is sure to be answered at once.
            let brief_timeout = session.history.brief_timeout.filter(|_| bus.framing == Framing::Hdlc);
            let calling = Timing {
                reply: brief_timeout.map_or(reply, |brief| brief.min(reply)),
                retries: if calls_once { u8::from(!meter.quiet.is_zero()) } else { bus.retries },
                ..timing
            };
            let settings = settings(session, access, width, calling)?;
            let server =
                if let client::Framing::Hdlc { server, .. } = settings.framing { Some(server) } else { None };
            self.evidence.address(access.client, server);
            let client = self.client.insert(Client::new(settings));
            access.suite.into_iter().for_each(|suite| client.set_suite_id(suite));
            if offers_general_blocks(session) {
                client.set_block_window(bus.window);
            }
            if referencing::is_short(session) {
                client.use_short_names(ObjectList::default());
            }
            (self.first_counter, self.timing) = (None, None);
            match self.run(session, Request::Connect).await {
                Ok(_) => {
                    (self.timing, session.history.brief_timeout) = (Some(timing), None);
                    session.history.learned.address_width = width;
                    self.evidence.has_linked |= server.is_some();
                    return Ok(());
                }
                Err(Failure::Protocol(error)) => first_error = first_error.or(Some(error)),
                Err(other) => return Err(other),
            }
            self.client = None;
        }
        Err(Failure::Protocol(first_error.unwrap_or(Error::NoAnswer)))
    }

    /// Closes the link. The wrapper has no link, so over TCP its connection is closed.
    pub(super) async fn close(&mut self, session: &mut Session<'_>) {
        self.run_last(session, Request::Disconnect).await;
        self.client = None;
        if session.meter.bus.medium == Medium::Tcp && session.meter.bus.framing == Framing::Wrapper {
            session.channel.close();
        }
    }

    /// Sends a release or a disconnect, without retries. Returns whether the meter has confirmed it.
    pub(super) async fn run_last(&mut self, session: &mut Session<'_>, request: Request) -> bool {
        let Some(client) = &mut self.client else { return false };
        let bus = &session.meter.bus;
        let per_byte = self.timing.take().map_or(bus.byte_time(), |timing| timing.per_byte);
        client.set_timing(Timing { reply: session.history.round_trip.timeout(bus), per_byte, retries: 0 });
        let ended = self.run(session, request).await;
        ended
            .inspect_err(|failure| debug!(%failure, "the meter did not confirm the end of the session"))
            .is_ok()
    }

    pub(super) async fn run(
        &mut self,
        session: &mut Session<'_>,
        request: Request,
    ) -> Result<Reply, Failure> {
        self.run_within(session, request, usize::MAX).await
    }

    /// Carries out one request, whose answer may be up to `max_bytes` long.
    pub(super) async fn run_within(
        &mut self,
        session: &mut Session<'_>,
        request: Request,
        max_bytes: usize,
    ) -> Result<Reply, Failure> {
        let (meter, history, access, pause) =
            (session.meter, &mut session.history, session.keys.current(), session.channel.pause());
        let (Some(client), Some(mut wire)) = (&mut self.client, session.channel.wire(access)) else {
            return Err(Failure::not_connected());
        };
        if history.learned.own_invoke_id {
            client.ignore_invoke_ids();
        }
        client.limit_replies(max_bytes);
        if let Some(timing) = self.timing {
            client
                .set_timing(Timing { reply: history.round_trip.timeout(&meter.bus) + meter.quiet, ..timing });
        }
        let is_link_setup = matches!(request, Request::Connect);
        client.start(request);
        let mut timed_out = false;
        let moved = loop {
            match client.poll(wire.now()) {
                Step::Finished(result) => break Ok(result),
                Step::Send { bytes, secret } => {
                    self.evidence.sent();
                    if let Err(error) = wire.send(&bytes, secret, pause).await {
                        break Err(error);
                    }
                }
                Step::Wait { until } => match wire.receive(until).await {
                    Ok(([], _)) => timed_out = true,
                    Ok((bytes, now)) => {
                        self.evidence.received(bytes);
                        client.receive(bytes, now);
                    }
                    Err(error) => break Err(error),
                },
                Step::NeedCounters => {
                    let key = access.key_id.unwrap_or_default();
                    let counters = session.collector.store.counters(key, history.learned.counter_floor)?;
                    self.first_counter.get_or_insert(counters.start);
                    client.grant_counters(counters);
                }
                // The line's tap has received it too.
                Step::Notification(_) => {}
            }
        };
        let result = match moved {
            Ok(result) => result,
            Err(error) => {
                self.client = None;
                return Err(session.channel.lose(error));
            }
        };
        match client.round_trip().filter(|_| result.is_ok()) {
            _ if timed_out && (result.is_ok() || self.timing.is_some()) => {
                history.round_trip.missed(&meter.bus)
            }
            Some(sample) => history.round_trip.measured(sample),
            None => {}
        }
        match &result {
            Err(error) if timed_out => self.evidence.failed(is_link_setup, *error == Error::Garbled),
            _ => self.evidence.succeeded(timed_out),
        }
        // If two meters answer, the answer of one may be taken for the answer of the other.
        if self.evidence.take_clash() {
            Err(diagnosis::clash(meter))
        } else {
            result.map_err(Failure::Protocol)
        }
    }
}

/// General block transfer is offered only where a turn takes seconds. The client also requires authenticated
/// messages, because only their tag shows that no late block of another answer has been joined in.
fn offers_general_blocks(session: &Session<'_>) -> bool {
    let (bus, now) = (&session.meter.bus, session.collector.clock.now());
    bus.loses_packets()
        && bus.framing == Framing::Wrapper
        && bus.window > 1
        && !session.history.learned.workarounds.avoid(RiskyFeature::GeneralBlocks, now)
}

fn settings(
    session: &Session<'_>,
    access: &Access,
    width: Option<u8>,
    timing: Timing,
) -> Result<Settings, Failure> {
    let mut random = [0; 96];
    getrandom::fill(&mut random)
        .map_err(|error| link::unusable(format!("the system gives no random numbers: {error}")))?;
    Ok(Settings {
        framing: link::framing(session, width, session.meter.logical_device)?,
        client: access.client,
        authentication: access.authentication.clone(),
        ciphering: access.ciphering.clone(),
        system_title: session.collector.config.unit.system_title,
        max_pdu: session.history.learned.max_pdu.unwrap_or(MAX_PDU),
        max_reply: MAX_REPLY,
        max_list: MAX_LIST,
        general_blocks: offers_general_blocks(session),
        timing,
        random,
    })
}
