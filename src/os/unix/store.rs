//! The Keychain. Linux has no such store.

use rustls::CertificateError;

use crate::os::trust::{PresentedChain, Revocation};

/// Whether the system trusts `chain` for its name. It blocks while that fetches what the chain lacks, or lists of revoked
/// certificates.
#[cfg(target_os = "macos")]
pub fn judge(chain: &PresentedChain<'_>, _: Revocation) -> Result<(), CertificateError> {
    use rustls::client::danger::ServerCertVerifier;
    let provider = std::sync::Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let verdict = rustls_platform_verifier::Verifier::new(provider).and_then(|system| {
        let now = rustls::pki_types::UnixTime::now();
        system.verify_server_cert(&chain.leaf.into(), chain.others, chain.name, chain.stapled, now)
    });
    verdict.map(drop).map_err(|error| match error {
        rustls::Error::InvalidCertificate(why) => why,
        _ => CertificateError::UnknownIssuer,
    })
}

#[cfg(not(target_os = "macos"))]
pub fn judge(_: &PresentedChain<'_>, _: Revocation) -> Result<(), CertificateError> {
    Err(CertificateError::UnknownIssuer)
}
