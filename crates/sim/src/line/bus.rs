//! The meters on a line, and their side of HDLC.

use std::collections::BTreeMap;
use std::time::Duration;

use dlms::hdlc::{Address, Control, Event, Frame, Parameters, Station};
use tokio::time::Instant;

use super::dialogue::{Dialogue, Said};
use super::port::Setting;
use crate::meter::State;
use crate::session::{Contact, LOGICAL_DEVICE, Reply, Session};
use crate::{DiscReply, Meter, Quirks, UaParameters};

pub(super) struct Bus {
    taps: Vec<Tap>,
}

/// One meter's place on the line.
pub(super) struct Tap {
    pub(super) meter: Meter,
    links: BTreeMap<u16, Link>,
    missed_a_frame: bool,
    dialogue: Option<Dialogue>,
}

/// What a meter sends in its turn, and how long it thinks first.
#[derive(Default)]
pub(super) struct Turn {
    pub(super) frames: Vec<Frame>,
    pub(super) delay: Duration,
    pub(super) is_garbage: bool,
}

struct Link {
    station: Station,
    session: Session,
    contact: Contact,
}

impl Bus {
    pub(super) fn new(meters: Vec<Meter>) -> Self {
        Self { taps: meters.into_iter().map(Tap::new).collect() }
    }

    pub(super) fn replace(&mut self, old: &Meter, new: Meter) {
        let tap = self.taps.iter_mut().find(|tap| tap.meter == *old);
        *tap.expect("the old meter is on this line") = Tap::new(new);
    }

    pub(super) fn first_meter(&self) -> Option<&Meter> {
        self.taps.first().map(|tap| &tap.meter)
    }

    /// The meters that answer text, and what each says. `is_whole` is asked once there is a message.
    pub(super) fn hear_text(
        &mut self,
        client: Setting,
        bytes: &[u8],
        end: Instant,
        is_whole: &mut dyn FnMut() -> bool,
    ) -> Vec<(Meter, Vec<Said>)> {
        let mut turns = Vec::new();
        for tap in &mut self.taps {
            let Some(dialogue) = &mut tap.dialogue else { continue };
            let (mut meter, mut said) = (tap.meter.state(), Vec::new());
            for message in dialogue.listen(&meter, client, bytes, end).into_iter().filter(|_| is_whole()) {
                said.extend(dialogue.answer(&mut meter, client, message, end));
            }
            if !said.is_empty() {
                turns.push((tap.meter.clone(), said));
            }
        }
        turns
    }

    /// The meters that a frame is for, if they hear frames at that speed and time. An address that
    /// names no meter in particular works only where just one does.
    pub(super) fn addressed(
        &mut self,
        address: Address,
        baud: u32,
        is_line_speed: bool,
        start: Instant,
    ) -> Vec<&mut Tap> {
        let is_anyone = match address.width() {
            1 => true,
            2 => address.physical() >= 0x7E,
            _ => address.physical() >= 0x3FFE,
        };
        let hears =
            |tap: &Tap| tap.dialogue.as_ref().map_or(is_line_speed, |it| it.hears_frames(baud, start));
        let is_alone = is_anyone && self.taps.iter().filter(|tap| hears(tap)).count() == 1;
        let is_meant =
            |tap: &&mut Tap| if is_anyone { is_alone } else { tap.meter.address() == address.physical() };
        self.taps
            .iter_mut()
            .filter(|tap| hears(tap))
            .filter(is_meant)
            .filter(|_| address.logical() == LOGICAL_DEVICE)
            .collect()
    }
}

impl Tap {
    fn new(meter: Meter) -> Self {
        let dialogue = Dialogue::new(&meter.stale_state());
        Self { meter, links: BTreeMap::new(), missed_a_frame: false, dialogue }
    }

    /// `silence` is how long the bus was quiet before this frame.
    pub(super) fn receive(&mut self, frame: &Frame, is_whole: bool, silence: Duration) -> Turn {
        let mut meter = self.meter.state();
        let quirks = &meter.spec.quirks;
        let client = frame.source.logical();
        let is_sulking = self.missed_a_frame && silence < quirks.quiet_time;
        self.missed_a_frame = !is_whole || !meter.is_listening() || is_sulking;
        let is_other_width = quirks.address_width.is_some_and(|width| width != frame.destination.width());
        if self.missed_a_frame || is_other_width || meter.spec.role(client).is_none() {
            return Turn::default();
        }
        if quirks.link_only && !matches!(frame.control, Control::Snrm | Control::Disc) {
            return Turn::default();
        }
        let link = self.links.entry(client).or_insert_with(|| Link::new(client, &meter));
        if !link.contact.renew(&meter) || frame.control == Control::Snrm {
            *link = Link::new(client, &meter);
        }
        let mut turn = link.receive(frame, &mut meter);
        for reply in &mut turn.frames {
            restyle(reply, frame.control, &meter.spec.quirks);
        }
        if let Some(dialogue) = &mut self.dialogue {
            dialogue.after_frame(&meter, frame.control == Control::Disc);
        }
        Turn { is_garbage: meter.spec.quirks.babbles, ..turn }
    }
}

impl Link {
    fn new(client: u16, meter: &State) -> Self {
        let station = Station::new(limits(&meter.spec.quirks));
        Self { station, session: Session::new(client), contact: Contact::new(meter) }
    }

    fn receive(&mut self, frame: &Frame, meter: &mut State) -> Turn {
        let Some(Event::Request(request)) = self.station.receive(frame) else {
            return Turn { frames: self.station.transmit(), ..Turn::default() };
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
        Turn { frames, delay: meter.spec.quirks.reply_delay, is_garbage: false }
    }
}

fn limits(quirks: &Quirks) -> Parameters {
    match quirks.ua_parameters {
        UaParameters::Absent => Parameters::default(),
        UaParameters::Short | UaParameters::TwoBytes => Parameters::symmetric(quirks.max_info, quirks.window),
    }
}

fn restyle(reply: &mut Frame, request: Control, quirks: &Quirks) {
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
