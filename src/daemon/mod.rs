//! Wires the parts together, and starts and stops them in order.

mod balances;
mod daily_files;
mod losses;
mod maintenance;
mod reload;
mod slots;
mod storage;
mod supervisor;
mod tasks;
mod watchdog;

pub use supervisor::serve;

use crate::{
    alarm,
    collect::{self, Collector, Intake, Mode},
    command::{
        BusRouter, ClockCorrector, CommandQueue, Origin, Outcome, Queries, Reloader, Services, Status,
        Submission,
    },
    config::Config,
    link::Dialer,
    north::local,
    report::Uplink,
    system::{Clock, DataDir, Loads},
};
use anyhow::Context;
use std::{pin::pin, sync::Arc};
use storage::Storage;
use tasks::Tasks;
use tokio::{
    sync::{mpsc, oneshot, watch},
    task::JoinSet,
    time::Instant,
};
use tracing::{error, warn};

pub struct Daemon {
    pub collector: Collector,
    pub intake: Arc<Intake>,
    pub services: Services,
    pub queue: CommandQueue,
    pub router: BusRouter,
    pub(crate) reloader: Reloader,
    directory: Option<DataDir>,
    configs: watch::Sender<Arc<Config>>,
    uplink: watch::Sender<Uplink>,
    started: Instant,
    /// The unit does not connect to the broker before this time.
    connect_from: Instant,
}

/// How a run ended.
pub struct Summary {
    /// The run was told to stop.
    pub interrupted: bool,
    pub(crate) uplink: Uplink,
}

impl Daemon {
    /// Returns `None` while another process holds the data directory.
    pub fn open(config: Arc<Config>, clock: Clock, dialer: Arc<dyn Dialer>) -> anyhow::Result<Option<Self>> {
        let path = &config.unit.data_dir;
        let Some(directory) = storage::claim(path)? else { return Ok(None) };
        let (store, vault) = storage::open(&directory, path, &clock)?;
        Ok(Some(Self::with(Storage { directory: Some(directory), store, vault }, config, clock, dialer)))
    }

    /// For talking to a meter without a data directory. It stores nothing, and takes no pushes.
    pub(crate) fn collector_without_storage(
        config: Arc<Config>,
        clock: Clock,
        dialer: Arc<dyn Dialer>,
    ) -> anyhow::Result<Collector> {
        let store = crate::store::Store::stand_in("there is no data_dir".to_owned(), clock.clone())?;
        let vault = crate::vault::Vault::stand_in(&config.unit.data_dir);
        Ok(Self::with(Storage { directory: None, store, vault }, config, clock, dialer).collector)
    }

    fn with(storage: Storage, config: Arc<Config>, clock: Clock, dialer: Arc<dyn Dialer>) -> Self {
        let Storage { directory, store, vault } = storage;
        store.limit_messages(config.retention.max_size.0, config.mqtt.is_some());
        // After a blackout, all units of a region start together. Each waits for its own lag, to spare the
        // broker.
        let uptime = clock.uptime().filter(|_| store.was_left_open());
        let connect_from = Instant::now() + config.unit.lag.saturating_sub(uptime.unwrap_or(config.unit.lag));
        let (configs, uplink) = (watch::Sender::new(config), watch::Sender::default());
        let services = Services {
            configs: configs.subscribe(),
            store,
            clock,
            vault: vault.into(),
            uplink: uplink.subscribe(),
            loads: Loads::default(),
        };
        let (router, reloader) = (BusRouter::default(), Reloader::default());
        let queue = CommandQueue::new(services.clone(), router.clone(), reloader.clone());
        let clock_corrector = ClockCorrector::new(services.clone(), queue.clone(), reloader.clone());
        let (inbox, received) = collect::push_channel();
        let collector = Collector::new(&services, router.clone(), clock_corrector, dialer, inbox);
        Self {
            intake: Intake::new(services.clone(), router.clone(), collector.idle.clone(), received).into(),
            collector,
            services,
            queue,
            router,
            reloader,
            directory,
            configs,
            uplink,
            started: Instant::now(),
            connect_from,
        }
    }

    fn queries(&self) -> Queries {
        Queries::new(self.services.clone(), self.router.clone())
    }

    pub fn stand_by(self) -> Standby {
        Standby { _tasks: Tasks::start(&self, Mode::CommandsOnly), daemon: self }
    }

