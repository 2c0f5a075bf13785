//! Which family a meter belongs to, going by the objects that it has.

use super::settled;
use crate::{
    collect::{diagnosis::Failure, session::Session},
    family::{Family, Object, Recognise},
};
use dlms::{Data, Obis};
use std::{cmp::Reverse, sync::Arc};

pub(super) async fn family(session: &mut Session<'_>) -> Result<Arc<Family>, Failure> {
    let families = &session.collector.config.families;
    if let Some(family) = session.meter.family.as_ref().and_then(|name| families.get(name)) {
        return Ok(family.clone());
    }
    let name = settled(session.get_one(Object::DEVICE_NAME.attribute(2)).await?)?;
    let name = name.as_ref().and_then(Data::as_bytes).unwrap_or_default().to_ascii_uppercase();
    let mut candidates: Vec<_> =
        families.iter().filter_map(|family| Some((family, family.recognise.as_ref()?))).collect();
    candidates.sort_by_key(|(_, signs)| Reverse(signs.rank));
    for (family, signs) in candidates {
        let by_maker = signs.makers.is_empty()
            || signs.makers.iter().any(|maker| name.starts_with(maker.to_ascii_uppercase().as_bytes()));
        if by_maker && shows(session, signs).await? {
            return Ok(family.clone());
        }
    }
    Err(Failure::Unrecognised("the meter fits no family".to_owned()))
}

/// Asking for a few objects by name is far cheaper than the object list, which also hides some.
async fn shows(session: &mut Session<'_>, signs: &Recognise) -> Result<bool, Failure> {
    let probes = signs.all.iter().chain(&signs.any).map(|object| object.attribute(1).into()).collect();
    let mut present = Vec::new();
    for answer in session.get(probes).await? {
        present.push(settled(answer)?.is_some());
    }
    let (all, any) = present.split_at(signs.all.len());
    Ok(!all.contains(&false) && (any.is_empty() || any.contains(&true)))
}

/// The objects that the association shows; none if it does not tell.
pub(in crate::collect) async fn object_list(session: &mut Session<'_>) -> Result<Vec<Object>, Failure> {
    let list = settled(session.get_one(Object::ASSOCIATION.attribute(2)).await?)?;
    let object = |item: &Data| {
        let [class, _version, name, ..] = item.as_items()? else { return None };
        Some(Object {
            class: class.as_integer()?.try_into().ok()?,
            obis: Obis(name.as_bytes()?.try_into().ok()?),
        })
    };
    Ok(list.as_ref().and_then(Data::as_items).unwrap_or_default().iter().filter_map(object).collect())
}
