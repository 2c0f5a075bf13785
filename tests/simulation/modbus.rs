//! Modbus meters on good and bad lines.

use super::{running::*, site::*};
use dlms::Data;
use meterhub::internals::model::Cause;
use serde_json::json;
use sim::{Category, Line, LineSpec, Meter, MeterSpec, Protocol};
use std::collections::BTreeMap;
use tokio::time::sleep;

pub(super) const SDM630: &str = "protocol = \"modbus\"\nfamily = \"sdm630\"";
const OWN_MAP: &str = "protocol = \"modbus\"\nfamily = \"own\"";
pub(super) const IMPORT: &str = "1.0.1.8.0.255";

impl Site {
    pub(super) fn sdm630(&self, address: u16) -> Meter {
        Meter::speaking(Protocol::Modbus, calm(MeterSpec::spodes(Category::C, address)), &self.time)
    }

    /// Adds the meter `bus-17`.
    pub(super) fn add_sdm630(&mut self, spec: LineSpec, keys: &str) -> (Meter, Line) {
        let meter = self.sdm630(17);
        let line = self.add_bus("bus", spec, std::slice::from_ref(&meter), keys);
        (meter, line)
    }

    /// Writes the family `own`, which is the SDM630 with other keys under `[modbus]`.
    fn change_map(&self, keys: &str) {
        let folder = self.path().join("families");
        std::fs::create_dir_all(&folder).unwrap();
        std::fs::write(folder.join("own.toml"), format!("extends = \"sdm630\"\n[modbus]\n{keys}")).unwrap();
    }
}

/// What the meter shows now, in the unit that is stored.
pub(super) fn shown(meter: &Meter, code: &str) -> f64 {
    let Some(Data::F32(value)) = meter.value(obis(code), 2) else { panic!("no value {code}") };
    format!("{value}e{}", if obis(code).0[3] == 8 { 3 } else { 0 }).parse().unwrap()
}

/// The numbers among a stored row's cells, by their codes.
pub(super) fn numbers(cells: &[String]) -> BTreeMap<String, f64> {
    let number = |cell: &String| {
        let (code, rest) = cell.split_once(":2 ")?;
        Some((code.to_owned(), rest.split(' ').next()?.parse().ok()?))
    };
    cells.iter().filter_map(number).collect()
}

#[tokio::test(start_paused = true)]
async fn it_shares_a_wire_with_a_dlms_meter_and_is_read_by_name() {
    let mut site = Site::new();
    let (modbus, dlms) = (site.sdm630(17), site.meter(flat(18)));
    let keys = [format!("address = 17\n{SDM630}"), format!("address = 18\n{READER}")];
    site.add_port("bus", "hdlc", LineSpec::default(), &[(&modbus, &keys[0]), (&dlms, &keys[1])]);
    site.run_with(async |unit| {
        sleep(HOUR).await;
        let objects = ["active_import", "active_power", "serial_number"];
        let read = unit.done(json!({"op": "read", "objects": objects})).await;
        assert_eq!(read[0]["value"].as_f64(), Some(shown(&modbus, IMPORT)), "{read}");
        assert_eq!(read[1]["value"].as_f64(), Some(shown(&modbus, "1.0.16.7.0.255")), "{read}");
        assert_eq!(read[2]["value"], "40000017");
        let refused = unit.command(json!({"op": "disconnect"})).await;
        assert!(refused["error"].as_str().unwrap().contains("modbus has no `disconnect`"), "{refused}");
    })
    .await;
    for name in ["bus-17", "bus-18"] {
        assert!(site.report(name).complete, "{}", site.info(name));
    }
    assert_eq!(site.info(METER)["passport"]["model"], "Eastron SDM630");
}

