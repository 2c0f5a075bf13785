//! The driver for meters that give a plain readout by IEC 62056-21, or answer a family's list of
//! commands. One readout holds the meter's identity, its present values and its billing history.

mod asking;
mod commands;
mod discovery;
mod fetch;
mod items;
mod load_profile;
pub(super) mod shown;
mod stamp;
mod tables;
#[cfg(test)]
mod tests;

use super::{
    batch::{ProfileData, ProfileQuery, ReadBatch, ReadReply},
    capabilities::Capabilities,
    command::{Attempt, Execution},
    discovery::Discovery,
    error::{Failure, Refusal},
    iec21::Programming,
    session::{Session, SessionEnd},
};
use crate::family::Family;
use asking::Asker;
use dlms::Data;
use std::{collections::HashMap, sync::Arc};

/// The family whose addresses apply where the meter's own family names none.
const PLAIN_FAMILY: &str = "iec62056-21";
/// A value as text is about three times the size of the same value in A-XDR.
const TEXT_SIZE_FACTOR: usize = 3;

pub(crate) struct ReadoutDriver<'a> {
    session: Session<'a>,
    programming: Programming,
    /// The rows of the latest readout, by the name of their profile.
    rows: HashMap<String, Result<Data, Refusal>>,
}

fn family(session: &Session<'_>) -> Result<Arc<Family>, Failure> {
    session.family_or(PLAIN_FAMILY)
}

impl<'a> ReadoutDriver<'a> {
    pub(super) fn new(session: Session<'a>) -> Self {
        Self { session, programming: Programming::default(), rows: HashMap::new() }
    }

    pub(super) fn session(&mut self) -> &mut Session<'a> {
        &mut self.session
    }

    pub(super) fn capabilities(&self) -> Capabilities {
        Capabilities {
            selective_access: false,
            clock: false,
            reads_all_at_once: true,
            streams_blocks: false,
            baud: self.programming.sign_on.baud(&self.session.meter.bus),
            row_size_factor: TEXT_SIZE_FACTOR,
        }
    }

    pub(super) async fn discover(&mut self) -> Result<Discovery, Failure> {
        let family = family(&self.session)?;
        let asker = &mut Asker::new(&mut self.session, &mut self.programming);
        let fetch::Fetched { mut items, printed_profiles } = fetch::values(asker, &family).await?;
        let identification = asker.programming.sign_on.identification().cloned();
        let serial = discovery::serial_number(asker.session, &family, identification.as_ref(), &items)?;
        let loads = load_profile::collect(asker, &family, &serial, printed_profiles).await?;
        items.extend(loads.iter().flat_map(|load| items::of(&load.unreadable, &family.mode_c)));

        let (mut found, rows) =
            discovery::describe(&self.session, &family, identification.as_ref(), serial, &items)?;
        self.rows = rows.into_iter().map(|(name, rows)| (name, Ok(rows))).collect();
        for load in loads {
            match load.layout {
                Some(layout) => found.layouts.push((layout, 0)),
                None => found.device_model.postponed.push(load.name.to_owned()),
            }
            self.rows.insert(load.name.to_owned(), load.rows);
        }
        if found.layouts.is_empty() {
            return Err(fetch::unusable("the meter gave no value".to_owned()));
        }
        Ok(found)
    }

    /// Nothing is sent, because `discover` has read all that the meter has.
    pub(super) fn read(&self, batch: &ReadBatch<'_>) -> ReadReply {
        let rows = |profile: &ProfileQuery<'_>| {
            self.rows
                .get(&profile.layout.name)
                .cloned()
                .unwrap_or(Err(Refusal::MISSING))
                .map(ProfileData::Rows)
        };
        let profiles = batch.profiles.iter().map(rows).collect();
        ReadReply { profiles, ..ReadReply::empty(self.session.collector.clock.now()) }
    }

    pub(super) async fn execute(&mut self, attempt: Attempt<'_>) -> Execution {
        let result = commands::execute(&mut self.session, &mut self.programming, attempt.command).await;
        Execution { result, relay: None }
    }

    pub(super) async fn close(mut self, failure: Option<Failure>) -> SessionEnd {
        self.programming.leave(&mut self.session).await;
        self.session.end(failure)
    }
}
