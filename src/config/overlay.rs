//! The overlay: changes made at run time. They are kept in `data_dir` as one JSON merge patch (RFC 7386),
//! which is applied to the configuration. The configuration file is never rewritten.

use super::{Config, DEFAULT_DATA_DIR, new_keys, remote, users};
use crate::{
    document::{
        ConfigError, ConfigErrors, Document, MAX_FILE_BYTES, encoding,
        patch::{self, PatchText},
    },
    system::{self, DataDir, ota::Attempt},
};
use anyhow::Context;
use serde::{
    Deserialize, Serialize,
    de::{DeserializeOwned, IgnoredAny},
};
use serde_json::{Map, Value, value::RawValue};
use std::{
    io::ErrorKind,
    path::{Path, PathBuf},
};

/// Increase this only for a change that an older release would misread. A new field is not such a change,
/// because an older release ignores it.
const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Overlay<P = PatchText> {
    format: u32,
    revision: u64,
    patch: P,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    last: Option<Change>,
    /// The users of the file that the patch changes. A change must not outlive its user in the file.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    changed_users: Vec<String>,
}

/// The command that last changed the overlay. It is written together with the change, so that after a power
/// cut the command knows how far it got.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Change {
    pub(crate) command: String,
    pub(crate) trial: Option<Trial>,
    /// Why the unit reverted the change.
    pub(crate) undone: Option<String>,
    /// The meter whose history must follow it to a new name before this configuration is in force.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) rename: Option<Rename>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Rename {
    pub(crate) from: String,
    pub(crate) to: String,
}

/// A change of the uplink that has not yet connected to its broker.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Trial {
    /// The overlay's patch to restore if the trial fails.
    pub(crate) previous: PatchText,
    pub(crate) seconds: u64,
    /// How often the trial has begun.
    pub(crate) starts: u32,
}

/// What a configuration was loaded from.
pub struct Origin {
    pub file: PathBuf,
    /// How often the overlay has changed.
    pub(crate) revision: u64,
    /// The file with its overlay, and with secrets masked.
    pub(crate) shown: Box<RawValue>,
    pub(super) on_trial: bool,
    /// The rename that last changed the overlay, and the mark of its command.
    pub(crate) rename: Option<(Rename, String)>,
    /// Why the configuration on disk cannot be used, if this one stands in for it.
    pub(crate) fault: Option<String>,
    /// A CRC-32 of the file's text.
    pub(super) checksum: u32,
    /// The overlay on disk is not what [`Layers::write`] would now write.
    pub(super) is_untidy: bool,
}

/// The configuration file and its overlay as they are on disk. Together they may be invalid.
pub struct Layers {
    path: PathBuf,
    pub(crate) file: Document,
    pub(crate) data_dir: PathBuf,
    overlay: Overlay,
    /// The overlay is not the one on disk, which cannot be used.
    pub(crate) has_other_overlay: bool,
    is_untidy: bool,
}

impl Layers {
    /// Reads the file and the overlay, and creates no file or directory.
    pub fn read(path: &Path) -> Result<Self, ConfigErrors> {
        let file = Document::read(path)?;
        let data_dir = data_dir_of(path, &file)?;
        Self::of(path, file, &DataDir::overlay_file(&data_dir))
    }

    /// `file` stands for the file at `path`, and the overlay is read from `overlay`.
    pub(super) fn of(path: &Path, file: Document, overlay: &Path) -> Result<Self, ConfigErrors> {
        let data_dir = data_dir_of(path, &file)?;
        let has_other_overlay = overlay != DataDir::overlay_file(&data_dir);
        let overlay = Overlay::read(overlay)?;
        let mut layers =
            Self { path: path.to_owned(), file, data_dir, overlay, has_other_overlay, is_untidy: false };
        layers.drop_removed_users();
        Ok(layers)
    }

    fn drop_removed_users(&mut self) {
        let Overlay { patch, changed_users, .. } = &mut self.overlay;
        *patch = users::without_removed(patch, changed_users, &self.file.tree);
        self.is_untidy = *changed_users != users::changed(patch, &self.file.tree);
    }

    pub fn patch(&self) -> &PatchText {
        &self.overlay.patch
    }

    pub(crate) fn revision(&self) -> u64 {
        self.overlay.revision
    }

    pub(crate) fn last_change(&self) -> Option<&Change> {
        self.overlay.last.as_ref()
    }

    pub(crate) fn trial(&self) -> Option<&Trial> {
        self.last_change()?.trial.as_ref()
    }

    pub(super) fn directory(&self) -> &Path {
        directory_of(&self.path)
    }

    /// The meters that the overlay adds or changes.
    pub(crate) fn meters(&self) -> Map<String, Value> {
        self.patch().meters().map(|(name, table)| (name, patch::tree_of(table))).collect()
    }

