//! `meterhub scan`.

use super::{Usage, counted, submit::Submitter, terminal::Bar};
use crate::{
    command::{Found, Scan, parse_addresses},
    config::{Bus, Config, Framing, Medium},
    document::Period,
    model::{Protocol, text},
};
use anyhow::{anyhow, bail};
use dlms::security::Authentication;
use serde::Serialize;
use std::{
    io::{self, Write},
    sync::Arc,
};

const USUAL_SPEEDS: [u32; 8] = [9600, 19_200, 4800, 2400, 38_400, 57_600, 115_200, 1200];
const PRIMARY_ADDRESSES: std::ops::RangeInclusive<u16> = 0..=250;

#[derive(clap::Args)]
#[command(after_help = "\
Prints CSV that `meterhub meters import` takes. No password is sent without --login.

Examples:
  meterhub scan riser-1 > found.csv && meterhub meters import found.csv
  meterhub scan riser-1 --addresses 16-40,1001-1020
  meterhub scan riser-1 --addresses 17 --speeds all
  meterhub scan riser-1 --protocol mercury-230")]
pub(super) struct Args {
    /// The bus's name in the configuration
    bus: String,
    /// The protocol to ask in [default: the bus's]
    #[arg(long, value_parser = str::parse::<Protocol>)]
    protocol: Option<Protocol>,
    /// Addresses and ranges of them [default: 1-125 for DLMS, all for Mercury 230 and Modbus, a search for M-Bus]
    #[arg(long, value_parser = parse_addresses)]
    addresses: Option<std::vec::Vec<u16>>,
    /// Speeds to try on a serial port, or `all` [default: the bus's]
    #[arg(long, value_parser = speeds)]
    speeds: Option<std::vec::Vec<u32>>,
    /// HDLC address width in bytes [default: 2 and 4, then 1 if no meter was found]
    #[arg(long, value_parser = ["1", "2", "4"])]
    width: Option<String>,
    /// How long a meter may take to answer, such as 300ms [default: the bus's timeout for a range of DLMS addresses, or else a quarter of it]
    #[arg(long)]
    timeout: Option<Period>,
    /// The access to put into the list [default: the lowest client that has credentials]
    #[arg(long, value_name = "NAME")]
    access: Option<String>,
    /// Ask with that access, for meters that tell the public client nothing
    #[arg(long)]
    login: bool,
    /// Send that access even to meters that have lately refused it
    #[arg(long, requires = "login")]
    retry: bool,
    /// Print a JSON array
    #[arg(long)]
    json: bool,
}

fn speeds(text: &str) -> Result<Vec<u32>, String> {
    let speed = |part: &str| {
        let speed = part.trim().parse().ok().filter(|speed| (300..=4_000_000).contains(speed));
        speed.ok_or_else(|| format!("`{part}` is not a speed such as 9600"))
    };
    if text == "all" { Ok(USUAL_SPEEDS.into()) } else { text.split(',').map(speed).collect() }
}

/// A line of the list.
#[derive(Serialize)]
struct Listed {
    name: String,
    bus: String,
    /// A number, or text.
    address: Option<serde_json::Value>,
    access: Option<String>,
    serial: Option<String>,
    /// This is given only if the unit would not find the width by itself.
    address_width: Option<u8>,
    node: Option<String>,
    logical_device_name: Option<String>,
    baud: Option<u32>,
    /// A list of DLMS meters has none of the following columns.
    #[serde(skip_serializing_if = "Option::is_none")]
    protocol: Option<Protocol>,
    #[serde(skip_serializing_if = "Option::is_none")]
    family: Option<Option<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    secondary: Option<Option<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    device_model: Option<Option<String>>,
}

pub(super) async fn run(args: &Args, config: Arc<Config>) -> anyhow::Result<()> {
    let configured = config.bus(&args.bus).map_err(Usage)?;
    let (bus, addresses) = Scan::plan(configured, args.protocol, args.addresses.as_deref()).map_err(Usage)?;
    args.check(&bus)?;
    let access = if bus.protocol.is_native() { None } else { args.access(&config)? };
    let submitter = Submitter::open(config.clone()).await?;
    let (found, noise): (Vec<_>, Vec<_>) = args
        .search(&bus, &addresses, access.clone(), &submitter)
        .await?
        .into_iter()
        .partition(|found| found.is_meter);
    let listed: Vec<_> = found.iter().map(|found| listing(found, &bus, access.as_ref(), &config)).collect();
    print(listed, args.json)?;

    let mut notes = io::stderr().lock();
    for found in found.iter().chain(noise.iter().take(10)) {
        let address = found.address.unwrap_or_default();
        if let Some(note) = &found.note {
            writeln!(notes, "address {address}: {}", text::printable(note))?;
        }
        if let Some(baud) = found.baud.filter(|baud| *baud != bus.baud && found.is_meter) {
            writeln!(
                notes,
                "address {address} answers at {baud}, and the bus is set to {}: the list gives it a speed of its own",
                bus.baud
            )?;
        }
    }
    if found.is_empty() {
        bail!(
            "no meter answered on bus \"{}\"; check wires A and B, then try other --addresses, --speeds, --protocol or --login",
            bus.name
        );
    }
    Ok(writeln!(notes, "{} found", counted(found.len() as u64, "meter"))?)
}

