//! Feeds one connection from the store, at a pace that a broker's queues can take.

use super::{
    Patience, Phase, Service,
    connection::{Connection, Event, MAX_IN_FLIGHT},
    messages::{self, Message},
    resend::Window,
    retained::Retained,
};
use crate::{config::Mqtt, report::Views, store};
use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    time::Duration,
};
use tokio::time::{Instant, sleep_until, timeout};
use tracing::warn;

/// About 20 KB of JSON.
const VALUES_IN_A_MESSAGE: usize = 1600;
const LEAST_MESSAGE_BYTES: usize = 512;
/// After a broker has lost its sessions, subscribers need a moment to subscribe again.
const SUBSCRIBER_GRACE: Duration = Duration::from_secs(3);
const REFUSAL_PAUSE: Duration = Duration::from_secs(60);
const FAREWELL_TIME: Duration = Duration::from_secs(3);

/// What outlasts a connection.
pub(super) struct Memory {
    retained: Retained,
    window: Window,
    /// The largest message that the broker has taken, and a limit that it seems to have but does not tell.
    largest_taken: usize,
    guessed_limit: usize,
    /// Nothing listened at the broker's address since the last connection.
    pub(super) saw_it_down: bool,
    /// Messages that are not known to have arrived.
    flights: VecDeque<Flight>,
    connections: u64,
    pub(super) was_down: bool,
    pub(super) patience: Patience,
}

impl Memory {
    pub(super) fn new() -> Self {
        let (retained, window, flights, patience) = Default::default();
        Self {
            retained,
            window,
            largest_taken: 0,
            guessed_limit: usize::MAX,
            saw_it_down: false,
            flights,
            connections: 0,
            was_down: false,
            patience,
        }
    }
}

struct Flight {
    cargo: Cargo,
    topic: String,
    size: usize,
    id: Option<u16>,
    since: Instant,
}

enum Cargo {
    Rows { stream: i64, first: i64, last: i64 },
    Info(String),
    Status,
}

pub(super) struct Publisher<'a> {
    service: &'a Service,
    mqtt: &'a Mqtt,
    connection: Connection,
    memory: &'a mut Memory,
    last_stream: i64,
    /// Streams whose messages the broker has refused, and until when they rest.
    refused: HashMap<i64, Instant>,
    /// Topics whose last message did not get through, and why.
    complaints: BTreeMap<String, String>,
    next_send: Instant,
    info_went_last: bool,
}

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error("{0}")]
    Lost(String),
    #[error(transparent)]
    Store(#[from] store::Error),
}

impl<'a> Publisher<'a> {
    pub(super) fn new(
        service: &'a Service,
        mqtt: &'a Mqtt,
        connection: Connection,
        memory: &'a mut Memory,
    ) -> Self {
        let grace = if memory.was_down && !connection.resumed { SUBSCRIBER_GRACE } else { Duration::ZERO };
        Self {
            service,
            mqtt,
            connection,
            memory,
            last_stream: 0,
            refused: HashMap::new(),
            complaints: BTreeMap::new(),
            next_send: Instant::now() + grace,
            info_went_last: false,
        }
    }

    /// `Ok` when the service is to end; otherwise why the connection did.
    pub(super) async fn run(mut self) -> Result<(), String> {
        let began = Instant::now();
        let result = self.serve().await;
        let memory = &mut *self.memory;
        memory.window.disconnected();
        // Some brokers hang up on a message that is too large, and would do so for ever.
        let untried =
            memory.flights.iter().map(|flight| flight.size).filter(|size| *size > memory.largest_taken).max();
        memory.guessed_limit = match untried {
            _ if began.elapsed() > Duration::from_secs(3600) => usize::MAX,
            Some(size) => (size / 2).max(memory.largest_taken).max(LEAST_MESSAGE_BYTES),
            None => memory.guessed_limit,
        };
        result.map_err(|error| error.to_string())?;
        // If the goodbye does not get through, the will says the same.
        let _ = timeout(FAREWELL_TIME, self.say_goodbye()).await;
        Ok(())
    }

