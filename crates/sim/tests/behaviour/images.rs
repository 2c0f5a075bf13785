//! Image transfer.

use std::time::Duration;

use dlms::{AccessError, Attribute, Data, Obis};
use sim::{Category, Meter, MeterSpec};
use tokio::time::sleep;

use crate::head_end::*;

pub(crate) const IMAGE: Obis = Obis([0, 0, 44, 0, 0, 255]);
const BUSY: Result<(), AccessError> = Err(AccessError::TEMPORARY_FAILURE);

pub(crate) fn image() -> Vec<u8> {
    (0..500).map(|at| (at % 251) as u8).collect()
}

fn status(meter: &Meter) -> i128 {
    meter.value(IMAGE, 6).unwrap().as_integer().unwrap()
}

async fn initiate(head_end: &mut HeadEnd, size: usize) -> Result<(), AccessError> {
    head_end
        .invoke(18, IMAGE, 1, Data::Structure(vec![Data::Octets(b"2.0".into()), Data::U32(size as u32)]))
        .await
}

async fn send_block(head_end: &mut HeadEnd, number: u32, block: &[u8]) -> Result<(), AccessError> {
    head_end.invoke(18, IMAGE, 2, Data::Structure(vec![Data::U32(number), Data::Octets(block.into())])).await
}

async fn send(head_end: &mut HeadEnd, image: &[u8]) {
    let size = head_end.get(18, IMAGE, 2).await.unwrap().as_integer().unwrap();
    initiate(head_end, image.len()).await.unwrap();
    for (number, block) in (0..).zip(image.chunks(size as usize)) {
        send_block(head_end, number, block).await.unwrap();
    }
}

async fn verify(head_end: &mut HeadEnd) -> Result<(), AccessError> {
    assert_eq!(head_end.invoke(18, IMAGE, 3, Data::I8(0)).await, BUSY);
    assert_eq!(head_end.get(18, IMAGE, 6).await, Ok(Data::Enum(2)));
    sleep(Duration::from_secs(5)).await;
    head_end.invoke(18, IMAGE, 3, Data::I8(0)).await
}

#[tokio::test(start_paused = true)]
async fn an_activated_image_restarts_the_meter_under_its_name() {
    for (spec, client, blocks, version, journal, logged) in [
        (spec(), 48, 3, "0.0.96.1.2", 3, &[65][..]),
        (MeterSpec::mercury(Category::D, 17), 48, 13, "0.0.96.1.2", 3, &[65]),
        (MeterSpec::idis(17), 48, 3, "0.2.0", 0, &[2, 17, 18]),
        (MeterSpec::faham(3, 17), 1, 3, "0.2.0", 0, &[2, 17, 18]),
    ] {
        let meter = calm(spec);
        let mut head_end = HeadEnd::at(&meter, client).await;
        send(&mut head_end, &image()).await;
        assert_eq!(head_end.invoke(18, IMAGE, 4, Data::I8(0)).await, REFUSED);
        assert_eq!(verify(&mut head_end).await, Ok(()));
        assert_eq!((status(&meter), meter.image()), (3, None));
        assert_eq!(head_end.invoke(18, IMAGE, 4, Data::I8(0)).await, Ok(()));
        assert_eq!((status(&meter), meter.image()), (6, Some(image())));
        assert_eq!(meter.value(obis(version), 2).unwrap().as_bytes(), Some(&b"2.0"[..]));
        assert_eq!((meter.stats().image_blocks, meter.stats().activations), (blocks, 1));
        assert_eq!(codes(&meter, journal), logged);

        let mut next = HeadEnd::new(&line(&meter), settings(&meter, client), 3000);
        assert!(next.associate().await.is_err() && next.heard.is_empty());
        sleep(Duration::from_secs(10)).await;
        assert!(head_end.try_get(Attribute { class: 18, obis: IMAGE, index: 6 }.into()).await.is_err());
        assert_eq!(next.associate().await, Ok(()));
    }
}

#[tokio::test(start_paused = true)]
async fn a_lost_block_shows_as_a_gap_that_can_be_filled_after_a_power_cut() {
    let meter = quirky(|quirks| quirks.drops_image_block = Some(1));
    let mut head_end = HeadEnd::at(&meter, 48).await;
    send(&mut head_end, &image()).await;
    assert_eq!((verify(&mut head_end).await, status(&meter)), (REFUSED, 4));
    meter.set_powered(false);
    meter.set_powered(true);

    let mut head_end = HeadEnd::new(&line(&meter), settings(&meter, 48), 3000);
    head_end.associate().await.unwrap();
    assert_eq!(head_end.get(18, IMAGE, 3).await, Ok(Data::BitString { bits: 3, bytes: vec![0b1010_0000] }));
    assert_eq!(head_end.get(18, IMAGE, 4).await, Ok(Data::U32(1)));
    send_block(&mut head_end, 1, &image()[192..384]).await.unwrap();
    assert_eq!(verify(&mut head_end).await, Ok(()));
    let info = Data::Structure(vec![Data::U32(500), Data::Octets(b"2.0".into()), Data::Octets(vec![])]);
    assert_eq!(head_end.get(18, IMAGE, 7).await, Ok(Data::Array(vec![info])));
}

#[tokio::test(start_paused = true)]
async fn bad_images_blocks_and_clients_are_refused() {
    let meter = calm(MeterSpec::spodes(Category::D, 17));
    assert_eq!(initiate(&mut HeadEnd::at(&meter, 32).await, 9).await, DENIED);
    let mut head_end = HeadEnd::at(&meter, 48).await;
    assert_eq!(send_block(&mut head_end, 0, b"too early").await, REFUSED);
    send(&mut head_end, b"BAD image").await;
    assert_eq!(send_block(&mut head_end, 0, b"short").await, REFUSED);
    assert_eq!(send_block(&mut head_end, 1, b"past end.").await, REFUSED);
    assert_eq!((verify(&mut head_end).await, status(&meter)), (REFUSED, 4));
    assert_eq!(head_end.invoke(18, IMAGE, 4, Data::I8(0)).await, REFUSED);
    assert_eq!(codes(&meter, 6), [4]);

    initiate(&mut head_end, 9).await.unwrap();
    assert_eq!((status(&meter), meter.value(IMAGE, 4)), (1, Some(Data::U32(0))));
    head_end.set(18, IMAGE, 5, Data::Bool(false)).await.unwrap();
    assert_eq!(initiate(&mut head_end, 9).await, DENIED);
}
