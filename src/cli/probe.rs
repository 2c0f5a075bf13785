//! `meterhub probe`.

use super::{Usage, terminal::Bar};
use crate::{
    config::Host,
    link::SystemDialer,
    model::{Protocol, Zone},
    probe::{Options, Probe},
    system::{Clock, create_private, machine, share_like},
};
use anyhow::Context;
use std::{
    io::{self, Write},
    path::{Path, PathBuf},
    sync::Arc,
};

/// The data of a configuration outside /etc lies beside it, where its owner can write.
const OWN_DATA_DIR: &str = "meterhub-data";

#[derive(clap::Args)]
#[command(after_help = "\
It needs no configuration, changes nothing in the meter, and sends no password without --password.
It finds a meter that is alone on its line; for several meters, use `meterhub scan`.

Examples:
  meterhub probe /dev/ttyUSB0
  meterhub probe /dev/ttyUSB0 --password 111111 --write /etc/meterhub/meterhub.toml
  meterhub probe /dev/ttyUSB0 --serial 38123456
  meterhub probe 10.0.0.7:502")]
pub(super) struct Args {
    /// A serial port, or the host:port of a converter or a meter
    port: String,
    /// Write a configuration for the meter. The file must not exist
    #[arg(long, value_name = "FILE")]
    write: Option<PathBuf>,
    /// Try only this protocol
    #[arg(long, value_parser = str::parse::<Protocol>)]
    protocol: Option<Protocol>,
    /// Try only this speed
    #[arg(long, value_parser = clap::value_parser!(u32).range(300..=4_000_000))]
    baud: Option<u32>,
    /// Call this address, and not any meter
    #[arg(long)]
    address: Option<String>,
    /// The meter's serial number. A Mercury 200 or 206, or an Energomera with the binary protocol, needs it
    #[arg(long, value_name = "NUMBER")]
    serial: Option<String>,
    /// Log in with this, once the meter is found; - reads it from standard input
    #[arg(long)]
    password: Option<String>,
    /// The DLMS client that has the password [default: 32]
    #[arg(long, requires = "password", value_parser = clap::value_parser!(u8).range(1..=127))]
    client: Option<u8>,
    /// The zone of the meter's clock [default: this computer's]
    #[arg(long, value_name = "ZONE", value_parser = str::parse::<Zone>)]
    timezone: Option<Zone>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// `config` need not exist. The families beside it are tried too.
pub(super) async fn run(args: &Args, config: &Path) -> anyhow::Result<()> {
    let options = args.options(config)?;
    let bar = Bar::spinner();
    let progress = |step: &str| bar.0.set_message(step.to_owned());
    let mut probe = Probe::new(&options, Clock::system(), Arc::new(SystemDialer), &progress);
    let print = |text: String| bar.0.suspend(|| io::stdout().write_all(text.as_bytes()));
    let mut finding = probe.find().await?;
    if !args.json {
        print(finding.description())?;
    }
    let read = probe.read(&mut finding).await;
    print(if args.json { format!("{}\n", finding.to_json()) } else { finding.reading() })?;
    drop(bar);
    read?;
    let Some(file) = &args.write else {
        return Ok(writeln!(io::stderr(), "\n--write FILE saves a configuration for this meter.")?);
    };
    let data_dir = Some(OWN_DATA_DIR).filter(|_| !options.directory.starts_with("/etc"));
    let text =
        finding.configuration(&options, data_dir).context("no configuration is written without a map")?;
    write_new(file, &text).with_context(|| format!("cannot write {}", file.display()))?;
    Ok(writeln!(io::stderr(), "\nWrote {0}. Next: meterhub -c {0} run --once", file.display())?)
}

/// The file may hold a password, so only its owner and the group of its folder may read it.
fn write_new(path: &Path, text: &str) -> io::Result<()> {
    let mut file = create_private(path)?;
    let written = file.write_all(text.as_bytes()).and_then(|()| file.sync_all());
    written.and_then(|()| share_like(path, None)).inspect_err(|_| drop(std::fs::remove_file(path)))
}

impl Args {
    fn options(&self, config: &Path) -> anyhow::Result<Options> {
        let file = std::path::absolute(self.write.as_deref().unwrap_or(config))?;
        let directory = file.parent().unwrap_or(&file).to_owned();
        if self.write.is_some() && file.symlink_metadata().is_ok() {
            return Err(Usage(format!("{} exists, and is not overwritten", file.display())).into());
        }
        if self.write.is_some() && !directory.is_dir() {
            return Err(Usage(format!("there is no folder {}", directory.display())).into());
        }
        let needs_number = matches!(self.protocol, Some(Protocol::Mercury200 | Protocol::EnergomeraCe));
        if needs_number && self.address.is_none() && self.serial.is_none() {
            return Err(Usage(
                "such a meter answers only to its own number; give --serial or --address".into(),
            )
            .into());
        }
        let password = match self.password.as_deref() {
            Some("-") => io::stdin()
                .lines()
                .next()
                .transpose()?
                .filter(|line| !line.is_empty())
                .map(Some)
                .ok_or_else(|| Usage("standard input has no line with the password".to_owned()))?,
            given => given.map(str::to_owned),
        };
        let own_zone = || jiff::tz::TimeZone::system().iana_name().map(str::to_owned);
        Ok(Options {
            port: self.port()?,
            protocol: self.protocol.map(|protocol| protocol.to_string()),
            baud: self.baud,
            address: self.address.clone(),
            serial: self.serial.clone(),
            password,
            client: self.client,
            timezone: self.timezone.as_ref().map(Zone::to_string).or_else(own_zone),
            directory,
        })
    }

    /// A USB adapter gets the name that it keeps when it is plugged in again.
    fn port(&self) -> anyhow::Result<String> {
        let path = Path::new(&self.port);
        if self.port.contains('/') || path.exists() {
            let device = path.canonicalize().ok();
            let is_same =
                |name: &String| name.contains("/by-id/") && Path::new(name).canonicalize().ok() == device;
            let lasting = machine::serial_ports()
                .into_iter()
                .find(is_same)
                .filter(|_| self.port.starts_with("/dev/tty"));
            return Ok(lasting.unwrap_or(std::path::absolute(path)?.display().to_string()));
        }
        let host = Host::parse(&self.port, None).map_err(|cause| {
            Usage(format!("PORT is a serial port such as /dev/ttyUSB0, or host:port; {cause}"))
        })?;
        Ok(host.to_string())
    }
}
