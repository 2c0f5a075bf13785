//! The search for secondary addresses, among meters whose answers collide.

use super::*;
use meterhub::internals::collect::search_bus;

/// Returns the whole addresses that are found, whether the search is complete, and how many masks it has tried.
async fn search(serials: &[(&str, u16)], line: LineSpec) -> (Vec<String>, bool, u32) {
    let mut site = Site::new();
    let meter = |(serial, address): &(&str, u16)| MeterSpec {
        serial: (*serial).to_owned(),
        seed: (*address).into(),
        ..spec(*address, 0)
    };
    let line = Line::hdlc(line, serials.iter().map(|it| site.mbus_meter(meter(it))).collect());
    site.add_line("bus", move || Box::new(line.connect()));
    site.config +=
        &format!("[bus.bus]\nserial = \"/dev/bus\"\n{MBUS}\n[meter.any]\nbus = \"bus\"\naddress = 254\n");
    let collector = site.daemon().collector.clone();
    let search = search_bus(&collector, &collector.config.meters["any"]).await.unwrap();
    (search.found.iter().map(ToString::to_string).collect(), search.is_complete(), search.masks_tried)
}

#[tokio::test(start_paused = true)]
async fn a_lone_meter_and_an_empty_bus_take_one_mask() {
    assert_eq!(search(&[("12345678", 0)], slow()).await, (vec!["123456782D4D0104".to_owned()], true, 1));
    assert_eq!(search(&[], LineSpec { echo: true, ..slow() }).await, (Vec::new(), true, 1));
}

#[tokio::test(start_paused = true)]
async fn meters_with_close_numbers_hex_digits_or_one_number_are_all_found() {
    let serials = [
        ("0500023E", 0),
        ("05000231", 0),
        ("05000233", 0),
        ("A0000001", 0),
        ("77000000", 0),
        ("77000000", 1),
    ];
    let expected = ["05000231", "05000233", "0500023E", "77000000", "77000000", "A0000001"];
    let bad = |seed| LineSpec { echo: true, doubling: 0.05, noise: 0.001, loss: 0.01, seed, ..slow() };
    for line in [slow(), bad(1), bad(2)] {
        let (found, is_complete, _) = search(&serials, line).await;
        assert_eq!((Vec::from_iter(found.iter().map(|it| &it[..8])), is_complete), (expected.to_vec(), true));
    }
}

#[tokio::test(start_paused = true)]
async fn meters_that_no_mask_separates_make_the_search_incomplete() {
    let (found, is_complete, _) = search(&[("10000000", 1), ("10000000", 3), ("20000000", 1)], slow()).await;
    assert_eq!((found, is_complete), (vec!["200000002D4D0107".to_owned()], false));
}
