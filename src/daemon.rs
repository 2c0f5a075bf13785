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
    system::{Clock, DataDir},
};
use anyhow::Context;
use std::{sync::Arc, time::Duration};
use tokio::{
    sync::watch,
    task::JoinSet,
    time::{Instant, sleep, timeout},
};
use tracing::error;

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
        let store =
            Store::open(&file, clock.clone()).with_context(|| format!("cannot open {}", file.display()))?;
        let collector = Collector::new(config, store, clock, dialer);
        Ok(Some(Self { collector: Arc::new(collector), directory }))
    }

    fn start_workers(&self, mode: Mode) -> (Commands, JoinSet<()>) {
        let config = &self.collector.config;
        let (mut commands, mut workers) = (Commands::new(config.clone()), JoinSet::new());
        for bus in config.buses.values() {
            workers.spawn(
                Worker::new(self.collector.clone(), bus.clone(), mode).run(commands.queue_for(&bus.name)),
            );
        }
        (commands, workers)
    }

    pub(crate) fn stand_by(self) -> Standby {
        let (commands, _workers) = self.start_workers(Mode::OrdersOnly);
        Standby { commands, _workers, daemon: self }
    }

    pub(crate) async fn run(&self, mode: Mode, stop: impl Future<Output = ()>) -> anyhow::Result<Summary> {
        let Collector { config, store, clock, .. } = &*self.collector;
        let listener = local::listen(&self.directory).context("cannot make the socket in data_dir")?;
        let (commands, mut workers) = self.start_workers(mode);
        let ((state, uplink), (phase, phases)) =
            (watch::channel(Uplink::default()), watch::channel(Phase::Running));
        let service = mqtt::Service {
            config: config.clone(),
            store: store.clone(),
            clock: clock.clone(),
            state,
            phase: phases,
        };
        let mut publisher = tokio_util::task::AbortOnDropHandle::new(tokio::spawn(service.run()));
        let mut chores = JoinSet::new();
        chores
            .spawn(local::Server { store: store.clone(), commands, uplink: uplink.clone() }.serve(listener));
        chores.spawn(keep_house(self.collector.clone()));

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
            tidy(&self.collector).await
        };
        let interrupted = tokio::select! {
            done = work => done.map(|()| false)?,
            () = stop => true,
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
        store.commit()?;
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
