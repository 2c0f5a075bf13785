//! Simulates faults on households' loads, and prints how often each is found, as JSON lines.
//!
//! `zcat households.csv.gz | trials HALF WIRES TRIALS METERS [CASE...]`
//!
//! The input has a household on each line, as Wh of half-hours with commas between them. `HALF` is `tuning`
//! for the lines 1, 3, 5 and so on, or `reporting` for the others. `WIRES` is `even` for a loss in a cable
//! that all flats share, or `uneven` for a loss along the riser. A case is a name, `main` or `others`.

mod cases;
#[cfg(test)]
mod made_up;
mod plain;
mod riser;
#[cfg(test)]
mod tests;

use cases::Case;
use fastrand::Rng;
use losses::{FEEDER, Site, Verdict};
use riser::{Flat, PER_DAY, Riser};
use std::error::Error;

const DAYS: usize = 30;

/// Of how many trials each holds.
#[derive(Debug, Default)]
struct Tally {
    right: usize,
    /// All the meters at fault are named, whatever is said of them.
    named: usize,
    innocent: usize,
}

impl Tally {
    fn add(&mut self, case: &Case, verdict: &Verdict) {
        let suspects = if let Verdict::MeterError(suspects) = verdict { &suspects[..] } else { &[] };
        self.right += usize::from((case.is_right)(verdict));
        self.named += usize::from(case.guilty.iter().all(|meter| cases::named(verdict, *meter).is_some()));
        self.innocent += usize::from(suspects.iter().any(|it| !case.guilty.contains(&it.meter)));
    }
}

/// The last of the loads is not on the riser, unless the case puts it there.
fn site(case: &Case, mut loads: Vec<Vec<f64>>, is_uneven: bool, random: &mut Rng) -> Site {
    let spare = Flat::new(loads.pop().unwrap_or_default(), random);
    let mut riser = Riser { is_uneven, ..Riser::new(loads, random) };
    (case.arrange)(&mut riser, spare, random);
    let mut site = riser.record(random);
    (case.alter)(&mut site);
    site
}

/// Draws different households, and the same 30 days of each.
fn draw(households: &[Vec<f64>], count: usize, random: &mut Rng) -> Vec<Vec<f64>> {
    let mut order = Vec::from_iter(households);
    random.shuffle(&mut order);
    let start = random.usize(..=households[FEEDER].len() / PER_DAY - DAYS) * PER_DAY;
    order[..count].iter().map(|load| load[start..][..DAYS * PER_DAY].to_vec()).collect()
}

fn main() -> Result<(), Box<dyn Error>> {
    let words = Vec::from_iter(std::env::args().skip(1));
    let [half, wires, trials, meters, chosen @ ..] = &words[..] else {
        return Err("usage: trials tuning|reporting even|uneven TRIALS METERS [CASE...]".into());
    };
    let (trials, meters): (u64, usize) = (trials.parse()?, meters.parse()?);
    let first =
        ["tuning", "reporting"].iter().position(|it| it == half).ok_or("the half is tuning or reporting")?;
    let is_uneven =
        ["even", "uneven"].iter().position(|it| it == wires).ok_or("the wires are even or uneven")? == 1;
    let mut households = Vec::new();
    for line in std::io::stdin().lines().skip(first).step_by(2) {
        households.push(line?.split(',').map(str::parse).collect::<Result<Vec<f64>, _>>()?);
    }
    let length = households.first().map_or(0, Vec::len);
    if !(3..households.len()).contains(&meters)
        || length < DAYS * PER_DAY
        || households.iter().any(|it| it.len() != length)
    {
        return Err("this takes 3 meters or more, more households than meters, and 30 days of each".into());
    }
    let all = cases::MAIN
        .iter()
        .map(|case| ("main", case))
        .chain(cases::OTHERS.iter().map(|case| ("others", case)));
    for (number, (group, case)) in (0..).zip(all) {
        if !chosen.is_empty() && !chosen.iter().any(|it| it == group || it == case.name) {
            continue;
        }
        let [mut ours, mut plain] = <[Tally; 2]>::default();
        for trial in 0..trials {
            let mut random = Rng::with_seed(number << 32 | trial);
            let site = site(case, draw(&households, meters + 1, &mut random), is_uneven, &mut random);
            plain.add(case, &plain::verdict(&site));
            ours.add(case, &losses::analyse(site).verdict);
        }
        let json = |Tally { right, named, innocent }| {
            format!(r#"{{"right":{right},"named":{named},"innocent":{innocent}}}"#)
        };
        println!(
            r#"{{"case":"{}","trials":{trials},"ours":{},"plain":{}}}"#,
            case.name,
            json(ours),
            json(plain)
        );
    }
    Ok(())
}
