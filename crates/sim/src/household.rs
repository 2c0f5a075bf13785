//! What a meter measures: the day of a flat.
//!
//! Power is steady within each quarter of an hour and is summed in integers, so no value depends on
//! when or how often the meter is asked.

use std::collections::VecDeque;
use std::ops::Range;

use crate::calendar::{Calendar, DAY, HOUR, Period};
use crate::heating::{Circuit, Heat, Moment};
use crate::{Feeds, MeterSpec, seeded_rng};

const SLOT: i64 = 900;
const TYPICAL_WATTS: [i64; 24] = [
    140, 110, 100, 95, 95, 110, 260, 620, 480, 260, 210, 220, 280, 260, 230, 250, 340, 560, 820, 940, 860,
    700, 450, 240,
];
const PHASE_PERCENT: [i64; 3] = [41, 34, 25];
/// The running period and twelve before it.
const PERIODS_KEPT: usize = 13;
const FLOWS: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Flow {
    ActiveImport,
    ActiveExport,
    ReactiveImport,
    ReactiveExport,
    Apparent,
    /// Amperes squared.
    LineLoss,
    /// Volts squared.
    TransformerLoss,
    /// Import and export together.
    ActiveCombined,
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Statistic {
    Least,
    Mean,
    Most,
}

/// A period counted back from the running one, which is 0.
pub(crate) type Past = (Period, u8);

#[derive(Debug, Clone, Copy)]
pub(crate) enum Span {
    Ever,
    Before(Past),
    During(Past),
}

/// The hours over which a maximum is kept.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Hours {
    /// 0 is all of them.
    Tariff(u8),
    Morning,
    Evening,
}

impl Hours {
    fn index(self) -> usize {
        match self {
            Self::Tariff(tariff) => tariff.into(),
            Self::Morning => 5,
            Self::Evening => 6,
        }
    }
}

/// A phase counts from 0; `None` is all of them together.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Quantity {
    Energy {
        flow: Flow,
        phase: Option<usize>,
        tariff: u8,
        span: Span,
    },
    /// Signed for the import flows.
    Power(Flow, Option<usize>),
    UnsignedPower(Flow, Option<usize>),
    /// The mean power of a load interval.
    Demand(Flow, u8),
    Peak(Flow, Hours, Past),
    Voltage(usize),
    LineVoltage(usize),
    Current(usize),
    TotalCurrent,
    PowerFactor,
    UnsignedPowerFactor,
    Tangent,
    Frequency,
    Temperature,
    RunningTime,
}

/// Milliwatt-seconds by flow and tariff, with the sum as tariff 0.
type Totals = [[i64; 5]; FLOWS];

#[derive(Clone)]
struct PeriodStart {
    totals: Totals,
    registers: Totals,
    moment: Moment,
    /// Milliwatts and the true time, by flow and hours.
    peaks: [[(i64, i64); 7]; FLOWS],
}

impl PeriodStart {
    fn new(totals: Totals, registers: Totals, moment: Moment) -> Self {
        Self { totals, registers, moment, peaks: [[(0, moment.at); 7]; FLOWS] }
    }
}

/// The households behind a feeder, each with the factor from its meter's values to true ones.
struct Downstream {
    households: Vec<(Household, i64)>,
    loss_percent: i64,
    theft: Option<(Range<i64>, i64)>,
    slow: Option<SlowMeter>,
    /// The transformer ratio that the feeder's own meter does not apply.
    ratio: i64,
}

/// One of the meters behind a feeder counts only a part of its household's power, from a true time on.
#[derive(Clone, Copy)]
pub(crate) struct SlowMeter {
    pub(crate) place: usize,
    pub(crate) counted_percent: i64,
    pub(crate) since: i64,
}

fn unapplied_ratio(spec: &MeterSpec) -> i64 {
    if spec.applies_ratios { 1 } else { i64::from(spec.ratios.0) * i64::from(spec.ratios.1) }
}

impl Downstream {
    fn new(feeds: &Feeds, feeder: &MeterSpec, at: i64) -> Self {
        let household = |spec: &MeterSpec| {
            (Household::new(spec, spec.serial_hash() ^ spec.seed, at), unapplied_ratio(spec))
        };
        let theft = feeds.theft.as_ref();
        Self {
            households: feeds.meters.iter().map(household).collect(),
            loss_percent: feeds.loss_percent,
            theft: theft.map(|(times, watts)| (times.start.as_second()..times.end.as_second(), *watts)),
            slow: None,
            ratio: unapplied_ratio(feeder),
        }
    }

