//! The meter as the DLMS server sees it: authentication and invocation counters.

use dlms::security::{Authentication, Ciphering, Form, Keys, Protection};
use dlms::server::{Answer, Device, Event, Policy};
use dlms::short_names::ObjectList;
use dlms::{AccessError, Attribute, Data, Get, Method, Selection};

use super::State;
use crate::clients::Role;
use crate::model::attribute::{CLIENT_SYSTEM_TITLE, VALUE};
use crate::model::{EventKind, SECURITY_SETUP};
use crate::{Family, MeterSpec, Oddity, Sealed, hash, seeded_rng};

/// What a meter remembers of its clients. It survives a power cut.
pub(crate) struct SecurityState {
    pub(crate) aarqs: u32,
    pub(super) failures_in_a_row: u32,
    /// The association that is being served. [`Device`] passes only the client's address.
    pub(crate) peer: Peer,
    /// A hash of the request that is being served.
    pub(crate) request: u64,
    /// The last counter accepted under each unicast key that the meter has had. An association may go on
    /// using a replaced key.
    received_counters: Vec<Option<u32>>,
    sent_counter: u32,
    challenges: fastrand::Rng,
}

/// The system title and the key with which an association began.
#[derive(Clone, Copy, Default)]
pub(crate) struct Peer {
    pub(crate) title: Option<[u8; 8]>,
    /// The index of the unicast key, where 0 is the meter's first key.
    unicast_key: usize,
    key_hash: u64,
    /// For a pre-established association, how often the keys had changed when it began.
    key_changes: Option<u32>,
}

impl SecurityState {
    pub(super) fn new(spec: &MeterSpec, seed: u64) -> Self {
        Self {
            aarqs: 0,
            failures_in_a_row: 0,
            peer: Peer::default(),
            request: 0,
            received_counters: vec![Some(spec.invocation_counter)],
            sent_counter: 0,
            challenges: seeded_rng(seed, 2),
        }
    }

    /// The index of the current unicast key.
    pub(super) fn unicast_key(&self) -> usize {
        self.received_counters.len() - 1
    }
}

impl State {
    /// The counter and the challenge of a secured text session. DLMS uses the same keys, and so the
    /// same counter.
    pub(super) fn text_challenge(&mut self) -> Option<(u32, [u8; 8])> {
        let key = self.security.unicast_key();
        let counter = self.security.received_counters[key].map_or(Some(0), |last| last.checked_add(1))?;
        self.use_counters_to(key, counter);
        Some((counter, self.security.challenges.u64(..).to_be_bytes()))
    }

    pub(super) fn use_counters_to(&mut self, key: usize, counter: u32) {
        self.security.received_counters[key] = self.security.received_counters[key].max(Some(counter));
        self.show_counter();
    }

    pub(super) fn restart_counter(&mut self) {
        self.security.received_counters.push(None);
        self.show_counter();
    }

    fn show_counter(&mut self) {
        let last = self.security.received_counters[self.security.unicast_key()];
        self.put(self.spec.quirks.counter_object, VALUE, Data::U32(last.unwrap_or(0)));
    }

    /// A pre-established client never opens a new association, so its new keys apply from its next request.
    pub(crate) fn must_renew(&self, peer: Peer) -> bool {
        peer.key_changes.is_some_and(|count| count != self.key_changes.count)
    }

    pub(super) fn is_locked_out(&self) -> bool {
        self.spec.quirks.password_attempts.is_some_and(|allowed| self.security.failures_in_a_row >= allowed)
    }

    pub(super) fn role(&self, client: u16) -> Result<Role, AccessError> {
        self.spec.role(client).ok_or(AccessError::READ_WRITE_DENIED)
    }

    pub(super) fn takes_commands(&self) -> Result<bool, AccessError> {
        if self.has(Oddity::Busy) {
            return Err(AccessError::TEMPORARY_FAILURE);
        }
        Ok(!self.has(Oddity::IgnoresCommands))
    }

    /// Counts an event of a client's association, and logs it.
    pub(super) fn record_event(&mut self, role: Role, event: Event) {
        let logs_connections = self.spec.quirks.logs_connections;
        match event {
            Event::Associated => {
                self.stats.associations += 1;
                if role == Role::Reader {
                    self.security.failures_in_a_row = 0;
                }
                if logs_connections {
                    self.note(EventKind::Associated);
                }
            }
            Event::AuthenticationFailed => {
                self.stats.wrong_passwords += 1;
                self.note(EventKind::WrongPassword);
                if role == Role::Reader && !self.is_locked_out() {
                    self.security.failures_in_a_row += 1;
                    if self.is_locked_out() {
                        self.note(EventKind::LockedOut);
                    }
                }
            }
            Event::StaleCounter => {
                self.stats.stale_counters += 1;
                self.note(EventKind::Replay);
            }
            Event::DecipheringFailed => self.note(EventKind::BadCipher),
            Event::Released if logs_connections => self.note(EventKind::Released),
            Event::Released | Event::Rejected => {}
        }
    }
}

