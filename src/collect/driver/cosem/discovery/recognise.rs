//! Which family a meter belongs to, judged by the objects that it has.

use super::value_if_understood;
use crate::{
    collect::driver::{cosem::client::Client, error::Failure},
    family::{Family, Object, Recognise},
    model::cosem::{LOGICAL_NAME, VALUE, association_ln},
};
use dlms::{Data, Obis};
use std::{cmp::Reverse, collections::HashMap, sync::Arc};

pub(crate) async fn family(client: &mut Client<'_>) -> Result<Arc<Family>, Failure> {
    if let Some(family) = client.text_family()? {
        return Ok(family);
    }
    let families = &client.session.collector.config.families;
    if let Some(family) = client.session.meter.family.as_ref().and_then(|name| families.get(name)) {
        return Ok(family.clone());
    }
    let mut candidates = Vec::from_iter(families.recognisable());
    candidates.sort_by_key(|(_, signs)| Reverse(signs.rank));
    let mut probes = Probes { client, answers: HashMap::new() };
    for (name, signs) in candidates {
        if probes.fit(&signs).await?
            && let Some(family) = families.get(name)
        {
            return Ok(family.clone());
        }
    }
    Err(Failure::Unrecognised("the meter fits no family".to_owned()))
}

/// Asking for a few objects by name is far cheaper than the object list, which also hides some objects.
/// No object is asked for twice, and none is asked for once the family is known.
struct Probes<'s, 'a> {
    client: &'s mut Client<'a>,
    answers: HashMap<(Object, i8), Option<Data>>,
}

impl Probes<'_, '_> {
    async fn fit(&mut self, signs: &Recognise) -> Result<bool, Failure> {
        if !signs.makers.is_empty() {
            let name = self.ask(Object::DEVICE_NAME, VALUE).await?;
            let name = name.as_ref().and_then(Data::as_bytes).unwrap_or_default().to_ascii_uppercase();
            if !signs.makers.iter().any(|maker| name.starts_with(maker.to_ascii_uppercase().as_bytes())) {
                return Ok(false);
            }
        }
        if !self.has_all(&signs.all).await? {
            return Ok(false);
        }
        for together in &signs.any {
            if self.has_all(&together.0).await? {
                return Ok(true);
            }
        }
        Ok(signs.any.is_empty())
    }

    async fn has_all(&mut self, objects: &[Object]) -> Result<bool, Failure> {
        for object in objects {
            // Some meters answer for an object that they lack with an empty value.
            if self.ask(*object, LOGICAL_NAME).await?.is_none_or(|name| name == Data::Null) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    async fn ask(&mut self, object: Object, index: i8) -> Result<Option<Data>, Failure> {
        if let Some(answer) = self.answers.get(&(object, index)) {
            return Ok(answer.clone());
        }
        let answer = value_if_understood(self.client.get_one(object.attribute(index)).await?)?;
        self.answers.insert((object, index), answer.clone());
        Ok(answer)
    }
}

/// The objects in the association's object list. The result is empty if the meter withholds the list.
pub(crate) async fn object_list(client: &mut Client<'_>) -> Result<Vec<Object>, Failure> {
    if let Some(list) = client.short_names().await? {
        return Ok(list
            .entries()
            .iter()
            .map(|entry| Object { class: entry.class, obis: entry.obis })
            .collect());
    }
    let list = value_if_understood(
        client.get_one(Object::ASSOCIATION.attribute(association_ln::OBJECT_LIST)).await?,
    )?;
    let object = |item: &Data| {
        let [class, _version, name, ..] = item.as_items()? else { return None };
        Some(Object {
            class: class.as_integer()?.try_into().ok()?,
            obis: Obis(name.as_bytes()?.try_into().ok()?),
        })
    };
    Ok(list.as_ref().and_then(Data::as_items).unwrap_or_default().iter().filter_map(object).collect())
}
