//! One wire with DLMS, Mercury and Energomera meters, beside an M-Bus and a Modbus line.

use super::{
    disk::disk,
    installation::{Installation, Medium, MeteringPoint, odd_meter, pick, vary},
    rig::Rig,
    scenario, seeds,
};
use crate::site::{DAY, MINUTE, Site};
use fastrand::Rng;
use jiff::{Timestamp, civil::Date, tz::TimeZone};
use serde_json::{Value, json};
use sim::{Category, LineSpec, Meter, MeterSpec, Protocol};
use std::process::Command;

/// Summer time begins or ends within two weeks of the first two dates. All lie in the past, so they can be billed.
const STARTS: [(&str, &str); 3] = [
    ("2026-03-16T00:00:00Z", "Europe/Berlin"),
    ("2026-10-12T00:00:00Z", "Europe/Berlin"),
    ("2026-06-18T00:00:00Z", "Europe/Moscow"),
];

fn keys(meter: &Meter) -> String {
    let own = match meter.protocol() {
        None => "access = \"reader\"\ncontrol = \"configurator\"",
        Some(Protocol::Mercury230) => "protocol = \"mercury-230\"",
        Some(Protocol::Mercury200) => "protocol = \"mercury-200\"",
        Some(Protocol::Energomera) => "protocol = \"energomera\"\ncontrol_password = \"12345678\"",
        Some(Protocol::EnergomeraCe) => "protocol = \"energomera-ce\"\npassword = \"12345678\"",
        Some(Protocol::MBus) => "protocol = \"mbus\"",
        Some(_) => "protocol = \"modbus\"\nfamily = \"sdm630\"",
    };
    format!("{own}\naddress = {}", meter.address())
}

fn draw(random: &mut Rng) -> Installation {
    let (start, zone) = pick(random, &STARTS);
    let start = start.parse::<Timestamp>().unwrap() + (12 * DAY).mul_f64(random.f64());
    let mut installation = Installation::starting(start, zone, pick(random, &[6, 12, 12, 24, 24]));
    let zone = TimeZone::get(zone).unwrap();
    let energomera = [
        (Protocol::Energomera, Category::B),
        (Protocol::Energomera, Category::C),
        (Protocol::Energomera, Category::D),
        (Protocol::EnergomeraCe, Category::D),
    ];
    let natives = [
        (18, (Protocol::Mercury230, Category::C)),
        (19, (Protocol::Mercury200, Category::D)),
        (20, pick(random, &energomera)),
        (random.u16(21..=22), (Protocol::MBus, Category::C)),
        (23, (Protocol::Modbus, Category::C)),
    ];
    let [three_phase, single_phase, energomera, mbus, modbus] =
        natives.map(|(address, (protocol, category))| {
            let usual = MeterSpec::spodes(category, address);
            let MeterSpec { zone, quirks, seed, history, .. } = vary(usual.clone(), &zone, random);
            let quirks = sim::Quirks { clock_error: quirks.clock_error, ..Default::default() };
            let spec = MeterSpec { zone, quirks, seed, history, load_depth: 4096, ..usual };
            Meter::speaking(protocol, spec, &installation.site.time)
        });
    let dlms = odd_meter(&installation.site, vary(MeterSpec::spodes(Category::D, 17), &zone, random));
    let wire = vec![dlms, three_phase, single_phase, energomera];
    for (bus, baud, meters) in
        [("riser", 9600, wire), ("mbus", 2400, vec![mbus]), ("modbus", 19_200, vec![modbus])]
    {
        let keys = Vec::from_iter(meters.iter().map(keys));
        let configured = Vec::from_iter(meters.iter().zip(keys.iter().map(String::as_str)));
        let spec = LineSpec { baud, seed: random.u64(..), ..LineSpec::default() };
        let line = installation.site.add_port(bus, "hdlc", spec, &configured);
        installation.points.extend(meters.iter().map(|meter| MeteringPoint {
            name: format!("{bus}-{}", meter.address()),
            medium: Medium::Wire(line.clone()),
            meters: vec![meter.clone()],
            rotates_keys: false,
        }));
    }
    installation
}

