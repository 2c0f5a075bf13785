//! `meterhub check`. Loading the configuration is the check; this says what it amounts to.

use super::counted;
use crate::config::Config;
use std::{io::Write, path::Path};

pub(super) fn run(path: &Path, config: &Config) -> anyhow::Result<()> {
    let (meters, buses) =
        (counted(config.meters.len() as u64, "meter"), counted(config.buses.len() as u64, "bus"));
    let uplink = config
        .mqtt
        .as_ref()
        .map_or("no broker".to_owned(), |mqtt| format!("publishing to {} under {}/", mqtt.host, mqtt.root));
    Ok(writeln!(std::io::stdout(), "{} is valid: {meters} on {buses}, {uplink}", path.display())?)
}
