//! The client of the binary CE protocol.
//!
//! CE102 R5.1 and CE307 R33 ask for a reading in another way, and put a date before it. They are called dated here.

mod archives;
mod part_of_day;

use super::{
    super::{
        client::{Abilities, Answer, Client, Description, Fault, Greeting},
        link::{Link, Request},
    },
    Details, LOAD, PRESENT, TOTAL, VOLT, as_profile_data,
    calendar::{BlankDays, CLOCK_READS, Clock},
    energy, password, repeats, unexpected,
};
use crate::{
    collect::driver::{
        batch::{BufferQuery, ProfileData, ProfileQuery},
        error::{Failure, Refusal},
        lockout::{self, LoginError},
        session::Session,
    },
    model::{Cause, Column, DeviceModel, Value},
};
use async_trait::async_trait;
use dlms::{Data, DateTime, Obis, client::Error};
use native::energomera::binary::{self, CLIENT, Configuration, Frame, Kind, command};
use tokio::time::Instant;

/// The protocol shifts clocks only by a broadcast, which would move every meter on the line. So a small error
/// is corrected by writing the time.
const LONGEST_SHIFT: i64 = 60;
/// A dated meter counts in 0.01 kWh, and does not say how many tariffs it uses.
const DATED_SCALER: i8 = 1;
const DATED_TARIFFS: u8 = 4;

/// The keys of `Details`.
const DATED: &str = "dated";
const HAS_RELAY: &str = "has_relay";

#[derive(Clone, Copy, PartialEq)]
enum Proof {
    /// The caller checks the answer.
    None,
    /// The answer has come twice.
    Fixed,
    /// The answer is the median of three, unless two are equal.
    Moving,
    /// The request is sent once, and the caller reads its result back.
    Write,
}

/// The data of an answer, or the code of its error if it has one.
type Reply = Result<Vec<u8>, Option<u8>>;

#[derive(Default)]
pub(in super::super) struct BinaryClient {
    link: Link,
    details: Details,
    clock: Option<Clock>,
    blank: BlankDays,
    sends_no_password: bool,
    is_just_discovered: bool,
}

fn refusal(code: Option<u8>) -> Fault {
    match code {
        Some(binary::NO_SUCH_COMMAND) => Refusal::MISSING.into(),
        _ => Refusal::said(&format!("with an error: {}", binary::error_meaning(code))).into(),
    }
}

fn advised(cause: Cause, detail: &str, advice: &str) -> Fault {
    Failure::Advised { cause, detail: detail.to_owned(), advice: advice.to_owned() }.into()
}

/// Without a password, requests carry 0.
fn password_number(session: &Session<'_>) -> Answer<u32> {
    let number = password(session).map_or(Some(0), |text| str::from_utf8(text).ok()?.parse().ok());
    let advice = "Correct the meter's `password`. It leaves the factory with 777777.";
    number.ok_or_else(|| advised(Cause::Denied, "the password is not a number of 32 bits", advice))
}

impl BinaryClient {
    async fn ask(
        &mut self,
        session: &mut Session<'_>,
        command: u16,
        data: &[u8],
        proof: Proof,
    ) -> Answer<Reply> {
        let password = if self.sends_no_password { 0 } else { password_number(session)? };
        let address = session.meter.address;
        let frame = Frame {
            to: address,
            from: CLIENT,
            kind: Kind::Request { password },
            command,
            data: data.to_vec(),
        };
        let decode = |bytes: &[u8]| match Frame::decode(bytes).ok()? {
            (it, _) if (it.to, it.from, it.command) != (CLIENT, address, command) => None,
            (Frame { kind: Kind::Answer, data, .. }, length) => Some((Ok(data), length)),
            (Frame { kind: Kind::Error, data, .. }, length) => Some((Err(data.first().copied()), length)),
            _ => None,
        };
        let (bytes, recognise) =
            (zeroize::Zeroizing::new(frame.encode()), |bytes: &[u8]| Some(decode(bytes)?.1));
        let name = format!("the request for {}", command::name(command));
        let (is_secret, changes_meter) = (password != 0, proof == Proof::Write);
        let request = Request { is_secret, changes_meter, ..Request::new(&name, &bytes, &recognise) };
        // Three wrong passwords can lock the port, so a refusal is never confirmed by asking again.
        let is_refusal = |bytes: &[u8]| matches!(decode(bytes), Some((Err(Some(binary::NO_ACCESS)), _)));
        let link = &mut self.link;
        let frames = match proof {
            Proof::None | Proof::Write => vec![repeats::once(link, session, request).await?],
            Proof::Fixed => {
                vec![repeats::fixed(link, session, request, &is_refusal, &|one, other| one == other).await?]
            }
            Proof::Moving => repeats::moving(link, session, request, &is_refusal).await?,
        };
        let mut replies = Vec::from_iter(frames.iter().filter_map(|frame| Some(decode(frame)?.0)));
        // The last bytes are the highest.
        replies.sort_by_key(|reply| reply.clone().map(|data| Vec::from_iter(data.into_iter().rev())));
        match replies.get(replies.len() / 2).cloned().ok_or_else(repeats::garbled)? {
            Err(Some(binary::NO_ACCESS)) if !self.sends_no_password => {
                let error = LoginError::Authentication { may_be_noise: false };
                Err(match lockout::judge(error, session.keys.current(), &mut session.history.learned) {
                    Some(certainty) => {
                        Failure::Refused { error: Error::AuthenticationFailed, certainty }.into()
                    }
                    None => refusal(Some(binary::NO_ACCESS)),
                })
            }
            reply => {
                if reply.is_ok() && is_secret {
                    lockout::accepted(&mut session.history.learned);
                }
                Ok(reply)
            }
        }
    }

