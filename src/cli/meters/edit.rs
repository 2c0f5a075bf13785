//! `meters import`, `set` and `remove`, which write the overlay themselves.

use crate::{
    cli::{Usage, counted, read_list},
    config::{Layers, SECRETS},
    document::{ConfigErrors, patch::PatchText},
    import::{self, Defaults, List, Mapping, Outcome},
    model::text::printable,
    north::local::{self, Request},
};
use anyhow::anyhow;
use serde_json::{Value, json};
use std::{
    io::{self, Write},
    path::{Path, PathBuf},
    time::Duration,
};
use zeroize::Zeroizing;

const RELOAD_TIME: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
#[command(after_help = "\
The columns may be in any order, and headed in English or Russian: name or flat, address, serial,
account, ct_ratio, password, keys and more. --dry-run shows what each column is taken for.

Examples:
  meterhub meters import house-5.xlsx --bus riser-1 --access reader --dry-run
  meterhub meters import house-5.xlsx --bus riser-1 --access reader --labels
  meterhub meters import house-5.xlsx --column 'Номер=serial' --column 'Ключ=ignore'
  meterhub scan riser-1 | meterhub meters import -")]
pub(in crate::cli) struct Import {
    /// The list; - reads standard input
    file: PathBuf,
    /// The bus of the meters that have none
    #[arg(long, value_name = "NAME")]
    bus: Option<String>,
    /// The access of the meters that have none
    #[arg(long, value_name = "NAME")]
    access: Option<String>,
    /// The access for commands, for the meters that have none
    #[arg(long, value_name = "NAME")]
    control: Option<String>,
    /// Put this before the names that are made from flats or serial numbers
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    prefix: String,
    /// Keep all other columns as labels. They may hold tenants' names, and labels are published
    #[arg(long)]
    labels: bool,
    /// Say what a column holds: a key, label.NAME or ignore; may be repeated
    #[arg(long, value_name = "HEADING=KEY")]
    column: Vec<String>,
    #[command(flatten)]
    options: Options,
}

#[derive(clap::Args)]
#[command(after_help = "\
The keys are those of `meters import`. An empty value clears a key. For a secret, - reads a line
from standard input, which keeps it out of the list of processes.

Examples:
  meterhub meters set 12 account=0055000012 label.entrance=2
  meterhub meters set main ct_ratio=200/5 protected=yes
  meterhub meters set 12 bus=riser-2 address=31
  meterhub meters set 12 password=- < password.txt")]
pub(in crate::cli) struct Set {
    meter: String,
    #[arg(value_name = "KEY=VALUE", required = true)]
    settings: Vec<String>,
    #[command(flatten)]
    options: Options,
}

#[derive(clap::Args)]
#[command(after_help = "Example:\n  meterhub meters remove flat-12 flat-14")]
pub(in crate::cli) struct Remove {
    /// The meters' names
    #[arg(value_name = "NAME", required_unless_present = "all")]
    names: Vec<String>,
    /// Remove every imported meter
    #[arg(long, conflicts_with = "names")]
    all: bool,
    /// Also take them out of the balances that have them
    #[arg(long)]
    take_out: bool,
    #[command(flatten)]
    options: Options,
}

