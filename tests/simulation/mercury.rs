//! Mercury meters in their own protocols.

mod access;
mod commands;
mod single_phase;
mod three_phase;

use super::{running::*, site::*};
use dlms::Obis;
use jiff::Timestamp;
use sim::{Category, Line, LineSpec, Meter, MeterSpec, Protocol};

const DAILY: Obis = Obis([1, 0, 98, 2, 0, 255]);
const MONTHLY: Obis = Obis([1, 0, 98, 1, 0, 255]);
const THREE: &str = "protocol = \"mercury-230\"";
const SINGLE: &str = "protocol = \"mercury-200\"";
/// Saves the time that present values take.
const NO_INSTANT: &str = "schedule = { instant = \"off\" }";

/// It has the smaller memory.
fn three_phase(address: u16) -> MeterSpec {
    MeterSpec { load_depth: 4096, ..MeterSpec::spodes(Category::C, address) }
}

/// Adds a line with one meter, named `bus-17`. Its `keys` have to give its protocol and address.
fn add(site: &mut Site, protocol: Protocol, spec: MeterSpec, keys: &str) -> (Meter, Line) {
    let meter = Meter::speaking(protocol, spec, &site.time);
    let line = Line::hdlc(LineSpec::default(), vec![meter.clone()]);
    connect(site, &line);
    site.add_meter(METER, "bus", &meter, keys);
    (meter, line)
}

fn connect(site: &mut Site, line: &Line) {
    let line = line.clone();
    site.config += "[bus.bus]\nserial = \"/dev/bus\"\n";
    site.add_line("bus", move || Box::new(line.connect()));
}

fn with_230(spec: MeterSpec, keys: &str) -> (Site, Meter, Line) {
    let mut site = Site::new();
    let (meter, line) = add(&mut site, Protocol::Mercury230, spec, &format!("{THREE}\naddress = 17\n{keys}"));
    (site, meter, line)
}

fn with_200(spec: MeterSpec, keys: &str) -> (Site, Meter, Line) {
    let mut site = Site::new();
    let (meter, line) =
        add(&mut site, Protocol::Mercury200, spec, &format!("{SINGLE}\naddress = 17\n{keys}"));
    (site, meter, line)
}

/// The stored rows of one profile.
fn rows(site: &Site, meter: &Meter, profile: Obis) -> Vec<(Plain, Vec<String>)> {
    let all = site.stored(METER, &meter.spec().serial).into_iter();
    all.filter(|((own, ..), _)| *own == profile.to_string()).collect()
}

/// Asserts that each stored row of the profile is the meter's. Returns their dates in UTC.
fn true_dates(site: &Site, meter: &Meter, profile: Obis) -> Vec<String> {
    let truth = Vec::from_iter(meter.truth().iter().filter(|row| row.profile == profile).map(plain));
    let date = |(row, _): (Plain, _)| {
        assert!(truth.contains(&row), "{row:?}");
        row.1[..10].to_owned()
    };
    rows(site, meter, profile).into_iter().map(date).collect()
}

/// Like `finish_and_compare`, but it also excuses rows that were overwritten later, as by a set-back.
async fn compare_what_is_kept(site: &Site) {
    let settled: Timestamp = site.time.now();
    assert_eq!(site.run_once().await, 0, "{:?}", site.report(METER).problem);
    site.assert_complete_but(settled, |_, row| row.overwritten.is_some());
}

