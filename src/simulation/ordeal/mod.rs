//! The whole daemon under faults that are drawn from a seed. docs/reliability.md explains the method.

mod bad_disk;
mod broker;
mod cast;
mod costs;
mod disk;
mod fate;
mod head_end;
mod oracle;
mod seeds;
mod unit;
mod world;
mod year;

use cast::Cast;
use fastrand::Rng;
use serde_json::Value;
use world::World;

async fn month(mut chance: Rng) -> Value {
    World::new(Cast::draw(&mut chance, &[1, 3, 6, 6, 12, 12, 12, 12, 12, 24, 24, 24]), chance)
        .judge(fate::month)
        .await
}

#[test]
fn months_of_faults() {
    seeds::each(&seeds::chosen(&[0, 1]), month);
}

#[test]
fn a_seed_replays_identically() {
    let runs = seeds::each(&[2, 2, 3], month);
    assert_eq!(runs[0], runs[1]);
    assert_ne!(runs[0]["digest"], runs[2]["digest"]);
}

#[test]
fn power_cuts() {
    seeds::each(&seeds::chosen(&[0]), async |mut chance| {
        let mut world = World::new(Cast::draw(&mut chance, &[1]), chance);
        world.judge(async |world| fate::power_cuts(world, 100).await).await
    });
}
