//! The meters on a line, and their side of HDLC.

use std::collections::BTreeMap;
use std::time::Duration;

use dlms::hdlc::{Address, Control, Event, Frame, Parameters, Station};
use dlms::iec21::{Format, add_parity};
use tokio::time::Instant;

use super::iec21::{Iec21Port, Outgoing};
use super::port::{Setting, Signal};
use crate::meter::State;
use crate::meter::native::{self, Responder};
use crate::session::{LOGICAL_DEVICE, LastActivity, Reply, Session};
use crate::{DiscReply, Meter, Quirks, UaParameters};

pub(super) struct Bus {
    meters: Vec<BusMeter>,
}

/// One meter and its links on the bus.
pub(super) struct BusMeter {
    pub(super) meter: Meter,
    links: BTreeMap<u16, Link>,
    missed_a_frame: bool,
    iec21: Option<Iec21Port>,
    native: Option<Box<dyn Responder>>,
}

/// The frames that a meter sends in reply, and its delay before them.
#[derive(Default)]
pub(super) struct Response {
    pub(super) frames: Vec<Frame>,
    pub(super) delay: Duration,
    pub(super) is_garbage: bool,
}

struct Link {
    station: Station,
    session: Session,
    last_activity: LastActivity,
}

impl Bus {
    pub(super) fn new(meters: Vec<Meter>) -> Self {
        Self { meters: meters.into_iter().map(BusMeter::new).collect() }
    }

    pub(super) fn replace(&mut self, old: &Meter, new: Meter) {
        let node = self.meters.iter_mut().find(|node| node.meter == *old);
        *node.expect("the old meter is on this line") = BusMeter::new(new);
    }

    pub(super) fn first_meter(&self) -> Option<&Meter> {
        self.meters.first().map(|node| &node.meter)
    }

    /// Returns the meters that answer in IEC 62056-21, with their messages. `is_whole` says whether a request
    /// arrived undamaged, and is called only when the bytes form a message.
    pub(super) fn hear_text(
        &mut self,
        client: Setting,
        bytes: &[u8],
        end: Instant,
        is_whole: &mut dyn FnMut() -> bool,
    ) -> Vec<(Meter, Vec<Outgoing>)> {
        let mut turns = Vec::new();
        for node in &mut self.meters {
            let Some(iec21) = &mut node.iec21 else { continue };
            let (mut meter, mut outgoing) = (node.meter.state(), Vec::new());
            for message in iec21.listen(&meter, client, bytes, end).into_iter().filter(|_| is_whole()) {
                outgoing.extend(iec21.answer(&mut meter, client, message, end));
            }
            if !outgoing.is_empty() {
                turns.push((node.meter.clone(), outgoing));
            }
        }
        turns
    }

    pub(super) fn has_native_meters(&self) -> bool {
        self.meters.iter().any(|node| node.native.is_some())
    }

    /// Returns the meters that answer in a native protocol, with their answers as they go on the wire.
    pub(super) fn hear_native(
        &mut self,
        client: Setting,
        line_baud: u32,
        bytes: &[u8],
    ) -> Vec<(Meter, Signal, Vec<u8>)> {
        let answer = |node: &mut BusMeter| {
            let (responder, mut meter) = (node.native.as_mut()?, node.meter.state());
            let baud = meter.baud.unwrap_or(if line_baud == 0 { client.baud } else { line_baud });
            let format = if responder.is_text() { Format::SevenEven } else { Format::EightNone };
            let has_parity = || bytes.iter().all(|byte| byte.count_ones() % 2 == 0);
            let request = match (client.format.unwrap_or(format), format) {
                _ if baud != client.baud || !meter.is_listening() => return None,
                (Format::EightNone, Format::SevenEven) if has_parity() => {
                    bytes.iter().map(|it| it & 0x7F).collect()
                }
                (sent, _) if sent == format => bytes.to_vec(),
                _ => return None,
            };
            let mut answer = responder.answer(&mut meter, &request)?;
            meter.stats.requests += 1;
            meter.note_totals_as_shown();
            if responder.is_text() {
                add_parity(&mut answer);
            }
            Some((node.meter.clone(), Signal { baud, format }, answer))
        };
        self.meters.iter_mut().filter_map(answer).collect()
    }

    /// Returns the addressed meters that can receive a frame at this speed and time. An all-station address
    /// works only if exactly one meter can receive the frame.
    pub(super) fn addressed(
        &mut self,
        address: Address,
        baud: u32,
        is_line_speed: bool,
        start: Instant,
    ) -> Vec<&mut BusMeter> {
        let is_anyone = match address.width() {
            1 => true,
            2 => address.physical() >= 0x7E,
            _ => address.physical() >= 0x3FFE,
        };
        let hears = |node: &BusMeter| {
            node.native.is_none()
                && node.iec21.as_ref().map_or(is_line_speed, |it| it.hears_frames(baud, start))
        };
        let is_alone = is_anyone && self.meters.iter().filter(|node| hears(node)).count() == 1;
        let is_meant = |node: &&mut BusMeter| {
            if is_anyone { is_alone } else { node.meter.address() == address.physical() }
        };
        self.meters
            .iter_mut()
            .filter(|node| hears(node))
            .filter(is_meant)
            .filter(|_| address.logical() == LOGICAL_DEVICE)
            .collect()
    }
}

