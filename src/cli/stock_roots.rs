//! Finds out which authorities git's own helper trusts by default, if it brings its own libcurl, as under conda.

use std::ffi::{CStr, c_char, c_int};
use std::io;
use std::path::Path;
use std::process::{Command, Stdio};

use crate::base::places::HELPER_NAMES;
use crate::git::stock_helper::program_in;
use crate::os::{libraries, process};

/// Makes the helper's program print [`ask_library`]. It is not for people to type.
pub const ROOTS_FLAG: &str = "--roots-of-libcurl";
/// `CURLVERSION_SEVENTH`, of curl 7.70, which added the last two fields below.
const AGE_WITH_ROOTS: c_int = 6;

/// The start of curl's `curl_version_info_data`.
#[repr(C)]
struct VersionInfo {
    age: c_int,
    /// From `version` to `quic_version`. Each of the numbers among them is padded to a pointer's size.
    _others: [usize; 18],
    cainfo: *const c_char,
    capath: *const c_char,
}

/// What to put in [`ROOTS_FILE`](crate::git::stock_helper::ROOTS_FILE) for git's exec path `source`.
/// The library is loaded in a child, where it can do no harm. A failure must not pass for "the system's".
pub fn describe(source: &Path) -> io::Result<Vec<u8>> {
    let Some(library) = libraries::bundled_with(&program_in(source, HELPER_NAMES[0]), "libcurl")? else {
        return Ok(Vec::new());
    };
    let mut child = Command::new(process::running_program());
    let answer = child.arg(ROOTS_FLAG).arg(&library).env_clear().stdin(Stdio::null()).output()?;
    match answer.status.success() {
        // It is git's own library even if it names no place.
        true => Ok(if answer.stdout.is_empty() { vec![0] } else { answer.stdout }),
        false => Err(io::Error::other(format!("cannot ask '{}' whom it trusts", library.display()))),
    }
}

/// The file and the folder that are built into the libcurl at `path`, with a NUL between. Empty if it names neither.
#[allow(unsafe_code)]
pub fn ask_library(path: &Path) -> Result<Vec<u8>, libloading::Error> {
    // SAFETY: git's helper loads this library too. The function has this signature, and gives a static struct, which
    // has the fields of its `age`. The strings are null or static, and are copied while the library is loaded.
    unsafe {
        let library = libloading::Library::new(path)?;
        let info = library.get::<unsafe extern "C" fn(c_int) -> *const VersionInfo>("curl_version_info")?;
        let info = info(AGE_WITH_ROOTS);
        if info.is_null() || (*info).age < AGE_WITH_ROOTS {
            return Ok(Vec::new());
        }
        let text =
            |text: *const c_char| if text.is_null() { &[][..] } else { CStr::from_ptr(text).to_bytes() };
        Ok(Some([text((*info).cainfo), text((*info).capath)].join(&0))
            .filter(|both| both.len() > 1)
            .unwrap_or_default())
    }
}
