//! Which shared libraries a program loads.

use std::io;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use bstr::ByteSlice;

use super::{files, text};

const SYSTEM_FOLDERS: [&str; 4] = ["/lib", "/lib64", "/usr/lib", "/usr/lib64"];

/// The library of `program` whose name begins with `name`, unless that is the system's own.
/// Only glibc's loader tells. Under another, `program` runs with no arguments, which must be harmless.
pub fn bundled_with(program: &Path, name: &str) -> io::Result<Option<PathBuf>> {
    if !files::is_program(program) {
        return Ok(None);
    }
    let mut trace = Command::new(program);
    let listing = trace.env_clear().env("LD_TRACE_LOADED_OBJECTS", "1").stdin(Stdio::null()).output()?;
    if listing.status.code().is_none() || listing.stderr.contains_str("error while loading") {
        return Err(io::Error::other(format!("cannot list the libraries of '{}'", program.display())));
    }
    let find = || {
        let line =
            listing.stdout.lines().find(|line| line.trim_ascii_start().starts_with(name.as_bytes()))?;
        let (path, _address) = line.split_once_str(" => ")?.1.rsplit_once_str(" (")?;
        Path::new(&text::from_git(path)).canonicalize().ok()
    };
    Ok(find().filter(|path| !SYSTEM_FOLDERS.iter().any(|folder| path.starts_with(folder))))
}
