//! Energomera meters, in the IEC dialect and in the binary protocol.

use super::{
    running::{METER, obis},
    site::*,
};
use meterhub::internals::model::Cause;
use serde_json::json;
use sim::{Category, Line, LineSpec, Meter, MeterSpec, Oddity, Protocol};
use tokio::time::sleep;

const IEC: Protocol = Protocol::Energomera;
const CE: Protocol = Protocol::EnergomeraCe;
/// The models that have archives.
const MODELS: [(Protocol, Category); 5] =
    [(IEC, Category::A), (IEC, Category::B), (IEC, Category::C), (IEC, Category::D), (CE, Category::D)];
const PASSWORD: &str = "password = \"12345678\"";
const DAILY: &str = "1.0.98.2.0.255";

fn keys(meter: &Meter) -> String {
    let protocol = match meter.protocol() {
        Some(IEC) => "protocol = \"energomera\"",
        Some(_) => "protocol = \"energomera-ce\"",
        None => return format!("{READER}\naddress = {}", meter.address()),
    };
    // The meter keeps no record of its present values, so they cannot be compared with its truth.
    format!("{protocol}\naddress = {}\nschedule = {{ instant = \"off\" }}", meter.address())
}

fn spec(category: Category, address: u16) -> MeterSpec {
    MeterSpec { event_rate: 0.0, ..MeterSpec::spodes(category, address) }
}

impl Site {
    /// Meters on the serial bus `bus`, each with the `more` keys.
    fn add_energomera(&mut self, line: LineSpec, meters: &[Meter], more: &str) -> Line {
        let keys = Vec::from_iter(meters.iter().map(|meter| format!("{}\n{more}", keys(meter))));
        let meters = Vec::from_iter(meters.iter().zip(keys.iter().map(String::as_str)));
        self.add_port("bus", "hdlc", line, &meters)
    }

    /// One meter, which is `METER`.
    fn energomera(protocol: Protocol, category: Category, more: &str) -> (Self, Meter, Line) {
        let mut site = Self::new();
        let meter = Meter::speaking(protocol, spec(category, 17), &site.time);
        let line = site.add_energomera(LineSpec::default(), std::slice::from_ref(&meter), more);
        (site, meter, line)
    }

    fn every_model(&self) -> Vec<Meter> {
        let meter =
            |(address, (protocol, category))| Meter::speaking(protocol, spec(category, address), &self.time);
        (1..).zip(MODELS).map(meter).collect()
    }
}

