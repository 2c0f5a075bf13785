//! Runs the commands that the queue has accepted. Each command waits for the earlier commands that
//! change the same thing, goes to the code for its operation, and has its end recorded.

use super::{
    BusRouter, Operation, Reloader, Services, Status,
    audit::Audit,
    backup, configure, fetch,
    live::LiveCommands,
    meters, rename, replace,
    request::Request,
    run::Run,
    sequencer::{Reservation, Resource, Sequencer},
    unit, upgrade,
};
use crate::{
    model::text,
    store::Queued,
    system::{Clock, locked},
};
use futures_util::{FutureExt, future::BoxFuture};
use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Duration,
};
use tokio::{
    sync::{Semaphore, mpsc},
    task::JoinSet,
    time::{Instant, sleep},
};
use tracing::{error, info};

/// A command that acts waits this long for a unit that has just started to learn the time.
const WAIT_FOR_CLOCK: Duration = Duration::from_secs(3600);
const LARGE_RESULT: usize = 1024;
/// A status that the broker refuses must not hold up the others for ever.
const WAIT_FOR_ROOM: Duration = Duration::from_secs(300);
const STORE_RETRY: Duration = Duration::from_secs(10);
/// The disk holds at most this many firmware images of meters at once.
const MAX_IMAGES: usize = 4;
/// The name that stands for the unit itself in a list of meters.
const UNIT: &str = "";

pub(super) struct Executor {
    services: Services,
    router: BusRouter,
    reloader: Reloader,
    live: Arc<LiveCommands>,
    sequencer: Sequencer,
    image_permits: Arc<Semaphore>,
    /// This is `None` until [`serve`](Self::serve) has been called.
    tasks: Mutex<Option<mpsc::UnboundedSender<BoxFuture<'static, ()>>>>,
}

impl Executor {
    pub(super) fn new(
        services: Services,
        router: BusRouter,
        reloader: Reloader,
        live: Arc<LiveCommands>,
    ) -> Self {
        let (sequencer, tasks) = Default::default();
        let image_permits = Semaphore::new(MAX_IMAGES).into();
        Self { services, router, reloader, live, sequencer, image_permits, tasks }
    }

    /// Commands that are started after this call run for as long as the returned future is polled.
    pub(super) fn serve(&self) -> impl Future<Output = ()> + use<> {
        let (sender, mut tasks) = mpsc::unbounded_channel();
        *locked(&self.tasks) = Some(sender);
        async move {
            let mut running = JoinSet::new();
            loop {
                tokio::select! {
                    biased;
                    Some(task) = tasks.recv() => drop(running.spawn(task)),
                    Some(_) = running.join_next() => {}
                    else => return,
                }
            }
        }
    }

    /// A stored command for the unit itself is left to the daemon.
    pub(super) fn can_resume(&self, request: &Request) -> bool {
        request.concerns_meters() || self.reloader.is_daemon()
    }

    /// The trial of a new uplink must be decided even if its command has been lost with the store.
    pub(super) fn resume_trial(self: &Arc<Self>) {
        if self.reloader.is_daemon() && self.services.config().is_on_trial() {
            let executor = self.clone();
            let reservation = self.sequencer.reserve(UNIT, Resource::Configuration, "configure");
            self.spawn(async move {
                configure::resume_trial(&executor.services, &executor.reloader).await;
                drop(reservation);
            });
        }
    }

    /// `bytes` is an estimate of the memory that the command takes.
    pub(super) fn start(self: &Arc<Self>, queued: Queued, request: Request, meters: &[String], bytes: usize) {
        let run = Run::new(self.services.clone(), queued, request);
        self.live.insert(&run, bytes);
        if run.is_due() {
            let reservations = self.reserve(&run, meters);
            return self.spawn(self.clone().complete(run, reservations));
        }
        // Until its time has come, a command holds up no other command.
        let (executor, mut meters) = (self.clone(), meters.to_vec());
        self.spawn(async move {
            let _ = run.unless_halted(run.until_due()).await;
            meters.retain(|meter| run.store().waits_for(run.queued.number, meter).unwrap_or(true));
            let reservations = executor.reserve(&run, &meters);
            executor.complete(run, reservations).await;
        });
    }