#[derive(clap::Args)]
struct Options {
    /// Check everything and say what would change, but change nothing
    #[arg(long)]
    dry_run: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Import {
    pub(super) async fn run(&self, config: &Path) -> anyhow::Result<()> {
        let mut layers = Layers::read(config)?;
        let mapping = Mapping::new(self.column.iter().map(String::as_str), self.labels);
        let mapping = mapping.map_err(|cause| Usage(format!("--column: {cause}")))?;
        let (name, bytes) = read_list(&self.file)?;
        let list = List::parse_with(name, &bytes, &mapping)?;
        let ignored =
            Vec::from_iter(list.ignored().filter(|it| !["logical_device_name", "device_model"].contains(it)));
        if !ignored.is_empty() {
            tracing::warn!(
                "passing over the columns {}; --labels keeps them",
                printable(&ignored.join(", "))
            );
        }
        list.notes.iter().for_each(|note| tracing::warn!("{}", printable(note)));
        if self.options.dry_run && !self.options.json {
            for column in &list.columns {
                let key = column.key.as_deref().unwrap_or("ignored");
                writeln!(io::stdout(), "{}", printable(&format!("column \"{}\": {key}", column.heading)))?;
            }
        }
        let [bus, access, control] = [&self.bus, &self.access, &self.control].map(Option::clone);
        let defaults = Defaults { bus, access, control, prefix: self.prefix.clone(), overrides_file: false };
        let outcome =
            self.options.carry_out(&mut layers, |layers| import::import_with(&list, &defaults, layers));
        let outcome = outcome.map_err(with_flags)?;
        warn_of_ratios(&outcome);
        self.options.finish(&layers, json!(outcome), describe(&outcome)).await
    }
}

fn warn_of_ratios(outcome: &Outcome) {
    if outcome.updated.values().flatten().any(|key| matches!(&**key, "ct_ratio" | "vt_ratio")) {
        tracing::warn!(
            "a changed ratio also applies to the bills of past months; for new transformers, keep the old ratio and \
             use `meters replace --transformers`"
        );
    }
}

/// The messages are the page's too, so they name no flags.
fn with_flags(error: anyhow::Error) -> anyhow::Error {
    let hints = [
        ("or to `ignore`", "--column 'HEADING=KEY' maps a column"),
        ("choose the bus", "--bus NAME chooses the bus"),
        ("needs the name of an [access", "--access NAME chooses the access"),
        ("name an access with keys", "--control NAME chooses the access for commands"),
        ("a prefix for its names", "--prefix TEXT gives the prefix"),
    ];
    let text = error.to_string();
    let hints = Vec::from_iter(hints.iter().filter(|(words, _)| text.contains(words)).map(|(_, hint)| *hint));
    if hints.is_empty() { error } else { Usage(format!("{text}; {}", hints.join("; "))).into() }
}

impl Set {
    pub(super) async fn run(&self, config: &Path) -> anyhow::Result<()> {
        let mut layers = Layers::read(config)?;
        if layers.tree()["meter"].get(&self.meter).is_none() {
            layers.config()?.meter(&self.meter).map_err(Usage)?;
        }
        let mut settings = Vec::new();
        for setting in &self.settings {
            let mut setting = Zeroizing::new(setting.clone());
            if setting.strip_suffix("=-").is_some_and(|key| SECRETS.contains(&key)) {
                setting.pop();
                io::stdin().read_line(&mut setting)?;
                if setting.trim_end().ends_with('=') && setting.matches('=').count() == 1 {
                    return Err(Usage("standard input has no line with the secret".to_owned()).into());
                }
            }
            settings.push(setting);
        }
        let list = List::of_settings(&self.meter, &Vec::from_iter(settings.iter().map(|it| it.as_str())));
        let defaults = Defaults { overrides_file: true, ..Defaults::default() };
        let outcome =
            self.options.carry_out(&mut layers, |layers| import::import_with(&list, &defaults, layers))?;
        warn_of_ratios(&outcome);
        let changed = outcome
            .updated
            .get(&self.meter)
            .map(|keys| format!("updated {}: {}", self.meter, keys.join(", ")));
        self.options
            .finish(
                &layers,
                json!(outcome),
                vec![changed.unwrap_or_else(|| format!("{} is unchanged", self.meter))],
            )
            .await
    }
}

impl Remove {
    pub(super) async fn run(&self, config: &Path) -> anyhow::Result<()> {
        let mut layers = Layers::read(config)?;
        let removed = self
            .options
            .carry_out(&mut layers, |layers| import::remove(&self.names, self.take_out, layers))?;
        let mut lines: Vec<String> = removed.iter().map(|name| format!("removed {name}")).collect();
        lines.push(format!("{} removed", counted(removed.len() as u64, "meter")));
        self.options.finish(&layers, json!({"removed": removed}), lines).await
    }
}

impl Options {
    fn carry_out<T>(
        &self,
        layers: &mut Layers,
        decide: impl Fn(&Layers) -> Result<(PatchText, T), ConfigErrors>,
    ) -> anyhow::Result<T> {
        if self.dry_run { Ok(decide(layers)?.1) } else { layers.change(decide) }
    }

    /// Has a running daemon take the change up, and prints `report` or `lines`.
    async fn finish(&self, layers: &Layers, mut report: Value, lines: Vec<String>) -> anyhow::Result<()> {
        let in_force = if self.dry_run { Ok(false) } else { reload_daemon(&layers.data_dir).await };
        let mut out = io::stdout().lock();
        if self.json {
            report["dry_run"] = self.dry_run.into();
            report["revision"] = layers.revision().into();
            report["in_force"] = (in_force == Ok(true)).into();
            writeln!(out, "{report}")?;
        } else {
            lines.iter().try_for_each(|line| writeln!(out, "{}", printable(line)))?;
            if self.dry_run {
                writeln!(out, "This was a dry run: nothing was changed.")?;
            } else if in_force == Ok(true) {
                writeln!(out, "The running daemon has taken this up.")?;
            }
        }
        in_force.map(drop).map_err(|why| anyhow!("this is saved, but the daemon has not taken it up: {why}"))
    }
}

fn describe(Outcome { added, updated, unchanged, in_file }: &Outcome) -> Vec<String> {
    let mut lines: Vec<String> = added.iter().map(|name| format!("added {name}")).collect();
    lines.extend(updated.iter().map(|(name, keys)| format!("updated {name}: {}", keys.join(", "))));
    lines.extend(in_file.iter().map(|name| format!("kept {name} as the configuration file has it")));
    lines.push(format!(
        "{} added, {} updated, {} unchanged",
        counted(added.len() as u64, "meter"),
        updated.len(),
        unchanged.len() + in_file.len()
    ));
    lines
}

/// Asks a running daemon to reload, and returns whether it now uses the configuration on disk.
async fn reload_daemon(data_dir: &Path) -> Result<bool, String> {
    let answer = tokio::time::timeout(RELOAD_TIME, local::ask(data_dir, &Request::Reload)).await;
    let answer = answer.map_err(|_| "it does not answer")?.map_err(|error| error.to_string())?;
    Ok(answer.transpose()?.is_some_and(|in_force| in_force.get() == "true"))
}
