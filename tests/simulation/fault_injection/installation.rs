//! Draws a mixed site: its date and zone, its lines, and meters of every family.

use crate::site::{DAY, HOUR, KEYS, NO_SPREAD, Site};
use fastrand::Rng;
use jiff::tz::TimeZone;
use sim::{Category, Family, Line, LineSpec, Meter, MeterSpec, Mode, Oddity, Segment, SegmentSpec};
use std::time::Duration;

/// Summer time begins or ends within two weeks of the first two dates.
const STARTS: [(&str, &str); 3] = [
    ("2026-03-16T00:00:00Z", "Europe/Berlin"),
    ("2026-10-12T00:00:00Z", "Europe/Berlin"),
    ("2027-12-18T00:00:00Z", "Europe/Moscow"),
];

const ACCESSES: [&str; 2] = ["reader", "configurator"];

const LASTING_ODDITIES: [Oddity; 8] = [
    Oddity::StuckRelay,
    Oddity::IgnoresCommands,
    Oddity::RunningBillingRow,
    Oddity::RefusesFutureRange,
    Oddity::UnixTimes,
    Oddity::AttributeZero,
    Oddity::RestartsOnLists,
    Oddity::RestartsOnOpenEnd,
];

#[derive(Clone)]
pub(super) enum Medium {
    Wire(Line),
    PowerLine(Segment),
}

/// A name in the configuration, and the meters that have answered to it.
pub(super) struct MeteringPoint {
    pub(super) name: String,
    pub(super) medium: Medium,
    pub(super) meters: Vec<Meter>,
    /// Its meter's keys get rotated. Otherwise its meter gets swapped, because a new meter would lack those keys.
    pub(super) rotates_keys: bool,
}

impl MeteringPoint {
    pub(super) fn meter(&self) -> &Meter {
        self.meters.last().unwrap()
    }

    pub(super) fn has_relay(&self) -> bool {
        let spec = self.meter().spec();
        self.meter().protocol().is_none()
            && matches!(spec.family, Family::Spodes | Family::Mercury | Family::Idis)
            && matches!(spec.category, Category::C | Category::D)
    }
}

pub(super) struct Installation {
    pub(super) site: Site,
    pub(super) points: Vec<MeteringPoint>,
    /// The longest time between two readings of a profile.
    pub(super) interval: Duration,
}

pub(super) fn pick<T: Clone>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())].clone()
}

impl Installation {
    /// A site with no meters yet.
    pub(super) fn empty(hours: u32) -> Self {
        Self::starting("2026-03-02T10:07:00Z".parse().unwrap(), "+03:00", hours)
    }

    pub(super) fn starting(start: jiff::Timestamp, zone: &str, hours: u32) -> Self {
        let mut site = Site::starting(&start.to_string(), zone);
        site.config = site.config.replace(NO_SPREAD, "");
        site.config += &format!("[access.management]\nclient = 1\n{KEYS}\n");
        site.config += "[mqtt]\nurl = \"mqtt://broker\"\nkeep_alive = \"10m\"\nrequire_subscriber = true\n";
        if hours > 1 {
            site.config += &format!("[schedule]\nprofiles = \"{hours}h\"\njournals = \"{hours}h\"\n");
        }
        Self { site, points: Vec::new(), interval: hours * HOUR }
    }