    /// The active and the reactive power, as the feeder's meter measures them.
    fn milliwatts(&self, at: i64) -> (i64, i64) {
        let sum = |flow| self.households.iter().map(|(it, ratio)| it.net(flow, at) * ratio).sum::<i64>();
        let slot = at - at.rem_euclid(SLOT);
        let stolen =
            self.theft.as_ref().filter(|(times, _)| times.contains(&slot)).map_or(0, |it| it.1 * 1000);
        let uncounted = self.slow.filter(|slow| slow.since <= slot).and_then(|slow| {
            let (household, ratio) = self.households.get(slow.place)?;
            (household.net(Flow::ActiveImport, at) * ratio * (100 - slow.counted_percent))
                .checked_div(slow.counted_percent)
        });
        let metered = sum(Flow::ActiveImport) + uncounted.unwrap_or(0);
        let active = metered + metered.abs() * self.loss_percent / 100 + stolen;
        (active / self.ratio, sum(Flow::ReactiveImport) / self.ratio)
    }
}

pub(crate) struct Household {
    seed: u64,
    calendar: Calendar,
    phases: usize,
    millivolts: i64,
    /// The household's consumption, as a percentage of that of a typical flat.
    percent: i64,
    has_solar_panel: bool,
    downstream: Option<Downstream>,
    /// The true time that the totals have reached.
    at: i64,
    running_time: i64,
    idle_time: i64,
    totals: Totals,
    /// What tampering has taken off the registers.
    wound_back: Totals,
    /// The totals at the start of each period, newest first.
    period_starts: [VecDeque<PeriodStart>; Period::COUNT],
    pub(crate) powered: bool,
    pub(crate) relay_closed: bool,
}

impl Household {
    pub(crate) fn new(spec: &MeterSpec, seed: u64, at: i64) -> Self {
        let mut draw = seeded_rng(seed, 0);
        let (current, voltage) = if spec.applies_ratios { spec.ratios } else { (1, 1) };
        let millivolts = spec.nominal_millivolts() * i64::from(voltage);
        let size = draw.i64(60..160) * if spec.phases() == 3 { 2 } else { 1 };
        let drawn = [2_000_000, 9_000, 400_000, 50_000, 2_200_000, 4_000, 9_000_000].map(|watt_hours| {
            let [a, b, c] = [(); 3].map(|()| draw.i64(watt_hours / 4..watt_hours) * HOUR * 1000);
            [a + b + c, a, b, c, 0]
        });
        let combined = std::array::from_fn(|tariff| drawn[0][tariff] + drawn[1][tariff]);
        let totals: Totals = std::array::from_fn(|flow| drawn.get(flow).copied().unwrap_or(combined));
        let (has_solar_panel, running_time) = (draw.u8(..3) == 0, draw.i64(200 * DAY..900 * DAY));
        let first_start =
            PeriodStart::new(totals, totals, Moment { at, powered: running_time, unpowered: 0 });
        Self {
            seed,
            calendar: Calendar::of(spec),
            phases: spec.phases(),
            millivolts,
            percent: size * i64::from(current) * millivolts / 230_000,
            has_solar_panel,
            downstream: spec.feeds.as_ref().map(|feeds| Downstream::new(feeds, spec, at)),
            at,
            running_time,
            idle_time: 0,
            totals,
            wound_back: Totals::default(),
            period_starts: std::array::from_fn(|_| VecDeque::from([first_start.clone()])),
            powered: true,
            relay_closed: true,
        }
    }

    pub(crate) fn feed_slow_meter(&mut self, slow: SlowMeter) {
        self.downstream.iter_mut().for_each(|downstream| downstream.slow = Some(slow));
    }

