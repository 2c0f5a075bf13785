//! `[access.NAME]`: a client address and its credentials.

use super::{Table, secret::Source};
use crate::{document::Mistake, family::Object};
use dlms::{
    Obis,
    security::{Authentication, Ciphering, Form, Keys as CipherKeys, Protection},
};
use serde::Deserialize;
use sha2::{Digest, Sha256};

#[derive(Clone)]
pub(crate) struct Access {
    pub(crate) client: u16,
    pub(crate) authentication: Authentication,
    pub(crate) ciphering: Option<Ciphering>,
    /// Where the public client finds the meter's invocation counter. The highest value counts.
    pub(crate) counter_objects: Vec<Object>,
    pub(crate) release: bool,
    /// Stands for the encryption key in the store, which never holds the key.
    pub(crate) key_id: Option<[u8; 16]>,
    /// Changes with anything that could turn a refusal into a welcome.
    pub(crate) digest: [u8; 32],
}

impl Access {
    pub(crate) fn public() -> Self {
        Self {
            client: 16,
            authentication: Authentication::None,
            ciphering: None,
            counter_objects: Vec::new(),
            release: false,
            key_id: None,
            digest: [0; 32],
        }
    }

    /// For a meter in mode C that names no access. A password is the meter's own.
    pub(super) fn for_readout(has_password: bool) -> Self {
        let authentication =
            if has_password { Authentication::Low(Vec::new().into()) } else { Authentication::None };
        Self { authentication, ..Self::public() }
    }

    /// The same access with one meter's own password.
    pub(super) fn with_password(&self, source: &Source, table: &Table<'_>) -> Result<Self, Mistake> {
        let password = source.password(table, "password")?;
        let mut own = self.clone();
        own.digest = Sha256::new_with_prefix(self.digest).chain_update(&password).finalize().into();
        match &mut own.authentication {
            Authentication::Low(secret)
            | Authentication::High(secret)
            | Authentication::Md5(secret)
            | Authentication::Sha1(secret)
            | Authentication::Sha256(secret) => *secret = password.into(),
            _ => return Err(table.mistake("password", "this meter's access uses no password")),
        }
        Ok(own)
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Keys {
    client: u16,
    auth: Option<Auth>,
    password: Option<Source>,
    encryption_key: Option<Source>,
    authentication_key: Option<Source>,
    protection: Option<ProtectionKey>,
    ciphering: Option<FormKey>,
    counter_object: Option<String>,
    #[serde(default)]
    release: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Auth {
    None,
    Low,
    Gmac,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
enum ProtectionKey {
    Both,
    Authenticated,
    Encrypted,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum FormKey {
    Global,
    Dedicated,
    GeneralGlobal,
    GeneralDedicated,
}

impl Keys {
    pub(super) fn resolve(self, table: &Table<'_>) -> Result<Access, Mistake> {
        let auth = self.auth.unwrap_or(match (&self.password, &self.encryption_key) {
            (Some(_), _) => Auth::Low,
            (None, Some(_)) => Auth::Gmac,
            (None, None) => Auth::None,
        });
        let mut digest = Sha256::new_with_prefix(format!(
            "{:?}",
            (self.client, auth, self.protection, self.ciphering, &self.counter_object)
        ));
        let authentication = self.authentication(auth, table, &mut digest)?;

        let (mut ciphering, mut key_id) = (None, None);
        if auth == Auth::Gmac || self.encryption_key.is_some() || self.authentication_key.is_some() {
            let mut key = |source: &Option<Source>, name: &str| {
                let missing =
                    || table.mistake(name, "ciphering needs both encryption_key and authentication_key");
                source.as_ref().ok_or_else(missing)?.key(table, name, 16).inspect(|key| digest.update(key))
            };
            let encryption = key(&self.encryption_key, "encryption_key")?;
            let authentication = key(&self.authentication_key, "authentication_key")?;
            key_id =
                Sha256::new_with_prefix("key id").chain_update(&encryption).finalize()[..16].try_into().ok();
            ciphering = Some(self.ciphering(CipherKeys::Aes {
                encryption: encryption.into(),
                authentication: authentication.into(),
            }));
        } else {
            let unused = [
                ("protection", self.protection.is_some()),
                ("ciphering", self.ciphering.is_some()),
                ("counter_object", self.counter_object.is_some()),
            ];
            table.forbid(&unused, "this needs encryption_key and authentication_key")?;
        }
        let counter_objects = match &self.counter_object {
            Some(text) => vec![text.parse::<Obis>().map_err(|error| table.mistake("counter_object", error))?],
            None => (0..4).map(|association| Obis([0, 0, 43, 1, association, 255])).collect(),
        };
        Ok(Access {
            client: table.within("client", self.client, 1, 127)?,
            authentication,
            ciphering,
            counter_objects: counter_objects.into_iter().map(|obis| Object { class: 1, obis }).collect(),
            release: self.release,
            key_id,
            digest: digest.finalize().into(),
        })
    }

    fn authentication(
        &self,
        auth: Auth,
        table: &Table<'_>,
        digest: &mut Sha256,
    ) -> Result<Authentication, Mistake> {
        let mut password = || {
            let source = self
                .password
                .as_ref()
                .ok_or_else(|| table.mistake("password", "this auth needs a password"))?;
            source.password(table, "password").inspect(|password| digest.update(password)).map(Into::into)
        };
        let without_password = |authentication| {
            let cause = "this auth sends no password; for one that does, set auth = \"low\"";
            table.forbid(&[("password", self.password.is_some())], cause).map(|()| authentication)
        };
        match auth {
            Auth::None => without_password(Authentication::None),
            Auth::Low => Ok(Authentication::Low(password()?)),
            Auth::Gmac => without_password(Authentication::Gmac),
        }
    }

    fn ciphering(&self, keys: CipherKeys) -> Ciphering {
        let protection = match self.protection.unwrap_or(ProtectionKey::Both) {
            ProtectionKey::Both => Protection::Both,
            ProtectionKey::Authenticated => Protection::Authenticated,
            ProtectionKey::Encrypted => Protection::Encrypted,
        };
        let form = match self.ciphering.unwrap_or(FormKey::Global) {
            FormKey::Global => Form::Global,
            FormKey::Dedicated => Form::Dedicated,
            FormKey::GeneralGlobal => Form::GeneralGlobal,
            FormKey::GeneralDedicated => Form::GeneralDedicated,
        };
        Ciphering { keys, protection, form }
    }
}
