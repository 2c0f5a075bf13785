//! IEC 62056-21: readouts, the way into HDLC, and the speed and format of the line.

use std::time::Duration;

use dlms::client;
use dlms::iec21::{Access, Check, Command, Error, Format, Reply, Request, Settings, WakeUp};
use sim::{Line, LineSpec, Meter, MeterSpec, Mode, Naming, SignOn};
use tokio::io::AsyncWriteExt;
use tokio::time::sleep;

use crate::hand_held::*;
use crate::head_end::*;

fn changed(mut spec: MeterSpec, change: impl FnOnce(&mut SignOn)) -> Meter {
    change(spec.sign_on.as_mut().unwrap());
    Meter::new(spec, &clock())
}

fn mode_c(change: impl FnOnce(&mut SignOn)) -> Meter {
    changed(MeterSpec::readout(Mode::C, 1, 17), change)
}

fn mode_e(change: impl FnOnce(&mut SignOn)) -> Meter {
    changed(spec().with_sign_on(Mode::E), change)
}

fn probe(meter: &Meter) -> HandHeld {
    HandHeld::new(&line(meter), Settings::default())
}

/// Signs on, and associates over HDLC.
async fn enter(mut unit: HandHeld, meter: &Meter) -> Result<(HeadEnd, Option<sim::Port>), client::Error> {
    assert_eq!(unit.run(Request::ModeE).await, Ok(Reply::Done));
    let mut settings = settings(meter, 32);
    settings.timing.retries = 0;
    let mut head_end = HeadEnd::on(unit.stream, settings, 2000);
    head_end.associate().await.map(|()| (head_end, unit.port))
}

#[tokio::test(start_paused = true)]
async fn a_readout_in_each_mode_holds_the_billing_history() {
    for (mode, identification) in [(Mode::A, "/SIM:"), (Mode::B, "/SIME"), (Mode::C, "/SIM5")] {
        let meter = Meter::new(MeterSpec::readout(mode, 3, 17), &clock());
        let mut unit = probe(&meter);
        let sets = unit.readout().await.unwrap();
        assert!(unit.heard.starts_with(identification.as_bytes()));
        let truth = meter.truth();
        assert_eq!((truth.len(), value(&sets, "0.1.2*01")), (4, Some("2603010000")));
        for (ago, row) in (1..).zip(truth.iter().rev()) {
            assert_eq!(
                value(&sets, &format!("1.8.0*{ago:02}")).map(digits),
                Some(digits(&row.cells[0].value))
            );
        }
        assert!(value(&sets, "1.8.0").unwrap() > value(&sets, "1.8.0*01").unwrap());
    }
    let sets = probe(&mode_c(|it| it.counts_periods = true)).readout().await.unwrap();
    assert_eq!((value(&sets, "0.1.0"), value(&sets, "0.1.2*04")), (Some("04"), Some("2603010000")));
}

#[tokio::test(start_paused = true)]
async fn a_heat_meter_tells_as_much_as_it_was_woken_for() {
    let meter = Meter::new(MeterSpec::heat_readout(17), &clock());
    let readout = async |zeros| {
        let wake_up = Some(WakeUp { zeros, pause: Duration::from_millis(100) });
        HandHeld::new(&line(&meter), Settings { wake_up, ..Settings::default() }).readout().await
    };
    assert_eq!(readout(39).await, Err(Error::NoAnswer));
    assert_eq!(value(&readout(40).await.unwrap(), "6.8*01"), None);
    let sets = readout(130).await.unwrap();
    let joules = digits(&meter.truth().pop().unwrap().cells[0].value);
    assert_eq!(value(&sets, "6.8*01").map(digits), Some(joules / 1_000_000));
    assert_eq!((sets[0].unit.as_deref(), sets[1].starts_line), (Some("GJ"), false));
}

#[tokio::test(start_paused = true)]
async fn addresses_share_a_line_and_an_empty_one_collides() {
    let meters = [17, 18].map(|address| Meter::new(MeterSpec::readout(Mode::C, 1, address), &clock()));
    let line = Line::hdlc(LineSpec::default(), meters.into());
    let serial = async |address: &str| {
        let sets = HandHeld::new(&line, Settings { address: address.into(), ..Settings::default() })
            .readout()
            .await?;
        Ok(value(&sets, "C.1.0").unwrap().to_owned())
    };
    assert_eq!(serial("").await, Err(Error::Garbled));
    assert_eq!(serial("18").await, Ok("21000018".into()));
    assert_eq!(serial("0017").await, Ok("21000017".into()));
    assert_eq!(serial("19").await, Err(Error::NoAnswer));
}

#[tokio::test(start_paused = true)]
async fn mode_e_leads_to_hdlc_and_a_disconnect_back() {
    let meter = mode_e(|_| ());
    let (mut head_end, port) = enter(probe(&meter), &meter).await.unwrap();
    assert_eq!(head_end.rows(DAILY, None).await.unwrap().len(), 3);
    head_end.run(client::Request::Disconnect).await.unwrap();
    let sets = HandHeld::on(head_end.stream, port, Settings::default()).readout().await.unwrap();
    assert_eq!(value(&sets, "C.1.0"), Some("40000017"));
}

