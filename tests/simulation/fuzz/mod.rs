//! A fuzz target for each parser. `tests/fuzz` runs them under libFuzzer; the test here gives each
//! its seeds and a fixed set of mutations of them. docs/reliability.md has the method.

mod client;
mod codecs;
mod energomera;
mod fixture;
#[cfg(fuzzing)]
mod guided;
mod inbound;
mod lists;
mod mbus;
mod mercury;
mod modbus;
mod unasked;

use fixture::Fixture;

/// Separates the messages of one input. Unlike a length prefix, it survives a mutation of the messages.
const SEPARATOR: [u8; 2] = [0xAA, 0x55];

struct Target {
    name: &'static str,
    /// Valid inputs, from which the mutations start.
    seeds: fn(&Fixture) -> Vec<Vec<u8>>,
    /// Returns whether the input was understood.
    run: fn(&Fixture, &[u8]) -> bool,
}

const TARGETS: &[Target] = &[
    Target { name: "axdr", seeds: codecs::axdr_seeds, run: codecs::axdr },
    Target { name: "apdu", seeds: codecs::apdu_seeds, run: codecs::apdu },
    Target { name: "hdlc", seeds: codecs::hdlc_seeds, run: codecs::hdlc },
    Target { name: "iec21", seeds: codecs::iec21_seeds, run: codecs::iec21 },
    Target { name: "push", seeds: inbound::push_seeds, run: inbound::push },
    Target { name: "gateway", seeds: inbound::gateway_seeds, run: inbound::gateway },
    Target { name: "command", seeds: inbound::command_seeds, run: inbound::command },
    Target { name: "cim", seeds: inbound::cim_seeds, run: inbound::cim },
    Target { name: "import", seeds: lists::seeds, run: lists::import },
    Target { name: "energomera", seeds: energomera::seeds, run: energomera::run },
    Target { name: "mercury230", seeds: mercury::three_phase_seeds, run: mercury::three_phase },
    Target { name: "mercury200", seeds: mercury::single_phase_seeds, run: mercury::single_phase },
    Target { name: "modbus", seeds: modbus::seeds, run: modbus::dialogue },
    Target { name: "p1", seeds: unasked::p1_seeds, run: unasked::p1 },
    Target { name: "sml", seeds: unasked::sml_seeds, run: unasked::sml },
    Target { name: "mbus", seeds: mbus::seeds, run: mbus::readout },
];

fn messages(mut input: &[u8]) -> Vec<&[u8]> {
    let mut all = Vec::new();
    while let Some(end) = input.windows(SEPARATOR.len()).position(|it| it == SEPARATOR) {
        all.push(&input[..end]);
        input = &input[end + SEPARATOR.len()..];
    }
    all.push(input);
    all
}

fn joined<T: std::borrow::Borrow<[u8]>>(messages: &[T]) -> Vec<u8> {
    messages.join(&SEPARATOR[..])
}

fn bytes(hex: &str) -> Vec<u8> {
    hex::decode(hex.replace(' ', "")).unwrap()
}

fn mutated(seed: &[u8], random: &mut fastrand::Rng) -> Vec<u8> {
    let mut input = seed.to_vec();
    for _ in 0..random.usize(1..4) {
        let start = random.usize(..=input.len());
        let end = input.len().min(start + random.usize(..8));
        let new = match random.u8(..4) {
            0 => Vec::new(),
            1 => input[start..end].repeat(2),
            2 => vec![random.choice(*b"\x00\x7F\x80\x84\xFF-09").unwrap(); end - start],
            _ => (start..end).map(|_| random.u8(..)).collect(),
        };
        input.splice(start..end, new);
    }
    input
}

#[test]
fn every_parser_understands_its_seeds_and_survives_their_mutations() {
    const MUTATIONS: usize = 200;
    let (fixture, mut random) = (Fixture::new(), fastrand::Rng::with_seed(8));
    for Target { name, seeds, run } in TARGETS {
        let seeds = seeds(&fixture);
        for seed in &seeds {
            assert!(run(&fixture, seed), "{name} does not understand {}", seed.escape_ascii());
        }
        for seed in seeds.iter().cycle().take(MUTATIONS) {
            let input = mutated(seed, &mut random);
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| run(&fixture, &input)));
            assert!(outcome.is_ok(), "{name} fails on {}", hex::encode(input));
        }
    }
}
