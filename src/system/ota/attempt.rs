//! An upgrade from its installation to its verdict. Both slots go by this file, and not by the store,
//! which the new one may fail to open.

use crate::system::{create_private_directory, replace_file};
use serde::{Deserialize, Serialize};
use std::{
    collections::BTreeMap,
    fs, io,
    path::{Path, PathBuf},
};

/// Later releases add fields with defaults, and no stages: the release before has to read it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Attempt {
    pub(crate) command: String,
    pub(crate) version: String,
    /// The boot name of the slot that is known to work.
    pub(crate) from: String,
    /// The boot in which this was last written.
    pub(crate) boot: String,
    pub(crate) stage: Stage,
    /// How often the present stage has begun.
    pub(crate) tries: u32,
    /// Each bus that worked, with some of the meters that answered on it.
    pub(crate) buses: BTreeMap<String, Vec<String>>,
    pub(crate) had_broker: bool,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Stage {
    Installing,
    Installed,
    Rebooting,
    /// The new slot has been found wanting, for this reason.
    Returning(String),
    Failed(String),
    Good,
}

impl Stage {
    pub(crate) fn is_last(&self) -> bool {
        matches!(self, Self::Failed(_) | Self::Good)
    }
}

impl Attempt {
    pub(crate) fn directory(data_dir: &Path) -> PathBuf {
        data_dir.join("upgrade")
    }

    /// A damaged one is none, so that the running slot stays.
    pub(crate) fn read(data_dir: &Path) -> Option<Self> {
        serde_json::from_slice(&fs::read(Self::directory(data_dir).join("attempt.json")).ok()?).ok()
    }

    /// The file `on-trial` is for the rescue timer, which acts where the new daemon does not start.
    pub(crate) fn write(&self, data_dir: &Path) -> io::Result<()> {
        let directory = Self::directory(data_dir);
        create_private_directory(&directory)?;
        if self.stage.is_last() {
            remove(&directory.join("on-trial"))?;
        } else {
            replace_file(&directory.join("on-trial"), self.from.as_bytes())?;
        }
        replace_file(&directory.join("attempt.json"), &serde_json::to_vec_pretty(self)?)
    }

    pub(crate) fn enter(&mut self, stage: Stage, data_dir: &Path) -> io::Result<()> {
        self.tries = if stage == self.stage { self.tries + 1 } else { 1 };
        self.stage = stage;
        self.write(data_dir)
    }
}

fn remove(file: &Path) -> io::Result<()> {
    fs::remove_file(file)
        .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
