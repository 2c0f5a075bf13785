//! The client for meters that only talk: P1 and SML. It never sends a byte.
//!
//! A conversation waits for one message, and answers every step from it.

mod hearing;
mod p1;
mod sml;

use super::client::{Abilities, Answer, Client, Description, Greeting};
use crate::{
    collect::driver::{
        batch::{ProfileData, ProfileQuery},
        error::Refusal,
        session::Session,
    },
    model::{CapturePeriod, Channel, Column, DeviceModel, Layout, Printed, Value, text},
};
use async_trait::async_trait;
use dlms::{Data, DateTime, Obis};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

/// The key in `DeviceModel::details` for the result of [`Message::form`].
const FORM: &str = "form";
/// The address of the column that holds all that has no code.
const UNPARSED: &str = "unparsed";
const MAX_SERIAL_CHARS: usize = 64;

/// What a meter has sent, in the terms of the store.
#[derive(Default)]
struct Message {
    serial: Option<String>,
    identification: Option<String>,
    clock: Option<DateTime>,
    present: Vec<(Column, Data)>,
    archives: Vec<Archive>,
    channels: Vec<Channel>,
}

/// The part of a message that has times of its own.
struct Archive {
    name: String,
    capture_period: CapturePeriod,
    columns: Vec<Column>,
    /// Each row has its time, and then its cells.
    rows: Vec<(DateTime, Vec<Data>)>,
}

impl Message {
    fn has(&self, code: Obis) -> bool {
        self.present.iter().any(|(column, _)| column.obis == code)
    }

    fn keep_unparsed(&mut self, parts: &[String]) {
        let printed = Some(Printed { address: Some(UNPARSED.to_owned()), unit: None });
        let column = Column { printed, ..Column::data(Obis([0; 6])) };
        self.present.extend((!parts.is_empty()).then(|| (column, Data::Utf8(parts.join("\n").into()))));
    }

    /// The result changes with the columns, their scalers, and the sub-meters.
    fn form(&self) -> i64 {
        let present = Vec::from_iter(self.present.iter().map(|(column, _)| column));
        let archives = Vec::from_iter(self.archives.iter().map(|it| (&it.name, &it.columns)));
        let text = format!("{present:?} {archives:?} {:?}", self.channels);
        BuildHasherDefault::<DefaultHasher>::new().hash_one(text).cast_signed()
    }
}

/// For the fuzzer: the number of columns of the P1 telegram or SML frame with which the bytes begin.
pub fn columns_of_unasked(bytes: &[u8]) -> Option<usize> {
    let telegram = native::p1::first(bytes, None).map(|(telegram, _)| p1::message(&telegram));
    let message = telegram.or_else(|_| native::sml::first(bytes).map(|(frame, _)| sml::message(&frame)));
    message.ok().map(|message| message.present.len())
}

#[derive(Default)]
pub(super) struct Listener {
    message: Option<Message>,
    discovered_form: Option<i64>,
}

impl Listener {
    async fn message(&mut self, session: &mut Session<'_>) -> Answer<&Message> {
        let message = match self.message.take() {
            Some(message) => message,
            None => hearing::fresh_message(session).await?,
        };
        Ok(self.message.insert(message))
    }
}

#[async_trait]
impl Client for Listener {
    fn abilities(&self) -> Abilities {
        Abilities::default()
    }

    fn restore(&mut self, model: &DeviceModel) {
        self.discovered_form = model.details.get(FORM).copied();
    }

    fn has_other_model(&self) -> bool {
        self.message.as_ref().is_some_and(|message| Some(message.form()) != self.discovered_form)
    }

    async fn greet(&mut self, session: &mut Session<'_>) -> Answer<Greeting> {
        let Message { serial, identification, .. } = hearing::any_message(session).await?;
        Ok(Greeting { serial, model: identification, ..Greeting::default() })
    }

    /// Waiting here keeps the wait out of the comparison of the two clocks.
    async fn log_in(&mut self, session: &mut Session<'_>, _to_write: bool) -> Answer<()> {
        self.message(session).await.map(drop)
    }

    async fn describe(&mut self, session: &mut Session<'_>) -> Answer<Description> {
        let family = session.family_or(session.meter.bus.protocol.name())?;
        let mut found = Description::new(family, self.serial(session).await?);
        let message = self.message(session).await?;
        let identification = message.identification.clone().map(Value::Text);
        found.passport.extend(identification.map(|text| ("identification".to_owned(), text)));
        found.present = message.present.iter().map(|(column, _)| column.clone()).collect();
        for Archive { name, capture_period, columns, .. } in &message.archives {
            let layout = found.layout(name, *capture_period, columns.clone());
            found.archives.extend(layout.map(|it| (Layout { clock: Some((0, Column::clock())), ..it }, 0)));
        }
        found.channels.clone_from(&message.channels);
        found.details.insert(FORM.to_owned(), message.form());
        Ok(found)
    }

    /// Some meters send no identifier.
    async fn serial(&mut self, session: &mut Session<'_>) -> Answer<String> {
        let message = self.message(session).await?;
        let names = [&message.serial, &session.meter.serial, &message.identification];
        let serial = names.into_iter().flatten().next().unwrap_or(&session.meter.name);
        Ok(text::printable(serial).chars().take(MAX_SERIAL_CHARS).collect())
    }

    async fn present(&mut self, session: &mut Session<'_>, columns: &[Column]) -> Answer<Vec<Data>> {
        let present = &self.message(session).await?.present;
        let cell = |wanted| present.iter().find(|(column, _)| column == wanted).map(|(_, cell)| cell.clone());
        Ok(columns.iter().map(|column| cell(column).unwrap_or(Data::Null)).collect())
    }

    async fn rows(&mut self, session: &mut Session<'_>, query: &ProfileQuery<'_>) -> Answer<ProfileData> {
        let archives = &self.message(session).await?.archives;
        let archive = archives.iter().find(|it| it.name == query.layout.name).ok_or(Refusal::MISSING)?;
        let row =
            |(time, cells): &(DateTime, Vec<Data>)| Data::Structure([&[time.to_data()], &cells[..]].concat());
        Ok(ProfileData::Rows(Data::Array(archive.rows.iter().map(row).collect())))
    }

    async fn clock(&mut self, session: &mut Session<'_>) -> Answer<DateTime> {
        Ok(self.message(session).await?.clock.ok_or(Refusal::MISSING)?)
    }
}
