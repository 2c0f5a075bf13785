//! `meterhub probe`: each kind of meter is found in time, is left as it was, and is read with the configuration
//! that is offered.

use super::{rigged::Rigged, running::*, site::*};
use dlms::hdlc::{Address, Frame};
use meterhub::internals::probe::{Options, Probe};
use serde_json::Value;
use sim::{Category, Line, LineSpec, Meter, MeterSpec, Mode, Protocol};
use std::time::Duration;
use tokio::time::{Instant, sleep};

const LIMIT: Duration = Duration::from_secs(15);
const BUS: &str = "line-1";

fn options(site: &Site) -> Options {
    let (port, timezone) = ("/dev/ttyUSB0".to_owned(), Some("+03:00".to_owned()));
    Options { port, timezone, directory: site.path().to_owned(), ..Options::default() }
}

fn on_port(site: &mut Site, spec: LineSpec, meters: &[Meter]) -> Line {
    let line = Line::hdlc(spec, meters.to_vec());
    let handle = line.clone();
    site.add_line(BUS, move || {
        let (stream, port) = handle.connect_port();
        Rigged::uart(Box::new(stream), port)
    });
    line
}

fn at(baud: u32) -> LineSpec {
    LineSpec { baud, ..LineSpec::default() }
}

/// Returns the finding, and the time until the meter was named. The site gets the configuration.
async fn probe(site: &mut Site, options: &Options) -> Result<(Value, Duration), String> {
    let began = Instant::now();
    let mut probe = Probe::new(options, site.clock(), site.dialer(), &|_| {});
    let mut finding = probe.find().await.map_err(|error| error.to_string())?;
    let time = began.elapsed();
    probe.read(&mut finding).await.map_err(|error| error.to_string())?;
    site.config = finding.configuration(options, Some("data")).unwrap();
    println!("{:.1} s: {}", time.as_secs_f32(), finding.description().replace('\n', ""));
    Ok((finding.to_json(), time))
}

fn shows(found: &Value, name: &str) -> bool {
    found["values"].as_array().unwrap().iter().any(|it| it["name"].as_str().unwrap().starts_with(name))
}

async fn assert_collects(site: &mut Site, meter: &Meter) {
    site.config += "[schedule]\nprofiles = \"off\"\njournals = \"off\"\ninstant = \"1h\"\n";
    site.run_once().await;
    assert!(site.report("meter-1").complete, "{}\n{}", site.config, site.info("meter-1"));
    let serial = site.report("meter-1").serial.unwrap();
    assert!(serial.ends_with(&meter.spec().serial) && site.count_stored("meter-1") > 0, "{serial}");
}

fn assert_untouched(meter: &Meter) {
    let stats = meter.stats();
    assert_eq!((stats.wrong_passwords, stats.clock_changes, stats.relay_commands), (0, 0, 0));
}