#[tokio::test(start_paused = true)]
async fn three_protocols_share_a_bad_line() {
    for seed in 1..=number("MERCURY_SEEDS").unwrap_or(2) {
        let mut site = Site::new();
        let spec = |address| MeterSpec { seed, history: 2 * DAY, ..three_phase(address) };
        let meters = [
            (Meter::speaking(Protocol::Mercury230, spec(17), &site.time), THREE),
            (Meter::speaking(Protocol::Mercury200, spec(18), &site.time), SINGLE),
            (site.meter(flat(19)), READER),
        ];
        let bad = LineSpec {
            noise: 0.0005,
            loss: 0.03,
            doubling: 0.03,
            late: 0.02,
            lateness: SECOND * [3, 10, 35][seed as usize % 3],
            false_starts: 0.02,
            echo: seed % 2 == 0,
            echo_damage: 0.002,
            packet_size: (seed % 3 == 1).then_some(4),
            seed,
            ..LineSpec::default()
        };
        let line = Line::hdlc(bad, meters.iter().map(|(meter, _)| meter.clone()).collect());
        connect(&mut site, &line);
        for (meter, keys) in &meters {
            let address = meter.address();
            site.add_meter(&format!("bus-{address}"), "bus", meter, &format!("{keys}\naddress = {address}"));
        }
        let began = site.time.now();
        site.run_for(HOUR * number("MERCURY_HOURS").unwrap_or(3) as u32).await;
        assert!(line.stats().spoilt_frames > 20);
        line.change_spec(|spec| *spec = LineSpec::default());
        site.finish_and_compare(began).await;
        assert_eq!(meters.map(|(meter, _)| meter.stats().wrong_passwords), [0; 3], "seed {seed}");
    }
}

fn with_period(site: &Site, minutes: u32) -> Meter {
    let spec =
        MeterSpec { history: MINUTE, load_period: minutes * MINUTE, ..MeterSpec::spodes(Category::C, 17) };
    Meter::speaking(Protocol::Mercury230, spec, &site.time)
}

#[tokio::test(start_paused = true)]
async fn another_period_of_the_profile_is_noticed_at_once() {
    let mut site = Site::new();
    let meter = with_period(&site, 30);
    let line =
        site.add_bus("bus", LineSpec::default(), std::slice::from_ref(&meter), "protocol = \"mercury-230\"");
    site.run_for(HOUR).await;
    line.replace(&meter, with_period(&site, 60));
    site.run_for(6 * HOUR).await;
    assert_eq!(site.report("bus-17").profiles["load"].gap_count, 0, "{}", site.info("bus-17"));
}

#[tokio::test(start_paused = true)]
async fn the_late_echo_of_a_password_is_not_traced() {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    let (mut site, trace) = (Site::new(), tempfile::NamedTempFile::new().unwrap());
    let meters = [with_period(&site, 30)];
    let line = site.add_bus("bus", LineSpec::default(), &meters, "protocol = \"mercury-230\"");
    // Each request to open the channel is echoed and passed on only after the timeout.
    site.add_line("bus", move || {
        let ((near, far), meter) = (tokio::io::duplex(1024), line.connect());
        let ((mut requests, answers), (mut from_meter, to_meter)) = (tokio::io::split(far), tokio::io::split(meter));
        let ends = std::sync::Arc::new(tokio::sync::Mutex::new((answers, to_meter)));
        tokio::spawn(async move {
            let (mut request, mut answer) = ([0; 512], [0; 512]);
            loop {
                tokio::select! {
                    Ok(count @ 1..) = requests.read(&mut request) => {
                        let (bytes, ends) = (request[..count].to_vec(), ends.clone());
                        tokio::spawn(async move {
                            tokio::time::sleep(if bytes[1] == 1 { 5 * SECOND / 2 } else { SECOND / 100 }).await;
                            let mut ends = ends.lock().await;
                            let _ = (ends.0.write_all(&bytes).await, ends.1.write_all(&bytes).await);
                        });
                    }
                    Ok(count @ 1..) = from_meter.read(&mut answer) => {
                        let _ = ends.lock().await.0.write_all(&answer[..count]).await;
                    }
                    else => return,
                }
            }
        });
        Box::new(near)
    });
    let log =
        tracing_subscriber::fmt().with_max_level(tracing::Level::TRACE).with_writer(trace.reopen().unwrap());
    let _guard = tracing::subscriber::set_default(log.finish());
    site.run_for(2 * MINUTE).await;
    let trace = std::fs::read_to_string(trace.path()).unwrap();
    assert!(
        trace.contains("hidden") && !trace.contains("1101010101010101") && !trace.contains("313131313131")
    );
}
