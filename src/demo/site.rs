//! The simulated block of flats.

use sim::{Category, Clock, Line, LineSpec, Meter, MeterSpec};
use std::{fmt::Write, net::Ipv4Addr, time::Duration};
use tokio::net::TcpListener;

const ZONE: &str = "Europe/Moscow";

/// Puts the lines on loopback ports, and returns the configuration that collects them.
pub(super) async fn start(mqtt_port: u16) -> anyhow::Result<String> {
    let mut site = Site { clock: Clock::starting_at(jiff::Timestamp::now()), config: String::new() };
    write!(
        site.config,
        "[unit]\nid = \"demo\"\ntimezone = \"{ZONE}\"\ndata_dir = \"data\"\n\n\
         [mqtt]\nurl = \"mqtt://127.0.0.1:{mqtt_port}\"\nprotocol = \"3.1.1\"\n\n\
         [schedule]\ninstant = \"30s\"\n\n\
         [access.reader]\nclient = 32\nauth = \"low\"\npassword = \"12345678\"\n"
    )?;
    let flats = |numbers: std::ops::RangeInclusive<u16>| {
        numbers
            .map(|number| (format!("flat-{number}"), MeterSpec::spodes(Category::D, 16 + number)))
            .collect()
    };
    site.bus("riser-1", flats(1..=3)).await?;
    // The last flat's meter has lost its wire, so that there is a fault to look at.
    site.bus("riser-2", flats(4..=6)).await?.last().inspect(|meter| meter.set_reachable(false));
    let common = [("lifts", Category::B, 17), ("feeder", Category::A, 18)];
    site.bus(
        "cellar",
        common
            .map(|(name, category, address)| (name.to_owned(), MeterSpec::spodes(category, address)))
            .into(),
    )
    .await?;
    Ok(site.config)
}

struct Site {
    clock: Clock,
    config: String,
}

impl Site {
    async fn bus(&mut self, bus: &str, specs: Vec<(String, MeterSpec)>) -> anyhow::Result<Vec<Meter>> {
        const BAUD: u32 = 115_200;
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        writeln!(
            self.config,
            "\n[bus.{bus}]\ntcp = \"{}\"\nbaud = {BAUD}\ntimeout = \"500ms\"",
            listener.local_addr()?
        )?;
        let mut meters = Vec::new();
        for (name, spec) in specs {
            writeln!(
                self.config,
                "\n[meter.{name}]\nbus = \"{bus}\"\naddress = {}\naccess = \"reader\"",
                spec.address
            )?;
            let spec = MeterSpec {
                zone: jiff::tz::TimeZone::get(ZONE)?,
                history: Duration::from_secs(10 * 86_400),
                ..spec
            };
            meters.push(Meter::new(spec, &self.clock));
        }
        let line = Line::hdlc(LineSpec { baud: BAUD, ..LineSpec::default() }, meters.clone());
        tokio::spawn(async move { line.serve(listener).await });
        Ok(meters)
    }
}
