//! The retained message of each balance that says which of its meters is wrong.

use super::{
    feed::{Context, Next},
    messages::Message,
    pending_ack::PendingAck,
    topics::Topic,
};
use std::{
    collections::HashMap,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
};

/// The default owes the broker every message.
#[derive(Default)]
pub(super) struct LossesFeed {
    /// The store's revision at which nothing was left to send.
    settled: Option<i64>,
    /// The digest of what has been sent for each balance.
    sent: HashMap<String, u64>,
}

impl LossesFeed {
    pub(super) fn note_loss(&mut self, balance: &str) {
        self.sent.remove(balance);
        self.settled = None;
    }

    pub(super) fn next(&mut self, context: &Context<'_>) -> Next {
        let store = &context.service.store;
        let revision = Some(store.losses_revision()?);
        if self.settled == revision {
            return Ok(None);
        }
        for (balance, text) in store.all_losses()? {
            let digest = BuildHasherDefault::<DefaultHasher>::new().hash_one(&text);
            if self.sent.insert(balance.clone(), digest) != Some(digest) {
                let stamped =
                    text.strip_suffix('}').map(|fields| format!("{fields},\"store\":\"{}\"}}", store.id()));
                let is_withdrawal = stamped.is_none();
                let message = Message::of_text(
                    context.mqtt,
                    Topic::Losses { balance: &balance },
                    stamped.unwrap_or_default(),
                    true,
                );
                return Ok(Some((PendingAck::Losses { balance, is_withdrawal }, context.fit(message))));
            }
        }
        self.settled = revision;
        Ok(None)
    }
}
