//! RAUC's D-Bus interface, as far as version 1.8 has it.

use futures_util::StreamExt;
use std::{collections::HashMap, path::Path, time::Duration};
use tokio::time::{sleep, timeout};
use zbus::{
    Proxy,
    proxy::{Builder, CacheProperties},
    zvariant::{OwnedValue, Value},
};

const POLL: Duration = Duration::from_millis(500);
/// Checking the signature of a plain bundle reads all of it.
const PATIENCE: Duration = Duration::from_secs(600);
/// Polls that may find RAUC idle before its signal has come.
const IDLE_POLLS: u32 = 10;

/// Its errors are fit for a command's status.
pub(crate) struct Rauc(Proxy<'static>);

async fn patiently<T>(call: impl Future<Output = zbus::Result<T>>) -> Result<T, String> {
    match timeout(PATIENCE, call).await.map_err(|_| "RAUC does not answer")? {
        Ok(answer) => Ok(answer),
        Err(zbus::Error::MethodError(_, Some(said), _)) => Err(format!("RAUC: {said}")),
        Err(error) => Err(format!("cannot reach RAUC: {error}")),
    }
}

impl Rauc {
    pub(crate) async fn connect() -> Result<Self, String> {
        let proxy = patiently(async {
            Builder::new(&zbus::Connection::system().await?)
                .destination("de.pengutronix.rauc")?
                .path("/")?
                .interface("de.pengutronix.rauc.Installer")?
                .cache_properties(CacheProperties::No)
                .build()
                .await
        });
        proxy.await.map(Self)
    }

    async fn text(&self, property: &str) -> Result<String, String> {
        patiently(self.0.get_property(property)).await
    }

    /// Its boot name, such as `A`.
    pub(crate) async fn booted_slot(&self) -> Result<String, String> {
        Some(self.text("BootSlot").await?)
            .filter(|slot| !slot.is_empty())
            .ok_or_else(|| "RAUC knows of no booted slot".to_owned())
    }

    pub(crate) async fn compatible(&self) -> Result<String, String> {
        self.text("Compatible").await
    }

    /// `None` for a slot that was written in the factory.
    pub(crate) async fn booted_version(&self) -> Result<Option<String>, String> {
        let slots: Vec<(String, HashMap<String, OwnedValue>)> =
            patiently(self.0.call("GetSlotStatus", &())).await?;
        let text = |status: &HashMap<String, OwnedValue>, key| status.get(key)?.downcast_ref::<String>().ok();
        let booted = slots
            .iter()
            .map(|(_, status)| status)
            .find(|status| text(status, "state").as_deref() == Some("booted"));
        Ok(booted.and_then(|status| text(status, "bundle.version")).filter(|version| !version.is_empty()))
    }

    /// A bundle's `compatible` and version, if its signature is good.
    pub(crate) async fn inspect(&self, bundle: &Path) -> Result<(String, String), String> {
        match patiently(self.0.call("Info", &(bundle.to_string_lossy(),))).await {
            // It keeps the cause to itself. An installation makes the same check before it touches a slot, and tells.
            Err(vague) if vague.contains("rauc info error") => {
                self.install(bundle, |_| ()).await?;
                self.mark("active", "booted").await.and(Err(vague))
            }
            answer => answer,
        }
    }

    /// `state` is `good`, `bad` or `active`; `slot` is `booted` or `other`.
    pub(crate) async fn mark(&self, state: &str, slot: &str) -> Result<(), String> {
        patiently(self.0.call("Mark", &(state, slot))).await.map(|_: (String, String)| ())
    }

    /// An installation outlives a daemon that is restarted.
    pub(crate) async fn until_idle(&self) -> Result<(), String> {
        while self.text("Operation").await? != "idle" {
            sleep(POLL).await;
        }
        Ok(())
    }

    /// Writes the other slot, and makes it the next to boot. `report` gets percentages.
    pub(crate) async fn install(&self, bundle: &Path, report: impl Fn(u64)) -> Result<(), String> {
        let mut completed = patiently(self.0.receive_signal("Completed")).await?;
        let options = HashMap::<&str, Value<'_>>::new();
        patiently::<()>(self.0.call("InstallBundle", &(bundle.to_string_lossy(), options))).await?;
        let mut idle_polls = 0;
        let signal = loop {
            match timeout(POLL, completed.next()).await {
                Ok(signal) => break signal,
                Err(_) if self.text("Operation").await? != "idle" => {
                    let (percent, ..): (i32, String, i32) =
                        patiently(self.0.get_property("Progress")).await?;
                    report(percent.clamp(0, 100).unsigned_abs().into());
                }
                Err(_) if idle_polls == IDLE_POLLS => break None,
                Err(_) => idle_polls += 1,
            }
        };
        match signal.and_then(|signal| signal.body().deserialize::<i32>().ok()) {
            Some(0) => Ok(()),
            Some(_) => Err(format!("RAUC: {}", self.text("LastError").await?)),
            None => Err("RAUC has stopped in the middle of the installation".to_owned()),
        }
    }
}
