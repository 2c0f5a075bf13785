//! A DLMS meter on a HAN port over time. tests/e2e/test_listen_only.py has the pushes of real meters.

use super::{pushes::notification, replacements::age_of_replacement, running::*, site::*};
use dlms::Data;
use meterhub::internals::{model::Cause, report::Present, store::Class};
use serde_json::json;
use tokio::time::sleep;

const LISTENED: [&str; 2] = ["", "listen_only = true"];

fn register(code: &str, value: u64, unit: u8) -> Data {
    let scale = Data::Structure(vec![Data::I8(0), Data::Enum(unit)]);
    Data::Structure(vec![Data::Octets(obis(code).0.into()), Data::U32(value as u32), scale])
}

/// As in Norway: the power comes every 2 s, the serial number every 10 s, and the total 10 s after each hour.
fn push(second: u64, serial: &str) -> Vec<u8> {
    let mut values = vec![register("1.0.1.7.0.255", 3600, 27)];
    let name =
        Data::Structure(vec![Data::Octets(obis("0.0.96.1.0.255").0.into()), Data::Visible(serial.into())]);
    values.extend(
        second.is_multiple_of(10).then(|| [name, register("1.0.32.7.0.255", 230, 35)]).into_iter().flatten(),
    );
    values.extend((second % 3600 == 610).then(|| register("1.0.1.8.0.255", 50_000 + second, 30)));
    notification(values)
}

#[tokio::test(start_paused = true)]
async fn frequent_pushes_are_thinned_and_their_totals_are_billed() {
    let mut site = Site::in_amsterdam();
    // To keep the test short, only the hourly list comes after the first quarter of an hour.
    let message = |second| if second < 900 || second % 3600 == 610 { push(second, "77") } else { vec![] };
    site.add_talker("han", LISTENED, (2, vec![]), message);
    site.run_with(async |unit| {
        sleep(15 * MINUTE).await;
        unit.0.store.commit().unwrap();
        // Each of the two short lists is stored in each of three intervals, and the long list once.
        assert_eq!(site.report("han").profiles["push"].rows, 7);
        let present = Present::new("han", &site.store(), &site.load()).unwrap().unwrap();
        let mut names =
            Vec::from_iter(present.measures.iter().map(|it| format!("{} {}", it.name, it.value.unwrap())));
        names.sort();
        assert_eq!(names, ["active_import 50610", "active_power 3600", "voltage_l1 230"]);

        for op in ["disconnect", "collect"] {
            let status = unit.command(json!({"op": op, "meter": "han"})).await;
            assert_eq!(status["state"], "rejected");
            assert!(status["error"].as_str().unwrap().contains("`listen_only`"), "{status}");
        }
        sleep(DAY).await;
        assert!(unit.alarms().is_empty() && unit.notices(Class::Push).is_empty());
    })
    .await;
    assert_eq!(site.first_bill(), ["77 1.0.1.8.0.255 86.4"]);
    let report = site.report("han");
    assert!(report.reachable && report.complete && report.problem.is_none(), "{:?}", report.problem);
    assert_eq!(["load", "daily"].map(|name| report.profiles[name].rows), [25, 2]);
    assert_eq!(report.profiles["load"].gap_count, 0);
}

#[tokio::test(start_paused = true)]
async fn a_long_silence_shows_and_a_new_meter_is_kept_apart() {
    let mut site = Site::in_amsterdam();
    let message = |second| match second {
        ..600 => push(second, "77"),
        30_000.. => push(second, "78"),
        _ => vec![],
    };
    site.add_talker("han", LISTENED, (60, vec![]), message);
    site.run_with(async |unit| {
        sleep(HOUR).await;
        assert_eq!(site.cause("han"), None);
        sleep(HOUR).await;
        assert_eq!(site.cause("han"), Some(Cause::NoAnswer));
        sleep(6 * HOUR).await;
        assert_eq!(unit.alarms(), ["unit meter_silent"]);
        sleep(HOUR).await;
        assert_eq!(unit.alarms()[1..], ["unit meter_replaced", "unit -meter_silent"]);
    })
    .await;
    assert_eq!(site.cause("han"), Some(Cause::Replaced));
    assert!(["77", "78"].iter().all(|serial| !site.stored("han", serial).is_empty()));
}

#[tokio::test(start_paused = true)]
async fn a_single_run_listens_for_a_while_and_fails_only_after_a_long_silence() {
    let mut site = Site::in_amsterdam();
    site.add_talker("han", LISTENED, (2, vec![]), |second| push(second, "77"));
    site.add_talker("quiet", LISTENED, (2, vec![]), |_| vec![]);
    assert_eq!(site.run_once().await, 0);
    assert_eq!((site.stored("han", "77").len(), site.cause("quiet")), (2, None));
    sleep(2 * HOUR).await;
    assert_eq!(site.run_once().await, 1);
    assert_eq!((site.cause("han"), site.cause("quiet")), (None, Some(Cause::NoAnswer)));
}

