//! The daemon's search for a wrong meter, day after day.

use super::{running::*, site::*};
use jiff::tz::TimeZone;
use meterhub::internals::{model::Utc, report::Balance};
use serde_json::{Value, json};
use sim::{Category, Deviation, Feeds, LineSpec, Meter, MeterSpec};
use std::time::Duration;
use tokio::time::sleep;

const CONFIG: &str = "[schedule]\ninstant = \"off\"\njournals = \"off\"\nmonthly = \"off\"\ndaily = \"off\"\nload = \"6h\"\n\
                      [balance.house]\nfeeder = \"bus-30\"\nbuses = [\"bus\"]\n";

/// The flats have three different periods, and the feeder has a transformer. Summer time ends on the fourth
/// day of the history. From now on, meter 18 counts 80%.
fn house() -> (Site, Vec<Meter>) {
    let mut site = Site::starting("2026-10-28T10:07:00Z", "Europe/Berlin");
    let spec = |spec: MeterSpec, minutes| MeterSpec {
        zone: TimeZone::get("Europe/Berlin").unwrap(),
        deviation: Deviation::Standard,
        history: 7 * DAY,
        load_period: Duration::from_mins(minutes),
        ..calm(spec)
    };
    let flats = [spec(MeterSpec::idis(17), 15), spec(flat(18), 30), spec(flat(19), 60), spec(flat(20), 30)];
    let feeds = Some(Feeds { meters: flats.to_vec(), loss_percent: 2, theft: None });
    let feeder = spec(MeterSpec { feeds, ..MeterSpec::spodes(Category::B, 30) }, 30);
    let mut meters = Vec::from(flats.map(|spec| site.meter(spec)));
    meters.push(Meter::feeding_slow_meter(feeder, &site.time, 1, 80, Duration::ZERO));
    site.add_bus("bus", LineSpec { baud: 115_200, ..LineSpec::default() }, &meters, READER);
    site.config += CONFIG;
    (site, meters)
}

fn losses(site: &Site) -> Value {
    let (config, now) = (site.load(), Utc(site.time.now().as_second()));
    json!(Balance::new(&config.balances["house"], &site.store(), &config, 1, now).unwrap())["losses"].take()
}

#[tokio::test(start_paused = true)]
async fn a_meter_that_turns_slow_is_named_and_two_days_later_raises_the_alarm() {
    let (site, _) = house();
    site.run_with(async |unit| {
        sleep(HOUR).await;
        let sound = losses(&site);
        assert_eq!((&sound["verdict"], &sound["period_seconds"]), (&json!("ok"), &json!(3600)), "{sound}");
        let mut days = Vec::new();
        for _ in 0..6 {
            sleep(DAY).await;
            let has_alarm = unit.alarms().iter().any(|alarm| alarm == "unit meter_error");
            days.push((losses(&site)["verdict"] == "meter_error", has_alarm));
        }
        let (named, raised) = (days.iter().position(|it| it.0), days.iter().position(|it| it.1));
        assert!(named.is_some() && raised == named.map(|day| day + 2), "{days:?}");
    })
    .await;
    let found = losses(&site);
    let [suspect] = &found["suspects"].as_array().unwrap()[..] else { panic!("{found}") };
    assert_eq!((&suspect["meter"], &suspect["since"]), (&json!("bus-18"), &json!("2026-10-28")), "{found}");
    assert!((suspect["error_percent"].as_f64().unwrap() + 20.0).abs() < 0.5, "{found}");
}

#[tokio::test(start_paused = true)]
async fn a_silent_meter_is_named_as_missing_until_its_rows_come() {
    let (site, meters) = house();
    meters[3].set_reachable(false);
    site.run_while(async {
        sleep(HOUR).await;
        let found = losses(&site);
        let lack = json!([found["verdict"], found["missing"], found["days_needed"]]);
        assert_eq!(lack, json!(["not_enough_data", ["bus-20"], 5]), "{found}");
        meters[3].set_reachable(true);
        sleep(11 * HOUR).await;
        assert_eq!(losses(&site)["verdict"], "ok", "{}", losses(&site));
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_flats_clock_is_compared_with_the_units_if_the_unit_reads_the_feeder() {
    let mut site = Site::new();
    let mut flats = [17, 18, 19].map(|address| MeterSpec { history: HOUR, ..flat(address) });
    flats[1].quirks.clock_error = 300;
    let feeds = Some(Feeds { meters: flats.to_vec(), loss_percent: 2, theft: None });
    let feeder = MeterSpec { feeds, history: HOUR, ..calm(MeterSpec::spodes(Category::C, 30)) };
    let feeder = Meter::speaking(sim::Protocol::Modbus, feeder, &site.time);
    let meters = flats.map(|spec| site.meter(spec));
    site.add_bus("bus", LineSpec::default(), &meters, READER);
    site.add_bus("main", LineSpec::default(), &[feeder], super::modbus::SDM630);
    site.config += "[schedule]\ninstant = \"off\"\njournals = \"off\"\n[clock]\ncorrect = false\n\
                    [balance.house]\nfeeder = \"main-30\"\nbuses = [\"bus\"]\n";
    site.run_for(7 * DAY).await;
    let found = losses(&site);
    assert_eq!((&found["shifted"], &found["suspects"]), (&json!(["bus-18"]), &json!([])), "{found}");
}
