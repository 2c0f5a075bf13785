//! A P1 port over time. tests/e2e/test_p1_sml.py has the recordings of real meters.

use super::{site::*, talker::with_crc};
use meterhub::internals::{
    model::{Cause, Utc},
    report::Balance,
};
use serde_json::json;
use tokio::time::sleep;

const P1: &str = "protocol = \"p1\"";

/// The local time, that many seconds after the start of `Site::in_amsterdam`.
fn stamp(second: u64) -> String {
    let start: jiff::civil::DateTime = "2026-03-02T23:50:00".parse().unwrap();
    (start + SECOND * second as u32).strftime("%y%m%d%H%M%SW").to_string()
}

/// Each tariff counts 1 Wh in 10 s. The gas meter is read every five minutes, and has then counted a litre.
fn telegram(second: u64, serial: &str, gas_serial: &str) -> Vec<u8> {
    let (energy, litres) = (second / 10, second / 300);
    with_crc(&format!(
        "/ABC5\r\n\r\n1-3:0.2.8(50)\r\n0-0:1.0.0({})\r\n0-0:96.1.1({})\r\n1-0:1.8.1({:06}.{:03}*kWh)\r\n\
         1-0:1.8.2({:06}.{:03}*kWh)\r\n1-0:99.97.0(1)(0-0:96.7.19)(260301120000W)(0000000600*s)\r\n\
         0-2:24.1.0(003)\r\n0-2:96.1.0({})\r\n0-2:24.2.1({})(00007.{litres:03}*m3)\r\n!",
        stamp(second),
        hex::encode(serial),
        100 + energy / 1000,
        energy % 1000,
        200 + energy / 1000,
        energy % 1000,
        hex::encode(gas_serial),
        stamp(litres * 300),
    ))
}

fn old_telegram(watt_hours: u64) -> Vec<u8> {
    format!("/ABC5\r\n\r\n0-0:96.1.1(4531)\r\n1-0:1.8.1({watt_hours:08}*Wh)\r\n!\r\n").into()
}

fn values(site: &Site, meter: &str, profile: &str, obis: &str) -> Vec<String> {
    let lines = site.printed(&format!("export readings --meter={meter} --profile={profile}"));
    let own = lines.iter().filter(|line| line["obis"] == obis);
    own.map(|line| format!("{} {}", line["serial"], line["value"].as_f64().unwrap()).replace('"', ""))
        .collect()
}

#[tokio::test(start_paused = true)]
async fn a_dutch_meter_and_its_gas_meter_are_billed_and_balanced() {
    let mut site = Site::in_amsterdam();
    site.add_talker("flat", [P1, ""], (10, vec![]), |second| telegram(second, "E1", "G1"));
    site.add_talker("main", [P1, ""], (10, vec![]), |second| telegram(second, "E2", ""));
    site.config += "[schedule]\nprofiles = \"6h\"\njournals = \"6h\"\nmbus_ch2 = \"1h\"\n";
    site.config += "[balance.house]\nfeeder = \"main\"\nmeters = [\"flat\"]\n";
    site.run_for(DAY + 2 * HOUR).await;

    let bill = site.first_bill();
    assert_eq!(bill[..3], ["E1 1.0.1.8.1.255 8.64", "E1 1.0.1.8.2.255 8.64", "G1 0.2.24.2.1.255 0.288"]);
    let (config, now) = (site.load(), Utc(site.time.now().as_second()));
    let balance = Balance::new(&config.balances["house"], &site.store(), &config, 1, now).unwrap();
    let day = json!(balance.days.last());
    assert_eq!((&day["state"], day["percent"].as_f64()), (&json!("ok"), Some(0.0)), "{day}");
    let report = site.report("flat");
    assert!(report.complete && report.problem.is_none(), "{:?}", report.problem);
    assert_eq!((report.journals["power_failure"].rows, report.clock_error), (1, Some(0)));
    let outages = site.printed("report outages --from=2026-03-01 --to=2026-03-02");
    assert_eq!(outages[0]["duration_seconds"], 600);
}

#[tokio::test(start_paused = true)]
async fn each_gas_reading_is_stored_once_and_a_swap_keeps_two_meters_apart() {
    let mut site = Site::in_amsterdam();
    let message = |second| telegram(second, "E1", if second < 1800 { "G1" } else { "G2" });
    site.add_talker("flat", [P1, ""], (1, vec![]), message);
    site.run_with(async |unit| {
        sleep(HOUR - MINUTE).await;
        assert_eq!(unit.alarms(), ["register sub_meter_replaced"]);
        let status = unit.command(json!({"op": "disconnect", "meter": "flat"})).await;
        assert!(status["error"].as_str().unwrap().contains("p1 has no `disconnect`"), "{status}");
        let read = unit.done(json!({"op": "read", "meter": "flat", "objects": ["active_import_t1"]})).await;
        assert_eq!(read[0]["value"], 100_354);
    })
    .await;
    // The first value after the swap has a time at which the old meter may still have been there.
    let serial = |litres| ["G1", "", "G2"][usize::from(litres >= 6) + usize::from(litres > 6)];
    let expected = Vec::from_iter(
        (0..12).map(|litres| format!("{} {}", serial(litres), f64::from(7000 + litres) / 1e3)),
    );
    let stored = values(&site, "flat", "mbus_ch2", "0.2.24.2.1.255");
    assert_eq!(stored, expected);
    assert_eq!(site.report("flat").profiles["instant"].rows, 13);
}

#[tokio::test(start_paused = true)]
async fn what_has_lain_in_a_buffer_or_is_not_confirmed_is_not_stored() {
    let mut site = Site::in_amsterdam();
    let buffered = [telegram(0, "E1", ""), telegram(10, "E1", "")].concat();
    site.add_talker("late", [P1, ""], (10, buffered), |second| telegram(second + 500, "E1", ""));
    // One digit of the second telegram is wrong.
    let old = |second| old_telegram(5000 + second + if second == 20 { 70_000 } else { 0 });
    site.add_talker("old", [P1, ""], (10, vec![]), old);
    site.add_talker("once", [P1, ""], (10, old_telegram(42)), |_| vec![]);
    assert_eq!(site.run_once().await, 0);
    let total = |meter| values(&site, meter, "instant", "1.0.1.8.1.255");
    assert_eq!([total("late"), total("old"), total("once")], [["E1 100051"], ["E1 5040"], ["E1 42"]]);
}

#[tokio::test(start_paused = true)]
async fn each_fault_of_the_line_has_its_own_diagnosis_and_stores_nothing() {
    let mut site = Site::in_amsterdam();
    let damaged = |second| {
        String::from_utf8(telegram(second, "E1", "")).unwrap().replace("(000100.", "(000900.").into()
    };
    site.add_talker("damaged", [P1, ""], (1, vec![]), damaged);
    site.add_talker("erratic", [P1, ""], (10, vec![]), |second| old_telegram(9000 - second));
    site.add_talker("noise", [P1, ""], (1, vec![]), |_| vec![0x80; 100]);
    site.add_talker("silent", [P1, ""], (1, vec![]), |_| vec![]);
    assert_eq!(site.run_once().await, 4);
    for (meter, cause, words) in [
        ("damaged", Cause::Garbled, "the CRC is wrong"),
        ("erratic", Cause::Garbled, "do not agree"),
        ("noise", Cause::Garbled, "and no p1 message"),
        ("silent", Cause::NoAnswer, "has sent nothing"),
    ] {
        let problem = site.report(meter).problem.unwrap();
        assert!(problem.cause == cause && problem.detail.contains(words), "{problem}");
        assert_eq!(site.count_stored(meter), 0);
    }
}