impl Args {
    fn check(&self, bus: &Bus) -> Result<(), Usage> {
        if bus.protocol.is_native() && (self.login || self.access.is_some() || self.width.is_some()) {
            return Err(Usage(format!(
                "--login, --access and --width are for DLMS, and not for {}",
                bus.protocol
            )));
        }
        if self.speeds.is_some() && !matches!(bus.medium, Medium::Serial(_)) {
            return Err(Usage(format!(
                "bus \"{}\" is no serial port, so its speed cannot be changed from here",
                bus.name
            )));
        }
        Ok(())
    }

    fn access(&self, config: &Config) -> Result<Option<String>, Usage> {
        if let Some(name) = &self.access {
            return config.access(name).map(|_| Some(name.clone())).map_err(Usage);
        }
        let rank = |(_, access): &(_, &Arc<crate::config::Access>)| {
            (matches!(access.authentication, Authentication::None), access.client)
        };
        match config.accesses.iter().min_by_key(rank) {
            None if self.login => Err(Usage("--login needs an [access.*] in the configuration".to_owned())),
            lowest => Ok(lowest.map(|(name, _)| name.clone())),
        }
    }

    async fn search(
        &self,
        bus: &Bus,
        addresses: &[u16],
        access: Option<String>,
        submitter: &Submitter,
    ) -> anyhow::Result<Vec<Found>> {
        let width = self.width.as_ref().and_then(|width| width.parse().ok());
        let one_call = width == Some(1) || !bus.is_shared();
        let addresses = if one_call { &addresses[..1] } else { addresses };
        let speeds = self.speeds.clone().unwrap_or_else(|| vec![bus.baud]);
        let bar = Bar::new(addresses.len() * speeds.len(), "addresses");
        let probe = async |addresses: &[u16], baud, address_width| {
            let (login, timeout_ms) = (
                access.clone().filter(|_| self.login),
                self.timeout.map(|timeout| timeout.0.as_millis() as u64),
            );
            let scan = Scan {
                bus: bus.name.clone(),
                protocol: self.protocol,
                addresses: (bus.protocol != Protocol::Energomera).then(|| addresses.to_vec()),
                baud: Some(baud),
                address_width,
                login,
                timeout_ms,
                retry: self.retry,
            };
            let mut question = serde_json::to_value(scan)?;
            question["op"] = "scan".into();
            let result = submitter.ask(&question).await?.map_err(|error| anyhow!(error))?;
            anyhow::Ok(serde_json::from_str::<Vec<Found>>(result.get())?)
        };
        let at_once = if bus.protocol.is_native() { 1 } else { Scan::ADDRESSES_AT_ONCE };
        let mut found: Vec<Found> = Vec::new();
        for &baud in &speeds {
            for part in addresses.chunks(at_once) {
                let meters = Vec::from_iter(found.iter().filter(|it| it.is_meter).map(|it| it.address));
                bar.0.set_message(format!("{} found, trying from {} at {baud}", meters.len(), part[0]));
                let open = Vec::from_iter(part.iter().copied().filter(|it| !meters.contains(&Some(*it))));
                if !open.is_empty() {
                    found.extend(probe(&open, baud, width).await?);
                }
                bar.0.inc(part.len() as u64);
            }
            // With several meters on the line, all would answer this at once.
            if width.is_none() && bus.framing == Framing::Hdlc && found.iter().all(|found| !found.is_meter) {
                found.extend(probe(&[0], baud, Some(1)).await?.into_iter().filter(|found| found.is_meter));
            }
            // Some old meters have no secondary address.
            let has_searched = bus.protocol == Protocol::MBus && self.addresses.is_none();
            if has_searched && found.iter().all(|found| !found.is_meter) {
                bar.0.inc_length(PRIMARY_ADDRESSES.len() as u64);
                for address in PRIMARY_ADDRESSES {
                    found.extend(probe(&[address], baud, None).await?);
                    bar.0.inc(1);
                }
            }
        }
        // A meter that is alone on its line may answer to every address.
        let mut names = std::collections::HashSet::new();
        found.retain(|found| {
            found
                .logical_device_name
                .clone()
                .is_none_or(|name| names.insert((name, found.serial.clone(), found.node.clone())))
        });
        found.sort_by_key(|found| found.address);
        Ok(found)
    }
}

