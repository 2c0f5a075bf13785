//! The readings that the unit takes itself, from a meter that has no archive.

use super::{
    modbus::{IMPORT, SDM630, numbers, shown},
    running::*,
    site::*,
};
use jiff::Timestamp;
use meterhub::internals::{model::Utc, report::Balance};
use serde_json::{Value, json};
use sim::{Category, Feeds, Line, LineSpec, Meter, MeterSpec, Protocol};
use tokio::time::sleep;

const DAILY: dlms::Obis = dlms::Obis([1, 0, 98, 2, 0, 255]);

struct Reading {
    time: String,
    import: f64,
    delay: f64,
    quality: Vec<String>,
}

fn start(time: &str, zone: &str, schedule: &str) -> (Site, Meter, Line) {
    let mut site = Site::starting(time, zone);
    let (meter, line) = site.add_sdm630(LineSpec::default(), SDM630);
    site.config += &format!("[schedule]\ninstant = \"off\"\n{schedule}\n");
    (site, meter, line)
}

/// It is 13:07 by the unit's zone.
fn usual() -> (Site, Meter, Line) {
    start("2026-03-02T10:07:00Z", "+03:00", "")
}

fn readings(site: &Site, profile: dlms::Obis) -> Vec<Reading> {
    let rows = site.stored(METER, "40000017").into_iter().filter(|((of, ..), _)| *of == profile.to_string());
    let reading = |((_, time, cells), quality): (Plain, _)| {
        let cells = numbers(&cells);
        Reading { time, import: cells[IMPORT], delay: cells["reading_delay"], quality }
    };
    rows.map(reading).collect()
}

/// The hour and minute of each row, in UTC.
fn minutes(site: &Site, profile: dlms::Obis) -> String {
    Vec::from_iter(readings(site, profile).iter().map(|it| &it.time[11..16])).join(" ")
}

async fn wait_until(site: &Site, time: &str) {
    sleep(time.parse::<Timestamp>().unwrap().duration_since(site.time.now()).unsigned_abs()).await;
}

#[tokio::test(start_paused = true)]
async fn each_interval_and_midnight_gets_one_row_for_one_short_visit() {
    let (site, meter, line) = usual();
    let (mut at_midnight, mut turns) = (0.0, 0);
    site.run_while(async {
        wait_until(&site, "2026-03-02T21:00:00Z").await;
        at_midnight = shown(&meter, IMPORT);
        sleep(MINUTE).await;
        let before = line.stats().turns;
        sleep(DAY).await;
        turns = line.stats().turns - before;
    })
    .await;
    // Two blocks of totals, and the serial number before and after them.
    assert_eq!(turns, 48 * 4);
    let (load, daily) = (readings(&site, LOAD), readings(&site, DAILY));
    assert_eq!((load.len(), minutes(&site, DAILY).as_str()), (23 + 48, "21:00 21:00"));
    assert_eq!((load[0].time.as_str(), load[0].delay), ("2026-03-02T10:00:00Z", 420.0));
    assert!(load[1..].iter().chain(&daily).all(|it| it.delay <= 1.0 && it.quality == ["read_by_unit"]));
    assert!((daily[0].import - at_midnight).abs() <= 2.0 && daily[0].import == load[22].import);
    let report = site.report(METER);
    assert!(report.complete && report.coverage == 1.0 && report.problem.is_none(), "{}", site.info(METER));
}

#[tokio::test(start_paused = true)]
async fn the_schedule_sets_the_interval() {
    let (site, ..) = start("2026-03-02T10:07:00Z", "+05:45", "load = \"1h\"");
    site.run_for(3 * HOUR).await;
    assert_eq!(minutes(&site, LOAD), "10:15 11:15 12:15");
}

#[tokio::test(start_paused = true)]
async fn a_restart_or_a_collect_doubles_no_row() {
    let (site, ..) = start("2026-03-02T20:58:00Z", "+03:00", "");
    for _ in 0..12 {
        assert_eq!(site.run_once().await, 0);
        site.run_with(async |unit| {
            sleep(90 * SECOND).await;
            unit.done(json!({"op": "collect"})).await;
            sleep(90 * SECOND).await;
        })
        .await;
    }
    assert_eq!((minutes(&site, LOAD), minutes(&site, DAILY)), ("21:00 21:30".into(), "21:00".into()));
}

