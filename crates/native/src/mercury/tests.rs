use super::{single_phase as single, slots::in_order, three_phase::*, *};

fn random_bytes(random: &mut fastrand::Rng, length: usize) -> Vec<u8> {
    let byte = |_| if random.bool() { random.u8(..0x1B) } else { random.u8(..) };
    (0..length).map(byte).collect()
}

fn values(measured: Vec<Measured>) -> Vec<Option<i64>> {
    measured.iter().map(|it| it.value).collect()
}

#[test]
fn both_factory_rules_give_their_addresses() {
    let serials = [40_680_048, 1239, 1240, 1500, 1000, 1124, 1125, 1203, 1007];
    let expected =
        [[48, 48], [239, 39], [40, 40], [1, 20], [1, 20], [124, 124], [125, 25], [203, 23], [7, 17]];
    assert_eq!(serials.map(factory_addresses), expected);
    assert_eq!(single::factory_addresses(6_925_646), [6_925_646, 0x000E_1FCE]);
}

#[test]
fn every_constant_gives_an_exact_energy() {
    for code in 0..6 {
        let Constant { pulses_per_kwh, factor, scaler } = Variant([0, code, 0, 0, 0, 0]).constant().unwrap();
        assert_eq!(2 * u32::from(pulses_per_kwh) * factor, 1000 * 10_u32.pow(scaler.unsigned_abs().into()));
    }
    assert_eq!(Variant([0, 6, 0, 0, 0, 0]).constant(), None);
}

#[test]
fn a_power_takes_its_sign_from_its_own_bit() {
    let read = |selector| {
        let body = [0x81, 2, 3, 0x41, 2, 3, 0xFF, 0xFF, 0xFF, 0, 0, 0];
        values(Request::Present { form: 0x16, selector }.measured(&body))
    };
    let size = 0x01_03_02;
    assert_eq!(read(0x00), [Some(-size), Some(size), None, Some(0)]);
    assert_eq!(read(0x04), [Some(size), Some(-size), None, Some(0)]);
    assert_eq!(read(0x08), [Some(size), Some(size), None, Some(0)]);
}

#[test]
fn a_pointer_may_count_slots_or_bytes() {
    let slots = |high, low, ring| {
        Vec::from_iter(Pointer::of(&[high, low, 8, 0x09, 0, 4, 3, 8, 30]).unwrap().slots(ring))
    };
    assert_eq!(slots(0, 1, 8192), [1]);
    assert_eq!(slots(0, 0x20, 8192), [0x20, 2, 4098]);
    assert_eq!(slots(0xFF, 0xF0, 4096), [4095]);
    assert_eq!(Request::Records { address: 0x1_0020, is_block: true }.to_body(), [6, 0x83, 0, 0x20, 0xFF]);
}

#[test]
fn the_start_of_a_long_answer_is_no_status() {
    let (request, status) = (Request::Clock, frame(17, &[2]));
    assert_eq!(answer(17, &request, &status), Some(&[2][..]));
    assert_eq!(answer(18, &request, &status), None);
    assert_eq!(answer(17, &request, &[&status[..], &[0x10]].concat()), None);
    assert_eq!(answer(17, &request, &frame(17, &[0])), None);
}

#[test]
fn a_tariff_that_is_unused_is_left_out_and_one_that_is_not_bcd_spoils_the_answer() {
    let mut data = hex::decode("0000041600000170ffffffffffffffff").unwrap();
    let energy = |data: &[u8]| single::measured(single::ENERGY, data).map(values);
    assert_eq!(energy(&data).unwrap(), [Some(586), Some(416), Some(170), None, None]);
    data[8] = 0;
    assert_eq!(energy(&data), None);
}

