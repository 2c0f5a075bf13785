//! Wired M-Bus, against simulated water meters (odd addresses) and heat meters (even addresses).

mod odd_meters;
mod search;

use super::{running::*, site::*};
use meterhub::internals::{
    model::{Cause, Decimal, Utc},
    report::Balance,
};
use serde_json::json;
use sim::{Category, Line, LineSpec, Meter, MeterSpec, Protocol};
use std::time::Duration;
use tokio::time::sleep;

const MBUS: &str = "protocol = \"mbus\"";
const DAILY: &str = "1.0.98.2.0.255";
const MONTHLY: &str = "1.0.98.1.0.255";
const WATER: &str = "8.0.1.0.0.255";

fn spec(address: u16, days: u32) -> MeterSpec {
    MeterSpec { history: DAY * days, load_period: DAY, ..MeterSpec::spodes(Category::C, address) }
}

fn slow() -> LineSpec {
    LineSpec { baud: 2400, ..LineSpec::default() }
}

impl Site {
    fn mbus_meter(&self, spec: MeterSpec) -> Meter {
        Meter::speaking(Protocol::MBus, spec, &self.time)
    }

    fn add_mbus<const N: usize>(&mut self, specs: [MeterSpec; N]) -> ([Meter; N], Line) {
        let meters = specs.map(|spec| self.mbus_meter(spec));
        let line = self.add_bus("bus", slow(), &meters, MBUS);
        (meters, line)
    }

    /// The time and the first value of each row in a profile.
    fn totals(&self, meter: &Meter, profile: &str) -> Vec<(String, Decimal)> {
        let rows = self.stored(&format!("bus-{}", meter.address()), &meter.spec().serial).into_iter();
        let total = |cells: &[String]| {
            Decimal::parse(cells.iter().find(|it| !it.starts_with("0."))?.split(' ').nth(1)?)
        };
        rows.filter(|(row, _)| row.0 == profile)
            .map(|((_, time, cells), _)| (time, total(&cells).unwrap()))
            .collect()
    }
}

