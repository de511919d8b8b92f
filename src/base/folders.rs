//! The folders that are ours to keep things in.

use std::io;
use std::path::{Path, PathBuf};

use crate::os::{files, system, user_folders, users};

/// Ours in the temporary folder, where somebody else may have taken the name first.
/// This only names it: [`claim`] it before use.
pub fn temporary() -> PathBuf {
    Some(ours_in(&std::env::temp_dir())).filter(|named| may_be_made(named)).unwrap_or_else(meeting_place)
}

/// Like [`temporary`], but the same for all of this user's commands, whatever their `HOME` and `TMPDIR`.
pub fn meeting_place() -> PathBuf {
    ours_in(&users::shared_temporary_folder())
}

fn ours_in(folder: &Path) -> PathBuf {
    folder.join(format!("git-remote-https-{}", system::user_tag()))
}

/// [`user_folders::cache`], but for root with another user's home. That gets [`temporary`], which this then makes.
pub fn cache() -> Option<PathBuf> {
    let cache = user_folders::cache()?;
    if may_be_made(&cache) { Some(cache) } else { Some(temporary()).filter(|folder| claim(folder).is_ok()) }
}

/// Whether making `folder` would not leave something of root's in a home whose user cannot then use or remove it.
pub fn may_be_made(folder: &Path) -> bool {
    !users::is_root() || files::is_private_folder(folder) || !users::is_in_home_of_another(folder)
}

/// Makes `folder` if need be, and checks that nobody else can write to it.
pub fn claim(folder: &Path) -> io::Result<()> {
    if !files::is_private_folder(folder) {
        files::create_private_folders(folder)?;
        if !files::is_private_folder(folder) {
            return Err(io::Error::other("it is not a folder that only you can write to"));
        }
    }
    Ok(())
}
