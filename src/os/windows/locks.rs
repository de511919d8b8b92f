//! Locks by which runs of ours keep out of each other's way.
//!
//! A lock here keeps everyone from reading the bytes that it covers, so each is on one byte far past any file's end.
//! A folder cannot be locked, so it has such a byte in one file that all of this user's runs share.

use std::fs::{self, File};
use std::io;
use std::os::windows::fs::OpenOptionsExt;
use std::os::windows::io::AsRawHandle;
use std::path::Path;

use windows_sys::Win32::Foundation::ERROR_LOCK_VIOLATION;
use windows_sys::Win32::Storage::FileSystem::{
    FILE_SHARE_READ, FILE_SHARE_WRITE, LOCKFILE_EXCLUSIVE_LOCK, LOCKFILE_FAIL_IMMEDIATELY, LockFileEx,
    UnlockFile,
};
use windows_sys::Win32::System::IO::OVERLAPPED;

use super::files::FileId;
use super::users;
use super::win32::check;

const FAR_AWAY: u64 = 1 << 62;
const TRY_ALONE: u32 = LOCKFILE_EXCLUSIVE_LOCK | LOCKFILE_FAIL_IMMEDIATELY;

pub struct FolderLock {
    file: File,
    byte: u64,
}

impl FolderLock {
    fn open(folder: &Path) -> io::Result<Self> {
        let (FileId(disk, id), place) = (FileId::of(folder)?, users::shared_temporary_folder());
        fs::create_dir_all(&place)?;
        // No cleaner can remove it while it is open.
        let mut options = File::options();
        options
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .share_mode(FILE_SHARE_READ | FILE_SHARE_WRITE);
        let id = u128::from_le_bytes(id);
        let byte = (disk.rotate_left(24) ^ (id >> 64) as u64 ^ id as u64) % FAR_AWAY;
        Ok(Self { file: options.open(place.join("git-remote-https.locks"))?, byte })
    }

    pub fn wait_for(folder: &Path) -> io::Result<Self> {
        Self::open(folder).inspect(|own| _ = lock(&own.file, own.byte, LOCKFILE_EXCLUSIVE_LOCK))
    }

    pub fn try_take(folder: &Path) -> io::Result<Option<Self>> {
        Ok(Some(Self::open(folder)?).filter(|own| lock(&own.file, own.byte, TRY_ALONE).unwrap_or(false)))
    }

    pub fn share(folder: &Path) -> io::Result<(Self, bool)> {
        let own = Self::open(folder)?;
        let is_alone = lock(&own.file, own.byte, TRY_ALONE).unwrap_or(true);
        // One handle may have both kinds, and loses the exclusive one first.
        if lock(&own.file, own.byte, 0).is_ok() && is_alone {
            unlock(&own.file, own.byte);
        }
        Ok((own, is_alone))
    }
}

/// The system may take its time over the locks of a closed file.
impl Drop for FolderLock {
    fn drop(&mut self) {
        unlock(&self.file, self.byte);
    }
}

pub fn claim_file(file: &File) -> io::Result<()> {
    if try_claim_file(file)? { Ok(()) } else { Err(io::ErrorKind::WouldBlock.into()) }
}

pub fn try_claim_file(file: &File) -> io::Result<bool> {
    lock(file, FAR_AWAY, TRY_ALONE)
}

pub fn release_file(file: &File) {
    unlock(file, FAR_AWAY);
}

pub fn is_claimed(path: &Path) -> bool {
    File::open(path).is_ok_and(|file| try_claim_file(&file).is_ok_and(|is_ours| !is_ours))
}

/// `false` if somebody else has it.
fn lock(file: &File, byte: u64, flags: u32) -> io::Result<bool> {
    let mut place = OVERLAPPED::default();
    (place.Anonymous.Anonymous.Offset, place.Anonymous.Anonymous.OffsetHigh) =
        (byte as u32, (byte >> 32) as u32);
    // SAFETY: the file is synchronous, so the call has done with `place` when it returns.
    match check(unsafe { LockFileEx(file.as_raw_handle(), flags, 0, 1, 0, &mut place) }) {
        Err(error) if error.raw_os_error() == Some(ERROR_LOCK_VIOLATION as i32) => Ok(false),
        outcome => outcome.map(|()| true),
    }
}

fn unlock(file: &File, byte: u64) {
    // SAFETY: the file is open.
    unsafe { UnlockFile(file.as_raw_handle(), byte as u32, (byte >> 32) as u32, 1, 0) };
}
