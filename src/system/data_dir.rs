//! The directory that holds the store. One process at a time writes to it.

use std::{
    fs::{DirBuilder, File, TryLockError},
    io,
    os::{fd::AsRawFd, unix::fs::DirBuilderExt},
    path::{Path, PathBuf},
};

/// An open handle on the directory. A lock on it ends with the process, however that ends.
pub(crate) struct DataDir {
    path: PathBuf,
    handle: File,
}

impl DataDir {
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        Ok(Self { path: path.to_owned(), handle: File::open(path)? })
    }

    pub(crate) fn create(path: &Path) -> io::Result<()> {
        DirBuilder::new().recursive(true).mode(0o750).create(path)
    }

    /// Makes the directory if need be. `None` while another process has it.
    pub(crate) fn claim(path: &Path) -> io::Result<Option<Self>> {
        Self::create(path)?;
        let directory = Self::open(path)?;
        match directory.handle.try_lock() {
            Ok(()) => Ok(Some(directory)),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    pub(crate) fn store_file(path: &Path) -> PathBuf {
        path.join("meterhub.db")
    }

    pub(crate) fn overlay_file(path: &Path) -> PathBuf {
        path.join("overlay.json")
    }

    /// A socket address holds about 100 bytes, so a longer path is reached through the handle.
    pub(crate) fn socket(&self) -> PathBuf {
        let direct = self.path.join("meterhub.sock");
        if direct.as_os_str().len() < 100 {
            return direct;
        }
        format!("/proc/self/fd/{}/meterhub.sock", self.handle.as_raw_fd()).into()
    }
}
