//! A Mercury 234, or an old 230.
//!
//! A `MeterSpec::password` of six bytes is that of level 1, and a `master_key` of six bytes that of level 2.
//! Otherwise the meter has the factory's passwords. An energy whose total is in `Quirks::missing` is not measured.

use dlms::{Data, Obis};

use super::ring::{self, Ring, STATUS};
use super::{
    DAILY, LOAD, MONTHLY, add_energy, bcd_time, energy, local_time, logs, month_of, register, row_in_slot,
    sealed, set_clock, switch_relay, total, unsealed,
};
use crate::calendar::{DAY, Period, fields};
use crate::household::{Flow, Quantity, Span};
use crate::meter::State;
use crate::meter::native::Responder;
use crate::meter::recorder::POWER_DOWN;
use crate::model::attribute::CONTROL_STATE;
use crate::model::{Capture, Field, Model, Number, Object, RELAY, Reading, Source};
use crate::{Category, MeterSpec, Oddity};

const DONE: u8 = 0;
const BAD_REQUEST: u8 = 1;
const INTERNAL_ERROR: u8 = 2;
const LEVEL_TOO_LOW: u8 = 3;
const ALREADY_CORRECTED: u8 = 4;
const CLOSED: u8 = 5;
/// The seconds for which a channel stays open, and the largest correction of the clock.
const FOUR_MINUTES: i64 = 240;

#[derive(Default)]
pub(crate) struct ThreePhase {
    ring: Ring,
    /// The channel's level, the true time at which it closes, and the number of restarts before it was opened.
    channel: (u8, i64, u32),
    /// The local day of the last correction.
    corrected: Option<i64>,
}

/// Such a meter has 5000 pulses for a kWh, and the others have 500.
fn has_transformers(spec: &MeterSpec) -> bool {
    matches!(spec.category, Category::A | Category::B)
}

pub(crate) fn build(model: &mut Model, spec: &MeterSpec) {
    let kinds =
        || (1..=4).filter(|kind| spec.quirks.missing.iter().all(|(obis, _)| *obis != total(*kind, 0)));
    let mut totals = Vec::new();
    for (tariff, kind) in (0..=4).flat_map(|tariff| kinds().map(move |kind| (tariff, kind))) {
        totals.extend(add_energy(model, total(kind, tariff), energy(kind, tariff, Span::Ever), 0));
    }
    let (interval, scaler) = (Span::During((Period::Interval, 0)), -i8::from(has_transformers(spec)));
    let add = |kind| add_energy(model, Obis([1, 0, kind, 29, 0, 255]), energy(kind, 0, interval), scaler);
    let mut load = Vec::from_iter(kinds().filter_map(add));
    let status = Reading::plain(Source::StatusBits(Period::Interval, POWER_DOWN), Number::U8);
    model.objects.insert(STATUS, Object::data(Field::Live(status)));
    load.extend(model.column(STATUS, 2));
    model.add_profile(LOAD, Capture::AtEndOf(Period::Interval), spec.load_depth.min(8192), load);
    model.add_profile(DAILY, Capture::AtEndOf(Period::Day), spec.daily_depth.min(123), totals.clone());
    model.add_profile(MONTHLY, Capture::AtEndOf(Period::Month), spec.monthly_depth.min(36), totals);
    logs::build(model, spec);
}

/// A request of another length gets no answer.
fn has_right_length(request: &[u8]) -> bool {
    let lengths: &[usize] = match request {
        [0x00 | 0x02, ..] => &[1],
        [0x01, ..] => &[8],
        [0x03, ..] => &[3, 5, 10],
        [0x04, 0x00, ..] => &[2],
        [0x04 | 0x05, ..] | [0x08, 0x11 | 0x16, ..] => &[3],
        [0x06, ..] => &[5],
        [0x08, ..] => &[2],
        [0x18, ..] => &[6],
        _ => &[],
    };
    lengths.contains(&request.len())
}

fn password(spec: &MeterSpec, level: u8) -> Vec<u8> {
    let own = if level == 1 { &spec.password } else { spec.master_key.expose() };
    let is_text = spec.password.len() == 6 && spec.password[0] >= b'0';
    if own.len() == 6 { own.to_vec() } else { vec![if is_text { b'0' + level } else { level }; 6] }
}