/// Ends the faults and puts the clocks right. Returns a day that no clock had reached before, once it has passed.
async fn quiet_day(rig: &mut Rig, zone: &TimeZone) -> Date {
    disk(|disk| disk.cancel_crash());
    rig.await_repairs().await;
    rig.configure_serials();
    let mut furthest = rig.now();
    for point in 0..rig.points.len() {
        let meter = rig.points[point].meter().clone();
        let stamps = meter.truth().into_iter().map(|row| row.time).chain([meter.time()]);
        furthest = stamps.fold(furthest, Timestamp::max);
        let error = meter.time().as_second() - rig.now().as_second();
        meter.shift_clock(-error);
        rig.jumps.push((point, rig.now(), -error));
    }
    let day =
        (furthest + DAY / 4).to_zoned_datetime(zone.clone()).tomorrow().unwrap().start_of_day().unwrap();
    rig.pass((day.timestamp() + 2 * DAY).duration_since(rig.now()).unsigned_abs()).await;
    day.date()
}

fn bill(site: &Site, from: Date, to: Date) -> Vec<Value> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_meterhub"));
    command.arg("-c").arg(site.path().join("site.toml")).args(["report", "billing", "--format=jsonl"]);
    let output = command.args([format!("--from={from}"), format!("--to={to}")]).output().unwrap();
    let lines = String::from_utf8(output.stdout).unwrap();
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// Asserts that the meter has had both readings of the line at their times, and that it bills their difference.
fn assert_is_true(line: &Value, meter: &Meter) {
    let (truth, shown) = (meter.truth(), meter.totals_shown());
    let number = |key: &str| line[key].as_f64().unwrap();
    let in_bill = match line["unit"].as_str().unwrap() {
        "kWh" | "kvarh" => 1e3,
        "Gcal" => 4.1868e9,
        _ => 1.0,
    };
    // A joule is no whole part of a calorie, so heat is billed to six decimals.
    let rounding = if line["unit"] == "Gcal" { 1e-6 } else { 1e-7 };
    for end in ["start", "end"] {
        let time: Timestamp = line[&format!("{end}_time")].as_str().unwrap().parse().unwrap();
        let read_by_unit =
            shown.iter().filter(|row| (time - 30 * MINUTE..time + 30 * MINUTE).contains(&row.time));
        let cells =
            truth.iter().filter(|row| row.time == time).chain(read_by_unit).flat_map(|row| &row.cells);
        let values = cells.filter(|cell| line["obis"] == cell.obis.to_string());
        let values = Vec::from_iter(values.map(|cell| cell.value.parse::<f64>().unwrap() / in_bill));
        assert!(
            values.iter().any(|it| (it - number(end)).abs() < rounding),
            "{end} is not one of {values:?}: {line}"
        );
    }
    assert!((number("end") - number("start") - number("consumption")).abs() < 1e-7, "{line}");
}

async fn month(mut random: Rng) -> Value {
    let mut rig = Rig::new(draw(&mut random), random);
    let zone = rig.points[0].meter().spec().zone;
    let (first, mut quiet) =
        (rig.now().to_zoned_datetime(zone.clone()).date().tomorrow().unwrap(), Date::MIN);
    let scenario = async |rig: &mut Rig| {
        scenario::month(rig).await;
        quiet = quiet_day(rig, &zone).await;
    };
    let mut figures = rig.run_and_check(scenario).await;

    let [whole, day] = [first, quiet].map(|from| bill(&rig.site, from, quiet.tomorrow().unwrap()));
    for point in &rig.points {
        let lines = Vec::from_iter(day.iter().filter(|line| line["meter"] == point.name));
        let is_billed = lines.iter().any(|line| line["consumption"].is_number());
        assert!(is_billed, "{} has no bill for {quiet}: {}", point.name, json!(lines));
    }
    let is_import = |line: &&Value| {
        !line["obis"].as_str().unwrap().starts_with("1.0.")
            || line["obis"].as_str().unwrap().starts_with("1.0.1.8.")
    };
    let billed =
        Vec::from_iter(whole.iter().chain(&day).filter(is_import).filter(|it| it["consumption"].is_number()));
    for line in &billed {
        let mut meters = rig.points.iter().flat_map(|point| &point.meters);
        assert_is_true(line, meters.find(|meter| line["serial"] == meter.spec().serial).unwrap());
    }
    figures["billed_lines"] = billed.len().into();
    figures
}

#[test]
fn every_protocol_under_faults() {
    seeds::each(&seeds::chosen(&[0, 308]), month);
}