    pub(crate) fn run_until(&mut self, until: i64) {
        if !self.powered {
            self.idle_time += (until - self.at).max(0);
            self.at = self.at.max(until);
        }
        while self.at < until {
            let seconds = (SLOT - self.at.rem_euclid(SLOT)).min(until - self.at);
            let hour = self.hour(self.at);
            let (tariff, rush) = match hour {
                7..10 => (1, Some(Hours::Morning)),
                17..21 => (1, Some(Hours::Evening)),
                10..17 | 21..23 => (3, None),
                _ => (2, None),
            };
            for (flow, power) in self.milliwatts(self.at).into_iter().enumerate() {
                self.totals[flow][0] += power * seconds;
                self.totals[flow][tariff] += power * seconds;
                for period in [Period::Day, Period::Month] {
                    let peaks = &mut self.period_starts[period as usize][0].peaks[flow];
                    for hours in [0, tariff, rush.map_or(0, Hours::index)] {
                        if power > peaks[hours].0 {
                            peaks[hours] = (power, self.at);
                        }
                    }
                }
            }
            self.at += seconds;
            self.running_time += seconds;
        }
    }

    pub(crate) fn close(&mut self, period: Period) {
        let period_start = PeriodStart::new(self.totals, self.registers(), self.moment());
        let period_starts = &mut self.period_starts[period as usize];
        period_starts.truncate(PERIODS_KEPT - 1);
        period_starts.push_front(period_start);
    }

    pub(crate) fn wind_back(&mut self, fraction: f64) {
        for (shown, lost) in self.registers().into_iter().zip(&mut self.wound_back) {
            for tariff in 1..shown.len() {
                let part = ((shown[tariff] as f64 * fraction) as i64).min(shown[tariff]);
                lost[tariff] += part;
                lost[0] += part;
            }
        }
    }

    /// The totals as the meter shows them.
    fn registers(&self) -> Totals {
        use std::array::from_fn;
        from_fn(|flow| from_fn(|tariff| self.totals[flow][tariff] - self.wound_back[flow][tariff]))
    }

    /// The quantity as a count of `step` millionths of its unit.
    pub(crate) fn read(&self, quantity: Quantity, step: i64) -> i64 {
        self.read_at(quantity, step, self.at)
    }

    /// Computes the statistic from three samples of the load interval that ends at the true time `end`.
    pub(crate) fn sample(&self, statistic: Statistic, quantity: Quantity, step: i64, end: i64) -> i64 {
        let length = self.calendar.length(Period::Interval);
        let [a, b, c] = [length, length / 2, 1].map(|ago| self.read_at(quantity, step, end - ago));
        match statistic {
            Statistic::Least => a.min(b).min(c),
            Statistic::Mean => (a + b + c) / 3,
            Statistic::Most => a.max(b).max(c),
        }
    }

    pub(crate) fn read_heat(&self, channel: u8, heat: Heat, step: i64) -> i64 {
        let start = heat.period().map(|period| self.period_start((period, 0)).moment);
        Circuit::new(self.seed, channel).read(heat, start, self.moment(), step)
    }

    fn moment(&self) -> Moment {
        Moment { at: self.at, powered: self.running_time, unpowered: self.idle_time }
    }

    /// Only instantaneous values depend on `at`. Totals are always the current totals.
    fn read_at(&self, quantity: Quantity, step: i64, at: i64) -> i64 {
        let millionths = match quantity {
            Quantity::Energy { flow, phase, tariff, span } => {
                // Each end is rounded first, so that intervals add up to the totals.
                let count = |totals: &Totals| {
                    let total = totals[flow as usize].get(usize::from(tariff)).copied().unwrap_or(0);
                    self.share(total / 18 * 5, phase) / step
                };
                return match span {
                    Span::Ever => count(&self.registers()),
                    Span::Before(past) => count(&self.period_start(past).registers),
                    Span::During(past) => count(self.end_of(past)) - count(&self.period_start(past).totals),
                };
            }
            Quantity::Power(flow, phase) => self.share(self.net(flow, at) * 1000, phase),
            Quantity::UnsignedPower(flow, phase) => self.share(self.net(flow, at).max(0) * 1000, phase),
            Quantity::Demand(flow, ago) => {
                let past = (Period::Interval, ago);
                let energy =
                    self.end_of(past)[flow as usize][0] - self.period_start(past).totals[flow as usize][0];
                energy * 1000 / self.calendar.length(Period::Interval)
            }
            Quantity::Peak(flow, hours, past) => self.peak(flow, hours, past).0 * 1000,
            Quantity::Voltage(phase) => self.voltage(phase, at) * 1000,
            Quantity::LineVoltage(phase) => {
                (self.voltage(phase, at) + self.voltage((phase + 1) % 3, at)) * 866
            }
            Quantity::Current(phase) => {
                self.share(self.net(Flow::Apparent, at), Some(phase)) * 1_000_000 / self.voltage(phase, at)
            }
            Quantity::TotalCurrent => {
                (0..self.phases).map(|phase| self.read_at(Quantity::Current(phase), 1, at)).sum()
            }
            Quantity::PowerFactor => self.ratio(Flow::ActiveImport, Flow::Apparent, at),
            Quantity::UnsignedPowerFactor => self.ratio(Flow::ActiveCombined, Flow::Apparent, at),
            Quantity::Tangent => self.ratio(Flow::ReactiveImport, Flow::ActiveImport, at),
            Quantity::Frequency => self.minute(3, at).i64(49_950_000..50_050_000),
            Quantity::Temperature => self.minute(4, at).i64(24_000_000..29_000_000),
            Quantity::RunningTime => self.running_time * 1_000_000,
        };
        millionths / step
    }

