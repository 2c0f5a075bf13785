//! What is collected from a Mercury 230.

use super::*;
use meterhub::internals::model::Cause;
use sim::{Oddity, Quirks};
use tokio::time::sleep;

const EXTERNAL: Obis = Obis([0, 0, 99, 98, 4, 255]);

async fn outage(meter: &Meter, length: std::time::Duration) {
    meter.set_powered(false);
    sleep(length).await;
    meter.set_powered(true);
}

#[tokio::test(start_paused = true)]
async fn all_is_back_filled_and_a_routine_visit_is_small() {
    let quirks = Quirks {
        missing: vec![(obis("1.0.2.8.0.255"), dlms::AccessError::OTHER_REASON)],
        ..Quirks::default()
    };
    let (site, meter, line) = with_230(MeterSpec { quirks, ..MeterSpec::spodes(Category::B, 17) }, "");
    let began = site.time.now();
    site.run_while(async {
        sleep(10 * MINUTE).await;
        // The visits at 13:30 and at 14:00 by the meter's clock, and a whole day.
        let mut costs = Vec::new();
        for time in [30 * MINUTE, 30 * MINUTE, DAY] {
            let before = line.stats();
            sleep(time).await;
            let bytes = |it: sim::LineStats| it.bytes_to_meters + it.bytes_from_meters;
            costs.push((bytes(line.stats()) - bytes(before), line.stats().turns - before.turns));
        }
        println!("bytes and turns: {costs:?}");
        assert!(costs[0] == (115, 6) && costs[1].0 < 600 && costs[2].0 < 20_000, "{costs:?}");
        [3, 203, 4].into_iter().for_each(|code| meter.log_event(EXTERNAL, code));
    })
    .await;
    site.finish_and_compare(began).await;
    let info = site.info(METER);
    assert_eq!((&info["complete"], &info["cross_check"]["disagree"]), (&true.into(), &0.into()), "{info}");
    assert!(info["cross_check"]["agree"].as_u64() >= Some(2), "{info}");
    let passport =
        ["ct_ratio", "vt_ratio", "firmware", "manufactured"].map(|it| info["passport"][it].to_string());
    assert_eq!(passport, ["40", "1", "\"9.0.0\"", "\"2020-01-22\""]);
}

#[tokio::test(start_paused = true)]
async fn the_ring_is_read_across_its_bounds_with_either_pointer_and_nothing_left_over_is_stored() {
    for (load_depth, first_slot, by_bytes) in [(8192, 4090, true), (8192, 8180, false), (4096, 4070, true)] {
        let (site, meter, _) = with_230(MeterSpec { load_depth, ..calm(three_phase(17)) }, NO_INSTANT);
        meter.set_oddity(Oddity::UsedRing { first_slot }, true);
        meter.set_oddity(Oddity::BytePointer, by_bytes);
        outage(&meter, 3 * DAY).await;
        sleep(2 * HOUR).await;
        let began = site.time.now();
        site.run_while(async {
            sleep(HOUR).await;
            outage(&meter, 3 * HOUR).await;
            sleep(HOUR).await;
        })
        .await;
        site.finish_and_compare(began).await;
        let cut = rows(&site, &meter, LOAD).into_iter().filter(|(_, quality)| *quality == ["power_down"]);
        assert_eq!(cut.count(), 2);
    }
}

#[tokio::test(start_paused = true)]
async fn a_full_ring_gives_no_row_from_its_last_pass() {
    let spec = MeterSpec { history: 16 * DAY, load_period: 5 * MINUTE, ..calm(three_phase(17)) };
    let (site, meter, _) = with_230(spec, NO_INSTANT);
    outage(&meter, 5 * HOUR).await;
    sleep(HOUR + MINUTE).await;
    compare_what_is_kept(&site).await;
    // The outage has 60 slots, and the meter overwrites a few rows during the back-fill.
    assert!((4096 - 63..=4096 - 59).contains(&rows(&site, &meter, LOAD).len()));
}

