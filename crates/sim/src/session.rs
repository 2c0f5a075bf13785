//! One client's session with one meter: an association of the `dlms` crate, with the meter's quirks around
//! it.

use std::collections::BTreeMap;

use dlms::apdu::Apdu;
use dlms::server::Association;
use tokio::time::Instant;

use crate::meter::{Peer, State};
use crate::{Meter, Quirks, Rejection, Release, StaleCounter};

/// A meter's only logical device. The number is its upper HDLC address and its wrapper port.
pub(crate) const LOGICAL_DEVICE: u16 = 1;

const AARQ: u8 = 0x60;
const AARE: u8 = 0x61;
const RLRQ: u8 = 0x62;
/// Service unknown, operation not possible.
const EXCEPTION: [u8; 3] = [0xD8, 0x02, 0x01];
const SERVICE_CLASS: u8 = 0x40;

pub(crate) enum Reply {
    Apdu(Vec<u8>),
    Silence,
    HangUp,
}

/// When a client was last heard, to tell whether the meter still remembers it.
pub(crate) struct LastActivity {
    at: Instant,
    restarts: u32,
}

impl LastActivity {
    pub(crate) fn new(meter: &State) -> Self {
        Self { at: Instant::now(), restarts: meter.restarts }
    }

    /// Notes a message. False if the meter has timed out or restarted since the last one.
    pub(crate) fn renew(&mut self, meter: &State) -> bool {
        std::mem::replace(self, Self::new(meter)).is_remembered(meter)
    }

    pub(crate) fn is_remembered(&self, meter: &State) -> bool {
        let limit = meter.spec.quirks.inactivity;
        self.restarts == meter.restarts && (limit.is_zero() || self.at.elapsed() <= limit)
    }
}

pub(crate) struct Session {
    client: u16,
    association: Association,
    peer: Peer,
    is_stuck: bool,
}

impl Session {
    pub(crate) fn new(client: u16) -> Self {
        Self { client, association: Association::new(client), peer: Peer::default(), is_stuck: false }
    }

    pub(crate) fn handle(&mut self, meter: &mut State, request: &[u8]) -> Reply {
        meter.stats.requests += 1;
        if let Some(reply) = self.intercept(meter, request) {
            return reply;
        }
        let before = (meter.stats.stale_counters, meter.stats.wrong_passwords, meter.restarts);
        let mut apdu = self.serve(meter, request);
        if meter.restarts != before.2 {
            return Reply::HangUp;
        }
        let quirks = &meter.spec.quirks;
        match quirks.stale_counter {
            _ if meter.stats.stale_counters == before.0 => {}
            StaleCounter::Rejected => {}
            StaleCounter::Unexplained => apdu = vec![0xD8, 1, 6, 0, 0, 0, 0],
            StaleCounter::Ignored => return Reply::Silence,
            StaleCounter::HangsUp => return Reply::HangUp,
        }
        if meter.stats.wrong_passwords > before.1 && apdu.first() == Some(&AARE) {
            apdu = rejection(quirks.rejection);
        }
        apply_quirks(&mut apdu, quirks);
        if apdu.is_empty() { Reply::Silence } else { Reply::Apdu(apdu) }
    }

    fn serve(&mut self, meter: &mut State, request: &[u8]) -> Vec<u8> {
        if meter.must_renew(self.peer) {
            self.association = Association::new(self.client);
        }
        if request.first() == Some(&AARQ)
            && let Ok(Apdu::Aarq(aarq)) = Apdu::decode(request)
        {
            self.peer.title = aarq.credentials.system_title;
        }
        (meter.security.peer, meter.security.request) = (self.peer, crate::hash(request));
        meter.gets = 0;
        let answer = self.association.handle(meter, request);
        self.peer = meter.security.peer;
        answer
    }

