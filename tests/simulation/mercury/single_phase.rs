//! What is collected from a Mercury 200.

use super::*;
use meterhub::internals::model::Cause;
use sim::Oddity;
use tokio::time::sleep;

fn with_history(days: u32) -> (Site, Meter, Line) {
    with_200(MeterSpec { history: days * DAY, ..flat(17) }, NO_INSTANT)
}

#[tokio::test(start_paused = true)]
async fn twelve_months_are_back_filled_and_the_unit_reads_the_rest_itself() {
    let (site, meter, line) = with_history(400);
    let began = site.time.now();
    site.run_while(async {
        sleep(10 * MINUTE).await;
        let before = line.stats();
        sleep(30 * MINUTE).await;
        let after = line.stats();
        let bytes = after.bytes_to_meters + after.bytes_from_meters
            - before.bytes_to_meters
            - before.bytes_from_meters;
        assert_eq!((bytes, after.turns - before.turns), (117, 5));
        sleep(11 * HOUR).await;
    })
    .await;
    site.finish_and_compare(began).await;
    assert_eq!(true_dates(&site, &meter, MONTHLY).len(), 12);
    let [((_, time, cells), quality)] = &rows(&site, &meter, DAILY)[..] else {
        panic!("one midnight has passed")
    };
    assert!(
        time == "2026-03-02T21:00:00Z" && quality.contains(&"read_by_unit".to_owned()),
        "{time} {quality:?}"
    );
    assert!(cells[0].starts_with("1.0.1.8.0.255") && cells[5].starts_with("1.0.3.8.0.255"), "{cells:?}");
    assert!(rows(&site, &meter, LOAD).len() >= 23);
}

#[tokio::test(start_paused = true)]
async fn a_slot_that_still_holds_last_year_is_not_stored() {
    let (site, meter, _) = with_history(400);
    // The meter misses the start of April, as it may in an outage.
    meter.set_oddity(Oddity::StopsRecording(MONTHLY), true);
    sleep(31 * DAY).await;
    meter.set_oddity(Oddity::StopsRecording(MONTHLY), false);
    site.run_once().await;
    assert_eq!((true_dates(&site, &meter, MONTHLY).len(), site.cause(METER)), (0, Some(Cause::BadData)));
    sleep(30 * DAY).await;
    site.run_once().await;
    assert_eq!((true_dates(&site, &meter, MONTHLY).len(), site.cause(METER)), (11, None));
}

#[tokio::test(start_paused = true)]
async fn a_wrong_clock_puts_no_month_into_another_year() {
    // The clock goes back into February, in an old meter and in a new one. Or it goes a year ahead.
    for (history, days, months) in [(400, -3, 11), (10, -3, 0), (100, 365, 0)] {
        let (site, meter, _) = with_history(history);
        meter.shift_clock(days * 86_400);
        site.run_once().await;
        assert_eq!(true_dates(&site, &meter, MONTHLY).len(), months, "{history} {days}");
    }
}

#[tokio::test(start_paused = true)]
async fn both_models_are_found_by_their_serial_numbers() {
    for is_old in [false, true] {
        let mut site = Site::new();
        let spec = MeterSpec { address: 0, serial: "06925646".into(), history: 3 * DAY, ..flat(17) };
        let (meter, _) =
            add(&mut site, Protocol::Mercury200, spec, &format!("{SINGLE}\nserial = \"6925646\""));
        meter.set_oddity(Oddity::OldMercury, is_old);
        site.finish_and_compare(site.time.now()).await;
        let read = site.read(&["voltage", "frequency"]).await;
        assert_eq!((read[0]["value"].is_number(), read[1]["value"].is_number()), (true, !is_old), "{read}");
    }
}
