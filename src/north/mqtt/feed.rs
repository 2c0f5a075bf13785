//! The feeds of routine messages, and what a feed needs in order to make its next message.

use super::{
    Service,
    in_flight::InFlight,
    messages::{self, Message},
    pending_ack::{PendingAck, Source},
    problems::Problems,
    suspects::Suspects,
};
use crate::{
    config::Mqtt,
    store::{self, Class},
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Feed {
    Info,
    Rows,
    StoredMessages(Class),
    CimAnswers,
    CimCreated,
    Losses,
    HomeAssistant,
    Replays,
}

/// The feeds take turns, so that no feed waits for the whole backlog of another.
pub(super) struct RoundRobin([Feed; Self::LEN]);

impl Default for RoundRobin {
    fn default() -> Self {
        Self([
            Feed::Info,
            Feed::Rows,
            Feed::StoredMessages(Class::Audit),
            Feed::StoredMessages(Class::Push),
            Feed::CimAnswers,
            Feed::CimCreated,
            Feed::StoredMessages(Class::Balance),
            Feed::Losses,
            Feed::HomeAssistant,
            Feed::Replays,
        ])
    }
}

impl RoundRobin {
    pub(super) const LEN: usize = 10;

    pub(super) fn advance(&mut self) -> Feed {
        let feed = self.0[0];
        self.0.rotate_left(1);
        feed
    }
}

/// A feed's next message, with what its PUBACK will settle.
pub(super) type Next = store::Result<Option<(PendingAck, Message)>>;

pub(super) struct Context<'a> {
    pub(super) service: &'a Service,
    pub(super) mqtt: &'a Mqtt,
    /// The size in bytes of the largest message that the broker or the configuration allows.
    pub(super) limit: usize,
    pub(super) suspects: &'a Suspects,
    pub(super) is_draining: bool,
    pub(super) in_flight: &'a mut InFlight,
    pub(super) problems: &'a mut Problems,
    /// A feed sets this if it has made progress without finding a message, and so wants another call soon.
    pub(super) is_searching: &'a mut bool,
}

impl Context<'_> {
    /// The size in bytes of the largest message that is worth sending.
    pub(super) fn limit_for(&self, topic: &str) -> usize {
        self.limit.min(self.suspects.limit_for(topic))
    }

    pub(super) fn fit(&self, message: Message) -> Message {
        let limit = self.limit_for(&message.topic);
        message.within(limit)
    }

    /// Pauses a damaged stream, so that the other streams go on.
    pub(super) fn skip_damaged(&mut self, source: Source, stream: i64, error: &store::Error) {
        self.in_flight.pause(source);
        self.problems.set(self.service, format!("stream/{stream}"), Some(error.to_string()));
    }
}

pub(super) fn next_message(context: &Context<'_>, class: Class) -> Next {
    let store = &context.service.store;
    let stored_message =
        store.next_message(class, |key| context.in_flight.is_busy(&Source::StoredMessages(key.clone())))?;
    Ok(stored_message.map(|stored_message| {
        let message = context.fit(messages::stored_message(context.mqtt, store, &stored_message));
        (PendingAck::StoredMessage { id: stored_message.id, key: stored_message.key }, message)
    }))
}
