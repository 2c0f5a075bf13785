//! ARGO heat meters.

use dlms::{AccessError, CaptureObject, Data};
use sim::{Meter, MeterSpec, TruthRow};
use tokio::time::sleep;

use crate::head_end::*;

fn argo(channels: u8) -> Meter {
    Meter::new(MeterSpec::argo(channels, 17), &clock())
}

fn number(row: &TruthRow, code: &str) -> f64 {
    row.cells.iter().find(|cell| cell.obis == obis(code)).unwrap().value.parse().unwrap()
}

#[tokio::test(start_paused = true)]
async fn profiles_have_the_columns_and_classes_of_the_tables() {
    let meter = argo(1);
    let mut head_end = HeadEnd::at(&meter, 32).await;
    for (profile, classes) in [
        ("6.0.94.7.0", "83311133333333333133333"),
        ("6.0.98.3.0", "83333111333333333"),
        ("6.0.98.2.0", "83333111333333333"),
        ("6.0.98.1.0", "83333333333333"),
        ("6.0.99.1.3", "83333333333333"),
        ("0.0.99.98.7", "81"),
    ] {
        let columns = head_end.get(7, obis(profile), 3).await.unwrap();
        let class = |column| CaptureObject::from_data(column).unwrap().attribute.class.to_string();
        assert_eq!(String::from_iter(columns.as_items().unwrap().iter().map(class)), classes, "{profile}");
    }
    let current = head_end.rows(obis("6.0.94.7.0"), None).await.unwrap();
    assert!(matches!(current[0][3], Data::F32(64.0..76.0)), "{current:?}");
    assert_eq!(head_end.rows(obis("6.0.98.3.0"), None).await.unwrap().len(), 72);
}

#[tokio::test(start_paused = true)]
async fn hours_add_up_to_the_day_and_heat_follows_from_mass_and_temperatures() {
    let meter = argo(1);
    let day = held(&meter, obis("6.0.98.2.0")).pop().unwrap();
    let mut hours = held(&meter, obis("6.0.98.3.0"));
    hours.retain(|row| day.time - 24 * HOUR < row.time && row.time <= day.time);
    let heat = number(&day, "6.0.1.8.0");
    assert_eq!(hours.iter().map(|row| number(row, "6.0.1.8.0")).sum::<f64>(), heat);
    let kelvins = number(&day, "6.0.10.8.0") - number(&day, "6.0.11.8.0");
    assert!((heat / (number(&day, "6.0.3.8.0") * kelvins) - 4184.0).abs() < 20.0);
    let units = Vec::from_iter(day.cells[..8].iter().map(|cell| cell.unit.clone().unwrap()));
    assert_eq!(units, ["J", "J", "kg", "m3", "°C", "°C", "Pa", "h"]);
}

#[tokio::test(start_paused = true)]
async fn periods_end_on_their_days_and_count_the_time_without_power() {
    let meter = argo(1);
    meter.set_powered(false);
    sleep(2 * HOUR).await;
    meter.set_powered(true);
    sleep(31 * 24 * HOUR).await;
    for (profile, end) in [("6.0.98.1.0", "04-01"), ("6.0.99.1.1", "03-25"), ("6.0.99.1.2", "04-01")] {
        let row = held(&meter, obis(profile)).pop().unwrap();
        assert_eq!((row.time, number(&row, "0.0.96.8.10")), (time(&format!("2026-{end}T00:00+03")), 2.0));
    }
}

#[tokio::test(start_paused = true)]
async fn several_channels_are_numbered_from_one() {
    let meter = argo(2);
    let mut head_end = HeadEnd::at(&meter, 32).await;
    assert_eq!(head_end.rows(obis("6.0.98.3.0"), None).await, Err(AccessError::OBJECT_UNDEFINED));
    assert_eq!(head_end.rows(obis("6.1.99.1.2"), None).await, Err(AccessError::OBJECT_UNDEFINED));
    assert!(head_end.rows(obis("0.2.99.98.1"), None).await.is_ok());
    let first = head_end.rows(obis("6.1.98.2.0"), None).await.unwrap();
    assert_ne!(head_end.rows(obis("6.2.98.2.0"), None).await.unwrap(), first);
}
