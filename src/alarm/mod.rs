//! Alarms: a meter's, each told once however the unit learns of it, and the unit's own.

mod conditions;
mod sighting;

pub(crate) use conditions::{
    Subject, check_disk, check_meter, check_salvage, check_store, clear_obsolete, set,
};
pub(crate) use sighting::{Sighting, Source, tell};
