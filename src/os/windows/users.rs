//! Who we are. An administrator is a user with a home like any other here, so there is no root to guard against.

use std::io;
use std::path::{Path, PathBuf};

use super::token;

pub fn is_root() -> bool {
    false
}

pub fn is_in_home_of_another(_path: &Path) -> bool {
    false
}

/// Each user has their own. It is the same whatever `TEMP` says.
pub fn shared_temporary_folder() -> PathBuf {
    token::profile_folder().map_or_else(std::env::temp_dir, |profile| profile.join(r"AppData\Local\Temp"))
}

pub fn is_open_to_all(_folder: &Path) -> bool {
    false
}

pub fn open_to_all(_folder: &Path) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}
