//! One connection to the broker, in either protocol version.
//!
//! Each gets a new rumqttc client: one that reconnects by itself drops or replays what was in flight
//! without a word. After a loss all packet ids are forgotten, and the store says what to send.

use super::messages::Message;
use crate::config::Mqtt;
use rumqttc::{
    NetworkOptions, Outgoing, TlsConfiguration, TlsError, Transport,
    v5::{
        self,
        mqttbytes::v5::{self as packets, PubAckReason},
    },
};
use std::io::ErrorKind;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

pub(super) const MAX_IN_FLIGHT: usize = 10;
/// Far above any message that the unit makes; rumqttc's own limit of 10 KiB would break the connection.
const MAX_PACKET_BYTES: usize = 4 << 20;
const MAX_INCOMING_BYTES: u32 = 256 << 10;
/// For connecting and for each write. Cellular links need more than rumqttc's 5.
const NETWORK_SECONDS: u64 = 30;
const SESSION_SECONDS: u32 = 7 * 86_400;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Version {
    V5,
    V311,
}

pub(super) enum Event {
    Connected {
        resumed: bool,
        max_packet: Option<u32>,
    },
    /// The oldest message that had no packet id has now got this one.
    Sent(u16),
    Acknowledged {
        id: u16,
        refusal: Option<String>,
    },
    /// Our own goodbye has left.
    Disconnected,
    Lost(Lost),
}

pub(super) struct Lost {
    pub(super) cause: String,
    pub(super) kind: Loss,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Loss {
    /// The broker has said that it does not speak MQTT 5.
    Version,
    /// As older brokers do at MQTT 5, whose refusal rumqttc cannot read, and as any link may.
    HungUp,
    NotListening,
    Other,
}

impl Lost {
    fn new(kind: Loss, cause: impl ToString) -> Self {
        Self { cause: cause.to_string(), kind }
    }

    fn of_socket(error: &std::io::Error) -> Self {
        match error.kind() {
            ErrorKind::ConnectionRefused => {
                Self::new(Loss::NotListening, "nothing listens at the broker's address")
            }
            ErrorKind::ConnectionAborted | ErrorKind::ConnectionReset | ErrorKind::UnexpectedEof => {
                Self::new(Loss::HungUp, "the broker hung up")
            }
            _ => Self::new(Loss::Other, error),
        }
    }

    fn login() -> Self {
        Self::new(
            Loss::Other,
            "the broker refuses this login; check `username`, `password` and the client certificate",
        )
    }
}

enum Client {
    V5(v5::AsyncClient),
    V311(rumqttc::AsyncClient),
}

pub(super) struct Connection {
    client: Client,
    events: mpsc::Receiver<Event>,
    /// The broker remembers this client, and so has not lost its memory.
    pub(super) resumed: bool,
    pub(super) max_packet: usize,
    _poller: AbortOnDropHandle<()>,
}

impl Connection {
    pub(super) async fn open(mqtt: &Mqtt, version: Version, will: &Message) -> Result<Self, Lost> {
        let (sender, events) = mpsc::channel(4 * MAX_IN_FLIGHT);
        // rumqttc's polling must not be cancelled midway, so it has a task of its own.
        let (client, poller) = match version {
            Version::V5 => {
                let (client, mut events) = v5::AsyncClient::new(options_v5(mqtt, will), 2 * MAX_IN_FLIGHT);
                (
                    Client::V5(client),
                    tokio::spawn(
                        async move { while forward(&sender, event_v5(events.poll().await)).await {} },
                    ),
                )
            }
            Version::V311 => {
                let (client, mut events) =
                    rumqttc::AsyncClient::new(options_v311(mqtt, will), 2 * MAX_IN_FLIGHT);
                events.set_network_options(network());
                (
                    Client::V311(client),
                    tokio::spawn(
                        async move { while forward(&sender, event_v311(events.poll().await)).await {} },
                    ),
                )
            }
        };
        let mut connection = Self {
            client,
            events,
            resumed: false,
            max_packet: MAX_PACKET_BYTES,
            _poller: AbortOnDropHandle::new(poller),
        };
        loop {
            match connection.next().await {
                Event::Connected { resumed, max_packet } => {
                    let max_packet =
                        max_packet.map_or(MAX_PACKET_BYTES, |limit| MAX_PACKET_BYTES.min(limit as usize));
                    return Ok(Self { resumed, max_packet, ..connection });
                }
                Event::Lost(lost) => return Err(lost),
                _ => {}
            }
        }
    }

