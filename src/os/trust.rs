//! The system's own store of authorities, which can only be asked for its verdict.

use rustls::pki_types::{CertificateDer, ServerName};
use serde::{Deserialize, Serialize};

pub use super::family::store::judge;

/// What part that store plays for git's own helper.
#[derive(Clone, Copy, PartialEq)]
pub enum StoreRole {
    /// The system keeps its authorities in files.
    Absent,
    /// The Keychain, which Apple's libcurl asks whatever CA file is set.
    BesideFiles,
    /// That of Windows, which Schannel asks unless it is given a CA file.
    InPlaceOfFiles,
}

pub const STORE_ROLE: StoreRole = match () {
    _ if cfg!(windows) => StoreRole::InPlaceOfFiles,
    _ if cfg!(target_os = "macos") => StoreRole::BesideFiles,
    _ => StoreRole::Absent,
};

/// What a server has presented.
#[cfg_attr(not(target_os = "macos"), allow(dead_code))]
pub struct PresentedChain<'a> {
    pub name: &'a ServerName<'a>,
    pub leaf: &'a [u8],
    pub others: &'a [CertificateDer<'a>],
    /// Its OCSP response, or empty.
    pub stapled: &'a [u8],
}

/// `http.schannelCheckRevoke`. Only Windows has the choice.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Revocation {
    Unchecked,
    /// A certificate passes if it cannot be told whether it is revoked.
    BestEffort,
    Strict,
}
