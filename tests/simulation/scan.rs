//! Finding meters whose speed, address width or protocol is not known.

use super::{rigged::Rigged, running::*, site::*};
use meterhub::internals::command::Found;
use serde_json::{Value, json};
use sim::{Category, Line, LineSpec, Meter, MeterSpec, Protocol};

#[tokio::test(start_paused = true)]
async fn a_meter_is_found_only_at_its_own_speed_and_in_its_own_width() {
    let mut site = Site::new();
    let mut spec = MeterSpec::spodes(Category::D, 17);
    spec.quirks.address_width = Some(4);
    let meter = site.meter(spec);
    let keys = format!("address = 17\n{READER}");
    site.add_port("bus", "hdlc", LineSpec { baud: 19_200, ..LineSpec::default() }, &[(&meter, &keys)]);
    site.config = site.config.replace("baud = 19200", "baud = 9600");
    let standby = site.daemon().stand_by();
    for (baud, expected) in
        [(9600, vec![]), (19_200, vec![(Some(17), Some(4), Some(meter.spec().device_name()))])]
    {
        let scan = json!({"op": "scan", "bus": "bus", "addresses": "16-18", "baud": baud});
        let result = standby.ask(&scan.to_string()).await.unwrap().unwrap();
        let found =
            serde_json::from_str::<Vec<Found>>(result.get()).unwrap().into_iter().filter(|it| it.is_meter);
        assert_eq!(
            found.map(|it| (it.address, it.address_width, it.logical_device_name)).collect::<Vec<_>>(),
            expected
        );
    }
}

#[tokio::test(start_paused = true)]
async fn each_protocol_on_a_mixed_line_finds_only_its_own_meters() {
    let mut site = Site::new();
    let speaking = |protocol, address| {
        Meter::speaking(protocol, calm(MeterSpec::spodes(Category::C, address)), &site.time)
    };
    let mut meters = Vec::from(
        [(Protocol::Mercury230, 5), (Protocol::Modbus, 6), (Protocol::Energomera, 7)]
            .map(|it| speaking(it.0, it.1)),
    );
    meters.extend([speaking(Protocol::MBus, 8), speaking(Protocol::MBus, 19), site.meter(flat(17))]);
    let line = Line::hdlc(LineSpec::default(), meters.clone());
    site.config += "[bus.bus]\nserial = \"/dev/bus\"\n";
    site.add_line("bus", move || {
        let (stream, port) = line.connect_port();
        Rigged::uart(Box::new(stream), port)
    });
    let standby = site.daemon().stand_by();
    for (protocol, key, expected) in [
        ("dlms", "address", json!([17])),
        ("mercury-230", "address", json!([5])),
        ("modbus", "family", json!(["sdm630"])),
        ("energomera", "protocol", json!(["energomera"])),
        ("mbus", "secondary", json!(["40000008", "40000019"])),
    ] {
        let scan = json!({"op": "scan", "bus": "bus", "protocol": protocol});
        let result = standby.ask(&scan.to_string()).await.unwrap().unwrap();
        let found: Vec<Value> = serde_json::from_str(result.get()).unwrap();
        let named =
            Value::from_iter(found.iter().filter(|it| it["is_meter"] == true).map(|it| it[key].clone()));
        assert_eq!(named, expected, "{result}");
    }
    assert!(
        meters
            .iter()
            .map(Meter::stats)
            .all(|it| it.wrong_passwords + it.clock_changes + it.relay_commands == 0)
    );
}
