//! The faults that are tried, and what counts as the right answer to each.

use crate::riser::{Flat, PER_DAY, Riser, between};
use fastrand::Rng;
use losses::{Cause, FEEDER, Lack, Site, Suspect, Verdict};

/// The flats come in random order, so the faults are put into the first ones.
pub(crate) struct Case {
    pub(crate) name: &'static str,
    /// The meters that may be named.
    pub(crate) guilty: &'static [usize],
    /// It is given the load of one more household.
    pub(crate) arrange: fn(&mut Riser, Flat, &mut Rng),
    /// It changes what the meters have recorded.
    pub(crate) alter: fn(&mut Site),
    pub(crate) is_right: fn(&Verdict) -> bool,
}

const SOUND: Case = Case {
    name: "sound",
    guilty: &[],
    arrange: |_, _, _| {},
    alter: |_| {},
    is_right: |it| *it == Verdict::Ok,
};
const UNMETERED: Case = Case {
    name: "unmetered",
    arrange: |riser, flat, _| riser.flats.push(Flat { is_listed: false, ..flat }),
    is_right: |it| matches!(it, Verdict::UnmeteredLoad(_)),
    ..SOUND
};
const SLOW: Case = Case {
    name: "slow",
    guilty: &[1],
    arrange: |riser, _, _| count(riser, 1, 0.9),
    is_right: |it| named(it, 1).is_some(),
    ..SOUND
};
/// The slot at which the fifteenth day begins.
const DAY_15: usize = 14 * PER_DAY;

pub(crate) fn named(verdict: &Verdict, meter: usize) -> Option<&Suspect> {
    let Verdict::MeterError(suspects) = verdict else { return None };
    suspects.iter().find(|it| it.meter == meter)
}

fn has_cause(verdict: &Verdict, meter: usize, cause: Cause) -> bool {
    named(verdict, meter).is_some_and(|it| it.cause == cause)
}

fn began_on_day_15(verdict: &Verdict, meter: usize) -> bool {
    named(verdict, meter).and_then(|it| it.since).is_some_and(|day| day.abs_diff(14) <= 2)
}

fn is_ok_or_clocks(verdict: &Verdict) -> bool {
    matches!(verdict, Verdict::Ok | Verdict::NotEnoughData(Lack::Clocks))
}

fn count(riser: &mut Riser, meter: usize, share: f64) {
    riser.flats[meter].counted.fill(share);
}

fn add_unlisted(riser: &mut Riser, flat: Flat, load: impl Fn(usize, f64) -> f64) {
    let load = flat.load.iter().enumerate().map(|(at, value)| load(at, *value)).collect();
    riser.flats.push(Flat { is_listed: false, load, ..flat });
}

fn coarse(riser: &mut Riser, step: f64, carries: bool) {
    riser.flats[1..].iter_mut().for_each(|flat| (flat.step, flat.carries) = (step, carries));
}

fn to_hours(site: &mut Site) {
    for meter in &mut site.meters {
        meter.energy = meter.energy.chunks(2).map(|pair| pair.iter().sum()).collect();
        meter.step *= 2_f64.sqrt();
    }
    (site.slots, site.period) = (site.slots.iter().copied().step_by(2).collect(), 3600);
}

/// The cases that have targets.
pub(crate) const MAIN: [Case; 5] = [
    Case {
        is_right: |it| {
            named(it, 1).and_then(|it| it.error).is_some_and(|[error, ..]| (error + 10.0).abs() <= 1.0)
        },
        ..SLOW
    },
    Case {
        name: "three-slow",
        guilty: &[1, 2, 3],
        arrange: |riser, _, _| (1..=3).for_each(|meter| count(riser, meter, 0.9)),
        is_right: |it| (1..=3).all(|meter| named(it, meter).is_some()),
        ..SOUND
    },
    Case {
        name: "halved",
        arrange: |riser, _, random| riser.flats[1].counted[DAY_15 + random.usize(..PER_DAY)..].fill(0.5),
        is_right: |it| began_on_day_15(it, 1),
        ..SLOW
    },
    SOUND,
    UNMETERED,
];

