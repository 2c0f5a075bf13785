//! Chooses the next message, and records in the store what the broker has acknowledged.

use super::{
    Service,
    cim_feeds::{self, AnswerFeed, CreatedFeed},
    feed::{self, Context, Feed, Next, RoundRobin},
    home_assistant::Announcer,
    losses::LossesFeed,
    messages::Message,
    pending_ack::{PendingAck, Source},
    resend::Window,
    retained::Retained,
    rows::{self, RowFeed},
};
use crate::store::{self, Class};
use std::collections::VecDeque;

/// The replies that wait only in memory take at most this many bytes.
const MAX_REJECTION_BYTES: usize = 4 << 20;
/// After this many connections, a message that is only sent again no longer counts as progress.
/// Otherwise a single run over a link that keeps failing would never end.
const CONNECTIONS_WITH_REPEATS: u64 = 3;

/// It lasts from one connection to the next.
#[derive(Default)]
pub(super) struct Outbox {
    pub(super) retained: Retained,
    pub(super) cim_created: CreatedFeed,
    cim_answers: AnswerFeed,
    home_assistant: Announcer,
    losses: LossesFeed,
    rows: RowFeed,
    /// Replies to commands and CIM requests that the store did not take.
    rejections: VecDeque<Message>,
    rejection_bytes: usize,
    feeds: RoundRobin,
    /// It knows a stream by its number, and a class of stored messages by the negative of its number.
    window: Window,
    connections: u64,
}

impl Outbox {
    /// Arranges to send again whatever the broker may have lost.
    pub(super) fn connected(&mut self, service: &Service, broker_restarted: bool) -> store::Result<()> {
        (self.feeds, self.rows) = Default::default();
        self.retained.forget_status();
        for (stream, seq) in self.window.connected(broker_restarted) {
            if stream < 0 {
                service.store.rewind_messages(-stream, seq)?;
            } else {
                service.store.rewind(stream, seq)?;
            }
        }
        self.cim_created.connected(&service.store, broker_restarted)?;
        if self.connections == 0 || broker_restarted {
            self.retained.start_over(service)?;
            self.home_assistant.start_over(service)?;
            self.losses = LossesFeed::default();
        }
        self.connections += 1;
        Ok(())
    }

    pub(super) fn disconnected(&mut self) {
        self.window.disconnected();
        self.cim_created.disconnected();
    }

    /// Takes back a message that was in flight when its connection ended. Stored messages need
    /// nothing, because their cursors have not moved.
    pub(super) fn note_loss(&mut self, pending_ack: PendingAck) {
        match pending_ack {
            PendingAck::Info(meter) => self.retained.forget_info(meter),
            PendingAck::Config => self.retained.forget_config(),
            PendingAck::Losses { balance, .. } => self.losses.note_loss(&balance),
            PendingAck::Rejection(message) => self.add_rejection(|| Some(message)),
            PendingAck::HomeAssistant(step) => self.home_assistant.note_loss(step),
            _ => {}
        }
    }

    pub(super) fn note_refusal(&mut self, pending_ack: PendingAck) {
        match pending_ack {
            PendingAck::Info(meter) => self.retained.note_refusal(Some(meter)),
            PendingAck::Config => self.retained.note_refusal(None),
            PendingAck::Status => self.retained.forget_status(),
            PendingAck::HomeAssistant(step) => self.home_assistant.note_loss(step),
            _ => {}
        }
    }

    /// Finds out what the configuration, the store and the time have made due.
    pub(super) fn refresh(&mut self, service: &Service) -> store::Result<()> {
        self.retained.follow(service)?;
        self.retained.retry_if_due();
        let changed = service.store.take_changed_meters();
        self.home_assistant.look_at(service, &changed);
        self.retained.look_at(service, changed)?;
        self.cim_created.begin_round_if_due(service);
        Ok(())
    }

    /// If too many rejections wait already, this one is dropped without being made.
    pub(super) fn add_rejection(&mut self, make: impl FnOnce() -> Option<Message>) {
        if let Some(message) = (self.rejection_bytes < MAX_REJECTION_BYTES).then(make).flatten() {
            self.rejection_bytes += bytes_of(&message);
            self.rejections.push_back(message);
        }
    }

