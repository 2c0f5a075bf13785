//! Lends the line to a head-end. Its APDUs go to the meter and back unchanged, on a link that the unit opens.

use super::link;
use crate::{
    collect::{
        context::{Backlog, BusDemand},
        driver::{error::Failure, iec21::SignOn, session::Session},
    },
    command::{Content, ForwardedApdu, PassThrough},
    config::{Framing, Medium},
    model::MeterState,
    system::Heartbeat,
};
use dlms::{
    apdu::tag,
    client::{Error, Link, LinkStep, Timing},
};
use std::time::Duration;
use tokio::time::{Instant, timeout};
use tracing::{debug, error, warn};

/// A head-end may keep the line this long while other work waits.
const LONGEST_PASS_THROUGH: Duration = Duration::from_secs(1800);
/// With no link open, the head-end has this long to come back as another client.
const BETWEEN_LINKS: Duration = Duration::from_secs(2);
/// The most general blocks that a window can have.
const MAX_STREAMED: usize = 63;
/// A release request, for the normal reason.
const RELEASE: [u8; 5] = [tag::RLRQ, 0x03, 0x80, 0x01, 0x00];

#[derive(Default)]
pub(crate) struct PassThroughOutcome {
    /// The meter has answered.
    pub(crate) reached: bool,
    pub(crate) may_have_written: bool,
    /// The head-end has had the line for too long, and has lost it.
    pub(crate) was_cut: bool,
}

struct Forwarder<'a> {
    session: Session<'a>,
    sign_on: SignOn,
    /// The open link, with the client and the logical device that it joins.
    link: Option<(Link, (u16, u16))>,
    is_associated: bool,
}

/// `began` is the time since which only head-ends have had the line.
pub(crate) async fn pass_through(
    mut session: Session<'_>,
    mut meter_state: MeterState,
    PassThrough { mut requests, idle }: PassThrough,
    began: Instant,
    demand: &dyn BusDemand,
) -> PassThroughOutcome {
    let (collector, meter, mut outcome) = (session.collector, session.meter, PassThroughOutcome::default());
    session.channel.hide_frames();
    let _pass_through = collector.inbox.begin_pass_through(&meter.bus.name);
    let mut forwarder = Forwarder { session, sign_on: SignOn::default(), link: None, is_associated: false };
    let mut wait = idle;
    while let Ok(Some(request)) = timeout(wait, requests.recv()).await {
        collector.heartbeat.iter().for_each(Heartbeat::beat);
        outcome.was_cut = began.elapsed() >= LONGEST_PASS_THROUGH
            && (demand.must_stop() || demand.others_wait(Backlog::Other));
        if outcome.was_cut {
            warn!("a head-end has kept the line for half an hour, and now has to leave it to collection");
            break;
        }
        if let Content::Apdu(apdu) = &request.content {
            outcome.may_have_written |= may_write(apdu);
            // The head-end may have the unit's keys, and then it moves the meter's invocation counter.
            let had_counter = std::mem::take(&mut meter_state.learned.counter_in_step);
            let forgets_relay = outcome.may_have_written && meter_state.relay.is_some();
            meter_state.set_relay(meter_state.relay.filter(|_| !forgets_relay));
            if forgets_relay || had_counter {
                let saved = collector
                    .store
                    .meter_store(&meter.name)
                    .and_then(|meter_store| meter_store.save_meter_state(&meter_state));
                let _ = saved.and_then(|()| collector.store.commit()).inspect_err(|error| error!("{error}"));
            }
        }
        let answer = forwarder.forward(&request).await;
        let is_done = !forwarder.is_associated && !matches!(request.content, Content::Open);
        wait = if is_done { BETWEEN_LINKS.min(idle) } else { idle };
        match answer {
            Ok(apdus) => {
                outcome.reached |= !apdus.is_empty();
                let _ = request.reply.send(apdus);
            }
            Err(failure) => debug!(%failure, "a head-end's request got no answer"),
        }
    }
    drop(requests);
    forwarder.close().await;
    outcome
}

/// Any APDU may write, except those that open, read and release. General ciphering hides its service, so it counts.
fn may_write(apdu: &[u8]) -> bool {
    const CIPHERED_GETS: [u8; 2] = [0xC8, 0xD0];
    apdu.first().is_some_and(|first| {
        ![tag::AARQ, tag::RLRQ, tag::GET_REQUEST].contains(first) && !CIPHERED_GETS.contains(first)
    })
}

/// Whether this is a general block that another block follows, with no answer in between.
fn is_streamed(apdu: &[u8]) -> bool {
    matches!(apdu, [tag::GENERAL_BLOCK, control, ..] if control & 0xC0 == 0x40)
}

