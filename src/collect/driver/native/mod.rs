//! The driver for the native protocols, which have fixed requests and no objects.
//!
//! Each protocol is a [`Client`] in a folder of its own. This file makes visits from a client's steps, and
//! `commands` makes commands from them.

mod advice;
mod client;
mod commands;
mod contact;
mod energomera;
mod link;
pub(super) mod listening;
mod mbus;
mod mercury;
mod modbus;

pub(super) use advice::advice;
pub use mbus::{mbus_values, search_bus};

use super::{
    batch::{BufferQuery, ProfileData, ProfileQuery, ReadBatch, ReadReply},
    capabilities::Capabilities,
    command::{Attempt, Execution},
    discovery::{Discovery, config_fingerprint},
    error::Failure,
    own_readings,
    session::{Session, SessionEnd},
};
use crate::model::{CapturePeriod, DeviceModel, Kind, Layout, Protocol, RelayState};
use client::{Answer, Client, Description, Fault, split};
use dlms::Data;

/// Each value has a request of its own, or is text, so a row takes more time than in A-XDR.
const ROW_SIZE_FACTOR: usize = 2;

pub(crate) struct NativeDriver<'a> {
    session: Session<'a>,
    client: Box<dyn Client>,
    has_answered: bool,
}

fn client_for(protocol: Protocol) -> Box<dyn Client> {
    match protocol {
        Protocol::Mercury230 => Box::new(mercury::ThreePhase::default()),
        Protocol::Mercury200 => Box::new(mercury::SinglePhase::default()),
        Protocol::Energomera => Box::<energomera::TextClient>::default(),
        Protocol::EnergomeraCe => Box::<energomera::BinaryClient>::default(),
        Protocol::MBus => Box::<mbus::MBus>::default(),
        Protocol::Modbus | Protocol::Dlms => Box::<modbus::Modbus>::default(),
        Protocol::P1 | Protocol::Sml => Box::<listening::Listener>::default(),
    }
}

impl<'a> NativeDriver<'a> {
    pub(super) fn new(session: Session<'a>) -> Self {
        Self { client: client_for(session.meter.bus.protocol), session, has_answered: false }
    }

    pub(super) fn session(&mut self) -> &mut Session<'a> {
        &mut self.session
    }

    pub(super) fn capabilities(&self) -> Capabilities {
        let (abilities, bus) = (self.client.abilities(), &self.session.meter.bus);
        Capabilities {
            selective_access: abilities.selective_access,
            clock: abilities.longest_shift > 0,
            reads_all_at_once: abilities.reads_all_at_once,
            streams_blocks: false,
            baud: bus.baud,
            row_size_factor: ROW_SIZE_FACTOR,
        }
    }

    pub(super) async fn connect(&mut self) -> Result<(), Failure> {
        Ok(self.client.log_in(&mut self.session, false).await?)
    }

    pub(super) async fn discover(&mut self) -> Result<Discovery, Failure> {
        let found = self.client.describe(&mut self.session).await?;
        self.has_answered = true;
        let instant = found.layout(Layout::INSTANT, CapturePeriod::OnDemand, found.present.clone());
        let Description { family, serial, passport, present, mut archives, postponed, channels, details } =
            found;
        let meter = self.session.meter;
        let has = |name: &str| {
            archives.iter().any(|(it, _)| it.name == name) || postponed.iter().any(|it| it == name)
        };
        let own = own_readings::layouts(&present, &family, meter, has);
        archives.extend(instant.filter(|_| !present.is_empty()).map(|layout| (layout, 0)));
        // The unit's own readings cannot wait, so they come before the logs and the archives.
        archives.sort_by_key(|(layout, _)| layout.kind != Kind::Events);
        archives.splice(..0, own.into_iter().map(|layout| (layout, 0)));
        let device_model = DeviceModel {
            family: family.name.clone(),
            passport: passport.into_iter().map(|(item, value)| (item, value.to_json())).collect(),
            discovered_at: self.session.collector.clock.now(),
            config_fingerprint: config_fingerprint(meter, &family),
            incomplete: !postponed.is_empty(),
            postponed,
            channels,
            details,
            ..DeviceModel::default()
        };
        Ok(Discovery { serial, device_model, layouts: archives })
    }

    pub(super) async fn read(&mut self, batch: &ReadBatch<'_>) -> Result<ReadReply, Failure> {
        batch.model.inspect(|model| self.client.restore(model));
        let serial =
            if batch.serial { Some(Some(self.client.serial(&mut self.session).await?)) } else { None };
        self.has_answered |= batch.serial;
        let mut reply = ReadReply { serial, ..ReadReply::empty(self.session.collector.clock.now()) };
        if batch.clock {
            reply.clock = match split(self.client.clock(&mut self.session).await)? {
                Err(refusal) if refusal.is_transient() => return Err(Failure::Busy(refusal)),
                answer => answer.ok(),
            };
        }
        for query in batch.profiles {
            reply.profiles.push(split(self.rows(query).await)?);
        }
        // The visit then reads the serial number again, before it stores the rows.
        self.session.losses.doubts_identity |= self.client.abilities().answers_anonymously
            && reply
                .profiles
                .iter()
                .any(|it| matches!(it, Ok(ProfileData::Rows(Data::Array(rows))) if !rows.is_empty()));
        reply.has_other_sub_meter = batch.model.is_some() && self.client.has_other_model();
        reply.alarm_words.extend(self.client.alarm_words().into_iter().filter(|_| batch.alarm_words));
        Ok(reply)
    }

    async fn rows(&mut self, query: &ProfileQuery<'_>) -> Answer<ProfileData> {
        let layout = query.layout;
        let columns = match layout.columns.split_last() {
            // Outside their time, the unit's own readings need nothing from the meter.
            _ if layout.is_read_by_unit() && query.query == BufferQuery::Count => {
                return Ok(ProfileData::Count(0));
            }
            Some((_delay, values)) if layout.is_read_by_unit() => values,
            _ if layout.name == Layout::INSTANT => &layout.columns,
            _ => return self.client.rows(&mut self.session, query).await,
        };
        let cells = self.client.present(&mut self.session, columns).await?;
        Ok(ProfileData::Rows(Data::Array(vec![Data::Structure(cells)])))
    }

    pub(super) async fn read_relay(&mut self) -> Option<RelayState> {
        self.relay().await.ok()
    }

    async fn relay(&mut self) -> Result<RelayState, Fault> {
        let state = self.client.relay(&mut self.session).await?.min(2);
        Ok(RelayState { connected: state == 1, state, mode: None, read: self.session.collector.clock.now() })
    }

    pub(super) async fn execute(&mut self, attempt: Attempt<'_>) -> Execution {
        commands::execute(self, attempt).await
    }

    pub(super) async fn close(mut self, failure: Option<Failure>) -> SessionEnd {
        self.client.log_out(&mut self.session).await;
        let mut end = self.session.end(failure);
        end.quality.has_linked = self.has_answered;
        end
    }
}
