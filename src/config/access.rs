//! `[access.NAME]`: a client address and its credentials.

use super::{Table, secret::Source};
use crate::{document::ConfigError, family::Object, model::cosem};
use dlms::{
    Obis,
    security::{Authentication, Ciphering, Form, Keys as CipherKeys, Protection, Secret},
};
use serde::{
    Deserialize, Deserializer,
    de::{Error as _, IntoDeserializer},
};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

/// The encryption key, followed by the authentication key.
type KeyBytes = Zeroizing<Vec<u8>>;

#[derive(Clone)]
pub(crate) struct Access {
    pub(crate) client: u16,
    pub(crate) authentication: Authentication,
    pub(crate) ciphering: Option<Ciphering>,
    /// The security suite of AES keys, if it is configured.
    pub(crate) suite: Option<u8>,
    pub(crate) referencing: Referencing,
    /// The key that wraps new keys for a key transfer.
    pub(crate) master_key: Option<Secret>,
    /// The objects from which the public client reads the meter's invocation counter. The highest value is
    /// used.
    pub(crate) counter_objects: Vec<Object>,
    /// The password is one that the unit has given the meter, and not the configured one.
    pub(crate) has_changed_password: bool,
    pub(crate) release: bool,
    pub(crate) pre_established: bool,
    /// Identifies the encryption key in the store, which never holds the key itself.
    pub(crate) key_id: Option<[u8; 16]>,
    /// A hash of every setting that decides whether the meter accepts the association.
    pub(crate) digest: [u8; 32],
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Referencing {
    /// The meter's AARE decides.
    #[default]
    Auto,
    Logical,
    Short,
}

impl PartialEq for Access {
    fn eq(&self, other: &Self) -> bool {
        (self.digest, self.release, &self.master_key) == (other.digest, other.release, &other.master_key)
    }
}

/// `keys` is the encryption key, followed by the authentication key.
fn key_id(keys: &[u8]) -> Option<[u8; 16]> {
    Sha256::new_with_prefix("key id").chain_update(&keys[..keys.len() / 2]).finalize()[..16].try_into().ok()
}

fn aes_key_bytes(suite: Option<u8>) -> usize {
    if suite == Some(2) { 32 } else { 16 }
}

impl Access {
    /// Whether a meter can refuse this access for its password or its keys.
    pub(crate) fn has_secret(&self) -> bool {
        self.key_id.is_some() || !matches!(self.authentication, Authentication::None)
    }

    pub(crate) fn public() -> Self {
        Self {
            client: 16,
            authentication: Authentication::None,
            ciphering: None,
            suite: None,
            referencing: Referencing::Auto,
            master_key: None,
            counter_objects: Vec::new(),
            has_changed_password: false,
            release: false,
            pre_established: false,
            key_id: None,
            digest: [0; 32],
        }
    }

    /// The access of a meter in mode C that names no access. If the meter has a password of its own,
    /// `with_password` fills it in.
    pub(super) fn for_readout(has_password: bool) -> Self {
        let authentication =
            if has_password { Authentication::Low(Vec::new().into()) } else { Authentication::None };
        Self { authentication, ..Self::public() }
    }

    /// Whether the meter must prove that it knows a secret, so that a false meter neither passes nor learns
    /// the secret.
    pub(crate) fn proves_the_meter(&self) -> bool {
        !self.pre_established && !matches!(self.authentication, Authentication::None | Authentication::Low(_))
    }

    /// Whether a client must prove that it knows a secret.
    pub(crate) fn has_credentials(&self) -> bool {
        !matches!(self.authentication, Authentication::None)
            || self.ciphering.as_ref().is_some_and(|ciphering| ciphering.protection.is_authenticated())
    }

    pub(crate) fn is_gost(&self) -> bool {
        self.ciphering.as_ref().is_some_and(|it| matches!(it.keys, CipherKeys::Gost { .. }))
    }

    /// The encryption key, followed by the authentication key. It is empty if the access has no keys.
    pub(crate) fn keys(&self) -> Secret {
        match self.ciphering.as_ref().map(|ciphering| &ciphering.keys) {
            Some(CipherKeys::Aes { encryption, authentication }) => {
                [encryption.expose(), authentication.expose()].concat().into()
            }
            Some(CipherKeys::Gost { key, .. }) => key.clone(),
            None => Secret::default(),
        }
    }