#[tokio::test(start_paused = true)]
async fn all_months_and_the_due_date_are_stored_once() {
    let mut site = Site::new();
    let (meters, _) = site.add_mbus([spec(17, 300), spec(18, 300)]);
    assert_eq!(site.run_once().await, 0);
    sleep(2 * DAY).await;
    site.finish_and_compare(site.time.now()).await;
    for (meter, medium) in meters.iter().zip(["water", "heat"]) {
        assert_eq!((meter.truth().len(), site.totals(meter, MONTHLY).len()), (11, 10));
        let info = site.info(&format!("bus-{}", meter.address()));
        assert_eq!((&info["complete"], &info["family"]), (&json!(true), &json!("mbus")), "{info}");
        assert_eq!(
            (&info["passport"]["manufacturer"], &info["passport"]["medium"]),
            (&json!("SIM"), &json!(medium))
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_meter_is_read_rarely_and_at_each_midnight_unless_the_schedule_names_a_profile() {
    let mut site = Site::starting("2025-12-27T10:07:00Z", "+03:00");
    let ([meter], _) = site.add_mbus([spec(17, 40)]);
    site.config += "[schedule]\nprofiles = \"15m\"\n";
    site.run_while(async {
        sleep(DAY).await;
        let before = meter.stats().requests;
        sleep(2 * DAY).await;
        // Each of six visits a day has two resets and two telegrams.
        assert_eq!(meter.stats().requests - before, 2 * 6 * 4);
        sleep(3 * DAY).await;
    })
    .await;
    site.assert_complete_but(site.time.now(), |_, _| false);
    let (days, months) = (site.totals(&meter, DAILY), site.totals(&meter, MONTHLY));
    let midnights = ["2025-12-27", "2025-12-28", "2025-12-29", "2025-12-30", "2025-12-31", "2026-01-01"];
    assert_eq!(
        Vec::from_iter(days.iter().map(|it| it.0.clone())),
        midnights.map(|it| format!("{it}T21:00:00Z"))
    );
    assert_eq!(Some(&days[4]), months.last());

    let before = site.totals(&meter, &LOAD.to_string()).len();
    site.config += "load = \"1h\"\n";
    site.run_for(5 * HOUR).await;
    assert_eq!((before, site.totals(&meter, &LOAD.to_string()).len() - before), (24, 6));
}

#[tokio::test(start_paused = true)]
async fn months_keep_their_dates_through_a_full_memory_power_cuts_clock_jumps_and_summer_time() {
    let mut site = Site::starting("2026-03-27T10:07:00Z", "Europe/Berlin");
    let zone = jiff::tz::TimeZone::get("Europe/Berlin").unwrap();
    let (meters, _) =
        site.add_mbus([17, 18].map(|it| MeterSpec { zone: zone.clone(), monthly_depth: 2, ..spec(it, 100) }));
    let began = site.time.now();
    site.run_while(async {
        sleep(3 * DAY).await;
        assert_eq!((site.cause("bus-17"), &site.info("bus-17")["clock_error"]), (None, &json!(0)));
        meters[0].set_powered(false);
        sleep(3 * DAY).await;
        meters[0].set_powered(true);
        // This meter ends March a second time.
        meters[1].shift_clock(-2 * 86_400 - 100);
        sleep(2 * DAY).await;
        meters[1].shift_clock(30 * 86_400);
        sleep(DAY).await;
    })
    .await;
    site.finish_and_compare(began).await;
    assert_eq!(meters.each_ref().map(|meter| site.totals(meter, MONTHLY).len()), [3, 5]);
}

#[tokio::test(start_paused = true)]
async fn a_bad_line_costs_no_row_by_either_kind_of_address_beside_a_dlms_meter() {
    for seed in 0..number("METERHUB_MBUS_SEEDS").unwrap_or(4) {
        let mut site = Site::starting("2026-02-28T10:07:00Z", "+03:00");
        let meters =
            [17, 18, 19].map(|address| site.mbus_meter(spec(address, if address == 18 { 300 } else { 60 })));
        let dlms = site.meter(MeterSpec { history: HOUR, ..flat(20) });
        let (noise, loss, doubling, late, echo) = (0.001, 0.05, 0.05, 0.05, seed % 2 == 0);
        let spec = LineSpec { noise, loss, doubling, late, echo, lateness: 3 * SECOND, seed, ..slow() };
        site.config += "[bus.bus]\nserial = \"/dev/bus\"\nbaud = 2400\n";
        site.add_meter("bus-17", "bus", &meters[0], &format!("{MBUS}\naddress = 17"));
        site.add_meter("bus-18", "bus", &meters[1], &format!("{MBUS}\nsecondary = \"40000018\""));
        site.add_meter("bus-19", "bus", &meters[2], &format!("{MBUS}\nsecondary = \"400000192D4D0107\""));
        let rarely = "schedule = { profiles = \"12h\", journals = \"12h\", instant = \"off\" }";
        site.add_meter("bus-20", "bus", &dlms, &format!("{READER}\naddress = 20\n{rarely}"));
        let line = Line::hdlc(spec, [&meters[..], &[dlms]].concat());
        let handle = line.clone();
        site.add_line("bus", move || Box::new(handle.connect()));
        site.run_for(DAY + 12 * HOUR).await;
        assert!(line.stats().spoilt_frames > 10);
        for meter in &meters {
            let (days, months) = (site.totals(meter, DAILY), site.totals(meter, MONTHLY));
            let (own, month) = (&days[0], months.last().unwrap());
            // A reading that has needed retries is some minutes late.
            let limit = Decimal::parse(if meter.address() == 18 { "10000000" } else { "0.02" }).unwrap();
            let is_near = !own.1.is_less_than(month.1) && own.1.minus(month.1).unwrap().is_less_than(limit);
            assert!(days.len() == 2 && own.0 == month.0 && is_near, "seed {seed}: {days:?} and {month:?}");
        }
        line.change_spec(|spec| *spec = slow());
        site.run_for(HOUR).await;
        site.assert_complete_but(site.time.now() - Duration::from_hours(13), |_, row| {
            row.overwritten.is_some()
        });
    }
}

#[tokio::test(start_paused = true)]
async fn the_status_byte_gives_a_quality_and_an_alarm_and_commands_read_or_are_rejected() {
    let mut site = Site::new();
    let ([meter], _) = site.add_mbus([spec(17, 1)]);
    site.run_with(async |unit| {
        let read = unit.done(json!({"op": "read", "objects": ["cold_water_volume", "clock"]})).await;
        let litres = meter.value(obis(WATER), 2).unwrap().as_integer().unwrap();
        let reading = read.as_array().map_or(&read["meters"][METER]["result"][0], |all| &all[0]);
        assert_eq!(
            (reading["value"].as_f64(), &reading["unit"]),
            (Some(litres as f64 / 1000.0), &json!("m3")),
            "{read}"
        );
        for operation in ["disconnect", "sync_clock"] {
            let status = unit.command(json!({"op": operation})).await;
            assert!(
                status["error"].as_str().unwrap().contains(&format!("mbus has no `{operation}`")),
                "{status}"
            );
        }
        meter.raise_alarm(0x14);
        sleep(12 * HOUR).await;
        assert_eq!(unit.alarms(), ["register battery_low"]);
    })
    .await;
    let midnight = site.stored(METER, "40000017").into_iter().find(|(row, _)| row.0 == DAILY).unwrap();
    assert_eq!(midnight.1, ["read_by_unit", "battery_low", "temporary_error"]);
}

#[tokio::test(start_paused = true)]
async fn a_silent_meter_a_shared_address_and_a_new_meter_are_told_apart() {
    let mut site = Site::new();
    let ([_, old], line) = site.add_mbus([spec(17, 40), spec(18, 40)]);
    site.config += &format!("[meter.gone]\nbus = \"bus\"\n{MBUS}\nsecondary = \"12345678\"\n");
    assert_eq!((site.run_once().await, site.cause("gone")), (1, Some(Cause::NoAnswer)));

    let new = site.mbus_meter(MeterSpec { serial: "50000018".to_owned(), ..spec(18, 70) });
    line.replace(&old, new.clone());
    site.meters.entry("bus-18".to_owned()).or_default().push(new.clone());
    site.run_once().await;
    assert_eq!(site.cause("bus-18"), Some(Cause::Replaced));
    site.assert_complete_but(site.time.now(), |_, _| false);

    line.replace(&new, site.mbus_meter(MeterSpec { serial: "60000017".to_owned(), ..spec(17, 40) }));
    let before = site.count_stored(METER);
    site.run_once().await;
    assert_eq!((site.cause(METER), site.count_stored(METER)), (Some(Cause::Garbled), before));
}

#[tokio::test(start_paused = true)]
async fn heat_and_water_each_make_a_balance_and_do_not_mix() {
    let mut site = Site::new();
    let (meters, _) = site.add_mbus([17, 18, 19, 20].map(|address| spec(address, 1)));
    for (name, feeder, meter) in [("water", 17, 19), ("heat", 18, 20), ("mixed", 19, 18)] {
        site.config += &format!("[balance.{name}]\nfeeder = \"bus-{feeder}\"\nmeters = [\"bus-{meter}\"]\n");
    }
    site.run_for(DAY + 12 * HOUR).await;
    let (config, now) = (site.load(), Utc(site.time.now().as_second()));
    let day = |name: &str| {
        json!(Balance::new(&config.balances[name], &site.store(), &config, 1, now).unwrap().days[0])
    };
    let used = |place: usize| {
        let days = site.totals(&meters[place], DAILY);
        days[1].1.minus(days[0].1).unwrap().to_string().parse::<f64>().ok().filter(|used| *used > 0.0)
    };
    for (name, unit, feeder) in [("water", "m3", 0), ("heat", "J", 1)] {
        let day = day(name);
        assert_eq!(day["unit"], unit);
        assert_eq!([day["supplied"].as_f64(), day["consumed"].as_f64()], [used(feeder), used(feeder + 2)]);
        assert!(used(feeder).is_some());
    }
    assert_eq!(day("mixed")["reasons"], json!({"bus-18": "other_energy"}));
}
