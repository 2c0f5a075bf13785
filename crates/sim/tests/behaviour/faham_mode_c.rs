//! The secured mode C of FAHAM-2.

use dlms::iec21::faham::{self, Credentials, Dialect, Time};
use dlms::iec21::{Access, Error, Request, Settings};
use dlms::security::Keys;
use sim::{Line, LineSpec, Meter, MeterSpec, Mode};

use crate::hand_held::*;
use crate::head_end::*;

pub(crate) fn mode_c(phases: u8) -> MeterSpec {
    MeterSpec { event_rate: 0.0, ..MeterSpec::faham(phases, 17).with_sign_on(Mode::C) }
}

pub(crate) fn secured(meter: &Meter, client_type: u8, dialect: Dialect) -> Settings {
    let Keys::Aes { encryption, authentication } = meter.spec().keys else { panic!("not AES") };
    let credentials = Credentials { encryption, authentication, client_title: *b"TESTHEAD", dialect };
    Settings {
        address: faham::address(&meter.spec().tavanir_code(), client_type, credentials.client_title),
        access: Access::Secured { credentials, least_counter: 0 },
        ..Settings::default()
    }
}

pub(crate) async fn enter(meter: &Meter, settings: Settings) -> HandHeld {
    let mut unit = HandHeld::new(&line(meter), settings);
    unit.run(Request::Program).await.unwrap();
    unit
}

pub(crate) async fn manage(meter: &Meter) -> HandHeld {
    enter(meter, secured(meter, 1, Dialect::Literal)).await
}

#[tokio::test(start_paused = true)]
async fn values_come_in_the_formats_of_the_table() {
    let meter = Meter::new(mode_c(3), &clock());
    meter.set_value(obis("0.0.97.97.0"), 2, dlms::Data::U32(0x100D0));
    let mut unit = manage(&meter).await;
    for (code, attribute, expected) in [
        ("1.8.0", 2, "######.###"),
        ("1.8.0", 3, "kWh"),
        ("15.6.0", 2, "###.###"),
        ("15.6.0", 5, "####.##.## ##:##:##"),
        ("31.7.0", 2, "###.##"),
        ("32.7.0", 2, "###.#"),
        ("81.7.4", 2, "###.#"),
        ("14.7.0", 2, "##.##"),
        ("13.7.0", 2, "#.###"),
        ("94.98.14", 2, "#"),
        ("12.31.0", 2, "###"),
        ("0.0.96.7.0", 2, "#####"),
        ("0.0.96.7.19", 2, "########"),
        ("0.0.96.20.18", 2, "##########"),
        ("0.0.96.11.1", 2, "FF"),
        ("0.0.97.97.0", 2, "######D#"),
        ("0.0.94.98.0", 2, "FahamMDM"),
        ("0.0.43.0.0", 4, "#########D#D###D"),
        ("0.0.96.3.10", 2, "ERR##"),
    ] {
        assert_eq!(shape(&unit.ask(faham::read(obis(code), attribute)).await[0]), expected, "{code}");
    }
    assert!(unit.ask(faham::read(CLOCK, 2)).await[0].starts_with("14041211011240"));
}

#[tokio::test(start_paused = true)]
async fn profiles_equal_the_truth_in_data_sets_of_512_bytes() {
    let meter = Meter::new(mode_c(1), &clock());
    let truth = held(&meter, LOAD);
    let mut unit = manage(&meter).await;
    let rows = unit.ask(faham::read(LOAD, 2)).await;
    assert_eq!(rows.len(), truth.len());
    for (row, truth) in rows.iter().zip(truth) {
        let cells = Vec::from_iter(row.split('&').skip(1).map(digits));
        assert_eq!(cells, Vec::from_iter(truth.cells.iter().map(|cell| digits(&cell.value))));
    }
    let longest = unit
        .heard
        .split(|&byte| byte == b'(')
        .filter_map(|set| set.iter().position(|&byte| byte == b')'))
        .max();
    assert_eq!(longest.map(|inside| inside + 2), Some(510));

    let range = faham::read_range(LOAD, Time::parse("140412102345"), Time::parse("140412110000"));
    let times = Vec::from_iter(unit.ask(range).await.iter().map(|row| row[..16].to_owned()));
    assert_eq!(times, ["1404121007234500", "1404121101000000"]);
    assert_eq!(unit.ask(faham::read(LOAD, 3)).await[2], "3&1-0:1.29.0.255&2&0");
    assert_eq!(unit.ask(faham::read(obis("0.0.99.98.1"), 2)).await, [""]);
}

