//! The whole daemon against simulated meters, in virtual time.

mod collection;
mod faults;
mod site;
