//! The order in which the meters of one wire give their rows. `benches/run` shows the figures that these tests print.

use super::{running::*, site::*};
use dlms::{
    Attribute, Get, Selection,
    client::{Client, Framing, Reply, Request, Settings, Step, Timing},
    hdlc::Address,
    security::Authentication,
};
use meterhub::internals::report::MeterReport;
use serde_json::json;
use sim::{Category, Line, LineSpec, Meter, MeterSpec};
use std::time::Duration;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::{Instant, sleep},
};

fn riser(site: &mut Site, count: u16, days: u32) -> (Vec<Meter>, Line) {
    let spec = |address| MeterSpec { history: days * DAY, ..MeterSpec::spodes(Category::D, address) };
    let meters = Vec::from_iter((1..=count).map(|address| site.meter(spec(address))));
    let line = site.add_bus("bus", LineSpec::default(), &meters, READER);
    (meters, line)
}

/// Waits until the report of every meter meets the condition.
async fn until_all(site: &Site, unit: &Unit, is_met: impl Fn(&MeterReport) -> bool) {
    for meter in unit.0.config.meters.values() {
        let report = || MeterReport::new(meter, &unit.0.config, Some(&unit.0.store), site.clock().now());
        while !is_met(&report().unwrap()) {
            sleep(SECOND / 4).await;
        }
    }
}

fn rows(report: &MeterReport, profile: &str) -> u64 {
    report.profiles.get(profile).map_or(0, |it| it.rows)
}

#[tokio::test(start_paused = true)]
async fn a_new_site_gives_daily_rows_then_the_other_newest_rows_then_old_billing_rows_then_intervals() {
    let mut site = Site::new();
    let (began, _) = (site.time.now(), riser(&mut site, 6, 30));
    site.run_with(async |unit| {
        // The last meter of a round has nobody to make way for.
        let first = || {
            let meter = &unit.0.config.meters["bus-1"];
            MeterReport::new(meter, &unit.0.config, Some(&unit.0.store), site.clock().now()).unwrap()
        };
        until_all(&site, unit, |it| rows(it, "daily") > 0).await;
        assert_eq!((rows(&first(), "daily"), rows(&first(), "load")), (7, 0));
        until_all(&site, unit, |it| rows(it, "load") > 0).await;
        assert_eq!(rows(&first(), "daily"), 7);
        until_all(&site, unit, |it| it.profiles["daily"].complete).await;
        assert!(rows(&first(), "load") <= 8 && !first().complete);
        until_all(&site, unit, |it| it.complete).await;
    })
    .await;
    site.finish_and_compare(began + 20 * MINUTE).await;
}

#[tokio::test(start_paused = true)]
async fn a_meter_that_has_no_daily_row_yet_gets_no_further_visits() {
    let mut visits = Vec::new();
    for days in [0, 2] {
        let mut site = Site::new();
        let (meters, _) = riser(&mut site, 3, days);
        let count = || meters.iter().map(|meter| meter.stats().associations).sum::<u64>();
        site.run_with(async |_| {
            sleep(HOUR + 15 * MINUTE).await;
            let before = count();
            sleep(3 * HOUR).await;
            visits.push(count() - before);
        })
        .await;
    }
    assert_eq!(visits[0], visits[1]);
}

/// The time in which a client connects, logs in, reads the last daily row and disconnects.
async fn minimal_visit(line: &Line, meter: &Meter) -> Duration {
    let daily = obis("1.0.98.2.0.255");
    let from =
        meter.truth().iter().filter(|row| row.profile == daily && row.overwritten.is_none()).count() as u32;
    let selection = Some(Selection::Entries { from, to: 0, first_column: 1, last_column: 0 });
    let last_row = Get { attribute: Attribute { class: 7, obis: daily, index: 2 }, selection };
    let server = Address::new(1, meter.address(), if meter.address() > 125 { 4 } else { 2 }).unwrap();
    let mut client = Client::new(Settings {
        framing: Framing::Hdlc { server, max_info: 1024, window: 1 },
        client: 32,
        authentication: Authentication::Low(b"12345678".to_vec().into()),
        ciphering: None,
        system_title: [0; 8],
        max_pdu: 4000,
        max_reply: 4000,
        max_list: 1,
        general_blocks: false,
        timing: Timing { reply: 2 * SECOND, per_byte: Duration::ZERO, retries: 0 },
        random: [0; 96],
    });
    let (mut stream, began, mut buffer) = (line.connect(), Instant::now(), [0; 2048]);
    for request in [Request::Connect, Request::Associate, Request::Get(vec![last_row]), Request::Disconnect] {
        client.start(request);
        let reply = loop {
            match client.poll(began.elapsed()) {
                Step::Send { bytes, .. } => stream.write_all(&bytes).await.unwrap(),
                Step::Finished(reply) => break reply.unwrap(),
                _ => {
                    let count = stream.read(&mut buffer).await.unwrap();
                    client.receive(&buffer[..count], began.elapsed());
                }
            }
        };
        if let Reply::Get(answers) = reply {
            assert_eq!(answers[0].as_ref().unwrap().as_items().unwrap().len(), 1);
        }
    }
    began.elapsed()
}

#[tokio::test(start_paused = true)]
async fn after_midnight_the_daily_rows_go_before_all_others() {
    let count = number("METERHUB_METERS").unwrap_or(20) as u16;
    // Each meter has given its newest rows by midnight, and none has given all its intervals.
    let (midnight, lead) =
        ("2026-03-02T21:00:00Z".parse::<jiff::Timestamp>().unwrap(), 40 * SECOND * count.into());
    let mut site = Site::starting(&(midnight - lead).to_string(), "+03:00");
    let (meters, line) = riser(&mut site, count, 40);
    let mut seconds = 0.0;
    site.run_with(async |unit| {
        sleep(lead).await;
        let began = Instant::now();
        let newest = |it: &MeterReport| it.profiles.get("daily").and_then(|it| it.newest).map(|it| it.0);
        until_all(&site, unit, |it| newest(it) == Some(midnight.as_second())).await;
        seconds = began.elapsed().as_secs_f64();
    })
    .await;
    assert!(site.meters.keys().any(|name| !site.report(name).profiles["load"].complete));
    sleep(MINUTE).await;
    let mut minimal = 0.0;
    for meter in &meters {
        minimal += minimal_visit(&line, meter).await.as_secs_f64();
    }
    eprintln!("figures: {}", json!({"seconds": seconds, "minimal": minimal}));
    // A row takes 5 s to be written, and a slice of back-fill 8 s.
    assert!(seconds <= 1.5 * minimal + 13.0);
}
