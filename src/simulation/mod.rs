//! The whole daemon against simulated meters, in virtual time.

mod collection;
mod families;
mod faults;
mod mixed;
mod plc;
mod quirks;
mod scan;
mod security;
mod sign_on;
mod site;
