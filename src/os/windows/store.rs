//! Has CryptoAPI judge a chain as it does for Schannel. The usual crate for this looks for revocation at the leaf alone,
//! and cannot be told not to.

use std::io;
use std::ptr::{null, null_mut};
use std::sync::Arc;

use rustls::{CertificateError, OtherError};
use windows_sys::Win32::Foundation::{
    CERT_E_CHAINING, CERT_E_CN_NO_MATCH, CERT_E_EXPIRED, CERT_E_REVOCATION_FAILURE, CERT_E_REVOKED,
    CERT_E_UNTRUSTEDROOT, CERT_E_WRONG_USAGE, CRYPT_E_NO_REVOCATION_CHECK, CRYPT_E_REVOCATION_OFFLINE,
    CRYPT_E_REVOKED,
};
use windows_sys::Win32::Security::Cryptography::*;

use super::win32::{check, wide};
use crate::os::trust::{PresentedChain, Revocation};

const MILLISECONDS_FOR_LISTS: u32 = 15_000;

/// Frees whichever of them has been made.
#[derive(Default)]
struct Handles {
    sent: HCERTSTORE,
    leaf: *mut CERT_CONTEXT,
    path: *mut CERT_CHAIN_CONTEXT,
}

pub fn judge(chain: &PresentedChain<'_>, revocation: Revocation) -> Result<(), CertificateError> {
    let other = |error: io::Error| CertificateError::Other(OtherError(Arc::new(error)));
    Err(match ask(chain, revocation).map_err(other)? {
        0 => return Ok(()),
        CERT_E_UNTRUSTEDROOT | CERT_E_CHAINING => CertificateError::UnknownIssuer,
        CERT_E_CN_NO_MATCH => CertificateError::NotValidForName,
        CERT_E_EXPIRED => CertificateError::Expired,
        CERT_E_WRONG_USAGE => CertificateError::InvalidPurpose,
        CERT_E_REVOKED | CRYPT_E_REVOKED => CertificateError::Revoked,
        CERT_E_REVOCATION_FAILURE | CRYPT_E_NO_REVOCATION_CHECK | CRYPT_E_REVOCATION_OFFLINE => {
            CertificateError::UnknownRevocationStatus
        }
        code => other(io::Error::from_raw_os_error(code)),
    })
}

/// The policy's error, which is zero for a chain that is trusted.
fn ask(chain: &PresentedChain<'_>, revocation: Revocation) -> io::Result<i32> {
    let (mut usages, mut name) =
        ([szOID_PKIX_KP_SERVER_AUTH.cast_mut()], wide(chain.name.to_str().trim_end_matches('.')));
    let mut building = CERT_CHAIN_PARA {
        cbSize: size_of::<CERT_CHAIN_PARA>() as u32,
        dwUrlRetrievalTimeout: MILLISECONDS_FOR_LISTS,
        ..Default::default()
    };
    building.RequestedUsage.Usage =
        CTL_USAGE { cUsageIdentifier: 1, rgpszUsageIdentifier: usages.as_mut_ptr() };
    let checks = match revocation {
        Revocation::Unchecked => 0,
        _ => CERT_CHAIN_REVOCATION_CHECK_CHAIN_EXCLUDE_ROOT | CERT_CHAIN_REVOCATION_ACCUMULATIVE_TIMEOUT,
    };
    let mut server = HTTPSPolicyCallbackData {
        dwAuthType: AUTHTYPE_SERVER,
        pwszServerName: name.as_mut_ptr(),
        ..Default::default()
    };
    server.Anonymous.cbSize = size_of_val(&server) as u32;
    let policy = CERT_CHAIN_POLICY_PARA {
        cbSize: size_of::<CERT_CHAIN_POLICY_PARA>() as u32,
        dwFlags: if revocation == Revocation::Strict {
            0
        } else {
            CERT_CHAIN_POLICY_IGNORE_ALL_REV_UNKNOWN_FLAGS
        },
        pvExtraPolicyPara: (&raw mut server).cast(),
    };
    let mut status = CERT_CHAIN_POLICY_STATUS {
        cbSize: size_of::<CERT_CHAIN_POLICY_STATUS>() as u32,
        ..Default::default()
    };
    let mut handles = Handles::default();
    // SAFETY: each struct has its size set and points only to locals that outlive these calls. Certificates are copied
    // into the store, and no handle is used unless the call that makes it has succeeded.
    unsafe {
        handles.sent = CertOpenStore(CERT_STORE_PROV_MEMORY, 0, 0, 0, null());
        check((!handles.sent.is_null()).into())?;
        let sent = handles.sent;
        let add = |der: &[u8], added| {
            check(CertAddEncodedCertificateToStore(
                sent,
                X509_ASN_ENCODING,
                der.as_ptr(),
                der.len() as u32,
                CERT_STORE_ADD_ALWAYS,
                added,
            ))
        };
        add(chain.leaf, &raw mut handles.leaf)?;
        // One that cannot be read may be needless.
        chain.others.iter().for_each(|der| _ = add(der, null_mut()));
        check(CertGetCertificateChain(
            null_mut(),
            handles.leaf,
            null(),
            sent,
            &building,
            checks,
            null(),
            &mut handles.path,
        ))?;
        check(CertVerifyCertificateChainPolicy(CERT_CHAIN_POLICY_SSL, handles.path, &policy, &mut status))?;
        // Wine's policy passes a chain that ends short of any root, so the chain's own faults count too.
        let faults = (*handles.path).TrustStatus.dwErrorStatus
            & !(CERT_TRUST_REVOCATION_STATUS_UNKNOWN | CERT_TRUST_IS_OFFLINE_REVOCATION);
        Ok(match status.dwError as i32 {
            _ if faults & CERT_TRUST_IS_PARTIAL_CHAIN != 0 => CERT_E_CHAINING,
            0 if faults != 0 => CERT_E_CHAINING,
            error => error,
        })
    }
}

impl Drop for Handles {
    fn drop(&mut self) {
        // SAFETY: each is ours, and is not used again.
        unsafe {
            (!self.path.is_null()).then(|| CertFreeCertificateChain(self.path));
            (!self.leaf.is_null()).then(|| CertFreeCertificateContext(self.leaf));
            (!self.sent.is_null()).then(|| CertCloseStore(self.sent, 0));
        }
    }
}
