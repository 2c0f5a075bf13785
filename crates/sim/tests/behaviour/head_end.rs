//! Just enough of a client to look at simulated meters.

use std::time::Duration;

use dlms::client::{Client, Error, Framing, Reply, Request, Settings, Step, Timing};
use dlms::hdlc::Address;
use dlms::security::{Authentication, Ciphering, Form, Protection};
use dlms::{AccessError, Attribute, Data, Get, Method, Obis, Selection};
use jiff::Timestamp;
use sim::{Category, Clock, Line, LineSpec, Meter, MeterSpec, Quirks, TruthRow};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::time::{Instant, timeout, timeout_at};

pub(crate) const CLOCK: Obis = Obis([0, 0, 1, 0, 0, 255]);
pub(crate) const LOAD: Obis = Obis([1, 0, 99, 1, 0, 255]);
pub(crate) const DAILY: Obis = Obis([1, 0, 98, 2, 0, 255]);
pub(crate) const HOUR: Duration = Duration::from_hours(1);
pub(crate) const DENIED: Result<(), AccessError> = Err(AccessError::READ_WRITE_DENIED);
pub(crate) const WRONG_TYPE: Result<(), AccessError> = Err(AccessError::TYPE_UNMATCHED);
pub(crate) const REFUSED: Result<(), AccessError> = Err(AccessError::OTHER_REASON);
/// Client 16, with no authentication.
pub(crate) const PUBLIC_AARQ: [u8; 31] = [
    0x60, 0x1D, 0xA1, 0x09, 0x06, 0x07, 0x60, 0x85, 0x74, 0x05, 0x08, 0x01, 0x01, 0xBE, 0x10, 0x04, 0x0E,
    0x01, 0x00, 0x00, 0x00, 0x06, 0x5F, 0x1F, 0x04, 0x00, 0x00, 0x7E, 0x1F, 0x04, 0xB0,
];

pub(crate) fn obis(text: &str) -> Obis {
    text.parse().unwrap()
}

pub(crate) fn time(text: &str) -> Timestamp {
    text.parse().unwrap()
}

/// Ten past noon in Moscow.
pub(crate) fn clock() -> Clock {
    Clock::starting_at(time("2026-03-02T09:10:00Z"))
}

pub(crate) fn spec() -> MeterSpec {
    MeterSpec::spodes(Category::C, 17)
}

pub(crate) fn quirky(change: impl FnOnce(&mut Quirks)) -> Meter {
    let mut spec = spec();
    change(&mut spec.quirks);
    Meter::new(spec, &clock())
}

pub(crate) fn line(meter: &Meter) -> Line {
    Line::hdlc(LineSpec::default(), vec![meter.clone()])
}

/// The rows that a profile holds now.
pub(crate) fn held(meter: &Meter, profile: Obis) -> Vec<TruthRow> {
    meter.truth().into_iter().filter(|row| row.profile == profile && row.overwritten.is_none()).collect()
}

/// A meter to which nothing happens by itself.
pub(crate) fn calm(spec: MeterSpec) -> Meter {
    Meter::new(MeterSpec { event_rate: 0.0, history: Duration::ZERO, ..spec }, &clock())
}

/// The codes in the journal 0.0.99.98.`number`.
pub(crate) fn codes(meter: &Meter, number: u8) -> Vec<u16> {
    held(meter, Obis([0, 0, 99, 98, number, 255]))
        .iter()
        .map(|row| row.cells[0].value.parse().unwrap())
        .collect()
}

/// All that comes until the line has been silent for a minute.
pub(crate) async fn exchange(stream: &mut DuplexStream, request: &[u8]) -> Vec<u8> {
    stream.write_all(request).await.unwrap();
    let mut reply = Vec::new();
    while let Ok(Ok(1..)) = timeout(Duration::from_mins(1), stream.read_buf(&mut reply)).await {}
    reply
}

pub(crate) fn settings(meter: &Meter, client: u16) -> Settings {
    let spec = meter.spec();
    let (authentication, protection) = match client {
        16 => (Authentication::None, Protection::Clear),
        2 | 32 => (Authentication::Low(spec.password.into()), spec.quirks.reader_protection),
        _ => (spec.authentication, spec.quirks.protection),
    };
    let has_keys = matches!(client, 1 | 48) || protection != Protection::Clear;
    Settings {
        framing: Framing::Hdlc {
            server: Address::new(1, spec.address, 2).unwrap(),
            max_info: 2030,
            window: 7,
        },
        client,
        authentication,
        ciphering: has_keys.then_some(Ciphering { keys: spec.keys, protection, form: Form::Global }),
        system_title: *b"TESTHEAD",
        max_pdu: u16::MAX,
        max_reply: 1 << 20,
        max_list: 16,
        general_blocks: false,
        timing: Timing { reply: Duration::from_secs(2), per_byte: Duration::from_millis(1), retries: 5 },
        random: std::array::from_fn(|index| index as u8),
    }
}

