//! The switches that change objects, rows and times.

use dlms::{AccessError, Attribute, CaptureObject, Data, DateTime, Selection};
use sim::{Deviation, Garble, Meter, MeterSpec, Number, Quirks, ScalerProfiles, Text};

use crate::head_end::*;

async fn first_rows(change: impl FnOnce(&mut Quirks)) -> Vec<Vec<Data>> {
    HeadEnd::at(&quirky(change), 32).await.rows(LOAD, entries(1, 4)).await.unwrap()
}

fn stamp(row: &[Data]) -> DateTime {
    DateTime::from_data(&row[0]).unwrap()
}

/// From 08:00 to 09:00 on the present day.
fn morning(deviation: Option<i16>, columns: Vec<CaptureObject>) -> Option<Selection> {
    let date = DateTime { year: Some(2026), month: Some(3), day: Some(2), deviation, ..DateTime::default() };
    let [from, to] = [8, 9].map(|hour| DateTime { hour: Some(hour), ..date }.to_data());
    Some(Selection::Range { by: Attribute { class: 8, obis: CLOCK, index: 2 }.into(), from, to, columns })
}

#[tokio::test(start_paused = true)]
async fn deviation_conventions_and_local_ranges() {
    for (deviation, local_ranges, written, first_hour) in [
        (Deviation::Standard, false, Some(-180), 11),
        (Deviation::Inverted, false, Some(180), 11),
        (Deviation::Inverted, true, Some(180), 8),
        (Deviation::Unspecified, false, None, 8),
    ] {
        let mut spec = MeterSpec { deviation, ..spec() };
        spec.quirks.range_in_local_time = local_ranges;
        let mut head_end = HeadEnd::at(&Meter::new(spec, &clock()), 32).await;
        let rows = head_end.rows(LOAD, morning(Some(0), vec![])).await.unwrap();
        assert_eq!(
            (rows.len(), stamp(&rows[0]).deviation, stamp(&rows[0]).hour),
            (3, written, Some(first_hour))
        );
    }
}

#[tokio::test(start_paused = true)]
async fn vague_invalid_and_wrong_times() {
    let vague = stamp(&first_rows(|it| it.vague_times = true).await[0]);
    assert_eq!((vague.weekday, vague.hundredths, vague.status), (None, None, None));
    assert_eq!(stamp(&first_rows(|it| it.invalid_clock = true).await[0]).status, Some(1));
    assert_eq!(quirky(|it| it.clock_error = -420).time(), time("2026-03-02T09:03Z"));
}

#[tokio::test(start_paused = true)]
async fn each_kind_of_selection_can_be_missing_alone() {
    let column = Attribute { class: 3, obis: obis("2.29.0"), index: 2 }.into();
    for missing in 0..3 {
        let meter = quirky(|it| {
            [it.no_range_access, it.no_entry_access, it.no_column_selection] =
                [0, 1, 2].map(|n| n == missing);
        });
        let mut head_end = HeadEnd::at(&meter, 32).await;
        let mut widths = Vec::new();
        for selection in [morning(None, vec![]), entries(1, 2), morning(None, vec![column])] {
            widths.push(head_end.rows(LOAD, selection).await.map(|rows| rows[0].len()));
        }
        let refused = Err(AccessError::OTHER_REASON);
        assert_eq!(
            widths,
            [[refused, Ok(5), refused], [Ok(5), refused, Ok(1)], [Ok(5), Ok(5), refused]][missing]
        );
    }
}

#[tokio::test(start_paused = true)]
async fn null_times_give_way_to_a_stamp_after_an_absent_row() {
    let rows = first_rows(|it| (it.null_times, it.absent_row_every) = (true, Some(3))).await;
    assert_eq!(Vec::from_iter(rows.iter().map(|row| row[0] == Data::Null)), [false, true, false, true]);
}

#[tokio::test(start_paused = true)]
async fn newest_first_and_errors_for_no_rows() {
    let rows = first_rows(|it| it.newest_first = true).await;
    assert_eq!([stamp(&rows[0]).hour, stamp(&rows[1]).hour], [Some(12), Some(11)]);

    let meter = quirky(|_| ());
    let mut head_end = HeadEnd::at(&meter, 32).await;
    assert_eq!(head_end.rows(LOAD, entries(999, 0)).await, Ok(vec![]));
    meter.change_quirks(|it| it.empty_is_error = Some(AccessError::OBJECT_UNAVAILABLE));
    assert_eq!(head_end.rows(LOAD, entries(999, 0)).await, Err(AccessError::OBJECT_UNAVAILABLE));
}

