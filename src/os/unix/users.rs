//! Who we are, and what that means for others' folders.

use std::ffi::{CStr, OsStr};
use std::fs::{self, Permissions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use super::files;

/// Whether we may write anywhere, and start commands as other users.
pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// Whether `path`, which need not exist, lies in another user's home. A `HOME` that has yet to be made counts as one.
pub fn is_in_home_of_another(path: &Path) -> bool {
    let (us, named_home) = (rustix::process::geteuid().as_raw(), std::env::home_dir());
    path.ancestors().any(|folder| {
        let is_named = Some(folder) == named_home.as_deref();
        match fs::metadata(folder).map(|state| state.uid()) {
            Ok(owner) => owner != us && (is_named || home_of(owner).is_some_and(|home| home == folder)),
            Err(_) => is_named,
        }
    })
}

#[allow(unsafe_code)]
fn home_of(user: u32) -> Option<PathBuf> {
    let (mut strings, mut found) = (vec![0; 16 << 10], std::ptr::null_mut());
    // SAFETY: all-zero is a valid `passwd`, each pointer is to a live local, and `pw_dir` points into `strings`.
    unsafe {
        let mut entry: libc::passwd = std::mem::zeroed();
        libc::getpwuid_r(user, &mut entry, strings.as_mut_ptr(), strings.len(), &mut found);
        let home = (!found.is_null() && !entry.pw_dir.is_null()).then(|| CStr::from_ptr(entry.pw_dir))?;
        Some(OsStr::from_bytes(home.to_bytes()).into())
    }
}

/// The temporary folder of all users, where `TMPDIR` may name a private one.
pub fn shared_temporary_folder() -> PathBuf {
    "/tmp".into()
}

/// Whether every user can pass through those of the folders down to `folder` that exist.
pub fn is_open_to_all(folder: &Path) -> bool {
    let is_open = |folder: &Path| fs::metadata(folder).is_ok_and(|state| state.mode() & 0o001 != 0);
    let nearest =
        folder.ancestors().find_map(|folder| folder.canonicalize().ok().filter(|found| found.is_dir()));
    nearest.is_some_and(|folder| folder.ancestors().all(is_open))
}

/// Makes `folder` if need be, and lets every user pass through it and any that this makes above it, but not list them.
pub fn open_to_all(folder: &Path) -> io::Result<()> {
    if let Some(parent) = folder.parent().filter(|parent| !parent.exists()) {
        open_to_all(parent)?;
    }
    let _ = files::create_private_folder(folder);
    match files::is_private_folder(folder) {
        true => fs::set_permissions(folder, Permissions::from_mode(0o711)),
        false => Err(io::Error::other("it is not a folder that only you can write to")),
    }
}
