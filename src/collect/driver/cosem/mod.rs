//! The driver for meters that have COSEM objects.
//!
//! `batch`, `discovery` and `control` work on objects, through `client`. It sends their requests as
//! xDLMS services (`logical_names`) or as FAHAM-2's text commands (`faham`). `push` decodes what
//! meters send unasked.

mod batch;
mod calls;
mod client;
mod contact;
mod control;
mod discovery;
mod faham;
mod link;
mod logical_names;
mod named;
mod objects;
mod pass_through;
pub(super) mod push;
mod scan;

pub(crate) use calls::call_all;
pub(super) use contact::{lone_station, usual_values};
pub(crate) use objects::ShownAttribute;
pub(crate) use pass_through::{PassThroughOutcome, pass_through};
pub(crate) use scan::{Identity, Probed, identify, probe};

use super::{
    batch::{ReadBatch, ReadReply},
    capabilities::Capabilities,
    command::{Attempt, Execution},
    discovery::Discovery,
    error::{Failure, Refusal},
    session::{Session, SessionEnd},
};
use crate::{
    family::{Clearing, Family, Object, Rows},
    model::{
        CapturePeriod, MeterState, RelayState,
        cosem::{VALUE, disconnect_control, profile_generic},
    },
};
use client::Client;
use dlms::{Data, Method, Obis};

/// The text form carries its rows in base64, which is about three times the size of A-XDR.
const TEXT_SIZE_FACTOR: usize = 3;

/// What a meter has answered for one attribute or method.
type Answer = Result<Data, Refusal>;

pub(crate) struct CosemDriver<'a> {
    client: Client<'a>,
    /// The on-demand profiles that have been told to capture a row since the last discovery.
    captured: Vec<Obis>,
}

impl<'a> CosemDriver<'a> {
    pub(super) fn new(session: Session<'a>) -> Self {
        Self { client: Client::new(session), captured: Vec::new() }
    }

    pub(super) fn session(&mut self) -> &mut Session<'a> {
        &mut self.client.session
    }

    pub(super) fn capabilities(&self) -> Capabilities {
        Capabilities {
            selective_access: self.client.has_selective_access(),
            clock: true,
            reads_all_at_once: false,
            streams_blocks: self.client.streams_blocks(),
            baud: self.client.baud(),
            row_size_factor: if self.client.is_text() { TEXT_SIZE_FACTOR } else { 1 },
        }
    }

    pub(super) async fn connect(&mut self) -> Result<(), Failure> {
        // The text form signs on with its first request.
        if self.client.is_text() { Ok(()) } else { self.client.log_in().await }
    }

    pub(super) async fn discover(&mut self, last_serial: Option<&str>) -> Result<Discovery, Failure> {
        self.captured.clear();
        let Some(family) = self.client.text_family()? else {
            return discovery::confirmed(&mut self.client, last_serial).await;
        };
        let mut found = discovery::discover(&mut self.client).await?;
        faham::scale_plain_objects(&mut found, &family);
        Ok(found)
    }

    pub(super) async fn read(&mut self, batch: &ReadBatch<'_>) -> Result<ReadReply, Failure> {
        let families = &self.client.session.collector.config.families;
        if let Some(family) = batch.model.and_then(|model| families.get(&model.family)) {
            self.client.apply_family_limits(family);
        }
        for layout in batch.profiles.iter().map(|profile| profile.layout) {
            // Only a profile that the family knows as a snapshot is told to capture, because that overwrites a row.
            let is_snapshot = layout.capture_period == CapturePeriod::OnDemand
                && !layout.is_listed()
                && families
                    .get(&layout.family)
                    .is_some_and(|family| family.profile_of(layout).rows == Rows::OnDemand);
            if is_snapshot && !self.client.is_text() && !self.captured.contains(&layout.obis) {
                self.capture(layout.obis).await?;
            }
        }
        batch::read(&mut self.client, batch).await
    }

    /// A meter that refuses this may capture by itself when it is read. An old snapshot is known by its time.
    async fn capture(&mut self, obis: Obis) -> Result<(), Failure> {
        self.captured.push(obis);
        let capture = Method { class: profile_generic::CLASS, obis, index: profile_generic::method::CAPTURE };
        self.client.invoke(capture, Some(Data::I8(0))).await.map(drop)
    }

    pub(super) async fn read_relay(&mut self, family: &Family) -> Option<RelayState> {
        let relay = Object { class: disconnect_control::CLASS, obis: family.control.relay.0? };
        let attributes = control::relay_attributes(relay);
        self.client.apply_family_limits(family);
        let mut answers = self.client.get(attributes.map(Into::into).into()).await.ok()?.into_iter();
        RelayState::of(attributes.map(|_| answers.next()?.ok()), self.client.session.collector.clock.now())
    }

    pub(super) async fn clear_alarm_word(
        &mut self,
        clearing: &Clearing,
        word: Data,
    ) -> Result<Result<(), Refusal>, Failure> {
        self.client.set(clearing.object.attribute(VALUE), word).await
    }

    pub(super) async fn execute(&mut self, attempt: Attempt<'_>) -> Execution {
        control::execute(&mut self.client, attempt).await
    }

    pub(super) async fn close(self, failure: Option<Failure>, before: &MeterState) -> SessionEnd {
        self.client.close(failure, before).await
    }
}