    async fn data(
        &mut self,
        session: &mut Session<'_>,
        command: u16,
        data: &[u8],
        proof: Proof,
    ) -> Answer<Vec<u8>> {
        self.ask(session, command, data, proof).await?.map_err(refusal)
    }

    async fn read_serial(&mut self, session: &mut Session<'_>, proof: Proof) -> Answer<String> {
        let mut parts = self.data(session, command::SERIAL, &[0], proof).await?;
        if !parts.contains(&0) {
            parts.extend(self.data(session, command::SERIAL, &[1], proof).await?);
        }
        binary::serial(&parts).ok_or_else(|| unexpected("the meter has no serial number"))
    }

    async fn read_clock(&mut self, session: &mut Session<'_>) -> Answer<Clock> {
        let mut before = None;
        for _ in 0..CLOCK_READS {
            let asked = Instant::now();
            let data = self.data(session, command::CLOCK, &[], Proof::None).await?;
            let clock = binary::clock(&data).and_then(|fields| Clock::new(&fields, asked));
            if let Some(clock) = clock.filter(|clock| clock.is_confirmed(before, session)) {
                return Ok(*self.clock.insert(clock));
            }
            before = clock;
        }
        Err(if before.is_some() { repeats::garbled() } else { unexpected("the clock shows no valid time") })
    }

    async fn configuration(&mut self, session: &mut Session<'_>, proof: Proof) -> Answer<Configuration> {
        let data = self.data(session, command::CONFIGURATION, &[], proof).await?;
        Configuration::decode(&data).ok_or_else(|| unexpected("the configuration is too short"))
    }

    /// The register of a tariff, or with tariff 0 their sum. `months` is 0 for the present reading.
    async fn reading(&mut self, session: &mut Session<'_>, tariff: u8, months: u8) -> Answer<Reply> {
        let proof = if months == 0 { Proof::Moving } else { Proof::Fixed };
        match tariff {
            _ if self.details.has(DATED) => {
                self.ask(session, command::TARIFF, &[months, tariff], proof).await
            }
            0 => self.ask(session, command::TOTAL, &[months], proof).await,
            _ => self.ask(session, command::TARIFF, &[tariff - 1, months], proof).await,
        }
    }

    /// The columns of the total and of up to so many tariffs.
    async fn find_totals(
        &mut self,
        session: &mut Session<'_>,
        tariffs: u8,
        scaler: i8,
    ) -> Answer<Vec<Column>> {
        let mut columns = vec![energy(1, TOTAL, 0, scaler)];
        for tariff in 1..=tariffs {
            if self.reading(session, tariff, 0).await?.is_ok() {
                columns.push(energy(1, TOTAL, tariff, scaler));
            }
        }
        Ok(columns)
    }
}

#[async_trait]
impl Client for BinaryClient {
    fn abilities(&self) -> Abilities {
        Abilities {
            selective_access: true,
            answers_anonymously: true,
            longest_shift: LONGEST_SHIFT,
            ..Abilities::default()
        }
    }

    fn restore(&mut self, model: &DeviceModel) {
        if self.details.0.is_empty() {
            self.details = Details(model.details.clone());
        }
    }

    async fn greet(&mut self, session: &mut Session<'_>) -> Answer<Greeting> {
        self.sends_no_password = true;
        // An error also shows that a meter is there.
        let is_open = self.ask(session, command::ADDRESS, &[], Proof::None).await?.is_ok();
        let serial = if is_open { self.read_serial(session, Proof::Fixed).await.ok() } else { None };
        let address = Some(session.meter.address.to_string());
        Ok(Greeting { address, serial, model: Some("Energomera CE".to_owned()), family: None })
    }

