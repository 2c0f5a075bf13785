//! The problems that no single request shows. They follow from what is stored about a meter.

use crate::{
    config::{Config, Meter},
    family::Profile,
    model::{
        CapturePeriod, Cause, DAY, DeviceModel, Kind, LeftOut, MeterState, Problem, Utc, WhyLeftOut,
        ZoneDoubt,
        text::{rough_duration, same_serial},
    },
    store::{self, Alias, Store},
};

/// For this many seconds, a replacement that nobody has confirmed counts as a problem.
const REPLACEMENT_SHOWN_FOR: i64 = 7 * DAY;

/// The profiles that the meter has, that are not switched off, and that have no layout.
pub(super) fn left_out(
    meter: &Meter,
    state: &MeterState,
    model: &DeviceModel,
    config: &Config,
) -> Vec<(Kind, Problem)> {
    let Some(family) = config.families.get(&model.family) else { return Vec::new() };
    let is_on = |profile: &Profile| meter.schedule.interval(profile, CapturePeriod::Irregular).is_some();
    let left_out = model.left_out.iter().filter(|it| {
        let discovered = || Profile { name: it.name.clone(), kind: it.kind, ..family.discovered(it.obis) };
        is_on(&family.profile(&it.name).cloned().unwrap_or_else(discovered))
    });
    let postponed = model.postponed.iter().filter(|name| family.profile(name).is_none_or(is_on)).map(|name| {
        let detail = format!("{name}: the meter has not given its columns and scalers, or its answer was not understood");
        let advice = "It is tried again within an hour. If this lasts, check the line for noise, and run with --trace-frames.";
        let since = state.profile_problems.get(name).map_or(model.discovered_at, |it| it.since);
        let kind = family.profile(name).map_or(Kind::Readings, |it| it.kind);
        (kind, Problem::new(Cause::RequestFailed, detail, advice.to_owned(), since))
    });
    left_out.map(|it| (it.kind, not_collected(it))).chain(postponed).collect()
}

fn not_collected(LeftOut { name, obis, why, since, .. }: &LeftOut) -> Problem {
    let (cause, what, advice) = match why {
        WhyLeftOut::NoTime => (
            Cause::NotCollected,
            "its rows have no time, and none can be inferred",
            "In a family file, name its column with `time` or its period with `rows`",
        ),
        WhyLeftOut::Denied => {
            (Cause::Denied, "this client may not read its columns", "Use a client that may read it")
        }
        WhyLeftOut::Gone => (
            Cause::NotCollected,
            "the meter no longer shows it",
            "Check what has changed in the meter, its `access` or its `family`",
        ),
        WhyLeftOut::DropsLine => (
            Cause::RequestFailed,
            "the meter drops the line or restarts at the GET of its capture objects",
            "It is tried again after some days. Show a trace from --trace-frames to the meter's maker",
        ),
        WhyLeftOut::Columns => (
            Cause::NotCollected,
            "the meter gives no usable list of its columns",
            "Run with --trace-frames and show the trace to the meter's maker",
        ),
    };
    let detail = format!("{name} ({obis}) is not stored: {what}");
    Problem::new(cause, detail, format!("{advice}, or switch the profile off under [schedule]."), *since)
}

pub(super) fn wrong_zone(meter: &Meter, state: &MeterState, now: Utc) -> Option<Problem> {
    let ((offset, error), seen) = (state.clock_offset.zip(state.clock_error)?, state.last_contact?);
    let is_summer = meter.zone.is_summer(seen) || offset - error != i64::from(meter.zone.offset_at(seen));
    let doubt = ZoneDoubt::of(offset, error, state.deviation, is_summer)?;
    let (size, direction) = (rough_duration(error), if error > 0 { "ahead of" } else { "behind" });
    let stated = state.deviation.filter(|minutes| *minutes != 0).map_or_else(String::new, |minutes| {
        format!(", and it states a zone {}:{:02} from UTC", minutes.abs() / 60, minutes.abs() % 60)
    });
    let otherwise = match doubt {
        ZoneDoubt::RightElsewhere => "If the meter is set to the wrong zone, use `sync_clock` with `force`.",
        ZoneDoubt::ZoneOrClock => "If the zone is right, correct the meter's clock with `sync_clock`.",
    };
    Some(Problem::new(
        Cause::WrongZone,
        format!("the meter's clock is {size} {direction} the time in {}{stated}", meter.zone),
        format!(
            "Its rows get wrong times. Set `timezone` to the meter's zone, and then send `redate`. {otherwise}"
        ),
        state.met.map_or(now, |met| Utc(met.0 - error).min(seen)),
    ))
}