#[test]
fn slots_that_are_out_of_order_are_not_believed() {
    let judged = |totals: &[i64], present| {
        String::from_iter(in_order(totals, present).iter().map(|fits| if *fits { '+' } else { '-' }))
    };
    assert_eq!(judged(&[50, 40, 40, 20], 55), "++++");
    // A month was skipped, and then several.
    assert_eq!(judged(&[50, 4, 30, 20], 55), "+-++");
    assert_eq!(judged(&[5, 40, 30], 55), "-++");
    assert_eq!(judged(&[50, 4, 3, 2, 20, 10], 55), "+-----");
    // The clock went back by a month.
    assert_eq!(judged(&[40, 30, 20, 50], 55), "+++-");
    assert_eq!(judged(&[40, 50], 55), "--");
    // The register was reset before the newest slot, and after it.
    assert_eq!(judged(&[3, 40, 30], 5), "+--");
    assert_eq!(judged(&[50, 40, 30], 5), "+++");
}

#[test]
fn the_slots_that_are_believed_are_always_in_order() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        let totals = Vec::from_iter((0..random.usize(..7)).map(|_| random.i64(0..8)));
        let kept = totals.iter().zip(in_order(&totals, random.i64(0..9))).filter(|(_, fits)| *fits);
        assert!(kept.map(|(total, _)| -total).is_sorted(), "{totals:?}");
    }
}

#[test]
fn a_request_comes_back_from_its_bytes_and_its_answer_is_found_only_while_it_is_whole() {
    let (mut random, mut known) = (fastrand::Rng::with_seed(2), 0);
    for _ in 0..60_000 {
        let length = random.usize(..=Request::MAX_LENGTH);
        let bytes = random_bytes(&mut random, length);
        let Some(request) = Request::from_body(&bytes) else { continue };
        known += 1;
        assert_eq!(request.to_body(), bytes);
        let mut body = random_bytes(&mut random, request.answer_length());
        body[0] &= 3;
        let mut sent = frame(17, &body);
        assert_eq!(answer(17, &request, &sent), Some(&body[..]));
        assert_eq!(request.measured(&body).len(), request.registers().len());
        assert_eq!(answer(17, &request, &sent[..sent.len() - 1]), None);
        let place = random.usize(..sent.len());
        sent[place] ^= random.u8(1..);
        assert_eq!(answer(17, &request, &sent), None);
    }
    assert!(known > 300, "{known}");
}

#[test]
fn a_single_phase_answer_needs_its_address_its_command_and_its_crc() {
    let mut random = fastrand::Rng::with_seed(3);
    for command in (0..=u8::MAX).cycle().take(256 * 40) {
        let Some((length, lengths)) = single::lengths(command) else { continue };
        let (asked, given) = (random_bytes(&mut random, length), random_bytes(&mut random, *lengths.start()));
        let request = single::Frame { address: random.u32(..), command, data: &asked };
        let mut sent = single::Frame { data: &given, ..request }.to_bytes();
        assert_eq!(request.answer_in(&sent), Some(sent.len()));
        assert_eq!(request.answer_in(&request.to_bytes()), None);
        assert_eq!(single::Frame { address: request.address ^ 1, ..request }.answer_in(&sent), None);
        let place = random.usize(..sent.len());
        sent[place] ^= random.u8(1..);
        assert_eq!(request.answer_in(&sent), None);
    }
}

#[test]
fn a_time_comes_back_from_the_bytes_of_both_protocols() {
    let mut random = fastrand::Rng::with_seed(4);
    for _ in 0..500 {
        let fields = [0..100, 1..13, 1..32, 0..24, 0..60, 0..60].map(|range| bcd::encode(random.u8(range)));
        let time = date_time(fields).unwrap();
        assert_eq!(single::time(&single::time_bytes(&time)), Some(time));
        let time = DateTime { status: Some(random.u8(..2) << 7), ..time };
        assert_eq!(clock(&Request::set_clock(&time).to_body()[2..]), Some(time));
    }
    assert_eq!([[0; 6], [0xFF; 6]].map(date_time), [None; 2]);
}
