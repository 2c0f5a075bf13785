//! Key transfer.

use dlms::client::Request;
use dlms::security::{Authentication, Keys, Secret, wrap_aes_key, wrap_gost_key};
use dlms::{Data, Obis};
use sim::{Category, Meter, MeterSpec};
use tokio::time::sleep;

use crate::head_end::*;

pub(crate) const SECURITY: Obis = Obis([0, 0, 43, 0, 0, 255]);
pub(crate) const COUNTER: Obis = Obis([0, 0, 43, 1, 0, 255]);

pub(crate) fn key(byte: u8) -> Secret {
    vec![byte; 16].into()
}

pub(crate) fn unicast_key(meter: &Meter) -> Secret {
    let (Keys::Aes { encryption: key, .. } | Keys::Gost { key, .. }) = meter.spec().keys;
    key
}

fn entry(id: u8, wrapped: Vec<u8>) -> Data {
    Data::Structure(vec![Data::Enum(id), Data::Octets(wrapped)])
}

/// Each key is filled with its id plus 1.
fn new_keys(meter: &Meter, ids: &[u8]) -> Data {
    let master = meter.spec().master_key;
    Data::Array(ids.iter().map(|&id| entry(id, wrap_aes_key(&master, &key(id + 1)).unwrap())).collect())
}

#[tokio::test(start_paused = true)]
async fn new_keys_apply_from_the_next_association_and_count_from_zero() {
    for (spec, client, journal, logged) in [
        (spec(), 48, 3, &[55, 57][..]),
        (MeterSpec::mercury(Category::D, 17), 48, 3, &[55, 57]),
        (MeterSpec::idis(17), 48, 0, &[2, 48]),
        (MeterSpec::faham(1, 17), 1, 0, &[2, 48]),
    ] {
        let meter = calm(spec);
        let old = settings(&meter, client);
        let mut head_end = HeadEnd::at(&meter, client).await;
        assert_eq!(head_end.invoke(64, SECURITY, 2, new_keys(&meter, &[0, 2])).await, Ok(()));
        // What still goes under the old key does not count against the new one.
        assert_eq!(head_end.get(1, COUNTER, 2).await, Ok(Data::U32(0)));
        head_end.run(Request::Release).await.unwrap();
        assert_eq!(unicast_key(&meter), key(1));
        assert_eq!(codes(&meter, journal), logged);
        assert!(HeadEnd::new(&line(&meter), old, 5000).associate().await.is_err());
        assert_eq!(HeadEnd::new(&line(&meter), settings(&meter, client), 0).associate().await, Ok(()));
    }
}

#[tokio::test(start_paused = true)]
async fn a_bad_transfer_changes_no_key() {
    let meter = calm(spec());
    let old = unicast_key(&meter);
    assert_eq!(HeadEnd::at(&meter, 32).await.invoke(64, SECURITY, 2, new_keys(&meter, &[0])).await, DENIED);
    let mut head_end = HeadEnd::at(&meter, 48).await;
    let under_another_master = entry(0, wrap_aes_key(&key(9), &key(1)).unwrap());
    assert_eq!(head_end.invoke(64, SECURITY, 2, under_another_master.clone()).await, WRONG_TYPE);
    assert_eq!(head_end.invoke(64, SECURITY, 2, Data::Array(vec![under_another_master])).await, REFUSED);
    assert_eq!(head_end.invoke(64, SECURITY, 2, new_keys(&meter, &[0, 7])).await, REFUSED);
    assert_eq!(unicast_key(&meter), old);

    head_end.invoke(64, SECURITY, 2, new_keys(&meter, &[2])).await.unwrap();
    assert!(meter.value(COUNTER, 2).unwrap().as_integer() > Some(2000));
}

#[tokio::test(start_paused = true)]
async fn a_gost_key_is_taken_once_for_each_counter_of_the_master_key() {
    let [old, new, master] = [1, 2, 3].map(|byte| Secret::from(vec![byte; 64]));
    let meter = calm(MeterSpec {
        keys: Keys::Gost { key: old, suite: 8 },
        authentication: Authentication::Cmac { mechanism: 8 },
        master_key: master.clone(),
        ..spec()
    });
    let transfer = |id| Data::Array(vec![entry(id, wrap_gost_key(&master, *b"TESTHEAD", 0, &new).unwrap())]);
    let mut head_end = HeadEnd::at(&meter, 48).await;
    assert_eq!(head_end.invoke(64, SECURITY, 2, transfer(2)).await, REFUSED);
    assert_eq!(head_end.invoke(64, SECURITY, 2, transfer(0)).await, Ok(()));
    assert_eq!(head_end.invoke(64, SECURITY, 2, transfer(0)).await, REFUSED);
    assert_eq!(unicast_key(&meter), new);
    HeadEnd::at(&meter, 48).await;
}

#[tokio::test(start_paused = true)]
async fn some_meters_take_new_keys_late_or_never() {
    let late = quirky(|quirks| quirks.new_keys_after = HOUR);
    let never = quirky(|quirks| quirks.ignores_new_keys = true);
    let old = unicast_key(&late);
    for meter in [&late, &never] {
        assert_eq!(HeadEnd::at(meter, 48).await.invoke(64, SECURITY, 2, new_keys(meter, &[0])).await, Ok(()));
    }
    sleep(HOUR / 2).await;
    assert_eq!(unicast_key(&late), old);
    sleep(HOUR).await;
    assert_eq!((unicast_key(&late), unicast_key(&never)), (key(1), old));
}
