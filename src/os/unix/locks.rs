//! Locks by which runs of ours keep out of each other's way. They bind no other program, and end with their process.

use std::fs::{File, TryLockError};
use std::io;
use std::path::Path;

/// Stands for a folder, until it is dropped.
///
/// Earlier releases lock the folder itself, so that is what this must do here.
pub struct FolderLock {
    _folder: File,
}

impl FolderLock {
    /// Waits for whoever has it. On a file system without locks it holds nothing, and nobody else can take it.
    pub fn wait_for(folder: &Path) -> io::Result<Self> {
        let folder = File::open(folder)?;
        let _ = folder.lock();
        Ok(Self { _folder: folder })
    }

    /// `None` if somebody has it, or the file system has no locks.
    pub fn try_take(folder: &Path) -> io::Result<Option<Self>> {
        let folder = File::open(folder)?;
        Ok(folder.try_lock().is_ok().then_some(Self { _folder: folder }))
    }

    /// One that any number of runs can have at once. Also says whether this is the only one so far.
    /// It blocks while somebody has the folder alone.
    pub fn share(folder: &Path) -> io::Result<(Self, bool)> {
        let folder = File::open(folder)?;
        let is_alone = !matches!(folder.try_lock(), Err(TryLockError::WouldBlock));
        let _ = folder.lock_shared();
        Ok((Self { _folder: folder }, is_alone))
    }
}

/// Marks `file` as in use until it is closed, or fails if another run has. Others can still read it.
/// It also fails on a file system without locks.
pub fn claim_file(file: &File) -> io::Result<()> {
    Ok(file.try_lock()?)
}

/// Like [`claim_file`], but says whether it has the file, and so fails only where there are no locks.
pub fn try_claim_file(file: &File) -> io::Result<bool> {
    match file.try_lock() {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

/// Ends the claim even while a child that is being started has the file open too.
pub fn release_file(file: &File) {
    let _ = file.unlock();
}

/// Whether another run has claimed the file at `path`, as far as that can be told.
/// Asking takes the lock for a moment, in which another run's [`claim_file`] fails.
pub fn is_claimed(path: &Path) -> bool {
    File::open(path).is_ok_and(|file| matches!(file.try_lock(), Err(TryLockError::WouldBlock)))
}
