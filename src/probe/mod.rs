//! Finds out what is on a line, with no configuration. docs/probe.md gives the order of the steps.
//!
//! Each attempt is a small configuration, which the daemon's own drivers try. So the configuration that is
//! offered in the end is one that has worked.

mod asking;
mod calls;
mod finding;
mod listening;
mod recorder;
mod setup;

pub use finding::Finding;

use crate::{
    collect::Collector,
    config::Config,
    daemon::Daemon,
    link::{Dialer, Line},
    model::Protocol,
    system::Clock,
};
use calls::Call;
use recorder::Recorder;
use setup::Setup;
use std::{path::PathBuf, sync::Arc, time::Duration};
use tokio::time::Instant;

/// Most meters that talk do so every second.
const FIRST_LISTENING: Duration = Duration::from_millis(1100);
/// The others talk every ten seconds.
const LONGEST_PAUSE: Duration = Duration::from_millis(10_600);
/// More bytes than this are rather a telegram at another speed than a late answer.
const LONGEST_FIRST_ANSWER: usize = 36;
/// An answer may come so many calls late, and is then taken for noise.
const LATE_CALLS: usize = 3;
/// Calls are repeated for this long after a noise. It may have been a telegram, and the next must not be missed.
const REPEATS_UNTIL: Duration = Duration::from_secs(7);

/// What the user knows already.
#[derive(Default)]
pub struct Options {
    /// The path of a serial port, or `host:port`.
    pub port: String,
    pub protocol: Option<String>,
    pub baud: Option<u32>,
    pub address: Option<String>,
    pub serial: Option<String>,
    pub password: Option<String>,
    /// The DLMS client that the password belongs to.
    pub client: Option<u8>,
    pub timezone: Option<String>,
    /// The folder of the configuration, which may have families of its own.
    pub directory: PathBuf,
}

impl Options {
    fn is_serial(&self) -> bool {
        self.port.starts_with('/')
    }

    fn allows(&self, protocol: Protocol) -> bool {
        self.protocol.as_ref().is_none_or(|wanted| wanted.parse() == Ok(protocol))
    }
}

pub struct Probe<'a> {
    options: &'a Options,
    clock: Clock,
    recorder: Arc<Recorder>,
    line: Option<Line>,
    /// It is told what is being tried.
    progress: &'a (dyn Fn(&str) + Sync),
    /// When bytes have last come that were not understood.
    last_noise: Option<Instant>,
}

impl<'a> Probe<'a> {
    pub fn new(
        options: &'a Options,
        clock: Clock,
        dialer: Arc<dyn Dialer>,
        progress: &'a (dyn Fn(&str) + Sync),
    ) -> Self {
        Self {
            options,
            clock,
            recorder: Arc::new(Recorder::new(dialer)),
            line: None,
            progress,
            last_noise: None,
        }
    }

    /// Returns the first meter that is found, or an error that says what to try next.
    pub async fn find(&mut self) -> anyhow::Result<Finding> {
        let (began, options) = (Instant::now(), self.options);
        let (likely, others) = calls::plan(options);
        let may_talk = [Protocol::P1, Protocol::Sml, Protocol::Dlms].into_iter().any(|it| options.allows(it));
        if let Some(finding) = self.listen(began + FIRST_LISTENING).await? {
            return Ok(finding);
        }
        let (mut overtaken, mut may_be_talking) = (None, may_talk);
        for (place, call) in likely.iter().enumerate() {
            let (before, called) = (self.last_noise, Instant::now());
            if let Some(finding) = self.call(call, call.patience(options)).await? {
                return Ok(finding);
            }
            if may_be_talking && self.recorder.answer().len() > LONGEST_FIRST_ANSWER {
                may_be_talking = false;
                if let Some(finding) = self.listen(Instant::now() + LONGEST_PAUSE).await? {
                    return Ok(finding);
                }
            }
            if self.last_noise != before {
                overtaken.get_or_insert((&likely[place.saturating_sub(LATE_CALLS)..=place], called));
            }
        }
        let (overtaken, noise) = overtaken.unwrap_or((&[], began));
        for call in overtaken.iter().rev().take_while(|_| noise.elapsed() < REPEATS_UNTIL) {
            if let Some(finding) = self.call(call, Call::FULL_PATIENCE).await? {
                return Ok(finding);
            }
        }
        if may_talk
            && let Some(finding) = self.listen(self.last_noise.unwrap_or(began) + LONGEST_PAUSE).await?
        {
            return Ok(finding);
        }
        let listened = Some(Instant::now());
        let patiently = likely.iter().map(|call| (call, Call::FULL_PATIENCE));
        for (call, patience) in patiently.chain(others.iter().map(|call| (call, call.patience(options)))) {
            if let Some(finding) = self.call(call, patience).await? {
                return Ok(finding);
            }
        }
        let has_missed = may_talk && self.last_noise > listened;
        if has_missed && let Some(finding) = self.listen(Instant::now() + LONGEST_PAUSE).await? {
            return Ok(finding);
        }
        anyhow::bail!(self.advice())
    }

    /// The parts of a daemon that a driver needs. Nothing is stored.
    fn collector(&self, setup: &Setup) -> anyhow::Result<Collector> {
        let config: Config = setup.to_trial(self.options)?;
        Daemon::collector_without_storage(Arc::new(config), self.clock.clone(), self.recorder.clone())
    }

    fn advice(&self) -> String {
        let cause = if self.last_noise.is_some() {
            "Bytes have come that were not understood. Several meters may have answered at once: give --address, \
             or use `meterhub scan`. Or A and B are swapped, or another program reads the line."
        } else {
            "Nothing has answered. Check the meter's power, and that wires A and B are connected and not swapped."
        };
        format!(
            "no meter was found on {}\n{cause}\nA Modbus meter that is not unit 1 needs --address. A Mercury 200 or \
             206, and an Energomera with the binary CE protocol, answer only to their own number: give --serial or \
             --address.",
            self.options.port
        )
    }
}