/// Each value has a request of its own here, so every answer fits every request.
#[tokio::test(start_paused = true)]
async fn a_late_doubled_or_echoed_answer_is_never_stored_under_another_register() {
    for seed in 0..number("METERHUB_MODBUS_SEEDS").unwrap_or(4) {
        let mut site = Site::new();
        site.change_map("max_registers = 2");
        let spec = LineSpec {
            loss: 0.02,
            doubling: 0.05,
            late: 0.04,
            // Each is just beyond the timeout, or some of its multiples.
            lateness: [2100, 2500, 4300, 9000][seed as usize % 4] * SECOND / 1000,
            echo: seed % 2 == 1,
            echo_damage: 0.01,
            noise: 0.001,
            false_starts: 0.02,
            seed,
            ..LineSpec::default()
        };
        let (meter, line) = site.add_sdm630(spec, OWN_MAP);
        if seed % 3 == 2 {
            site.config += "framing = \"modbus-tcp\"\n";
            site.config = site.config.replace("serial = \"/dev/bus\"", "tcp = \"gateway:502\"");
            // TCP damages no bytes.
            line.change_spec(|spec| (spec.noise, spec.false_starts, spec.echo) = (0.0, 0.0, false));
        }
        site.config += "[schedule]\ninstant = \"10m\"\nload = \"10m\"\n";
        let totals = ["1", "3", "4", "21", "41", "61"].map(|group| format!("1.0.{group}.8.0.255"));
        let first = totals.each_ref().map(|code| shown(&meter, code));
        site.run_for(3 * HOUR).await;
        let mut ranges = Vec::from_iter(
            totals.iter().zip(first).map(|(code, first)| (code.as_str(), first..=shown(&meter, code))),
        );
        ranges.extend([("1.0.32.7.0.255", 200.0..=260.0), ("1.0.14.7.0.255", 49.0..=51.0)]);
        ranges
            .extend([("1.0.13.7.0.255", 0.5..=1.0), ("1.0.2.8.0.255", 0.0..=shown(&meter, "1.0.2.8.0.255"))]);
        let rows = site.stored(METER, "40000017");
        assert!(
            rows.len() >= 20 && rows.len() == site.count_stored(METER),
            "seed {seed}: {}",
            site.info(METER)
        );
        for ((_, time, cells), _) in &rows {
            assert!(cells.iter().all(|cell| !cell.contains("null")), "seed {seed}: {cells:?}");
            let cells = numbers(cells);
            for (code, range) in &ranges {
                let value = cells.get(*code);
                assert!(
                    value.is_none_or(|it| range.contains(it)),
                    "seed {seed}: {code} at {time} is {value:?}"
                );
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_meter_that_refuses_a_block_with_gaps_is_asked_value_by_value() {
    let mut site = Site::new();
    site.change_map("max_gap = 20");
    let (meter, _) = site.add_sdm630(LineSpec::default(), OWN_MAP);
    assert_eq!(site.run_once().await, 0);
    let rows = site.stored(METER, "40000017");
    let present = rows.iter().map(|((.., cells), _)| numbers(cells)).max_by_key(BTreeMap::len).unwrap();
    assert_eq!(present.len(), 33);
    assert!((present[IMPORT] - shown(&meter, IMPORT)).abs() < 3.0);
}

#[tokio::test(start_paused = true)]
async fn a_silent_meter_without_a_serial_number_is_not_taken_for_well() {
    let mut site = Site::new();
    site.change_map("serial = false");
    let (meter, _) = site.add_sdm630(LineSpec::default(), OWN_MAP);
    site.config += "[schedule]\ninstant = \"off\"\n";
    assert_eq!(site.run_once().await, 0);
    assert_eq!(site.report(METER).serial.as_deref(), Some("own"));
    meter.set_reachable(false);
    // No reading is due at this time, so only the question for the serial number can reach the meter.
    sleep(10 * MINUTE).await;
    assert_eq!(site.run_once().await, 1);
    assert!(matches!(site.cause(METER), Some(Cause::NoAnswer | Cause::BusSilent)), "{}", site.info(METER));
}

#[tokio::test(start_paused = true)]
async fn the_readings_of_a_swapped_meter_are_kept_apart() {
    let mut site = Site::new();
    let (old, line) = site.add_sdm630(LineSpec::default(), SDM630);
    let spec = MeterSpec { serial: "555".to_owned(), ..old.spec() };
    let new = Meter::speaking(Protocol::Modbus, spec, &site.time);
    let mut last_of_old = 0.0;
    site.run_while(async {
        sleep(HOUR).await;
        last_of_old = shown(&old, IMPORT);
        line.replace(&old, new.clone());
        sleep(HOUR).await;
    })
    .await;
    assert_eq!(site.cause(METER), Some(Cause::Replaced));
    for (serial, last) in [("40000017", last_of_old), ("555", shown(&new, IMPORT))] {
        let rows = site.stored(METER, serial);
        assert!(rows.len() >= 3, "{serial}");
        assert!(rows.iter().all(|((.., cells), _)| (0.0..3000.0).contains(&(last - numbers(cells)[IMPORT]))));
    }
}