/// A meter that is configured already keeps its name and access.
fn listing(found: &Found, bus: &Bus, access: Option<&String>, config: &Config) -> Listed {
    let is_same = |meter: &&Arc<crate::config::Meter>| match &meter.node {
        Some(node) => {
            found.logical_device_name.as_ref() == Some(node)
                || found.node.as_ref().is_some_and(|eui48| text::same_hex(eui48, node))
        }
        None if meter.bus.protocol != bus.protocol => false,
        None if meter.bus.framing.signs_on() => meter.bus.sign_on.address() == found.long_address.as_deref(),
        None if bus.protocol == Protocol::MBus
            && (found.address.is_none() || meter.long_address.is_some()) =>
        {
            let id = meter.long_address.map(|it| native::mbus::Secondary(it).id()).or(meter.serial.clone());
            id.is_some() && id == found.serial
        }
        None => Some(meter.address) == found.address,
    };
    let known = config.meters.values().filter(|meter| meter.bus.name == bus.name).find(is_same);
    let number = found.address.map(|address| address.to_string());
    let suffix = [&number, &found.node, &found.secondary, &found.serial].into_iter().flatten().next();
    let suffix = suffix.map(|text| text.replace(['/', '+', '#'], "-")).unwrap_or_default();
    // Two protocols may have the same address on one line.
    let is_mixed = config.buses.get(&bus.name).is_some_and(|own| own.protocol != bus.protocol);
    let suffix = if is_mixed { format!("{}-{suffix}", bus.protocol) } else { suffix };
    let is_native = bus.protocol.is_native();
    // An M-Bus meter that is configured keeps its kind of address.
    let primary = known
        .filter(|_| bus.protocol == Protocol::MBus)
        .map(|it| it.long_address.is_none().then_some(it.address));
    let address = primary.unwrap_or(found.address);
    let secondary = found.secondary.clone().or(found.serial.clone()).filter(|_| address.is_none());
    Listed {
        name: known.map_or_else(|| format!("{}-{suffix}", bus.name), |meter| meter.name.clone()),
        bus: bus.name.clone(),
        address: found.long_address.clone().map(Into::into).or(address.map(Into::into)),
        access: known.map(|meter| &meter.access_name).or(access).filter(|name| !name.is_empty()).cloned(),
        serial: found.serial.clone(),
        address_width: found.address_width.filter(|width| *width == 1),
        node: known.and_then(|meter| meter.node.clone()).or(found.node.clone()),
        logical_device_name: found.logical_device_name.clone(),
        baud: found.baud,
        protocol: (is_native || is_mixed).then_some(bus.protocol),
        family: is_native.then(|| known.and_then(|meter| meter.family.clone()).or(found.family.clone())),
        secondary: (bus.protocol == Protocol::MBus).then_some(secondary),
        device_model: is_native.then(|| found.model.clone()),
    }
}

fn print(listed: Vec<Listed>, json: bool) -> anyhow::Result<()> {
    let mut out = io::stdout().lock();
    if json {
        return Ok(writeln!(out, "{}", serde_json::to_string_pretty(&listed)?)?);
    }
    let mut csv = csv::Writer::from_writer(out);
    for line in listed {
        // A serial number that a spreadsheet could misread is left out. The first visit reads it again.
        let serial = line.serial.clone().filter(|serial| text::for_spreadsheet(serial) == *serial);
        let logical_device_name = line.logical_device_name.as_deref().map(text::for_spreadsheet);
        let device_model = line.device_model.clone().map(|it| it.as_deref().map(text::for_spreadsheet));
        // The same holds for an address that is text.
        let is_safe =
            |address: &serde_json::Value| address.as_str().is_none_or(|it| text::for_spreadsheet(it) == it);
        let address = line.address.clone().filter(is_safe);
        csv.serialize(Listed { address, serial, logical_device_name, device_model, ..line })?;
    }
    Ok(csv.flush()?)
}