#[tokio::test(start_paused = true)]
async fn clock_jumps_cost_no_row_whether_or_not_the_unit_sees_them() {
    for (seconds, is_watched) in [(-1500, true), (-3 * 3600, false), (-200_000, true), (-200_000, false)]
        .into_iter()
        .flat_map(|(seconds, is_watched)| [(seconds, is_watched), (-seconds, is_watched)])
    {
        println!("{seconds} s, watched: {is_watched}");
        let (site, meter, _) = with_230(calm(three_phase(17)), NO_INSTANT);
        if is_watched {
            site.run_once().await;
            sleep(70 * MINUTE).await;
        }
        meter.shift_clock(seconds);
        sleep(if is_watched { 2 * HOUR } else { 3 * DAY }).await;
        site.run_for(HOUR).await;
        compare_what_is_kept(&site).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_jump_that_the_log_has_forgotten_does_not_hide_older_rows() {
    let (site, meter, _) = with_230(calm(three_phase(17)), NO_INSTANT);
    meter.shift_clock(3 * 86_400);
    for _ in 0..10 {
        sleep(6 * HOUR).await;
        meter.shift_clock(5);
    }
    compare_what_is_kept(&site).await;
}

#[tokio::test(start_paused = true)]
async fn both_changes_of_summer_time_keep_every_row() {
    for start in ["2026-03-28T22:07:00Z", "2026-10-24T22:07:00Z"] {
        let mut site = Site::starting(start, "Europe/Berlin");
        let spec =
            MeterSpec { zone: jiff::tz::TimeZone::get("Europe/Berlin").unwrap(), ..calm(three_phase(17)) };
        add(&mut site, Protocol::Mercury230, spec, &format!("{THREE}\naddress = 17\n{NO_INSTANT}"));
        let began = site.time.now();
        site.run_for(6 * HOUR).await;
        site.finish_and_compare(began).await;
        site.with_empty_store().finish_and_compare(began).await;
    }
}

#[tokio::test(start_paused = true)]
async fn an_old_meter_gives_two_days_and_its_months() {
    for claims_dates in [false, true] {
        let spec = MeterSpec { history: 35 * DAY, load_depth: 48, event_rate: 0.2, ..three_phase(17) };
        let (site, meter, _) = with_230(spec, NO_INSTANT);
        meter.set_oddity(Oddity::OldMercury, true);
        meter.set_oddity(Oddity::ClaimsDatedArchives, claims_dates);
        site.run_for(12 * HOUR).await;
        compare_what_is_kept(&site).await;
        assert_eq!(true_dates(&site, &meter, DAILY), ["2026-02-28", "2026-03-01", "2026-03-02"]);
        assert_eq!(true_dates(&site, &meter, MONTHLY), ["2026-01-31", "2026-02-28"]);
    }
}

#[tokio::test(start_paused = true)]
async fn an_old_meters_days_get_no_wrong_date_after_a_jump() {
    for days in [3, -3] {
        let (site, meter, _) = with_230(MeterSpec { load_depth: 10, ..three_phase(17) }, NO_INSTANT);
        meter.set_oddity(Oddity::OldMercury, true);
        meter.shift_clock(days * 86_400);
        site.run_once().await;
        assert_eq!(true_dates(&site, &meter, DAILY).len(), 0);
        sleep(DAY).await;
        site.run_once().await;
        assert_eq!(true_dates(&site, &meter, DAILY).len(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_meter_that_is_swapped_in_a_back_fill_gives_no_row_to_the_other() {
    let (mut site, old, line) = with_230(three_phase(17), NO_INSTANT);
    let new = Meter::speaking(
        Protocol::Mercury230,
        MeterSpec { serial: "40012345".into(), ..three_phase(17) },
        &site.time,
    );
    site.run_while(async {
        while old.stats().rows_sent < 30 {
            sleep(SECOND / 10).await;
        }
        line.replace(&old, new.clone());
        sleep(HOUR).await;
    })
    .await;
    site.meters.get_mut(METER).unwrap().push(new.clone());
    for profile in [LOAD, DAILY] {
        true_dates(&site, &old, profile);
        assert!(true_dates(&site, &new, profile).len() >= 3);
    }
    assert_eq!(site.cause(METER), Some(Cause::Replaced));
}
