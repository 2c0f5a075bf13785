//! The meter as the DLMS server sees it: who gets in, and what they may do.

use dlms::security::{Authentication, Ciphering, Form, Protection};
use dlms::server::{Answer, Device, Event, Policy};
use dlms::{AccessError, Attribute, Conformance, Data, Get, Method, Obis};

use super::State;
use crate::model::{CLOCK, Capture, Field, Happening, RELAY};
use crate::{MeterSpec, chance};

pub(super) const PUBLIC: u16 = 16;
const READER: u16 = 32;
pub(super) const CONFIGURATOR: u16 = 48;
pub(crate) const CLIENTS: [u16; 3] = [PUBLIC, READER, CONFIGURATOR];

const SNAPSHOT: Obis = Obis([1, 0, 94, 7, 0, 255]);
const LONGEST_SHIFT: i128 = 900;

/// What a meter remembers of its clients, through power cuts too.
pub(crate) struct Gate {
    pub(crate) aarqs: u32,
    pub(super) failures_in_a_row: u32,
    received_counter: u32,
    sent_counter: u32,
    challenges: fastrand::Rng,
}

impl Gate {
    pub(super) fn new(spec: &MeterSpec, seed: u64) -> Self {
        Self {
            aarqs: 0,
            failures_in_a_row: 0,
            received_counter: spec.invocation_counter,
            sent_counter: 0,
            challenges: chance(seed, 2),
        }
    }
}

pub(super) fn may_invoke(client: u16, obis: Obis, method: i8) -> bool {
    match (obis, method) {
        (CLOCK, 6) | (SNAPSHOT, 2) => client != PUBLIC,
        (RELAY, 1 | 2) => client == CONFIGURATOR,
        _ => false,
    }
}

impl State {
    fn is_locked_out(&self) -> bool {
        self.spec.quirks.password_attempts.is_some_and(|allowed| self.gate.failures_in_a_row >= allowed)
    }

    fn set_clock(&mut self, value: &Data) -> Result<(), AccessError> {
        let stated = self.calendar.read(value).ok_or(AccessError::TYPE_UNMATCHED)?;
        // Its calendar holds the years 2000 to 2099.
        let wanted =
            Some(self.calendar.moment(&stated)).filter(|at| (946_684_800..4_102_444_800).contains(at));
        self.move_clock(wanted.ok_or(AccessError::OTHER_REASON)? - self.time(), Happening::ClockSet);
        Ok(())
    }
}

impl Device for State {
    fn policy(&mut self, client: u16) -> Option<Policy> {
        let (spec, quirks) = (&self.spec, &self.spec.quirks);
        let (authentication, protection) = match client {
            PUBLIC => (Authentication::None, Protection::Clear),
            READER => {
                // A locked meter takes every password for a wrong one.
                let suffix: &[u8] = if self.is_locked_out() { b"\0locked" } else { b"" };
                (Authentication::Low([&spec.password, suffix].concat().into()), quirks.reader_protection)
            }
            CONFIGURATOR => (spec.authentication.clone(), quirks.protection),
            _ => return None,
        };
        let has_keys = client == CONFIGURATOR || protection != Protection::Clear;
        let offered = Conformance::ALL - Conformance::GENERAL_BLOCKS;
        Some(Policy {
            authentication,
            ciphering: has_keys.then(|| Ciphering {
                keys: spec.keys.clone(),
                protection,
                form: Form::Global,
            }),
            conformance: if quirks.no_lists { offered - Conformance::LISTS } else { offered },
            max_pdu: quirks.max_pdu,
            max_list: quirks.max_list,
            pre_established: quirks.pre_established,
            ..Policy::default()
        })
    }

    fn system_title(&self) -> [u8; 8] {
        self.spec.system_title()
    }

    fn get(&mut self, client: u16, get: &Get) -> Result<Answer, AccessError> {
        self.read(client, get)
    }

    fn set(&mut self, client: u16, attribute: Attribute, value: Data) -> Result<(), AccessError> {
        let Attribute { class, obis, index } = attribute;
        match self.find(client, class, obis)?.field(index) {
            _ if client != CONFIGURATOR => Err(AccessError::READ_WRITE_DENIED),
            _ if (obis, index) == (CLOCK, 2) => self.set_clock(&value),
            Some(Field::Setting(old)) if std::mem::discriminant(old) == std::mem::discriminant(&value) => {
                self.put(obis, index, value);
                Ok(())
            }
            Some(Field::Setting(_)) => Err(AccessError::TYPE_UNMATCHED),
            _ => Err(AccessError::READ_WRITE_DENIED),
        }
    }

    fn action(
        &mut self,
        client: u16,
        method: Method,
        parameter: Option<Data>,
    ) -> Result<Option<Data>, AccessError> {
        self.find(client, method.class, method.obis)?;
        if !may_invoke(client, method.obis, method.index) {
            return Err(AccessError::READ_WRITE_DENIED);
        }
        match self.profile(method.obis) {
            Some(profile) if self.model.profiles[profile].capture == Capture::OnRequest => {
                self.capture(profile, self.time());
            }
            _ if method.obis == RELAY => self.switch_relay(method.index == 2)?,
            _ => {
                let seconds = parameter.and_then(|it| it.as_integer()).filter(|it| it.abs() <= LONGEST_SHIFT);
                self.move_clock(seconds.ok_or(AccessError::TYPE_UNMATCHED)? as i64, Happening::ClockShifted);
            }
        }
        Ok(None)
    }

    fn challenge(&mut self) -> Vec<u8> {
        (0..self.spec.quirks.challenge_length).map(|_| self.gate.challenges.u8(..)).collect()
    }

    fn next_counter(&mut self, _client: u16) -> Option<u32> {
        self.gate.sent_counter = self.gate.sent_counter.checked_add(1)?;
        Some(self.gate.sent_counter)
    }

    fn accept_counter(&mut self, _client: u16, counter: u32) -> Result<(), u32> {
        self.stats.counters.push(counter);
        if counter <= self.gate.received_counter {
            return Err(self.gate.received_counter.saturating_add(1));
        }
        self.gate.received_counter = counter;
        self.put(self.spec.quirks.counter_object, 2, Data::U32(counter));
        Ok(())
    }

    fn observe(&mut self, client: u16, event: Event) {
        let logs_connections = self.spec.quirks.logs_connections;
        match event {
            Event::Associated => {
                self.stats.associations += 1;
                if client == READER {
                    self.gate.failures_in_a_row = 0;
                }
                if logs_connections {
                    self.note(Happening::Associated);
                }
            }
            Event::AuthenticationFailed => {
                self.stats.wrong_passwords += 1;
                self.note(Happening::WrongPassword);
                if client == READER && !self.is_locked_out() {
                    self.gate.failures_in_a_row += 1;
                    if self.is_locked_out() {
                        self.note(Happening::LockedOut);
                    }
                }
            }
            Event::StaleCounter => self.stats.stale_counters += 1,
            Event::Released if logs_connections => self.note(Happening::Released),
            Event::Released | Event::Rejected | Event::DecipheringFailed => {}
        }
    }
}
