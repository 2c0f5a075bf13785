//! The tasks that the configuration calls for. A change restarts only those that it concerns.

use super::{Daemon, balances, daily_files, losses, maintenance, reload};
use crate::{
    alarm,
    collect::{self, Mode, Worker},
    config::{Bus, Config, GatewayListener, Listener},
    north::{
        gateway::{self, Gateway},
        mqtt::{Phase, Service},
        web::Server,
    },
    report::Uplink,
    system::{Heartbeat, log},
};
use std::{collections::BTreeMap, net::SocketAddr, sync::Arc};
use tokio::{
    sync::watch,
    task::{AbortHandle, JoinError, JoinSet},
};
use tokio_util::task::AbortOnDropHandle;
use tracing::{error, info};

pub(super) struct Tasks {
    mode: Mode,
    /// The tasks of the bus workers and of the listeners.
    running: JoinSet<()>,
    workers: BTreeMap<String, (Arc<Bus>, AbortHandle)>,
    listeners: BTreeMap<Listener, AbortHandle>,
    gateway: Gateway,
    gateway_listeners: Vec<(GatewayListener, AbortHandle)>,
    page: Option<(SocketAddr, AbortHandle)>,
    /// The task that stores pushes. It is not in `running`, because a single run waits for those to end.
    intake: AbortOnDropHandle<()>,
    publisher: Option<AbortOnDropHandle<()>>,
    phase: watch::Sender<Phase>,
}

impl Tasks {
    pub(super) fn start(daemon: &Daemon, mode: Mode) -> Self {
        let (running, workers, listeners, gateway_listeners) = Default::default();
        let _ = daemon.services.follow(&daemon.services.config()).inspect_err(|error| error!("{error}"));
        let mut tasks = Self {
            mode,
            running,
            workers,
            listeners,
            gateway: Gateway::new(daemon.services.clone(), daemon.queue.clone(), daemon.router.clone()),
            gateway_listeners,
            page: None,
            intake: AbortOnDropHandle::new(tokio::spawn(daemon.intake.clone().run())),
            publisher: None,
            phase: watch::Sender::new(Phase::Running),
        };
        tasks.start_missing(daemon);
        if mode == Mode::Forever && !daemon.services.store.is_stand_in() {
            tasks.running.spawn(tasks.gateway.clone().run_background_tasks());
        }
        tasks
    }

    fn start_missing(&mut self, daemon: &Daemon) {
        let Daemon { collector, services, queue, configs, uplink, started, connect_from, .. } = daemon;
        let (config, is_daemon) = (configs.borrow().clone(), self.mode == Mode::Forever);
        // Without its store, the unit could keep no row and reserve no invocation counter.
        let has_store = !services.store.is_stand_in();
        let _ = gateway::assign_numbers(&services.store, &config).inspect_err(|error| error!("{error}"));
        for listener in config.gateway.listeners.iter().filter(|_| is_daemon && has_store) {
            if self.gateway_listeners.iter().all(|(open, _)| open != listener) {
                self.gateway_listeners.push((
                    listener.clone(),
                    self.running.spawn(self.gateway.clone().serve(listener.clone())),
                ));
            }
        }
        if let Some(web) = config.web.as_ref().filter(|_| is_daemon && self.page.is_none()) {
            let server = Server::new(
                services.clone(),
                queue.clone(),
                daemon.queries(),
                collector.inbox.counts(),
                *started,
            );
            self.page = Some((web.listen, self.running.spawn(server.serve(web.listen))));
        }
        for bus in config.buses.values().filter(|_| has_store) {
            let start =
                || (bus.clone(), self.running.spawn(Worker::new(collector, bus.clone(), self.mode).run()));
            self.workers.entry(bus.name.clone()).or_insert_with(start);
        }
        for listener in config.push.listen.iter().filter(|_| is_daemon && has_store) {
            self.listeners
                .entry(*listener)
                .or_insert_with(|| self.running.spawn(collect::listen(collector.inbox.clone(), *listener)));
        }
        if self.publisher.is_none() && self.mode != Mode::CommandsOnly {
            self.phase = watch::Sender::new(Phase::Running);
            let service = Service {
                configs: configs.subscribe(),
                queue: is_daemon.then(|| queue.clone()),
                pushes: collector.inbox.counts(),
                dialer: collector.dialer.clone(),
                store: services.store.clone(),
                clock: services.clock.clone(),
                state: uplink.clone(),
                phase: self.phase.subscribe(),
                heartbeat: Heartbeat::new("the uplink"),
                connect_from: *connect_from,
                instance: Service::new_instance(),
            };
            self.publisher = Some(AbortOnDropHandle::new(tokio::spawn(service.run())));
        }
    }

