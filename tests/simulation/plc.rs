//! Power-line segments: G3, a PRIME base node, and transparent modems.

use super::site::*;
use meterhub::internals::{link::Packets, report::MeterReport};
use sim::{Category, LineSpec, Meter, MeterSpec, Quirks, Segment, SegmentSpec};
use std::fmt::Write;
use tokio::time::sleep;

pub(super) const SNAPSHOT: dlms::Obis = dlms::Obis([1, 0, 94, 7, 0, 255]);

impl Site {
    pub(super) fn add_g3(
        &mut self,
        bus: &str,
        spec: SegmentSpec,
        meters: &[Meter],
        meter_keys: &str,
    ) -> Segment {
        writeln!(self.config, "[bus.{bus}]\nip = \"udp\"\nport = 61616").unwrap();
        let segment = Segment::new(spec, meters.to_vec());
        for meter in meters {
            let host = format!("fe80::781d:ff:fe00:{:x}%{bus}", meter.address());
            self.add_meter(
                &format!("{bus}-{}", meter.address()),
                bus,
                meter,
                &format!("host = \"{host}\"\n{meter_keys}"),
            );
            let (segment, meter) = (segment.clone(), meter.clone());
            self.add_line(&host, move || {
                let (outgoing, incoming) = segment.connect_g3(&meter);
                Box::new(Packets { outgoing, incoming, label: Box::new(<[u8]>::to_vec) })
            });
        }
        segment
    }

    /// Meters beyond the first `configured` are on the network, and not in the configuration.
    pub(super) fn add_prime(
        &mut self,
        bus: &str,
        spec: SegmentSpec,
        meters: &[Meter],
        configured: usize,
        meter_keys: &str,
    ) -> Segment {
        writeln!(self.config, "[bus.{bus}]\nprime = \"base-node\"").unwrap();
        for (place, meter) in meters[..configured].iter().enumerate() {
            let node = if place % 2 == 0 {
                meter.spec().device_name()
            } else {
                hex::encode_upper(meter.spec().eui48())
            };
            self.add_meter(
                &format!("{bus}-{}", meter.address()),
                bus,
                meter,
                &format!("node = \"{node}\"\n{meter_keys}"),
            );
        }
        let segment = Segment::new(spec, meters.to_vec());
        let handle = segment.clone();
        self.add_line(bus, move || Box::new(handle.connect_prime()));
        segment
    }
}

fn flats(site: &Site, count: u16) -> Vec<Meter> {
    (1..=count)
        .map(|address| site.meter(MeterSpec { history: DAY, ..MeterSpec::spodes(Category::D, address) }))
        .collect()
}

fn rough(seed: u64) -> SegmentSpec {
    SegmentSpec {
        round_trip: SECOND..=10 * SECOND,
        loss: 0.1,
        duplicates: 0.02,
        repeated_requests: 0.01,
        seed,
        ..SegmentSpec::default()
    }
}

/// Each day another twentieth of the meters is gone for hours. Every meter must be complete up to
/// each midnight by the following noon.
async fn two_days_of(site: &Site, segment: &Segment, meters: &[Meter]) {
    // The site starts at 13:07 local time.
    let mut midnight = site.time.now() + 10 * HOUR + 53 * MINUTE;
    for day in 0..2 {
        let gone: Vec<_> = meters.iter().skip(day).step_by(20).collect();
        site.run_while(async {
            sleep(8 * HOUR).await;
            gone.iter().for_each(|meter| segment.set_joined(meter, false));
            sleep(9 * HOUR).await;
            gone.iter().for_each(|meter| segment.set_joined(meter, true));
            sleep(6 * HOUR).await;
        })
        .await;
        // A snapshot whose answer was lost is captured again, and the meter keeps only the later snapshot.
        site.assert_complete_but(midnight + SECOND, |_, row| {
            row.profile == SNAPSHOT && row.overwritten.is_some()
        });
        midnight += DAY;
        sleep(HOUR).await;
    }
}

#[tokio::test(start_paused = true)]
#[ignore = "tests/long runs it"]
async fn two_hundred_meters_on_a_rough_g3_segment_are_complete_each_day() {
    let mut site = Site::new();
    let meters = flats(&site, 200);
    let segment = site.add_g3("g3", rough(1), &meters, READER);
    two_days_of(&site, &segment, &meters).await;
    assert!(meters.iter().all(|meter| meter.stats().wrong_passwords == 0));
}

#[tokio::test(start_paused = true)]
async fn prime_meters_are_followed_through_rejoins_and_strangers_are_listed() {
    let mut site = Site::new();
    let meters = flats(&site, 41);
    let segment = site.add_prime("prime", rough(2), &meters, 40, CONFIGURATOR);
    two_days_of(&site, &segment, &meters[..40]).await;
    assert_eq!(segment.stats().overflows, 0);
    let discovered = site.store().discovered().unwrap();
    assert_eq!(
        discovered.iter().map(|node| &node.name).collect::<Vec<_>>(),
        [&meters[40].spec().device_name()]
    );
}

