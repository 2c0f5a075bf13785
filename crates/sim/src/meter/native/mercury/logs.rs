//! The logs of a three-phase meter. The truth has their events in the journals of SPODES.

use dlms::Obis;

use super::bcd_time;
use crate::meter::State;
use crate::model::{Capture, Episode, EventKind, Field, Model, Number, Object, Reading, Source};
use crate::{MeterSpec, Oddity};

const VOLTAGE: u8 = 0;
const CURRENT: u8 = 1;
const ON_OFF: u8 = 2;
const PROGRAMMING: u8 = 3;
const EXTERNAL: u8 = 4;
const SELF_DIAGNOSTICS: u8 = 7;
const TIME_CORRECTION: u8 = 13;
const ERRORS: Obis = Obis([0, 0, 97, 97, 0, 255]);
const SLOTS: usize = 10;

fn journal(number: u8) -> Obis {
    Obis([0, 0, 99, 98, number, 255])
}

pub(super) fn build(model: &mut Model, spec: &MeterSpec) {
    model.objects.insert(ERRORS, Object::data(Field::Live(Reading::plain(Source::Parameter, Number::U64))));
    for number in [VOLTAGE, CURRENT, ON_OFF, PROGRAMMING, EXTERNAL, SELF_DIAGNOSTICS, TIME_CORRECTION] {
        let subject =
            if number == TIME_CORRECTION { "0.0.1.0.1".to_owned() } else { format!("0.0.96.11.{number}") };
        let mut columns = model.add_registers(spec, &subject);
        columns.extend(model.column(ERRORS, 2).filter(|_| number == SELF_DIAGNOSTICS));
        // Each log has a depth of its own.
        model.add_profile(journal(number), Capture::OnEvent, usize::MAX, columns);
    }
    model.clock_journal = Some(journal(TIME_CORRECTION));
    model.codes.extend([
        (EventKind::PowerOff, journal(ON_OFF), 1),
        (EventKind::PowerOn, journal(ON_OFF), 2),
        (EventKind::ClockSet, journal(PROGRAMMING), 3),
    ]);
    model.episodes.extend([
        Episode::new(journal(VOLTAGE), &[3], &[4], 2.0),
        Episode::new(journal(CURRENT), &[200], &[201], 3.0),
        Episode::new(journal(EXTERNAL), &[1], &[2], 30.0),
        Episode::new(journal(EXTERNAL), &[3], &[203], 30.0),
        Episode { parameter: 1 << 46, ..Episode::new(journal(SELF_DIAGNOSTICS), &[200], &[], 20.0) },
    ]);
}

/// A log's records, oldest first. Each has the row of its first time, and that of its second.
fn records(meter: &mut State, number: u8, codes: [i64; 2], depth: usize) -> Vec<[Option<usize>; 2]> {
    let mut all: Vec<[Option<usize>; 2]> = Vec::new();
    for &index in &meter.buffers[meter.expect_profile(journal(number))] {
        let code = meter.rows[index].raw[0];
        match all.last_mut() {
            _ if code == codes[0] || number == TIME_CORRECTION => all.push([Some(index), None]),
            Some([_, open @ None]) if code == codes[1] => *open = Some(index),
            _ if code == codes[1] => all.push([None, Some(index)]),
            _ => {}
        }
    }
    for (old, new) in all.iter().zip(all.iter().skip(depth)) {
        let replaced = new.iter().flatten().map(|row| meter.rows[*row].captured).min();
        old.iter().flatten().for_each(|row| meter.rows[*row].overwritten = replaced);
    }
    all
}

/// The slots of a log, and the number of the newest.
fn slots(meter: &mut State, number: u8, codes: [i64; 2], depth: usize, length: usize) -> (Vec<Vec<u8>>, u8) {
    let time = |local| bcd_time(local).into_iter().rev().collect::<Vec<u8>>();
    let (mut slots, mut newest) = (vec![vec![0; length]; depth], 0);
    for (count, record) in records(meter, number, codes, depth).into_iter().enumerate() {
        let [first, second] = record.map(|row| row.map_or(vec![0; 6], |row| time(meter.rows[row].local)));
        let raw = |place: usize| record[0].map_or(0, |row| meter.rows[row].raw[place]);
        let both = match number {
            TIME_CORRECTION => [time(meter.calendar.local(raw(0))), first],
            SELF_DIAGNOSTICS => [
                first,
                [32, 16, 0].iter().flat_map(|shift| ((raw(1) >> shift) as u16).to_le_bytes()).collect(),
            ],
            _ => [first, second],
        };
        newest = count % depth;
        slots[newest] = both.concat()[..length].to_vec();
    }
    (slots, newest as u8)
}

/// Returns `None` if the meter has no such log or slot.
pub(super) fn read(meter: &mut State, log: u8, slot: u8) -> Option<Vec<u8>> {
    if meter.has(Oddity::OldMercury) && (log >= 0x80 || usize::from(slot) >= SLOTS) {
        return None;
    }
    let pair = |first: u8, code: i64| [0, 1].map(|end| code + 2 * i64::from(log - first) + end);
    let (number, codes) = match log {
        0x01 => (ON_OFF, [2, 1]),
        0x02 => {
            // The same records are the events of a second journal.
            records(meter, PROGRAMMING, [3, 0], SLOTS);
            (TIME_CORRECTION, [0, 0])
        }
        0x03..=0x05 => (VOLTAGE, [pair(0x03, 1)[1], pair(0x03, 1)[0]]),
        0x06 => (CURRENT, [200, 201]),
        0x07..=0x0A => (PROGRAMMING, [[7, 49, 200, 46][usize::from(log - 7)], 0]),
        0x12 => (EXTERNAL, [3, 203]),
        0x14 => (SELF_DIAGNOSTICS, [200, 0]),
        0x1A => (EXTERNAL, [1, 2]),
        0x80..=0x82 => (CURRENT, pair(0x80, 1)),
        0x83..=0x85 => (CURRENT, pair(0x83, 19)),
        0x86 => (VOLTAGE, [25, 26]),
        _ => return None,
    };
    let (is_cover, length) = (log == 0x12, if number == PROGRAMMING { 6 } else { 12 });
    let (mut all, newest) = slots(meter, number, codes, if is_cover { SLOTS / 2 } else { SLOTS }, length);
    if is_cover {
        all.extend(slots(meter, number, [4, 204], SLOTS / 2, length).0);
    }
    match slot {
        0xFE => Some(all.concat()),
        0xFF if !is_cover => Some([&all[usize::from(newest)][..], &[newest]].concat()),
        slot => all.get(usize::from(slot)).cloned(),
    }
}
