//! The command line: one file for each subcommand.

mod backup;
mod balance;
mod check;
mod command;
#[cfg(feature = "demo")]
mod demo;
mod export;
mod group;
mod hash_password;
#[cfg(feature = "manuals")]
mod manuals;
mod meters;
mod objects;
mod outcome;
mod probe;
mod read;
mod report;
mod run;
mod scan;
mod status;
mod submit;
mod tariff;
mod terminal;
mod waiting;

use crate::{
    config::{Config, Layers},
    decode,
    document::{ConfigError, ConfigErrors, encoding},
    family::Families,
    import::MAX_LIST_BYTES,
    north::local,
    report::{Live, table::text as table},
    store::Store,
    system::{Clock, DataDir, log},
};
use anyhow::Context;
use clap::{Parser, Subcommand};
use serde_json::json;
use std::{
    io::{self, Write},
    path::{Path, PathBuf},
    process::ExitCode,
    sync::Arc,
    time::Duration,
};

/// A subcommand waits this long for the daemon to commit.
const DAEMON_TIME: Duration = Duration::from_secs(10);

/// A data concentrator: collects readings from meters into SQLite, and publishes them over MQTT.
#[derive(Parser)]
#[command(
    version,
    max_term_width = 100,
    after_help = "\
Examples:
  meterhub demo                          See it work, with no set-up
  meterhub probe /dev/ttyUSB0            Find a meter, and show a reading
  meterhub -c site.toml check            Validate a configuration
  meterhub -c site.toml run --once       Collect what is missing, publish it, and exit
  meterhub -c site.toml status           See which meters answer, and why the others do not

Exit status: 0 done, 1 the work failed wholly or in part, 2 wrong usage or configuration."
)]
struct Cli {
    /// The configuration file
    #[arg(
        short,
        long,
        global = true,
        value_name = "FILE",
        env = "METERHUB_CONFIG",
        default_value = "/etc/meterhub/meterhub.toml"
    )]
    config: PathBuf,
    /// Log each request
    #[arg(short, long, global = true, action = clap::ArgAction::Count)]
    verbose: u8,
    /// Log every frame in hex, except those that may hold a secret
    #[arg(long, global = true)]
    trace_frames: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a simulated block of flats, with a broker of its own
    #[cfg(feature = "demo")]
    Demo(demo::Args),
    /// Run the daemon
    Run(run::Args),
    /// Validate the configuration, touching no line and no store
    #[command(after_help = "Example:\n  meterhub -c site.toml check")]
    Check,
    /// Show each meter's last contact, coverage and problem, and the uplink
    Status(status::Args),
    /// Print stored readings, events, alarms, pushes, balances or the audit journal
    Export(export::Args),
    /// Write a bill, layout 80020, or a report of losses, outages, tampering or clocks
    Report(report::Args),
    /// Open the meters' relays. A protected meter is left alone
    #[command(after_help = "\
Examples:
  meterhub disconnect --list debtors.xlsx --dry-run
  meterhub disconnect --list debtors.xlsx --reason 'Order 17' --not-before '2027-02-01 10:00'")]
    Disconnect(group::Args),
    /// Close the meters' relays
    #[command(after_help = "Example:\n  meterhub reconnect 12 14 --reason 'Paid'")]
    Reconnect(group::Args),
    /// Set the meters' limiters
    Limit(group::Limit),
    /// Show or change the meters' tariff calendars
    #[command(subcommand)]
    Tariff(tariff::Command),
    /// Set the meters' clocks by the unit's
    #[command(after_help = "Example:\n  meterhub sync-clock --bus riser-1")]
    SyncClock(group::Args),
    /// Stop a command that waits in the queue
    #[command(after_help = "Examples:\n  meterhub cancel order-4711\n  meterhub cancel order-4711 flat-12")]
    Cancel {
        id: String,
        /// Take only these meters out of a command that waits for its time
        #[arg(value_name = "METER")]
        meters: Vec<String>,
    },
    /// Read objects from a meter now
    Read(read::Args),
    /// List the names, types and scales of a family's objects
    Objects(objects::Args),
    /// Find out what is on a serial port or at host:port, with no configuration
    Probe(probe::Args),
    /// Find the meters on a bus
    Scan(scan::Args),
    /// Submit an operation, as over MQTT, and wait for its result
    #[command(name = "command")]
    Submit(command::Args),
    /// Import, list, change, rename, replace or remove meters
    #[command(subcommand)]
    Meters(meters::Command),
    /// Make, change or remove an energy balance
    Balance(balance::Args),
    /// Write the store, the keys and the configuration into one file, also while the daemon runs
    Backup(backup::BackupArgs),
    /// Put a backup in place, on this unit or on a spare one
    Restore(backup::RestoreArgs),
    /// Explain captured bytes
    Decode(decode::Args),
    /// Print the password_hash for a user of the page. The password is asked for, or read from standard input
    #[command(after_help = "Example:\n  meterhub hash-password")]
    HashPassword,
    /// Write the man pages and shell completions
    #[cfg(feature = "manuals")]
    #[command(hide = true)]
    Manuals(manuals::Args),
}