pub(crate) struct HeadEnd {
    client: Client,
    pub(crate) stream: DuplexStream,
    started: Instant,
    /// Every byte that has come.
    pub(crate) heard: Vec<u8>,
}

impl HeadEnd {
    pub(crate) fn new(line: &Line, settings: Settings, first_counter: u32) -> Self {
        Self::on(line.connect(), settings, first_counter)
    }

    pub(crate) fn on(stream: DuplexStream, settings: Settings, first_counter: u32) -> Self {
        let mut client = Client::new(settings);
        client.grant_counters(first_counter..u32::MAX);
        Self { client, stream, started: Instant::now(), heard: Vec::new() }
    }

    pub(crate) async fn open(line: &Line, settings: Settings) -> Result<Self, Error> {
        let mut head_end = Self::new(line, settings, 2000);
        head_end.associate().await.map(|()| head_end)
    }

    /// Associated over a clean line.
    pub(crate) async fn at(meter: &Meter, client: u16) -> Self {
        Self::open(&line(meter), settings(meter, client)).await.unwrap()
    }

    pub(crate) async fn associate(&mut self) -> Result<(), Error> {
        self.run(Request::Connect).await?;
        self.run(Request::Associate).await.map(drop)
    }

    pub(crate) async fn run(&mut self, request: Request) -> Result<Reply, Error> {
        self.client.start(request);
        loop {
            match self.client.poll(self.started.elapsed()) {
                Step::Send { bytes, .. } => {
                    self.stream.write_all(&bytes).await.map_err(|_| Error::LinkRefused)?
                }
                Step::Wait { until } => {
                    let known = self.heard.len();
                    match timeout_at(self.started + until, self.stream.read_buf(&mut self.heard)).await {
                        Ok(Ok(1..)) => self.client.receive(&self.heard[known..], self.started.elapsed()),
                        Ok(_) => return Err(Error::LinkRefused),
                        Err(_) => {}
                    }
                }
                Step::Finished(result) => return result,
                other => panic!("unexpected {other:?}"),
            }
        }
    }

    pub(crate) async fn try_get(&mut self, get: Get) -> Result<Result<Data, AccessError>, Error> {
        let Reply::Get(mut results) = self.run(Request::Get(vec![get])).await? else {
            panic!("not a GET reply")
        };
        Ok(results.remove(0))
    }

    pub(crate) async fn get(&mut self, class: u16, obis: Obis, index: i8) -> Result<Data, AccessError> {
        self.try_get(Attribute { class, obis, index }.into()).await.unwrap()
    }

    pub(crate) async fn rows(
        &mut self,
        obis: Obis,
        selection: Option<Selection>,
    ) -> Result<Vec<Vec<Data>>, AccessError> {
        let buffer = self
            .try_get(Get { attribute: Attribute { class: 7, obis, index: 2 }, selection })
            .await
            .unwrap()?;
        Ok(buffer.as_items().unwrap().iter().map(|row| row.as_items().unwrap().to_vec()).collect())
    }

    pub(crate) async fn set(
        &mut self,
        class: u16,
        obis: Obis,
        index: i8,
        value: Data,
    ) -> Result<(), AccessError> {
        let request = Request::Set(vec![(Attribute { class, obis, index }, value)]);
        let Ok(Reply::Set(mut results)) = self.run(request).await else { panic!("no SET reply") };
        results.remove(0)
    }

    pub(crate) async fn invoke(
        &mut self,
        class: u16,
        obis: Obis,
        index: i8,
        with: Data,
    ) -> Result<(), AccessError> {
        let request = Request::Action(vec![(Method { class, obis, index }, Some(with))]);
        let Ok(Reply::Action(mut results)) = self.run(request).await else { panic!("no ACTION reply") };
        results.remove(0).map(drop)
    }
}

pub(crate) fn entries(from: u32, to: u32) -> Option<Selection> {
    Some(Selection::Entries { from, to, first_column: 1, last_column: 0 })
}

pub(crate) fn contains(bytes: &[u8], part: &[u8]) -> bool {
    bytes.windows(part.len()).any(|window| window == part)
}
