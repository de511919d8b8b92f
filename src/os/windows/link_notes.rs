//! Where it is written what a link stands for. The forwarder compiles this file in, so it uses nothing but `std`.

use std::path::{Path, PathBuf};

/// A file with the target's path, in UTF-8.
pub fn note_of(link: &Path) -> Option<PathBuf> {
    Some(link.with_file_name(".links").join(link.file_name()?))
}

pub fn read(link: &Path) -> Option<PathBuf> {
    std::fs::read_to_string(note_of(link)?).ok().map(PathBuf::from)
}
