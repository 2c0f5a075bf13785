//! A small device behind the real server.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use dlms::hdlc::{self, Parameters, Station};
use dlms::server::{Answer, Association, Device, Event, Policy};
use dlms::wrapper::{self, Packet};
use dlms::{AccessError, Attribute, Data, Get, Method, Obis, Selection};

pub(crate) const METER_TITLE: [u8; 8] = *b"MTR00001";
pub(crate) const PROFILE: Attribute = Attribute { class: 7, obis: Obis([1, 0, 99, 1, 0, 255]), index: 2 };
pub(crate) const MISSING: Attribute = Attribute { class: 1, obis: Obis([0, 0, 96, 1, 9, 255]), index: 2 };
pub(crate) const WRITABLE: Attribute = Attribute { class: 1, obis: Obis([0, 0, 96, 1, 10, 255]), index: 2 };
/// Returns its parameter.
pub(crate) const ECHO: Method = Method { class: 9, obis: Obis([0, 0, 10, 0, 0, 255]), index: 1 };

/// Its value is `U32(number)`.
pub(crate) fn register(number: u8) -> Attribute {
    Attribute { class: 3, obis: Obis([1, 0, number, 8, 0, 255]), index: 2 }
}

pub(crate) fn row(number: u32) -> Data {
    Data::Structure(vec![Data::U32(number), Data::Octets(vec![0x7E; 12]), Data::I64(-i64::from(number))])
}

pub(crate) struct Objects {
    pub(crate) policy: Policy,
    pub(crate) rows: u32,
    pub(crate) rows_drawn: Arc<AtomicUsize>,
    /// The values of every SET and ACTION that was executed.
    pub(crate) written: Vec<Data>,
    pub(crate) events: Vec<Event>,
    pub(crate) next_accepted: u32,
    counter: u32,
}

impl Device for Objects {
    fn policy(&mut self, _: u16) -> Option<Policy> {
        Some(self.policy.clone())
    }

    fn system_title(&self) -> [u8; 8] {
        METER_TITLE
    }

    fn get(&mut self, _: u16, get: &Get) -> Result<Answer, AccessError> {
        let (from, to) = match get.selection {
            _ if get.attribute.class == 3 => return Ok(Data::U32(get.attribute.obis.0[2].into()).into()),
            _ if get.attribute != PROFILE => return Err(AccessError::OBJECT_UNDEFINED),
            Some(
                Selection::Entries { from, to, .. }
                | Selection::Range { from: Data::U32(from), to: Data::U32(to), .. },
            ) => (from, to.min(self.rows)),
            _ => (1, self.rows),
        };
        let drawn = self.rows_drawn.clone();
        let rows = (from..=to).map(move |number| {
            drawn.fetch_add(1, Ordering::Relaxed);
            Ok(row(number))
        });
        Ok(Answer::Rows { count: (from..=to).count(), rows: Box::new(rows) })
    }

    fn set(&mut self, _: u16, attribute: Attribute, value: Data) -> Result<(), AccessError> {
        if attribute != WRITABLE {
            return Err(AccessError::READ_WRITE_DENIED);
        }
        self.written.push(value);
        Ok(())
    }

    fn action(&mut self, _: u16, _: Method, parameter: Option<Data>) -> Result<Option<Answer>, AccessError> {
        self.written.push(parameter.clone().unwrap_or(Data::Null));
        Ok(parameter.map(Answer::Data))
    }

    fn challenge(&mut self) -> Vec<u8> {
        b"P6wRJ21F".to_vec()
    }

    fn next_counter(&mut self, _: u16) -> Option<u32> {
        self.counter += 1;
        Some(self.counter)
    }

    fn accept_counter(&mut self, _: u16, counter: u32) -> Result<(), u32> {
        if counter < self.next_accepted {
            return Err(self.next_accepted);
        }
        self.next_accepted = counter.saturating_add(1);
        Ok(())
    }

    fn observe(&mut self, _: u16, event: Event) {
        self.events.push(event);
    }
}

type Rewrite = Box<dyn FnMut(Vec<u8>) -> Vec<u8>>;

pub(crate) struct Meter {
    pub(crate) objects: Objects,
    /// Every APDU that reached the association.
    pub(crate) requests: Vec<Vec<u8>>,
    pub(crate) rewrite: Rewrite,
    pub(crate) station: Station,
    association: Association,
    frames: hdlc::Deframer,
}

impl Meter {
    pub(crate) fn new(policy: Policy) -> Self {
        let objects = Objects {
            policy,
            rows: 40,
            rows_drawn: Arc::default(),
            written: Vec::new(),
            events: Vec::new(),
            next_accepted: 0,
            counter: 0,
        };
        Self {
            objects,
            requests: Vec::new(),
            rewrite: Box::new(|apdu| apdu),
            station: Station::new(Parameters::symmetric(1024, 7)),
            association: Association::new(32),
            frames: hdlc::Deframer::new(),
        }
    }

    pub(crate) fn hear_hdlc(&mut self, bytes: &[u8]) -> Vec<Vec<u8>> {
        self.frames.push(bytes);
        let mut replies = Vec::new();
        while let Some(frame) = self.frames.next_frame() {
            match self.station.receive(&frame) {
                Some(hdlc::Event::Request(apdu)) => {
                    let answer = self.answer(apdu);
                    self.station.respond(&answer);
                }
                Some(_) => self.association = Association::new(32),
                None => {}
            }
            replies.extend(self.station.transmit().iter().map(hdlc::Frame::to_bytes));
        }
        replies
    }

    pub(crate) fn hear_wrapper(&mut self, bytes: &[u8]) -> Vec<Vec<u8>> {
        let Ok((Packet { source, destination, apdu }, _)) = wrapper::Packet::decode_prefix(bytes) else {
            return Vec::new();
        };
        let mut answers = vec![self.answer(apdu)];
        answers.extend(std::iter::from_fn(|| self.association.next_streamed()));
        answers
            .into_iter()
            .map(|apdu| Packet { source: destination, destination: source, apdu }.to_bytes())
            .collect()
    }

    pub(crate) fn answer(&mut self, apdu: Vec<u8>) -> Vec<u8> {
        let answer = self.association.handle(&mut self.objects, &apdu);
        self.requests.push(apdu);
        (self.rewrite)(answer)
    }
}
