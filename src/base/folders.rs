//! The folders that are ours to keep things in.

use std::io;
use std::path::{Path, PathBuf};

use crate::os::{files, system};

/// Ours in the temporary folder, where somebody else may have taken the name first.
/// This only names it: [`claim`] it before use.
pub fn temporary() -> PathBuf {
    std::env::temp_dir().join(format!("git-remote-https-{}", system::user_tag()))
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
