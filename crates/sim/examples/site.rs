//! Serves many SPODES meters on loopback, 250 to a line, and prints the lines' ports.
//!
//! `cargo run -p meterhub-sim --example site -- METERS DAYS BAUD [PERCENT]`; at 0 baud, bytes take no time.
//! With `PERCENT`, the last meter feeds the others, and the first counts only that much of its energy.
//! With `--native` at the end, each line has 10 meters, and the lines take turns in the protocols of `NATIVE`.

use std::error::Error;
use std::time::Duration;

use sim::{Category, Clock, Feeds, Line, LineSpec, Meter, MeterSpec, Protocol, Quirks};
use tokio::net::TcpListener;

const NATIVE: [Protocol; 4] = [Protocol::Mercury230, Protocol::Energomera, Protocol::MBus, Protocol::Modbus];

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let mut words = Vec::from_iter(std::env::args().skip(1));
    let is_native = words.pop_if(|word| word == "--native").is_some();
    let per_line = if is_native { 10 } else { 250 };
    let numbers = words.iter().map(|word| word.parse()).collect::<Result<Vec<u32>, _>>()?;
    let [count, days, baud, ref percent @ ..] = numbers[..] else {
        return Err("usage: site METERS DAYS BAUD [PERCENT | --native]".into());
    };
    let clock = Clock::starting_at(jiff::Timestamp::now());
    let spec = |number: u32| MeterSpec {
        serial: format!("{}", 40_000_000 + number),
        history: Duration::from_hours(24 * u64::from(days)),
        load_depth: 48 * days.max(180) as usize,
        quirks: Quirks { max_info: 1024, max_pdu: 4000, ..Quirks::default() },
        ..MeterSpec::spodes(Category::C, (number % per_line) as u16 + 1)
    };
    let meter = |number: u32| match percent.first().filter(|_| number + 1 == count) {
        Some(percent) => {
            let feeds = Some(Feeds { meters: (0..number).map(spec).collect(), loss_percent: 2, theft: None });
            let feeder = MeterSpec { feeds, ..spec(number) };
            let since = feeder.history;
            Meter::feeding_slow_meter(feeder, &clock, 0, (*percent).into(), since)
        }
        None if is_native => {
            Meter::speaking(NATIVE[(number / per_line) as usize % NATIVE.len()], spec(number), &clock)
        }
        None => Meter::new(spec(number), &clock),
    };
    let meters: Vec<_> = (0..count).map(meter).collect();
    let latency = if baud == 0 { Duration::ZERO } else { LineSpec::default().latency };
    let mut ports = Vec::new();
    for meters in meters.chunks(per_line as usize) {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        ports.push(listener.local_addr()?.port());
        let line = Line::hdlc(LineSpec { baud, latency, ..LineSpec::default() }, meters.to_vec());
        tokio::spawn(async move { line.serve(listener).await });
    }
    println!("{ports:?}");
    std::future::pending().await
}
