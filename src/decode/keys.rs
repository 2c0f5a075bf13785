use dlms::inspect::{KeySource, Route};
use dlms::security::{Envelope, Keys, Secret};

use super::input::{Bytes, HexParser};

const GOST_KEY_SIZE: usize = 64;
const KEY_SIZES: &[usize] = &[16, 32, GOST_KEY_SIZE];

#[derive(clap::Args)]
pub(super) struct KeyArgs {
    /// The sender's system title, where the bytes do not tell it
    #[arg(long, value_name = "HEX", value_parser = HexParser { sizes: &[8] })]
    system_title: Option<Bytes>,
    /// The global key: 16 bytes for suites 0 and 1, 32 for suite 2, 64 for the GOST suite
    #[arg(long, value_name = "HEX", value_parser = HexParser { sizes: KEY_SIZES })]
    encryption_key: Option<Bytes>,
    /// For AES messages that are authenticated
    #[arg(long, value_name = "HEX", value_parser = HexParser { sizes: &[16, 32] })]
    authentication_key: Option<Bytes>,
    /// For messages under a dedicated key, unless their AARQ is given too
    #[arg(long, value_name = "HEX", value_parser = HexParser { sizes: KEY_SIZES })]
    dedicated_key: Option<Bytes>,
}

impl KeyArgs {
    /// The encryption key and the authentication key.
    pub(super) fn both(&self) -> [Option<&[u8]>; 2] {
        [&self.encryption_key, &self.authentication_key].map(|key| key.as_ref().map(|key| key.0.as_slice()))
    }
}

pub(super) struct Keyring<'a> {
    args: &'a KeyArgs,
    /// The dedicated key from an AARQ among the messages.
    pub(super) dedicated: Option<Secret>,
    /// The missing option that kept the latest message from being deciphered.
    pub(super) missing: Option<&'static str>,
}

impl<'a> Keyring<'a> {
    pub(super) fn new(args: &'a KeyArgs) -> Self {
        Self { args, dedicated: None, missing: None }
    }

    fn find(&self, envelope: &Envelope, sender: Option<[u8; 8]>) -> Result<(Keys, [u8; 8]), &'static str> {
        let secret = |key: &Option<Bytes>| key.as_ref().map(|key| Secret::from(key.0.as_slice()));
        let key = if envelope.form.is_dedicated() {
            secret(&self.args.dedicated_key).or_else(|| self.dedicated.clone()).ok_or("--dedicated-key")?
        } else {
            secret(&self.args.encryption_key).ok_or("--encryption-key")?
        };
        let keys = if key.expose().len() == GOST_KEY_SIZE {
            Keys::Gost { key, suite: envelope.control & 0x0F }
        } else {
            let unneeded = || (!envelope.protection().is_authenticated()).then(Secret::default);
            let authentication = secret(&self.args.authentication_key).or_else(unneeded);
            Keys::Aes { encryption: key, authentication: authentication.ok_or("--authentication-key")? }
        };
        let given = || self.args.system_title.as_ref()?.0.as_slice().try_into().ok();
        Ok((keys, sender.or_else(given).ok_or("--system-title")?))
    }
}

impl KeySource for Keyring<'_> {
    fn keys(&mut self, _: Route, envelope: &Envelope, sender: Option<[u8; 8]>) -> Option<(Keys, [u8; 8])> {
        let found = self.find(envelope, sender);
        self.missing = found.as_ref().err().copied();
        found.ok()
    }
}
