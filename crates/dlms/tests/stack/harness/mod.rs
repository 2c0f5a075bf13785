//! The real client against the real server, over a faulty line, in virtual time.

mod meter;

use std::collections::VecDeque;
use std::time::Duration;

use dlms::client::{Client, Error, Framing, Reply, Request, Settings, Step, Timing};
use dlms::hdlc::Address;
use dlms::security::{Authentication, Ciphering, Form, Keys, Protection, Secret};
use dlms::server::Policy;
use dlms::{Attribute, Data, Notification};
pub(crate) use meter::*;
use proptest::test_runner::{Config, RngSeed};

pub(crate) const STREAM: Framing = Framing::Wrapper { server: 1, datagrams: false };
pub(crate) const DATAGRAMS: Framing = Framing::Wrapper { server: 1, datagrams: true };
pub(crate) const CLIENT_TITLE: [u8; 8] = *b"DCU00001";
pub(crate) const LATENCY: Duration = Duration::from_millis(50);

pub(crate) fn seeded() -> Config {
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

pub(crate) fn bytes(hex: &str) -> Vec<u8> {
    hex::decode(hex.replace(' ', "")).unwrap()
}

pub(crate) fn secret(hex: &str) -> Secret {
    bytes(hex).into()
}

pub(crate) fn server_address() -> Address {
    Address::new(1, 16, 2).unwrap()
}

pub(crate) fn client_address() -> Address {
    Address::client(32).unwrap()
}

pub(crate) fn hdlc(max_info: u16, window: u8) -> Framing {
    Framing::Hdlc { server: server_address(), max_info, window }
}

pub(crate) fn aes_keys() -> Keys {
    Keys::Aes {
        encryption: secret("000102030405060708090A0B0C0D0E0F"),
        authentication: secret("D0D1D2D3D4D5D6D7D8D9DADBDCDDDEDF"),
    }
}

pub(crate) fn gost_keys(suite: u8) -> Keys {
    let key = secret(
        "08090a0b0c0d0e0f0001020304050607fedcba9876543210eca86420fdb97531\
         18191a1b1c1d1e1f10111213141516170123456789abcdef13579bdf02468ace",
    );
    Keys::Gost { key, suite }
}

pub(crate) fn with_password() -> Policy {
    Policy { authentication: Authentication::Low(b"12345678".to_vec().into()), ..Policy::default() }
}

pub(crate) fn ciphered(protection: Protection, form: Form) -> Policy {
    let ciphering = Some(Ciphering { keys: aes_keys(), protection, form });
    Policy { authentication: Authentication::Gmac, ciphering, ..Policy::default() }
}

/// A client with the credentials that `policy` wants.
pub(crate) fn settings(framing: Framing, policy: &Policy) -> Settings {
    Settings {
        framing,
        client: 32,
        authentication: policy.authentication.clone(),
        ciphering: policy.ciphering.clone(),
        system_title: CLIENT_TITLE,
        max_pdu: 1024,
        max_reply: 100_000,
        max_list: 16,
        general_blocks: false,
        timing: Timing { reply: Duration::from_secs(1), per_byte: Duration::ZERO, retries: 3 },
        random: std::array::from_fn(|index| index as u8),
    }
}

pub(crate) fn get(attributes: impl IntoIterator<Item = Attribute>) -> Request {
    Request::Get(attributes.into_iter().map(Into::into).collect())
}

pub(crate) fn rows(range: std::ops::RangeInclusive<u32>) -> Data {
    Data::Array(range.map(row).collect())
}

pub(crate) fn values(values: impl IntoIterator<Item = Data>) -> Result<Reply, Error> {
    Ok(Reply::Get(values.into_iter().map(Ok).collect()))
}

/// What becomes of one transmission: each piece arrives after its own extra delay.
pub(crate) type Fault = Box<dyn FnMut(Vec<u8>) -> Vec<(Duration, Vec<u8>)>>;

pub(crate) fn intact(bytes: Vec<u8>) -> Vec<(Duration, Vec<u8>)> {
    vec![(Duration::ZERO, bytes)]
}

/// Applies `fault` to the next transmission only.
pub(crate) fn once(fault: impl FnOnce(Vec<u8>) -> Vec<(Duration, Vec<u8>)> + 'static) -> Fault {
    let mut fault = Some(fault);
    Box::new(move |bytes| match fault.take() {
        Some(fault) => fault(bytes),
        None => intact(bytes),
    })
}

pub(crate) struct Pair {
    pub(crate) client: Client,
    pub(crate) meter: Meter,
    pub(crate) to_meter: Fault,
    pub(crate) to_client: Fault,
    pub(crate) echo: bool,
    pub(crate) now: Duration,
    pub(crate) sent: Vec<(Vec<u8>, bool)>,
    pub(crate) notifications: Vec<Notification>,
    pub(crate) next_counter: u32,
    framing: Framing,
    arriving: VecDeque<(Duration, Vec<u8>)>,
}

impl Pair {
    pub(crate) fn new(settings: Settings, policy: Policy) -> Self {
        Self {
            framing: settings.framing,
            client: Client::new(settings),
            meter: Meter::new(policy),
            to_meter: Box::new(intact),
            to_client: Box::new(intact),
            echo: false,
            now: Duration::ZERO,
            sent: Vec::new(),
            notifications: Vec::new(),
            next_counter: 0,
            arriving: VecDeque::new(),
        }
    }

    pub(crate) fn matched(framing: Framing, policy: Policy) -> Self {
        Self::new(settings(framing, &policy), policy)
    }

    pub(crate) fn open(&mut self) -> Result<Reply, Error> {
        self.run(Request::Connect)?;
        self.run(Request::Associate)
    }

    /// Associates, and forgets the traffic that it took.
    pub(crate) fn opened(mut self) -> Self {
        assert_eq!(self.open(), Ok(Reply::Done));
        self.sent.clear();
        self.meter.requests.clear();
        self
    }

    pub(crate) fn run(&mut self, request: Request) -> Result<Reply, Error> {
        self.client.start(request);
        for _ in 0..100_000 {
            match self.client.poll(self.now) {
                Step::Send { bytes, secret } => self.send(bytes, secret),
                Step::Wait { until } => match self.arriving.pop_front_if(|(at, _)| *at <= until) {
                    Some((at, bytes)) => {
                        self.now = self.now.max(at);
                        self.client.receive(&bytes, self.now);
                    }
                    None => self.now = until,
                },
                Step::NeedCounters => {
                    self.client.grant_counters(self.next_counter..self.next_counter + 1);
                    self.next_counter += 1;
                }
                Step::Notification(notification) => self.notifications.push(notification),
                Step::Finished(result) => return result,
            }
        }
        panic!("the client never finished");
    }

    /// Datagrams may overtake each other; the bytes of a line may not.
    pub(crate) fn deliver(&mut self, delay: Duration, bytes: Vec<u8>) {
        let at = self.now + delay;
        let place = match self.framing {
            DATAGRAMS => self.arriving.partition_point(|(other, _)| *other <= at),
            _ => self.arriving.len(),
        };
        self.arriving.insert(place, (at, bytes));
    }

    fn send(&mut self, bytes: Vec<u8>, secret: bool) {
        self.sent.push((bytes.clone(), secret));
        if self.echo {
            self.deliver(Duration::ZERO, bytes.clone());
        }
        for (delay, bytes) in (self.to_meter)(bytes) {
            let replies = match self.framing {
                Framing::Hdlc { .. } => self.meter.hear_hdlc(&bytes),
                Framing::Wrapper { .. } => self.meter.hear_wrapper(&bytes),
            };
            for reply in replies {
                for (more, bytes) in (self.to_client)(reply) {
                    self.deliver(LATENCY + delay + more, bytes);
                }
            }
        }
    }
}
