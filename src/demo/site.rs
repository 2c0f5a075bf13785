//! The simulated block of flats: every family, on every kind of line.

use sim::{Category, Clock, Line, LineSpec, Meter, MeterSpec, Mode, Segment, SegmentSpec};
use std::{fmt::Write, net::Ipv4Addr, time::Duration};
use tokio::net::{TcpListener, UdpSocket};

/// Far faster than real lines, so that the first back-fill takes seconds.
const BAUD: u32 = 115_200;
const READER: &str = "access = \"reader\"";
const MANAGEMENT: &str = "access = \"management\"\ntimezone = \"+03:30\"";

const HEAD: &str = r#"[unit]
id = "demo"
timezone = "Europe/Moscow"
data_dir = "data"

[schedule]
instant = "1m"

[access.reader]
client = 32
password = "12345678"

[access.management]
client = 1
encryption_key = "000102030405060708090a0b0c0d0e0f"
authentication_key = "d0d1d2d3d4d5d6d7d8d9dadbdcdddedf"
"#;

/// Puts the lines on loopback ports, and returns the configuration that collects them.
pub(super) async fn start(mqtt_port: u16) -> anyhow::Result<String> {
    let config = format!("{HEAD}\n[mqtt]\nurl = \"mqtt://127.0.0.1:{mqtt_port}\"\nprotocol = \"3.1.1\"\n");
    let mut site = Site { clock: Clock::starting_at(jiff::Timestamp::now()), config };

    let flats = [("flat-1", 17), ("flat-2", 18), ("flat-3", 19)];
    let riser = site
        .converter(
            "riser",
            "hdlc",
            flats.map(|(name, address)| (name, MeterSpec::spodes(Category::D, address))),
        )
        .await?;
    // This one has lost its wire, so that there is a fault to look at.
    riser[2].set_reachable(false);
    site.converter(
        "cellar",
        "hdlc",
        [("heat", MeterSpec::argo(1, 17)), ("lifts", MeterSpec::mercury(Category::C, 18))],
    )
    .await?;
    site.converter("probe", "mode-e", [("shop", MeterSpec::idis(20).with_sign_on(Mode::E))]).await?;
    site.converter("old-board", "mode-c", [("garage", MeterSpec::readout(Mode::C, 3, 21))]).await?;
    site.g3("flat-4", MeterSpec::faham(1, 22)).await?;
    site.prime("feeder", MeterSpec::spodes(Category::A, 23), MeterSpec::spodes(Category::D, 24)).await?;
    Ok(site.config)
}

struct Site {
    clock: Clock,
    config: String,
}

fn quick_segment(meters: Vec<Meter>) -> Segment {
    let round_trip = Duration::from_millis(20)..=Duration::from_millis(60);
    Segment::new(SegmentSpec { round_trip, bit_rate: BAUD, ..SegmentSpec::default() }, meters)
}

impl Site {
    fn meter(&mut self, name: &str, bus: &str, keys: &str, spec: MeterSpec) -> anyhow::Result<Meter> {
        writeln!(self.config, "\n[meter.{name}]\nbus = \"{bus}\"\n{keys}")?;
        Ok(Meter::new(spec, &self.clock))
    }

    async fn converter<const N: usize>(
        &mut self,
        bus: &str,
        framing: &str,
        specs: [(&str, MeterSpec); N],
    ) -> anyhow::Result<Vec<Meter>> {
        let baud = if framing == "hdlc" { BAUD } else { 9600 };
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let address = listener.local_addr()?;
        writeln!(
            self.config,
            "\n[bus.{bus}]\ntcp = \"{address}\"\nbaud = {baud}\nframing = \"{framing}\"\ntimeout = \"1s\""
        )?;
        let mut meters = Vec::new();
        for (name, spec) in specs {
            let access = if framing == "mode-c" { "" } else { READER };
            meters.push(self.meter(name, bus, &format!("address = {}\n{access}", spec.address), spec)?);
        }
        let line = Line::hdlc(
            LineSpec { baud, latency: Duration::from_millis(2), ..LineSpec::default() },
            meters.clone(),
        );
        tokio::spawn(async move { line.serve(listener).await });
        Ok(meters)
    }

    async fn g3(&mut self, name: &str, spec: MeterSpec) -> anyhow::Result<()> {
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        writeln!(self.config, "\n[bus.g3]\nip = \"udp\"")?;
        let meter =
            self.meter(name, "g3", &format!("host = \"{}\"\n{MANAGEMENT}", socket.local_addr()?), spec)?;
        tokio::spawn(async move { quick_segment(vec![meter.clone()]).serve_g3(&meter, socket).await });
        Ok(())
    }

    /// `stranger` joins the network without being configured.
    async fn prime(&mut self, name: &str, spec: MeterSpec, stranger: MeterSpec) -> anyhow::Result<()> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        writeln!(self.config, "\n[bus.prime]\nprime = \"{}\"", listener.local_addr()?)?;
        let meter =
            self.meter(name, "prime", &format!("node = \"{}\"\n{READER}", spec.device_name()), spec)?;
        let segment = quick_segment(vec![meter, Meter::new(stranger, &self.clock)]);
        tokio::spawn(async move { segment.serve_prime(listener).await });
        Ok(())
    }
}