    /// Returns the same access with other keys, or `None` if the keys do not fit its security suite.
    pub(crate) fn with_keys(&self, keys: &Secret) -> Option<Self> {
        let (mut own, bytes) = (self.clone(), keys.expose());
        if *keys == self.keys() {
            return Some(own);
        }
        match (&mut own.ciphering.as_mut()?.keys, bytes.len()) {
            (CipherKeys::Aes { encryption, authentication }, length)
                if length == 2 * encryption.expose().len() =>
            {
                (*encryption, *authentication) = (bytes[..length / 2].into(), bytes[length / 2..].into());
            }
            (CipherKeys::Gost { key, .. }, 64) => key.clone_from(keys),
            _ => return None,
        }
        own.digest = Sha256::new_with_prefix(self.digest).chain_update(bytes).finalize().into();
        Some(Self { key_id: key_id(bytes), ..own })
    }

    /// The same access with one meter's own password.
    pub(super) fn with_password(
        &self,
        source: &Source,
        table: &Table<'_>,
        key: &str,
    ) -> Result<Self, ConfigError> {
        let own = self.with_secret(&source.password(table, key)?.into());
        own.ok_or_else(|| table.error(key, "this meter's access uses no password"))
    }

    /// Returns `None` if the access uses no password.
    pub(crate) fn with_changed_password(&self, password: &Secret) -> Option<Self> {
        Some(Self { has_changed_password: true, ..self.with_secret(password)? })
    }

    fn with_secret(&self, password: &Secret) -> Option<Self> {
        use Authentication::{High, Low, Md5, Sha1, Sha256 as Sha2};
        let mut own = self.clone();
        own.digest = Sha256::new_with_prefix(self.digest).chain_update(password.expose()).finalize().into();
        let (Low(secret) | High(secret) | Md5(secret) | Sha1(secret) | Sha2(secret)) =
            &mut own.authentication
        else {
            return None;
        };
        secret.clone_from(password);
        Some(own)
    }

