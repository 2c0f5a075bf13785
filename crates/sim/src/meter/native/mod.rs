//! The meters' side of the native protocols. It is written apart from the daemon's codecs, and shares no code
//! with them.

mod energomera;
mod mbus;
mod mercury;
mod modbus;

use super::State;
use crate::model::Model;
use crate::{MeterSpec, Protocol};

/// One meter's end of a line.
pub(crate) trait Responder: Send {
    /// `request` is one write of the client's, whichever meter it is meant for. Returns `None` to stay silent.
    fn answer(&mut self, meter: &mut State, request: &[u8]) -> Option<Vec<u8>>;

    /// Whether the meter uses 7E1. The line then adds and checks the parity bits.
    fn is_text(&self) -> bool {
        false
    }
}

/// Adds the registers and the archives that such a meter has. Its archives are what `Meter::truth` lists.
pub(crate) fn build(protocol: Protocol, model: &mut Model, spec: &MeterSpec) {
    match protocol {
        Protocol::Mercury230 => mercury::build_three_phase(model, spec),
        Protocol::Mercury200 => mercury::build_single_phase(model, spec),
        Protocol::Energomera | Protocol::EnergomeraCe => energomera::build(protocol, model, spec),
        Protocol::MBus => mbus::build(model, spec),
        Protocol::Modbus => modbus::build(model),
    }
}

pub(crate) fn responder(protocol: Protocol) -> Box<dyn Responder> {
    match protocol {
        Protocol::Mercury230 => Box::new(mercury::ThreePhase::default()),
        Protocol::Mercury200 => Box::new(mercury::SinglePhase),
        Protocol::Energomera => Box::<energomera::Text>::default(),
        Protocol::EnergomeraCe => Box::new(energomera::Binary),
        Protocol::MBus => Box::<mbus::MBus>::default(),
        Protocol::Modbus => Box::new(modbus::Sdm630),
    }
}