    /// Returns the effective configuration. If the overlay causes the errors, the last error tells the user
    /// how to recover.
    pub(crate) fn config(&self) -> Result<Config, ConfigErrors> {
        self.config_with(self.patch()).map_err(|mut errors| {
            let overlay = DataDir::overlay_file(&self.data_dir);
            let is_named = errors.0.iter().any(|error| Path::new(&error.file) == overlay);
            if is_named || self.config_with(&PatchText::default()).is_ok() {
                let advice = format!(
                    "the changes kept here no longer fit {}; undo the edit to that file, import a corrected \
                     list, or drop imported meters with `meterhub meters remove NAME…` (or --all)",
                    self.path.display()
                );
                errors.0.push(ConfigError::in_file(&overlay, advice));
            }
            errors
        })
    }

    /// Returns the configuration that `patch` would give in place of the overlay's patch.
    pub fn config_with(&self, patch: &PatchText) -> Result<Config, ConfigErrors> {
        self.resolve(self.file.clone(), patch, None)
    }

    /// Like [`Self::config_with`]. The result shares its unchanged meters with `before`.
    pub(crate) fn config_after(&self, before: &Config, patch: &PatchText) -> Result<Config, ConfigErrors> {
        self.resolve(self.file.clone(), patch, Some(before))
    }

    /// Returns the effective configuration, and saves memory by not copying the file's tree.
    pub(super) fn into_valid_config(mut self, before: Option<&Config>) -> Option<Config> {
        // A reload that no patch has caused makes all meters anew, so that they get the latest rules of their zones.
        let before = before.filter(|it| it.origin.as_ref().is_some_and(|it| it.revision != self.revision()));
        let file = std::mem::take(&mut self.file);
        self.resolve(file, self.patch(), before).ok()
    }

    fn resolve(
        &self,
        mut document: Document,
        patch: &PatchText,
        before: Option<&Config>,
    ) -> Result<Config, ConfigErrors> {
        let (fixed, checksum) = (file_only(&document), document.checksum());
        document.patch(&DataDir::overlay_file(&self.data_dir), patch);
        if let Some(place) = file_only(&document).iter().zip(&fixed).position(|(laid, fixed)| laid != fixed) {
            return Err(document
                .error(remote::FILE_ONLY[place], "only the configuration file can set this")
                .into());
        }
        let shown = remote::masked(&document);
        let config = Config::from_document_after(document, self.directory(), before)?;
        let on_trial = self.trial().is_some();
        let (file, revision, is_untidy) = (self.path.clone(), self.revision(), self.is_untidy);
        let rename = self.last_change().and_then(|last| Some((last.rename.clone()?, last.command.clone())));
        let origin = Origin { file, revision, shown, on_trial, rename, fault: None, checksum, is_untidy };
        Ok(Config { origin: Some(origin), ..config })
    }

    /// The keys of the file that have no effect, because the overlay also sets them.
    pub(crate) fn overridden(&self) -> Vec<ConfigError> {
        let (mut found, patch) = (Vec::new(), self.patch().to_patch());
        let mut tables = vec![(Vec::new(), &patch, &self.file.tree)];
        while let Some((path, patch, file)) = tables.pop() {
            for (key, laid, written) in patch.iter().filter_map(|(key, it)| Some((key, it, file.get(key)?))) {
                let path = [&path[..], &[key.as_str()]].concat();
                match laid {
                    Value::Object(inner) if written.is_object() => tables.push((path, inner, written)),
                    _ if laid == written => {}
                    _ => found.push(self.file.error(&path, "this has no effect, as the overlay sets it")),
                }
            }
        }
        found
    }

    /// Replaces the overlay's patch with the patch that `decide` has validated and returned. If another
    /// process wrote the overlay first, `decide` is called again. An unchanged patch is not written.
    pub(crate) fn change<T>(
        &mut self,
        decide: impl Fn(&Self) -> Result<(PatchText, T), ConfigErrors>,
    ) -> anyhow::Result<T> {
        let (mut patch, mut outcome) = decide(self)?;
        if patch == *self.patch() {
            return Ok(outcome);
        }
        let (_lock, is_overtaken) = self.lock()?;
        if is_overtaken {
            (patch, outcome) = decide(self)?;
        }
        anyhow::ensure!(
            self.trial().is_none(),
            "a change of the uplink is on trial, and may yet be undone; try again once the daemon has decided"
        );
        if patch != *self.patch() {
            self.write(patch, self.overlay.last.clone())?;
        }
        Ok(outcome)
    }

