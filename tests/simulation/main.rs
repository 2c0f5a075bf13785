//! The whole daemon against simulated meters, in virtual time.
#![cfg(test)]

mod alarms;
mod bad_lines;
mod balance;
mod cim;
mod clock_jumps;
mod collection;
mod commands;
mod cross_check;
mod diagnosis;
mod economy;
mod effects;
mod energomera;
mod families;
#[cfg(all(target_env = "gnu", target_pointer_width = "64"))]
mod fault_injection;
mod faults;
mod fuzz;
mod health;
mod listen_only;
mod losses;
mod mbus;
mod mercury;
mod mixed;
mod modbus;
mod names;
mod oddities;
mod own_readings;
mod p1;
mod plc;
mod present;
mod procedures;
mod pushes;
mod quirks;
mod reconfiguration;
mod rigged;
mod running;
mod safeguards;
mod scan;
mod security;
mod short_names;
mod sign_on;
mod site;
mod talker;
mod watch;
mod zones;
