//! A meter that is replaced at an awkward moment.

use super::site::*;
use sim::{Category, LineSpec, Meter, MeterSpec, Protocol};
use std::time::Duration;
use tokio::time::sleep;

const YEARS: i64 = 1500 * 86_400;

fn spec(category: Category, serial: &str, seed: u64) -> MeterSpec {
    MeterSpec { serial: serial.to_owned(), seed, history: 3 * DAY, ..MeterSpec::spodes(category, 17) }
}

/// The times of the stored rows of this device whose totals the device has never had.
fn foreign_rows(site: &Site, meter: &Meter) -> Vec<String> {
    let own = Vec::from_iter(meter.truth().iter().chain(&meter.totals_shown()).flat_map(|row| plain(row).2));
    let is_foreign = |cell: &String| cell.starts_with("1.0.1.8.") && !own.contains(cell);
    let stored = site.stored_buffers("bus-17", &meter.spec().serial).into_iter();
    let own_readings = site.stored("bus-17", &meter.spec().serial).into_iter();
    let all = stored.chain(own_readings.filter(|(_, quality)| quality.iter().any(|it| it == "read_by_unit")));
    all.filter(|((.., cells), _)| cells.iter().any(is_foreign)).map(|((_, time, _), _)| time).collect()
}

/// Replaces the meter after each number of turns of the visit at midnight.
async fn replace_within_a_visit(protocol: Protocol, category: Category, keys: &str) {
    for turns in 1..=8 {
        let mut site = Site::starting("2026-03-31T20:20:00Z", "+03:00");
        site.config += "[schedule]\ninstant = \"off\"\nload = \"off\"\njournals = \"off\"\n";
        let [old, new] = [("40000017", 1), ("40000117", 2)]
            .map(|(serial, seed)| Meter::speaking(protocol, spec(category, serial, seed), &site.time));
        let line =
            site.add_port("bus", "hdlc", LineSpec::default(), &[(&old, &format!("{keys}\naddress = 17"))]);
        site.run_while(async {
            sleep(40 * MINUTE - 5 * SECOND).await;
            let before = line.stats().turns;
            for _ in 0..12_000 {
                if line.stats().turns >= before + turns {
                    break;
                }
                sleep(Duration::from_millis(5)).await;
            }
            assert!(line.stats().turns > before, "there was no visit at midnight");
            line.replace(&old, new.clone());
            sleep(70 * MINUTE).await;
        })
        .await;
        assert!(site.count_stored("bus-17") > 0);
        for meter in [&old, &new] {
            assert_eq!(foreign_rows(&site, meter), [""; 0], "{protocol:?}, after {turns} turns");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn no_mercury_is_given_the_rows_of_its_successor() {
    replace_within_a_visit(Protocol::Mercury230, Category::C, "protocol = \"mercury-230\"").await;
    replace_within_a_visit(Protocol::Mercury200, Category::D, "protocol = \"mercury-200\"").await;
}

#[tokio::test(start_paused = true)]
async fn no_energomera_is_given_the_rows_of_its_successor() {
    replace_within_a_visit(Protocol::Energomera, Category::D, "protocol = \"energomera\"").await;
    let keys = "protocol = \"energomera-ce\"\npassword = \"12345678\"";
    replace_within_a_visit(Protocol::EnergomeraCe, Category::D, keys).await;
}

#[tokio::test(start_paused = true)]
async fn no_modbus_meter_is_given_the_readings_of_its_successor() {
    replace_within_a_visit(Protocol::Modbus, Category::C, super::modbus::SDM630).await;
}

/// The seconds from the replacement's date to the true time.
pub(super) fn age_of_replacement(site: &Site, meter: &str) -> i64 {
    let info = site.info(meter);
    let seen: jiff::Timestamp = info["problem"]["since"].as_str().unwrap().parse().unwrap();
    site.time.now().as_second() - seen.as_second()
}

#[tokio::test(start_paused = true)]
async fn a_replacement_that_was_dated_years_ahead_is_corrected_and_then_stays() {
    let (mut site, old, line) = Site::with(spec(Category::D, "1", 1), READER);
    site.run_once().await;
    line.replace(&old, site.meter(spec(Category::D, "2", 2)));
    (site.clock_error, site.is_synchronised) = (YEARS, false);
    site.run_once().await;
    assert!(age_of_replacement(&site, "bus-17") < -YEARS / 2);

    (site.clock_error, site.is_synchronised) = (0, true);
    site.run_once().await;
    assert!((0..600).contains(&age_of_replacement(&site, "bus-17")));

    site.config += "[clock]\ntrust_unit = true\n";
    (site.clock_error, site.is_synchronised) = (-30 * 86_400, false);
    site.run_once().await;
    site.clock_error = 0;
    assert!((0..600).contains(&age_of_replacement(&site, "bus-17")));
}

#[tokio::test(start_paused = true)]
async fn a_wrong_date_that_no_trusted_clock_corrects_keeps_no_device_out_of_the_bill() {
    for error in [YEARS, -1_772_000_000] {
        let (mut site, old, line) = Site::with(spec(Category::D, "1", 1), READER);
        site.is_synchronised = false;
        site.run_once().await;
        line.replace(&old, site.meter(spec(Category::D, "2", 2)));
        site.clock_error = error;
        site.run_once().await;
        site.clock_error = 0;
        sleep(2 * DAY).await;
        site.run_once().await;
        for (dates, serial) in
            [("--from=2026-03-01 --to=2026-03-02", "1"), ("--from=2026-03-03 --to=2026-03-04", "2")]
        {
            let bill = site.printed(&format!("report billing {dates}"));
            let is_right =
                |line: &serde_json::Value| line["serial"] == serial && line["consumption"].is_number();
            assert!(!bill.is_empty() && bill.iter().all(is_right), "{error}: {bill:?}");
        }
    }
}