    /// Keeps other processes from writing until the handle is dropped. Also returns whether another process
    /// has written since the overlay was read.
    pub(crate) fn lock(&mut self) -> anyhow::Result<(std::fs::File, bool)> {
        let path = DataDir::overlay_file(&self.data_dir);
        let lock = DataDir::create(&self.data_dir).and_then(|()| system::lock(&path.with_extension("lock")));
        let lock = lock.with_context(|| format!("cannot write {}", path.display()))?;
        let before = self.revision();
        if !self.has_other_overlay {
            self.overlay = Overlay::read(&path).map_err(ConfigErrors::from)?;
            self.drop_removed_users();
        }
        Ok((lock, before != self.revision()))
    }

    /// The caller must hold the lock. The revision rises only if the patch changes.
    pub(crate) fn write(&mut self, patch: PatchText, last: Option<Change>) -> anyhow::Result<()> {
        let path = DataDir::overlay_file(&self.data_dir);
        if Attempt::read(&self.data_dir).is_some_and(|attempt| !attempt.stage.is_last())
            && let Some(added) = new_keys::first_added(self.patch(), &patch)
        {
            anyhow::bail!(
                "an upgrade is on trial, and the previous release does not know {added}; try again later"
            );
        }
        let revision = self.revision().saturating_add((patch != *self.patch()).into());
        let changed_users = users::changed(&patch, &self.file.tree);
        let overlay = Overlay { format: FORMAT, revision, patch, last, changed_users };
        let text = serde_json::to_vec_pretty(&overlay)?;
        if text.len() as u64 > MAX_FILE_BYTES {
            let cause = format!("this would grow past its limit of {} MiB", MAX_FILE_BYTES >> 20);
            return Err(ConfigErrors::from(ConfigError::in_file(&path, cause)).into());
        }
        if self.has_other_overlay {
            // An expert may still mend it. It must not keep the unit from being repaired, though.
            let _ = std::fs::copy(&path, path.with_extension("unusable"));
        }
        system::replace_file(&path, &text).with_context(|| format!("cannot write {}", path.display()))?;
        (self.overlay, self.has_other_overlay) = (overlay, false);
        Ok(())
    }
}

fn file_only(document: &Document) -> [Option<Value>; remote::FILE_ONLY.len()] {
    remote::FILE_ONLY.map(|path| document.tree.pointer(&format!("/{}", path.join("/"))).cloned())
}

impl Config {
    /// Whether the overlay on disk is still the revision that this configuration was made from.
    pub(crate) fn is_current(&self) -> bool {
        let on_disk = Overlay::<IgnoredAny>::read(&DataDir::overlay_file(&self.unit.data_dir));
        let on_disk = on_disk.ok().map(|overlay| overlay.revision);
        self.origin.as_ref().is_none_or(|origin| Some(origin.revision) == on_disk)
    }
}

pub(crate) fn data_dir_of(path: &Path, file: &Document) -> Result<PathBuf, ConfigError> {
    match &file.tree["unit"]["data_dir"] {
        Value::Null => Ok(DEFAULT_DATA_DIR.into()),
        Value::String(named) => Ok(directory_of(path).join(named)),
        _ => Err(file.error(&["unit", "data_dir"], "expected text in quotes")),
    }
}

pub(super) fn directory_of(file: &Path) -> &Path {
    file.parent().unwrap_or(Path::new("."))
}

impl<P: DeserializeOwned + Default> Overlay<P> {
    fn read(path: &Path) -> Result<Self, ConfigError> {
        let refuse = |cause: String| ConfigError::in_file(path, cause);
        let bytes = match encoding::read_limited(path, MAX_FILE_BYTES) {
            Ok(bytes) => bytes,
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
                return Ok(Self {
                    format: FORMAT,
                    revision: 0,
                    patch: P::default(),
                    last: None,
                    changed_users: Vec::new(),
                });
            }
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                return Err(refuse(format!("{error}; run this as the owner of data_dir, or as root")));
            }
            Err(error) => return Err(refuse(error.to_string())),
        };
        // The parser's own message could quote a password.
        let unusable = |why: &str| {
            refuse(format!("{why}; move it away to go by the configuration file alone, and import again"))
        };
        #[derive(Deserialize)]
        struct Head {
            format: u64,
        }
        let damaged = |error: serde_json::Error| ConfigError {
            line: Some(error.line()).filter(|_| !error.is_data()),
            ..unusable("the overlay is damaged")
        };
        let overlay = match serde_json::from_slice::<Self>(&bytes) {
            Ok(overlay) if overlay.format <= FORMAT => return Ok(overlay),
            unusable => unusable,
        };
        let Head { format } = serde_json::from_slice(&bytes).map_err(damaged)?;
        if format > FORMAT.into() {
            return Err(unusable(&format!("a newer release wrote this overlay, in format {format}")));
        }
        overlay.map_err(damaged)
    }
}