    fn reserve(&self, run: &Run, meters: &[String]) -> HashMap<String, Reservation> {
        let (request, config) = (&run.request, run.config());
        // A command that will never act on a meter must not make an earlier command give way.
        let resource = Resource::changed_by(&request.operation)
            .filter(|_| (run.halt().is_none() && request.acts()) || !request.concerns_meters());
        let reserve =
            |meter: &String| Some((meter.clone(), self.sequencer.reserve(meter, resource?, request.name)));
        meters.iter().filter(|meter| !request.spares(meter, &config)).filter_map(reserve).collect()
    }

    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        // If nothing serves the queue now, the command stays in the store until the next start.
        let _ = locked(&self.tasks).as_ref().map(|tasks| tasks.send(task.boxed()));
    }

    /// The key of `reservations` is the meter's name.
    async fn complete(self: Arc<Self>, run: Arc<Run>, mut reservations: HashMap<String, Reservation>) {
        // The unit's reservation is released only after the end of the command is durable.
        let of_unit = reservations.remove(UNIT);
        let (Ok(status) | Err(status)) = self.dispatch(&run, of_unit.as_ref(), reservations).await;
        let Queued { id, origin, .. } = &run.queued;
        if matches!(
            run.request.operation,
            Operation::Backup(_) | Operation::RotateKeys(_) | Operation::ChangePassword(_)
        ) {
            self.services.check_backup();
        }
        self.await_room_for(&status).await;
        let audit = Audit::new(run.now(), &run.queued, &run.request, &status);
        while let Err(error) = run.store().end_command(&run.queued, &status.to_text(id), &audit.to_text()) {
            error!("{error}");
            sleep(STORE_RETRY).await;
        }
        let error = status.error.as_deref().map(text::printable);
        info!(id, op = run.request.name, origin, state = ?status.state, error, "a command has ended");
        self.services.vault.forget(id);
        self.live.remove(id);
    }

    /// Large results that come faster than the broker takes them would displace other states.
    async fn await_room_for(&self, status: &Status) {
        let (Services { store, uplink, .. }, began) = (&self.services, Instant::now());
        let is_large = status.result.as_ref().is_some_and(|result| result.get().len() > LARGE_RESULT);
        while is_large
            && uplink.borrow().connected
            && began.elapsed() < WAIT_FOR_ROOM
            && store.are_statuses_piling_up().unwrap_or(false)
        {
            sleep(Duration::from_millis(500)).await;
        }
    }

    async fn dispatch(
        &self,
        run: &Arc<Run>,
        of_unit: Option<&Reservation>,
        of_meters: HashMap<String, Reservation>,
    ) -> Result<Status, Status> {
        wait_for_clock(run).await;
        if let Operation::UpgradeMeter(upgrade) = &run.request.operation
            && run.request.acts()
            && let Err(status) = Box::pin(fetch::image(run, upgrade, &self.image_permits)).await
        {
            // The command goes on, because what it has sent before a restart must still be read back.
            run.cancellation.give_up_as(status);
        }
        if run.request.concerns_meters() {
            return meters::carry_out(run, &self.router, of_meters).await;
        }
        if let Some(reservation) = of_unit {
            reservation.wait_until_first().await;
        }
        match &run.request.operation {
            Operation::Replay(_) | Operation::Logs { .. } | Operation::Reboot {} | Operation::Upgrade(_)
                if !self.reloader.is_daemon() =>
            {
                Err(Status::rejected(format!("`{}` needs the running daemon", run.request.name)))
            }
            Operation::Reboot {} => unit::reboot(run).await,
            // The large futures are boxed, because every waiting command would otherwise take their size.
            Operation::Upgrade(bundle) => Box::pin(upgrade::carry_out(run, bundle)).await,
            Operation::Configure(change) => Box::pin(configure::carry_out(run, &self.reloader, change)).await,
            Operation::RenameMeter { meter, to } => {
                Box::pin(rename::carry_out(run, &self.reloader, meter, to)).await
            }
            Operation::ReplaceMeter(act) => Box::pin(replace::carry_out(run, &self.reloader, act)).await,
            Operation::Backup(wanted) => Box::pin(backup::carry_out(run, wanted)).await,
            Operation::Scan(scan) => super::scanning::scan(run, &self.router, scan).await,
            _ => unit::carry_out(run, &self.live).await,
        }
    }
}

/// If the unit's clock stands in 1970, an expired command looks fresh.
async fn wait_for_clock(run: &Run) {
    let needs_clock =
        || run.request.acts() && run.expiry() >= Clock::EARLIEST && !run.services.clock.is_plausible();
    let began = Instant::now();
    while needs_clock() && run.halt().is_none() {
        if began.elapsed() >= WAIT_FOR_CLOCK {
            run.cancellation.give_up_as(Status::failed(
                "the unit's clock is not set, so it cannot tell whether this has expired",
            ));
        }
        sleep(Duration::from_secs(1)).await;
    }
}