#[tokio::test(start_paused = true)]
async fn the_wrong_start_speed_or_format_gives_silence() {
    let (direct, signing) = (quirky(|_| ()), mode_e(|_| ()));
    assert_eq!(probe(&direct).readout().await, Err(Error::NoAnswer));
    let fast = Settings { baud: 9600, ..Settings::default() };
    assert_eq!(HandHeld::new(&line(&signing), fast).readout().await, Err(Error::NoAnswer));
    for (meter, baud, format, outcome) in [
        (&direct, 9600, Format::EightNone, Ok(())),
        (&direct, 4800, Format::EightNone, Err(client::Error::NoAnswer)),
        (&direct, 9600, Format::SevenEven, Err(client::Error::NoAnswer)),
        (&signing, 9600, Format::EightNone, Err(client::Error::NoAnswer)),
    ] {
        let (stream, port) = line(meter).connect_port();
        port.set(baud, format);
        assert_eq!(HeadEnd::on(stream, settings(meter, 32), 2000).associate().await, outcome);
    }
}

#[tokio::test(start_paused = true)]
async fn the_choice_must_leave_at_the_old_speed_and_the_meter_needs_time() {
    for (wait, first_byte) in [(50, None), (200, Some(0x02))] {
        let (mut stream, port) = line(&mode_c(|_| ())).connect_port();
        port.set(300, Format::SevenEven);
        assert_eq!(exchange(&mut stream, b"/?!\r\n").await, b"/SIM5METER1\r\n");
        stream.write_all(b"\x06050\r\n").await.unwrap();
        sleep(Duration::from_millis(wait)).await;
        port.set(9600, Format::SevenEven);
        assert_eq!(exchange(&mut stream, b"").await.first().copied(), first_byte);
    }
    let slow = mode_e(|it| it.settle = Duration::from_secs(1));
    assert_eq!(enter(probe(&slow), &slow).await.err(), Some(client::Error::NoAnswer));
    let patient = Settings { settle: Duration::from_secs(1), ..Settings::default() };
    assert!(enter(HandHeld::new(&line(&slow), patient), &slow).await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_converter_keeps_its_speed_and_may_show_parity() {
    let converter = |meter: &Meter, keep_speed, software_parity| {
        let line = Line::hdlc(
            LineSpec { baud: 2400, shows_parity: true, ..LineSpec::default() },
            vec![meter.clone()],
        );
        HandHeld::behind_converter(
            &line,
            Settings { baud: 2400, keep_speed, software_parity, ..Settings::default() },
        )
    };
    let meter = mode_e(|_| ());
    assert_eq!(converter(&meter, true, false).readout().await, Err(Error::NoAnswer));
    assert_eq!(converter(&meter, false, true).readout().await, Err(Error::Garbled));
    let mut unit = converter(&meter, true, true);
    unit.readout().await.unwrap();
    assert_eq!(unit.heard[0], b'/' | 0x80);
    assert!(enter(unit, &meter).await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn the_mode_e_marker_can_mislead_either_way() {
    let mut unit = probe(&mode_c(|it| (it.escapes, it.always_reads_out) = (vec!['2'], true)));
    assert!(matches!(unit.run(Request::ModeE).await, Ok(Reply::Readout(_))));
    assert!(unit.client.identification().unwrap().offers_mode_e());
    assert_eq!(probe(&mode_e(|it| it.no_readout = true)).readout().await, Err(Error::ModeRefused));
}

#[tokio::test(start_paused = true)]
async fn odd_identifications_check_bytes_and_names() {
    let meter = mode_c(|it| {
        (it.maker, it.escapes, it.top_baud) = ("SIm".into(), vec!['3'], 300);
        (it.check, it.naming) = (Check::Sum, Naming::Words);
    });
    let settings = |password: &[u8]| Settings {
        access: Access::Password(password.into()),
        check: Some(Check::Sum),
        ..Settings::default()
    };
    let mut unit = HandHeld::new(&line(&meter), settings(b"12345678"));
    unit.run(Request::Program).await.unwrap();
    assert!(unit.heard.starts_with(b"/SIm0\\3METER1\r\n"));
    assert_eq!(unit.ask(Command::read("ET0PE", "")).await.len(), 6);
    assert_eq!(unit.ask(Command::read("1.8.0", "")).await, ["ERR12"]);
    let refused = HandHeld::new(&line(&meter), settings(b"1")).run(Request::Program).await;
    assert_eq!((refused, meter.stats().wrong_passwords), (Err(Error::AuthenticationFailed), 1));

    let mut unit = probe(&mode_c(|it| it.naming = Naming::PackedHex));
    unit.run(Request::Program).await.unwrap();
    assert_eq!(shape(&unit.ask(Command::read("0F0880FF", "")).await[0]), ["######.##"; 5].join(","));
}
