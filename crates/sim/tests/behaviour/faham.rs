//! FAHAM-2 meters over DLMS.

use std::time::Duration;

use dlms::client::{Reply, Request, Settings};
use dlms::security::{Authentication, Form};
use dlms::{AccessError, Attribute, CaptureObject, Data, DateTime, Obis, Selection};
use sim::{Meter, MeterSpec, TruthRow};
use tokio::time::sleep;

use crate::head_end::*;

const BILLING: Obis = Obis([0, 0, 98, 1, 0, 255]);

fn faham(phases: u8) -> Meter {
    Meter::new(MeterSpec { event_rate: 0.0, ..MeterSpec::faham(phases, 17) }, &clock())
}

fn values(row: &TruthRow) -> Vec<&str> {
    row.cells.iter().map(|cell| cell.value.as_str()).collect()
}

fn newest(meter: &Meter, profile: &str) -> String {
    values(held(meter, obis(profile)).last().unwrap()).join(" ")
}

fn set(class: u16, obis: Obis, value: Data) -> Request {
    Request::Set(vec![(Attribute { class, obis, index: 2 }, value)])
}

#[tokio::test(start_paused = true)]
async fn profiles_have_the_columns_of_the_table() {
    for (phases, profile, rows, columns) in [
        (1, "1.0.99.1.0", 288, 10),
        (1, "1.0.99.2.0", 3, 10),
        (3, "1.0.99.1.0", 288, 7),
        (3, "1.0.99.2.0", 3, 12),
        (3, "1.0.99.133.0", 288, 42),
    ] {
        let found = HeadEnd::at(&faham(phases), 1).await.rows(obis(profile), None).await.unwrap();
        assert_eq!((found.len(), found[0].len()), (rows, columns), "{profile}");
    }
    let missing = HeadEnd::at(&faham(1), 1).await.rows(obis("1.0.99.133.0"), None).await;
    assert_eq!(missing, Err(AccessError::OBJECT_UNDEFINED));
    for row in held(&faham(3), obis("1.0.99.133.0")) {
        let volts: Vec<f64> = values(&row)[1..4].iter().map(|value| value.parse().unwrap()).collect();
        assert!(220.0 < volts[2] && volts[2] <= volts[0] && volts[0] <= volts[1], "{volts:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn billing_periods_end_with_the_jalali_month_or_on_request() {
    let meter = faham(3);
    sleep(20 * 24 * HOUR).await;
    let row = held(&meter, BILLING).remove(0);
    assert_eq!((row.time, row.cells.len()), (time("2026-03-21T00:00+03:30"), 19));
    let [import, export, combined] = [0, 1, 4].map(|at| row.cells[at].value.parse::<u64>().unwrap());
    assert!(export > 0 && combined - import - export <= 1);

    HeadEnd::at(&meter, 1).await.invoke(9, obis("0.0.10.0.1"), 1, Data::U16(1)).await.unwrap();
    assert_eq!(held(&meter, BILLING).len(), 2);
}

#[tokio::test(start_paused = true)]
async fn each_client_sees_its_own_column_of_the_table() {
    let meter = faham(3);
    let denied = Err(AccessError::READ_WRITE_DENIED);
    let mut public = HeadEnd::at(&meter, 16).await;
    assert_eq!(public.get(1, obis("1.0.0.0.0"), 2).await, Ok(Data::Octets(b"11079898000017".into())));
    assert_eq!(public.get(8, CLOCK, 2).await, denied);
    let mut reader = HeadEnd::at(&meter, 2).await;
    assert!(reader.get(3, obis("1.8.0"), 2).await.is_ok());
    assert_eq!(reader.get(7, LOAD, 2).await, denied);
    assert!(HeadEnd::open(&line(&meter), settings(&meter, 32)).await.is_err());

    let mut writer = Settings { client: 102, authentication: Authentication::None, ..settings(&meter, 1) };
    writer.ciphering.as_mut().unwrap().form = Form::GeneralGlobal;
    let mut writer = HeadEnd::new(&line(&meter), writer, 2000);
    writer.run(Request::Connect).await.unwrap();
    writer.run(Request::AssumeAssociated).await.unwrap();
    assert_eq!(writer.run(set(3, obis("12.31.0"), Data::U16(190))).await, Ok(Reply::Set(vec![Ok(())])));
    assert_eq!(newest(&meter, "0.0.99.98.0"), "47 25");
}

#[tokio::test(start_paused = true)]
async fn lists_hold_eight_items() {
    let meter = faham(1);
    // Refused a list, the client asks for each item by itself.
    for (max_list, requests) in [(8, 1), (9, 10)] {
        let mut head_end =
            HeadEnd::new(&line(&meter), Settings { max_list, ..settings(&meter, 1) }, 2000 * max_list as u32);
        head_end.associate().await.unwrap();
        let gets = vec![Attribute { class: 8, obis: CLOCK, index: 2 }.into(); max_list];
        let before = meter.stats().requests;
        head_end.run(Request::Get(gets)).await.unwrap();
        assert_eq!(meter.stats().requests - before, requests);
    }
}

#[tokio::test(start_paused = true)]
async fn ranges_work_in_either_calendar_and_entries_only_on_load_profiles() {
    for (jalali_dates, date) in [(false, (2026, 3, 1)), (true, (1404, 12, 10))] {
        let mut spec = MeterSpec::faham(1, 17);
        (spec.quirks.jalali_dates, spec.quirks.no_entry_access) = (jalali_dates, false);
        let mut head_end = HeadEnd::at(&Meter::new(spec, &clock()), 1).await;
        let (year, month, day) = (Some(date.0), Some(date.1), Some(date.2));
        let at = |hour| DateTime { year, month, day, hour: Some(hour), ..DateTime::default() }.to_data();
        let by = CaptureObject::from(Attribute { class: 8, obis: CLOCK, index: 2 });
        let range = Selection::Range { by, from: at(1), to: at(2), columns: Vec::new() };
        let rows = head_end.rows(LOAD, Some(range)).await.unwrap();
        let first = DateTime::from_data(&rows[0][0]).unwrap();
        assert_eq!((rows.len(), first.year, first.day, first.deviation), (5, year, day, None));
        assert_eq!(head_end.rows(LOAD, entries(1, 2)).await.unwrap().len(), 2);
        assert_eq!(head_end.rows(obis("0.0.99.98.0"), entries(1, 2)).await, Err(AccessError::OTHER_REASON));
    }
}

#[tokio::test(start_paused = true)]
async fn power_cuts_and_errors_show_in_logs_counters_and_rows() {
    let meter = faham(1);
    meter.set_powered(false);
    sleep(Duration::from_mins(10)).await;
    meter.set_powered(true);
    meter.flag_rows(0x04);
    meter.set_value(obis("0.0.97.97.0"), 2, Data::U32(0x100D0));
    sleep(Duration::from_mins(15)).await;
    assert_eq!(newest(&meter, "1.0.99.97.0"), "210 600");
    assert!(newest(&meter, "1.0.99.1.0").starts_with("132 "));
    sleep(12 * HOUR).await;
    assert!(newest(&meter, "1.0.99.2.0").ends_with(" 65744"));

    let mut head_end = HeadEnd::at(&meter, 1).await;
    assert_eq!(head_end.get(1, obis("0.0.96.7.9"), 2).await, Ok(Data::U16(1)));
    assert_eq!(head_end.get(1, obis("0.0.96.11.1"), 2).await, Ok(Data::Enum(255)));
    head_end.run(set(1, obis("0.0.97.97.0"), Data::U32(0))).await.unwrap();
    assert_eq!(newest(&meter, "0.0.99.98.0"), "10 0");
    assert!(HeadEnd::open(&line(&meter), settings(&meter, 1)).await.is_err());
    assert_eq!(newest(&meter, "0.0.99.98.1"), "50");
}

#[tokio::test(start_paused = true)]
async fn a_sag_ends_with_its_magnitude_and_duration() {
    let meter = Meter::new(MeterSpec { event_rate: 5.0, ..MeterSpec::faham(1, 17) }, &clock());
    let log = held(&meter, obis("0.0.99.98.4"));
    let [start, end] = ["76", "217"].map(|code| log.iter().find(|row| values(row)[0] == code).unwrap());
    assert_eq!(values(end)[1..], ["179", &end.time.duration_since(start.time).as_secs().to_string()]);
}
