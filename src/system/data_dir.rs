//! The directory that holds the store. One process at a time writes to it.

use super::{create_private, machine, sync_directory_of};
use std::{
    fs::{DirBuilder, File, TryLockError},
    io,
    os::{fd::AsRawFd, unix::fs::DirBuilderExt},
    path::{Path, PathBuf},
};

/// A checkpoint may add as much to the store as the WAL holds. Without a checkpoint, no row could be removed.
/// So the reserve has the size of the WAL, and this much more for small files.
const SPARE: u64 = 1 << 20;

/// An open handle on the directory. Its lock is released when the process ends, even in a crash.
pub struct DataDir {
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

    /// Creates the directory if necessary, and locks it. Returns `None` if another process holds the lock.
    pub(crate) fn claim(path: &Path) -> io::Result<Option<Self>> {
        Self::create(path)?;
        let directory = Self::open(path)?;
        match directory.handle.try_lock() {
            Ok(()) => Ok(Some(directory)),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    /// Syncs the directory entries. A killed process may leave entries that are visible, but that a power cut
    /// would still undo.
    pub(crate) fn sync_names(&self) -> io::Result<()> {
        let inner = std::fs::read_dir(&self.path)?.flatten().map(|entry| entry.path());
        // A directory that this user cannot open, such as `lost+found`, does not belong to the daemon.
        let mut others = inner.filter(|path| path.is_dir()).flat_map(File::open);
        others.try_for_each(|directory| directory.sync_all())?;
        // This may fail if the directory is a mount point on a root file system that cannot be synced.
        let _ = sync_directory_of(&self.path);
        self.handle.sync_all()
    }

    pub fn store_file(path: &Path) -> PathBuf {
        path.join("meterhub.db")
    }

    /// The backup that the operation `backup` has made last.
    pub(crate) fn backup_file(path: &Path) -> PathBuf {
        path.join("backup.age")
    }

    pub(crate) fn overlay_file(path: &Path) -> PathBuf {
        path.join("overlay.json")
    }

    /// The size of the WAL on a disk with so many free bytes. Each checkpoint writes the often-changed pages once
    /// more, so the WAL is made as long as the disk allows.
    pub(crate) fn wal_bytes(free: u64) -> u64 {
        (free / 16).clamp(4 << 20, 16 << 20)
    }

    /// Reserves some space in a file while the disk has plenty, and deletes the file when the disk is full.
    /// Returns the free bytes after that.
    pub(crate) fn keep_reserve(path: &Path) -> io::Result<u64> {
        let (free, reserve) = (machine::free_bytes(path)?, path.join("reserve"));
        let (size, wanted) =
            (std::fs::metadata(&reserve).map(|file| file.len()), Self::wal_bytes(free) + SPARE);
        match size {
            Ok(_) if free < wanted => std::fs::remove_file(&reserve)?,
            Ok(size) if size + SPARE / 2 >= wanted => return Ok(free),
            // The store needs room beside the reserve, or it would remove rows to make up for it.
            _ if free > 4 * wanted => {
                let _ = std::fs::remove_file(&reserve);
                nix::fcntl::posix_fallocate(create_private(&reserve)?, 0, wanted as _)?
            }
            _ => return Ok(free),
        }
        machine::free_bytes(path)
    }

    /// A socket address is limited to about 100 bytes, so a longer path is reached through the handle.
    pub(crate) fn socket(&self) -> PathBuf {
        let direct = self.path.join("meterhub.sock");
        if direct.as_os_str().len() < 100 {
            return direct;
        }
        format!("/proc/self/fd/{}/meterhub.sock", self.handle.as_raw_fd()).into()
    }
}

/// A child process has a copy of the handle until its program starts, so closing alone may keep the lock.
impl Drop for DataDir {
    fn drop(&mut self) {
        let _ = self.handle.unlock();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lock_ends_with_its_owner_even_if_a_copy_of_the_handle_lives_on() {
        let directory = tempfile::tempdir().unwrap();
        let owner = DataDir::claim(directory.path()).unwrap().unwrap();
        let _copy = owner.handle.try_clone().unwrap();
        assert!(DataDir::claim(directory.path()).unwrap().is_none());
        drop(owner);
        assert!(DataDir::claim(directory.path()).unwrap().is_some());
    }
}
