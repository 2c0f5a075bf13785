//! An electricity meter with a text readout alone: registers, and their values at each month's end.

use dlms::Obis;

use super::{Capture, Model};
use crate::MeterSpec;
use crate::calendar::Period;

pub(super) fn build(model: &mut Model, spec: &MeterSpec) {
    model.add_registers(spec, "1.7.0 14.7.0");
    model.add_registers(spec, if spec.phases() == 3 { "31/51/71/32/52/72.7.0" } else { "31/32.7.0" });
    let columns = model.add_registers(spec, "1.8.0-4 2.8.0 1.6.0 1.6.0:5");
    let capture = Capture::AtEndOf(Period::Month);
    model.add_profile(Obis([1, 0, 98, 1, 0, 255]), capture, spec.monthly_depth, columns);
}
