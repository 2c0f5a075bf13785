//! The fields of the `upgrade` operation.

use super::window::Window;
use crate::{
    config::{MIN_RATE, hex_digits},
    document::Bytes,
    link::Url,
};
use serde::Deserialize;
use std::path::PathBuf;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Bundle {
    pub(super) url: Option<Url>,
    pub(super) file: Option<PathBuf>,
    sha256: Option<String>,
    #[serde(default)]
    pub(super) force: bool,
    pub(super) rate: Option<Bytes>,
    pub(super) window: Option<Window>,
}

impl Bundle {
    pub(super) fn check(&self) -> Result<(), String> {
        let cause = match (&self.url, &self.file) {
            (Some(_), Some(_)) | (None, None) => "name the bundle by either `url` or `file`",
            (Some(_), _) if self.sha256.is_none() => "a `url` needs its `sha256`",
            (_, Some(file)) if !file.is_absolute() => "file: give the whole path, from `/`",
            _ if self.sha256.is_some() && self.digest().is_none() => "sha256: this takes 64 hex digits",
            _ if self.rate.is_some_and(|rate| rate.0 < MIN_RATE) => "rate: this takes at least \"1KB\"",
            _ => return Ok(()),
        };
        Err(cause.to_owned())
    }

    pub(super) fn digest(&self) -> Option<Vec<u8>> {
        hex_digits(self.sha256.as_ref()?).ok().filter(|digest| digest.len() == 32)
    }
}
