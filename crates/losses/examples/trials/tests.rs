//! A few seeded trials of each case, on made-up loads.

use super::*;
use losses::{Analysis, Lack, Meter, Slot, analyse};

const METERS: usize = 30;

fn made_up(name: &str, meters: usize, seed: u64) -> Site {
    let case = cases::MAIN.iter().chain(cases::OTHERS).find(|case| case.name == name).unwrap();
    let mut random = Rng::with_seed(seed);
    site(case, (0..=meters).map(|_| made_up::load(DAYS, &mut random)).collect(), false, &mut random)
}

fn suspects(analysis: &Analysis) -> Vec<usize> {
    let Verdict::MeterError(suspects) = &analysis.verdict else { return Vec::new() };
    suspects.iter().map(|it| it.meter).collect()
}

#[test]
fn each_fault_is_found_and_no_innocent_meter_is_named() {
    // In these cases the fault is within the noise, so only the innocent meters are checked.
    let hidden = ["small-unmetered", "very-coarse-unmetered"];
    let mut failures = Vec::new();
    for case in cases::MAIN.iter().chain(cases::OTHERS) {
        let mut tally = Tally::default();
        (0..5).for_each(|seed| tally.add(case, &analyse(made_up(case.name, METERS, seed)).verdict));
        if tally.innocent > 0 || (tally.right < 5 && !hidden.contains(&case.name)) {
            failures.push((case.name, tally));
        }
    }
    assert!(failures.is_empty(), "{failures:?}");
}

#[test]
fn the_plain_fit_blames_a_meter_for_a_load_that_resembles_it() {
    let mut site = made_up("sound", METERS, 1);
    let other = made_up::load(DAYS, &mut Rng::with_seed(99));
    for (at, other) in other.into_iter().enumerate() {
        site.meters[FEEDER].energy[at] += 0.3 * site.meters[7].energy[at] + other as f32;
    }
    assert!(cases::named(&plain::verdict(&site), 7).is_some());
    assert!(matches!(analyse(site).verdict, Verdict::UnmeteredLoad(_)));
}

#[test]
fn a_suspect_has_its_interval_its_energy_and_its_days() {
    let site = made_up("halved", METERS, 1);
    let counted = Vec::from_iter(site.meters[1].energy[15 * PER_DAY..].iter().filter(|it| it.is_finite()));
    let watts = 2.0 * counted.iter().map(|it| f64::from(**it)).sum::<f64>() / counted.len() as f64;
    let verdict = analyse(site).verdict;
    let suspect = cases::named(&verdict, 1).unwrap();
    let [_, low, high] = suspect.error.unwrap();
    assert!(low < -50.0 && -50.0 < high && high - low < 5.0, "{suspect:?}");
    assert!((suspect.missing_watts / watts - 1.0).abs() < 0.1, "{suspect:?}");
    assert!(suspect.daily[..14].iter().flatten().all(|error| error.abs() < 5.0), "{suspect:?}");
    assert!(suspect.daily[15..].iter().flatten().all(|error| (error + 50.0).abs() < 5.0), "{suspect:?}");
    assert!(suspect.daily.iter().flatten().count() >= 27);
}

#[test]
fn an_unmetered_load_has_its_size_and_its_hours() {
    let mut site = made_up("sound", METERS, 1);
    for (value, slot) in site.meters[FEEDER].energy.iter_mut().zip(&site.slots) {
        *value += if slot.hour < 6 { 1000.0 } else { 0.0 };
    }
    let Verdict::UnmeteredLoad(load) = analyse(site).verdict else { panic!() };
    assert!((load.watts - 500.0).abs() < 100.0, "{load:?}");
    let expected = |hour: usize| if hour < 6 { 2000.0 } else { 0.0 };
    assert!(
        load.hourly.iter().enumerate().all(|(hour, it)| (it.unwrap() - expected(hour)).abs() < 200.0),
        "{load:?}"
    );
}

#[test]
fn empty_flats_and_wrong_clocks_are_listed() {
    assert_eq!(analyse(made_up("empty-flat", METERS, 1)).unjudged, [1]);
    assert_eq!(analyse(made_up("clock-1-hour", METERS, 1)).shifted, [1]);
    let mut site = made_up("slow", METERS, 1);
    site.meters[1].is_clock_off = true;
    let found = analyse(site);
    assert_eq!((suspects(&found), found.shifted), (vec![], vec![1]));
}

#[test]
fn a_single_meter_cannot_be_told_from_its_feeder() {
    assert_eq!(analyse(made_up("slow", 1, 1)).verdict, Verdict::NotEnoughData(Lack::Inconclusive));
    assert_eq!(suspects(&analyse(made_up("slow", 4, 1))), [1]);
}

#[test]
fn too_few_intervals_are_counted() {
    let mut site = made_up("slow", METERS, 1);
    site.meters.iter_mut().for_each(|meter| meter.energy[..100].fill(1.0));
    site.meters[2].energy[100..].fill(f32::NAN);
    let found = analyse(site);
    assert_eq!(
        (found.verdict, found.intervals, found.intervals_needed),
        (Verdict::NotEnoughData(Lack::Intervals), 100, 240)
    );
}

#[test]
fn no_values_cause_a_panic_or_a_suspect() {
    let values = [0.0, 1.0, -1.0, 1e-30, 1e12, f32::MAX, f32::MIN];
    for seed in 0..200 {
        let mut random = Rng::with_seed(seed);
        let meter = |_| {
            let some = [(); 2].map(|()| values[random.usize(..values.len())]);
            let energy = (0..300).map(|_| some[random.usize(..2)]).collect();
            Meter {
                energy,
                step: random.f64(),
                replaced: random.bool().then(|| random.usize(..400)),
                ..Meter::default()
            }
        };
        let slots = (0..300).map(|at| Slot { day: at / 48, hour: (at % 48 / 2) as u8 }).collect();
        let found = analyse(Site { meters: (0..seed % 5).map(meter).collect(), slots, period: 1800 });
        let Verdict::MeterError(suspects) = found.verdict else { continue };
        // A feeder that counts nothing does show that a meter is not behind it.
        assert!(suspects.iter().all(|it| it.cause == losses::Cause::OtherFeeder), "{seed}: {suspects:?}");
    }
}
