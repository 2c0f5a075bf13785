//! Simulated meters and faulty lines, for tests, the demo and benchmarks.
//!
//! A [`MeterSpec`] describes a meter, and a [`Meter`] is one that runs. A [`Line`] or a power-line
//! [`Segment`] carries bytes to it. [`Meter::truth`] lists all that it has ever recorded.
//!
//! A meter with a [`SignOn`] starts in IEC 62056-21, and a [`Port`] follows its changes of speed.
//!
//! Time comes from tokio and chance from seeds, so under the paused clock a run repeats exactly. A
//! meter has no task of its own: it works out what has happened to it whenever it is asked.

mod calendar;
mod clients;
mod clock;
mod heating;
mod household;
mod jalali;
mod line;
mod meter;
mod model;
mod oddity;
mod plc;
mod protocol;
mod quirks;
mod session;
mod sign_on;
mod spec;
mod truth;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use clock::Clock;
pub use line::{Line, LineSpec, LineStats, Port};
pub use meter::{Meter, MeterStats};
pub use model::Number;
pub use oddity::Oddity;
pub use plc::{Segment, SegmentSpec, SegmentStats};
pub use protocol::Protocol;
pub use quirks::{
    DiscReply, Garble, Quirks, Rejection, Release, ScalerProfiles, StaleCounter, Text, UaParameters,
};
pub use sign_on::{Mode, Naming, SignOn};
pub use spec::{Category, Deviation, Family, Feeds, MeterSpec};
pub use truth::{Condition, Sealed, TruthCell, TruthRow};

/// Ignores poisoning, so that a test which has panicked elsewhere shows only that first panic.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn hash(bytes: &[u8]) -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::BuildHasherDefault::<std::hash::DefaultHasher>::new(), bytes)
}

/// A random generator that depends only on `seed` and `key`, so repeated calls give the same numbers.
fn seeded_rng(seed: u64, key: u64) -> fastrand::Rng {
    fastrand::Rng::with_seed(fastrand::Rng::with_seed(seed).u64(..) ^ key.wrapping_mul(0x9E37_79B9_7F4A_7C15))
}
