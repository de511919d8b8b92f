//! Which shared libraries a program loads.

use std::io;
use std::path::{Path, PathBuf};

/// Git always brings its own libcurl here, and `http.sslBackend` says whom that trusts.
pub fn bundled_with(_program: &Path, _name: &str) -> io::Result<Option<PathBuf>> {
    Ok(None)
}