    /// Urgent messages go before all others, and have a rate of their own.
    pub(super) fn next_urgent(&mut self, context: &Context<'_>) -> Next {
        for class in [Class::Alarm, Class::Status] {
            if let Some(next) = feed::next_message(context, class)? {
                return Ok(Some(next));
            }
        }
        let rejection =
            self.rejections.pop_front().inspect(|message| self.rejection_bytes -= bytes_of(message));
        Ok(rejection.map(|message| (PendingAck::Rejection(message.clone()), message)))
    }

    pub(super) fn next_routine(&mut self, context: &mut Context<'_>) -> Next {
        let (service, mqtt) = (context.service, context.mqtt);
        let has_status = !context.in_flight.is_busy(&Source::Status);
        if has_status && let Some(message) = self.retained.next_status(service, mqtt, false)? {
            return Ok(Some((PendingAck::Status, message)));
        }
        if service.is_on_trial() {
            return Ok(None);
        }
        if let Some(message) = self.retained.next_config(service, mqtt) {
            return Ok(Some((PendingAck::Config, context.fit(message))));
        }
        for _ in 0..RoundRobin::LEN {
            let feed = self.feeds.advance();
            if let Some(next) = self.next_of(feed, context)? {
                return Ok(Some(next));
            }
        }
        if !has_status {
            return Ok(None);
        }
        let status = self.retained.next_status(service, mqtt, context.in_flight.is_empty())?;
        Ok(status.map(|message| (PendingAck::Status, message)))
    }

    fn next_of(&mut self, feed: Feed, context: &mut Context<'_>) -> Next {
        let (service, mqtt) = (context.service, context.mqtt);
        match feed {
            Feed::Info | Feed::HomeAssistant if service.store.is_stand_in() => Ok(None),
            Feed::Info => {
                let next = self.retained.next_info(service, mqtt, context.is_draining)?;
                Ok(next.map(|(meter, message)| (PendingAck::Info(meter), context.fit(message))))
            }
            Feed::Rows => self.rows.next(context),
            Feed::StoredMessages(class) => feed::next_message(context, class),
            Feed::CimAnswers => self.cim_answers.next(context),
            Feed::CimCreated => self.cim_created.next(context),
            Feed::HomeAssistant if context.in_flight.is_busy(&Source::HomeAssistant) => Ok(None),
            Feed::HomeAssistant => {
                let next = self.home_assistant.next(service, mqtt)?;
                Ok(next.map(|(step, message)| (PendingAck::HomeAssistant(step), message)))
            }
            Feed::Losses => self.losses.next(context),
            Feed::Replays => rows::next_replay(context),
        }
    }

    /// Moves the cursor behind an acknowledged message. Returns whether that counts as progress.
    pub(super) fn note_delivery(
        &mut self,
        service: &Service,
        pending_ack: PendingAck,
    ) -> store::Result<bool> {
        let store = &service.store;
        let is_new = match pending_ack {
            PendingAck::Rows { stream, seqs } => {
                store.mark_delivered(stream, *seqs.end())?;
                self.window.note(stream, *seqs.start(), *seqs.end())
            }
            PendingAck::StoredMessage { id, key } => {
                store.mark_message_delivered(key.class(), id)?;
                self.window.note(-(key.class() as i64), id, id)
            }
            PendingAck::Replayed { replay, seqs } => {
                store.mark_replayed(replay, seqs)?;
                true
            }
            PendingAck::Created { stream, seqs } => self.cim_created.note_delivery(store, stream, seqs)?,
            PendingAck::Answer { id, rest } => {
                cim_feeds::store_rest(store, id, rest.as_deref())?;
                true
            }
            PendingAck::Info(meter) => {
                store.set_info_withdrawn(&meter, !service.config().meters.contains_key(&meter))?;
                false
            }
            PendingAck::HomeAssistant(step) => {
                self.home_assistant.note_delivery(service, step)?;
                false
            }
            PendingAck::Losses { balance, is_withdrawal: true } => {
                store.mark_losses_withdrawn(&balance)?;
                false
            }
            PendingAck::Config | PendingAck::Losses { .. } => false,
            PendingAck::Status | PendingAck::Rejection(_) => return Ok(false),
        };
        Ok(is_new || self.connections <= CONNECTIONS_WITH_REPEATS)
    }
}

fn bytes_of(message: &Message) -> usize {
    size_of::<Message>() + message.topic.capacity() + message.payload.capacity()
}
