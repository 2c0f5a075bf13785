//! Wired M-Bus. A meter sends all that it has in one readout, which serves every step of a conversation.
//!
//! The checksum has only 8 bits, and a readout may begin in the middle or span the turn of a month. So columns and
//! stored periods are believed only once two readouts agree in them. The device model keeps their digest. While
//! that holds, a visit takes one readout and no discovery.

mod cells;
mod contents;
mod dialogue;
mod periods;
mod search;

pub use contents::mbus_values;
pub use search::search_bus;
pub(super) use search::try_mask;

use super::client::{Abilities, Answer, Client, Description, Greeting};
use crate::{
    collect::driver::{
        batch::{ProfileData, ProfileQuery},
        error::{Failure, Refusal},
        session::Session,
    },
    model::{CapturePeriod, Column, DeviceModel, Layout},
};
use async_trait::async_trait;
use contents::{Contents, DUE_DATE, MAX_COLUMNS};
use dialogue::{Dialogue, Target};
use dlms::{Data, DateTime, Obis};
use native::mbus::{HIGHEST_PRIMARY, Secondary};

const MAX_READOUTS: usize = 3;
/// The key of `Contents::digest` in the device model.
const DIGEST: &str = "readout";
/// A readout that breaks off may lack anything, so a profile of this name is reported as not collected.
const UNREAD: &str = "further_telegrams";
const ALARMS: Obis = Obis([0, 0, 97, 98, 0, 255]);
/// The bits of the status byte for a low battery and a permanent error. The others come and go in a sound meter.
const ALARM_BITS: u8 = 0x0C;

#[derive(Default)]
pub(super) struct MBus {
    dialogue: Dialogue,
    /// The digest in the device model.
    known: Option<i64>,
    contents: Option<Contents>,
    /// Another readout has had the same digest, now or at the last discovery.
    is_confirmed: bool,
}

impl MBus {
    /// Reads the meter, unless this conversation has done so.
    async fn contents(&mut self, session: &mut Session<'_>) -> Answer<&Contents> {
        let contents = match self.contents.take() {
            Some(contents) => contents,
            None => self.read_until_confirmed(session).await?,
        };
        Ok(self.contents.insert(contents))
    }

    async fn read_until_confirmed(&mut self, session: &mut Session<'_>) -> Answer<Contents> {
        let mut best = self.read(session).await?;
        if self.known.is_none() {
            let stored = session.collector.store.device_model(&session.meter.name, &best.identity.id());
            stored.map_err(Failure::from)?.inspect(|(_, model)| self.restore(model));
        }
        self.is_confirmed = self.known == Some(best.digest);
        for _ in 1..MAX_READOUTS {
            if self.is_confirmed {
                break;
            }
            // A meter may ration its readouts. The next visit can then confirm this one.
            let Ok(next) = self.read(session).await else { break };
            if next.is_whole || !best.is_whole {
                self.is_confirmed = next.digest == best.digest || self.known == Some(next.digest);
                best = next;
            }
        }
        Ok(best)
    }

    async fn read(&mut self, session: &mut Session<'_>) -> Answer<Contents> {
        let readout = self.dialogue.read(session, Target::of(session.meter)).await?;
        Ok(Contents::new(&readout, &session.meter.zone, session.collector.clock.now()))
    }
}

#[async_trait]
impl Client for MBus {
    fn abilities(&self) -> Abilities {
        Abilities::default()
    }

    fn restore(&mut self, model: &DeviceModel) {
        self.known = model.details.get(DIGEST).copied();
    }

    fn has_other_model(&self) -> bool {
        let contents = self.contents.as_ref().filter(|it| it.is_whole || self.is_confirmed);
        contents.is_some_and(|contents| self.known != Some(contents.digest))
    }

    fn alarm_words(&self) -> Vec<(Obis, Data)> {
        self.contents.iter().map(|contents| (ALARMS, Data::U8(contents.status & ALARM_BITS))).collect()
    }

    async fn greet(&mut self, session: &mut Session<'_>) -> Answer<Greeting> {
        let target = Target::of(session.meter);
        self.dialogue.begin(session, target).await?;
        let reply = self.dialogue.ask(session, target, Secondary::ANY, true).await?;
        let is_by_primary = matches!(target, Target::Primary(_)) && reply.address <= HIGHEST_PRIMARY;
        Ok(Greeting {
            address: is_by_primary.then(|| reply.address.to_string()),
            serial: reply.identity.map(Secondary::id),
            model: reply
                .identity
                .map(|it| format!("{} {}", it.manufacturer(), it.medium_name().replace('_', " "))),
            family: None,
        })
    }

    async fn describe(&mut self, session: &mut Session<'_>) -> Answer<Description> {
        let contents = self.contents(session).await?;
        let is_on_mains = contents.identity.medium_name() == "electricity";
        let family = session.family_or(if is_on_mains { "mbus-electricity" } else { "mbus" })?;
        let mut found = Description::new(family, contents.identity.id());
        found.passport.clone_from(&contents.passport);
        found.present.extend(contents.present.0.iter().map(|(column, _)| column.clone()));
        found.postponed.extend((!contents.is_whole).then(|| UNREAD.to_owned()));
        for (name, archive) in &contents.archives {
            let columns = archive.columns(MAX_COLUMNS);
            if columns.is_empty() {
                found.postponed.extend((!contents.is_whole).then(|| (*name).to_owned()));
                continue;
            }
            // The meter keeps only the last due date, so no gap lies between two of them.
            let period = if *name == DUE_DATE { CapturePeriod::OnDemand } else { archive.capture_period() };
            let layout = found.layout(name, period, columns);
            found.archives.extend(layout.map(|it| (Layout { clock: Some((0, Column::clock())), ..it }, 0)));
        }
        found.details.insert(DIGEST.to_owned(), contents.digest);
        self.known = Some(contents.digest);
        Ok(found)
    }

    async fn serial(&mut self, session: &mut Session<'_>) -> Answer<String> {
        Ok(self.contents(session).await?.identity.id())
    }

    async fn present(&mut self, session: &mut Session<'_>, columns: &[Column]) -> Answer<Vec<Data>> {
        let present = &self.contents(session).await?.present;
        // The telegram with a column has not come.
        if columns.iter().any(|column| present.get(column).is_none()) {
            return Err(Refusal::BUSY.into());
        }
        Ok(present.row(columns).collect())
    }

    async fn rows(&mut self, session: &mut Session<'_>, query: &ProfileQuery<'_>) -> Answer<ProfileData> {
        let Layout { name, columns, .. } = query.layout;
        let archive = self.contents(session).await?.archives.iter().find(|(own, _)| own == name);
        let rows = archive.ok_or(Refusal::MISSING)?.1.rows(columns);
        if self.is_confirmed { Ok(ProfileData::Rows(rows)) } else { Err(Refusal::BUSY.into()) }
    }

    async fn clock(&mut self, session: &mut Session<'_>) -> Answer<DateTime> {
        let contents = self.contents(session).await?;
        Ok(contents.clock(session.collector.clock.now()).ok_or(Refusal::MISSING)?)
    }

    async fn log_out(&mut self, session: &mut Session<'_>) {
        if self.contents.is_some() {
            self.dialogue.end(session, Target::of(session.meter)).await;
        }
    }
}
