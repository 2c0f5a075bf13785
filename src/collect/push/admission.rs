//! Finds the keys of a ciphered push, and refuses a push that is forged, replayed or over its limit.

use super::{
    Dropped,
    limits::{Limits, Source},
    sender::SenderLookup,
};
use crate::{
    collect::{
        driver::{DecodedPush, Push, PushSecurity, SenderNames, decode_push},
        inbox::{PushOrigin, RawPush},
    },
    command::Services,
    config::{Access, Config, Meter},
    store::Alias,
    system::locked,
};
use sha2::{Digest, Sha256};
use std::sync::{Arc, Mutex};

/// For a sender that is not yet known, the keys of at most this many accesses are tried.
const MAX_TRIALS: usize = 64;
/// A longer name does not get an unknown sender a limit of its own.
const MAX_NAME_BYTES: usize = 64;
/// A HAN port may push several lists in a second, so it may exceed `push.rate` by this factor.
const RATE_OF_LISTENED: u32 = 10;

pub(super) enum Opened {
    Readable(Push, Option<PushSecurity>),
    /// The push is ciphered, and the unit has no keys at all, so it cannot judge the push.
    Unreadable {
        system_title: Option<[u8; 8]>,
    },
}

/// The sender of a push that has been admitted.
pub(super) struct Sender {
    pub(super) meter: Option<Arc<Meter>>,
    pub(super) system_title: Option<[u8; 8]>,
    pub(super) is_authenticated: bool,
}

pub(super) struct Admission<'a> {
    pub(super) services: &'a Services,
    pub(super) config: &'a Config,
    pub(super) limits: &'a Mutex<Limits>,
    pub(super) origin: &'a PushOrigin,
    pub(super) senders: &'a SenderLookup<'a>,
}

