//! What passes between the command queue and the worker of a bus.

use super::{AccessKey, Operation, image::Image, run::Run};
use crate::{config::Meter, model::Utc, store, system::locked};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Map, Value, value::RawValue};
use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};
use tokio::sync::{mpsc, oneshot};

pub(crate) enum BusRequest {
    /// Make one attempt at a command. For a scan, `meter` stands for whatever is at an address.
    MeterCommand { meter: Arc<Meter>, command: Arc<MeterCommand>, reply: oneshot::Sender<AttemptOutcome> },
    /// Read this meter's journals, because it has raised an alarm.
    FollowUp(String),
    /// Lend the line to a head-end, for as long as it sends requests.
    PassThrough { meter: Arc<Meter>, head_end: PassThrough },
}

/// A head-end that talks to a meter directly.
pub(crate) struct PassThrough {
    pub(crate) requests: mpsc::Receiver<ForwardedApdu>,
    /// The head-end loses the line after this long without a request.
    pub(crate) idle: Duration,
}

/// A request from a head-end to a meter. If the meter does not answer, `reply` is dropped.
pub(crate) struct ForwardedApdu {
    pub(crate) client: u16,
    /// The logical device of an HDLC link, if it is not the configured one.
    pub(crate) logical_device: Option<u16>,
    pub(crate) content: Content,
    pub(crate) reply: oneshot::Sender<Vec<Vec<u8>>>,
}

pub(crate) enum Content {
    /// Open a new link for this client.
    Open,
    Apdu(Vec<u8>),
    Close,
}

/// How one attempt at a command has ended.
pub(crate) enum AttemptOutcome {
    Done(Box<RawValue>),
    /// The command has failed for good. The value is what was read back, if anything was.
    Failed(String, Option<Box<RawValue>>),
    /// The meter's answer did not arrive. Another attempt may succeed.
    Unreached(String),
    /// The meter has declined for now, with `temporary-failure`.
    Busy(String),
    /// There is more to do after this pause.
    Resume(Duration),
    /// The meter is working by itself. It is asked again after this pause, and other meters go first.
    Wait(Duration),
    /// The meter's clock says that the command has expired. The meter has not been changed.
    Expired(String),
    /// The command has expired or has been cancelled, and has not changed the meter.
    Halted,
}

impl AttemptOutcome {
    pub(crate) fn is_last(&self) -> bool {
        !matches!(self, Self::Unreached(_) | Self::Busy(_) | Self::Resume(_) | Self::Wait(_))
    }

    /// An attempt with another outcome may not have touched the line.
    pub(crate) fn has_reached_meter(&self) -> bool {
        matches!(self, Self::Done(_) | Self::Busy(_) | Self::Resume(_) | Self::Wait(_))
    }
}

/// How far a command has come with one meter. It is stored, so a restart does not lose it.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Progress {
    /// When the first request that may have changed the meter was sent.
    pub(super) sent: Option<Utc>,
    /// The work is under way, in steps that can safely be repeated.
    pub(super) begun: bool,
    /// The fields of the operation's own type; see [`MeterCommand::step`].
    #[serde(flatten)]
    step: Map<String, Value>,
}

impl Progress {
    fn step<T: DeserializeOwned + Default>(&self) -> T {
        T::deserialize(&self.step).unwrap_or_default()
    }

    fn set_step(&mut self, step: &impl Serialize) -> serde_json::Result<()> {
        if let Value::Object(fields) = serde_json::to_value(step)? {
            self.step.extend(fields);
        }
        Ok(())
    }
}

/// The part of a command that concerns one meter.
pub(crate) struct MeterCommand {
    pub(super) run: Arc<Run>,
    pub(super) meter: String,
    pub(super) progress: Mutex<Progress>,
    /// See [`Self::is_brief`].
    pub(super) is_brief: AtomicBool,
    /// A scan makes these calls, and does not ask one address who it is.
    pub(crate) calls: Option<super::Calls>,
}

impl MeterCommand {
    pub(crate) fn operation(&self) -> &Operation {
        &self.run.request.operation
    }

