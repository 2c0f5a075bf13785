//! Addresses and passwords.

use super::*;
use meterhub::internals::{config::Config, model::Cause};

#[tokio::test(start_paused = true)]
async fn a_password_works_in_either_encoding_and_the_wrong_one_is_tried_once() {
    let cases: [(&[u8], _, _); 4] = [
        (&[1; 6], "", 0),
        (b"111111", "", 1),
        (&[1, 2, 3, 4, 5, 6], "password = \"123456\"", 0),
        (b"secret", "password = \"secret\"", 0),
    ];
    for (password, keys, wrong) in cases {
        let (site, meter, _) =
            with_230(MeterSpec { password: password.into(), history: HOUR, ..three_phase(17) }, keys);
        site.run_for(HOUR).await;
        site.finish_and_compare(site.time.now()).await;
        assert_eq!(meter.stats().wrong_passwords, wrong, "{keys}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_refused_password_is_not_sent_again_that_day() {
    let (site, meter, _) = with_230(MeterSpec { password: b"654321".into(), ..three_phase(17) }, "");
    site.run_for(MINUTE).await;
    let wrong = meter.stats().wrong_passwords;
    site.run_for(23 * HOUR).await;
    assert_eq!((site.cause(METER), meter.stats().wrong_passwords), (Some(Cause::Refused), wrong));
    assert!((2..=3).contains(&wrong), "{wrong}");
}

#[tokio::test(start_paused = true)]
async fn a_serial_number_finds_its_meter_by_either_rule_and_no_other() {
    // The usual rule gives 203 for the first serial number, and that for models with D gives 23.
    for (address, has_neighbour) in [(203, false), (23, false), (23, true), (99, true)] {
        let mut site = Site::new();
        let spec = |address, serial: &str| MeterSpec {
            serial: serial.into(),
            history: HOUR,
            ..three_phase(address)
        };
        let [meter, other] = [spec(address, "40001203"), spec(203, "40009203")]
            .map(|spec| Meter::speaking(Protocol::Mercury230, spec, &site.time));
        let on_line = [meter.clone()].into_iter().chain(has_neighbour.then(|| other.clone()));
        connect(&mut site, &Line::hdlc(LineSpec::default(), on_line.collect()));
        site.add_meter(METER, "bus", &meter, &format!("{THREE}\nserial = \"40001203\""));
        site.run_for(HOUR).await;
        if address == 99 {
            assert_eq!((site.cause(METER), site.count_stored(METER)), (Some(Cause::WrongAddress), 0));
        } else {
            site.finish_and_compare(site.time.now()).await;
        }
        assert_eq!((other.stats().associations, other.stats().wrong_passwords), (0, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_silent_meter_is_named_and_gets_no_password() {
    let (site, meter, _) = with_230(three_phase(18), "");
    assert_eq!((site.run_once().await, site.cause(METER)), (1, Some(Cause::NoAnswer)));
    assert_eq!(meter.stats().requests, 0);
}

#[test]
fn check_refuses_what_cannot_work_on_one_line() {
    let (modbus, dlms) =
        ("protocol = \"modbus\"\nfamily = \"sdm630\"\naddress = 2", "access = \"reader\"\naddress = 17");
    let [three, single] = [THREE, SINGLE].map(|protocol| move |keys: &str| format!("{protocol}\n{keys}"));
    let cases = [
        (three("address = 0"), dlms.to_owned(), None),
        (three("address = 0"), three("address = 5"), Some("only for a meter that is alone")),
        (three("address = 0"), modbus.to_owned(), Some("only for a meter that is alone")),
        (three("address = 0"), single("address = 5"), Some("only for a meter that is alone")),
        (three("serial = \"40001017\""), three("address = 17"), Some("gives address 17")),
        (three("serial = \"40001017\""), three("serial = \"40001517\""), Some("gives address 17")),
        (three("serial = \"4000-1\""), dlms.to_owned(), Some("up to 8 digits")),
        (three(""), dlms.to_owned(), Some("or its `serial`")),
        (three("address = 241"), dlms.to_owned(), Some("240")),
        (three("address = 1\npassword = \"1234\""), dlms.to_owned(), Some("6 characters")),
        (single("address = 40000017"), three("address = 17"), None),
        (single("address = 40000017"), three("address = 2"), Some("begins with the byte 2")),
        (single("address = 411486"), modbus.to_owned(), Some("Modbus writes")),
        (single("address = 411486"), single("serial = \"411486\""), Some("address 411486")),
        (single("address = 4294967296"), dlms.to_owned(), Some("up to 4294967295")),
    ];
    let directory = tempfile::tempdir().unwrap();
    for (first, second, cause) in cases {
        let (path, unit) = (directory.path().join("site.toml"), "[unit]\nid = \"test\"\ntimezone = \"UTC\"");
        let others = "[access.reader]\nclient = 32\npassword = \"1\"\n[bus.bus]\nserial = \"/dev/bus\"";
        let meters = format!("[meter.a]\nbus = \"bus\"\n{first}\n[meter.b]\nbus = \"bus\"\n{second}");
        std::fs::write(&path, format!("{unit}\n{others}\n{meters}")).unwrap();
        let error = Config::load(&path).err().map(|errors| errors.to_string());
        let fits = error
            .as_ref()
            .zip(cause)
            .map_or(error.is_none() && cause.is_none(), |(it, cause)| it.contains(cause));
        assert!(fits, "{meters}: {error:?}");
    }
}