    /// The reply to a request that never reaches the association.
    fn intercept(&mut self, meter: &mut State, request: &[u8]) -> Option<Reply> {
        let quirks = &meter.spec.quirks;
        let refused = match request.first() {
            _ if self.is_stuck => true,
            Some(&AARQ) => {
                let its_turn =
                    quirks.aarq_exception_every.is_some_and(|n| meter.security.aarqs.is_multiple_of(n));
                meter.security.aarqs += 1;
                let refused = its_turn || quirks.pre_established;
                self.is_stuck = refused && quirks.exception_sticks;
                refused
            }
            Some(&RLRQ) if quirks.release == Release::Ignored => return Some(Reply::Silence),
            Some(&RLRQ) => quirks.release == Release::Exception,
            // glo-get-request, glo-set-request
            Some(0xC8 | 0xC9) => quirks.needs_dedicated_key,
            _ => false,
        };
        refused.then(|| Reply::Apdu(EXCEPTION.into()))
    }
}

/// The sessions of one meter on a connection that has no link layer.
#[derive(Default)]
pub(crate) struct Sessions(BTreeMap<u16, (Session, LastActivity)>);

impl Sessions {
    pub(crate) fn handle(&mut self, meter: &Meter, client: u16, request: &[u8]) -> Reply {
        let mut meter = meter.state();
        if !meter.is_listening() || meter.spec.role(client).is_none() {
            return Reply::Silence;
        }
        let (session, last_activity) =
            self.0.entry(client).or_insert_with(|| (Session::new(client), LastActivity::new(&meter)));
        if !last_activity.renew(&meter) {
            *session = Session::new(client);
        }
        let reply = session.handle(&mut meter, request);
        if matches!(reply, Reply::HangUp) {
            self.0.clear();
        }
        reply
    }

    /// The next general block that follows the last reply without a request.
    pub(crate) fn next_streamed(&mut self, client: u16) -> Option<Vec<u8>> {
        self.0.get_mut(&client)?.0.association.next_streamed()
    }
}

/// An AARE that says "rejected for good: authentication failed", in a form seen in recordings.
fn rejection(style: Rejection) -> Vec<u8> {
    let context = [0xA1, 0x09, 0x06, 0x07, 0x60, 0x85, 0x74, 0x05, 0x08, 0x01, 0x01];
    let verdict = [0xA2, 0x03, 0x02, 0x01, 0x01, 0xA3, 0x05, 0xA1, 0x03, 0x02, 0x01, 0x0D];
    let information: &[u8] = match style {
        Rejection::Absent => &[],
        Rejection::ServiceError => &[0xBE, 0x06, 0x04, 0x04, 0x0E, 0x01, 0x06, 0x00],
        Rejection::InitiateResponse => &[
            0xBE, 0x10, 0x04, 0x0E, 0x08, 0x00, 0x06, 0x5F, 0x1F, 0x04, 0x00, 0x00, 0x18, 0x1D, 0x01, 0x80,
            0x00, 0x07,
        ],
    };
    let body = [&context, &verdict[..], information].concat();
    [vec![AARE, body.len() as u8], body].concat()
}

fn apply_quirks(apdu: &mut Vec<u8>, quirks: &Quirks) {
    let length_at = match apdu.as_mut_slice() {
        // Plain GET, SET and ACTION responses.
        [0xC4 | 0xC5 | 0xC7, _, invoke, ..] if quirks.clears_service_class => {
            *invoke &= !SERVICE_CLASS;
            return;
        }
        // The same responses under the global or a dedicated key. The general forms have a system title
        // before the length.
        [0xCC | 0xCD | 0xCF | 0xD4 | 0xD5 | 0xD7, ..] if quirks.long_cipher_length => 1,
        [0xDB | 0xDC, title_length, ..] if quirks.long_cipher_length => 2 + usize::from(*title_length),
        _ => return,
    };
    let first = apdu[length_at];
    let content_at = length_at + 1 + if first < 0x80 { 0 } else { usize::from(first & 0x7F) };
    let [high, low] = ((apdu.len() - content_at) as u16).to_be_bytes();
    apdu.splice(length_at..content_at, [0x82, high, low]);
}
