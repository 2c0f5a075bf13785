//! Commands from the broker. Each is acknowledged only once the queue has committed it.

use super::{
    messages::Message,
    packets::Received,
    publisher::{MAX_REFUSALS, Publisher},
};
use crate::command::{Origin, Submission};

/// A longer id would not leave room for the topic of its status.
const MAX_ANSWERED_ID: usize = 1024;

impl Publisher<'_> {
    pub(super) fn subscribe(&mut self) {
        // Subscribing again would have a broker of MQTT 3.1.1 send its retained commands again.
        self.memory.is_subscribed &= self.connection.resumed;
        if self.service.commands.is_some() && !self.memory.is_subscribed {
            self.connection.subscribe(&format!("{}/cmd/+", self.mqtt.root));
        }
    }

    pub(super) fn note_subscription(&mut self, refusal: Option<String>) {
        self.memory.is_subscribed = refusal.is_none();
        self.complain(
            "cmd".to_owned(),
            refusal.map(|why| format!("the broker refuses to pass commands on: {why}")),
        );
    }

    pub(super) fn receive(&mut self, Received { topic, id: packet, retained, payload }: Received) {
        // Unacknowledged, it waits in the broker for the daemon.
        let Some(commands) = &self.service.commands else { return };
        if topic.strip_prefix(&self.mqtt.root) == Some(super::cim::REQUESTS) {
            self.receive_cim(commands, payload.as_deref().map_err(|size| *size), retained);
        }
        let id = topic
            .strip_prefix(&self.mqtt.root)
            .and_then(|rest| rest.strip_prefix("/cmd/"))
            .filter(|id| !id.contains('/'));
        // An empty message is how a retained one is taken back.
        if let Some(id) = id.filter(|_| !payload.as_ref().is_ok_and(|bytes| bytes.is_empty()))
            && let Err(status) = commands.submit(&Submission {
                id,
                payload: payload.as_deref().map_err(|size| *size),
                origin: Origin::Mqtt,
                retained,
            })
            && self.memory.refusals.len() < MAX_REFUSALS
            && id.len() <= MAX_ANSWERED_ID
            && crate::config::check_topic_level(id.trim()).is_ok()
            && !id.contains(char::is_control)
        {
            self.memory.refusals.push_back(Message::stamped(
                self.mqtt,
                &format!("cmd/{id}/status"),
                &self.service.store,
                status.named(id),
            ));
        }
        packet.into_iter().for_each(|packet| self.connection.acknowledge(packet));
    }
}
