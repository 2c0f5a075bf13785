//! The quick part of a scan over HDLC. An answer names its sender, so the calls do not wait for their answers.
//! Each round of calls is a request of its own to the bus.

use crate::{
    config::{Framing, Meter},
    model::Protocol,
};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, time::Duration};

/// Most meters begin to answer within this time, and then their answer meets no other call.
const FIRST_GAP: Duration = Duration::from_millis(45);
/// A late answer may be spoilt by a later call. Each further round calls the addresses in doubt, three times slower.
const ROUNDS: u32 = 4;
/// If a round finds no meter and leaves more addresses in doubt than this, the line is too noisy for a sweep.
pub(super) const MANY_IN_DOUBT: usize = 70;
/// The highest address that fits into the short form.
const HIGHEST_SHORT_ADDRESS: u16 = 125;

/// One round of calls.
pub(crate) struct Calls {
    pub(crate) addresses: Vec<u16>,
    pub(crate) width: u8,
    /// The silence after each call.
    pub(crate) gap: Duration,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Heard {
    pub(crate) answered: Vec<u16>,
    /// The call or its answer may have been spoilt.
    pub(crate) in_doubt: Vec<u16>,
}

/// What the rounds have shown about an address that is not empty.
#[derive(Clone, Copy)]
pub(super) enum Sign {
    Answered { width: u8 },
    InDoubt,
}

/// Whether these placeholders are worth a sweep.
pub(super) fn suits(probes: &[Meter]) -> bool {
    let [Meter { bus, address_width, .. }, _, ..] = probes else { return false };
    (bus.protocol, bus.framing) == (Protocol::Dlms, Framing::Hdlc)
        && matches!(address_width, None | Some(2 | 4))
}

pub(super) async fn sweep<E, F: Future<Output = Result<Heard, E>>>(
    probes: &[Meter],
    call: impl Fn(Calls) -> F,
) -> Result<BTreeMap<u16, Sign>, E> {
    let mut signs = BTreeMap::new();
    for width in [2, 4] {
        let is_open = |probe: &&Meter| {
            probe.address_width.is_none_or(|own| own == width)
                && (width == 4 || probe.address <= HIGHEST_SHORT_ADDRESS)
                && !matches!(signs.get(&probe.address), Some(Sign::Answered { .. }))
        };
        let mut addresses = Vec::from_iter(probes.iter().filter(is_open).map(|probe| probe.address));
        for round in 0..ROUNDS {
            if addresses.is_empty() {
                break;
            }
            let heard = call(Calls { addresses, width, gap: FIRST_GAP * 3_u32.pow(round) }).await?;
            let is_noisy = round > 0 && heard.answered.is_empty() && heard.in_doubt.len() > MANY_IN_DOUBT;
            signs.extend(heard.answered.into_iter().map(|address| (address, Sign::Answered { width })));
            addresses = heard.in_doubt;
            if is_noisy {
                break;
            }
        }
        signs.extend(addresses.into_iter().map(|address| (address, Sign::InDoubt)));
    }
    Ok(signs)
}