impl BusMeter {
    fn new(meter: Meter) -> Self {
        let iec21 = Iec21Port::new(&meter.stale_state());
        let native = meter.protocol().map(native::responder);
        Self { meter, links: BTreeMap::new(), missed_a_frame: false, iec21, native }
    }

    /// `silence` is how long the bus was quiet before this frame.
    pub(super) fn receive(&mut self, frame: &Frame, is_whole: bool, silence: Duration) -> Response {
        let mut meter = self.meter.state();
        let quirks = &meter.spec.quirks;
        let client = frame.source.logical();
        let is_resynchronising = self.missed_a_frame && silence < quirks.quiet_time;
        self.missed_a_frame = !is_whole || !meter.is_listening() || is_resynchronising;
        let is_other_width = quirks.address_width.is_some_and(|width| width != frame.destination.width());
        if self.missed_a_frame || is_other_width || meter.spec.role(client).is_none() {
            return Response::default();
        }
        if quirks.link_only && !matches!(frame.control, Control::Snrm | Control::Disc) {
            return Response::default();
        }
        let link = self.links.entry(client).or_insert_with(|| Link::new(client, &meter));
        if !link.last_activity.renew(&meter) || frame.control == Control::Snrm {
            *link = Link::new(client, &meter);
        }
        let mut response = link.receive(frame, &mut meter);
        for reply in &mut response.frames {
            apply_quirks(reply, frame.control, &meter.spec.quirks);
        }
        if let Some(iec21) = &mut self.iec21 {
            iec21.after_frame(&meter, frame.control == Control::Disc);
        }
        Response { is_garbage: meter.spec.quirks.babbles, ..response }
    }
}

impl Link {
    fn new(client: u16, meter: &State) -> Self {
        let station = Station::new(limits(&meter.spec.quirks));
        Self { station, session: Session::new(client), last_activity: LastActivity::new(meter) }
    }

    fn receive(&mut self, frame: &Frame, meter: &mut State) -> Response {
        let Some(Event::Request(request)) = self.station.receive(frame) else {
            return Response { frames: self.station.transmit(), ..Response::default() };
        };
        let frames = match self.session.handle(meter, &request) {
            Reply::Apdu(apdu) if meter.spec.quirks.bare_rr_first => {
                let acknowledgement = self.station.transmit();
                self.station.respond(&apdu);
                acknowledgement
            }
            Reply::Apdu(apdu) => {
                self.station.respond(&apdu);
                self.station.transmit()
            }
            Reply::Silence => Vec::new(),
            Reply::HangUp => {
                *self = Self::new(frame.source.logical(), meter);
                vec![Frame::new(frame.source, frame.destination, Control::Dm)]
            }
        };
        Response { frames, delay: meter.spec.quirks.reply_delay, is_garbage: false }
    }
}

fn limits(quirks: &Quirks) -> Parameters {
    match quirks.ua_parameters {
        UaParameters::Absent => Parameters::default(),
        UaParameters::Short | UaParameters::TwoBytes => Parameters::symmetric(quirks.max_info, quirks.window),
    }
}

fn apply_quirks(reply: &mut Frame, request: Control, quirks: &Quirks) {
    match (request, reply.control, quirks.disc_reply, quirks.ua_parameters) {
        (Control::Disc, Control::Ua, DiscReply::Dm, _) => reply.control = Control::Dm,
        (Control::Disc, Control::Ua, DiscReply::UaWithParameters, _) => {
            reply.information = limits(quirks).encode()
        }
        (Control::Snrm, Control::Ua, _, UaParameters::Absent) => reply.information.clear(),
        (Control::Snrm, Control::Ua, _, UaParameters::TwoBytes) => {
            reply.information = in_two_bytes(Parameters::decode(&reply.information).unwrap_or_default());
        }
        _ => {}
    }
    if let Some(physical) = quirks.answers_as {
        let own = reply.source;
        reply.source = Address::new(own.logical(), physical, own.width()).unwrap_or(own);
    }
    if quirks.wide_address {
        let own = reply.source;
        let wider = match own.width() {
            1 => Address::new(0, own.logical(), 2),
            _ => Address::new(own.logical(), own.physical(), 4),
        };
        reply.source = wider.unwrap_or(own);
    }
}

fn in_two_bytes(agreed: Parameters) -> Vec<u8> {
    let values = [agreed.max_info_tx, agreed.max_info_rx, agreed.window_tx.into(), agreed.window_rx.into()];
    let group = (5..).zip(values.map(u16::to_be_bytes)).flat_map(|(id, [high, low])| [id, 2, high, low]);
    [0x81, 0x80, 16].into_iter().chain(group).collect()
}
