//! Names that stand for files elsewhere, and go on doing so when an upgrade replaces those.

use std::ffi::OsStr;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};

/// Whether a link can stand for anything at all. If not, it can for git's programs and scripts, and there is no launcher.
pub const ARE_SYMBOLIC: bool = true;

/// The names below git's exec path `source` that a stand-in for it has links for.
pub fn names_in(source: &Path) -> io::Result<Vec<PathBuf>> {
    fs::read_dir(source)?.map(|entry| Ok(entry?.file_name().into())).collect()
}

/// Makes `name` stand for `target`, which need not exist, and if relative is so to the folder of `name`. It is an error
/// if `name` exists.
pub fn make(target: impl AsRef<Path>, name: impl AsRef<Path>) -> io::Result<()> {
    std::os::unix::fs::symlink(target, name)
}

/// The same in the place of any old one. Whoever looks sees the one or the other.
pub fn replace(target: &Path, name: &Path) -> io::Result<()> {
    let draft = name.with_file_name(OsStr::new(&format!(".draft-{:016x}", getrandom::u64()?)));
    make(target, &draft).and_then(|()| fs::rename(&draft, name))
}

pub fn target_of(name: &Path) -> Option<PathBuf> {
    fs::read_link(name).ok()
}