#[tokio::test(start_paused = true)]
async fn writes_and_methods_are_logged_under_the_operator() {
    let meter = Meter::new(mode_c(1), &clock());
    let mut unit = manage(&meter).await;
    assert_eq!(unit.ask(faham::write(CLOCK, 2, &["1404123000120000"])).await, ["ERR12"]);
    assert!(unit.ask(faham::write(CLOCK, 2, &["1405010100000010"])).await.is_empty());
    assert_eq!(meter.time().to_string()[..16], *"2026-03-20T20:30");
    assert!(unit.ask(faham::execute(obis("0.0.10.0.1"), 1, &[])).await.is_empty());
    assert_eq!(unit.ask(faham::read(obis("0.0.98.1.0"), 2)).await.len(), 2);
    assert!(unit.ask(faham::read(obis("0.0.99.98.7"), 2)).await[0].ends_with("&1E&5445535448454144"));
    assert_eq!(held(&meter, obis("0.0.99.98.7"))[0].cells[1].value, "TESTHEAD");

    unit.run(Request::Break).await.unwrap();
    unit.run(Request::Program).await.unwrap();
    unit.ask(faham::read(CLOCK, 2)).await;
    assert!(meter.stats().counters.is_sorted_by(|earlier, later| earlier < later));
}

#[tokio::test(start_paused = true)]
async fn each_client_gets_only_what_is_its_own() {
    let mut spec = mode_c(1);
    let sign_on = spec.sign_on.as_mut().unwrap();
    (sign_on.dialect, sign_on.bracketed_cells) = (Dialect::Suite0, true);
    let meter = Meter::new(spec, &clock());
    let attempt = async |settings| HandHeld::new(&line(&meter), settings).run(Request::Program).await;
    assert_eq!(attempt(secured(&meter, 1, Dialect::Literal)).await, Err(Error::AuthenticationFailed));
    assert_eq!(held(&meter, obis("0.0.99.98.1"))[0].cells[0].value, "46");
    assert_eq!(attempt(secured(&meter, 3, Dialect::Suite0)).await, Err(Error::NoAnswer));

    let mut manager = enter(&meter, secured(&meter, 1, Dialect::Suite0)).await;
    assert_eq!(manager.ask(faham::read(obis("0.0.99.98.1"), 2)).await[1], "2E");
    let mut writer = enter(&meter, secured(&meter, 2, Dialect::Suite0)).await;
    assert_eq!(writer.ask(faham::read(CLOCK, 2)).await, ["ERR03"]);
    assert!(writer.ask(faham::write(obis("12.31.0"), 2, &["190"])).await.is_empty());
    let password = Access::Password(meter.spec().password.into());
    let mut reader = enter(&meter, Settings { access: password, ..Settings::default() }).await;
    assert_eq!(shape(&reader.ask(faham::read(obis("15.8.0"), 2)).await[0]), "######.###");
    assert_eq!(reader.ask(faham::read(LOAD, 2)).await, ["ERR03"]);
}

#[tokio::test(start_paused = true)]
async fn the_readout_has_the_parameters_of_the_table() {
    for (phases, count) in [(1, 30), (3, 79)] {
        let meter = Meter::new(MeterSpec { history: 12 * 24 * HOUR, ..mode_c(phases) }, &clock());
        let sets = HandHeld::new(&line(&meter), Settings::default()).readout().await.unwrap();
        assert_eq!(sets.iter().filter(|set| set.address.is_some()).count(), count);
        assert_eq!(value(&sets, "0-0:0.1.2.255"), Some("14041201000000"));
        let billed = &held(&meter, obis("0.0.98.1.0"))[0].cells[4].value;
        assert_eq!(value(&sets, "1-0:15.8.0.101").map(digits), Some(digits(billed)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_damaged_block_is_sent_again() {
    let meter = Meter::new(mode_c(1), &clock());
    let line = Line::hdlc(LineSpec::default(), vec![meter.clone()]);
    let mut unit = HandHeld::new(&line, Settings { retries: 9, ..secured(&meter, 1, Dialect::Literal) });
    unit.run(Request::Program).await.unwrap();
    line.change_spec(|spec| spec.noise = 0.0003);
    assert_eq!(unit.ask(faham::read(LOAD, 2)).await.len(), 288);
    assert!(line.stats().spoilt_frames > 0);
}
