//! Reads the configuration again, and tells the operator if it cannot be used.

use super::{Daemon, tasks::Tasks};
use crate::{
    alarm::{self, Subject},
    command::{Reloader, Services},
    config::{Config, describe_errors},
    system::Backoff,
};
use std::time::Duration;
use tokio::time::sleep;
use tracing::error;

const BACKOFF: Backoff = Backoff::new(Duration::from_secs(2), Duration::from_secs(300));

impl Daemon {
    /// Returns whether what is on disk is now in force.
    pub(super) async fn reload(&self, tasks: &mut Tasks) -> Result<bool, String> {
        let current = self.services.config();
        let Some(origin) = &current.origin else { return Ok(false) };
        let next = match origin.fault {
            Some(_) => Config::load_or_fall_back(&origin.file),
            None => Config::load_after(&origin.file, Some(&current)),
        };
        let next = next.map_err(|errors| {
            note_fault(&self.services, Some(&describe_errors(&errors)));
            errors.to_string()
        })?;
        if next.unit.data_dir != current.unit.data_dir {
            return Err("another data_dir takes a restart".to_owned());
        }
        tasks.change_to(self, next.into()).await.map(|()| true).map_err(|error| error.to_string())
    }
}

/// `fault` says why the configuration on disk cannot be used, if it cannot.
pub(super) fn note_fault(Services { store, clock, .. }: &Services, fault: Option<&str>) {
    let detail = fault.map(|why| format!("the unit runs with its last good configuration: {why}"));
    let _ = alarm::set(store, Subject::default(), "config_invalid", detail, clock.now())
        .inspect_err(|error| error!("{error}"));
}

/// A daemon that has fallen back takes the configuration on disk as soon as that is valid. It never ends.
pub(super) async fn await_repair(services: Services, reloader: Reloader) {
    let mut pause = BACKOFF.first();
    while services.config().fault().is_some() {
        sleep(pause).await;
        pause = BACKOFF.after(pause);
        if services.config().origin.as_ref().is_some_and(|origin| Config::load(&origin.file).is_ok()) {
            let _ = reloader.reload().await;
        }
    }
    std::future::pending().await
}
