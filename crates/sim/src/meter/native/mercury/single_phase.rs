//! A Mercury 206, or a 200. Its address is `MeterSpec::address`, or the factory's if that is 0.

use super::{
    FLOWS, MONTHLY, add_energy, bcd, bcd_time, energy, local_time, month_of, register, row_in_slot, sealed,
    set_clock, switch_relay, total, unsealed,
};
use crate::calendar::{Period, fields};
use crate::household::{Flow, Quantity, Span};
use crate::meter::State;
use crate::meter::native::Responder;
use crate::model::{Capture, Model, Source};
use crate::{MeterSpec, Oddity};

pub(crate) struct SinglePhase;

pub(crate) fn build(model: &mut Model, spec: &MeterSpec) {
    let [active, _reactive] = [1, 3].map(|kind| {
        let source = |tariff| match tariff {
            0 => Source::SumOfTariffs(FLOWS[usize::from(kind - 1)]),
            _ => energy(kind, tariff, Span::Ever),
        };
        Vec::from_iter((0..=4).filter_map(|tariff| add_energy(model, total(kind, tariff), source(tariff), 1)))
    });
    // The thirteenth row shows only if the month that should replace it was skipped.
    model.add_profile(MONTHLY, Capture::AtEndOf(Period::Month), spec.monthly_depth.min(13), active);
}

fn tariffs(meter: &State, row: Option<usize>, kind: u8) -> Vec<u8> {
    let value = |tariff| register(meter, row.map(|row| &meter.rows[row]), total(kind, tariff));
    (1..=4).flat_map(|tariff| value(tariff).map_or([0xFF; 4], bcd)).collect()
}

impl Responder for SinglePhase {
    fn answer(&mut self, meter: &mut State, request: &[u8]) -> Option<Vec<u8>> {
        let (head, data) = unsealed(request)?.split_first_chunk::<5>()?;
        let (serial, is_old): (u32, _) = (meter.spec.serial.parse().ok()?, meter.has(Oddity::OldMercury));
        let address = match meter.spec.address {
            0 if is_old => serial % 1_000_000,
            0 => serial,
            address => address.into(),
        };
        if head[..4] != address.to_be_bytes() {
            return None;
        }
        let (local, has_relay) = (meter.calendar.local(meter.time()), meter.spec.has_relay());
        let read = |quantity, step| meter.household.read(quantity, step);
        let data = match (head[4], data) {
            (0x71 | 0x81 | 0x85 | 0x86, _) if is_old => return None,
            (0x2F, []) => serial.to_be_bytes().to_vec(),
            (0x28, []) => vec![8, 3, 0, 0x01, 0x03, 0x10],
            (0x66, []) => vec![0x29, 0x10, 0x19],
            (0x27, []) => tariffs(meter, None, 1),
            (0x85, []) => tariffs(meter, None, 3),
            (0x32, &[month @ 0..12]) => match row_in_slot(meter, MONTHLY, month_of, i64::from(month) + 1) {
                Some(row) => tariffs(meter, Some(row), 1),
                None => vec![0xFF; 16],
            },
            (0x63, []) => {
                let power = read(Quantity::UnsignedPower(Flow::ActiveImport, None), 1_000_000);
                let (voltage, current) =
                    (read(Quantity::Voltage(0), 100_000), read(Quantity::Current(0), 10_000));
                [&bcd::<2>(voltage)[..], &bcd::<2>(current), &bcd::<3>(power)].concat()
            }
            (0x81, []) => [&bcd::<2>(read(Quantity::Frequency, 10_000))[..], &[0; 8]].concat(),
            (0x21, []) => {
                let [year, month, day, hour, minute, second] = bcd_time(local);
                let weekday = fields(local).weekday().to_sunday_zero_offset().cast_unsigned();
                vec![weekday, hour, minute, second, day, month, year]
            }
            (0x02, &[0..=7, hour, minute, second, day, month, year]) => {
                let is_winter = !meter.calendar.is_summer(meter.time());
                set_clock(meter, local_time([year, month, day, hour, minute, second])?, is_winter);
                Vec::new()
            }
            (0x86, [0x01]) if has_relay => vec![0x01, if meter.household.relay_closed { 0x55 } else { 0xAA }],
            // The model. The manual does not have this parameter, and other clients read it.
            (0x86, [0xFF]) => vec![0xFF, 8, 1 + u8::from(has_relay)],
            (0x71, &[mode]) if has_relay => {
                switch_relay(meter, mode != 0xAA);
                Vec::new()
            }
            _ => return None,
        };
        Some(sealed(head, &data))
    }
}
