//! The codecs of the native protocols: those of meters that speak neither DLMS nor plain IEC 62056-21.
//!
//! They turn requests into bytes and bytes into exact values. They have no sockets and no clock.
//!
//! This crate is a part of the daemon, and is unstable: any release may change it.

#![doc(hidden)]

pub mod bcd;
pub mod crc16;
pub mod energomera;
pub mod mbus;
pub mod mercury;
pub mod modbus;
pub mod p1;
pub mod sml;
pub mod unasked;
