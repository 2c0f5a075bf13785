//! Wires the parts together, and starts and stops them in order.

use crate::{
    collect::{Collector, Mode, Worker},
    command::{Commands, Operation, Outcome},
    config::Config,
    link::Dialer,
    north::{
        local,
        mqtt::{self, Phase},
    },
    report::Uplink,
    store::Store,
    system::{Clock, DataDir, create_for_owner},
};
use anyhow::Context;
use std::{pin::pin, sync::Arc, time::Duration};
use tokio::{
    sync::{mpsc, oneshot, watch},
    task::JoinSet,
    time::{Instant, sleep, timeout},
};
use tokio_util::task::AbortOnDropHandle;
use tracing::{error, info, warn};

/// The longest that collected rows wait for their commit, and so for the broker.
const COMMIT_INTERVAL: Duration = Duration::from_secs(30);
/// Lets buses that finish together share a commit.
const COMMIT_DELAY: Duration = Duration::from_millis(200);
const TIDY_INTERVAL: Duration = Duration::from_secs(10);

pub(crate) struct Daemon {
    pub(crate) collector: Arc<Collector>,
    directory: DataDir,
}

/// How a run ended.
pub(crate) struct Summary {
    /// It was told to stop.
    pub(crate) interrupted: bool,
    pub(crate) uplink: Uplink,
}

impl Daemon {
    /// `None` while another process has the data directory.
    pub(crate) fn open(
        config: Arc<Config>,
        clock: Clock,
        dialer: Arc<dyn Dialer>,
    ) -> anyhow::Result<Option<Self>> {
        let path = &config.unit.data_dir;
        let claimed =
            DataDir::claim(path).with_context(|| format!("cannot use {} as data_dir", path.display()))?;
        let Some(directory) = claimed else { return Ok(None) };
        let file = DataDir::store_file(path);
        create_for_owner(&file).with_context(|| format!("cannot make {}", file.display()))?;
        let store =
            Store::open(&file, clock.clone()).with_context(|| format!("cannot open {}", file.display()))?;
        let collector = Collector::new(config, store, clock, dialer);
        Ok(Some(Self { collector: Arc::new(collector), directory }))
    }

    pub(crate) fn stand_by(self) -> Standby {
        let (commands, _workers) = start_workers(&self.collector, Mode::OrdersOnly);
        Standby { commands, _workers, daemon: self }
    }

    /// The socket and the store stay open throughout. Each new configuration gets a new shift of tasks.
    pub(crate) async fn run(&self, mode: Mode, stop: impl Future<Output = ()>) -> anyhow::Result<Summary> {
        let listener = local::listen(&self.directory).context("cannot make the socket in data_dir")?;
        let (state, uplink) = watch::channel(Uplink::default());
        let (current, commands) = watch::channel(Commands::new(self.collector.config.clone()));
        let (reloads, mut asked) = mpsc::unbounded_channel();
        // An import that ended while this process was starting found no socket to tell.
        let _ = reloads.send(oneshot::channel().0);
        let server =
            local::Server { store: self.collector.store.clone(), commands, reloads, uplink: uplink.clone() };
        let server = AbortOnDropHandle::new(tokio::spawn(server.serve(listener)));

        let (mut collector, mut stop) = (self.collector.clone(), pin!(stop));
        let mut waiting: Option<local::Reload> = None;
        let interrupted = loop {
            let (commands, workers) = start_workers(&collector, mode);
            current.send_replace(commands);
            if let Some(reply) = waiting.take() {
                let _ = reply.send(Ok(true));
            }
            let mut next = None;
            let end = async {
                tokio::select! {
                    () = &mut stop => {}
                    changed = next_config(&collector.config, mode, &mut asked) => next = Some(changed),
                }
            };
            let interrupted = work_shift(&collector, workers, mode, state.clone(), end).await?;
            let Some((config, reply)) = next else { break interrupted };
            // Rows that the disk refuses now are read from the meters again.
            let _ = collector.store.commit().inspect_err(|error| error!("{error}"));
            info!(meters = config.meters.len(), "the configuration has changed");
            let Collector { store, clock, dialer, .. } = &*collector;
            collector = Arc::new(Collector::new(config.into(), store.clone(), clock.clone(), dialer.clone()));
            state.send_replace(Uplink::default());
            waiting = Some(reply);
        };
        drop(server);
        collector.store.commit()?;
        let _ = std::fs::remove_file(self.directory.socket());
        let uplink = uplink.borrow().clone();
        Ok(Summary { interrupted, uplink })
    }
}

