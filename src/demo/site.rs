//! The simulated block of flats: every family, on every kind of line.

use sim::{
    Category, Clock, Feeds, Line, LineSpec, Meter, MeterSpec, Mode, Protocol, Quirks, Segment, SegmentSpec,
};
use std::{
    fmt::Write as _,
    io::Write as _,
    net::{Ipv4Addr, SocketAddr},
    time::Duration,
};
use tokio::net::{TcpListener, UdpSocket};

/// Far faster than real lines, so that the first back-fill takes seconds.
const BAUD: u32 = 115_200;
const DAY: Duration = Duration::from_hours(24);
const READER: &str = "access = \"reader\"";
const CONTROLLED: &str = "access = \"reader\"\ncontrol = \"configurator\"";
const MANAGEMENT: &str = "access = \"management\"\ntimezone = \"+03:30\"";
const FEEDER: &str = "protected = true\nlabels = { house = \"5\", point = \"770000000000101\" }";
/// This reaches back to the start of the last month on any day.
const BILLED_HISTORY: Duration = Duration::from_hours(63 * 24);
/// In the demo, the meter of the second flat has counted only a part of the energy for some days.
const THEFT_DAYS: u32 = 6;
const COUNTED_PERCENT: i64 = 70;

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

[access.configurator]
client = 48
encryption_key = "000102030405060708090a0b0c0d0e0f"
authentication_key = "d0d1d2d3d4d5d6d7d8d9dadbdcdddedf"

# The simulated meters follow the clock of this computer, so it is right for them.
[clock]
trust_unit = true

[balance.riser]
feeder = "feeder"
meters = ["flat-1", "flat-2", "flat-3"]
threshold = 5

[report.80020]
inn = "7700000000"
name = "ООО Пример"
"#;

/// Puts the lines on loopback ports, and returns the configuration that collects them.
pub(super) async fn start(mqtt_port: u16) -> anyhow::Result<String> {
    let config = format!("{HEAD}\n[mqtt]\nurl = \"mqtt://127.0.0.1:{mqtt_port}\"\nprotocol = \"3.1.1\"\n");
    let mut site = Site { clock: Clock::starting_at(jiff::Timestamp::now()), config };

    let flats = [17, 18, 19].map(|address| with_history(MeterSpec::spodes(Category::D, address)));
    let [one, two] = [0, 1].map(|place| site.make(flats[place].clone()));
    // This meter keeps few daily rows, so the first days of the balance are incomplete.
    let three = site.make(MeterSpec { daily_depth: 19, ..flats[2].clone() });
    let workshop = site.make(MeterSpec::spodes(Category::D, 25));
    workshop.set_reachable(false);
    let keys = [(1, CONTROLLED), (2, READER), (3, READER)]
        .map(|(flat, keys)| format!("{keys}\n{}", labels_of(flat)));
    let riser = [
        ("flat-1", &*keys[0], one),
        ("flat-2", &keys[1], two),
        ("flat-3", &keys[2], three),
        ("workshop", READER, workshop),
    ];
    site.converter("riser", "hdlc", &riser).await?;

    let heat = site.make(MeterSpec { history: BILLED_HISTORY, load_depth: 3 * 24, ..MeterSpec::argo(1, 17) });
    // The power cut leaves a gap in this meter's load profile.
    let lifts =
        Meter::after_power_cut(MeterSpec::mercury(Category::C, 18), &site.clock, DAY * 3 / 2, DAY * 5 / 4);
    let pump = site.make(MeterSpec { password: b"87654321".to_vec(), ..MeterSpec::spodes(Category::C, 26) });
    site.converter(
        "cellar",
        "hdlc",
        &[("heat", READER, heat), ("lifts", READER, lifts), ("pump", READER, pump)],
    )
    .await?;

    // Two meters have come from the factory with the same address.
    let kiosk = MeterSpec::spodes(Category::D, 27);
    let quirks = Quirks { reply_delay: Duration::from_millis(1), ..Quirks::default() };
    let same_address = MeterSpec { serial: "40000028".to_owned(), quirks, ..kiosk.clone() };
    let meters = vec![site.make(kiosk), site.make(same_address)];
    site.bus("yard", "hdlc", meters).await?;
    site.configure("kiosk", "yard", &format!("address = 27\n{READER}"))?;

    let shop = site.make(MeterSpec::idis(20).with_sign_on(Mode::E));
    site.converter("probe", "mode-e", &[("shop", READER, shop)]).await?;
    let garage = site.make(MeterSpec::readout(Mode::C, 3, 21));
    site.converter("old-board", "mode-c", &[("garage", "", garage)]).await?;
    add_native_meters(&mut site).await?;
    site.g3("flat-4", MeterSpec::faham(1, 22)).await?;

    let feeds = Some(Feeds { meters: flats.into(), loss_percent: 2, theft: None });
    let feeder = with_history(MeterSpec { feeds, ..MeterSpec::spodes(Category::B, 23) });
    let feeder = Meter::feeding_slow_meter(feeder, &site.clock, 1, COUNTED_PERCENT, DAY * THEFT_DAYS);
    site.prime("feeder", feeder, MeterSpec::spodes(Category::D, 24)).await?;

    let spare =
        |address| MeterSpec { serial: format!("410{address:05}"), ..MeterSpec::spodes(Category::D, address) };
    let spare = serve(BAUD, (17..=20).map(|address| site.make(spare(address))).collect()).await?;
    writeln!(
        std::io::stdout(),
        "A line to commission: tcp {spare}, HDLC, addresses 17-20, access \"reader\""
    )?;
    Ok(site.config)
}