/// A mistake in what was typed, found only once the configuration or the store was open.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Usage(String);

pub(crate) fn main() -> ExitCode {
    let cli = Cli::parse();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let outcome = runtime.map_err(Into::into).and_then(|runtime| {
        let outcome = runtime.block_on(cli.dispatch());
        // A name lookup that hangs must not hold up the exit.
        runtime.shutdown_background();
        outcome
    });
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    if matches!(
        cli.command,
        Command::Status(_)
            | Command::Export(_)
            | Command::Decode(_)
            | Command::Meters(meters::Command::List(_))
    ) && error.chain().any(|cause| {
        cause.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
    }) {
        // The reader, such as `head`, has seen enough.
        return ExitCode::SUCCESS;
    }
    for line in format!("{error:#}").lines() {
        let _ = writeln!(io::stderr(), "error: {line}");
    }
    ExitCode::from(if error.is::<ConfigErrors>() || error.is::<Usage>() { 2 } else { 1 })
}

impl Cli {
    async fn dispatch(&self) -> anyhow::Result<()> {
        match &self.command {
            #[cfg(feature = "demo")]
            Command::Demo(args) => {
                terminal::start_logging(self, tracing::Level::WARN);
                demo::run(args).await
            }
            Command::Run(args) if args.once => run::once(self.load(tracing::Level::INFO)?).await,
            Command::Run(_) => {
                let config = Config::load_or_fall_back(self.config_file()?)?;
                run::forever(self.start_with(config, tracing::Level::INFO)).await
            }
            Command::Check => check::run(&self.config, &Layers::read(self.config_file()?)?),
            Command::Status(args) => status::run(args, &*self.load(tracing::Level::WARN)?).await,
            Command::Export(args) => export::run(args, &*self.load(tracing::Level::WARN)?).await,
            Command::Report(args) => report::run(args, &*self.load(tracing::Level::WARN)?).await,
            Command::Disconnect(args) => {
                args.run(json!({"op": "disconnect"}), self.load(tracing::Level::ERROR)?).await
            }
            Command::Reconnect(args) => {
                args.run(json!({"op": "reconnect"}), self.load(tracing::Level::ERROR)?).await
            }
            Command::SyncClock(args) => {
                args.run(json!({"op": "sync_clock"}), self.load(tracing::Level::ERROR)?).await
            }
            Command::Balance(args) => balance::run(args, self.load(tracing::Level::ERROR)?).await,
            Command::Limit(args) => args.run(self.load(tracing::Level::ERROR)?).await,
            Command::Tariff(command) => tariff::run(command, self.load(tracing::Level::ERROR)?).await,
            Command::Cancel { id, meters } => {
                group::cancel(id, meters, self.load(tracing::Level::ERROR)?).await
            }
            Command::Read(args) => read::run(args, self.load(tracing::Level::ERROR)?).await,
            // The shipped families need no configuration.
            Command::Objects(args) if self.config_file().is_err() => {
                objects::run(args, &Families::load(None).map_err(ConfigErrors::from)?)
            }
            Command::Objects(args) => objects::run(args, &self.load(tracing::Level::ERROR)?.families),
            Command::Probe(args) => {
                terminal::start_logging(self, tracing::Level::ERROR);
                probe::run(args, &self.config).await
            }
            Command::Scan(args) => scan::run(args, self.load(tracing::Level::ERROR)?).await,
            Command::Submit(args) => command::run(args, self.load(tracing::Level::ERROR)?).await,
            Command::Meters(command) => {
                terminal::start_logging(self, tracing::Level::WARN);
                meters::run(command, self.config_file()?).await
            }
            Command::Backup(args) => {
                terminal::start_logging(self, tracing::Level::WARN);
                backup::backup(args, self.config_file()?).await
            }
            Command::Restore(args) => backup::restore(args, &self.config),
            Command::HashPassword => hash_password::run(),
            Command::Decode(args) => {
                // Captured bytes do not say which family they come from, so only DLMS's own names are safe.
                let families = Families::load(None).map_err(ConfigErrors::from)?;
                decode::run(args, &|obis| families.get("generic")?.name_of(obis), &mut io::stdout().lock())
            }
            #[cfg(feature = "manuals")]
            Command::Manuals(args) => manuals::run(args),
        }
    }