#[tokio::test(start_paused = true)]
async fn a_late_reading_says_so_and_a_missed_one_is_a_gap() {
    let (site, meter, _) = usual();
    site.run_while(async {
        wait_until(&site, "2026-03-02T10:29:00Z").await;
        meter.set_powered(false);
        wait_until(&site, "2026-03-02T10:33:00Z").await;
        meter.set_powered(true);
        wait_until(&site, "2026-03-02T10:45:00Z").await;
    })
    .await;
    // The unit itself is off for two slots, and is too late for the third.
    wait_until(&site, "2026-03-02T12:15:00Z").await;
    assert!(site.report(METER).coverage < 1.0);
    site.run_for(20 * MINUTE).await;
    assert_eq!(minutes(&site, LOAD), "10:00 10:30 12:30");
    assert!((180.0..600.0).contains(&readings(&site, LOAD)[1].delay));
    let info = site.info(METER);
    let gap =
        json!({"after": "2026-03-02T10:30:00Z", "before": "2026-03-02T12:30:00Z", "cause": "not_recorded"});
    assert_eq!(info["profiles"]["load"]["gaps"], json!([gap]));
    assert_eq!((&info["profiles"]["load"]["missing_rows"], &info["coverage"]), (&json!(3), &json!(0.5)));

    meter.set_powered(false);
    site.run_for(HOUR).await;
    assert!(!site.report(METER).complete);
}

#[tokio::test(start_paused = true)]
async fn summer_time_moves_midnight_and_leaves_no_gap() {
    for (begin, midnights) in
        [("2026-03-28T20:15:00Z", "23:00 22:00"), ("2026-10-24T20:15:00Z", "22:00 23:00")]
    {
        let (site, ..) = start(begin, "Europe/Berlin", "");
        site.run_for(28 * HOUR).await;
        assert_eq!((readings(&site, LOAD).len(), minutes(&site, DAILY).as_str()), (56, midnights));
        let report = site.report(METER);
        assert!(report.all().all(|it| it.gap_count == 0) && report.complete, "{}", site.info(METER));
        assert!(report.coverage == 1.0 && readings(&site, LOAD).iter().all(|it| it.delay <= 1.0));
    }
}

#[tokio::test(start_paused = true)]
async fn readings_go_on_after_the_units_clock_has_been_far_ahead() {
    let (mut site, ..) = usual();
    site.run_for(HOUR).await;
    site.clock_error = 400 * 86_400;
    site.run_for(30 * MINUTE).await;
    site.clock_error = 0;
    site.run_for(HOUR).await;
    sleep(HOUR).await;
    site.run_for(30 * MINUTE).await;
    // The last two rows are those of the future.
    assert_eq!(minutes(&site, LOAD), "10:00 10:30 11:00 11:30 12:00 12:30 13:30 14:00 11:00 11:30");
    let gaps = site.report(METER).profiles["load"].gaps.clone();
    assert!(gaps.iter().any(|gap| gap.after.to_string() == "2026-03-02T12:30:00Z"), "{gaps:?}");
}

/// A computer without a battery starts with the time at which it has last saved its clock, or an earlier one.
#[tokio::test(start_paused = true)]
async fn a_reading_by_a_clock_that_has_gone_back_unsynchronised_is_in_doubt() {
    let (mut site, ..) = usual();
    site.run_for(HOUR).await;
    (site.clock_error, site.is_synchronised) = (-3600, false);
    site.run_for(MINUTE).await;
    let doubted =
        readings(&site, LOAD).into_iter().filter(|it| it.quality.iter().any(|it| it == "time_ambiguous"));
    assert_eq!(Vec::from_iter(doubted.map(|it| it.time)), ["2026-03-02T10:00:00Z"]);
    assert!(site.info(METER)["problem"]["advice"].as_str().unwrap().contains("`clock.trust_unit`"));
    (site.clock_error, site.is_synchronised) = (0, true);
    site.run_for(HOUR).await;
    assert_eq!(site.cause(METER), None);
}