/// What else real sites do.
pub(crate) const OTHERS: &[Case] = &[
    Case {
        name: "clock-5-minutes",
        arrange: |riser, _, _| riser.flats[1].clock = 300.0,
        is_right: is_ok_or_clocks,
        ..SOUND
    },
    Case {
        name: "clock-1-hour",
        arrange: |riser, _, _| riser.flats[1].clock = -3600.0,
        is_right: is_ok_or_clocks,
        ..SOUND
    },
    Case {
        name: "feeder-clock",
        arrange: |riser, _, _| riser.flats[FEEDER].clock = 1800.0,
        is_right: is_ok_or_clocks,
        ..SOUND
    },
    Case {
        name: "clock-and-slow",
        arrange: |riser, _, _| {
            count(riser, 1, 0.9);
            riser.flats[2].clock = 3600.0;
        },
        ..SLOW
    },
    Case {
        name: "other-feeder",
        arrange: |riser, _, _| riser.flats[1].is_on_feeder = false,
        is_right: |it| has_cause(it, 1, Cause::OtherFeeder),
        ..SLOW
    },
    Case {
        name: "reversed",
        arrange: |riser, _, _| count(riser, 1, -1.0),
        is_right: |it| has_cause(it, 1, Cause::Reversed),
        ..SLOW
    },
    Case {
        name: "solar",
        arrange: |riser, _, random| {
            let sky = Vec::from_iter((0..riser.flats[1].load.len()).map(|_| between(random, 0.3, 1.0)));
            for flat in riser.flats[1..].iter_mut().step_by(5) {
                let peak = between(random, 500.0, 2500.0);
                for (at, load) in flat.load.iter_mut().enumerate() {
                    *load -=
                        peak * sky[at] * (1.0 - (((at % PER_DAY) as f64 - 25.0) / 10.0).powi(2)).max(0.0);
                }
            }
        },
        ..SOUND
    },
    Case { name: "empty-flat", arrange: |riser, _, _| riser.flats[1].load.fill(0.0), ..SOUND },
    Case {
        name: "identical-loads",
        arrange: |riser, _, _| {
            riser.flats[2].load = riser.flats[1].load.clone();
            count(riser, 1, 0.8);
        },
        is_right: |it| *it != Verdict::Ok,
        ..SLOW
    },
    Case {
        name: "slow-meter-replaced",
        arrange: |riser, _, _| riser.flats[1].counted[..26 * PER_DAY].fill(0.8),
        alter: |site| site.meters[1].replaced = Some(26 * PER_DAY),
        ..SOUND
    },
    Case {
        name: "meter-ratio",
        arrange: |riser, _, _| {
            riser.flats[1].step = 0.1;
            count(riser, 1, 1.0 / 20.0);
        },
        is_right: |it| has_cause(it, 1, Cause::Ratio(20.0)),
        ..SLOW
    },
    Case {
        name: "feeder-ratio",
        guilty: &[FEEDER],
        arrange: |riser, _, _| {
            let ratio = riser.flats[FEEDER].ratio;
            (riser.flats[FEEDER].step, riser.flats[FEEDER].ratio) = (1.0, 1.0);
            count(riser, FEEDER, 1.0 / ratio);
        },
        is_right: |it| named(it, FEEDER).is_some_and(|it| matches!(it.cause, Cause::Ratio(40.0 | 10.0))),
        ..SOUND
    },
    Case {
        name: "feeder-slow",
        guilty: &[FEEDER],
        arrange: |riser, _, _| count(riser, FEEDER, 0.9),
        is_right: |it| has_cause(it, FEEDER, Cause::Slow),
        ..SOUND
    },
    Case {
        name: "feeder-slow-from-day-15",
        guilty: &[FEEDER],
        arrange: |riser, _, _| riser.flats[FEEDER].counted[DAY_15..].fill(0.9),
        is_right: |it| began_on_day_15(it, FEEDER),
        ..SOUND
    },
    Case { name: "hourly", alter: to_hours, ..SLOW },
    Case { name: "absurd-value", alter: |site| site.meters[1].energy[700] = 4e6, ..SOUND },
    Case { name: "high-losses", arrange: |riser, _, _| riser.loss = 0.06, ..SOUND },
    Case { name: "coarse-sound", arrange: |riser, _, _| coarse(riser, 10.0, false), ..SOUND },
    Case {
        name: "coarse-slow",
        arrange: |riser, _, _| {
            coarse(riser, 10.0, false);
            count(riser, 1, 0.9);
        },
        ..SLOW
    },
    Case {
        name: "very-coarse-unmetered",
        arrange: |riser, flat, _| {
            coarse(riser, 100.0, true);
            add_unlisted(riser, flat, |_, load| load);
        },
        ..UNMETERED
    },
    Case {
        name: "small-unmetered",
        arrange: |riser, flat, _| add_unlisted(riser, flat, |_, load| load / 5.0),
        ..UNMETERED
    },
    Case {
        name: "steady-unmetered",
        arrange: |riser, flat, _| {
            let size = 50.0 * riser.flats.len() as f64;
            add_unlisted(riser, flat, |_, _| size);
        },
        ..UNMETERED
    },
    Case {
        name: "heater-from-day-15",
        arrange: |riser, flat, _| add_unlisted(riser, flat, |at, _| if at < DAY_15 { 0.0 } else { 500.0 }),
        ..UNMETERED
    },
    Case {
        name: "unmetered-and-slow",
        guilty: &[1],
        arrange: |riser, flat, _| {
            count(riser, 1, 0.9);
            add_unlisted(riser, flat, |_, load| load);
        },
        is_right: |it| matches!(it, Verdict::UnmeteredLoad(_)) || named(it, 1).is_some(),
        ..SOUND
    },
    Case {
        name: "bypass-at-night",
        arrange: |riser, _, _| riser.flats[1].counted.chunks_mut(PER_DAY).for_each(|day| day[..14].fill(0.0)),
        is_right: |it| matches!(it, Verdict::UnmeteredLoad(_)) || named(it, 1).is_some(),
        ..SLOW
    },
];