    /// The name of the operation.
    pub(crate) fn name(&self) -> &'static str {
        self.run.request.name
    }

    pub(crate) fn id(&self) -> &str {
        &self.run.queued.id
    }

    pub(crate) fn retries_credentials(&self) -> bool {
        self.run.request.selection.retry
    }

    /// Other meters wait for the same command, so this attempt must not wait long for a silent meter.
    pub(crate) fn is_brief(&self) -> bool {
        self.is_brief.load(Ordering::Relaxed)
    }

    /// The time that the sender has given as `expires`.
    pub(crate) fn expires(&self) -> Option<Utc> {
        self.run.request.expires
    }

    /// When the new firmware is to be activated, if the command names a time.
    pub(crate) fn activation(&self) -> Option<Utc> {
        self.run.activation
    }

    /// Whether the next attempt logs in with the meter's `access`, and not with its `control`. Only such a
    /// login proves a new password of that access.
    pub(crate) fn uses_access(&self) -> bool {
        match self.operation() {
            Operation::ChangePassword(new) => new.of == AccessKey::Access && self.was_sent(),
            other => other.only_reads(),
        }
    }

    pub(crate) fn image(&self) -> Option<&Image> {
        self.run.image.get()
    }

    pub(super) fn progress(&self) -> Progress {
        locked(&self.progress).clone()
    }

    pub(crate) fn was_sent(&self) -> bool {
        locked(&self.progress).sent.is_some()
    }

    pub(crate) fn has_begun(&self) -> bool {
        locked(&self.progress).begun
    }

    /// Returns whether the line is needed: to act, or to find out what an earlier attempt has done.
    pub(crate) fn begin_attempt(&self) -> bool {
        let is_wanted = self.may_act() || self.was_sent();
        if is_wanted {
            self.run.announce();
        }
        is_wanted
    }

    pub(crate) fn may_act(&self) -> bool {
        self.run.halt().is_none()
    }

    /// The progress that the operation has saved. Each operation has its own type for this, whose
    /// fields are stored under the keys that earlier releases use: `before`, `count` and `tries`.
    pub(crate) fn step<T: DeserializeOwned + Default>(&self) -> T {
        locked(&self.progress).step()
    }

    /// The step is not committed at once, so a power cut may undo it.
    pub(crate) fn save_step(&self, step: &impl Serialize) -> store::Result<()> {
        let mut progress = self.progress();
        progress.set_step(step)?;
        self.save(progress)
    }

    /// Like `save_step`, and notes that the work has begun.
    pub(crate) fn begin_with(&self, step: &impl Serialize) -> store::Result<()> {
        let mut progress = Progress { begun: true, ..self.progress() };
        progress.set_step(step)?;
        self.save(progress)
    }

    /// Must be called before anything that changes the meter, so that a restart knows to read the meter back.
    pub(crate) fn note_sending(&self) -> store::Result<()> {
        let mut progress = self.progress();
        progress.sent.get_or_insert(self.run.now());
        self.save(progress)?;
        self.run.store().commit()
    }

    /// The meter has just declined what was sent. So either nothing has changed it, or its state is known as of now.
    pub(crate) fn note_declined(&self, is_unchanged: bool) -> store::Result<()> {
        let sent = self.progress().sent.filter(|_| !is_unchanged).map(|_| self.run.now());
        self.save(Progress { sent, ..self.progress() })
    }

    fn save(&self, progress: Progress) -> store::Result<()> {
        self.run.store().note_progress(
            self.run.queued.number,
            &self.meter,
            &serde_json::to_string(&progress)?,
        )?;
        *locked(&self.progress) = progress;
        Ok(())
    }

    /// Seconds since something was first sent.
    pub(crate) fn sent_ago(&self) -> Option<i64> {
        self.progress().sent.map(|sent| self.run.now().0 - sent.0)
    }

    /// Tells the sender how far a long command has come.
    pub(crate) fn report(&self, progress: &impl Serialize) {
        self.run.report(&self.meter, progress);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn a_step_reads_and_writes_the_stored_keys_and_leaves_the_others() {
        #[derive(Default, Serialize, Deserialize)]
        struct Blocks {
            #[serde(rename = "count")]
            next: u64,
        }
        let stored =
            json!({"sent": "2026-03-02T10:00:00Z", "begun": true, "tries": 2, "count": 7, "before": -5});
        let mut progress: Progress = serde_json::from_str(&stored.to_string()).unwrap();
        assert_eq!(progress.step::<Blocks>().next, 7);
        progress.set_step(&Blocks { next: 8 }).unwrap();
        let mut expected = stored;
        expected["count"] = 8.into();
        assert_eq!(serde_json::to_value(&progress).unwrap(), expected);
    }
}
