//! The folders that are ours to keep things in.

use std::fs;
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

/// Ours in the temporary folder, where somebody else may have taken the name first.
pub fn temporary() -> PathBuf {
    std::env::temp_dir().join(format!("git-remote-https-{}", rustix::process::geteuid().as_raw()))
}

/// Makes `folder` if need be, and checks that nobody else can write to it.
pub fn claim(folder: &Path) -> io::Result<()> {
    if !is_private(folder) {
        fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        if !is_private(folder) {
            return Err(io::Error::other("it is not a folder that only you can write to"));
        }
    }
    Ok(())
}

pub fn is_private(folder: &Path) -> bool {
    fs::symlink_metadata(folder)
        .is_ok_and(|state| state.is_dir() && is_ours(&state) && state.mode() & 0o022 == 0)
}

pub fn is_ours(file: &fs::Metadata) -> bool {
    file.uid() == rustix::process::geteuid().as_raw()
}