    async fn serve(&mut self) -> Result<(), Error> {
        self.recover()?;
        let (mut commits, mut phase) = (self.service.store.commits(), self.service.phase.clone());
        let mut fault = self.service.store.fault();
        loop {
            let draining = *phase.borrow_and_update() == Phase::Draining;
            self.memory.retained.look_at(self.service, self.service.store.take_changed_meters())?;
            let exhausted = self.fill(draining)?;
            if draining && exhausted && self.memory.flights.is_empty() {
                return Ok(());
            }
            let overdue = self.memory.flights.front().map(|flight| flight.since + 3 * self.mqtt.keep_alive);
            let paced =
                Some(self.next_send).filter(|_| !exhausted && self.memory.flights.len() < MAX_IN_FLIGHT);
            let wake = [overdue, paced, self.refused.values().min().copied()].into_iter().flatten().min();
            let mut stop = phase.clone();
            tokio::select! {
                           biased;
                           () = self.memory.patience.clone().run_out(&mut stop, self.mqtt.once_timeout) => return Ok(()),
                           event = self.connection.next() => self.handle(event)?,
                           _ = commits.changed() => {}
            _ = fault.changed() => {}
                           _ = phase.changed() => {}
                           () = sleep_until(wake.unwrap_or_else(Instant::now)), if wake.is_some() => {
                               if overdue.is_some_and(|overdue| overdue <= Instant::now()) {
                                   return Err(Error::Lost("the broker has stopped acknowledging".to_owned()));
                               }
                               self.refused.retain(|_, until| *until > Instant::now());
                           }
                       }
        }
    }

    /// Makes up for whatever the last connection, or the broker, may have lost.
    fn recover(&mut self) -> Result<(), Error> {
        let memory = &mut *self.memory;
        memory.retained.forget_status();
        for flight in memory.flights.drain(..) {
            if let Cargo::Info(meter) = flight.cargo {
                memory.retained.forget_info(meter);
            }
        }
        let restarted = std::mem::take(&mut memory.saw_it_down) || !self.connection.resumed;
        for (stream, seq) in memory.window.connected(restarted) {
            self.service.store.rewind(stream, seq)?;
        }
        if memory.connections == 0 || restarted {
            memory.retained.start_over(self.service)?;
        }
        memory.connections += 1;
        Ok(())
    }

    /// Sends what the pace and the window allow. Returns whether nothing is left to send.
    fn fill(&mut self, draining: bool) -> Result<bool, Error> {
        let gap = Duration::from_secs(1) / self.mqtt.rate;
        while self.memory.flights.len() < MAX_IN_FLIGHT && self.next_send <= Instant::now() {
            let Some((cargo, message)) = self.next_message(draining)? else { return Ok(true) };
            // A little catching up, since timers are coarser than high rates.
            self.next_send =
                (self.next_send + gap).max(Instant::now() + gap - gap.min(Duration::from_millis(2)) * 2);
            self.send(cargo, message);
        }
        Ok(false)
    }

    fn send(&mut self, cargo: Cargo, message: Message) {
        let flight = Flight {
            cargo,
            topic: message.topic.clone(),
            size: message.size(),
            id: None,
            since: Instant::now(),
        };
        let limit = self.connection.max_packet;
        if flight.size > limit {
            return self
                .note_refusal(&flight, &format!("{} bytes are over its limit of {limit}", flight.size));
        }
        self.connection.publish(message);
        self.memory.flights.push_back(flight);
    }

    /// Rows and `info` take turns, so that neither waits for a long run of the other.
    fn next_message(&mut self, draining: bool) -> Result<Option<(Cargo, Message)>, Error> {
        let (service, mqtt) = (self.service, self.mqtt);
        if let Some(message) = self.memory.retained.next_status(service, mqtt, false)? {
            return Ok(Some((Cargo::Status, message)));
        }
        for _ in 0..2 {
            self.info_went_last = !self.info_went_last;
            let next = if self.info_went_last {
                self.memory
                    .retained
                    .next_info(service, mqtt, draining)?
                    .map(|(meter, message)| (Cargo::Info(meter), message))
            } else {
                self.next_rows()?
            };
            if next.is_some() {
                return Ok(next);
            }
        }
        let is_idle = self.memory.flights.is_empty();
        Ok(self.memory.retained.next_status(service, mqtt, is_idle)?.map(|message| (Cargo::Status, message)))
    }