impl Device for State {
    fn policy(&mut self, client: u16) -> Option<Policy> {
        let (spec, quirks) = (&self.spec, &self.spec.quirks);
        let role = spec.role(client)?;
        let (authentication, protection) = match role {
            Role::Public => (Authentication::None, Protection::Clear),
            Role::Reader => {
                // A locked meter treats every password as wrong.
                let suffix: &[u8] = if self.is_locked_out() { b"\0locked" } else { b"" };
                (Authentication::Low([&spec.password, suffix].concat().into()), quirks.reader_protection)
            }
            Role::Configurator => (spec.authentication.clone(), quirks.protection),
            Role::PreEstablished => (Authentication::None, quirks.protection),
        };
        let pre_established = quirks.pre_established || role == Role::PreEstablished;
        self.security.peer.unicast_key = self.security.unicast_key();
        let (Keys::Aes { encryption: key, .. } | Keys::Gost { key, .. }) = &spec.keys;
        self.security.peer.key_hash = hash(key.expose());
        self.security.peer.key_changes = pre_established.then_some(self.key_changes.count);
        let has_keys = role == Role::Configurator || protection != Protection::Clear;
        Some(Policy {
            authentication,
            ciphering: has_keys.then(|| Ciphering {
                keys: spec.keys.clone(),
                protection,
                form: Form::Global,
            }),
            conformance: self.in_own_referencing(spec.services(role)),
            max_pdu: quirks.max_pdu,
            max_list: quirks.max_list,
            block_window: quirks.block_window,
            pre_established,
            ..Policy::default()
        })
    }

    fn system_title(&self) -> [u8; 8] {
        self.spec.system_title()
    }

    fn suite_id(&mut self, _client: u16) -> Option<u8> {
        self.has(Oddity::Suite1).then_some(1)
    }

    fn short_names(&mut self, client: u16) -> Option<ObjectList> {
        self.short_name_list(self.spec.role(client)?)
    }

    fn get(&mut self, client: u16, get: &Get) -> Result<Answer, AccessError> {
        self.gets += 1;
        let is_open_end = matches!(get.selection, Some(Selection::Entries { to: 0, .. }));
        if self.has(Oddity::RestartsAt(get.attribute.obis))
            || is_open_end && self.has(Oddity::RestartsOnOpenEnd)
            || self.gets == 2 && self.has(Oddity::RestartsOnLists)
        {
            self.restarts += 1;
            self.stats.restarts += 1;
            return Err(AccessError::HARDWARE_FAULT);
        }
        if get.attribute == ObjectList::ATTRIBUTE
            && let Some(objects) = self.short_names(client)
        {
            self.short_name_lists_sent += 1;
            return Ok(objects.to_data().into());
        }
        self.read(client, get)
    }

    fn set(&mut self, client: u16, attribute: Attribute, value: Data) -> Result<(), AccessError> {
        if self.takes_commands()? { self.write(self.role(client)?, attribute, value) } else { Ok(()) }
    }

    fn action(
        &mut self,
        client: u16,
        method: Method,
        parameter: Option<Data>,
    ) -> Result<Option<Answer>, AccessError> {
        if self.takes_commands()? {
            self.invoke(self.role(client)?, method, parameter)?;
        }
        Ok(None)
    }

    fn challenge(&mut self) -> Vec<u8> {
        (0..self.spec.quirks.challenge_length).map(|_| self.security.challenges.u8(..)).collect()
    }

    fn next_counter(&mut self, _client: u16) -> Option<u32> {
        self.security.sent_counter = self.security.sent_counter.checked_add(1)?;
        Some(self.security.sent_counter)
    }

    fn accept_counter(&mut self, _client: u16, counter: u32) -> Result<(), u32> {
        self.stats.counters.push(counter);
        self.stats.sealed.push(Sealed {
            key: self.security.peer.key_hash,
            counter,
            message: self.security.request,
        });
        let key = self.security.peer.unicast_key;
        if let Some(last) = self.security.received_counters[key].filter(|&last| counter <= last) {
            return Err(last.saturating_add(1));
        }
        self.use_counters_to(key, counter);
        Ok(())
    }

    fn observe(&mut self, client: u16, event: Event) {
        let Some(role) = self.spec.role(client) else { return };
        self.record_event(role, event);
        // FAHAM-2 keeps its last operator in that attribute.
        if (role, event) == (Role::Configurator, Event::Associated)
            && self.spec.family != Family::Faham
            && let Some(title) = self.security.peer.title
        {
            self.put(SECURITY_SETUP, CLIENT_SYSTEM_TITLE, Data::Octets(title.into()));
        }
    }
}
