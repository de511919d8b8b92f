//! Puts a server's chain to the system's store of authorities, on Windows and macOS.

use rustls::CertificateError;

use super::beyond_webpki::{NOT_FOR_SERVERS, Rejection};
use crate::os::trust::{self, PresentedChain, Revocation};
use crate::trace::curl;

/// It blocks, perhaps on the network.
pub fn judge(chain: &PresentedChain<'_>, revocation: Revocation) -> Result<(), Rejection> {
    trust::judge(chain, revocation).map_err(|why| {
        curl::info(format_args!("The system's store refuses the certificate: {why}"));
        match why {
            CertificateError::NotValidForName => Rejection::WrongName,
            CertificateError::Expired => Rejection::Expired,
            CertificateError::InvalidPurpose => NOT_FOR_SERVERS,
            CertificateError::Revoked => Rejection::Unfit("certificate revoked"),
            CertificateError::UnknownRevocationStatus => Rejection::Unfit(
                "cannot tell whether the certificate is revoked; see http.schannelCheckRevoke",
            ),
            _ => Rejection::Untrusted,
        }
    })
}
