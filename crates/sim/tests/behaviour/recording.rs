//! What meters record, and that the truth is what goes on the wire.

use std::time::Duration;

use dlms::{AccessError, CaptureObject, Data, DateTime, Obis, unit_symbol};
use jiff::tz::{Offset, TimeZone};
use sim::{Category, Clock, Deviation, Line, LineSpec, Meter, MeterSpec, TruthCell};
use tokio::time::sleep;

use crate::head_end::*;

const SWITCHING: Obis = Obis([0, 0, 99, 98, 2, 255]);
const SNAPSHOT: Obis = Obis([1, 0, 94, 7, 0, 255]);
const RELAY: Obis = Obis([0, 0, 96, 3, 10, 255]);

fn digits(cell: &TruthCell) -> i128 {
    cell.value.replace('.', "").parse().unwrap()
}

fn codes(meter: &Meter, journal: Obis) -> Vec<i128> {
    held(meter, journal).iter().map(|row| digits(&row.cells[0])).collect()
}

fn moscow(data: &Data) -> String {
    let [high, low, month, day, _, hour, minute, second, ..] = DateTime::from_data(data).unwrap().to_bytes();
    let year = u16::from_be_bytes([high, low]);
    time(&format!("{year}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}+03")).to_string()
}

async fn assert_wire_is_truth(head_end: &mut HeadEnd, meter: &Meter, profile: Obis) {
    let columns = head_end.get(7, profile, 3).await.unwrap();
    let columns =
        columns.as_items().unwrap().iter().map(|it| CaptureObject::from_data(it).unwrap().attribute);
    let columns: Vec<_> = columns.skip(1).map(|it| (it.obis, it.index)).collect();
    let truth = held(meter, profile);
    let rows = head_end.rows(profile, None).await.unwrap();
    assert_eq!(rows.len(), truth.len(), "{profile}");
    for (row, truth) in rows.iter().zip(&truth) {
        assert_eq!(moscow(&row[0]), truth.time.to_string());
        assert_eq!(Vec::from_iter(truth.cells.iter().map(|it| (it.obis, it.attribute))), columns);
        assert_eq!(row.len(), 1 + columns.len());
        for (value, cell) in row[1..].iter().zip(&truth.cells) {
            match value.as_integer() {
                Some(integer) => assert_eq!(integer, digits(cell), "{cell:?}"),
                None => assert_eq!(moscow(value), cell.value),
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn every_buffer_of_every_family_sends_its_truth() {
    let categories = [Category::A, Category::B, Category::C, Category::D];
    let mut idis = MeterSpec::idis(17);
    idis.quirks.null_times = false;
    let specs = categories.into_iter().flat_map(|it| [MeterSpec::spodes(it, 17), MeterSpec::mercury(it, 17)]);
    for spec in specs.chain([idis]) {
        let spec = MeterSpec { history: 48 * HOUR, event_rate: 30.0, ..spec };
        let meter = Meter::new(spec, &clock());
        meter.shift_clock(5);
        meter.log_event(obis("0.0.99.98.1"), 1);
        let mut profiles: Vec<_> = meter.truth().iter().map(|row| row.profile).collect();
        profiles.sort();
        profiles.dedup();
        assert!(profiles.len() >= 6, "{profiles:?}");
        // With no time passing on the line, nothing is captured between the two looks.
        let instant = LineSpec { baud: 0, latency: Duration::ZERO, ..Default::default() };
        let line = Line::hdlc(instant, vec![meter.clone()]);
        let mut head_end = HeadEnd::open(&line, settings(&meter, 48)).await.unwrap();
        for profile in profiles {
            assert_wire_is_truth(&mut head_end, &meter, profile).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_scaler_profile_and_not_the_register_gives_a_row_its_scale() {
    let meter = Meter::new(MeterSpec::spodes(Category::B, 17), &clock());
    let mut head_end = HeadEnd::at(&meter, 32).await;
    let registers = head_end.get(7, obis("1.0.94.7.1"), 3).await.unwrap();
    let pairs = head_end.rows(obis("1.0.94.7.1"), None).await.unwrap().remove(0);
    let row = held(&meter, obis("1.0.98.1.0")).remove(0);
    for (register, pair) in registers.as_items().unwrap().iter().zip(&pairs) {
        let register = CaptureObject::from_data(register).unwrap().attribute.obis;
        let [Data::I8(scaler), Data::Enum(unit)] = pair.as_items().unwrap() else { panic!("{pair:?}") };
        let cell = row.cells.iter().find(|cell| cell.obis == register).unwrap();
        assert_eq!(cell.value.split_once('.').map_or(0, |(_, places)| places.len()), -scaler as usize);
        assert_eq!(cell.unit.as_deref(), unit_symbol(*unit));
    }
    assert_ne!(head_end.get(3, obis("1.8.0"), 3).await.unwrap(), pairs[0]);
}

#[tokio::test(start_paused = true)]
async fn a_day_of_intervals_adds_up_to_the_daily_step_of_a_flat() {
    let meter = Meter::new(MeterSpec::spodes(Category::D, 17), &clock());
    let days = held(&meter, DAILY);
    let total = |day: usize| digits(days[day].cells.iter().find(|it| it.obis == obis("1.8.0")).unwrap());
    let load = held(&meter, LOAD);
    let day: Vec<_> = load.iter().filter(|row| days[0].time < row.time && row.time <= days[1].time).collect();
    assert_eq!(day.len(), 48);
    assert_eq!(day.iter().map(|row| digits(&row.cells[0])).sum::<i128>(), total(1) - total(0));
    let kilowatt_hours = (total(1) - total(0)) / 10_000;
    assert!((3..25).contains(&kilowatt_hours), "{kilowatt_hours}");
    assert!(digits(&day[38].cells[0]) > 2 * digits(&day[6].cells[0]), "evening against night");
}

#[tokio::test(start_paused = true)]
async fn the_truth_depends_on_the_seed_and_not_on_when_it_is_asked_for() {
    let clock = clock();
    let [watched, left_alone, other] = [0, 0, 1].map(|seed| Meter::new(MeterSpec { seed, ..spec() }, &clock));
    for _ in 0..1000 {
        sleep(HOUR / 7).await;
        watched.time();
    }
    assert_eq!(watched.truth(), left_alone.truth());
    assert_ne!(watched.truth(), other.truth());
}

#[tokio::test(start_paused = true)]
async fn a_full_buffer_drops_its_oldest_row() {
    let meter = Meter::new(MeterSpec { load_depth: 10, ..spec() }, &clock());
    sleep(40 * 24 * HOUR).await;
    let rows: Vec<_> = meter.truth().into_iter().filter(|row| row.profile == LOAD).collect();
    assert_eq!(rows.len(), 43 * 48);
    assert_eq!(rows[0].overwritten, Some(rows[10].time));
    let first = HeadEnd::at(&meter, 32).await.rows(LOAD, entries(1, 1)).await.unwrap();
    assert_eq!(moscow(&first[0][0]), rows[rows.len() - 10].time.to_string());
}

#[tokio::test(start_paused = true)]
async fn a_power_cut_leaves_no_load_rows_and_fills_in_the_days() {
    let meter = Meter::new(MeterSpec { history: HOUR, ..spec() }, &clock());
    meter.set_powered(false);
    assert!(HeadEnd::open(&line(&meter), settings(&meter, 32)).await.is_err());
    sleep(48 * HOUR).await;
    meter.set_powered(true);
    sleep(HOUR).await;
    assert_eq!(held(&meter, LOAD).len(), 4);
    let days = held(&meter, DAILY);
    assert_eq!(
        Vec::from_iter(days.iter().map(|row| row.time)),
        ["2026-03-02T21:00Z", "2026-03-03T21:00Z"].map(time)
    );
    assert_eq!(days[0].cells, days[1].cells);
    assert_eq!(codes(&meter, SWITCHING), [2, 1, 2]);
}

#[tokio::test(start_paused = true)]
async fn a_clock_set_back_repeats_stamps_and_one_set_forward_skips_them() {
    let meter = Meter::new(MeterSpec { history: HOUR, ..spec() }, &clock());
    meter.shift_clock(-3600);
    sleep(HOUR).await;
    meter.shift_clock(2 * 3600);
    let stamps = held(&meter, LOAD).into_iter().map(|row| row.time.strftime("%H:%M").to_string());
    assert_eq!(Vec::from_iter(stamps), ["08:30", "09:00", "08:30", "09:00", "11:00"]);
    assert_eq!(codes(&meter, obis("0.0.99.98.3")), [3, 3]);
}

#[tokio::test(start_paused = true)]
async fn the_end_of_summer_time_repeats_a_local_hour() {
    let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
    let spec = MeterSpec { zone, deviation: Deviation::Standard, history: 30 * HOUR, ..spec() };
    let meter = Meter::new(spec, &Clock::starting_at(time("2026-10-25T23:10Z")));
    let rows = HeadEnd::at(&meter, 32).await.rows(LOAD, None).await.unwrap();
    let stamps = rows.iter().map(|row| DateTime::from_data(&row[0]).unwrap());
    let at_two = stamps.filter(|it| (it.hour, it.minute) == (Some(2), Some(0)));
    let at_two: Vec<_> = at_two.map(|it| (it.deviation, it.status)).collect();
    assert_eq!(at_two, [(Some(-120), Some(0x80)), (Some(-60), Some(0))]);
    let midnights = held(&meter, DAILY).into_iter().map(|row| Offset::UTC.to_datetime(row.time).hour());
    assert_eq!(Vec::from_iter(midnights), [22, 23]);
}

#[tokio::test(start_paused = true)]
async fn each_client_has_its_rights() {
    let meter = Meter::new(spec(), &clock());
    let denied = Err(AccessError::READ_WRITE_DENIED);
    let mut public = HeadEnd::at(&meter, 16).await;
    assert_eq!(public.get(1, obis("0.0.43.1.0"), 2).await, Ok(Data::U32(1000)));
    assert_eq!(public.get(7, LOAD, 2).await.map(drop), denied);

    let mut reader = HeadEnd::at(&meter, 32).await;
    assert_eq!(reader.invoke(70, RELAY, 1, Data::I8(0)).await, denied);
    assert_eq!(reader.invoke(8, CLOCK, 6, Data::I16(901)).await, Err(AccessError::TYPE_UNMATCHED));
    assert_eq!(reader.invoke(8, CLOCK, 6, Data::I16(-10)).await, Ok(()));
    assert_eq!(reader.invoke(7, SNAPSHOT, 2, Data::I8(0)).await, Ok(()));
    assert_wire_is_truth(&mut reader, &meter, SNAPSHOT).await;
    assert_eq!((held(&meter, SNAPSHOT).len(), meter.stats().clock_changes), (1, 1));
}

#[tokio::test(start_paused = true)]
async fn an_open_relay_stops_consumption_and_its_mode_decides_how_it_closes() {
    let meter = Meter::new(spec(), &clock());
    HeadEnd::at(&meter, 48).await.invoke(70, RELAY, 1, Data::I8(0)).await.unwrap();
    sleep(HOUR).await;
    assert_eq!(held(&meter, LOAD).pop().unwrap().cells[0].value, "0.0");

    let mut configurator = HeadEnd::new(&line(&meter), settings(&meter, 48), 3000);
    configurator.associate().await.unwrap();
    for (mode, closes) in [(3, false), (4, true)] {
        meter.set_value(RELAY, 4, Data::Enum(mode));
        configurator.invoke(70, RELAY, 2, Data::I8(0)).await.unwrap();
        assert_eq!(meter.is_relay_closed(), closes);
    }
    assert_eq!(codes(&meter, SWITCHING), [2, 3, 5, 4]);
}

#[tokio::test(start_paused = true)]
async fn reprogramming_empties_the_profile_and_keeps_the_old_truth() {
    let meter = Meter::new(spec(), &clock());
    let old = held(&meter, LOAD);
    meter.reprogram_columns(LOAD, &[(obis("32.7.0"), 2), (obis("1.29.0"), 2)]);
    meter.reprogram_scaler(obis("1.29.0"), -3);
    sleep(HOUR).await;
    assert_wire_is_truth(&mut HeadEnd::at(&meter, 32).await, &meter, LOAD).await;
    let new = held(&meter, LOAD);
    assert_eq!((new.len(), new[0].cells[1].value.split_once('.').unwrap().1.len()), (2, 3));
    assert_eq!(meter.truth().iter().find(|row| row.profile == LOAD).unwrap().cells, old[0].cells);
    assert_eq!(codes(&meter, obis("0.0.99.98.3")), [46, 65, 46, 65]);
}

#[tokio::test(start_paused = true)]
async fn a_mercury_meter_keeps_past_periods_and_can_apply_its_ratios() {
    let spec = MeterSpec::mercury(Category::B, 17);
    let meter = Meter::new(spec.clone(), &clock());
    let mut head_end = HeadEnd::at(&meter, 32).await;
    let mut value =
        async |class, code| head_end.get(class, obis(code), 2).await.unwrap().as_integer().unwrap();
    let (today, yesterday) = (value(3, "1.0.1.8.0.30").await, value(3, "1.0.1.8.0.31").await);
    assert_eq!(value(3, "1.0.1.9.0.31").await, today - yesterday);
    assert!(value(4, "0.0.1.6.0.0").await >= value(3, "0.0.1.6.131.0").await);
    assert_eq!(value(1, "0.0.135.220.0").await, 0);

    let primary = Meter::new(MeterSpec { applies_ratios: true, ..spec }, &clock());
    let watt_hours = |meter| held(meter, LOAD)[20].cells[0].value.parse::<f64>().unwrap();
    assert_eq!((watt_hours(&primary) / watt_hours(&meter)).round(), 40.0);
    assert_eq!(HeadEnd::at(&primary, 32).await.get(1, obis("0.0.135.220.0"), 2).await, Ok(Data::U8(1)));
}

#[tokio::test(start_paused = true)]
async fn an_idis_meter_flags_rows_in_its_status_column() {
    let meter = Meter::new(MeterSpec { history: Duration::ZERO, ..MeterSpec::idis(17) }, &clock());
    meter.shift_clock(1);
    sleep(HOUR / 2).await;
    meter.set_powered(false);
    meter.set_powered(true);
    sleep(HOUR / 4).await;
    assert_eq!(codes(&meter, LOAD), [0x20, 0, 0x80]);
    assert_eq!(codes(&meter, obis("0.0.99.98.0")), [2, 4, 5, 1, 2]);
}