#[tokio::test(start_paused = true)]
async fn a_lone_meter_of_each_native_protocol_is_found_within_15_s() {
    for (protocol, name, address, baud, password) in [
        (Protocol::Modbus, "modbus", 1, 9600, None),
        (Protocol::Modbus, "modbus", 1, 2400, None),
        (Protocol::Modbus, "modbus", 1, 19_200, None),
        (Protocol::Mercury230, "mercury-230", 47, 9600, Some("111111")),
        (Protocol::Mercury200, "mercury-200", 0, 9600, None),
        (Protocol::Energomera, "energomera", 47, 9600, None),
        (Protocol::EnergomeraCe, "energomera-ce", 47, 9600, None),
        (Protocol::MBus, "mbus", 0, 2400, None),
    ] {
        let mut site = Site::new();
        let category = if protocol == Protocol::Mercury200 { Category::D } else { Category::C };
        let meter = Meter::speaking(protocol, calm(MeterSpec::spodes(category, address)), &site.time);
        on_port(&mut site, LineSpec { echo: baud == 9600, ..at(baud) }, std::slice::from_ref(&meter));
        let options = Options {
            password: password.map(str::to_owned),
            serial: (protocol == Protocol::Mercury200).then(|| meter.spec().serial),
            address: (protocol == Protocol::EnergomeraCe).then(|| address.to_string()),
            ..options(&site)
        };
        let (found, time) =
            probe(&mut site, &options).await.unwrap_or_else(|error| panic!("{name}: {error}"));
        assert!(time < LIMIT && found["protocol"] == name && found["baud"] == baud, "{time:?}: {found}");
        assert!(found["values"][0].is_object() && found["notes"][0].is_null(), "{found}");
        assert_untouched(&meter);
        assert_collects(&mut site, &meter).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_dlms_meter_is_found_in_each_width_and_gets_its_password_only_if_that_is_given() {
    for width in [None, Some(2), Some(4)] {
        let (mut site, mut spec) = (Site::new(), flat(31));
        spec.quirks.address_width = width;
        let meter = site.meter(spec);
        on_port(&mut site, at(9600), std::slice::from_ref(&meter));
        let mut options = options(&site);
        let (found, time) = probe(&mut site, &options).await.unwrap();
        assert!(time < LIMIT && found["model"] == meter.spec().device_name(), "{time:?}: {found}");
        assert_eq!(found["address"].as_u64(), width.map(|_| 31));
        assert!(
            found["notes"][0].as_str().unwrap().contains("--password") && !site.config.contains("\npassword")
        );
        assert_untouched(&meter);

        options.password = Some("wrong".to_owned());
        assert!(probe(&mut site, &options).await.unwrap_err().contains("refuses the password"));
        assert_eq!(meter.stats().wrong_passwords, 1);
        options.password = Some("12345678".to_owned());
        assert!(shows(&probe(&mut site, &options).await.unwrap().0, "active_import"));
        assert_collects(&mut site, &meter).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_meter_that_signs_on_gives_its_readout_or_is_read_in_mode_e() {
    let readout = calm(MeterSpec::readout(Mode::C, 1, 17));
    for (spec, password, kind) in
        [(readout, None, "IEC 62056-21"), (flat(17).with_sign_on(Mode::E), Some("12345678"), "mode E")]
    {
        let mut site = Site::new();
        let meter = site.meter(spec);
        on_port(&mut site, at(9600), std::slice::from_ref(&meter));
        let options = Options { password: password.map(str::to_owned), ..options(&site) };
        let (found, time) = probe(&mut site, &options).await.unwrap();
        assert!(time < LIMIT && found["kind"].as_str().unwrap().contains(kind), "{time:?}: {found}");
        assert!(shows(&found, "active_import"), "{found}");
        assert_collects(&mut site, &meter).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_meter_and_one_at_an_unusual_speed_are_found_later() {
    for (baud, latency, limit) in [(9600, 400, MINUTE), (38_400, 20, MINUTE)] {
        let mut site = Site::new();
        let meter = site.sdm630(1);
        on_port(&mut site, LineSpec { latency: latency * SECOND / 1000, ..at(baud) }, &[meter]);
        let options = options(&site);
        let (found, time) = probe(&mut site, &options).await.unwrap();
        assert!(time < limit && found["baud"] == baud, "{time:?}: {found}");
        assert_eq!(found["family"], "sdm630");
    }
}

#[tokio::test(start_paused = true)]
async fn an_empty_line_ends_with_advice() {
    let mut site = Site::new();
    on_port(&mut site, LineSpec { echo: true, ..at(9600) }, &[]);
    let (options, began) = (options(&site), Instant::now());
    let error = probe(&mut site, &options).await.unwrap_err();
    assert!(error.contains("Nothing has answered") && error.contains("--serial"), "{error}");
    assert!(began.elapsed() < 70 * SECOND, "{:?}", began.elapsed());
}

/// A list with one total.
const SML: &str = "1b1b1b1b01010101760202620062007263070177010b0a01454d480000bc614e01017177070100010800\
                   ff0101621e52ff6500bc614e010101630000000000001b1b1b1b1a03d063";

fn p1(has_crc: bool) -> Vec<u8> {
    let text = b"/ISk5\\2MT382-1000\r\n\r\n0-0:96.1.1(4B384547)\r\n1-0:1.8.1(001234.567*kWh)\r\n1-0:1.7.0(01.193*kW)\r\n!";
    let shift = |crc: u16, _| if crc & 1 == 1 { crc >> 1 ^ 0xA001 } else { crc >> 1 };
    let crc = text.iter().fold(0, |crc, byte| (0..8).fold(crc ^ u16::from(*byte), shift));
    [&text[..], if has_crc { format!("{crc:04X}\r\n") } else { "\r\n".to_owned() }.as_bytes()].concat()
}

fn with_parity(mut text: Vec<u8>) -> Vec<u8> {
    dlms::iec21::add_parity(&mut text);
    text
}

/// A list of one register, with its code, value and scale.
fn han_push() -> Vec<u8> {
    let apdu = hex::decode("0f40000000000101020309060100010700ff060000046202020f00161b").unwrap();
    let frames = Frame::unnumbered(Address::client(32).unwrap(), Address::new(4, 65, 2).unwrap(), &apdu, 512);
    frames.iter().flat_map(Frame::to_bytes).collect()
}

#[tokio::test(start_paused = true)]
async fn a_meter_that_sends_by_itself_is_found_whenever_it_begins() {
    let mode_d = with_parity(b"/ABC3meter\r\n\r\n1.8.0(001234.5*kWh)\r\n!\r\n".to_vec());
    for (kind, telegram, baud, period, limit) in [
        ("P1", p1(true), 115_200, SECOND, LIMIT),
        ("P1", p1(true), 115_200, 10 * SECOND, LIMIT),
        ("P1", with_parity(p1(false)), 9600, 10 * SECOND, 25 * SECOND),
        ("SML", hex::decode(SML).unwrap(), 9600, SECOND, LIMIT),
        ("SML", hex::decode(SML).unwrap(), 9600, 4 * SECOND, LIMIT),
        ("DLMS, and pushes its values", han_push(), 2400, 5 * SECOND / 2, LIMIT),
        ("DLMS, and pushes its values", han_push(), 2400, 10 * SECOND, 40 * SECOND),
        ("IEC 62056-21 in mode D", mode_d, 2400, 2 * SECOND, LIMIT),
    ] {
        for tenths in 0..10 {
            let mut site = Site::new();
            let (line, telegram) = (Line::hdlc(at(baud), Vec::new()), telegram.clone());
            site.add_line(BUS, move || {
                let ((stream, port), line, telegram) = (line.connect_port(), line.clone(), telegram.clone());
                let uart = port.clone();
                tokio::spawn(async move {
                    sleep(period * tenths / 10 + SECOND / 100).await;
                    // At another speed, a telegram is noise.
                    while line.inject(if port.baud() == baud {
                        telegram.clone()
                    } else {
                        vec![0xF8; telegram.len()]
                    }) {
                        sleep(period).await;
                    }
                });
                Rigged::uart(Box::new(stream), uart)
            });
            let options = options(&site);
            let (found, time) =
                probe(&mut site, &options).await.unwrap_or_else(|error| panic!("{kind}: {error}"));
            assert!(
                time < limit && found["kind"] == kind && found["baud"] == baud,
                "{tenths}, {time:?}: {found}"
            );
            assert!(found["values"][0].is_object(), "{found}");
            if tenths == 0 {
                site.run_for(2 * MINUTE).await;
                assert!(site.count_stored("meter-1") > 0, "{}\n{}", site.config, site.info("meter-1"));
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_energomera_is_found_behind_a_converter_of_either_kind() {
    for shows_parity in [false, true] {
        let mut site = Site::new();
        let meter =
            Meter::speaking(Protocol::Energomera, calm(MeterSpec::spodes(Category::C, 47)), &site.time);
        let line = Line::hdlc(LineSpec { shows_parity, ..LineSpec::default() }, vec![meter.clone()]);
        site.add_line(BUS, move || Box::new(line.connect()));
        let options = Options { port: "converter:4001".to_owned(), ..options(&site) };
        let (found, time) = probe(&mut site, &options).await.unwrap();
        assert!(time < LIMIT && found["protocol"] == "energomera", "{time:?}: {found}");
        assert_collects(&mut site, &meter).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_telegram_ends_the_call_in_which_it_comes() {
    for tenths in 12..40 {
        let mut site = Site::new();
        let line = Line::hdlc(at(0), Vec::new());
        site.add_line(BUS, move || {
            let (stream, line) = (line.connect(), line.clone());
            tokio::spawn(async move {
                sleep(SECOND * tenths / 10).await;
                while line.inject(hex::decode(SML).unwrap()) {
                    sleep(SECOND).await;
                }
            });
            Box::new(stream)
        });
        let options = options(&site);
        let (found, time) = probe(&mut site, &options).await.unwrap();
        assert!(time < 6 * SECOND && found["kind"] == "SML", "{tenths}, {time:?}: {found}");
    }
}
