//! What this machine is called, and where it keeps what we use of it.

use std::env;
use std::ffi::CString;
use std::io;
use std::path::PathBuf;

use windows_sys::Win32::Foundation::{
    ERROR_COMMITMENT_LIMIT, ERROR_NOT_ENOUGH_MEMORY, ERROR_NOT_ENOUGH_QUOTA, FILETIME,
};
use windows_sys::Win32::Storage::FileSystem::FileTimeToLocalFileTime;
use windows_sys::Win32::System::Registry::HKEY_LOCAL_MACHINE;
use windows_sys::Win32::System::SystemInformation::{ComputerNameDnsHostname, GetComputerNameExW};

use super::win32::until_nul;
use super::{registry, token};

pub const NETRC_NAMES: &[&str] = &[".netrc", "_netrc"];
pub const USUAL_SHELL: &str = "powershell";
/// One service answers all of this machine's processes.
pub const RESOLVER_FILES: [&str; 0] = [];

/// Below git's prefix or its folder of installation.
const CA_BUNDLES: [&str; 4] = [
    "etc/ssl/certs/ca-bundle.crt",
    "ssl/certs/ca-bundle.crt",
    "mingw64/etc/ssl/certs/ca-bundle.crt",
    "mingw64/ssl/certs/ca-bundle.crt",
];
const SECONDS_FROM_1601_TO_1970: i64 = 11_644_473_600;
const TICKS_IN_SECOND: u64 = 10_000_000;

/// The one that git brings for OpenSSL.
pub fn ca_bundle() -> Option<PathBuf> {
    let path = env::var_os("PATH")?;
    let folder =
        env::split_paths(&path).find(|folder| folder.is_absolute() && folder.join("git.exe").is_file())?;
    let prefix = folder.ancestors().nth(if folder.ends_with("git-core") { 2 } else { 1 })?;
    CA_BUNDLES.iter().map(|name| prefix.join(name)).find(|bundle| bundle.is_file())
}

pub fn ca_folder() -> Option<PathBuf> {
    None
}

pub fn host_name() -> CString {
    let mut name = [0; 256];
    // SAFETY: it writes no more than the length that it is told.
    unsafe { GetComputerNameExW(ComputerNameDnsHostname, name.as_mut_ptr(), &mut (name.len() as u32)) };
    CString::new(String::from_utf16_lossy(until_nul(&name))).unwrap_or_default()
}

/// The last part of the SID, which is short.
pub fn user_tag() -> String {
    token::user().rsplit('-').next().unwrap_or_default().into()
}

pub fn user_and_machine() -> Vec<u8> {
    let machine = registry::read(HKEY_LOCAL_MACHINE, r"SOFTWARE\Microsoft\Cryptography", "MachineGuid")
        .unwrap_or_default();
    [machine.as_encoded_bytes(), host_name().as_bytes_with_nul(), token::user().as_bytes()].concat()
}

pub fn limit_behind(error: &io::Error) -> Option<&'static str> {
    match error.raw_os_error()? as u32 {
        ERROR_NOT_ENOUGH_QUOTA => Some("a job's limit on processes or memory is reached"),
        ERROR_NOT_ENOUGH_MEMORY | ERROR_COMMITMENT_LIMIT => {
            Some("memory is short; close a program, or enlarge the paging file")
        }
        _ => None,
    }
}

pub fn time_of_day(seconds: i64) -> [i32; 3] {
    let ticks = (seconds + SECONDS_FROM_1601_TO_1970) as u64 * TICKS_IN_SECOND;
    let universal = FILETIME { dwLowDateTime: ticks as u32, dwHighDateTime: (ticks >> 32) as u32 };
    let mut local = universal;
    // SAFETY: both pointers are to live locals.
    unsafe { FileTimeToLocalFileTime(&universal, &mut local) };
    let seconds = (u64::from(local.dwHighDateTime) << 32 | u64::from(local.dwLowDateTime)) / TICKS_IN_SECOND;
    [seconds / 3600 % 24, seconds / 60 % 60, seconds % 60].map(|part| part as i32)
}