fn variant(meter: &State) -> Vec<u8> {
    let has_dates = !meter.has(Oddity::OldMercury) || meter.has(Oddity::ClaimsDatedArchives);
    let bit = |is_set: bool, place: u8| u8::from(is_set) << place;
    let constant = if has_transformers(&meter.spec) { 0 } else { 3 };
    let memory = bit(ring::size(meter) > 4096, 7);
    vec![0xB4, 0x60 | constant, 0xC2, 0x17 | memory, 0x57 | bit(meter.spec.has_relay(), 7), bit(has_dates, 6)]
}

/// `row` is `None` for the registers now, and `Some(None)` for a slot that has no row.
fn energies(meter: &State, row: Option<Option<usize>>, tariff: u8) -> Vec<u8> {
    let value = |kind| match row {
        Some(None) => None,
        _ => register(meter, row.flatten().map(|row| &meter.rows[row]), total(kind, tariff)),
    };
    let words = (1..=4).flat_map(|kind| value(kind).map_or([0xFFFF; 2], |it| [(it >> 16) as u16, it as u16]));
    words.flat_map(u16::to_le_bytes).collect()
}

/// `phase` is 0 for the total.
fn present(meter: &State, kind: u8, phase: u8) -> Option<[u8; 3]> {
    let (read, phase) =
        (|quantity, step| meter.household.read(quantity, step), usize::from(phase).checked_sub(1));
    let power = |flow| read(Quantity::Power(flow, phase), 10_000);
    let directions =
        u8::from(power(Flow::ActiveImport) < 0) << 7 | u8::from(power(Flow::ReactiveImport) < 0) << 6;
    let (value, bits) = match kind {
        0x00 => (power(Flow::ActiveImport), directions),
        0x04 => (power(Flow::ReactiveImport), directions),
        0x08 => (power(Flow::Apparent), directions),
        0x10 => (read(Quantity::Voltage(phase?), 10_000), 0),
        0x20 => (read(Quantity::Current(phase?), 1000), 0),
        0x30 => (read(Quantity::PowerFactor, 1000), directions),
        0x40 => (read(Quantity::Frequency, 10_000), 0),
        _ => return None,
    };
    let [low, middle, high, ..] = value.abs().to_le_bytes();
    Some([high | bits, low, middle])
}

fn write(meter: &mut State, request: &[u8], level: u8, corrected: &mut Option<i64>) -> Option<u8> {
    let local = meter.calendar.local(meter.time());
    match *request {
        _ if meter.has(Oddity::Busy) => return Some(INTERNAL_ERROR),
        [0x0D, ..] if *corrected == Some(local / DAY) => return Some(ALREADY_CORRECTED),
        [0x0D, second, minute, hour] => {
            let [year, month, day, ..] = bcd_time(local);
            let time = local_time([year, month, day, hour, minute, second])
                .filter(|it| (it - local).abs() <= FOUR_MINUTES)?;
            *corrected = Some(local / DAY);
            set_clock(meter, time, !meter.calendar.is_summer(meter.time()));
        }
        _ if level < 2 => return Some(LEVEL_TOO_LOW),
        [0x0C, second, minute, hour, 1..=7, day, month, year, season] => {
            set_clock(meter, local_time([year, month, day, hour, minute, second])?, season == 1);
        }
        [0x31, off @ (0 | 1)] if meter.spec.has_relay() => switch_relay(meter, off == 0).then_some(())?,
        _ => return None,
    }
    Some(DONE)
}