    fn config_file(&self) -> Result<&Path, Usage> {
        if self.config.try_exists().is_ok_and(|exists| !exists) {
            let advice =
                "name the configuration with -c FILE, or see the program at work with `meterhub demo`";
            return Err(Usage(format!("{} does not exist; {advice}", self.config.display())));
        }
        Ok(&self.config)
    }

    fn load(&self, usual_level: tracing::Level) -> anyhow::Result<Arc<Config>> {
        Ok(self.start_with(Config::load(self.config_file()?)?, usual_level))
    }

    fn start_with(&self, config: Config, usual_level: tracing::Level) -> Arc<Config> {
        log::configure(config.log.detail());
        terminal::start_logging(self, usual_level);
        Arc::new(config)
    }
}

/// Opens the store, and asks the daemon for its live state if one is running.
async fn open_to_read(data_dir: &Path) -> anyhow::Result<(Option<Store>, Option<Live>)> {
    let uplink = match tokio::time::timeout(DAEMON_TIME, local::ask(data_dir, &local::Request::Sync)).await {
        Ok(Ok(answer)) => answer.and_then(|answer| serde_json::from_str(answer.ok()?.get()).ok()),
        Ok(Err(error)) => {
            tracing::warn!("cannot tell whether a daemon runs, so its latest rows may be missing: {error}");
            None
        }
        Err(_) => {
            tracing::warn!("the daemon does not answer, so its latest rows may be missing");
            None
        }
    };
    let file = DataDir::store_file(data_dir);
    let store = Store::open_to_read(&file, Clock::system())
        .with_context(|| format!("cannot open {}", file.display()))?;
    Ok((store, uplink))
}

/// Returns a list's name for messages, and its bytes. `-` is standard input.
fn read_list(file: &Path) -> Result<(&Path, zeroize::Zeroizing<Vec<u8>>), ConfigErrors> {
    let (name, bytes) = if file == Path::new("-") {
        (Path::new("standard input"), encoding::take_limited(io::stdin().lock(), MAX_LIST_BYTES))
    } else {
        (file, encoding::read_limited(file, MAX_LIST_BYTES))
    };
    Ok((name, bytes.map_err(|error| ConfigError::in_file(name, error))?.into()))
}

fn local_time(time: crate::model::Utc, zone: Option<&crate::model::Zone>) -> String {
    zone.map_or_else(
        || time.to_string(),
        |zone| zone.wall_time(time).strftime("%Y-%m-%d %H:%M:%S").to_string(),
    )
}

/// Writes a count with its noun, such as "1 meter" or "3 meters".
fn counted(count: impl Into<u64>, noun: &str) -> String {
    let count = count.into();
    let ending = if count == 1 {
        ""
    } else if noun.ends_with('s') {
        "es"
    } else {
        "s"
    };
    format!("{count} {noun}{ending}")
}
