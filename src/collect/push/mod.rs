//! The intake: one task that checks and stores what meters send unasked. docs/alarms.md explains the rules.
//!
//! Receivers on the lines and on the `listeners` send whole messages to the inbox. For each message,
//! the intake finds the keys and checks the limits (`admission`), finds the meter (`sender`), and
//! stores the alarms and readings (`record`). Only the driver knows the protocols.

mod admission;
mod limits;
mod listened;
mod listeners;
mod readings;
mod record;
mod sender;
mod thinning;

pub(crate) use listeners::listen;

use super::{
    driver::PushError,
    inbox::{InboxReceiver, PushOrigin, RawPush, Received},
};
use crate::{
    alarm::{self, Subject},
    command::{BusRouter, Services},
    config::{Config, Meter},
    store,
    system::locked,
};
use admission::{Admission, Opened};
use limits::Limits;
use record::Recorder;
use sender::SenderLookup;
use std::sync::{Arc, Mutex};
use thinning::Thinning;
use tokio::sync::Notify;
use tracing::{debug, error, warn};

enum Accepted {
    Routine,
    /// The meter has pushed the like a moment ago, so nothing needs a commit.
    LeftOut,
    /// The push is committed at once, and then its sender's journals are read.
    Urgent(Option<Arc<Meter>>),
}

/// Why a push is not stored.
enum Dropped {
    /// The message is a request or an answer.
    NotPush,
    Malformed(String),
    /// The push is malformed, and has been forwarded as it came.
    KeptRaw(String),
    Refused(&'static str),
    Replayed,
    /// The named sender has sent too many pushes.
    Limited(String),
    Store(store::Error),
}

impl From<store::Error> for Dropped {
    fn from(error: store::Error) -> Self {
        Self::Store(error)
    }
}

impl From<PushError> for Dropped {
    fn from(error: PushError) -> Self {
        match error {
            PushError::NotPush => Self::NotPush,
            PushError::Malformed(why) => Self::Malformed(why),
        }
    }
}

pub struct Intake {
    services: Services,
    router: BusRouter,
    /// The intake notifies this to ask for a commit soon.
    idle: Arc<Notify>,
    inbox: InboxReceiver,
    limits: Mutex<Limits>,
    thinning: Thinning,
}

impl Intake {
    pub(crate) fn new(
        services: Services,
        router: BusRouter,
        idle: Arc<Notify>,
        inbox: InboxReceiver,
    ) -> Self {
        Self { services, router, idle, inbox, limits: Mutex::default(), thinning: Thinning::default() }
    }

    /// Stores pushes as they come, and never returns. It must run for as long as any line is read.
    pub(crate) async fn run(self: Arc<Self>) {
        loop {
            self.inbox.filled().await;
            self.drain();
        }
    }

    /// Stores all pushes that are waiting. Call it before the last commit, so that none is lost.
    pub fn drain(&self) {
        self.inbox.drain(|received| self.handle(received));
    }

    /// Clears the alarm of a flood that has ended.
    pub(crate) fn check_flood(&self) -> store::Result<()> {
        if locked(&self.limits).is_calm() { self.set_flood_alarm(None) } else { Ok(()) }
    }

    fn set_flood_alarm(&self, detail: Option<String>) -> store::Result<()> {
        let Services { store, clock, .. } = &self.services;
        alarm::set(store, Subject::default(), "push_flood", detail, clock.now())
    }

    fn handle(&self, Received { origin, pushes, awaited_answer, was_passing_through }: Received) {
        let (config, mut urgent) = (self.services.config(), Vec::new());
        for push in pushes {
            let push = push.map_err(Dropped::Malformed);
            match push.and_then(|push| self.store_push(&config, &origin, &push, was_passing_through)) {
                Ok(Accepted::LeftOut) => self.inbox.count(|counts| counts.accepted += 1),
                Ok(accepted) => {
                    self.inbox.count(|counts| counts.accepted += 1);
                    self.idle.notify_one();
                    if let Accepted::Urgent(meter) = accepted {
                        urgent.push(meter);
                    }
                }
                Err(Dropped::Malformed(_) | Dropped::Refused(_)) if awaited_answer => {}
                Err(dropped) => self.report_dropped(dropped, &origin),
            }
        }
        if !urgent.is_empty() {
            let _ = self.services.store.commit().inspect_err(|error| error!("{error}"));
            urgent.iter().flatten().for_each(|meter| self.router.follow_up(meter));
        }
    }

    fn store_push(
        &self,
        config: &Config,
        origin: &PushOrigin,
        raw: &RawPush,
        was_passing_through: bool,
    ) -> Result<Accepted, Dropped> {
        let services = &self.services;
        let senders = SenderLookup { store: &services.store, config, origin, address: raw.sender };
        let admission = Admission { services, config, limits: &self.limits, origin, senders: &senders };
        let recorder = Recorder { services, config, origin, inbox: &self.inbox, thinning: &self.thinning };
        match admission.open(raw)? {
            Opened::Readable(push, security) => {
                let contents = push.contents();
                let sender = admission.admit(&contents.sender, security.as_ref())?;
                let Some(malformed) = &push.malformed else {
                    return recorder.record(&push, contents, sender);
                };
                recorder.forward_malformed(&malformed.bytes, &contents.sender, &sender)?;
                self.idle.notify_one();
                // Values without their codes could be misplaced in a body that is not understood.
                if contents.names_objects {
                    return recorder.record(&push, contents, sender);
                }
                Err(Dropped::KeptRaw(malformed.why.clone()))
            }
            Opened::Unreadable { .. } if was_passing_through => Err(Dropped::NotPush),
            Opened::Unreadable { system_title } => {
                admission.admit_unreadable(system_title)?;
                recorder.forward_unreadable(raw, system_title)
            }
        }
    }

    fn report_dropped(&self, dropped: Dropped, origin: &PushOrigin) {
        self.inbox.count(|counts| match dropped {
            Dropped::Malformed(_) | Dropped::KeptRaw(_) => counts.malformed += 1,
            Dropped::Refused(_) | Dropped::Replayed => counts.refused += 1,
            Dropped::Limited(_) => counts.limited += 1,
            Dropped::NotPush | Dropped::Store(_) => {}
        });
        let why = match dropped {
            Dropped::Malformed(why) => why,
            Dropped::KeptRaw(why) => format!("{why}; `export pushes` shows its bytes"),
            Dropped::Refused(why) => why.to_owned(),
            Dropped::Replayed => "its invocation counter has been used before".to_owned(),
            Dropped::Store(error) => error.to_string(),
            Dropped::Limited(sender) if locked(&self.limits).note_flood() => {
                let detail =
                    format!("{sender} sends more pushes than `push.rate` allows; the surplus is dropped");
                return self.set_flood_alarm(Some(detail)).unwrap_or_else(|error| error!("{error}"));
            }
            Dropped::NotPush | Dropped::Limited(_) => return,
        };
        if locked(&self.limits).may_log() {
            warn!(from = %origin, "a push is dropped: {why}");
        } else {
            debug!(from = %origin, "a push is dropped: {why}");
        }
    }
}
