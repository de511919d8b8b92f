//! Which shared libraries a program loads.

use std::io;
use std::path::{Path, PathBuf};

use super::{files, kernel};

/// The library of git's `program` whose name begins with `name`, unless that is the system's own. It may start
/// `program` with no arguments, which must be harmless.
pub fn bundled_with(program: &Path, name: &str) -> io::Result<Option<PathBuf>> {
    if files::is_program(program) { kernel::bundled_library(program, name) } else { Ok(None) }
}
