//! Registers wound back, and alarms.

use dlms::Data;
use sim::{Meter, MeterSpec};
use tokio::time::sleep;

use crate::head_end::*;

fn column(meter: &Meter, profile: dlms::Obis, register: &str) -> Vec<f64> {
    let cells = held(meter, profile).into_iter().flat_map(|row| row.cells);
    cells.filter(|cell| cell.obis == obis(register)).map(|cell| cell.value.parse().unwrap()).collect()
}

#[tokio::test(start_paused = true)]
async fn winding_back_lowers_later_totals_and_leaves_intervals_alone() {
    let [honest, tampered] = [(); 2].map(|()| Meter::new(spec(), &clock()));
    tampered.wind_back(0.25);
    sleep(24 * HOUR).await;
    let totals = column(&tampered, DAILY, "1.8.0");
    assert_eq!(totals[..3], column(&honest, DAILY, "1.8.0")[..3]);
    assert!((0.75..0.77).contains(&(totals[3] / totals[2])), "{totals:?}");
    assert_eq!(column(&tampered, LOAD, "1.29.0"), column(&honest, LOAD, "1.29.0"));
}

#[tokio::test(start_paused = true)]
async fn alarms_add_up_and_log_nothing() {
    let meter = calm(MeterSpec::mercury(sim::Category::D, 17));
    let rows = meter.truth().len();
    meter.raise_alarm(0x10);
    meter.raise_alarm(0x08);
    assert_eq!(meter.value(obis("0.0.97.98.0"), 2), Some(Data::U32(0x18)));
    assert_eq!(meter.truth().len(), rows);
}
