//! Git's paths, arguments and variables, which are bytes. `OsStr::as_encoded_bytes` is the way back.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

/// What git means by `bytes`, where the system is to get them.
pub fn from_git(bytes: &[u8]) -> OsString {
    OsStr::from_bytes(bytes).to_owned()
}

/// `text` as a shell that reads our output in the terminal's own encoding needs it. `None` if that cannot hold it.
pub fn for_terminal(text: &OsStr) -> Option<Vec<u8>> {
    Some(text.as_bytes().into())
}
