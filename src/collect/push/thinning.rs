//! A meter that is only listened to may push every second. Of each form of push, one is kept in each interval.

use crate::{config::Meter, model::Utc, system::locked};
use std::{
    collections::HashMap,
    hash::{BuildHasher, RandomState},
    sync::Mutex,
};

/// Beyond this many forms all are forgotten, which lets one more push of each through.
const MAX_FORMS: usize = 1 << 16;

#[derive(Default)]
pub(super) struct Thinning {
    /// The number of the interval of the last push that was kept, by a hash of the meter's name and the form.
    kept: Mutex<HashMap<u64, i64>>,
    hasher: RandomState,
}

impl Thinning {
    /// Whether this is the first push of its form in the interval that holds `time`.
    pub(super) fn is_due(&self, meter: &Meter, form: &str, time: Utc) -> bool {
        let Some(interval) = meter.schedule.push_interval() else { return false };
        let (mut kept, number) = (locked(&self.kept), time.0.div_euclid(interval.max(1)));
        if kept.len() >= MAX_FORMS {
            kept.clear();
        }
        kept.insert(self.hasher.hash_one((&meter.name, form)), number) != Some(number)
    }
}
