//! `set_push`: where a meter sends its pushes, and which alarms cause one.

use super::{
    job::Job,
    settings::{self, Setting},
};
use crate::{
    collect::driver::{
        ALARM_REGISTER,
        command::{Step, fail},
    },
    command::{Mask, PushSettings, Transport, to_json, values},
    family::{Bits, bit_is_set},
    model::{
        cosem::{VALUE, data, push_setup},
        text,
    },
};
use dlms::Data;
use serde::Serialize;
use serde_json::value::RawValue;

const A_XDR: u8 = 0;

#[derive(Serialize)]
struct Pushes<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    transport: Option<Transport>,
    #[serde(skip_serializing_if = "Option::is_none")]
    destination: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    mask: Option<u32>,
    changed: bool,
}

pub(super) async fn set(job: &mut Job<'_, '_>, wanted: &PushSettings) -> Step<Box<RawValue>> {
    let (family, destination) = (job.family.clone(), wanted.destination.as_deref());
    let transport = wanted.transport.or(destination.map(|_| Transport::Tcp));
    let mask =
        wanted.mask.as_ref().map(|mask| bits(mask, family.bits_of(ALARM_REGISTER, VALUE))).transpose()?;
    let mut all = Vec::new();
    // The destination goes first, so that no alarm is sent to the old one.
    if let Some(transport) = transport {
        let object = job.object(family.control.push, push_setup::CLASS, "push setup")?;
        let attribute = object.attribute(push_setup::SEND_DESTINATION_AND_METHOD);
        let shown = job.read(attribute).await?;
        let service = Data::Enum(transport as u8);
        let destination = match (destination, &shown) {
            (Some(text), _) => Data::Octets(text.into()),
            // Some meters name their port here.
            (None, Data::Structure(items)) if items.len() == 3 && items[0] == service => items[1].clone(),
            (None, _) => Data::Octets(Vec::new()),
        };
        let wanted = Data::Structure(vec![service, destination, Data::Enum(A_XDR)]);
        all.push(Setting { attribute, name: "push destination", shown, wanted, is_same: Data::eq });
    }
    if let Some(mask) = mask {
        let attribute = job.object(family.control.push_filter, data::CLASS, "alarm filter")?.attribute(VALUE);
        let shown = job.read(attribute).await?;
        let wanted = word(job, mask, &shown)?;
        all.push(Setting { attribute, name: "alarm filter", shown, wanted, is_same: Data::eq });
    }
    let changed = settings::apply(job, all).await?;
    Ok(to_json(&Pushes { transport, destination, mask, changed }))
}

fn bits(mask: &Mask, legend: Option<&Bits>) -> Step<u32> {
    let names = match mask {
        Mask::Bits(bits) => return Ok(*bits),
        Mask::Names(names) => names,
    };
    let known = || legend.into_iter().flat_map(Bits::named);
    names.iter().try_fold(0, |bits, name| {
        let bit = known().find(|(_, known)| known == name).and_then(|(bit, _)| 1_u32.checked_shl(bit));
        bit.map(|bit| bits | bit).ok_or_else(|| {
            let (shown, hint) = (text::printable(name), text::did_you_mean(name, known().map(|it| it.1)));
            fail(format!("mask: this meter's alarm register has no bit `{shown:.64}`{hint}"))
        })
    })
}

/// The mask in the data type that the meter shows.
fn word(job: &Job<'_, '_>, mask: u32, like: &Data) -> Step<Data> {
    let mut word = like.clone();
    let in_order = || mask.to_le_bytes().into_iter().chain(std::iter::repeat(0));
    match &mut word {
        Data::Octets(bytes) => *bytes = in_order().take(bytes.len()).collect(),
        Data::BitString { bytes, .. } => {
            *bytes = in_order().map(u8::reverse_bits).take(bytes.len()).collect()
        }
        _ => {
            word = values::to_data(&mask.into(), Some(like), 0, &job.meter().zone)
                .map_err(|cause| fail(format!("mask: {cause}")))?;
        }
    }
    let fits = (0..u32::BITS).all(|bit| bit_is_set(&word, bit) == (mask >> bit & 1 == 1));
    if fits { Ok(word) } else { Err(fail("mask: this meter's alarm filter has fewer bits")) }
}