    pub(super) async fn next(&mut self) -> Event {
        let gone = || Event::Lost(Lost::new(Loss::Other, "the connection closed"));
        self.events.recv().await.unwrap_or_else(gone)
    }

    /// If the connection has just been lost, the message goes nowhere and `next` says why.
    pub(super) fn publish(&self, Message { topic, payload, retain }: Message) {
        let _ = match &self.client {
            Client::V5(client) => {
                client.try_publish(topic, v5::mqttbytes::QoS::AtLeastOnce, retain, payload).is_ok()
            }
            Client::V311(client) => {
                client.try_publish(topic, rumqttc::QoS::AtLeastOnce, retain, payload).is_ok()
            }
        };
    }

    pub(super) fn disconnect(&self) {
        let _ = match &self.client {
            Client::V5(client) => client.try_disconnect().is_ok(),
            Client::V311(client) => client.try_disconnect().is_ok(),
        };
    }
}

/// Whether to go on polling. Polling after an error would reconnect.
async fn forward(sender: &mpsc::Sender<Event>, event: Option<Event>) -> bool {
    let Some(event) = event else { return true };
    let is_last = matches!(event, Event::Lost(_) | Event::Disconnected);
    sender.send(event).await.is_ok() && !is_last
}

fn network() -> NetworkOptions {
    let mut network = NetworkOptions::new();
    network.set_connection_timeout(NETWORK_SECONDS);
    network.set_tcp_nodelay(true);
    network
}

fn transport(mqtt: &Mqtt) -> Transport {
    mqtt.tls.clone().map_or(Transport::Tcp, |tls| Transport::Tls(TlsConfiguration::Rustls(tls)))
}

/// rumqttc joins host and port with a colon, so a plain IPv6 address needs its brackets.
fn host(mqtt: &Mqtt) -> String {
    let name = &mqtt.host.name;
    if name.contains(':') && mqtt.tls.is_none() { format!("[{name}]") } else { name.clone() }
}

fn options_v5(mqtt: &Mqtt, will: &Message) -> v5::MqttOptions {
    let mut options = v5::MqttOptions::new(&mqtt.client_id, host(mqtt), mqtt.host.port);
    options
        .set_transport(transport(mqtt))
        .set_network_options(network())
        .set_connection_timeout(NETWORK_SECONDS)
        .set_keep_alive(mqtt.keep_alive)
        .set_clean_start(false)
        .set_session_expiry_interval(Some(SESSION_SECONDS))
        .set_max_packet_size(Some(MAX_INCOMING_BYTES))
        .set_outgoing_inflight_upper_limit(100)
        .set_last_will(packets::LastWill::new(
            &will.topic,
            will.payload.clone(),
            v5::mqttbytes::QoS::AtLeastOnce,
            true,
            None,
        ));
    if let Some((name, password)) = &mqtt.login {
        options.set_credentials(name, password.as_str());
    }
    options
}

fn options_v311(mqtt: &Mqtt, will: &Message) -> rumqttc::MqttOptions {
    let mut options = rumqttc::MqttOptions::new(&mqtt.client_id, host(mqtt), mqtt.host.port);
    options
        .set_transport(transport(mqtt))
        .set_keep_alive(mqtt.keep_alive)
        .set_clean_session(false)
        .set_max_packet_size(MAX_INCOMING_BYTES as usize, MAX_PACKET_BYTES)
        .set_last_will(rumqttc::LastWill::new(
            &will.topic,
            will.payload.clone(),
            rumqttc::QoS::AtLeastOnce,
            true,
        ));
    if let Some((name, password)) = &mqtt.login {
        options.set_credentials(name, password.as_str());
    }
    options
}

fn outgoing(packet: Outgoing) -> Option<Event> {
    match packet {
        Outgoing::Publish(id) => Some(Event::Sent(id)),
        Outgoing::Disconnect => Some(Event::Disconnected),
        _ => None,
    }
}

fn event_v5(polled: Result<v5::Event, v5::ConnectionError>) -> Option<Event> {
    use {
        packets::ConnectReturnCode as Code,
        v5::{ConnectionError as Error, StateError, mqttbytes::Error as Unreadable},
    };
    match polled {
        Ok(v5::Event::Outgoing(packet)) => outgoing(packet),
        // rumqttc would ping without pause.
        Ok(v5::Event::Incoming(packets::Packet::ConnAck(ack)))
            if ack.properties.as_ref().is_some_and(|all| all.server_keep_alive == Some(0)) =>
        {
            Some(Event::Lost(Lost::new(
                Loss::Other,
                "the broker turns keep-alive off; set protocol = \"3.1.1\"",
            )))
        }
        Ok(v5::Event::Incoming(packets::Packet::ConnAck(ack))) => Some(Event::Connected {
            resumed: ack.session_present,
            max_packet: ack.properties.and_then(|all| all.max_packet_size),
        }),
        Ok(v5::Event::Incoming(packets::Packet::PubAck(ack))) => {
            let accepted = matches!(ack.reason, PubAckReason::Success | PubAckReason::NoMatchingSubscribers);
            Some(Event::Acknowledged {
                id: ack.pkid,
                refusal: (!accepted).then(|| format!("{:?}", ack.reason)),
            })
        }
        Ok(v5::Event::Incoming(_)) => None,
        Err(error) => Some(Event::Lost(match &error {
            Error::ConnectionRefused(Code::BadUserNamePassword | Code::NotAuthorized) => Lost::login(),
            Error::ConnectionRefused(Code::UnsupportedProtocolVersion | Code::RefusedProtocolVersion) => {
                Lost::new(Loss::Version, error)
            }
            Error::Io(error)
            | Error::Tls(TlsError::Io(error))
            | Error::MqttState(StateError::Io(error) | StateError::Deserialization(Unreadable::Io(error))) => {
                Lost::of_socket(error)
            }
            Error::MqttState(StateError::ConnectionAborted) => Lost::new(Loss::HungUp, "the broker hung up"),
            // An acknowledgement with the reason "packet too large", which rumqttc does not know.
            Error::MqttState(StateError::Deserialization(Unreadable::InvalidConnectReturnCode(149))) => {
                Lost::new(Loss::Other, "a message was too large for the broker")
            }

            _ => Lost::new(Loss::Other, error),
        })),
    }
}

fn event_v311(polled: Result<rumqttc::Event, rumqttc::ConnectionError>) -> Option<Event> {
    use rumqttc::{ConnectReturnCode as Code, ConnectionError as Error};
    match polled {
        Ok(rumqttc::Event::Outgoing(packet)) => outgoing(packet),
        Ok(rumqttc::Event::Incoming(rumqttc::Packet::ConnAck(ack))) => {
            Some(Event::Connected { resumed: ack.session_present, max_packet: None })
        }
        Ok(rumqttc::Event::Incoming(rumqttc::Packet::PubAck(ack))) => {
            Some(Event::Acknowledged { id: ack.pkid, refusal: None })
        }
        Ok(rumqttc::Event::Incoming(_)) => None,
        Err(error) => Some(Event::Lost(match &error {
            Error::ConnectionRefused(Code::BadUserNamePassword | Code::NotAuthorized) => Lost::login(),
            Error::Io(error)
            | Error::Tls(TlsError::Io(error))
            | Error::MqttState(rumqttc::StateError::Io(error)) => Lost::of_socket(error),
            _ => Lost::new(Loss::Other, error),
        })),
    }
}
