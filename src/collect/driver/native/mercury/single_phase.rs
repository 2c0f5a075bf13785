//! Mercury 200 and 206. They have no password, and do not answer a command that they lack.

use super::{
    LONGEST_SHIFT, MANUFACTURER, cells, column, identity, is_unanswered, is_wanted,
    slots::{self, Slots},
    understood,
};
use crate::{
    collect::driver::{
        batch::{ProfileData, ProfileQuery},
        error::Refusal,
        native::{
            client::{Abilities, Answer, Client, Description, Greeting},
            link::{Link, Request},
        },
        session::Session,
    },
    model::{CapturePeriod, Column, Local, Value},
};
use async_trait::async_trait;
use dlms::{Data, DateTime};
use native::mercury::{
    Measured,
    single_phase::{self as codec, Frame},
};

const FAMILY: &str = "mercury-200";
/// The commands that give present values. Only the first is known to every model.
const PRESENT: [u8; 4] = [codec::ENERGY, codec::REACTIVE_ENERGY, codec::MAINS, codec::FREQUENCY];

#[derive(Default)]
pub(in crate::collect::driver::native) struct SinglePhase {
    link: Link,
    /// It is `None` until the meter has been found.
    address: Option<u32>,
    /// The serial number, if finding the meter has just read it.
    unused_serial: Option<String>,
}

fn configured_address(session: &Session<'_>) -> u32 {
    session.meter.long_address.and_then(|it| it.try_into().ok()).unwrap_or(session.meter.address.into())
}

/// The serial number, if the address follows from it.
fn as_serial(session: &Session<'_>) -> Option<u32> {
    session.meter.serial.as_ref()?.parse().ok().filter(|serial| *serial == configured_address(session))
}

impl SinglePhase {
    /// Returns the data of the answer.
    async fn ask(&mut self, session: &mut Session<'_>, command: u8, data: &[u8]) -> Answer<Vec<u8>> {
        let frame = Frame { address: self.address.unwrap_or(configured_address(session)), command, data };
        let (name, bytes) = (format!("the command {command:02X}"), frame.to_bytes());
        let recognise = |bytes: &[u8]| frame.answer_in(bytes);
        let changes_meter = matches!(command, codec::SET_CLOCK | codec::SWITCH);
        let request = Request { changes_meter, ..Request::new(&name, &bytes, &recognise) };
        let answer = self.link.ask(session, request).await;
        if is_unanswered(&answer) {
            let length = codec::lengths(command).map_or(0, |(_, answer)| *answer.start());
            self.link.expect_late(Frame { data: &vec![0; length], ..frame }.to_bytes());
        }
        Ok(Frame::first(&answer?, codec::lengths(command).map_or(0..=0, |it| it.1))
            .map(|frame| frame.data.to_vec())
            .unwrap_or_default())
    }

    /// Returns `None` if the meter lacks the command. Silence shows that only if the meter answers otherwise.
    async fn ask_optional(
        &mut self,
        session: &mut Session<'_>,
        command: u8,
        data: &[u8],
    ) -> Answer<Option<Vec<u8>>> {
        let losses = session.losses.count;
        // A line that has lost other requests gets a second chance.
        for _ in 0..=losses.min(1) {
            let answer = self.ask(session, command, data).await;
            if !is_unanswered(&answer) {
                return answer.map(Some);
            }
            self.read_serial(session).await?;
        }
        session.losses.count = losses;
        Ok(None)
    }

    async fn read_serial(&mut self, session: &mut Session<'_>) -> Answer<String> {
        let serial =
            understood(codec::serial(&self.ask(session, codec::SERIAL, &[]).await?), "serial number")?;
        if let Some(address) = self.address.filter(|_| as_serial(session).is_some()) {
            identity::check(session, address, &serial)?;
            session.history.learned.found_address = Some(address);
        }
        Ok(serial)
    }

    async fn measure(
        &mut self,
        session: &mut Session<'_>,
        command: u8,
        data: &[u8],
    ) -> Answer<Vec<Measured>> {
        understood(codec::measured(command, &self.ask(session, command, data).await?), "number")
    }
}

fn registers(command: u8) -> Vec<Measured> {
    codec::measured(command, &[0; codec::MAX_DATA]).unwrap_or_default()
}

#[async_trait]
impl Client for SinglePhase {
    fn abilities(&self) -> Abilities {
        Abilities {
            selective_access: true,
            answers_anonymously: true,
            longest_shift: LONGEST_SHIFT,
            ..Abilities::default()
        }
    }