#[tokio::test(start_paused = true)]
async fn a_transparent_modem_slower_than_the_timeout_is_adapted_to() {
    let mut site = Site::new();
    let (began, meters) = (site.time.now(), flats(&site, 4));
    let meters: Vec<_> = meters
        .iter()
        .map(|meter| site.meter(MeterSpec { address: meter.address() + 16, ..meter.spec() }))
        .collect();
    let line = site.add_bus("modem", LineSpec::plc_modem(3), &meters, READER);
    site.run_for(12 * HOUR).await;
    site.finish_and_compare(began).await;
    assert!(line.stats().spoilt_frames > 0);
}

/// The seconds for the first collection of 30 days of intervals, with round trips of 2 s and 5% loss.
async fn thirty_days(is_g3: bool, window: u8, seed: u64) -> f64 {
    let mut site = Site::new();
    site.config += "[schedule]\nprofiles = \"off\"\njournals = \"off\"\nload = \"30m\"\n";
    let quirks = Quirks { block_window: 32, window: 7, max_info: 128, ..Quirks::default() };
    let meter = site.meter(MeterSpec { history: 30 * DAY, quirks, ..MeterSpec::spodes(Category::C, 17) });
    let (meters, began) = (std::slice::from_ref(&meter), site.time.now());
    if is_g3 {
        let spec =
            SegmentSpec { round_trip: 2 * SECOND..=2 * SECOND, loss: 0.05, seed, ..Default::default() };
        site.add_g3("plc", spec, meters, CONFIGURATOR);
    } else {
        let spec = LineSpec { latency: 2 * SECOND, loss: 0.025, seed, ..LineSpec::default() };
        site.add_bus("plc", spec, meters, CONFIGURATOR);
    }
    site.config =
        site.config.replace("[bus.plc]", &format!("[bus.plc]\nwindow = {window}\ntimeout = \"5s\""));
    let mut seconds = 0.0;
    site.run_with(async |unit| {
        let load = || {
            let (config, store) = (&unit.0.config, Some(&unit.0.store));
            let report = MeterReport::new(&config.meters["plc-17"], config, store, site.clock().now());
            report.unwrap().profiles.get("load").map(|it| it.complete)
        };
        // The time runs from the end of the discovery.
        while load().is_none() {
            sleep(SECOND / 4).await;
        }
        while load() != Some(true) {
            sleep(SECOND / 4).await;
            seconds += 0.25;
        }
    })
    .await;
    site.assert_complete_but(began, |_, row| row.profile != LOAD);
    seconds
}

async fn compare_windows(is_g3: bool, window: u8) -> f64 {
    let (seeds, mut times) = (number("METERHUB_SEEDS").unwrap_or(3), [0.0; 2]);
    for seed in 0..seeds {
        times[0] += thirty_days(is_g3, 1, seed).await / seeds as f64;
        times[1] += thirty_days(is_g3, window, seed).await / seeds as f64;
    }
    eprintln!("figures: {}", serde_json::json!({"single": times[0], "streamed": times[1]}));
    times[1] / times[0]
}

#[tokio::test(start_paused = true)]
async fn general_blocks_save_a_turn_for_each_block() {
    assert!(compare_windows(true, 32).await <= 1.0 / 3.0);
}

#[tokio::test(start_paused = true)]
async fn an_hdlc_window_saves_a_turn_for_each_frame() {
    assert!(compare_windows(false, 7).await <= 1.0 / 3.0);
}

#[tokio::test(start_paused = true)]
async fn streaming_meters_share_a_rough_segment_and_give_every_row_once() {
    let mut site = Site::new();
    let spec = |address| {
        let quirks = Quirks { block_window: [2, 8, 63][usize::from(address % 3)], ..Quirks::default() };
        MeterSpec { history: 10 * DAY, quirks, ..MeterSpec::spodes(Category::C, address) }
    };
    let meters = Vec::from_iter((1..=9).map(|address| site.meter(spec(address))));
    let segment = site.add_g3("g3", rough(3), &meters, CONFIGURATOR);
    two_days_of(&site, &segment, &meters).await;
}

#[tokio::test(start_paused = true)]
async fn a_meter_whose_general_blocks_never_arrive_is_read_without_them() {
    let mut site = Site::new();
    let quirks = Quirks { block_window: 8, ..Quirks::default() };
    let meter = site.meter(MeterSpec { history: 10 * DAY, quirks, ..MeterSpec::spodes(Category::C, 17) });
    let (began, spec) = (site.time.now(), SegmentSpec { drops_general_blocks: true, ..Default::default() });
    site.add_g3("plc", spec, &[meter], CONFIGURATOR);
    site.run_for(3 * HOUR).await;
    site.finish_and_compare(began).await;
    assert!(site.report("plc-17").workarounds.contains(&"no_general_blocks".to_owned()));
}
