//! The variables that every new program of this user's gets. Here only shells' profiles set any, which are not ours.

use std::ffi::{OsStr, OsString};
use std::io;

pub fn variable(_name: &str) -> Option<OsString> {
    None
}

/// `None` removes it.
pub fn set_variable(_name: &str, _value: Option<&OsStr>) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}