    /// One message of a stream at a time, so that a refused one is never overtaken.
    fn next_rows(&mut self) -> Result<Option<(Cargo, Message)>, Error> {
        let Service { store, config, .. } = self.service;
        let limit = self.connection.max_packet.min(self.memory.guessed_limit);
        let mut batch = loop {
            let in_flight = |wanted| {
                self.memory
                    .flights
                    .iter()
                    .any(|flight| matches!(flight.cargo, Cargo::Rows { stream, .. } if stream == wanted))
            };
            let is_busy = |stream| self.refused.contains_key(&stream) || in_flight(stream);
            match store.next_batch(self.last_stream, VALUES_IN_A_MESSAGE, is_busy) {
                Ok(Some(batch)) => break batch,
                Ok(None) => return Ok(None),
                // The other streams go on.
                Err(error @ store::Error::DamagedStream { stream, .. }) => {
                    self.refused.insert(stream, Instant::now() + REFUSAL_PAUSE);
                    self.complain(format!("stream {stream}"), Some(error.to_string()));
                }
                Err(error) => return Err(error.into()),
            }
        };
        self.last_stream = batch.stream;
        let mut views = Views::new(&config.families);
        while let Some(message) = messages::rows(self.mqtt, store, &mut views, &batch) {
            let count = batch.rows.len();
            if message.size() <= limit || count == 1 {
                let cargo = Cargo::Rows {
                    stream: batch.stream,
                    first: batch.first_seq,
                    last: batch.first_seq + count as i64 - 1,
                };
                return Ok(Some((cargo, message)));
            }
            batch.rows.truncate(count / 2);
        }
        Ok(None)
    }

    fn handle(&mut self, event: Event) -> Result<(), Error> {
        let flights = &mut self.memory.flights;
        match event {
            Event::Sent(id) => flights
                .iter_mut()
                .filter(|flight| flight.id.is_none())
                .take(1)
                .for_each(|flight| flight.id = Some(id)),
            Event::Acknowledged { id, refusal } => {
                let flight = flights
                    .iter()
                    .position(|flight| flight.id == Some(id))
                    .and_then(|place| flights.remove(place));
                match (flight, refusal) {
                    (Some(flight), Some(reason)) => self.note_refusal(&flight, &reason),
                    (Some(flight), None) => self.note_delivery(flight)?,
                    (None, _) => {}
                }
            }
            Event::Lost(lost) => return Err(Error::Lost(lost.cause)),
            Event::Connected { .. } | Event::Disconnected => {}
        }
        Ok(())
    }

    fn note_delivery(&mut self, flight: Flight) -> Result<(), Error> {
        self.memory.largest_taken = self.memory.largest_taken.max(flight.size);
        // What is merely sent again is no progress, or a single run could go on for ever.
        let is_progress = match flight.cargo {
            Cargo::Rows { stream, first, last } => {
                self.service.store.mark_delivered(stream, last)?;
                self.memory.window.note(stream, first, last) || self.memory.connections <= 3
            }
            Cargo::Info(_) => self.memory.connections <= 3,
            Cargo::Status => false,
        };
        if is_progress {
            self.memory.patience.renew();
        }
        self.complain(flight.topic, None);
        Ok(())
    }

    fn note_refusal(&mut self, flight: &Flight, reason: &str) {
        if let Cargo::Rows { stream, .. } = flight.cargo {
            self.refused.insert(stream, Instant::now() + REFUSAL_PAUSE);
        }
        self.complain(flight.topic.clone(), Some(format!("the broker refuses {}: {reason}", flight.topic)));
    }

    /// Sets or withdraws the complaint about one subject. The uplink's state shows the first.
    fn complain(&mut self, subject: String, complaint: Option<String>) {
        match complaint {
            Some(complaint) => {
                if self.complaints.is_empty() {
                    warn!("{complaint}");
                }
                self.complaints.insert(subject, complaint);
            }
            None => drop(self.complaints.remove(&subject)),
        }
        let first = self.complaints.values().next();
        self.service
            .state
            .send_if_modified(|state| std::mem::replace(&mut state.error, first.cloned()).as_ref() != first);
    }

    async fn say_goodbye(&mut self) -> Result<(), Error> {
        let (service, mqtt) = (self.service, self.mqtt);
        self.land().await?;
        let status = self.memory.retained.current_status(service, "offline")?;
        self.send(Cargo::Status, messages::status(mqtt, &service.store, status, service.clock.now()));
        self.land().await?;
        self.connection.disconnect();
        while !matches!(self.connection.next().await, Event::Disconnected | Event::Lost(_)) {}
        Ok(())
    }

    async fn land(&mut self) -> Result<(), Error> {
        while !self.memory.flights.is_empty() {
            let event = self.connection.next().await;
            self.handle(event)?;
        }
        Ok(())
    }
}
