//! The journals of GOST R 58940-2020, and what gets written into them.

use dlms::Obis;

use super::{CURRENT_LIMITER, Capture, Episode, Happening, Model, POWER_LIMITER, SPECIAL_DAYS};
use crate::MeterSpec;

/// The profiles whose clearing is logged.
pub(super) const LOAD: Obis = Obis([1, 0, 99, 1, 0, 255]);
pub(super) const DAILY: Obis = Obis([1, 0, 98, 2, 0, 255]);
pub(super) const MONTHLY: Obis = Obis([1, 0, 98, 1, 0, 255]);

const VOLTAGE: u8 = 0;
const CURRENT: u8 = 1;
const SWITCHING: u8 = 2;
const PROGRAMMING: u8 = 3;
const EXTERNAL: u8 = 4;
const COMMUNICATION: u8 = 5;
const ACCESS: u8 = 6;
const DIAGNOSTICS: u8 = 7;
const TANGENT: u8 = 8;
const QUALITY: u8 = 9;
const INPUTS: u8 = 10;
const TIME_CORRECTION: u8 = 13;

fn journal(number: u8) -> Obis {
    Obis([0, 0, 99, 98, number, 255])
}

/// Adds the journals with these last groups.
pub(super) fn add(model: &mut Model, spec: &MeterSpec, numbers: &[u8]) {
    for &number in numbers {
        let middle = match number {
            PROGRAMMING => "0.0.96.11.3 0.0.96.12.4".into(),
            COMMUNICATION | ACCESS => format!("0.0.96.11.{number} 0.0.96.12.4 0.0.96.12.6"),
            QUALITY => "0.0.96.5.4".into(),
            INPUTS => "0.0.96.3.0".into(),
            TIME_CORRECTION => "0.0.1.0.1".into(),
            _ => format!("0.0.96.11.{number}"),
        };
        let columns = model.add_registers(spec, &format!("{middle} 0.0.96.8.0"));
        let depth = spec.journal_depth * if number == QUALITY { 5 } else { 1 };
        model.add_profile(journal(number), Capture::OnEvent, depth, columns);
    }
    model.clock_journal = Some(journal(TIME_CORRECTION));
    model.codes = codes().map(|(happening, number, code)| (happening, journal(number), code)).collect();
    model.episodes = episodes(spec);
}

fn codes() -> impl Iterator<Item = (Happening, u8, u16)> {
    let journals = [VOLTAGE, CURRENT, SWITCHING, EXTERNAL, COMMUNICATION, ACCESS, QUALITY, TANGENT, INPUTS];
    let cleared = [MONTHLY, DAILY].into_iter().chain(journals.map(journal)).chain([LOAD]).zip(35..);
    [
        (Happening::Installed, DIAGNOSTICS, 1),
        (Happening::PowerOff, SWITCHING, 1),
        (Happening::PowerOn, SWITCHING, 2),
        (Happening::RelayOpened, SWITCHING, 3),
        (Happening::RelayClosed, SWITCHING, 4),
        (Happening::RelayArmed, SWITCHING, 5),
        (Happening::ClockSet, PROGRAMMING, 3),
        (Happening::ClockShifted, PROGRAMMING, 68),
        // The standard has no code for other columns or scalers; new firmware is what brings them.
        (Happening::Reprogrammed, PROGRAMMING, 65),
        (Happening::CalendarWritten(7), PROGRAMMING, 5),
        (Happening::CalendarWritten(8), PROGRAMMING, 6),
        (Happening::CalendarWritten(9), PROGRAMMING, 7),
        (Happening::CalendarWritten(10), PROGRAMMING, 8),
        (Happening::CalendarActivated, PROGRAMMING, 9),
        (Happening::LimitChanged(POWER_LIMITER), PROGRAMMING, 19),
        (Happening::TripDelayChanged(POWER_LIMITER), PROGRAMMING, 20),
        (Happening::TripDelayChanged(CURRENT_LIMITER), PROGRAMMING, 21),
        (Happening::SpecialDaysChanged(SPECIAL_DAYS), PROGRAMMING, 49),
        (Happening::UnicastKeyChanged, PROGRAMMING, 55),
        (Happening::AuthenticationKeyChanged, PROGRAMMING, 57),
        (Happening::ImageActivated, PROGRAMMING, 65),
        // These two are from later editions.
        (Happening::LimitChanged(CURRENT_LIMITER), PROGRAMMING, 149),
        (Happening::ImageRejected, ACCESS, 4),
        (Happening::Released, COMMUNICATION, 1),
        (Happening::Associated, COMMUNICATION, 2),
        (Happening::WrongPassword, ACCESS, 1),
        (Happening::LockedOut, ACCESS, 3),
    ]
    .into_iter()
    .chain(cleared.map(|(obis, code)| (Happening::Cleared(obis), PROGRAMMING, code)))
}

fn episodes(spec: &MeterSpec) -> Vec<Episode> {
    let episode = |number, start, end, days_between| Episode::new(journal(number), start, end, days_between);
    let mut episodes = vec![
        // A sag, a swell, and too much current.
        episode(VOLTAGE, &[19], &[20], 2.0),
        episode(VOLTAGE, &[13], &[14], 6.0),
        episode(CURRENT, &[25], &[26], 15.0),
        // A magnet, and the terminal cover.
        episode(EXTERNAL, &[1], &[2], 40.0),
        episode(EXTERNAL, &[3], &[], 90.0),
        episode(DIAGNOSTICS, &[9], &[10], 60.0),
        episode(TANGENT, &[1], &[2], 5.0),
        // Status words: low voltage; high voltage with high frequency; input 1.
        episode(QUALITY, &[0x01], &[0], 3.0),
        episode(QUALITY, &[0x48], &[0], 12.0),
        episode(INPUTS, &[0x01], &[0], 7.0),
    ];
    if spec.phases() == 3 {
        episodes.extend([
            // A sag on all phases, phase B lost, and unbalanced currents.
            episode(VOLTAGE, &[19, 21, 23], &[20, 22, 24], 4.0),
            episode(VOLTAGE, &[3], &[4], 20.0),
            episode(CURRENT, &[13], &[14], 6.0),
        ]);
    }
    episodes
}