impl Admission<'_> {
    /// Decodes a push. A ciphered push is tried with its likely sender's keys, and then with all keys.
    pub(super) fn open(&self, raw: &RawPush) -> Result<Opened, Dropped> {
        let ciphered = match decode_push(raw)? {
            DecodedPush::Plain(push) => return Ok(Opened::Readable(push, None)),
            DecodedPush::Ciphered(ciphered) => ciphered,
        };
        let by_title = self.senders.by_title(ciphered.system_title())?;
        let likely = by_title.clone().or_else(|| self.senders.by_origin());
        let own = likely.as_ref().map(|meter| self.keys_of(meter)).unwrap_or_default();
        let title = likely.map(|meter| self.senders.title_of(&meter)).transpose()?.flatten();
        let try_keys = |access: &Arc<Access>| {
            let deciphered = ciphered.decipher(access, title)?;
            Some(deciphered.map(|(push, security)| Opened::Readable(push, security)).map_err(Dropped::from))
        };
        if let Some(opened) = own.iter().find_map(try_keys) {
            return opened;
        }
        if by_title.is_some() && !own.is_empty() {
            return Err(Dropped::Refused(
                "it has a meter's system title, but is not under that meter's keys",
            ));
        }
        let with_keys = self.config.accesses.values().filter(|access| access.ciphering.is_some());
        let mut all = with_keys.take(MAX_TRIALS).peekable();
        if all.peek().is_none() {
            return Ok(Opened::Unreadable { system_title: ciphered.system_title() });
        }
        // A bus needs no limit here, because it is too slow to keep the processor busy.
        if matches!(self.origin, PushOrigin::Peer(_))
            && !locked(self.limits).take(Source::KeyTrials(self.origin.clone()), self.config.push.rate)
        {
            return Err(Dropped::Limited(self.origin.to_string()));
        }
        all.find_map(try_keys).unwrap_or(Err(Dropped::Refused("none of the unit's keys opens it")))
    }

    /// Finds the sender and checks the push. Nothing is written for a push that is refused.
    pub(super) fn admit(
        &self,
        names: &SenderNames,
        security: Option<&PushSecurity>,
    ) -> Result<Sender, Dropped> {
        let (system_title, stated) = (security.map(|it| it.system_title), &names.stated);
        let meter = self.senders.find(system_title, names)?;
        let own_name =
            system_title.map(hex::encode).or_else(|| stated.device_name.clone().or(stated.serial.clone()));
        let is_authenticated =
            self.check(meter.as_deref(), own_name.filter(|name| name.len() <= MAX_NAME_BYTES), security)?;
        if is_authenticated && let Some((meter, security)) = meter.as_ref().zip(security) {
            self.confirm_keys(meter, security);
            if stated.device_name.is_some() && self.senders.title_of(meter)?.is_none() {
                let title = hex::encode(security.system_title);
                self.services.store.set_alias(&meter.name, Alias::SystemTitle, Some(&title))?;
            }
        }
        Ok(Sender { meter, system_title, is_authenticated })
    }

    pub(super) fn admit_unreadable(&self, system_title: Option<[u8; 8]>) -> Result<(), Dropped> {
        self.check(None, system_title.map(hex::encode), None).map(drop)
    }

    /// Checks the keys, the invocation counter and the rate. Returns whether the push is authenticated.
    fn check(
        &self,
        meter: Option<&Meter>,
        own_name: Option<String>,
        security: Option<&PushSecurity>,
    ) -> Result<bool, Dropped> {
        let store = &self.services.store;
        let own = meter.filter(|_| security.is_some()).map(|meter| self.keys_of(meter));
        // If the meter has no keys, a push under another meter's keys proves nothing about it.
        let is_authenticated =
            security.is_some_and(|it| it.is_authenticated) && !own.as_ref().is_some_and(Vec::is_empty);
        if self.config.push.authenticated_only && !is_authenticated {
            return Err(Dropped::Refused("it is not authenticated, and `push.authenticated_only` is set"));
        }
        if let Some(security) = security {
            let own = own.unwrap_or_default();
            if !own.is_empty() && own.iter().all(|access| access.keys() != security.access.keys()) {
                return Err(Dropped::Refused("it names a meter, but is not under that meter's keys"));
            }
            // Anyone can strip the tag off a push and send the rest again, so the counters of
            // authenticated pushes are always checked.
            for has_tag in [true, security.is_authenticated] {
                if !store.is_fresh_counter(&counter_key(security, has_tag), security.invocation_counter)? {
                    return Err(Dropped::Replayed);
                }
            }
        }
        self.check_rate(meter, own_name, is_authenticated)?;
        if let Some(it) = security {
            store.save_peer_counter(&counter_key(it, it.is_authenticated), it.invocation_counter)?;
        }
        Ok(is_authenticated)
    }

    fn check_rate(
        &self,
        meter: Option<&Meter>,
        own_name: Option<String>,
        is_authenticated: bool,
    ) -> Result<(), Dropped> {
        let origin = self.origin.clone();
        let is_frequent = matches!(origin, PushOrigin::Line { .. }) && meter.is_some_and(Meter::only_pushes);
        let rate = self.config.push.rate * if is_frequent { RATE_OF_LISTENED } else { 1 };
        let sources = match meter.map(|meter| Source::Meter { name: meter.name.clone(), is_authenticated }) {
            Some(own) if is_authenticated => vec![own],
            Some(own) => vec![own, Source::Unauthenticated(origin)],
            None => vec![
                Source::UnknownSender(origin.clone(), own_name),
                Source::UnknownSenders(origin),
                Source::AllUnknownSenders,
            ],
        };
        if sources.into_iter().all(|source| locked(self.limits).take(source, rate)) {
            return Ok(());
        }
        Err(Dropped::Limited(
            meter.map_or_else(|| self.origin.to_string(), |meter| format!("meter {}", meter.name)),
        ))
    }

    /// A client that only pushes has no association that could prove its new keys. A push under
    /// those keys proves them instead.
    fn confirm_keys(&self, meter: &Meter, security: &PushSecurity) {
        let (vault, keys) = (&self.services.vault, security.access.keys());
        let only_pushes =
            |push: &&Arc<Access>| ![meter.access.client, meter.control.client].contains(&push.client);
        let Some(push) = meter.push.as_ref().filter(only_pushes) else { return };
        if vault.accesses(meter, push).iter().skip(1).any(|newer| newer.keys() == keys) {
            let _ = vault
                .prove(meter, push, &security.access)
                .inspect_err(|error| tracing::error!("cannot note a key: {error}"));
        }
    }

    /// Every pair of keys under which this meter may push.
    fn keys_of(&self, meter: &Meter) -> Vec<Arc<Access>> {
        let accesses = meter
            .push
            .iter()
            .chain([&meter.access, &meter.control])
            .filter(|access| access.ciphering.is_some());
        accesses.flat_map(|access| self.services.vault.accesses(meter, access)).collect()
    }
}

/// The key under which a sender's used invocation counters are stored. Counters without an
/// authentication tag can be forged, so they are kept apart, and never block those with a tag.
fn counter_key(security: &PushSecurity, has_tag: bool) -> Vec<u8> {
    let key = Sha256::new_with_prefix(security.access.key_id.unwrap_or_default());
    key.chain_update(security.system_title).chain_update([u8::from(has_tag)]).finalize()[..16].into()
}