    async fn describe(&mut self, session: &mut Session<'_>) -> Answer<Description> {
        (self.details, self.clock, self.is_just_discovered) = (Details::default(), None, true);
        self.blank = BlankDays::default();
        let serial = self.read_serial(session, Proof::Fixed).await?;
        let mut found = Description::new(session.family_or("energomera-ce")?, serial);
        found.passport.insert("manufacturer".to_owned(), Value::Text("Energomera".to_owned()));
        if let Ok([core, kind, version, ..]) =
            self.ask(session, command::VERSION, &[], Proof::Fixed).await?.as_deref()
        {
            found.passport.insert("firmware".to_owned(), Value::Text(format!("{core}.{kind}.{version}")));
        }
        // Both kinds of meter understand this request, and the length of the answer tells them apart.
        match self.data(session, command::TARIFF, &[0, 0], Proof::Moving).await?.len() {
            4 => {
                self.details.set(DATED, 0);
                let configuration = self.configuration(session, Proof::Fixed).await?;
                let scaler = 3 - configuration.decimals.cast_signed();
                self.details.set(HAS_RELAY, configuration.has_relay.into());
                found.present = self.find_totals(session, configuration.tariffs, scaler).await?;
                self.find_archives(session, &mut found, configuration).await?;
                found.present.push(energy(1, PRESENT, 0, scaler));
            }
            7 => {
                self.details.set(DATED, 1);
                found.present = self.find_totals(session, DATED_TARIFFS, DATED_SCALER).await?;
                let codes: &[u8] =
                    match self.ask(session, command::VOLTAGE, &[], Proof::Moving).await?.map(|it| it.len()) {
                        Ok(2) => &[12],
                        Ok(6) => &[32, 52, 72],
                        _ => &[],
                    };
                let column = |code: &u8| Column::register(Obis([1, 0, *code, PRESENT, 0, 255]), -2, VOLT);
                found.present.extend(codes.iter().map(column));
            }
            length => {
                let detail =
                    format!("the meter gives a reading in {length} bytes, and the known models in 4 or 7");
                return Err(advised(
                    Cause::Unrecognised,
                    &detail,
                    "This model cannot be read in this protocol.",
                ));
            }
        }
        found.details = self.details.0.clone();
        Ok(found)
    }

    async fn serial(&mut self, session: &mut Session<'_>) -> Answer<String> {
        // A false serial number only starts a discovery, which reads it with care.
        self.read_serial(session, Proof::None).await
    }

    async fn present(&mut self, session: &mut Session<'_>, columns: &[Column]) -> Answer<Vec<Data>> {
        let (mut cells, mut voltages) = (Vec::new(), None);
        for column in columns {
            let number = match column.obis.0 {
                [.., TOTAL, tariff, _] => {
                    binary::energy(&self.reading(session, tariff, 0).await?.map_err(refusal)?)
                }
                [_, _, 1, ..] => {
                    let data = self.ask(session, command::POWER, &[], Proof::Moving).await?;
                    data.ok().filter(|data| data.len() == 3).map(|data| binary::integer(&data))
                }
                [_, _, code, ..] => {
                    if voltages.is_none() {
                        voltages = Some(
                            self.ask(session, command::VOLTAGE, &[], Proof::Moving)
                                .await?
                                .unwrap_or_default(),
                        );
                    }
                    let phase = usize::from(code / 20).saturating_sub(1);
                    voltages.as_ref().and_then(|data| data.chunks_exact(2).nth(phase)).map(binary::integer)
                }
            };
            cells.push(number.map_or(Data::Null, Data::U32));
        }
        Ok(cells)
    }

    async fn rows(&mut self, session: &mut Session<'_>, query: &ProfileQuery<'_>) -> Answer<ProfileData> {
        if matches!(query.query, BufferQuery::Count | BufferQuery::Entries { .. }) {
            return Err(Refusal::MISSING.into());
        }
        let rows = match query.layout.name.as_str() {
            LOAD => self.profile_rows(session, query).await,
            _ => self.reading_rows(session, query).await,
        };
        as_profile_data(rows, self.is_just_discovered)
    }

    async fn clock(&mut self, session: &mut Session<'_>) -> Answer<DateTime> {
        Ok(self.read_clock(session).await?.fields(session))
    }

    async fn shift_clock(&mut self, session: &mut Session<'_>, _: i64, time: DateTime) -> Answer<()> {
        self.set_clock(session, time).await
    }

    async fn set_clock(&mut self, session: &mut Session<'_>, time: DateTime) -> Answer<()> {
        let data =
            binary::encode_clock(&time).ok_or_else(|| unexpected("the meter cannot show this time"))?;
        self.clock = None;
        self.data(session, command::SET_CLOCK, &data, Proof::Write).await.map(drop)
    }

    async fn relay(&mut self, session: &mut Session<'_>) -> Answer<u8> {
        let has_relay = match self.details.get(DATED) {
            Some(_) => self.details.has(HAS_RELAY),
            None => self.describe(session).await.map(|_| self.details.has(HAS_RELAY))?,
        };
        if !has_relay {
            return Err(Refusal::MISSING.into());
        }
        match self.data(session, command::RELAY, &[], Proof::Fixed).await?[..] {
            [state] => Ok(state & 1),
            _ => Err(unexpected("the state of the relay is not one byte")),
        }
    }

    async fn switch_relay(&mut self, session: &mut Session<'_>, on: bool) -> Answer<()> {
        let command = if on { command::RELAY_ON } else { command::RELAY_OFF };
        // The argument selects the first relay.
        self.data(session, command, &[0], Proof::Write).await.map(drop)
    }
}
