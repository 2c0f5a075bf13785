//! The activity calendar and special days.

use dlms::Data::{Array, Octets, Structure, U8, U16};
use dlms::{Data, DateTime, Obis};
use sim::MeterSpec;
use tokio::time::sleep;

use crate::head_end::*;

pub(crate) const CALENDAR: Obis = Obis([0, 0, 13, 0, 0, 255]);
pub(crate) const SPECIAL_DAYS: Obis = Obis([0, 0, 11, 0, 0, 255]);

/// One day, with its hours and tariffs.
pub(crate) fn days(id: u8, switches: &[(u8, u16)]) -> Data {
    let switch = |&(hour, tariff): &(u8, u16)| {
        Structure(vec![Octets(vec![hour, 0, 0, 0]), obis("0.0.10.0.100").to_data(), U16(tariff)])
    };
    Array(vec![Structure(vec![U8(id), Array(switches.iter().map(switch).collect())])])
}

pub(crate) fn holiday(index: u16, month: u8, day: u8) -> Data {
    Structure(vec![U16(index), Octets(vec![0xFF, 0xFF, month, day, 0xFF]), U8(1)])
}

fn today_at(hour: u8) -> Data {
    let date = DateTime { year: Some(2026), month: Some(3), day: Some(2), ..DateTime::default() };
    DateTime { hour: Some(hour), minute: Some(7), second: Some(0), ..date }.to_data()
}

#[tokio::test(start_paused = true)]
async fn the_passive_calendar_becomes_active_by_its_method() {
    let meter = calm(spec());
    let week = Structure([vec![Octets(b"W".into())], vec![U8(5); 7]].concat());
    let start = DateTime { month: Some(4), day: Some(1), ..DateTime::default() }.to_data();
    let season = Structure(vec![Octets(b"S".into()), start, Octets(b"W".into())]);
    let parts = [Octets(b"NEW".into()), Array(vec![season]), Array(vec![week]), days(5, &[(7, 1), (23, 2)])];
    assert_eq!(HeadEnd::at(&meter, 32).await.invoke(20, CALENDAR, 1, Data::I8(0)).await, DENIED);
    let mut head_end = HeadEnd::at(&meter, 48).await;
    assert_eq!(head_end.set(20, CALENDAR, 2, parts[0].clone()).await, DENIED);
    for (index, part) in (6..).zip(&parts) {
        if index > 7 {
            // The season lacks its week, and then the week its day.
            assert_eq!(head_end.invoke(20, CALENDAR, 1, Data::I8(0)).await, REFUSED);
        }
        assert_eq!(head_end.set(20, CALENDAR, index, part.clone()).await, Ok(()));
    }
    assert_eq!(meter.value(CALENDAR, 2), Some(Octets(b"FACTORY".into())));
    assert_eq!(head_end.invoke(20, CALENDAR, 1, Data::I8(0)).await, Ok(()));
    assert_eq!([2, 3, 4, 5].map(|index| meter.value(CALENDAR, index).unwrap()), parts);
    assert_eq!(codes(&meter, 3), [5, 6, 7, 9]);
}

#[tokio::test(start_paused = true)]
async fn the_passive_calendar_becomes_active_at_its_time() {
    let meter = calm(MeterSpec::idis(17));
    let (name, none) = (Octets(b"NEW".into()), DateTime::default().to_data());
    let mut head_end = HeadEnd::at(&meter, 48).await;
    head_end.set(20, CALENDAR, 6, name.clone()).await.unwrap();
    for time in [today_at(13), none.clone(), today_at(14)] {
        head_end.set(20, CALENDAR, 10, time).await.unwrap();
    }
    sleep(HOUR).await;
    assert_ne!(meter.value(CALENDAR, 2), Some(name.clone()));
    sleep(3 * HOUR).await;
    assert_eq!((meter.value(CALENDAR, 2), meter.value(CALENDAR, 10)), (Some(name), Some(none)));
    assert_eq!(codes(&meter, 0), [2, 19, 19, 19, 19, 9]);
    assert_eq!(held(&meter, obis("0.0.99.98.0"))[5].time, time("2026-03-02T11:07:00Z"));
}

#[tokio::test(start_paused = true)]
async fn a_time_missed_without_power_is_made_up_for() {
    let meter = calm(spec());
    HeadEnd::at(&meter, 48).await.set(20, CALENDAR, 10, today_at(13)).await.unwrap();
    meter.set_powered(false);
    sleep(2 * HOUR).await;
    assert_eq!(codes(&meter, 3), [8]);
    meter.set_powered(true);
    assert_eq!(codes(&meter, 3), [8, 9]);
}

#[tokio::test(start_paused = true)]
async fn wrong_layouts_and_senseless_values_are_refused() {
    let meter = calm(spec());
    let mut head_end = HeadEnd::at(&meter, 48).await;
    let only = |members| Array(vec![Structure(members)]);
    let name = || Octets(vec![1]);
    for (index, value, expected) in [
        (6, Data::Visible(b"NEW".into()), WRONG_TYPE),
        (7, only(vec![name(), Data::DateTime([0xFF; 12]), name()]), WRONG_TYPE),
        (7, only(vec![name(), Octets(vec![0xFF; 5]), name()]), WRONG_TYPE),
        (8, only([vec![name()], vec![U8(1); 6]].concat()), WRONG_TYPE),
        (8, only([vec![name()], vec![U16(1); 7]].concat()), WRONG_TYPE),
        (9, Array(vec![Array(vec![U8(1), Array(vec![])])]), WRONG_TYPE),
        (9, days(1, &[(24, 1)]), REFUSED),
        (9, days(1, &[(23, 1), (7, 2)]), REFUSED),
        (9, days(1, &[(7, 0)]), REFUSED),
        (10, Octets(vec![0xFF; 11]), WRONG_TYPE),
        (10, today_at(25), REFUSED),
    ] {
        assert_eq!(head_end.set(20, CALENDAR, index, value.clone()).await, expected, "{value:?}");
    }
    assert!(codes(&meter, 3).is_empty());
}

#[tokio::test(start_paused = true)]
async fn special_days_are_written_inserted_and_deleted() {
    let meter = calm(spec());
    let mut head_end = HeadEnd::at(&meter, 48).await;
    assert_eq!(head_end.set(11, SPECIAL_DAYS, 2, Array(vec![holiday(1, 13, 1)])).await, REFUSED);
    assert_eq!(
        head_end.set(11, SPECIAL_DAYS, 2, Array(vec![holiday(1, 1, 1), holiday(1, 1, 2)])).await,
        REFUSED
    );
    head_end.set(11, SPECIAL_DAYS, 2, Array(vec![holiday(1, 1, 1), holiday(2, 3, 8)])).await.unwrap();
    head_end.invoke(11, SPECIAL_DAYS, 1, holiday(2, 5, 9)).await.unwrap();
    head_end.invoke(11, SPECIAL_DAYS, 2, U16(1)).await.unwrap();
    assert_eq!(head_end.invoke(11, SPECIAL_DAYS, 2, U16(1)).await, REFUSED);
    assert_eq!(meter.value(SPECIAL_DAYS, 2), Some(Array(vec![holiday(2, 5, 9)])));
    assert_eq!(codes(&meter, 3), [49; 3]);
}
