//! Tariffs, keys and firmware in the secured mode C of FAHAM-2.

use std::time::Duration;

use dlms::Data;
use dlms::iec21::Request;
use dlms::iec21::faham::{Dialect, execute, read, write};
use dlms::security::wrap_aes_key;
use tokio::time::sleep;

use crate::faham_mode_c::{enter, manage, mode_c, secured};
use crate::head_end::*;
use crate::images::{IMAGE, image};
use crate::keys::{COUNTER, SECURITY, key, unicast_key};
use crate::tariffs::{CALENDAR, SPECIAL_DAYS, days, holiday};

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02X}")).collect()
}

#[tokio::test(start_paused = true)]
async fn a_calendar_is_activated_with_its_passive_special_days() {
    let meter = calm(mode_c(1));
    let mut writer = enter(&meter, secured(&meter, 2, Dialect::Literal)).await;
    assert_eq!(writer.ask(write(CALENDAR, 6, &["Tehran-2"])).await, ["ERR03"]);
    let mut unit = manage(&meter).await;
    let days = hex(&days(1, &[(7, 1), (23, 2)]).to_bytes());
    let holidays =
        |count| hex(&Data::Array((1..=count).map(|day| holiday(day.into(), 1, day)).collect()).to_bytes());
    assert_eq!(unit.ask(write(CALENDAR, 9, &[&days[..days.len() - 1]])).await, ["ERR12"]);
    assert_eq!(unit.ask(write(obis("0.0.11.0.1"), 2, &[&holidays(17)])).await, ["ERR250"]);
    assert_eq!(unit.ask(read(CALENDAR, 10)).await, [""]);
    for (object, index, text) in [
        (CALENDAR, 6, "Tehran-2"),
        (CALENDAR, 9, &days),
        (obis("0.0.11.0.1"), 2, &holidays(4)),
        (CALENDAR, 10, ""),
        (CALENDAR, 10, "1404121101130000"),
    ] {
        assert!(unit.ask(write(object, index, &[text])).await.is_empty());
        assert_eq!(unit.ask(read(object, index)).await, [text]);
    }
    assert_eq!(unit.ask(read(SPECIAL_DAYS, 2)).await, ["0100"]);

    sleep(HOUR).await;
    let mut unit = manage(&meter).await;
    assert_eq!(unit.ask(read(CALENDAR, 2)).await, ["Tehran-2"]);
    assert_eq!(unit.ask(read(CALENDAR, 5)).await, [days]);
    assert_eq!(unit.ask(read(SPECIAL_DAYS, 2)).await, [holidays(4)]);
    assert!(unit.ask(execute(CALENDAR, 1, &[])).await.is_empty());
    assert_eq!(codes(&meter, 0), [2, 19, 19, 19, 19, 19, 9, 9]);
    assert_eq!(codes(&meter, 7), [31, 31, 31, 31, 31, 32]);
}

#[tokio::test(start_paused = true)]
async fn keys_change_one_at_a_time_within_a_session() {
    let meter = calm(mode_c(1));
    let mut unit = manage(&meter).await;
    for (id, byte) in [("0", 1), ("2", 3)] {
        let wrapped = hex(&wrap_aes_key(&meter.spec().master_key, &key(byte)).unwrap());
        assert!(unit.ask(execute(SECURITY, 2, &[id, &wrapped])).await.is_empty());
    }
    assert_eq!(unit.ask(read(COUNTER, 2)).await, ["00000000"]);
    unit.run(Request::Break).await.unwrap();
    assert_eq!(unicast_key(&meter), key(1));
    assert_eq!(manage(&meter).await.ask(read(COUNTER, 2)).await, ["00000000"]);
    assert_eq!(codes(&meter, 7), [33, 33]);
}

#[tokio::test(start_paused = true)]
async fn an_image_is_transferred_verified_and_activated() {
    let meter = calm(mode_c(1));
    let mut unit = manage(&meter).await;
    assert!(unit.ask(write(IMAGE, 5, &["1"])).await.is_empty());
    assert!(unit.ask(execute(IMAGE, 1, &["FHM2-2.00", "500"])).await.is_empty());
    for (number, block) in image().chunks(192).enumerate() {
        assert!(unit.ask(execute(IMAGE, 2, &[&number.to_string(), &hex(block)])).await.is_empty());
    }
    assert_eq!(unit.ask(execute(IMAGE, 3, &[])).await, ["ERR02"]);
    sleep(Duration::from_secs(5)).await;
    for (index, text) in (2..).zip(["192", "E0", "3", "1", "3", "500&FHM2-2.00&"]) {
        assert_eq!(unit.ask(read(IMAGE, index)).await, [text]);
    }
    assert!(unit.ask(execute(IMAGE, 4, &[])).await.is_empty());
    sleep(Duration::from_secs(21)).await;
    assert!(unit.run(Request::Command(read(IMAGE, 6))).await.is_err());
    assert_eq!(manage(&meter).await.ask(read(obis("0.2.0"), 2)).await, ["FHM2-2.00"]);
    assert_eq!(meter.image(), Some(image()));
}
