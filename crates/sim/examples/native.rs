//! Serves simulated meters of a native protocol on loopback, as a converter would, to point any client at.
//!
//! `cargo run -p meterhub-sim --example native -- Mercury230 17`
//!
//! It prints each meter, every row that it holds, and then the port, as lines with tabs between the fields.

use std::error::Error;

use sim::{Category, Clock, Line, LineSpec, Meter, MeterSpec, Protocol};
use tokio::net::TcpListener;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let mut arguments = std::env::args().skip(1);
    let name = arguments.next().unwrap_or_default();
    let protocol = Protocol::ALL.iter().find(|it| format!("{it:?}") == name).ok_or("no such protocol")?;
    let addresses: Vec<u16> = arguments.map(|address| address.parse()).collect::<Result<_, _>>()?;
    let clock = Clock::starting_at(jiff::Timestamp::now());
    let category = if *protocol == Protocol::Mercury200 { Category::D } else { Category::C };
    let meter = |address: &u16| {
        let mut spec = MeterSpec::spodes(category, *address);
        // An M-Bus meter records only months, and needs many of them to fill several telegrams.
        spec.history *= if *protocol == Protocol::MBus { 100 } else { 1 };
        Meter::speaking(*protocol, spec, &clock)
    };
    let meters = Vec::from_iter(addresses.iter().map(meter));
    for meter in &meters {
        let serial = meter.spec().serial;
        println!("meter\t{}\t{serial}", meter.address());
        for row in meter.truth() {
            for cell in &row.cells {
                let unit = cell.unit.as_deref().unwrap_or_default();
                println!(
                    "row\t{serial}\t{}\t{}\t{}\t{}\t{unit}",
                    row.profile, row.time, cell.obis, cell.value
                );
            }
        }
    }
    let listener = TcpListener::bind(("127.0.0.1", 0)).await?;
    println!("port\t{}", listener.local_addr()?.port());
    Line::hdlc(LineSpec { baud: 115_200, ..LineSpec::default() }, meters).serve(listener).await;
    Ok(())
}
