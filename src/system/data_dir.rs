//! The directory that holds the store. One process at a time writes to it.

use super::{create_private, machine, sync_directory_of};
use std::{
    fs::{DirBuilder, File, TryLockError},
    io,
    os::{fd::AsRawFd, unix::fs::DirBuilderExt},
    path::{Path, PathBuf},
};

/// Enough to write the WAL into the store, without which no row could be removed from it.
const RESERVE: u64 = 5 << 20;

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
        let missing: Vec<_> =
            path.ancestors().take_while(|it| !it.exists() && it.parent().is_some()).collect();
        DirBuilder::new().recursive(true).mode(0o750).create(path)?;
        missing.into_iter().try_for_each(sync_directory_of)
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

    /// A process that was killed may leave names that look durable, and that a power cut would still undo.
    pub(crate) fn sync_names(&self) -> io::Result<()> {
        let inner = std::fs::read_dir(&self.path)?.flatten().map(|entry| entry.path());
        // One that this user may not open, such as `lost+found`, is none of the daemon's.
        let mut others = inner.filter(|path| path.is_dir()).flat_map(File::open);
        others.try_for_each(|directory| directory.sync_all())?;
        // It may be a mount point on a root that cannot be synced.
        let _ = sync_directory_of(&self.path);
        self.handle.sync_all()
    }

    pub(crate) fn store_file(path: &Path) -> PathBuf {
        path.join("meterhub.db")
    }

    pub(crate) fn overlay_file(path: &Path) -> PathBuf {
        path.join("overlay.json")
    }

    /// Holds some space in a file while there is plenty, and lets go of it when the disk is full.
    /// Returns the bytes that are free then.
    pub(crate) fn keep_reserve(path: &Path) -> io::Result<u64> {
        let (free, reserve) = (machine::free_bytes(path)?, path.join("reserve"));
        match std::fs::metadata(&reserve).map(|file| file.len()) {
            Ok(size) if free < RESERVE || size < RESERVE => std::fs::remove_file(&reserve)?,
            Err(_) if free > 8 * RESERVE => {
                nix::fcntl::posix_fallocate(create_private(&reserve)?, 0, RESERVE as _)?
            }
            _ => return Ok(free),
        }
        machine::free_bytes(path)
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