/// The zone has been changed, and nobody has said what is to become of the rows from before that.
pub(super) fn old_zone(
    meter: &Meter,
    state: &MeterState,
    store: &Store,
    now: Utc,
) -> store::Result<Option<Problem>> {
    if state.redated_for.as_ref() == Some(&meter.zone.to_string()) {
        return Ok(None);
    }
    let old = store.zones_of(&meter.name)?.into_iter().find(|zone| zone.differs_from(&meter.zone, now));
    Ok(old.map(|old| {
        let detail = format!("stored rows were dated by the zone {old}, and the meter is now in {}", meter.zone);
        let advice = "Send `redate` to put their times right. If the meter's zone has really changed, give it `from`, \
                      the time of that change.";
        Problem::new(Cause::WrongZone, detail, advice.to_owned(), state.last_contact.unwrap_or(now))
    }))
}

/// Another configured meter at which the same device answers.
pub(super) fn twin(
    meter: &Meter,
    model: &DeviceModel,
    config: &Config,
    store: &Store,
) -> store::Result<Option<String>> {
    let Some(serial) = store.alias(&meter.name, Alias::Serial)? else { return Ok(None) };
    // A meter without a serial number is known by its model or its address, which others may share.
    let identification =
        model.passport.get("identification").and_then(|it| serde_json::from_str::<String>(it.get()).ok());
    if identification
        .as_deref()
        .into_iter()
        .chain(meter.bus.sign_on.address())
        .any(|it| same_serial(it, &serial))
    {
        return Ok(None);
    }
    for name in store.meters_known_as(Alias::Serial, &serial)? {
        let is_rival = |other: &std::sync::Arc<Meter>| {
            other.name != meter.name && other.logical_device == meter.logical_device
        };
        if !config.meters.get(&name).is_some_and(is_rival) {
            continue;
        }
        // Two makers may use the same number, and a device that has been moved is silent at its old place.
        let device_names =
            store.alias(&name, Alias::DeviceName)?.zip(store.alias(&meter.name, Alias::DeviceName)?);
        if device_names.is_none_or(|(other, own)| other == own) && store.meter_state(&name)?.problem.is_none()
        {
            return Ok(Some(name));
        }
    }
    Ok(None)
}

pub(super) fn duplicate(state: &MeterState, twin: &str, now: Utc) -> Problem {
    let serial = state.serial.as_deref().unwrap_or_default();
    let advice = "One meter is read under two names, so it counts twice and another meter may not be read at all. \
                  Check `bus`, `address` and `host` of both, and correct or remove one.";
    let detail = format!("serial number {serial} also answers as the meter \"{twin}\"");
    Problem::new(Cause::DuplicateSerial, detail, advice.to_owned(), state.met.unwrap_or(now))
}

/// An installer may swap a meter and swap it back, but not twice in a day. Two serial numbers that
/// alternate more often than that belong to two meters with one address.
pub(super) fn address_clash(meter: &Meter, state: &MeterState, now: Utc) -> Option<Problem> {
    let (other, since) =
        state.replaced.as_ref().filter(|(_, since)| state.comebacks >= 2 && now.0 - since.0 < DAY)?;
    let serial = state.serial.as_ref()?;
    let detail = format!("serial numbers {} and {} answer in turns", serial.min(other), serial.max(other));
    Some(Problem::address_clash(detail, meter.address, *since))
}

/// The problem of a meter that answers with another serial number than the expected one.
pub(crate) fn replacement(meter: &Meter, state: &MeterState, now: Utc) -> Option<Problem> {
    let serial = state.serial.as_ref()?;
    let since = state.replaced.as_ref().map(|(_, since)| *since);
    let expected = match (&meter.serial, &state.replaced) {
        (Some(configured), _) => Some(configured).filter(|configured| !same_serial(configured, serial)),
        (None, replaced) => {
            replaced.as_ref().filter(|(_, since)| now.0 - since.0 < REPLACEMENT_SHOWN_FOR).map(|(old, _)| old)
        }
    }?;
    Some(Problem {
        cause: Cause::Replaced,
        reason: None,
        detail: format!("serial number {serial} answers in place of {expected}"),
        advice: format!(
            "Its readings are kept apart, under its own serial number. If it is the right meter, confirm that with `meters replace`, or with serial = \"{serial}\"."
        ),
        since: since.or(state.last_contact).unwrap_or(now),
    })
}

pub(super) fn clock_in_doubt(state: &MeterState) -> Option<Problem> {
    let detail = "the unit's clock is not synchronised, so the readings that it dates cannot be billed";
    let advice = "Give the unit NTP. If its clock is kept right in another way, set `clock.trust_unit`.";
    Some(Problem::new(Cause::NotCollected, detail.to_owned(), advice.to_owned(), state.clock_in_doubt_since?))
}