/// A riser that has been refitted only in part, and the meters of the boiler room.
async fn add_native_meters(site: &mut Site) -> anyhow::Result<()> {
    let make = |protocol, category, address, history| {
        let spec = MeterSpec { history, load_depth: 4096, ..MeterSpec::spodes(category, address) };
        Meter::speaking(protocol, spec, &site.clock)
    };
    let old_riser = [
        ("bakery", "protocol = \"mercury-230\"", make(Protocol::Mercury230, Category::C, 31, 2 * DAY)),
        ("flat-5", "protocol = \"mercury-200\"", make(Protocol::Mercury200, Category::D, 32, BILLED_HISTORY)),
        ("flat-6", "protocol = \"energomera\"", make(Protocol::Energomera, Category::D, 33, 3 * DAY)),
        (
            "flat-7",
            // The first back-fill of this meter's load profile takes over 5,000 requests.
            "protocol = \"energomera-ce\"\npassword = \"12345678\"\nschedule = { load = \"off\" }",
            make(Protocol::EnergomeraCe, Category::D, 34, 3 * DAY),
        ),
        ("flat-8", READER, site.make(MeterSpec { history: DAY, ..MeterSpec::spodes(Category::D, 35) })),
    ];
    let mbus = [("water", 41), ("radiators", 42), ("gas", 201)].map(|(name, address)| {
        (name, "protocol = \"mbus\"", make(Protocol::MBus, Category::C, address, BILLED_HISTORY))
    });
    let modbus = "protocol = \"modbus\"\nfamily = \"sdm630\"";
    let modbus = [("charger", modbus, make(Protocol::Modbus, Category::C, 43, DAY))];
    site.converter("old-riser", "hdlc", &old_riser).await?;
    site.converter("mbus", "hdlc", &mbus).await?;
    site.converter("modbus", "hdlc", &modbus).await
}

fn labels_of(flat: u8) -> String {
    format!("labels = {{ flat = \"{flat}\", account = \"005500000{flat}\", house = \"5\" }}")
}

/// Gives a meter enough history for a bill, and a load profile that is still quick to
/// read.
fn with_history(spec: MeterSpec) -> MeterSpec {
    MeterSpec { history: BILLED_HISTORY, load_depth: 8 * 48, event_rate: 0.3, ..spec }
}

/// Puts meters behind a converter.
async fn serve(baud: u32, meters: Vec<Meter>) -> anyhow::Result<SocketAddr> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let address = listener.local_addr()?;
    let line =
        Line::hdlc(LineSpec { baud, latency: Duration::from_millis(2), ..LineSpec::default() }, meters);
    tokio::spawn(async move { line.serve(listener).await });
    Ok(address)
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
    fn make(&self, spec: MeterSpec) -> Meter {
        Meter::new(spec, &self.clock)
    }

    fn configure(&mut self, name: &str, bus: &str, keys: &str) -> std::fmt::Result {
        writeln!(self.config, "\n[meter.{name}]\nbus = \"{bus}\"\n{keys}")
    }

    async fn bus(&mut self, bus: &str, framing: &str, meters: Vec<Meter>) -> anyhow::Result<()> {
        let baud = if framing == "hdlc" { BAUD } else { 9600 };
        let address = serve(baud, meters).await?;
        let keys = format!("tcp = \"{address}\"\nbaud = {baud}\nframing = \"{framing}\"\ntimeout = \"1s\"");
        Ok(writeln!(self.config, "\n[bus.{bus}]\n{keys}")?)
    }

    /// Each meter comes with its name and its keys.
    async fn converter(
        &mut self,
        bus: &str,
        framing: &str,
        meters: &[(&str, &str, Meter)],
    ) -> anyhow::Result<()> {
        self.bus(bus, framing, meters.iter().map(|(.., meter)| meter.clone()).collect()).await?;
        for (name, keys, meter) in meters {
            self.configure(name, bus, &format!("address = {}\n{keys}", meter.address()))?;
        }
        Ok(())
    }

    async fn g3(&mut self, name: &str, spec: MeterSpec) -> anyhow::Result<()> {
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        writeln!(self.config, "\n[bus.g3]\nip = \"udp\"")?;
        self.configure(name, "g3", &format!("host = \"{}\"\n{MANAGEMENT}", socket.local_addr()?))?;
        let meter = self.make(spec);
        tokio::spawn(async move { quick_segment(vec![meter.clone()]).serve_g3(&meter, socket).await });
        Ok(())
    }

    /// `unconfigured` joins the network without being configured.
    async fn prime(&mut self, name: &str, meter: Meter, unconfigured: MeterSpec) -> anyhow::Result<()> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        writeln!(self.config, "\n[bus.prime]\nprime = \"{}\"", listener.local_addr()?)?;
        self.configure(
            name,
            "prime",
            &format!("node = \"{}\"\n{READER}\n{FEEDER}", meter.spec().device_name()),
        )?;
        let segment = quick_segment(vec![meter, self.make(unconfigured)]);
        tokio::spawn(async move { segment.serve_prime(listener).await });
        Ok(())
    }
}