impl ThreePhase {
    /// Returns `None` for a request that the meter does not know.
    fn read(&mut self, meter: &mut State, request: &[u8]) -> Option<Vec<u8>> {
        let (local, is_old) = (meter.calendar.local(meter.time()), meter.has(Oddity::OldMercury));
        Some(match *request {
            [0x08, 0x02] => {
                [meter.spec.ratios.1, meter.spec.ratios.0].into_iter().flat_map(u16::to_be_bytes).collect()
            }
            [0x08, 0x03] => {
                if is_old {
                    vec![2, 3, 5]
                } else {
                    vec![9, 0, 0]
                }
            }
            [0x08, 0x12] => variant(meter),
            [0x08, 0x13] => self.ring.pointer(meter),
            [0x08, 0x18] => {
                let by_command = meter.peek(RELAY, CONTROL_STATE) == Some(Data::Enum(0));
                vec![u8::from(by_command) << 3, u8::from(!meter.household.relay_closed) << 1]
            }
            [0x08, 0x11, 0x70] => {
                (meter.household.read(Quantity::Temperature, 1_000_000) as i16).to_be_bytes().into()
            }
            [0x08, 0x11, selector] | [0x08, 0x16, selector @ 0x40] => {
                present(meter, selector & !3, selector & 3)?.into()
            }
            [0x08, 0x16, selector] => {
                let phases = (u8::from(matches!(selector >> 4, 1 | 2))..=3)
                    .map(|it| present(meter, selector & !3, it));
                phases.collect::<Option<Vec<_>>>()?.concat()
            }
            [0x04, 0x00] => {
                let [year, month, day, hour, minute, second] = bcd_time(local);
                let weekday = fields(local).weekday().to_monday_one_offset().cast_unsigned();
                vec![
                    second,
                    minute,
                    hour,
                    weekday,
                    day,
                    month,
                    year,
                    (!meter.calendar.is_summer(meter.time())).into(),
                ]
            }
            [0x04, log, slot] => logs::read(meter, log, slot)?,
            [0x05, 0x00..=0x0F, tariff @ 0..=4] => energies(meter, None, tariff),
            [0x05, array @ 0xB1..=0xBC, tariff @ 0..=4] => {
                let row = row_in_slot(meter, MONTHLY, month_of, (array & 0x0F).into());
                energies(meter, Some(row), tariff)
            }
            // These slots move on at each midnight that the meter passes, whatever its date.
            [0x05, array @ 0xC0..=0xDF, tariff @ 0..=4] => {
                let profile = meter.expect_profile(DAILY);
                let rows = Vec::from_iter(meter.buffers[profile].iter().copied());
                for three in rows.windows(3).filter(|_| is_old) {
                    meter.rows[three[0]].overwritten = Some(meter.rows[three[2]].captured);
                }
                energies(meter, Some(rows.into_iter().nth_back(usize::from(array >= 0xD0))), tariff)
            }
            [0x18, kind @ (0 | 1), day, month, year, tariff @ 0..=4] if !is_old => {
                let (profile, date) =
                    (if kind == 0 { DAILY } else { MONTHLY }, local_time([year, month, day, 0, 0, 0])?);
                let row = row_in_slot(meter, profile, |local| local / DAY, date / DAY);
                energies(meter, Some(row), tariff)
            }
            [0x06, memory @ (0x03 | 0x83), high, low, count @ (0x0F | 0xFF)] => {
                let address = u32::from_be_bytes([0, memory >> 7, high, low]);
                self.ring.read(meter, address as usize, usize::from(count) / 15)?
            }
            _ => return None,
        })
    }
}

impl Responder for ThreePhase {
    fn answer(&mut self, meter: &mut State, request: &[u8]) -> Option<Vec<u8>> {
        let (&address, request) = unsealed(request)?.split_first()?;
        let is_unknown = request.first() == Some(&0x18) && meter.has(Oddity::OldMercury);
        if (address != 0 && u16::from(address) != meter.spec.address)
            || !has_right_length(request)
            || is_unknown
        {
            return None;
        }
        let (level, closes, restarts) = self.channel;
        let mut level = if meter.now < closes && meter.restarts == restarts { level } else { 0 };
        let data = match *request {
            [0x00] => vec![DONE],
            [0x01, wanted @ (1 | 2), ref given @ ..] if given == password(&meter.spec, wanted) => {
                (level, meter.stats.associations) = (wanted, meter.stats.associations + 1);
                vec![DONE]
            }
            [0x01, ..] => {
                meter.stats.wrong_passwords += 1;
                vec![BAD_REQUEST]
            }
            [0x02] => {
                level = 0;
                vec![DONE]
            }
            [0x08, 0x00] => {
                let serial: u32 = meter.spec.serial.parse().ok()?;
                [3, 2, 1, 0]
                    .map(|place| (serial / 100_u32.pow(place) % 100) as u8)
                    .into_iter()
                    .chain([22, 1, 20])
                    .collect()
            }
            [0x08, 0x05] => vec![0, meter.spec.address as u8],
            _ if level == 0 => vec![CLOSED],
            [0x03, ..] if address == 0 => vec![BAD_REQUEST],
            [0x03, ref rest @ ..] => {
                vec![write(meter, rest, level, &mut self.corrected).unwrap_or(BAD_REQUEST)]
            }
            _ => self.read(meter, request).unwrap_or(vec![BAD_REQUEST]),
        };
        self.channel = (level, meter.now + FOUR_MINUTES, meter.restarts);
        Some(sealed(&[address], &data))
    }
}
