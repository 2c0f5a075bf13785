//! Limiters.

use dlms::{Data, Obis};
use sim::{Category, MeterSpec};

use crate::head_end::*;

const POWER: Obis = Obis([0, 0, 17, 0, 0, 255]);
const CURRENT: Obis = Obis([0, 0, 17, 0, 1, 255]);

#[tokio::test(start_paused = true)]
async fn each_family_takes_the_limit_in_its_own_attribute() {
    let limit = Data::I32(50_000);
    for (spec, taken, refused, active, journal, code) in [
        (spec(), 3, 4, Some(limit.clone()), 3, 19),
        (MeterSpec::mercury(Category::D, 17), 4, 3, None, 3, 19),
        (MeterSpec::idis(17), 4, 3, Some(limit.clone()), 0, 47),
    ] {
        let meter = calm(spec);
        assert_eq!(HeadEnd::at(&meter, 32).await.set(71, POWER, taken, limit.clone()).await, DENIED);
        let mut head_end = HeadEnd::at(&meter, 48).await;
        assert_eq!(head_end.set(71, POWER, refused, limit.clone()).await, DENIED);
        assert_eq!(head_end.set(71, POWER, taken, Data::U32(50_000)).await, WRONG_TYPE);
        assert_eq!(head_end.set(71, POWER, taken, limit.clone()).await, Ok(()));
        assert_eq!(head_end.get(71, POWER, taken).await, Ok(limit.clone()));
        assert_eq!(meter.value(POWER, 3), active);
        assert_eq!(codes(&meter, journal).last(), Some(&code));
    }
}

#[tokio::test(start_paused = true)]
async fn the_watched_register_gives_the_type_and_the_scaler() {
    for spec in [spec(), MeterSpec::mercury(Category::C, 17), MeterSpec::idis(17)] {
        let meter = calm(spec);
        let watched = Obis::from_data(&meter.value(CURRENT, 2).unwrap().as_items().unwrap()[1]).unwrap();
        assert!(matches!(meter.value(watched, 2), Some(Data::U32(_))));
        assert_eq!(meter.value(watched, 3), Some(Data::Structure(vec![Data::I8(-3), Data::Enum(33)])));
        assert_eq!(meter.value(CURRENT, 4), Some(Data::U32(105_000)));
    }
    assert_eq!(calm(MeterSpec::spodes(Category::A, 17)).value(POWER, 2), None);
    assert_eq!(calm(MeterSpec::faham(1, 17)).value(POWER, 2), None);
}

#[tokio::test(start_paused = true)]
async fn mercury_keeps_delays_within_its_ranges() {
    let meter = calm(MeterSpec::mercury(Category::D, 17));
    let mut head_end = HeadEnd::at(&meter, 48).await;
    assert_eq!(head_end.set(71, CURRENT, 6, Data::U32(61)).await, REFUSED);
    assert_eq!(head_end.set(71, POWER, 7, Data::U32(59)).await, REFUSED);
    assert_eq!(head_end.set(71, POWER, 6, Data::U32(61)).await, Ok(()));
    assert_eq!(head_end.set(71, CURRENT, 6, Data::U32(5)).await, Ok(()));
    assert_eq!(codes(&meter, 3), [20, 21]);
}
