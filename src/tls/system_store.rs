//! Puts a server's chain to the system's store of authorities, on Windows and macOS.

use std::sync::Arc;

use rustls::CertificateError;
use rustls::client::danger::ServerCertVerifier;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;

use super::beyond_webpki::{Rejection, Rules};
use super::certificate::Certificate;
use crate::os::trust;
use crate::settings::tls::TlsSettings;
use crate::trace::curl;

#[derive(Debug)]
pub struct SystemStore {
    verifier: Box<dyn ServerCertVerifier>,
    skips_revocation: bool,
}

impl SystemStore {
    /// `None` unless `settings` have it asked.
    pub fn for_settings(settings: &TlsSettings, provider: &CryptoProvider) -> Option<Self> {
        let verifier = settings.asks_system.then(|| trust::verifier(Arc::new(provider.clone())))??;
        Some(Self { verifier, skips_revocation: settings.skips_revocation })
    }

    /// It blocks, perhaps on the network. `stapled` is the server's OCSP response, or empty.
    pub fn judge(
        &self,
        leaf: &Certificate<'_>,
        others: &[CertificateDer<'_>],
        stapled: &[u8],
        rules: &Rules<'_>,
    ) -> Result<(), Rejection> {
        let Err(error) =
            self.verifier.verify_server_cert(&leaf.der.into(), others, rules.name, stapled, rules.now)
        else {
            return Ok(());
        };
        curl::info(format_args!("The system's store refuses the certificate: {error}"));
        let rustls::Error::InvalidCertificate(why) = error else {
            return Err(Rejection::Untrusted);
        };
        Err(match why {
            CertificateError::NotValidForName => Rejection::WrongName,
            CertificateError::Expired => Rejection::Expired,
            CertificateError::InvalidPurpose => super::beyond_webpki::NOT_FOR_SERVERS,
            CertificateError::Revoked if self.skips_revocation => {
                Rejection::Unsupported("accepting a revoked certificate")
            }
            CertificateError::Revoked => Rejection::Unfit("certificate revoked"),
            _ => Rejection::Untrusted,
        })
    }
}
