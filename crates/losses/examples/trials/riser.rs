//! A simulated riser: what its meters and its feeder would record of given loads.

use fastrand::Rng;
use losses::{FEEDER, Meter, Site, Slot};

pub(crate) const PER_DAY: usize = 48;
const PHASES: usize = 3;
const FLOORS: usize = 10;

/// A flat, or any other load on the riser.
#[derive(Clone)]
pub(crate) struct Flat {
    /// The true Wh of each half-hour.
    pub(crate) load: Vec<f64>,
    /// The share of each half-hour that its meter counts. Where it is 1, the meter has a small honest error.
    pub(crate) counted: Vec<f64>,
    /// Seconds by which its meter's clock is off.
    pub(crate) clock: f64,
    pub(crate) step: f64,
    /// The meter carries what it has rounded off into the next interval.
    pub(crate) carries: bool,
    pub(crate) ratio: f64,
    pub(crate) is_listed: bool,
    pub(crate) is_on_feeder: bool,
}

pub(crate) struct Riser {
    /// The first stands for the feeder, and its load is ignored.
    pub(crate) flats: Vec<Flat>,
    /// The share of the energy that the wires lose.
    pub(crate) loss: f64,
    /// The loss arises along the three phases of the riser, and not in a cable that all flats share.
    pub(crate) is_uneven: bool,
}

pub(crate) fn between(random: &mut Rng, low: f64, high: f64) -> f64 {
    low + (high - low) * random.f64()
}

impl Flat {
    /// A quarter of the meters count in steps of 10 Wh, and the others in steps of 1 Wh.
    pub(crate) fn new(load: Vec<f64>, random: &mut Rng) -> Self {
        Self {
            counted: vec![1.0; load.len()],
            load,
            clock: between(random, -10.0, 10.0),
            step: if random.u8(..4) == 0 { 10.0 } else { 1.0 },
            carries: random.bool(),
            ratio: 1.0,
            is_listed: true,
            is_on_feeder: true,
        }
    }

    /// `edges` is the power at the start of each half-hour, in Wh per half-hour.
    fn record(&self, load: &[f64], edges: &[f64], random: &mut Rng) -> Meter {
        let (honest, last) = (between(random, 0.995, 1.005), load.len() - 1);
        let whole = (self.clock / 1800.0).round();
        let (part, mut remainder) = (self.clock / 1800.0 - whole, 0.0);
        let interval = |at: usize| {
            let at = at.saturating_add_signed(whole as isize).min(last);
            let energy = load[at] + part * (edges[(at + 1).min(last)] - edges[at]);
            let exact = energy * if self.counted[at] == 1.0 { honest } else { self.counted[at] } + remainder;
            let rounded = (exact / self.step).round() * self.step;
            remainder = if self.carries { exact - rounded } else { 0.0 };
            rounded as f32
        };
        Meter {
            energy: (0..=last).map(interval).collect(),
            step: self.step,
            ratio: self.ratio,
            ..Meter::default()
        }
    }
}

impl Riser {
    /// The feeder's meter counts in steps of 1 Wh, behind a transformer that suits the number of flats.
    pub(crate) fn new(loads: Vec<Vec<f64>>, random: &mut Rng) -> Self {
        let ratio = if loads.len() > 40 { 40.0 } else { 10.0 };
        let feeder = Flat { step: ratio, ratio, ..Flat::new(loads[0].clone(), random) };
        let flats =
            [feeder].into_iter().chain(loads.into_iter().map(|load| Flat::new(load, random))).collect();
        Self { flats, loss: between(random, 0.01, 0.03), is_uneven: false }
    }

    /// Two of the meters each lack a day.
    pub(crate) fn record(&self, random: &mut Rng) -> Site {
        let count = self.flats[FEEDER].load.len();
        let (mut total, mut total_edges, mut meters) = (vec![0.0; count], vec![0.0; count], Vec::new());
        let mut floors = vec![vec![0.0; count]; PHASES * FLOORS];
        let own_use = between(random, 0.5, 1.0);
        for flat in &self.flats[1..] {
            // At one instant, the power is anywhere from nothing to twice the mean of the half-hours around it.
            let edge = |at: usize| (flat.load[at.saturating_sub(1)] + flat.load[at]) * random.f64();
            let edges = Vec::from_iter((0..count).map(edge));
            let place = random.usize(..PHASES * FLOORS);
            let floor = &mut floors[if self.is_uneven { place } else { 0 }];
            for at in (0..count).filter(|_| flat.is_on_feeder) {
                total[at] += flat.load[at] + own_use;
                total_edges[at] += edges[at];
                floor[at] += flat.load[at];
            }
            meters.extend(flat.is_listed.then(|| flat.record(&flat.load, &edges, random)));
        }
        // Each stretch of each phase loses in proportion to the square of all that flows through it.
        let mut squares = vec![0.0; count];
        for phase in floors.chunks(FLOORS) {
            let mut through = vec![0.0; count];
            for floor in phase {
                for at in 0..count {
                    through[at] += floor[at];
                    squares[at] += through[at] * through[at];
                }
            }
        }
        let resistance =
            self.loss * total.iter().map(|it| it.abs()).sum::<f64>() / squares.iter().sum::<f64>();
        total.iter_mut().zip(squares).for_each(|(total, square)| *total += resistance * square);
        meters.insert(FEEDER, self.flats[FEEDER].record(&total, &total_edges, random));
        for _ in 0..2 {
            let (meter, day) = (random.usize(1..meters.len()), random.usize(..count / PER_DAY));
            meters[meter].energy[day * PER_DAY..][..PER_DAY].fill(f32::NAN);
        }
        let slot = |at: usize| Slot { day: (at / PER_DAY) as u16, hour: (at % PER_DAY / 2) as u8 };
        Site { meters, slots: (0..count).map(slot).collect(), period: 1800 }
    }
}
