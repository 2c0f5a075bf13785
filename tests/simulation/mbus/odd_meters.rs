//! Water meters whose telegrams are written out here.

use super::*;
use std::sync::{Arc, Mutex};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

const HEADER: &str = "72 78563412 2d2c 01 07 05 00 0000";
const VOLUME: &str = "0c13 00500000";
const DUE_DATE: &str = "0.0.98.1.0.255";
const INSTANT: &str = "0.0.21.0.0.255";

/// A site with one meter. `answer` is given the number of the readout and that of the request within it. It
/// returns the CI and the data, or nothing for silence.
fn site_with(answer: impl Fn(usize, usize) -> String + Send + Sync + 'static) -> Site {
    let (mut site, answer, readouts) = (Site::new(), Arc::new(answer), Arc::new(Mutex::new(0)));
    site.config +=
        &format!("[bus.bus]\nserial = \"/dev/bus\"\n{MBUS}\n[meter.{METER}]\nbus = \"bus\"\naddress = 17\n");
    site.add_line("bus", move || {
        let ((near, mut far), answer, readouts) = (tokio::io::duplex(1024), answer.clone(), readouts.clone());
        tokio::spawn(async move {
            let (mut request, mut place) = ([0; 5], 0);
            while far.read_exact(&mut request).await.is_ok() {
                let reply = if request[1] == 0x40 {
                    *readouts.lock().unwrap() += usize::from(std::mem::take(&mut place) > 0);
                    vec![0xE5]
                } else {
                    place += 1;
                    frame(&answer(*readouts.lock().unwrap(), place - 1))
                };
                let _ = far.write_all(&reply).await;
            }
        });
        Box::new(near)
    });
    site
}

fn frame(data: &str) -> Vec<u8> {
    let body = hex::decode(format!("0811{}", data.replace(' ', ""))).unwrap();
    let (length, sum) = (body.len() as u8, body.iter().fold(0_u8, |sum, byte| sum.wrapping_add(*byte)));
    if data.is_empty() {
        Vec::new()
    } else {
        [&[0x68, length, length, 0x68], &body[..], &[sum, 0x16]].concat()
    }
}

/// Each row of a profile as one line. Present values have no time.
fn rows(site: &Site, profile: &str) -> Vec<String> {
    let line = |((_, time, cells), quality): (Plain, Vec<String>)| {
        let time = [time].into_iter().filter(|_| profile != INSTANT);
        let quality = quality.into_iter().filter(|it| it != "time_of_reading");
        let cells = cells.into_iter().filter(|it| !it.starts_with("0.0.96.10.1"));
        Vec::from_iter(time.chain(cells).chain(quality).map(|it| it.trim().replace(":2", ""))).join(", ")
    };
    site.stored(METER, "12345678").into_iter().filter(|(row, _)| row.0 == profile).map(line).collect()
}

#[tokio::test(start_paused = true)]
async fn errors_encryption_and_other_layouts_get_a_diagnosis_and_store_nothing() {
    let cases = [
        ("70 09", Cause::RequestFailed, "application error 9: it has been read too often"),
        ("70 02", Cause::BadData, "application error 2"),
        (
            "72 78563412 2d2c 01 07 05 00 1005 0c13 00500000 0c13 00500000 02 3b 0000",
            Cause::BadData,
            "encrypted, in mode 5",
        ),
        ("73 78563412 0a 00 e97e 01000000 35010000", Cause::BadData, "CI 73"),
        ("78 0c13 00500000", Cause::BadData, "CI 78"),
    ];
    for (answer, cause, detail) in cases {
        let site = site_with(move |_, _| answer.to_owned());
        assert_eq!((site.run_once().await, site.count_stored(METER)), (1, 0));
        let problem = site.report(METER).problem.unwrap();
        assert!(problem.cause == cause && problem.detail.contains(detail), "{problem}");
    }
}

#[tokio::test(start_paused = true)]
async fn odd_records_cost_no_others_and_none_passes_for_the_volume() {
    let odd = "0c9345 01000000 0a3b bdeb 01ff13 07 4c13 00400000 0a5a 3402 0a5a 3502";
    let site = site_with(move |_, _| format!("{HEADER} {odd} {VOLUME} 0d13 fb 00"));
    assert_eq!(site.run_once().await, 0);
    let expected = "mbus_volume_x45 0.001, 8.0.2.0.0.255  m3/h, mbus_vif_ff13 7, mbus_volume*1 4.000 m3, \
                    mbus_flow_temperature 23.4 °C, mbus_flow_temperature_2 23.5 °C, 8.0.1.0.0.255 5.000 m3, \
                    mbus_undecoded 0d13fb00";
    assert_eq!(rows(&site, INSTANT), [expected]);
}

