//! Opening and releasing an association.

use sha2::{Digest, Sha256};
use zeroize::{Zeroize, Zeroizing};

use super::shield::Shield;
use super::transfer::Transfer;
use super::{Error, Reply, Settings};
use crate::apdu::{
    Aare, Aarq, Apdu, Credentials, InitiateRequest, InitiateResponse, Release, Service, diagnostic, tag,
};
use crate::security::{Authentication, Party, REPLY_TO_HLS, Secret};
use crate::{Conformance, Data, DecodeError};

const CHALLENGE_ROOM: usize = 32;

pub(super) struct Handshake {
    authentication: Authentication,
    initiate: InitiateRequest,
    random: Zeroizing<[u8; 96]>,
    own: Party,
    server: Party,
}

impl Handshake {
    pub(super) fn new(settings: &mut Settings) -> Self {
        let mut conformance = Conformance::ALL;
        if !settings.offers_general_blocks() {
            conformance = conformance - Conformance::GENERAL_BLOCKS;
        }
        if !settings.ciphering.as_ref().is_some_and(|ciphering| ciphering.form.is_general()) {
            conformance = conformance - Conformance::GENERAL_PROTECTION;
        }
        let random = Zeroizing::new(settings.random);
        settings.random.zeroize();
        Self {
            authentication: settings.authentication.clone(),
            initiate: InitiateRequest { dedicated_key: None, conformance, max_pdu: settings.max_pdu },
            random,
            own: Party { system_title: Some(settings.system_title), challenge: Vec::new() },
            server: Party::default(),
        }
    }

    pub(super) fn authentication(&self) -> &Authentication {
        &self.authentication
    }

    /// Draws the challenge and the dedicated key of a new association.
    pub(super) fn renew(&mut self, shield: &mut Shield) {
        let (challenge, key) = self.random.split_at(CHALLENGE_ROOM);
        let size = if matches!(self.authentication, Authentication::Sha256(_)) { CHALLENGE_ROOM } else { 16 };
        self.own.challenge = challenge[..size].to_vec();
        self.initiate.dedicated_key = shield.renew(Some(key));
        let seed = self.random.clone();
        for (index, part) in (0u8..).zip(self.random.as_chunks_mut::<32>().0) {
            *part = Sha256::new().chain_update([index]).chain_update(*seed).finalize().into();
        }
    }

    pub(super) fn aarq(&self, shield: &mut Shield) -> Result<Vec<u8>, Error> {
        // A key that cannot work must not cost one of the meter's few tries.
        if self.authentication.is_high_level() {
            self.authentication.prove(shield.keys(), 0, &self.own, &self.own)?;
        }
        let value = match &self.authentication {
            Authentication::None => None,
            Authentication::Low(password) => Some(password.clone()),
            _ => Some(self.own.challenge.as_slice().into()),
        };
        let needs_title = shield.is_active() || self.authentication.uses_system_titles();
        let system_title = self.own.system_title.filter(|_| needs_title);
        let aarq = Aarq {
            context: Aarq::context_for(shield.is_active()),
            credentials: Credentials { system_title, mechanism: self.authentication.mechanism(), value },
            user_information: Some(shield.seal_initiate(&Zeroizing::new(self.initiate.encode()))?.into()),
        };
        Ok(aarq.encode())
    }

    pub(super) fn accept(&mut self, shield: &mut Shield, aare: Aare) -> Result<InitiateResponse, Error> {
        match (aare.result, aare.diagnostic) {
            (0, _) => {}
            (_, diagnostic::MECHANISM_NOT_RECOGNISED..=diagnostic::AUTHENTICATION_REQUIRED) => {
                return Err(Error::AuthenticationFailed);
            }
            (result, diagnostic) => return Err(Error::Rejected { permanent: result == 1, diagnostic }),
        }
        let Credentials { system_title, value, .. } = aare.credentials;
        shield.server_title = system_title.or(shield.server_title);
        let challenge = value.as_ref().map_or(&[][..], Secret::expose).to_vec();
        self.server = Party { system_title: shield.server_title, challenge };
        if self.authentication.is_high_level() && !self.authentication.accepts(&self.own, &self.server) {
            return Err(Error::AuthenticationFailed);
        }
        let no_terms = DecodeError::Invalid("AARE without an InitiateResponse");
        match shield.open(aare.user_information.ok_or(no_terms)?.expose())? {
            (Apdu::InitiateResponse(terms), seal) => {
                shield.vouch(seal)?;
                Ok(InitiateResponse { conformance: terms.conformance & self.initiate.conformance, ..terms })
            }
            (Apdu::ServiceError(error), _) => Err(error.into()),
            _ => Err(no_terms.into()),
        }
    }

    /// Pass 3.
    pub(super) fn proof(&self, shield: &mut Shield) -> Result<Transfer, Error> {
        let counter = if self.authentication.uses_counter() { shield.take_counter()? } else { 0 };
        let proof = self.authentication.prove(shield.keys(), counter, &self.own, &self.server)?;
        Ok(Transfer::new(Service::Action, [(REPLY_TO_HLS.as_target(), Some(Data::Octets(proof)))]))
    }

    /// Pass 4.
    pub(super) fn verify(&self, shield: &Shield, reply: &Reply) -> Result<(), Error> {
        if let Reply::Action(outcomes) = reply
            && let [Ok(Some(Data::Octets(proof)))] = &outcomes[..]
            && self.authentication.verify(shield.keys(), proof, &self.server, &self.own)
        {
            return Ok(());
        }
        Err(Error::AuthenticationFailed)
    }

    /// In a ciphered context, the release proves its origin with a ciphered InitiateRequest.
    pub(super) fn rlrq(&self, shield: &mut Shield) -> Result<Vec<u8>, Error> {
        let initiate = InitiateRequest { dedicated_key: None, ..self.initiate }.encode();
        let information = shield.is_active().then(|| shield.seal_initiate(&initiate)).transpose()?;
        Ok(Release::normal(information).encode(tag::RLRQ))
    }
}