    pub(crate) fn password(&self) -> Option<&Secret> {
        use Authentication::{High, Low, Md5, Sha1, Sha256 as Sha2};
        match &self.authentication {
            Low(secret) | High(secret) | Md5(secret) | Sha1(secret) | Sha2(secret) => Some(secret),
            _ => None,
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Keys {
    client: u16,
    #[serde(default, deserialize_with = "without_signatures")]
    auth: Option<Auth>,
    password: Option<Source>,
    encryption_key: Option<Source>,
    authentication_key: Option<Source>,
    master_key: Option<Source>,
    #[serde(default, deserialize_with = "without_signatures")]
    protection: Option<ProtectionKey>,
    #[serde(default, deserialize_with = "without_signatures")]
    ciphering: Option<FormKey>,
    counter_object: Option<String>,
    #[serde(default)]
    release: bool,
    #[serde(default)]
    pre_established: bool,
    suite: Option<u8>,
    pub(super) referencing: Option<Referencing>,
    suite_id: Option<u8>,
    mechanism_id: Option<u8>,
    /// Only a gateway client has `rights` and `system_title`. The gateway removes them before it calls
    /// `resolve`.
    pub(super) rights: Option<Vec<super::Right>>,
    pub(super) system_title: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Auth {
    None,
    Low,
    High,
    Md5,
    Sha1,
    Gmac,
    Sha256,
    Gost,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
enum ProtectionKey {
    Both,
    Authenticated,
    Encrypted,
    None,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum FormKey {
    Global,
    Dedicated,
    GeneralGlobal,
    GeneralDedicated,
}

/// Refuses by name the parts of suites 1 and 2 that need public keys.
fn without_signatures<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    input: D,
) -> Result<Option<T>, D::Error> {
    let Some(word) = Option::<String>::deserialize(input)? else { return Ok(None) };
    let cause = match word.as_str() {
        "ecdsa" => "HLS mechanism 7 (ECDSA) is not supported",
        "signed" | "general-signing" => "signing is not supported",
        "key-agreement" | "general-ciphering" => "key agreement is not supported",
        _ => return T::deserialize(word.into_deserializer()).map(Some),
    };
    Err(D::Error::custom(cause))
}

impl Keys {
    pub(super) fn resolve(self, table: &Table<'_>) -> Result<Access, ConfigError> {
        table.forbid(
            &[("rights", self.rights.is_some()), ("system_title", self.system_title.is_some())],
            "an access does not have this; a [gateway.client.NAME] does",
        )?;
        let keys = self.cipher_keys(table)?;
        let is_gost = matches!(keys, Some((CipherKeys::Gost { .. }, _)));
        let auth = self.auth.unwrap_or(match (&self.password, &keys) {
            (Some(_), _) => Auth::Low,
            (None, Some(_)) if !self.pre_established => {
                if is_gost {
                    Auth::Gost
                } else {
                    Auth::Gmac
                }
            }
            (None, _) => Auth::None,
        });
        table.forbid(
            &[("mechanism_id", self.mechanism_id == Some(7) && auth != Auth::Gost)],
            "HLS mechanism 7 (ECDSA) is not supported",
        )?;
        table.forbid(
            &[("encryption_key", auth == Auth::Gmac && is_gost && self.authentication_key.is_some())],
            "auth = \"gmac\" with keys of 64 hex digits needs suite = 2",
        )?;
        table.forbid(
            &[("encryption_key", auth == Auth::Gmac && (keys.is_none() || is_gost))],
            "auth = \"gmac\" needs encryption_key and authentication_key, of 32 hex digits each",
        )?;
        table.forbid(
            &[("encryption_key", auth == Auth::Gost && !is_gost)],
            "auth = \"gost\" needs a key of 128 hex digits",
        )?;
        table.forbid(
            &[("suite_id", self.suite_id.is_some() && !is_gost)],
            "only keys of the GOST suite have this",
        )?;
        table.forbid(
            &[("mechanism_id", self.mechanism_id.is_some() && auth != Auth::Gost)],
            "only auth = \"gost\" has this",
        )?;
        table.forbid(
            &[("pre_established", self.pre_established && auth != Auth::None)],
            "without an association there is no auth and no password",
        )?;
        let numbers = (self.client, self.suite_id, self.mechanism_id, self.pre_established);
        let mut digest = Sha256::new_with_prefix(format!(
            "{:?}",
            (numbers, auth, self.protection, self.ciphering, &self.counter_object)
        ));
        // An access without these keys keeps the digest that the store knows it by.
        let referencing = self.referencing.unwrap_or_default();
        if self.suite.is_some() || referencing != Referencing::Auto {
            digest.update(format!("{:?}", (self.suite, referencing)));
        }
        let authentication = self.authentication(auth, table, &mut digest)?;

        let (mut ciphering, mut key_id) = (None, None);
        if let Some((keys, bytes)) = keys {
            digest.update(&bytes);
            key_id = self::key_id(&bytes);
            ciphering = Some(self.ciphering(keys));
        } else {
            let unused = [
                ("protection", self.protection.is_some()),
                ("suite", self.suite.is_some()),
                ("master_key", self.master_key.is_some()),
                ("ciphering", self.ciphering.is_some()),
                ("counter_object", self.counter_object.is_some()),
            ];
            table.forbid(&unused, "this needs encryption_key and authentication_key")?;
        }
        let master_key =
            self.master_key.as_ref().map(|source| source.key(table, "master_key")).transpose()?;
        let master_bytes = if is_gost { 64 } else { aes_key_bytes(self.suite) };
        table.forbid(
            &[("master_key", is_gost && master_key.as_ref().is_some_and(|key| key.len() == 32))],
            "with these keys, it takes 128 hex digits; for AES-256, set suite = 2",
        )?;
        table.forbid(
            &[("master_key", master_key.as_ref().is_some_and(|key| key.len() != master_bytes))],
            &format!("with these keys, it takes {} hex digits", 2 * master_bytes),
        )?;
        let counter_objects = match &self.counter_object {
            Some(text) => vec![text.parse::<Obis>().map_err(|error| table.error("counter_object", error))?],
            None => (0..4).map(|association| Obis([0, 0, 43, 1, association, 255])).collect(),
        };
        Ok(Access {
            client: table.within("client", self.client, 1, 127)?,
            authentication,
            ciphering,
            suite: self.suite,
            referencing,
            master_key: master_key.map(Secret::from),
            counter_objects: counter_objects
                .into_iter()
                .map(|obis| Object { class: cosem::data::CLASS, obis })
                .collect(),
            has_changed_password: false,
            release: self.release,
            pre_established: self.pre_established,
            key_id,
            digest: digest.finalize().into(),
        })
    }

    /// Without `suite`, the length of the keys selects it: AES takes two keys of 16 bytes, and Kuznyechik 64
    /// bytes in all.
    fn cipher_keys(&self, table: &Table<'_>) -> Result<Option<(CipherKeys, KeyBytes)>, ConfigError> {
        let read = |source: &Option<Source>, name| {
            source.as_ref().map_or(Ok(Vec::new()), |source| source.key(table, name))
        };
        let encryption = read(&self.encryption_key, "encryption_key")?;
        let authentication = read(&self.authentication_key, "authentication_key")?;
        let both = Zeroizing::new([&encryption[..], &authentication].concat());
        let suite = self.suite.map(|suite| table.within("suite", suite, 0, 2)).transpose()?;
        let size = aes_key_bytes(suite);
        let (key, needed, given) = match (encryption.len(), authentication.len()) {
            (0, 0) => return Ok(None),
            lengths if lengths == (size, size) => {
                return Ok(Some((
                    CipherKeys::Aes { encryption: encryption.into(), authentication: authentication.into() },
                    both,
                )));
            }
            (first, second) if suite.is_some() => {
                let (key, given) =
                    if first == size { ("authentication_key", second) } else { ("encryption_key", first) };
                (key, format!("{} hex digits in this suite", 2 * size), given)
            }
            (32, 32) | (64, 0) => {
                let suite = table.within("suite_id", self.suite_id.unwrap_or(3), 0, 15)?;
                return Ok(Some((CipherKeys::Gost { key: both.to_vec().into(), suite }, both)));
            }
            (64, _) => {
                return Err(
                    table.error("authentication_key", "an encryption_key of 64 bytes holds this already")
                );
            }
            (length @ (16 | 32), given) => {
                ("authentication_key", format!("{} hex digits, as encryption_key does", 2 * length), given)
            }
            (given, _) => (
                "encryption_key",
                "32 hex digits (16 bytes) for AES, or 64 or 128 for the GOST suite".to_owned(),
                given,
            ),
        };
        Err(table.error(key, format!("this takes {needed}, and has {}", 2 * given)))
    }

    fn authentication(
        &self,
        auth: Auth,
        table: &Table<'_>,
        digest: &mut Sha256,
    ) -> Result<Authentication, ConfigError> {
        let mut password = || {
            let source = self
                .password
                .as_ref()
                .ok_or_else(|| table.error("password", "this auth needs a password"))?;
            source.password(table, "password").inspect(|password| digest.update(password)).map(Into::into)
        };
        let without_password = |authentication| {
            let cause = "this auth sends no password; for one that does, set auth = \"low\"";
            table.forbid(&[("password", self.password.is_some())], cause).map(|()| authentication)
        };
        match auth {
            Auth::None => without_password(Authentication::None),
            Auth::Low => Ok(Authentication::Low(password()?)),
            Auth::High => Ok(Authentication::High(password()?)),
            Auth::Md5 => Ok(Authentication::Md5(password()?)),
            Auth::Sha1 => Ok(Authentication::Sha1(password()?)),
            Auth::Sha256 => Ok(Authentication::Sha256(password()?)),
            Auth::Gmac => without_password(Authentication::Gmac),
            Auth::Gost => {
                without_password(Authentication::Cmac { mechanism: self.mechanism_id.unwrap_or(8) })
            }
        }
    }

    fn ciphering(&self, keys: CipherKeys) -> Ciphering {
        let protection = match self.protection.unwrap_or(ProtectionKey::Both) {
            ProtectionKey::Both => Protection::Both,
            ProtectionKey::Authenticated => Protection::Authenticated,
            ProtectionKey::Encrypted => Protection::Encrypted,
            ProtectionKey::None => Protection::Clear,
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