    /// `hours` are the intervals to choose from; 1 stands for the default schedule.
    pub(super) fn draw(random: &mut Rng, hours: &[u32]) -> Self {
        let (start, zone) = pick(random, &STARTS);
        let start = start.parse::<jiff::Timestamp>().unwrap() + (12 * DAY).mul_f64(random.f64());
        let mut installation = Self::starting(start, zone, pick(random, hours));
        let zone = TimeZone::get(zone).unwrap();
        let category = pick(random, &[Category::A, Category::B, Category::C, Category::D]);
        let specs = [
            MeterSpec::spodes(Category::D, 17),
            pick(random, &[MeterSpec::mercury(category, 18), MeterSpec::argo(2, 18), MeterSpec::idis(18)]),
            pick(random, &[MeterSpec::spodes(category, 19), MeterSpec::idis(19), MeterSpec::faham(3, 19)]),
        ];
        let [first, second, third] = specs.map(|spec| vary(spec, &zone, random));

        let riser = [first, second].map(|spec| odd_meter(&installation.site, spec));
        let line = LineSpec { baud: 38_400, seed: random.u64(..), ..LineSpec::default() };
        installation.add_riser(line.clone(), &riser, pick(random, &ACCESSES), random);

        let kind = random.u8(..4);
        let is_faham = third.family == Family::Faham;
        let sign_on = if is_faham && kind == 3 { Mode::C } else { Mode::E };
        let meter = odd_meter(&installation.site, if kind < 2 { third } else { third.with_sign_on(sign_on) });
        let mut keys = if is_faham {
            "access = \"management\"\ntimezone = \"+03:30\"".to_owned()
        } else {
            controlled(pick(random, &ACCESSES))
        };
        let segment = SegmentSpec {
            loss: 0.03,
            duplicates: 0.02,
            repeated_requests: 0.01,
            seed: random.u64(..),
            ..SegmentSpec::default()
        };
        let (site, meters) = (&mut installation.site, std::slice::from_ref(&meter));
        let medium = match kind {
            0 => Medium::PowerLine(site.add_g3("other", segment, meters, &keys)),
            1 => Medium::PowerLine(site.add_prime("other", segment, meters, 1, &keys)),
            _ => {
                let framing = if sign_on == Mode::C { "mode-c" } else { "mode-e" };
                if sign_on == Mode::C {
                    keys += &format!("\naddress = \"{}\"", meter.spec().tavanir_code());
                }
                Medium::Wire(site.add_port(
                    "other",
                    framing,
                    LineSpec { baud: 9600, ..line },
                    &[(&meter, &keys)],
                ))
            }
        };
        installation.points.push(MeteringPoint {
            name: "other-19".to_owned(),
            medium,
            meters: vec![meter],
            rotates_keys: true,
        });
        installation
    }

    pub(super) fn add_riser(&mut self, line: LineSpec, meters: &[Meter], access: &str, random: &mut Rng) {
        let line = self.site.add_bus("riser", line, meters, &controlled(access));
        self.points.extend(meters.iter().map(|meter| MeteringPoint {
            name: format!("riser-{}", meter.address()),
            medium: Medium::Wire(line.clone()),
            meters: vec![meter.clone()],
            rotates_keys: random.bool(),
        }));
    }
}

fn controlled(access: &str) -> String {
    format!("access = \"{access}\"\ncontrol = \"configurator\"")
}

/// Gives a meter buffers that wrap within days, a wrong clock, and some quirks.
pub(super) fn vary(mut spec: MeterSpec, zone: &TimeZone, random: &mut Rng) -> MeterSpec {
    if spec.family != Family::Faham {
        spec.zone = zone.clone();
    }
    spec.quirks.no_entry_access |= random.u8(..4) == 0;
    spec.quirks.row_at_power_off = random.u8(..4) == 0;
    spec.quirks.clock_error = pick(random, &[0, 0, 40, -40, 4000, -4000]);
    MeterSpec {
        history: (2 * DAY).mul_f64(random.f64()),
        load_depth: pick(random, &[100, 300, spec.load_depth]),
        daily_depth: pick(random, &[7, spec.daily_depth]),
        journal_depth: pick(random, &[10, spec.journal_depth]),
        seed: random.u64(..),
        ..spec
    }
}

/// A meter with the oddities that its seed gives. So a meter of the same make has the same ones.
pub(super) fn odd_meter(site: &Site, spec: MeterSpec) -> Meter {
    let is_text = spec.sign_on.as_ref().is_some_and(|it| it.mode == Mode::C);
    let (mut random, meter) = (Rng::with_seed(spec.seed), site.meter(spec));
    for oddity in LASTING_ODDITIES {
        // The text form has no data types, so a number cannot stand for a time in it.
        meter.set_oddity(oddity, random.u8(..5) == 0 && !(is_text && oddity == Oddity::UnixTimes));
    }
    meter
}
