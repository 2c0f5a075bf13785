//! Reading single objects on request.

use super::{
    diagnosis::Failure,
    session::{Answer, Session},
    survey::object_list,
};
use crate::{
    command::{Reading, Target},
    family::{Family, Object},
    model::{Scale, Scaling, Value},
};
use dlms::{Attribute, Obis};

/// The class that such a code usually has. Where this is wrong, the meter's object list is asked.
fn likely_class(obis: Obis) -> u16 {
    match obis.0 {
        [0, _, 1, 0, ..] => 8,
        [0, _, 40, ..] => 15,
        [0, _, 96, 3, 10, _] => 70,
        [_, _, 94 | 98 | 99, ..] => 7,
        [0, _, 96, 8 | 9, ..] => 3,
        [0, ..] | [_, _, 0, ..] => 1,
        [1, _, _, 3 | 6, ..] => 4,
        _ => 3,
    }
}

pub(super) async fn read(
    session: &mut Session<'_>,
    family: Option<&Family>,
    targets: &[Target],
) -> Result<Vec<Reading>, Failure> {
    if super::iec21::reads_out(session.meter) {
        return super::iec21::read(session, targets).await;
    }
    let family = family.or(session.collector.config.families.get("generic").map(|family| &**family));
    session.max_list = family.and_then(|family| family.max_list);
    let mut objects: Option<Vec<Object>> = None;
    let mut readings = Vec::new();
    for target in targets {
        let Target { class, obis, attribute: index } = *target;
        let mut attribute = Attribute {
            class: class.or(family.and_then(|it| it.class_of(obis))).unwrap_or_else(|| likely_class(obis)),
            obis,
            index,
        };
        let mut answers = with_scale(session, attribute).await?;
        if class.is_none() && answers.0.as_ref().is_err_and(|refusal| !refusal.may_pass()) {
            if objects.is_none() {
                objects = Some(object_list(session).await?);
            }
            if let Some(listed) =
                objects.iter().flatten().find(|object| object.obis == obis && object.class != attribute.class)
            {
                attribute.class = listed.class;
                answers = with_scale(session, attribute).await?;
            }
        }
        let (answer, scale) = answers;
        let scaling = match (scale, family) {
            (Some(scale), _) => Scaling::Known(scale),
            (None, Some(family)) if answer.is_ok() => family.unstated_scaling(attribute),
            (None, _) => Scaling::None,
        };
        let bits = family.and_then(|family| family.bits_of(obis, index));
        // A status word is no text, even where its octets happen to be printable.
        let show = if bits.is_some() { Value::of_cell } else { Value::of_object };
        let value = |data| show(data, scaling.scaler(), &session.meter.zone);
        readings.push(Reading {
            obis: obis.to_string(),
            attribute: index,
            name: family.and_then(|family| family.name_of(obis)),
            value: answer.as_ref().map_or(Value::Null, value).to_json(),
            unit: scaling.unit().map(str::to_owned),
            quality: scaling.quality().map(str::to_owned).into_iter().collect(),
            flags: bits.zip(answer.as_ref().ok()).map(|(bits, word)| bits.set_in(word)),
            error: answer.err().map(|refusal| refusal.to_string()),
        });
    }
    Ok(readings)
}

async fn with_scale(
    session: &mut Session<'_>,
    attribute: Attribute,
) -> Result<(Answer, Option<Scale>), Failure> {
    let mut answers = session
        .get([attribute].into_iter().chain(Scale::attribute_for(attribute)).map(Into::into).collect())
        .await?;
    let scale = answers.get(1).and_then(|answer| Scale::from_data(answer.as_ref().ok()?));
    Ok((answers.swap_remove(0), scale))
}
