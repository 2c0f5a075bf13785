//! The relay, the clock and `read`.

use super::*;
use serde_json::json;
use sim::Oddity;
use tokio::time::sleep;

fn young() -> MeterSpec {
    MeterSpec { history: HOUR, ..calm(three_phase(17)) }
}

fn clock_error(site: &Site, meter: &Meter) -> i64 {
    meter.time().as_second() - site.time.now().as_second()
}

#[tokio::test(start_paused = true)]
async fn the_relay_the_clock_and_read_work_in_both_protocols_and_at_address_0() {
    let mut alone = Site::new();
    let (meter, line) = add(&mut alone, Protocol::Mercury230, young(), &format!("{THREE}\naddress = 0"));
    let own = MeterSpec { master_key: vec![6, 5, 4, 3, 2, 1].into(), ..young() };
    let sites = [
        with_230(young(), ""),
        with_230(own, "control_password = \"654321\""),
        (alone, meter, line),
        with_200(flat(17), ""),
    ];
    for (site, meter, _) in sites {
        site.run_with(async |unit| {
            sleep(MINUTE).await;
            for (op, is_closed, changed) in
                [("disconnect", false, true), ("disconnect", false, false), ("reconnect", true, true)]
            {
                assert_eq!(unit.done(json!({"op": op})).await["changed"], changed);
                assert_eq!(meter.is_relay_closed(), is_closed);
            }
            // A correction, a second one on the same day, and an error that is too large for one.
            for seconds in [100, -50, 5000] {
                meter.shift_clock(seconds);
                unit.done(json!({"op": "sync_clock"})).await;
                assert!(clock_error(&site, &meter).abs() <= 2);
            }
            let read = unit
                .done(json!({"op": "read", "objects": ["active_import_t2", "manufacturer", "relay"]}))
                .await;
            let scale = if meter.protocol() == Some(Protocol::Mercury200) { 10 } else { 1 };
            let truth = meter.value(obis("1.0.1.8.2.255"), 2).unwrap().as_integer().unwrap() as u64 * scale;
            assert_eq!(
                [0, 1, 2].map(|place| read[place]["value"].clone()),
                [json!(truth), json!("Incotex"), json!(true)]
            );
            meter.set_oddity(Oddity::IgnoresCommands, true);
            unit.assert_fails(json!({"op": "disconnect"}), "has not followed").await;
        })
        .await;
        assert_eq!((meter.stats().relay_commands, meter.stats().wrong_passwords), (2, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_meter_without_a_relay_says_so() {
    let (old, meter, line) = with_200(flat(17), "");
    meter.set_oddity(Oddity::OldMercury, true);
    for (site, ..) in [(old, meter, line), with_230(MeterSpec { category: Category::B, ..young() }, "")] {
        site.run_with(async |unit| unit.assert_fails(json!({"op": "disconnect"}), "has no relay").await)
            .await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_wrong_password_for_level_2_does_not_stop_the_collection() {
    for (keys, cause) in [("", "set `control_password`"), ("control_password = \"999999\"", "password")] {
        let (site, meter, _) = with_230(MeterSpec { master_key: vec![7; 6].into(), ..young() }, keys);
        site.run_with(async |unit| unit.assert_fails(json!({"op": "disconnect"}), cause).await).await;
        sleep(HOUR).await;
        site.finish_and_compare(site.time.now()).await;
        assert!(meter.is_relay_closed());
    }
}

#[tokio::test(start_paused = true)]
async fn a_clock_that_is_wrong_across_midnight_gets_the_right_date() {
    let mut site = Site::starting("2026-03-02T20:57:00Z", "+03:00");
    let (meter, _) = add(&mut site, Protocol::Mercury230, young(), &format!("{THREE}\naddress = 17"));
    site.run_with(async |unit| {
        sleep(2 * MINUTE).await;
        meter.shift_clock(120);
        unit.done(json!({"op": "sync_clock"})).await;
    })
    .await;
    assert!(clock_error(&site, &meter).abs() <= 2);
}
