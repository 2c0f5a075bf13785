//! The unit itself, as SPODUS describes it.

use super::{
    Gateway, clock,
    model::{Caller, Entry, Model, Outcome},
    throttle::Suspect,
};
use crate::{family::Object, model::Zone};
use dlms::{AccessError, Attribute, Data, Get, Method, server::Answer};

pub(super) struct Unit {
    caller: Caller,
}

impl Unit {
    pub(super) fn new(caller: Caller) -> Self {
        Self { caller }
    }
}

/// For the access journal.
pub(super) fn note_refusal(_: &Gateway, _: Suspect) {}

impl Model for Unit {
    fn entries(&self) -> Vec<Entry> {
        vec![Entry::public(Object::CLOCK)]
    }

    fn get(&self, get: &Get) -> Outcome<Answer> {
        let zone = self.caller.config.unit.zone.clone().unwrap_or_else(Zone::utc);
        Ok(clock::attribute(clock::date_time(self.caller.now(), &zone), get.attribute.index).into())
    }

    fn set(&self, _: Attribute, _: Data) -> Outcome<()> {
        Err(AccessError::READ_WRITE_DENIED)
    }

    fn action(&self, _: Method, _: Option<Data>) -> Outcome<Option<Data>> {
        Err(AccessError::READ_WRITE_DENIED)
    }
}
