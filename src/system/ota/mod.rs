//! The box's two slots: RAUC, versions, and the record of an upgrade under way.

mod attempt;
mod rauc;
mod version;

pub(crate) use attempt::{Attempt, Stage};
pub(crate) use rauc::Rauc;
pub(crate) use version::{compare_versions, image_version};
