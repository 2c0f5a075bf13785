//! Which rows of a profile are new, and what their times are.

pub(super) mod own_readings;
pub(super) mod reader;
pub(super) mod rows;