    async fn greet(&mut self, session: &mut Session<'_>) -> Answer<Greeting> {
        let serial = Some(self.read_serial(session).await?);
        let (address, model) = (configured_address(session).to_string(), format!("{MANUFACTURER} Mercury"));
        Ok(Greeting { address: Some(address), serial, model: Some(model), family: None })
    }

    async fn log_in(&mut self, session: &mut Session<'_>, _to_write: bool) -> Answer<()> {
        let Some(serial) = as_serial(session).filter(|_| self.address.is_none()) else { return Ok(()) };
        let mut fault = None;
        for address in identity::candidates(session, codec::factory_addresses(serial)) {
            self.address = Some(address);
            match self.read_serial(session).await {
                Ok(serial) => {
                    self.unused_serial = Some(serial);
                    return Ok(());
                }
                Err(new) => fault = identity::more_telling(fault, new)?,
            }
        }
        self.address = None;
        fault.map_or(Ok(()), Err)
    }

    async fn describe(&mut self, session: &mut Session<'_>) -> Answer<Description> {
        let mut found = Description::new(session.family_or(FAMILY)?, self.serial(session).await?);
        let firmware = self.ask_optional(session, codec::FIRMWARE, &[]).await?;
        let made = self.ask_optional(session, codec::MADE, &[]).await?;
        let texts = [
            ("manufacturer", Some(MANUFACTURER.to_owned())),
            ("firmware", firmware.and_then(|data| Some(codec::firmware(&data)?.0))),
            ("manufactured", made.and_then(|data| codec::date(&data))),
        ];
        found
            .passport
            .extend(texts.into_iter().filter_map(|(item, text)| Some((item.to_owned(), Value::Text(text?)))));
        for command in PRESENT {
            let is_known = command == codec::ENERGY
                || self.ask_optional(session, command, &[]).await?.is_some_and(|data| {
                    codec::measured(command, &data).is_some_and(|all| all.iter().any(|it| it.value.is_some()))
                });
            found.present.extend(registers(command).iter().filter(|_| is_known).map(column));
        }
        let columns = registers(codec::MONTH).iter().map(column).collect();
        found.add_archive("monthly", CapturePeriod::Monthly, columns, slots::MONTHS as u32);
        Ok(found)
    }

    async fn serial(&mut self, session: &mut Session<'_>) -> Answer<String> {
        match self.unused_serial.take() {
            Some(serial) => Ok(serial),
            None => self.read_serial(session).await,
        }
    }

    async fn present(&mut self, session: &mut Session<'_>, columns: &[Column]) -> Answer<Vec<Data>> {
        let mut measured = Vec::new();
        for command in PRESENT.into_iter().filter(|command| is_wanted(columns, &registers(*command))) {
            measured.extend(self.measure(session, command, &[]).await?);
        }
        Ok(cells(columns, &measured))
    }

    async fn rows(&mut self, session: &mut Session<'_>, query: &ProfileQuery<'_>) -> Answer<ProfileData> {
        slots::rows(self, session, query).await
    }

    async fn clock(&mut self, session: &mut Session<'_>) -> Answer<DateTime> {
        understood(codec::time(&self.ask(session, codec::CLOCK, &[]).await?), "time")
    }

    /// The protocol can only set the clock.
    async fn shift_clock(&mut self, session: &mut Session<'_>, _seconds: i64, time: DateTime) -> Answer<()> {
        self.set_clock(session, time).await
    }

    async fn set_clock(&mut self, session: &mut Session<'_>, time: DateTime) -> Answer<()> {
        self.ask(session, codec::SET_CLOCK, &codec::time_bytes(&time)).await.map(drop)
    }

    async fn relay(&mut self, session: &mut Session<'_>) -> Answer<u8> {
        let data =
            self.ask_optional(session, codec::PARAMETER, &[codec::RELAY]).await?.ok_or(Refusal::MISSING)?;
        understood(codec::is_relay_on(&data), "state of its relay").map(u8::from)
    }

    async fn switch_relay(&mut self, session: &mut Session<'_>, on: bool) -> Answer<()> {
        self.ask(session, codec::SWITCH, &[codec::switch_byte(on)]).await.map(drop)
    }
}

#[async_trait]
impl Slots for SinglePhase {
    async fn totals(&mut self, session: &mut Session<'_>) -> Answer<Vec<Measured>> {
        self.measure(session, codec::ENERGY, &[]).await
    }

    async fn slot(
        &mut self,
        session: &mut Session<'_>,
        _: CapturePeriod,
        start: Local,
        _: Local,
    ) -> Answer<Vec<Measured>> {
        self.measure(session, codec::MONTH, &[start.civil().month().cast_unsigned() - 1]).await
    }
}
