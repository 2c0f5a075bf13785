//! The uplink. The store is its outbox, and only the broker's acknowledgement moves a cursor.

mod cim_feeds;
mod connection;
mod feed;
mod home_assistant;
mod in_flight;
mod inbox;
mod losses;
mod messages;
mod outbox;
mod pacer;
mod packets;
mod pending_ack;
mod problems;
mod publisher;
mod resend;
mod retained;
mod rows;
mod suspects;
mod topics;
mod twin;
mod zlib;

use crate::{
    alarm::{self, Subject},
    command::CommandQueue,
    config::{Config, Mqtt, Protocol},
    link::Dialer,
    north::cim,
    report::{Pushes, Uplink},
    store::Store,
    system::{Backoff, Clock},
};
use connection::{Cause, Connection, ConnectionError};
use packets::Version;
use publisher::{Publisher, Session};
use std::{sync::Arc, time::Duration};
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout_at},
};
use tracing::{info, warn};

const HANG_UPS_FOR_OLD_BROKER: u32 = 3;
const BACKOFF: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(60));

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    Running,
    /// The service delivers what is left, and then ends.
    Draining,
    Stopping,
}

pub(crate) struct Service {
    /// The service ignores later changes to `[mqtt]`. The daemon restarts it for those.
    pub(crate) configs: watch::Receiver<Arc<Config>>,
    /// This is `None` in a single run, which takes no commands.
    pub(crate) queue: Option<CommandQueue>,
    pub(crate) pushes: watch::Receiver<Pushes>,
    pub(crate) dialer: Arc<dyn Dialer>,
    pub(crate) store: Store,
    pub(crate) clock: Clock,
    pub(crate) state: watch::Sender<Uplink>,
    pub(crate) phase: watch::Receiver<Phase>,
    pub(crate) heartbeat: crate::system::Heartbeat,
    /// The service does not connect before this time.
    pub(crate) connect_from: Instant,
    /// By this random text, the unit tells its own `status` from that of a twin.
    pub(crate) instance: String,
}

impl Service {
    pub(crate) fn new_instance() -> String {
        format!("{:08x}", getrandom::u32().unwrap_or_else(|_| std::process::id()))
    }

    /// Returns whether the store has taken it. A broker on trial raises nothing, because it may not stay.
    fn set_alarm(&self, name: &str, detail: Option<String>) -> bool {
        let set = || alarm::set(&self.store, Subject::default(), name, detail, self.clock.now());
        !self.is_on_trial() && set().inspect_err(|error| warn!("{error}")).is_ok()
    }

    fn config(&self) -> Arc<Config> {
        self.configs.borrow().clone()
    }

    /// While a new broker is on trial, it gets only the status. If the unit went back to the old broker,
    /// that broker would never get the messages which the new one had acknowledged.
    fn is_on_trial(&self) -> bool {
        self.queue.is_some() && self.config().is_on_trial()
    }

    fn cim_site<'a>(&'a self, config: &'a Config) -> cim::Site<'a> {
        cim::Site { config, store: &self.store, now: self.clock.now() }
    }

