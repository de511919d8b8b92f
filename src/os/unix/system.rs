//! What this machine is called, and where it keeps what we use of it.

use std::ffi::CString;
use std::io;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

/// Where curl looks for logins in the home folder, best first.
pub const NETRC_NAMES: &[&str] = &[".netrc"];
/// The shell of a user whose `SHELL` names none.
pub const USUAL_SHELL: &str = "sh";

/// The files that say which address a name has, or whom to ask.
pub const RESOLVER_FILES: [&str; 3] = ["/etc/hosts", "/etc/resolv.conf", "/etc/nsswitch.conf"];

const CA_BUNDLES: [&str; 5] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/pki/ca-trust/extracted/pem/tls-ca-bundle.pem",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
];

/// The file of the authorities that the system trusts.
pub fn ca_bundle() -> Option<PathBuf> {
    CA_BUNDLES.iter().map(PathBuf::from).find(|path| path.exists())
}

/// A folder of authorities that the stock helper trusts beside any file, as it does on Debian and its offspring.
pub fn ca_folder() -> Option<PathBuf> {
    Path::new("/etc/debian_version").exists().then(|| "/etc/ssl/certs".into())
}

pub fn host_name() -> CString {
    rustix::system::uname().nodename().to_owned()
}

/// Tells this user from others, and can stand in a file's name.
pub fn user_tag() -> String {
    rustix::process::geteuid().as_raw().to_string()
}

/// Tells this user on this machine from all others. Names on servers are made from it, so it must never change.
pub fn user_and_machine() -> Vec<u8> {
    [&super::kernel::machine_id()[..], &rustix::process::geteuid().as_raw().to_be_bytes()].concat()
}

/// The limit that a failure to start a process or a thread has probably met, and how to lift it.
pub fn limit_behind(error: &io::Error) -> Option<&'static str> {
    match Errno::from_io_error(error)? {
        Errno::AGAIN => {
            Some("the limit on processes is reached; raise 'ulimit -u', or a container's limit on tasks")
        }
        Errno::MFILE | Errno::NFILE => Some("the limit on open files is reached; raise 'ulimit -n'"),
        Errno::NOMEM => Some("memory is short; raise 'ulimit -v', or a container's limit on memory"),
        _ => None,
    }
}

/// The hour, minute and second in the local zone, at `seconds` since 1970.
#[allow(unsafe_code)]
pub fn time_of_day(seconds: i64) -> [i32; 3] {
    // SAFETY: all-zero is a valid `tm`, and both pointers are to live locals.
    let time = unsafe {
        let mut time: libc::tm = std::mem::zeroed();
        libc::localtime_r(&(seconds as _), &mut time);
        time
    };
    [time.tm_hour, time.tm_min, time.tm_sec]
}