    pub async fn run(&self, mode: Mode, stop: impl Future<Output = ()>) -> anyhow::Result<Summary> {
        let (services, store) = (&self.services, &self.services.store);
        let listener = match self.directory.as_ref().map(local::listen).transpose() {
            Err(error) if mode == Mode::Forever => {
                error!("cannot make the socket in data_dir, so subcommands do not reach the daemon: {error}");
                None
            }
            listener => listener.context("cannot make the socket in data_dir")?,
        };
        let (mut tasks, mut steady, mut stop) = (Tasks::start(self, mode), JoinSet::new(), pin!(stop));
        let (reloads, mut asked) = mpsc::unbounded_channel();
        if mode == Mode::Forever {
            let config = self.configs.borrow().clone();
            if config.is_current() || config.fault().is_some() {
                tasks.change_to(self, config).await?;
            } else {
                // An import that ended while this process was starting had no socket on which to ask for a
                // reload.
                let _ = reloads.send(oneshot::channel().0);
            }
            self.reloader.connect(reloads);
            steady.spawn(self.queue.serve()?);
            steady.spawn(reload::await_repair(services.clone(), self.reloader.clone()));
            if store.is_stand_in() {
                let why = store.fault().borrow().clone();
                alarm::set(store, alarm::Subject::default(), "store_unusable", why, services.clock.now())?;
            } else {
                steady.spawn(maintenance::watch_disk(services.clone(), self.intake.clone()));
                steady.spawn(balances::keep(services.clone()));
                steady.spawn(losses::keep(services.clone()));
                steady.spawn(daily_files::keep(services.clone()));
            }
        }
        let server = local::Server {
            services: services.clone(),
            queue: self.queue.clone(),
            queries: self.queries(),
            reloader: self.reloader.clone(),
            pushes: self.collector.inbox.counts(),
        };
        listener.map(|listener| steady.spawn(server.serve(listener)));
        steady.spawn(maintenance::commit_loop(services.clone(), self.collector.idle.clone()));
        let (mut damaged, mut reopening, mut reopens) =
            (pin!(store.damaged()), pin!(self.needs_reopening()), false);
        let interrupted = loop {
            tokio::select! {
                biased;
                () = &mut stop => break true,
                cause = &mut damaged => anyhow::bail!("{cause}; the next start inspects the store, and saves what it can"),
                why = &mut reopening, if mode == Mode::Forever => {
                    warn!("{why}; the daemon starts again");
                    reopens = true;
                    break false;
                }
                Some(reply) = asked.recv() => {
                    let outcome = self.reload(&mut tasks).await.inspect_err(|why| warn!("the configuration stays as it was: {why}"));
                    let _ = reply.send(outcome);
                }
                done = tasks.work(self) => break done.map(|()| false)?,
                Some(ended) = steady.join_next() => break ended.map(|()| true)?,
            }
        };
        if mode == Mode::Forever && !reopens {
            watchdog::notify(sd_notify::NotifyState::Stopping);
        }
        // A visit or a command may be stopped at any point, because each of its writes is atomic.
        steady.shutdown().await;
        tasks.stop(self).await?;
        let committed = store.commit();
        let _ = store.save_if_deleted().inspect_err(|error| error!("cannot save the deleted store: {error}"));
        let _ = services
            .vault
            .save_missing()
            .inspect_err(|error| error!("cannot save the deleted keys: {error}"));
        if !reopens {
            committed?;
        }
        self.directory.iter().for_each(|directory| drop(std::fs::remove_file(directory.socket())));
        Ok(Summary { interrupted, uplink: self.uplink.borrow().clone() })
    }

    /// Feeds the watchdog and confirms the OTA slot. It runs beside [`run`](Self::run), and never ends.
    pub(crate) async fn supervise_box(&self) {
        let (services, queries) = (&self.services, self.queries());
        tokio::join!(
            watchdog::keep_fed(services),
            slots::confirm(services, &queries),
            std::future::pending::<()>()
        );
    }
}

/// Carries out operations without collecting or publishing.
pub struct Standby {
    _tasks: Tasks,
    daemon: Daemon,
}

impl Standby {
    fn commit(&self) -> anyhow::Result<()> {
        self.daemon.intake.drain();
        Ok(self.daemon.services.store.commit()?)
    }

    pub async fn ask(&self, text: &str) -> anyhow::Result<Outcome> {
        let outcome = self.daemon.queries().ask(text).await;
        self.commit()?;
        Ok(outcome)
    }

    fn submission<'a>(id: &'a str, text: &'a str) -> Submission<'a> {
        let origin = Origin::Local { uid: nix::unistd::getuid().as_raw() };
        Submission { id, payload: Ok(text.as_bytes()), origin, retained: false }
    }

    /// Stores a command for the daemon's next start.
    pub(crate) fn leave(&self, id: &str, text: &str) -> Status {
        self.daemon.queue.leave(&Self::submission(id, text))
    }

    /// Commands that are still in the queue run too, because the new command may have to wait for them.
    pub(crate) async fn carry_out(&self, id: &str, text: &str) -> anyhow::Result<Status> {
        let (queue, submission) = (&self.daemon.queue, Self::submission(id, text));
        let status = tokio::select! {
            biased;
            () = queue.serve()? => anyhow::bail!("the queue has stopped"),
            status = queue.carry_out(&submission) => status,
        };
        self.commit()?;
        Ok(status)
    }
}