    /// Ends when told to, or when draining has finished or has stalled for too long.
    pub(crate) async fn run(self) {
        let Some(mqtt) = &self.config().mqtt.clone() else { return };
        let mut session = Session::new(&self, mqtt);
        let (mut phase, mut failures, mut retains) = (self.phase.clone(), 0_u32, mqtt.retain);
        if self.connect_from > Instant::now() && !self.config().is_on_trial() {
            info!(
                "after the power cut, this unit's turn to call the broker comes in {:.0?}",
                self.connect_from - Instant::now()
            );
            let _ = timeout_at(self.connect_from, phase.wait_for(|phase| *phase != Phase::Running)).await;
        }
        self.heartbeat.set_busy(true);
        loop {
            self.heartbeat.beat();
            let gives_up = session.drain_timer.clone().expired(&mut phase, mqtt.once_timeout);
            let connected = tokio::select! {
                connected = self.connect(mqtt, &mut retains) => connected,
                () = gives_up => return,
            };
            let began = Instant::now();
            let error = match connected {
                Ok(connection) => match Publisher::new(&self, mqtt, connection, &mut session).run().await {
                    Ok(()) => {
                        return self
                            .state
                            .send_modify(|state| (state.connected, state.is_proven) = (false, false));
                    }
                    Err(error) => error.to_string(),
                },
                Err(error) => {
                    session.broker_was_stopped |= error.cause == Cause::NotListening;
                    error.to_string()
                }
            };
            session.was_down = true;
            let down = Uplink { connected: false, error: Some(error.clone()), is_proven: false };
            if self.state.send_replace(down.clone()) != down {
                warn!(broker = %mqtt.host, "the uplink is down: {error}");
            }
            // The search for a message that the broker does not take needs a few connections.
            let is_searching = std::mem::take(&mut session.has_lost_after_progress);
            failures = if began.elapsed() > BACKOFF.longest() || is_searching {
                1
            } else {
                failures.saturating_add(1)
            };
            let wait =
                BACKOFF.delay_with_jitter(if *phase.borrow() == Phase::Draining { 1 } else { failures });
            let mut change = phase.clone();
            change.mark_unchanged();
            tokio::select! {
                () = sleep(wait) => {}
                _ = change.changed() => {}
                () = session.drain_timer.clone().expired(&mut phase, mqtt.once_timeout) => return,
            }
        }
    }

    /// MQTT 5 comes first, because only it tells when the broker drops a message that it acknowledges.
    /// `retains` is cleared if the broker turns out to keep no retained messages.
    async fn connect(&self, mqtt: &Mqtt, retains: &mut bool) -> Result<Connection, ConnectionError> {
        let (mut will, broker) = (messages::will(mqtt, self), mqtt.host.to_string());
        let mut version = if mqtt.protocol == Protocol::V311 { Version::V311 } else { Version::V5 };
        let mut hang_ups = 0;
        let connection = loop {
            will.retain = *retains;
            let error = match Connection::open(&*self.dialer, mqtt, version, &will).await {
                Ok(connection) => break connection,
                Err(error) if error.cause == Cause::NoRetain && *retains => {
                    *retains = false;
                    continue;
                }
                Err(error) if version == Version::V311 || mqtt.protocol != Protocol::Auto => {
                    return Err(error);
                }
                Err(error) => error,
            };
            hang_ups += 1;
            match error.cause {
                Cause::Version => version = Version::V311,
                // If the broker is known to speak MQTT 5, a bad link must not make the unit fall back to 3.1.1.
                Cause::HungUp if self.store.speaks_mqtt_5(&broker).is_ok_and(|known| !known) => {
                    version = if hang_ups < HANG_UPS_FOR_OLD_BROKER { version } else { Version::V311 };
                }
                _ => return Err(error),
            }
        };
        if version == Version::V5 {
            let _ = self.store.save_mqtt_5(&broker).inspect_err(|error| warn!("{error}"));
        }
        info!(broker, mqtt = if version == Version::V5 { "5" } else { "3.1.1" }, "the uplink is up");
        self.state.send_replace(Uplink { connected: true, ..Uplink::default() });
        Ok(connection)
    }
}

/// Holds the time at which draining last made progress. Clones share that time.
#[derive(Clone, Default)]
struct DrainTimer(Arc<std::sync::Mutex<Option<Instant>>>);

impl DrainTimer {
    fn since(&self) -> std::sync::MutexGuard<'_, Option<Instant>> {
        crate::system::locked(&self.0)
    }

    fn restart(&self) {
        *self.since() = None;
    }

    /// Returns when the service is stopped, or has been draining without progress for `limit`.
    async fn expired(self, phase: &mut watch::Receiver<Phase>, limit: Duration) {
        if phase.wait_for(|phase| *phase != Phase::Running).await.is_err() {
            return;
        }
        let since = *self.since().get_or_insert_with(Instant::now);
        let stopped = async { drop(phase.wait_for(|phase| *phase == Phase::Stopping).await) };
        let _ = timeout_at(since + limit, stopped).await;
    }
}