    /// Restarts the tasks whose settings have changed. If a bus is unchanged, its worker follows the changes
    /// to its meters.
    pub(super) async fn change_to(&mut self, daemon: &Daemon, next: Arc<Config>) -> Result<(), JoinError> {
        let (current, store) = (daemon.configs.borrow().clone(), &daemon.services.store);
        if !next.has_uplink_of(&current) {
            self.stop_publisher().await?;
            daemon.uplink.send_replace(Uplink::default());
        }
        // A visit that went on under a meter's old name would store its rows a second time.
        let renamed =
            next.origin.as_ref().and_then(|origin| current.meters.get(&origin.rename.as_ref()?.0.from));
        let renamed = renamed.filter(|meter| !next.meters.contains_key(&meter.name));
        let workers = self
            .workers
            .extract_if(.., |name, (bus, _)| {
                next.buses.get(name) != Some(bus) || renamed.is_some_and(|meter| meter.bus.name == *name)
            })
            .map(|(_, (_, task))| task);
        let listeners = self
            .listeners
            .extract_if(.., |listener, _| !next.push.listen.contains(listener))
            .map(|(_, task)| task);
        let gateway_listeners = self
            .gateway_listeners
            .extract_if(.., |(listener, _)| !next.gateway.listeners.contains(listener))
            .map(|(_, task)| task);
        let page =
            self.page.take_if(|(address, _)| next.web.as_ref().is_none_or(|web| web.listen != *address));
        let page = page.map(|(_, task)| task);
        // The old tasks must have released their ports before the new tasks start.
        for _ in 0..workers
            .chain(listeners)
            .chain(gateway_listeners)
            .chain(page)
            .inspect(AbortHandle::abort)
            .count()
        {
            self.running
                .join_next()
                .await
                .and_then(Result::err)
                .filter(JoinError::is_panic)
                .map_or(Ok(()), Err)?;
        }
        let [old, new] = [&current, &next]
            .map(|config| config.origin.as_ref().map(|origin| (origin.revision, origin.shown.get())));
        if old != new {
            info!(meters = next.meters.len(), "the configuration has changed");
        }
        daemon.services.loads.retain(|bus| next.buses.contains_key(bus));
        log::configure(next.log.detail());
        store.limit_messages(next.retention.max_size.0, next.mqtt.is_some());
        let _ = daemon.services.follow(&next).inspect_err(|error| error!("{error}"));
        let _ = alarm::clear_obsolete(store, &next, daemon.services.clock.now())
            .inspect_err(|error| error!("{error}"));
        reload::note_fault(&daemon.services, next.fault());
        let _ = next
            .keep_as_last_good()
            .inspect_err(|error| error!("cannot keep the configuration as the last good one: {error:#}"));
        daemon.configs.send_replace(next);
        self.start_missing(daemon);
        Ok(())
    }

    /// Returns when a single run has collected and published all it can.
    pub(super) async fn work(&mut self, daemon: &Daemon) -> anyhow::Result<()> {
        while self.mode == Mode::Forever || !self.running.is_empty() {
            tokio::select! {
                biased;
                Some(ended) = self.running.join_next() => ended?,
                // The intake ends only if it panics. The buses would then wait for it for ever.
                ended = &mut self.intake => ended?,
            }
        }
        daemon.intake.drain();
        balances::settle_once(&daemon.services).await?;
        losses::search_once(&daemon.services).await;
        daily_files::write_due(&daemon.services).await;
        daemon.services.store.commit()?;
        self.phase.send_replace(Phase::Draining);
        self.await_publisher().await?;
        maintenance::maintain(&daemon.services).await
    }

    pub(super) async fn stop(&mut self, daemon: &Daemon) -> Result<(), JoinError> {
        self.running.shutdown().await;
        daemon.intake.drain();
        self.stop_publisher().await
    }

    async fn stop_publisher(&mut self) -> Result<(), JoinError> {
        self.phase.send_replace(Phase::Stopping);
        self.await_publisher().await
    }

    async fn await_publisher(&mut self) -> Result<(), JoinError> {
        let Some(publisher) = &mut self.publisher else { return Ok(()) };
        let ended = publisher.await;
        self.publisher = None;
        ended
    }
}