impl Forwarder<'_> {
    async fn forward(&mut self, request: &ForwardedApdu) -> Result<Vec<Vec<u8>>, Failure> {
        let ends = (request.client, request.logical_device.unwrap_or(self.session.meter.logical_device));
        let is_theirs = self.link.as_ref().is_some_and(|(_, joined)| *joined == ends);
        match &request.content {
            Content::Close if is_theirs => self.close().await,
            Content::Close => {}
            Content::Open => self.open(ends).await?,
            Content::Apdu(apdu) => {
                if !is_theirs {
                    self.open(ends).await?;
                }
                self.is_associated = apdu.first() != Some(&tag::RLRQ);
                let expects_answer = !is_streamed(apdu) || self.session.meter.bus.framing != Framing::Wrapper;
                return self.drive(|link| link.send(apdu, false), expects_answer).await;
            }
        }
        Ok(Vec::new())
    }

    async fn open(&mut self, ends @ (client, logical_device): (u16, u16)) -> Result<(), Failure> {
        self.close().await;
        self.session.channel.open().await?;
        let (meter, mut failure) = (self.session.meter, None);
        for width in link::address_widths(&self.session) {
            let per_byte =
                link::prepare_line(&mut self.session, &mut self.sign_on, failure.is_some()).await?;
            // The meter may need longer for the head-end's requests than for the unit's.
            let reply =
                meter.bus.timeout.max(self.session.history.round_trip.timeout(&meter.bus)) + meter.quiet;
            let timing = Timing { reply, per_byte, retries: meter.bus.retries };
            let framing = link::framing(&self.session, width, logical_device)?;
            self.link = Some((Link::new(framing, client, timing, u16::MAX.into()), ends));
            match self.drive(Link::connect, true).await {
                Ok(_) => {
                    self.session.history.learned.address_width = width;
                    return Ok(());
                }
                Err(error) => failure = Some(error),
            }
        }
        Err(failure.unwrap_or(Failure::Protocol(Error::NoAnswer)))
    }

    /// Leaves the meter free for whoever comes next.
    async fn close(&mut self) {
        let bus = &self.session.meter.bus;
        let Some((link, _)) = &mut self.link else { return };
        link.set_timing(Timing {
            reply: self.session.history.round_trip.timeout(bus),
            per_byte: bus.byte_time(),
            retries: 0,
        });
        // If the release is lost, the meter's inactivity timeout ends the association.
        match (bus.framing, &bus.medium) {
            (Framing::Wrapper, _) if !self.is_associated => {}
            (Framing::Wrapper, Medium::Tcp) => self.session.channel.close(),
            (Framing::Wrapper, _) => drop(self.drive(|link| link.send(&RELEASE, false), true).await),
            _ => drop(self.drive(Link::disconnect, true).await),
        }
        (self.link, self.is_associated) = (None, false);
    }

    /// Carries out what `start` asks of the link. A link that fails is given up.
    async fn drive(
        &mut self,
        start: impl FnOnce(&mut Link),
        expects_answer: bool,
    ) -> Result<Vec<Vec<u8>>, Failure> {
        let (pause, mut apdus) = (self.session.channel.pause(), Vec::new());
        let (Some((link, _)), Some(mut wire)) =
            (&mut self.link, self.session.channel.wire(self.session.keys.current()))
        else {
            self.link = None;
            return Err(Failure::not_connected());
        };
        start(link);
        let failure = loop {
            let moved = match link.poll(wire.now()) {
                LinkStep::Send(bytes) => wire.send(&bytes, true, pause).await,
                LinkStep::Wait { until } if expects_answer => {
                    wire.receive(until).await.map(|(bytes, now)| link.receive(bytes, now))
                }
                LinkStep::Apdu(apdu) if is_streamed(&apdu) && apdus.len() < MAX_STREAMED => {
                    apdus.push(apdu);
                    Ok(())
                }
                step @ (LinkStep::Apdu(_) | LinkStep::Wait { .. } | LinkStep::Done) => {
                    link.settle();
                    apdus.extend(if let LinkStep::Apdu(apdu) = step { Some(apdu) } else { None });
                    return Ok(apdus);
                }
                // The line's tap has received it too.
                LinkStep::Unasked(_) => Ok(()),
                LinkStep::Lost => break Failure::Protocol(Error::NoAnswer),
                LinkStep::Failed(error) => break Failure::Protocol(error),
            };
            if let Err(error) = moved {
                break self.session.channel.lose(error);
            }
        };
        self.link = None;
        Err(failure)
    }
}