#[tokio::test(start_paused = true)]
async fn every_model_is_read_over_midnight_on_one_wire_with_a_dlms_meter() {
    let mut site = Site::new();
    let meters = [site.every_model(), vec![site.meter(spec(Category::D, 17))]].concat();
    site.add_energomera(LineSpec { echo: true, ..LineSpec::default() }, &meters, "");
    let began = site.time.now();
    site.run_for(12 * HOUR).await;
    site.finish_and_compare(began).await;
    for meter in &meters {
        let info = site.info(&format!("bus-{}", meter.address()));
        assert!(info["complete"] == true && info["cross_check"]["agree"].as_u64() >= Some(2), "{info}");
        assert_eq!((&info["cross_check"]["disagree"], meter.stats().wrong_passwords), (&json!(0), 0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_converter_needs_no_setting_whether_it_makes_the_parity_or_not() {
    for shows_parity in [true, false] {
        let mut site = Site::new();
        let meters =
            [Meter::speaking(IEC, spec(Category::C, 1), &site.time), site.meter(spec(Category::D, 2))];
        let keys = meters.each_ref().map(keys);
        let line = LineSpec { shows_parity, ..LineSpec::default() };
        site.add_converter("bus", "hdlc", line, &[(&meters[0], &keys[0]), (&meters[1], &keys[1])]);
        let began = site.time.now();
        site.run_for(HOUR).await;
        site.finish_and_compare(began).await;
    }
}

#[tokio::test(start_paused = true)]
async fn archives_that_have_wrapped_are_read_to_their_ends() {
    for (protocol, minutes) in [(IEC, 15), (CE, 60)] {
        let mut site = Site::new();
        let (history, load_period) = (70 * DAY, minutes * MINUTE);
        let spec =
            MeterSpec { history, load_period, load_depth: 300, daily_depth: 50, ..spec(Category::C, 17) };
        let meter = Meter::speaking(protocol, spec, &site.time);
        site.add_energomera(LineSpec::default(), &[meter], "");
        site.finish_and_compare(site.time.now() + 20 * MINUTE).await;
        assert_eq!(site.info(METER)["profiles"]["monthly"]["rows"], 3);
    }
}

#[tokio::test(start_paused = true)]
async fn what_no_source_confirms_is_found_out_from_the_meter() {
    let cases = [
        (IEC, Oddity::DaysByTheirStart),
        (IEC, Oddity::WholeDaysOnly),
        (IEC, Oddity::NeedsSession),
        (IEC, Oddity::ReadsNeedPassword),
        (CE, Oddity::BinaryPeriodNumbers),
    ];
    for (protocol, oddity) in cases {
        let (site, meter, _) = Site::energomera(protocol, Category::C, PASSWORD);
        meter.set_oddity(oddity, true);
        let began = site.time.now();
        site.run_for(2 * HOUR).await;
        site.finish_and_compare(began).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_flat_without_consumption_does_not_move_its_days() {
    for is_by_start in [false, true] {
        let (site, meter, _) = Site::energomera(IEC, Category::C, "");
        meter.set_oddity(Oddity::DaysByTheirStart, is_by_start);
        meter.set_powered(false);
        sleep(3 * DAY).await;
        meter.set_powered(true);
        site.finish_and_compare(site.time.now()).await;
    }
}

#[tokio::test(start_paused = true)]
async fn power_cuts_and_clock_jumps_cost_no_row_that_the_meter_keeps() {
    let mut site = Site::new();
    let meters = site.every_model();
    site.add_energomera(LineSpec::default(), &meters, "");
    let began = site.time.now();
    site.run_while(async {
        sleep(2 * HOUR).await;
        meters.iter().for_each(|meter| meter.set_powered(false));
        sleep(30 * HOUR).await;
        meters.iter().for_each(|meter| meter.set_powered(true));
        for jump in [2 * 86_400 + 700, -5000, 400] {
            sleep(3 * HOUR + 5 * MINUTE).await;
            meters.iter().for_each(|meter| meter.shift_clock(jump));
        }
        sleep(2 * HOUR).await;
    })
    .await;
    site.finish_and_compare(began).await;
}

#[tokio::test(start_paused = true)]
async fn summer_time_begins_and_ends() {
    for (start, is_autumn) in [("2026-03-28T20:07:00Z", false), ("2026-10-24T20:07:00Z", true)] {
        let mut site = Site::starting(start, "Europe/Berlin");
        let zone = jiff::tz::TimeZone::get("Europe/Berlin").unwrap();
        let meter = |(address, (protocol, category))| {
            Meter::speaking(protocol, MeterSpec { zone: zone.clone(), ..spec(category, address) }, &site.time)
        };
        let meters = Vec::from_iter((1..).zip([MODELS[0], MODELS[2], MODELS[4]]).map(meter));
        site.add_energomera(LineSpec::default(), &meters, "");
        site.run_for(8 * HOUR).await;
        for meter in &meters {
            let stored = site.stored_buffers(&format!("bus-{}", meter.address()), &meter.spec().serial);
            let (doubted, sure): (Vec<_>, Vec<_>) =
                stored.into_iter().partition(|(_, quality)| quality.iter().any(|it| it == "time_ambiguous"));
            // The meter has one place for both passes of the repeated hour.
            let is_repeated = |time: &str| ("2026-10-25T00:30:00Z"..="2026-10-25T02:00:00Z").contains(&time);
            let mut truth =
                Vec::from_iter(meter.truth().iter().map(plain).filter(|row| !is_repeated(&row.1)));
            let mut sure = Vec::from_iter(sure.into_iter().map(|(row, _)| row));
            truth.sort();
            sure.sort();
            assert!(sure == truth, "{} rows for {} in meter {}", sure.len(), truth.len(), meter.address());
            let mut times = Vec::from_iter(doubted.iter().map(|((_, time, _), _)| &time[11..16]));
            times.sort_unstable();
            assert_eq!(times, if is_autumn { vec!["00:30", "01:00"] } else { Vec::new() });
        }
    }
}

#[tokio::test(start_paused = true)]
async fn no_late_doubled_or_damaged_answer_is_stored() {
    for seed in 0..number("METERHUB_SEEDS").unwrap_or(1) {
        let mut site = Site::new();
        // Equal models give answers that could pass for each other's.
        let meter = |(address, protocol)| Meter::speaking(protocol, spec(Category::C, address), &site.time);
        let meters = Vec::from_iter((1..).zip([IEC, IEC, CE]).map(meter));
        let (lateness, echo) = (SECOND * [3, 10, 35][seed as usize % 3], seed % 2 == 0);
        let (noise, loss, doubling, late, false_starts) = (0.001, 0.02, 0.05, 0.03, 0.02);
        let bad = LineSpec {
            noise,
            loss,
            doubling,
            late,
            false_starts,
            lateness,
            echo,
            seed,
            ..LineSpec::default()
        };
        let line = site.add_energomera(bad, &meters, "");
        let began = site.time.now();
        site.run_for(12 * HOUR).await;
        assert!(line.stats().spoilt_frames > 50);
        // The line has let rows through while it was bad.
        site.assert_complete_but(began, |_, _| true);
        line.change_spec(|spec| *spec = LineSpec::default());
        site.finish_and_compare(began).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_neighbours_answer_is_not_taken_for_the_meters_own() {
    let (site, _, line) = Site::energomera(IEC, Category::C, "");
    assert_eq!(site.run_once().await, 0);
    let (began, mut stray) = (site.time.now(), b"\x02GRAPE(9.9)\r\nGRAPE(9.9)\r\n\x03".to_vec());
    stray.push(stray[1..].iter().fold(0_u8, |sum, byte| sum.wrapping_add(*byte)) & 0x7F);
    sleep(30 * MINUTE).await;
    let turns = line.stats().turns;
    // The serial number, the date, the time and the period come before the first request for the profile.
    let interfere = async {
        while line.stats().turns < turns + 4 {
            sleep(SECOND / 1000).await;
        }
        line.inject_before_next_reply(stray);
    };
    assert_eq!(tokio::join!(site.run_once(), interfere).0, 0);
    site.assert_complete_but(site.time.now(), |_, row| row.overwritten.is_some_and(|it| it <= began));
}

#[tokio::test(start_paused = true)]
async fn a_routine_visit_is_small() {
    let mut too_large = Vec::new();
    for ((protocol, category), most) in
        MODELS.into_iter().zip([(13, 800), (13, 800), (7, 330), (7, 330), (8, 290)])
    {
        let (site, _, line) = Site::energomera(protocol, category, "");
        site.run_while(async {
            sleep(HOUR).await;
            let before = line.stats();
            sleep(4 * HOUR).await;
            let after = line.stats();
            let bytes = |stats: sim::LineStats| stats.bytes_to_meters + stats.bytes_from_meters;
            let visit = ((after.turns - before.turns) / 8, (bytes(after) - bytes(before)) / 8);
            println!(
                "{protocol:?} {category:?}: {visit:?}; the first hour: {} turns, {} bytes",
                before.turns,
                bytes(before)
            );
            too_large.extend((visit.0 > most.0 || visit.1 > most.1).then_some((protocol, category, visit)));
        })
        .await;
    }
    assert_eq!(too_large, []);
}

#[tokio::test(start_paused = true)]
async fn present_values_are_the_meters() {
    for (protocol, category) in MODELS.into_iter().chain([(CE, Category::B)]) {
        let (site, meter, _) = Site::energomera(protocol, category, "");
        let voltage = if category == Category::D { "voltage" } else { "voltage_l2" };
        let read = site.read(&["active_import_t4", "active_import_t2", voltage]).await;
        // Neither tariff is running at noon.
        let truth = meter.value(obis("1.0.1.8.2.255"), 2).unwrap().as_integer().unwrap();
        let digits =
            |value: f64| (0..=7).any(|places| (value * 10_f64.powi(places - 3)).round() == truth as f64);
        assert!(
            read[0]["value"].as_f64() == Some(0.0) && digits(read[1]["value"].as_f64().unwrap()),
            "{read}"
        );
        assert_eq!(read[1]["unit"], "Wh");
        let has_voltage = (protocol, category) != (CE, Category::D);
        assert_eq!(
            read[2]["value"]
                .as_f64()
                .is_some_and(|volts| (200.0..250.0).contains(&volts) || category == Category::A),
            has_voltage,
            "{read}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_meter_without_known_archives_is_read_by_the_unit() {
    let (site, meter, _) = Site::energomera(CE, Category::B, "");
    site.run_for(12 * HOUR).await;
    let rows = site.stored(METER, &meter.spec().serial);
    assert!(rows.iter().all(|(_, quality)| quality.iter().any(|it| it == "read_by_unit")), "{rows:?}");
    assert!(rows.iter().any(|((profile, time, _), _)| profile == DAILY && time == "2026-03-02T21:00:00Z"));
}

#[tokio::test(start_paused = true)]
async fn the_clock_is_shifted_within_the_meters_limit_and_set_beyond_it() {
    for (protocol, category) in [MODELS[0], MODELS[2], MODELS[4]] {
        let (site, meter, _) = Site::energomera(protocol, category, "control_password = \"12345678\"");
        site.run_with(async |unit| {
            sleep(15 * MINUTE).await;
            // The second error is more than the meter shifts on one day.
            for error in [-20, 20, 400, -3 * 86_400] {
                meter.shift_clock(error);
                let result = unit.done(json!({"op": "sync_clock"})).await;
                let left = meter.time().duration_since(site.time.now()).as_secs();
                assert!(
                    result["changed"] == true && left.abs() <= 2,
                    "{protocol:?} {error}: {left} {result}"
                );
            }
        })
        .await;
        assert_eq!(meter.stats().wrong_passwords, 0);
    }
}

#[tokio::test(start_paused = true)]
async fn only_the_binary_protocol_switches_a_relay() {
    let (site, meter, _) = Site::energomera(CE, Category::D, PASSWORD);
    site.run_with(async |unit| {
        for (op, is_closed) in [("disconnect", false), ("disconnect", false), ("reconnect", true)] {
            assert_eq!(unit.done(json!({"op": op})).await["connected"], is_closed);
            assert_eq!(meter.is_relay_closed(), is_closed);
        }
        assert_eq!(meter.stats().relay_commands, 2);
        meter.set_oddity(Oddity::StuckRelay, true);
        unit.assert_fails(json!({"op": "disconnect"}), "has not followed").await;
    })
    .await;
    let (site, ..) = Site::energomera(IEC, Category::C, PASSWORD);
    site.run_with(async |unit| {
        let status = unit.command(json!({"op": "disconnect"})).await;
        assert!(status["error"].as_str().unwrap().contains("has no `disconnect`"), "{status}");
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_wrong_password_is_sent_once() {
    for protocol in [IEC, CE] {
        let (site, meter, _) = Site::energomera(protocol, Category::C, "password = \"777777\"");
        meter.set_oddity(Oddity::ReadsNeedPassword, true);
        site.run_for(12 * HOUR).await;
        assert_eq!(
            (site.cause(METER), meter.stats().wrong_passwords),
            (Some(Cause::Refused), 1),
            "{protocol:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_meter_that_cannot_be_read_says_why() {
    let (site, meter, _) = Site::energomera(IEC, Category::C, "");
    meter.set_oddity(Oddity::ReadsNeedPassword, true);
    site.run_once().await;
    assert!(
        site.info(METER)["problem"]["advice"].as_str().unwrap().contains("`password`"),
        "{}",
        site.info(METER)
    );
    meter.set_reachable(false);
    site.run_once().await;
    assert_eq!(site.cause(METER), Some(Cause::NoAnswer));

    let mut site = Site::new();
    let meters = [1, 2].map(|address| Meter::speaking(IEC, spec(Category::C, address), &site.time));
    let both = [(&meters[0], "protocol = \"energomera\""), (&meters[1], &*keys(&meters[1]))];
    site.add_port("bus", "hdlc", LineSpec::default(), &both);
    assert_eq!((site.run_once().await, site.cause("bus-1")), (1, Some(Cause::WrongAddress)));
}

#[tokio::test(start_paused = true)]
async fn a_meter_is_swapped_for_another_model() {
    let (mut site, old, line) = Site::energomera(IEC, Category::C, "");
    site.run_for(2 * HOUR).await;
    let (began, spec) = (site.time.now(), MeterSpec { serial: "011695".to_owned(), ..spec(Category::A, 17) });
    let new = Meter::speaking(IEC, spec, &site.time);
    new.set_oddity(Oddity::NeedsSession, true);
    line.replace(&old, new.clone());
    site.meters.insert(METER.to_owned(), vec![new]);
    site.run_for(2 * HOUR).await;
    site.finish_and_compare(began).await;
}

#[tokio::test(start_paused = true)]
async fn the_binary_profile_of_a_new_meter_is_proven_within_hours() {
    for (seed, is_odd) in (0..12).zip([false, true].into_iter().cycle()) {
        let mut site = Site::new();
        sleep(2 * HOUR * seed).await;
        let spec = MeterSpec { history: HOUR, seed: seed.into(), ..spec(Category::D, 17) };
        let (meter, began) = (Meter::speaking(CE, spec, &site.time), site.time.now());
        meter.set_oddity(Oddity::BinaryPeriodNumbers, is_odd);
        site.add_energomera(LineSpec::default(), std::slice::from_ref(&meter), PASSWORD);
        site.run_for(20 * HOUR).await;
        assert!(site.report(METER).profiles.contains_key("load"), "{seed}: {}", site.info(METER));
        site.assert_complete_but(site.time.now() - HOUR, |_, row| row.captured < began - HOUR);
    }
}