#[tokio::test(start_paused = true)]
async fn they_give_a_bill_and_a_balance() {
    let mut site = Site::new();
    let flats = [17, 18].map(|address| calm(MeterSpec::spodes(Category::C, address)));
    let feeds = Some(Feeds { meters: flats.to_vec(), loss_percent: 2, theft: None });
    let specs = flats.into_iter().chain([MeterSpec { feeds, ..calm(MeterSpec::spodes(Category::C, 30)) }]);
    let meters = Vec::from_iter(specs.map(|spec| Meter::speaking(Protocol::Modbus, spec, &site.time)));
    site.add_bus("bus", LineSpec::default(), &meters, SDM630);
    site.config += "[balance.house]\nfeeder = \"bus-30\"\nbuses = [\"bus\"]\nthreshold = \"5%\"\n";
    site.config += "[schedule]\ninstant = \"off\"\nload = \"6h\"\n";
    let mut ends = Vec::new();
    site.run_while(async {
        for midnight in ["2026-03-02T21:00:00Z", "2026-03-04T21:00:00Z"] {
            wait_until(&site, midnight).await;
            ends.push(shown(&meters[0], IMPORT) / 1000.0);
        }
        sleep(HOUR).await;
    })
    .await;
    let (config, now) = (site.load(), Utc(site.time.now().as_second()));
    for day in Balance::new(&config.balances["house"], &site.store(), &config, 2, now).unwrap().days {
        let day = json!(day);
        assert!(day["state"] == "ok" && (1.8..2.1).contains(&day["percent"].as_f64().unwrap()), "{day}");
    }
    let bill = std::process::Command::new(env!("CARGO_BIN_EXE_meterhub"))
        .args(["report", "billing", "--from=2026-03-03", "--to=2026-03-05", "--format=jsonl", "-c"])
        .arg(site.path().join("site.toml"))
        .output()
        .unwrap();
    assert!(bill.status.success(), "{bill:?}");
    let mut lines = bill.stdout.split(|byte| *byte == b'\n').flat_map(serde_json::from_slice::<Value>);
    let line = lines.find(|line| line["meter"] == METER && line["obis"] == IMPORT).unwrap();
    for (key, truth) in [("start", ends[0]), ("end", ends[1]), ("consumption", ends[1] - ends[0])] {
        assert!((line[key].as_f64().unwrap() - truth).abs() < 0.003, "{line}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_clock_that_is_years_off_and_unsynchronised_dates_no_reading() {
    let (mut site, ..) = usual();
    site.run_for(HOUR).await;
    (site.clock_error, site.is_synchronised) = (400 * 86_400, false);
    site.run_for(HOUR).await;
    assert_eq!(minutes(&site, LOAD), "10:00 10:30 11:00");
    let problem = &site.info(METER)["problem"];
    assert!(problem["detail"].as_str().is_some_and(|it| it.contains("clock")), "{problem}");
}

#[tokio::test(start_paused = true)]
async fn readings_by_an_unsynchronised_clock_are_not_billed() {
    for is_synchronised in [true, false] {
        let (mut site, ..) = start("2026-03-02T20:07:00Z", "+03:00", "load = \"6h\"");
        site.is_synchronised = is_synchronised;
        site.run_for(DAY + 2 * HOUR).await;
        let bill = std::process::Command::new(env!("CARGO_BIN_EXE_meterhub"))
            .args(["report", "billing", "--from=2026-03-03", "--to=2026-03-04", "--format=jsonl", "-c"])
            .arg(site.path().join("site.toml"))
            .output()
            .unwrap();
        let mut lines = bill.stdout.split(|byte| *byte == b'\n').flat_map(serde_json::from_slice::<Value>);
        assert_eq!(lines.any(|line| line["consumption"].is_number()), is_synchronised, "{bill:?}");
    }
}
