//! Who a request is from, as far as a host can tell. A rate limit is for that one alone.

use bstr::ByteSlice;
use http::HeaderMap;

use crate::base::error::Result;
use crate::persist::spec::{Spec, digest};
use crate::persist::wire::{Caller, Host};

/// How the names of the headers begin that say nothing of who sends them. Any other may be a host's way to log in.
const IMPERSONAL: [&str; 8] =
    ["accept", "content-", "git-protocol", "if-", "pragma", "proxy-", "range", "user-agent"];

/// Of a request with these `headers`, on a connection made to `spec`.
pub fn of(spec: &Spec, headers: &HeaderMap) -> Result<Caller> {
    let logins: Vec<(&str, &[u8])> = (headers.iter())
        .filter(|(name, _)| !IMPERSONAL.iter().any(|start| name.as_str().starts_with(start)))
        .map(|(name, value)| (name.as_str(), lasting_part(value.as_bytes())))
        .collect();
    let proxy =
        spec.proxy.as_ref().map(|spec| (spec.proxy.to_string(), spec.login.as_ref().map(|login| &login.0)));
    let certificate = spec.tls.as_ref().map(|tls| &tls.certificate);
    digest(&(&spec.origin, proxy, certificate, logins)).map(Caller)
}

/// The same for whether the host is down, which it is for every login.
pub fn host_of(spec: &Spec) -> Result<Host> {
    digest(&(&spec.origin, spec.proxy.as_ref().map(|spec| spec.proxy.to_string()))).map(Host)
}

/// A Digest answer is new for each request, but for the user's name at its start.
fn lasting_part(login: &[u8]) -> &[u8] {
    match login.split_once_str(", realm=") {
        Some((user, _)) if login.starts_with(b"Digest ") => user,
        _ => login,
    }
}
