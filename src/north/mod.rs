//! The ways out of the unit. They read the store and submit commands, and know nothing of buses.

pub(crate) mod cim;
pub(crate) mod gateway;
pub(crate) mod local;
pub(crate) mod mqtt;
pub(crate) mod web;