#[tokio::test(start_paused = true)]
async fn pushes_that_are_not_understood_are_a_problem_and_do_not_fill_the_store() {
    let mut site = Site::in_amsterdam();
    site.add_talker("han", LISTENED, (2, vec![]), |_| notification(vec![Data::U32(1), Data::U32(2)]));
    site.run_with(async |unit| {
        sleep(9 * MINUTE).await;
        assert_eq!(unit.notices(Class::Push).len(), 2);
    })
    .await;
    assert_eq!(site.cause("han"), Some(Cause::Unrecognised));
}

#[tokio::test(start_paused = true)]
async fn a_replacement_that_was_dated_years_ahead_is_corrected_by_a_later_push() {
    let mut site = Site::in_amsterdam();
    let (time, began) = (site.time.clone(), site.time.now());
    let serial = move || if time.now() < began + 10 * MINUTE { "77" } else { "78" };
    site.add_talker("han", LISTENED, (60, vec![]), move |second| push(second, serial()));
    site.run_for(9 * MINUTE).await;
    (site.clock_error, site.is_synchronised) = (1500 * 86_400, false);
    site.run_for(9 * MINUTE).await;
    assert!(age_of_replacement(&site, "han") < 0);
    (site.clock_error, site.is_synchronised) = (0, true);
    site.run_for(9 * MINUTE).await;
    assert!((0..600).contains(&age_of_replacement(&site, "han")));
}

#[tokio::test(start_paused = true)]
async fn a_total_that_only_an_unsynchronised_clock_dates_is_in_doubt() {
    let mut site = Site::in_amsterdam();
    site.is_synchronised = false;
    site.add_talker("han", LISTENED, (10, vec![]), |second| push(second, "77"));
    site.run_for(15 * MINUTE).await;
    let own =
        site.stored("han", "77").into_iter().filter(|(_, flags)| flags.contains(&"read_by_unit".into()));
    assert_eq!(Vec::from_iter(own.map(|(_, flags)| flags.contains(&"time_ambiguous".into()))), [true, true]);
    assert_eq!(site.cause("han"), Some(Cause::NotCollected));
}

#[tokio::test(start_paused = true)]
async fn pushed_totals_that_fall_to_zero_are_no_reading() {
    let mut site = Site::in_amsterdam();
    let total = |second: u64| if second / 3600 == 1 { 0 } else { 50_000 + second };
    let message = move |second| notification(vec![register("1.0.1.8.0.255", total(second), 30)]);
    site.add_talker("han", LISTENED, (600, vec![]), message);
    site.run_for(2 * HOUR + 30 * MINUTE).await;
    let load = &site.report("han").profiles["load"];
    assert_eq!((load.gap_count, load.gaps[0].before.0 - load.gaps[0].after.0 > 3600), (1, true));
}

#[tokio::test(start_paused = true)]
async fn a_clock_that_the_pushes_contradict_does_not_move_a_replacement() {
    let mut site = Site::in_amsterdam();
    site.config += "[clock]\ntrust_unit = true\n";
    let (time, began) = (site.time.clone(), site.time.now());
    site.add_talker("han", LISTENED, (60, vec![]), move |_| {
        let serial = if time.now() < began + 10 * MINUTE { "77" } else { "78" };
        let local = jiff::tz::TimeZone::get("Europe/Amsterdam").unwrap().to_datetime(time.now());
        let [year_high, year_low] = local.year().to_be_bytes();
        let [month, day, hour, minute] =
            [local.month(), local.day(), local.hour(), local.minute()].map(|it| it as u8);
        let clock = vec![year_high, year_low, month, day, 0xFF, hour, minute, 0, 0, 0x80, 0, 0];
        let named = |code, value| Data::Structure(vec![Data::Octets(obis(code).0.into()), value]);
        notification(vec![
            named("0.0.1.0.0.255", Data::Octets(clock)),
            named("0.0.96.1.0.255", Data::Visible(serial.into())),
            register("1.0.1.7.0.255", 3600, 27),
        ])
    });
    site.run_for(15 * MINUTE).await;
    (site.clock_error, site.is_synchronised) = (-30 * 86_400, false);
    site.run_for(5 * MINUTE).await;
    site.clock_error = 0;
    assert!((0..1200).contains(&age_of_replacement(&site, "han")));
}