    /// Milliwatts, and the true time at which they were drawn.
    pub(crate) fn peak(&self, flow: Flow, hours: Hours, past: Past) -> (i64, i64) {
        self.period_start(past).peaks[flow as usize][hours.index()]
    }

    /// A period before the start of the meter's history uses the oldest totals that there are.
    fn period_start(&self, (period, ago): Past) -> &PeriodStart {
        let period_starts = &self.period_starts[period as usize];
        &period_starts[usize::from(ago).min(period_starts.len() - 1)]
    }

    fn end_of(&self, (period, ago): Past) -> &Totals {
        ago.checked_sub(1).map_or(&self.totals, |later| &self.period_start((period, later)).totals)
    }

    fn share(&self, whole: i64, phase: Option<usize>) -> i64 {
        phase.filter(|_| self.phases == 3).map_or(whole, |phase| whole / 100 * PHASE_PERCENT[phase])
    }

    fn hour(&self, at: i64) -> usize {
        (self.calendar.local(at).rem_euclid(DAY) / HOUR) as usize
    }

    fn minute(&self, what: usize, at: i64) -> fastrand::Rng {
        seeded_rng(self.seed.wrapping_add(1 + what as u64), (at / 60).cast_unsigned())
    }

    fn voltage(&self, phase: usize, at: i64) -> i64 {
        self.millivolts * self.minute(phase, at).i64(9_800..10_250) / 10_000
    }

    fn net(&self, flow: Flow, at: i64) -> i64 {
        let powers = self.milliwatts(at);
        let opposite = matches!(flow, Flow::ActiveImport | Flow::ReactiveImport).then_some(flow as usize + 1);
        powers[flow as usize] - opposite.map_or(0, |export| powers[export])
    }

    fn ratio(&self, of: Flow, to: Flow, at: i64) -> i64 {
        (self.net(of, at) * 1_000_000).checked_div(self.net(to, at)).unwrap_or(0)
    }

    fn milliwatts(&self, at: i64) -> [i64; FLOWS] {
        let hour = self.hour(at);
        let mut draw = seeded_rng(self.seed, at.div_euclid(SLOT).cast_unsigned());
        let kettle = if (6..23).contains(&hour) && draw.u8(..12) == 0 { draw.i64(400..1500) } else { 0 };
        let used = TYPICAL_WATTS[hour] * draw.i64(650..1350) + kettle * 1000;
        let sun = if self.has_solar_panel && (10..15).contains(&hour) { draw.i64(0..450_000) } else { 0 };
        let scale = if self.relay_closed { self.percent } else { 0 };
        let own = ((used - sun) * scale / 100, used * draw.i64(-8..38) / 100 * scale / 100);
        let (active, reactive) = self.downstream.as_ref().map_or(own, |it| it.milliwatts(at));
        let apparent = (i128::from(active).pow(2) + i128::from(reactive).pow(2)).isqrt() as i64;
        let milliamperes = apparent * 1000 / self.millivolts;
        // Volts squared use the secondary voltage, so that the totals of many years do not overflow.
        let losses = (milliamperes.pow(2) / 1000, self.millivolts.min(230_000).pow(2) / 1000);
        [
            active.max(0),
            (-active).max(0),
            reactive.max(0),
            (-reactive).max(0),
            apparent,
            losses.0,
            losses.1,
            active.abs(),
        ]
    }
}
