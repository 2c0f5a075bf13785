//! Finding meters whose speed, address width or protocol is not known.

use super::{rigged::Rigged, running::*, site::*};
use dlms::hdlc::{Address, Control, Deframer, Frame};
use meterhub::internals::command::Found;
use serde_json::{Value, json};
use sim::{Category, Line, LineSpec, Meter, MeterSpec, Protocol};
use std::{collections::VecDeque, time::Duration};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, DuplexStream},
    time::{Instant, timeout_at},
};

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

/// The addresses of the meters that a scan finds, and the seconds that it takes.
async fn scan(site: &Site, addresses: &str) -> (Vec<u16>, f64) {
    let (standby, began) = (site.daemon().stand_by(), Instant::now());
    let scan = json!({"op": "scan", "bus": "bus", "addresses": addresses});
    let result = standby.ask(&scan.to_string()).await.unwrap().unwrap();
    let found = serde_json::from_str::<Vec<Found>>(result.get()).unwrap().into_iter();
    (found.filter(|it| it.is_meter).filter_map(|it| it.address).collect(), began.elapsed().as_secs_f64())
}

#[tokio::test(start_paused = true)]
async fn all_addresses_take_half_a_minute() {
    let mut figures = json!({});
    for (name, medium) in [("serial", "serial = \"/dev/bus\""), ("converter", "tcp = \"converter:4001\"")] {
        let mut site = Site::new();
        let meters = [(17, 2), (18, 2), (60, 4), (125, 4)].map(|(address, width)| {
            let mut spec = flat(address);
            spec.quirks.address_width = Some(width);
            site.meter(spec)
        });
        let line = Line::hdlc(LineSpec { echo: name == "serial", ..LineSpec::default() }, meters.into());
        site.config += &format!("[bus.bus]\n{medium}\n");
        site.add_line("bus", move || Box::new(line.connect()));
        let (found, seconds) = scan(&site, "1-125").await;
        assert_eq!(found, [17, 18, 60, 125]);
        // A single address is waited for.
        let mut singly = 0.0;
        for address in 1..=125 {
            singly += scan(&site, &address.to_string()).await.1;
        }
        (figures[name], figures[format!("{name}_singly")]) = (seconds.into(), singly.into());
    }
    eprintln!("figures: {figures}");
    assert!(figures["serial"].as_f64() < Some(30.0) && figures["converter"].as_f64() < Some(30.0));
}

/// A wire at 9600 bit/s whose stations only open links, each after a delay of its own. A call that meets an answer
/// is lost, and the unit hears nothing of that answer while it sends.
async fn colliding_wire(mut stream: DuplexStream, stations: Vec<(Address, Duration)>) {
    const BYTE: Duration = Duration::from_micros(1042);
    let (mut calls, mut answers, mut buffer) = (Deframer::new(), VecDeque::<(Instant, u8)>::new(), [0; 256]);
    loop {
        let next = answers.front().map_or(Instant::now() + DAY, |(at, _)| *at);
        let Ok(read) = timeout_at(next, stream.read(&mut buffer)).await else {
            let due =
                Vec::from_iter(std::iter::from_fn(|| answers.pop_front_if(|it| it.0 <= Instant::now())));
            let _ = stream.write_all(&Vec::from_iter(due.into_iter().map(|(_, byte)| byte))).await;
            continue;
        };
        let Ok(count @ 1..) = read else { return };
        let (end, before) = (Instant::now() + BYTE * count as u32, answers.len());
        answers.retain(|(at, _)| *at > end);
        calls.push(&buffer[..count]);
        let Some(call) = calls.next_frame().filter(|_| answers.len() == before) else { continue };
        let station = stations.iter().find(|(address, _)| *address == call.destination);
        if let Some((address, delay)) =
            station.filter(|_| matches!(call.control, Control::Snrm | Control::Disc))
        {
            // An answer as short as a call could lie wholly under it. The manual names that limit.
            let information = vec![0x81, 0x80, 0];
            let bytes = Frame { information, ..Frame::new(call.source, *address, Control::Ua) }.to_bytes();
            answers.extend((1..).map(|place| end + *delay + BYTE * place).zip(bytes));
            answers.make_contiguous().sort_by_key(|(at, _)| *at);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn no_meter_is_missed_whose_late_answer_meets_another_call() {
    for seed in 0..60 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut addresses = random.choose_multiple(1..=125, 1 + seed as usize % 12);
        addresses.sort_unstable();
        let station = |address: &u16| {
            let delay =
                Duration::from_millis(if random.bool() { random.u64(2..100) } else { random.u64(100..1950) });
            (Address::new(1, *address, if random.bool() { 2 } else { 4 }).unwrap(), delay)
        };
        let (stations, mut site) = (Vec::from_iter(addresses.iter().map(station)), Site::new());
        site.config += "[bus.bus]\nserial = \"/dev/bus\"\n";
        let delays = format!("{stations:?}");
        site.add_line("bus", move || {
            let (own, far) = tokio::io::duplex(4096);
            tokio::spawn(colliding_wire(far, stations.clone()));
            Box::new(own)
        });
        assert_eq!(scan(&site, "1-125").await.0, addresses, "seed {seed}: {delays}");
    }
}
