//! The simulator as a client sees it, in virtual time.
#![cfg(test)]

mod application_quirks;
mod argo;
mod faham;
mod faham_management;
mod faham_mode_c;
mod hand_held;
mod head_end;
mod images;
mod keys;
mod limiters;
mod lines;
mod plc;
mod profile_quirks;
mod recording;
mod sign_on;
mod tampering;
mod tariffs;
mod unasked_bytes;