#[tokio::test(start_paused = true)]
async fn other_columns_types_and_cells() {
    let meter = quirky(|it| (it.load_totals, it.status_column, it.absolute_energy) = (true, true, true));
    assert_eq!(meter.columns(LOAD)[..3], ["0.0.96.10.1", "15.8.0", "2.8.0"].map(|code| (obis(code), 2)));

    let meter = quirky(|it| (it.energy_type, it.energy_scaler) = (Some(Number::F32), Some(0)));
    let rows = HeadEnd::at(&meter, 32).await.rows(LOAD, entries(1, 1)).await.unwrap();
    assert_eq!(rows[0][1], Data::F32(held(&meter, LOAD)[0].cells[0].value.parse().unwrap()));

    let plain = first_rows(|_| ()).await.remove(0).remove(1);
    let scale = Data::Structure(vec![Data::I8(-1), Data::Enum(30)]);
    let whole = Data::Structure(vec![obis("1.29.0").to_data(), plain, scale]);
    assert_eq!(first_rows(|it| it.structured_cells = true).await[0][1], whole);
    assert!(first_rows(|it| it.flag_bytes = true).await.iter().all(|row| row[1].to_bytes().contains(&0x7E)));
}

#[tokio::test(start_paused = true)]
async fn styles_of_scaler_profile() {
    for (style, units, is_named) in [
        (ScalerProfiles::Standard, Ok(vec![30, 30, 32, 32]), true),
        (ScalerProfiles::Reversed, Ok(vec![32, 32, 30, 30]), true),
        (ScalerProfiles::WithClock, Ok(vec![255, 30, 30, 32, 32]), true),
        (ScalerProfiles::Unnamed, Ok(vec![255, 30, 30, 32, 32]), false),
        (ScalerProfiles::Absent, Err(AccessError::OBJECT_UNDEFINED), false),
    ] {
        let mut head_end = HeadEnd::at(&quirky(|it| it.scaler_profiles = style), 32).await;
        let unit = |pair: &Data| pair.as_items().unwrap()[1].as_integer().unwrap();
        let rows = head_end.rows(obis("1.0.94.7.4"), None).await;
        assert_eq!(rows.map(|rows| rows[0].iter().map(unit).collect()), units);
        assert_eq!(head_end.get(7, obis("1.0.94.7.4"), 3).await.is_ok(), is_named);
    }
}

#[tokio::test(start_paused = true)]
async fn garbling_spoils_one_profile_only() {
    use Garble::*;
    let buffer = || Attribute { class: 7, obis: DAILY, index: 2 }.into();
    let whole = HeadEnd::at(&quirky(|_| ()), 32).await.try_get(buffer()).await;
    for how in [Truncated, ShortRow, ImpossibleTime, NotAnArray, TooDeep, Oversized] {
        let meter = quirky(|it| it.garbled = Some((DAILY, how)));
        let settings = dlms::client::Settings { max_reply: 20_000, ..settings(&meter, 32) };
        let spoilt = HeadEnd::open(&line(&meter), settings).await.unwrap().try_get(buffer()).await;
        assert_ne!(spoilt, whole);
        assert_eq!(spoilt.is_err(), matches!(how, Truncated | TooDeep | Oversized), "{how:?}");
        assert_eq!(
            HeadEnd::at(&meter, 32).await.rows(LOAD, entries(1, 4)).await,
            Ok(first_rows(|_| ()).await)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn text_missing_objects_and_unlisted_rights() {
    let kind = obis("0.0.96.1.1");
    for (text, expected) in [
        (Text::Visible, Data::Visible(b"SIM-C".into())),
        (Text::Padded, Data::Octets([&b"SIM-C"[..], &[0; 19]].concat())),
        (Text::Windows1251, Data::Octets(b"\xD1\xF7\xE5\xF2\xF7\xE8\xEA-C".into())),
    ] {
        assert_eq!(HeadEnd::at(&quirky(|it| it.text = text), 32).await.get(1, kind, 2).await, Ok(expected));
    }

    let meter = quirky(|it| {
        it.missing = vec![(kind, AccessError::OBJECT_UNDEFINED), (DAILY, AccessError::OBJECT_UNAVAILABLE)];
        (it.lists_no_rights, it.numeric_serial) = (true, true);
    });
    let mut head_end = HeadEnd::at(&meter, 32).await;
    assert_eq!(head_end.get(1, obis("0.0.96.1.0"), 2).await, Ok(Data::U32(40_000_017)));
    assert_eq!(head_end.get(7, DAILY, 3).await, Err(AccessError::OBJECT_UNAVAILABLE));
    assert_eq!(meter.stats().missing_objects, 1);
    let list = head_end.get(15, obis("0.0.40.0.0"), 2).await.unwrap().to_bytes();
    assert!(contains(&list, &DAILY.0) && !contains(&list, &kind.0));
    assert!(!contains(&list, &[0x0F, 2, 0x16, 1]), "a right to read attribute 2");
}