#[tokio::test(start_paused = true)]
async fn a_stored_value_is_a_row_only_under_a_date_that_has_passed() {
    // The clock shows 2 March 2026. The due date, 31 December, comes with the next one.
    let due = "046d 070d4233 4c13 00100000 426c 3f3c 42ec7e 5f3c";
    // 15 January; 31 January at 23:59; 1 February again; 1 January 2027; 1 January of the year 0; not yet.
    let dates =
        ["82016c 4f31", "c4016d 3b175f31", "82026c 4132", "c2026c 6131", "82036c 0101", "c2036c 0000"];
    let values =
        "8c0113 00200000 cc0113 00300000 8c0213 00300000 cc0213 01000000 8c0313 02000000 cc0313 00000000";
    let site = site_with(move |_, _| format!("{HEADER} {due} {values} {}", dates.concat()));
    for _ in 0..2 {
        assert_eq!(site.run_once().await, 0);
        sleep(DAY).await;
    }
    assert_eq!(rows(&site, DUE_DATE), ["2025-12-31T21:00:00Z, 8.0.1.2.0.255 1.000 m3"]);
    let months = [
        "2026-01-14T21:00:00Z, 8.0.1.0.0.255 2.000 m3, clock_doubtful",
        "2026-01-31T21:00:00Z, 8.0.1.0.0.255 3.000 m3",
    ];
    assert_eq!(rows(&site, MONTHLY), months);
    assert!(rows(&site, INSTANT)[0].contains("mbus_volume*5 0.001 m3, mbus_volume*6 0.002 m3"));
}

#[tokio::test(start_paused = true)]
async fn a_month_that_turns_between_the_date_and_its_value_gives_no_wrong_row() {
    let site = site_with(|readout, place| match (readout, place) {
        (0..=2, 0) => format!("{HEADER} {VOLUME} 82016c 4132 1f"),
        (0 | 1, _) => format!("{HEADER} 8c0113 00300000"),
        (_, 0) => format!("{HEADER} {VOLUME} 82016c 4133 1f"),
        _ => format!("{HEADER} 8c0113 00400000"),
    });
    assert_eq!((site.run_once().await, site.run_once().await), (0, 0));
    let months =
        ["2026-01-31T21:00:00Z, 8.0.1.0.0.255 3.000 m3", "2026-02-28T21:00:00Z, 8.0.1.0.0.255 4.000 m3"];
    assert_eq!(rows(&site, MONTHLY), months);
}

#[tokio::test(start_paused = true)]
async fn a_readout_that_breaks_off_or_never_ends_is_stored_and_not_called_complete() {
    let first = format!("{HEADER} {VOLUME} 4c13 00100000 426c 3f3c 1f");
    for is_endless in [false, true] {
        let first = first.clone();
        let site = site_with(move |_, place| match place {
            0 => first.clone(),
            _ if is_endless => format!("{HEADER} 01ff{place:02x} 00 1f"),
            _ => String::new(),
        });
        site.run_once().await;
        assert!(rows(&site, INSTANT)[0].starts_with("8.0.1.0.0.255 5.000 m3"));
        assert_eq!((rows(&site, DUE_DATE).len(), &site.info(METER)["complete"]), (1, &json!(false)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_period_that_a_rationed_second_readout_cannot_confirm_waits_for_the_next_visit() {
    let site = site_with(|readout, _| match readout {
        // The date is damaged, and the checksum does not show it.
        0 => format!("{HEADER} {VOLUME} 4c13 00100000 426c 3f3a"),
        1 => "70 09".to_owned(),
        _ => format!("{HEADER} {VOLUME} 4c13 00100000 426c 3f3c"),
    });
    site.run_for(HOUR).await;
    assert_eq!(rows(&site, DUE_DATE), ["2025-12-31T21:00:00Z, 8.0.1.2.0.255 1.000 m3"]);
    assert_eq!(site.info(METER)["complete"], true);
}

#[tokio::test(start_paused = true)]
async fn telegrams_with_only_the_makers_data_do_not_hide_those_after_them() {
    let site = site_with(|_, place| {
        let records = [&format!("{VOLUME} 1f"), "1f aa", "1f bb", "1f cc", "426c 3f3c 4c13 00400000"];
        format!("{HEADER} {}", records[place.min(4)])
    });
    assert_eq!(site.run_once().await, 0);
    assert_eq!(rows(&site, DUE_DATE).len(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_meter_that_repeats_itself_and_loses_every_second_request_does_not_keep_the_line() {
    let site =
        site_with(|_, place| if place % 2 == 1 { String::new() } else { format!("{HEADER} {VOLUME} 1f") });
    let began = site.time.now();
    site.run_once().await;
    assert!(site.time.now() < began + HOUR);
}

#[tokio::test(start_paused = true)]
async fn totals_that_fall_to_zero_are_no_reading() {
    let volume = Arc::new(Mutex::new(VOLUME));
    let shown = volume.clone();
    let site = site_with(move |_, _| format!("{HEADER} {}", shown.lock().unwrap()));
    let midnights = || rows(&site, "1.0.98.2.0.255").len();
    for (records, count) in [(VOLUME, 1), ("0c13 00000000", 1), (VOLUME, 2)] {
        *volume.lock().unwrap() = records;
        site.run_for(DAY).await;
        assert_eq!(midnights(), count);
    }
}
