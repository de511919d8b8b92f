//! The system's own store of authorities, which can only be asked for its verdict.

use std::sync::Arc;

use rustls::client::danger::ServerCertVerifier;
use rustls::crypto::CryptoProvider;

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

/// It blocks while the system fetches what a chain lacks, or asks whether a certificate is revoked. It refuses one
/// that is known to be, and passes one of which that cannot be told.
#[cfg(any(windows, target_os = "macos"))]
pub fn verifier(provider: Arc<CryptoProvider>) -> Option<Box<dyn ServerCertVerifier>> {
    Some(Box::new(rustls_platform_verifier::Verifier::new(provider).ok()?))
}

/// There is none.
#[cfg(not(any(windows, target_os = "macos")))]
pub fn verifier(_: Arc<CryptoProvider>) -> Option<Box<dyn ServerCertVerifier>> {
    None
}
