//! `meterhub check`. Loading the configuration has already checked it, so this only prints a summary.

use super::counted;
use crate::{
    config::{Config, Layers},
    document::patch::PatchText,
    report::why_not_in_home_assistant,
    store::Store,
    system::{Clock, DataDir},
};
use std::{io::Write, path::Path};

pub(super) fn run(path: &Path, layers: &Layers) -> anyhow::Result<()> {
    let config = layers.config()?;
    let (meters, buses) =
        (counted(config.meters.len() as u64, "meter"), counted(config.buses.len() as u64, "bus"));
    let uplink = config
        .mqtt
        .as_ref()
        .map_or("no broker".to_owned(), |mqtt| format!("publishing to {} under {}/", mqtt.host, mqtt.root));
    let mut out = std::io::stdout().lock();
    writeln!(out, "{} is valid: {meters} on {buses}, {uplink}", path.display())?;
    if *layers.patch() != PatchText::default() {
        let overlay = DataDir::overlay_file(&layers.data_dir);
        let imported = counted(layers.meters().len() as u64, "meter");
        writeln!(out, "{} is laid over it: revision {}, {imported}", overlay.display(), layers.revision())?;
    }
    for key in layers.overridden() {
        writeln!(std::io::stderr(), "warning: {key}")?;
    }
    for balance in config.unprotected_feeders() {
        writeln!(
            std::io::stderr(),
            "warning: the meter \"{}\" feeds the balance \"{}\", and a `disconnect` for its bus would cut off all \
             behind it; give it protected = true",
            balance.feeder,
            balance.name
        )?;
    }
    warn_about_home_assistant(&config)
}

/// Only the store shows which values a meter has. If it cannot be read, the configuration alone is judged.
fn warn_about_home_assistant(config: &Config) -> anyhow::Result<()> {
    let open = |_| Store::open_to_read(&DataDir::store_file(&config.unit.data_dir), Clock::system()).ok()?;
    let store = config.home_assistant.as_ref().and_then(open);
    for (name, meter) in &config.meters {
        if let Ok(Some(cause)) = why_not_in_home_assistant(meter, config, store.as_ref()) {
            writeln!(std::io::stderr(), "warning: Home Assistant does not show \"{name}\", because {cause}")?;
        }
    }
    Ok(())
}