/// Carries out operations without collecting or publishing.
pub(crate) struct Standby {
    commands: Commands,
    _workers: JoinSet<()>,
    daemon: Daemon,
}

impl Standby {
    pub(crate) async fn carry_out(&self, operation: Operation) -> anyhow::Result<Outcome> {
        let outcome = self.commands.submit(operation).await;
        self.daemon.collector.store.commit()?;
        Ok(outcome)
    }
}

fn start_workers(collector: &Arc<Collector>, mode: Mode) -> (Commands, JoinSet<()>) {
    let (mut commands, mut workers) = (Commands::new(collector.config.clone()), JoinSet::new());
    for bus in collector.config.buses.values() {
        workers.spawn(Worker::new(collector.clone(), bus.clone(), mode).run(commands.queue_for(&bus.name)));
    }
    (commands, workers)
}

/// Collects and publishes under one configuration. True if `end` came before the work was done.
async fn work_shift(
    collector: &Arc<Collector>,
    mut workers: JoinSet<()>,
    mode: Mode,
    state: watch::Sender<Uplink>,
    end: impl Future<Output = ()>,
) -> anyhow::Result<bool> {
    let Collector { config, store, clock, .. } = &**collector;
    let (phase, phases) = watch::channel(Phase::Running);
    let service = mqtt::Service {
        config: config.clone(),
        store: store.clone(),
        clock: clock.clone(),
        state,
        phase: phases,
    };
    let mut publisher = AbortOnDropHandle::new(tokio::spawn(service.run()));
    let mut chores = JoinSet::new();
    chores.spawn(keep_house(collector.clone()));

    let work = async {
        while let Some(ended) = workers.join_next().await {
            ended?;
        }
        if mode == Mode::Forever {
            std::future::pending::<()>().await;
        }
        store.commit()?;
        phase.send_replace(Phase::Draining);
        (&mut publisher).await?;
        tidy(collector).await
    };
    let interrupted = tokio::select! {
        done = work => done.map(|()| false)?,
        () = end => true,
        Some(ended) = chores.join_next() => ended.map(|()| true)?,
    };
    if interrupted {
        // A visit may be cut off anywhere: each of its writes is whole.
        workers.shutdown().await;
        phase.send_replace(Phase::Stopping);
        if !publisher.is_finished() {
            publisher.await?;
        }
    }
    chores.shutdown().await;
    Ok(interrupted)
}

/// Answers requests to reload until one finds a configuration that is valid and differs from `current`.
async fn next_config(
    current: &Config,
    mode: Mode,
    asked: &mut mpsc::UnboundedReceiver<local::Reload>,
) -> (Config, local::Reload) {
    while let Some(reply) = asked.recv().await {
        let origin = current.origin.as_ref().filter(|_| mode == Mode::Forever);
        let answer = match origin.map(|origin| Config::load(&origin.file)) {
            None => Ok(false),
            Some(Ok(config)) if config.origin == current.origin => Ok(true),
            Some(Ok(config)) if config.unit.data_dir == current.unit.data_dir => return (config, reply),
            Some(Ok(_)) => Err("another data_dir takes a restart".to_owned()),
            Some(Err(mistakes)) => Err(mistakes.to_string()),
        };
        let _ = reply.send(answer.inspect_err(|why| warn!("the configuration stays as it was: {why}")));
    }
    std::future::pending().await
}

/// Commits when a bus has finished its round, and otherwise seldom, to spare the flash.
async fn keep_house(collector: Arc<Collector>) {
    // Short at first, so that an installer sees readings arrive.
    let mut interval = Duration::from_secs(1);
    let mut tidied: Option<Instant> = None;
    loop {
        collector.store.written().await;
        let _ = timeout(interval, collector.idle.notified()).await;
        sleep(COMMIT_DELAY).await;
        interval = interval.mul_f32(1.25).min(COMMIT_INTERVAL);
        if let Err(error) = collector.store.commit() {
            error!("{error}");
        }
        if tidied.is_none_or(|tidied| tidied.elapsed() >= TIDY_INTERVAL) {
            if let Err(error) = tidy(&collector).await {
                error!("{error}");
            }
            tidied = Some(Instant::now());
        }
    }
}

async fn tidy(collector: &Collector) -> anyhow::Result<()> {
    while collector.store.tidy(collector.config.retention, collector.config.mqtt.is_some())? {
        tokio::task::yield_now().await;
    }
    Ok(())
}
