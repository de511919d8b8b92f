//! Decides whether to trust a server. webpki does the work wherever it can; `beyond_webpki` holds
//! the few cases where curl's answer differs from its.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use bstr::ByteSlice;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::{CertificateError, DigitallySignedStruct, OtherError, PeerMisbehaved, SignatureScheme};
use webpki::{EndEntityCert, KeyUsage, RawPublicKeyEntity, VerifiedPath};

use super::beyond_webpki::{self, Rejection, Rules};
use super::certificate::Certificate;
use super::near_miss;
use super::pem::Bundle;
use super::pin::Pins;
use super::system_store;
use super::trust::TrustStore;
use crate::base::error::{Error, Result};
use crate::fault::{Fault, HttpResult};
use crate::os::trust::{PresentedChain, Revocation};
use crate::settings::tls::TlsSettings;
use crate::trace::curl;

/// A server can send certificates that make webpki's search take seconds. Ours is bounded sooner.
const MOST_FOR_WEBPKI: usize = 7;
const OTHER_SPELLING: Rejection =
    Rejection::Unsupported("an issuer's name that is encoded in another way than in its own certificate");

/// Its refusal of a certificate travels through rustls as a [`Fault`] inside `CertificateError::Other`.
#[derive(Debug)]
pub struct Verifier {
    /// `None` with `http.sslVerify=false`.
    trust: Option<TrustStore>,
    /// How to ask the system's store, if that is to be asked.
    system: Option<Revocation>,
    pins: Option<Pins>,
    algorithms: WebPkiSupportedAlgorithms,
    key_prefix: &'static str,
    /// When the first of the certificates that it has checked runs out, in seconds since 1970.
    /// Only servers' own certificates count, and it is `i64::MAX` before the first.
    pub earliest_expiry: AtomicI64,
}

impl Verifier {
    /// Reads any pinned key's file, and the CA file unless verification is off.
    pub fn new(settings: &TlsSettings, algorithms: WebPkiSupportedAlgorithms) -> Result<Self> {
        Ok(Self {
            trust: settings.verify.then(|| TrustStore::open(settings)).transpose()?,
            pins: settings.pinned_key.as_deref().map(Pins::load).transpose()?,
            system: settings.asks_system.then_some(settings.revocation),
            algorithms,
            key_prefix: settings.key_prefix,
            earliest_expiry: AtomicI64::new(i64::MAX),
        })
    }

    fn verify(
        &self,
        leaf: &[u8],
        others: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        stapled: &[u8],
        now: UnixTime,
    ) -> HttpResult<()> {
        let unreadable = || Error::new("SSL certificate problem: the server's certificate is malformed");
        let leaf = Certificate::parse(leaf).ok_or_else(unreadable)?;
        curl::info(format_args!(
            "Server certificate: {}, issued by {}",
            leaf.x509.subject(),
            leaf.x509.issuer()
        ));
        // What we cannot check is said last, since that alone may be left to the stock helper.
        let mut unsupported = None;
        if let Some(trust) = &self.trust {
            self.earliest_expiry.fetch_min(leaf.x509.validity().not_after.timestamp(), Ordering::Relaxed);
            let rules = Rules { name, now, algorithms: self.algorithms.all };
            let verdict = verify_chain(&leaf, others, trust.in_file(), &rules)
                .or_else(|_| verify_chain(&leaf, others, trust.in_file_and_folder(), &rules));
            let is_spelt_otherwise =
                || near_miss::has_issuer_spelt_otherwise(&leaf, others, trust.in_file_and_folder());
            let verdict = match verdict {
                // A file's verdict on a chain that it knows stands.
                Err(rejection)
                    if let Some(revocation) = self.system
                        && (matches!(rejection, Rejection::Untrusted) || trust.has_no_place()) =>
                {
                    system_store::judge(&PresentedChain { name, leaf: leaf.der, others, stapled }, revocation)
                }
                Err(Rejection::Untrusted) if is_spelt_otherwise() => {
                    rules.check_name(&leaf).and(Err(OTHER_SPELLING))
                }
                verdict => verdict,
            };
            match verdict {
                Ok(()) => {}
                Err(what @ Rejection::Unsupported(_)) => {
                    unsupported = Some(self.explain(what, &leaf, name, trust))
                }
                Err(rejection) => {
                    let refusal = self.explain(rejection, &leaf, name, trust);
                    let would_do = |bundle: &Bundle| verify_chain(&leaf, others, bundle, &rules).is_ok();
                    return Err(near_miss::variable_with_root(would_do).into_iter().fold(refusal, |refusal, name| {
                        let setting = if name.ends_with("DIR") { "CAPath" } else { "CAInfo" };
                        refusal.hint(format!(
                            "its authority is in {name}, which git does not read; set {}{setting} to the same path",
                            self.key_prefix
                        ))
                    }));
                }
            }
        }
        if let Some(pins) = &self.pins {
            pins.check(leaf.public_key())?;
        }
        if leaf.has_short_rsa_key() {
            return Err(Error::new("the server has an RSA key under 2048 bits, which is not supported")
                .stock_only()
                .into());
        }
        unsupported.map_or(Ok(()), Err)
    }

    fn explain(
        &self,
        rejection: Rejection,
        leaf: &Certificate<'_>,
        name: &ServerName<'_>,
        trust: &TrustStore,
    ) -> Fault {
        let problem = |what: &str| Error::new(format!("SSL certificate problem: {what}"));
        let setting = format!("{}CAInfo", self.key_prefix);
        let validity = leaf.x509.validity();
        let dates = if validity.is_valid() {
            "the server's own is current, so this is about an authority's certificate in its chain".to_owned()
        } else {
            format!(
                "it runs from {} to {}; check this machine's clock too",
                validity.not_before, validity.not_after
            )
        };
        let error = match rejection {
            Rejection::Untrusted if self.system.is_some() && trust.has_no_place() => {
                problem("unable to get local issuer certificate").hint(format!(
                    "it was issued by '{}'; add that authority to the system's store, or set {setting} to a file with \
                     its certificate, and http.schannelUseSSLCAInfo=true",
                    leaf.x509.issuer()
                ))
            }
            Rejection::Untrusted | beyond_webpki::BAD_SIGNATURE if leaf.is_self_issued() => problem(
                "self-signed certificate",
            )
            .hint(format!("to trust it, save it to a file and set {setting} to that ({})", trust.places())),
            Rejection::Untrusted => problem("unable to get local issuer certificate").hint(format!(
                "it was issued by '{}'; set {setting} to a file with that authority's certificate ({})",
                leaf.x509.issuer(),
                trust.places()
            )),
            Rejection::Expired => problem("certificate has expired").hint(dates),
            Rejection::NotYetValid => problem("certificate is not yet valid").hint(dates),
            Rejection::WrongName => Error::new(format!(
                "SSL: no alternative certificate subject name matches target host name '{}'",
                name.to_str()
            ))
            .hint(format!("the certificate is for: {}", leaf.names().join(", "))),
            Rejection::Unfit(why) => problem(why),
            Rejection::Unsupported(what) => problem(&format!("{what} is not supported")).stock_only(),
        };
        error.into()
    }
}

/// Checks the server's certificate `leaf`, sent along with `others`, against `bundle`.
/// That includes its dates and its name, but not a pin. A `leaf` that is itself trusted needs no chain.
pub fn verify_chain(
    leaf: &Certificate<'_>,
    others: &[CertificateDer<'_>],
    bundle: &Bundle,
    rules: &Rules<'_>,
) -> Result<(), Rejection> {
    rules.check_leaf(leaf)?;
    // Distrust is of a key, whichever certificate carries it.
    let distrusted: Vec<&[u8]> =
        bundle.distrusted.iter().filter_map(|der| Some(Certificate::parse(der)?.public_key())).collect();
    let is_distrusted = |der: &[u8]| {
        !distrusted.is_empty()
            && Certificate::parse(der).is_some_and(|found| distrusted.contains(&found.public_key()))
    };
    if is_distrusted(leaf.der) {
        return Err(beyond_webpki::DISTRUSTED);
    }
    if bundle.trusted.iter().any(|certificate| certificate == leaf.der) {
        return rules.check_name(leaf);
    }
    let all_sent: Vec<Certificate<'_>> = others.iter().filter_map(|der| Certificate::parse(der)).collect();
    let issuers: Vec<&[u8]> =
        all_sent.iter().chain([leaf]).map(|found| found.x509.issuer().as_raw()).collect();
    let may_have_issued = |der: &&Vec<u8>| issuers.iter().any(|issuer| der.contains_str(issuer));
    let anchors = bundle.trusted.iter().filter(may_have_issued).filter(|der| !is_distrusted(der));
    let anchors: Vec<Certificate<'_>> = anchors.filter_map(|der| Certificate::parse(der)).collect();
    let others: Vec<CertificateDer<'_>> = others.iter().filter(|der| !is_distrusted(der)).cloned().collect();

    let verdict = verify_with_webpki(leaf, &others, &anchors, rules).or_else(|reason| {
        let sent: Vec<Certificate<'_>> = others.iter().filter_map(|der| Certificate::parse(der)).collect();
        // webpki names one failure of all its paths, which may not be that of the path that curl takes.
        beyond_webpki::verify_chain(leaf, &sent, &anchors, rules).map_err(|own| match (reason, own) {
            (None | Some(Rejection::Untrusted), _) | (_, Rejection::Unsupported(_)) => own,
            (Some(reason), _) => reason,
        })
    });
    match verdict {
        Ok(()) | Err(Rejection::Unsupported(_)) => rules.check_name(leaf).and(verdict),
        Err(Rejection::Untrusted) if bundle.distrusted.iter().any(|der| may_have_issued(&der)) => {
            Err(beyond_webpki::DISTRUSTED)
        }
        refusal => refusal,
    }
}

/// Fails with `None` if webpki met something on which it is stricter than curl.
fn verify_with_webpki(
    leaf: &Certificate<'_>,
    others: &[CertificateDer<'_>],
    anchors: &[Certificate<'_>],
    rules: &Rules<'_>,
) -> Result<(), Option<Rejection>> {
    if others.len() > MOST_FOR_WEBPKI {
        return Err(None);
    }
    let der = CertificateDer::from(leaf.der);
    let entity = EndEntityCert::try_from(&der).map_err(translate)?;
    let anchor_ders: Vec<CertificateDer<'_>> = anchors.iter().map(|anchor| anchor.der.into()).collect();
    let (trust_anchors, usable): (Vec<_>, Vec<_>) = anchor_ders
        .iter()
        .zip(anchors)
        .filter_map(|(der, anchor)| Some((webpki::anchor_from_trusted_cert(der).ok()?, anchor)))
        .unzip();

    let objection = std::cell::Cell::new(None);
    let check_path = |path: &VerifiedPath<'_>| {
        let ders: Vec<_> = path.intermediate_certificates().map(|certificate| certificate.der()).collect();
        let between: Option<Vec<_>> = ders.iter().map(|der| Certificate::parse(der)).collect();
        let between = between.ok_or(webpki::Error::BadDer)?;
        // webpki keeps too little of an anchor to check it, or to tell it from its renewed twin.
        for (_, anchor) in trust_anchors.iter().zip(&usable).filter(|(kept, _)| *kept == path.anchor()) {
            match rules.check_issuers(leaf, &between.iter().collect::<Vec<_>>(), anchor) {
                Ok(()) => return Ok(()),
                Err(rejection) => objection.set(Some(rejection)),
            }
        }
        Err(webpki::Error::UnknownIssuer)
    };
    let usage = KeyUsage::server_auth();
    entity
        .verify_for_usage(rules.algorithms, &trust_anchors, others, rules.now, usage, None, Some(&check_path))
        .map(drop)
        .map_err(|error| objection.get().or(translate(error)))
}

fn translate(error: webpki::Error) -> Option<Rejection> {
    use webpki::Error as Webpki;
    Some(match error {
        Webpki::UnsupportedCertVersion
        | Webpki::CaUsedAsEndEntity
        | Webpki::UnsupportedCriticalExtension
        | Webpki::MaximumPathDepthExceeded
        | Webpki::MaximumPathBuildCallsExceeded
        | Webpki::MaximumSignatureChecksExceeded
        | Webpki::UnsupportedSignatureAlgorithmContext(_)
        | Webpki::UnsupportedSignatureAlgorithmForPublicKeyContext(_)
        | Webpki::NameConstraintViolation => return None,
        Webpki::UnknownIssuer => Rejection::Untrusted,
        Webpki::InvalidSignatureForPublicKey => beyond_webpki::BAD_SIGNATURE,
        Webpki::CertExpired { .. } | Webpki::InvalidCertValidity => Rejection::Expired,
        Webpki::CertNotValidYet { .. } => Rejection::NotYetValid,
        Webpki::EndEntityUsedAsCa => beyond_webpki::NOT_AN_AUTHORITY,
        Webpki::PathLenConstraintViolated => beyond_webpki::CHAIN_TOO_LONG,
        Webpki::RequiredEkuNotFoundContext(_) => beyond_webpki::NOT_FOR_SERVERS,
        _ => beyond_webpki::MALFORMED,
    })
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        stapled: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        match self.verify(leaf, others, name, stapled, now) {
            Ok(()) => Ok(ServerCertVerified::assertion()),
            Err(error) => Err(CertificateError::Other(OtherError(Arc::new(error))).into()),
        }
    }

    // rustls's own helpers refuse to parse a version 1 certificate, so both of these go by the bare key.

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let offered = self.algorithms.mapping.iter().find(|(scheme, _)| *scheme == signed.scheme);
        let (_, algorithms) = offered.ok_or(PeerMisbehaved::SignedHandshakeWithUnadvertisedSigScheme)?;
        let key = public_key(leaf)?;
        let key = RawPublicKeyEntity::try_from(&key).map_err(|_| CertificateError::BadEncoding)?;
        let is_valid = algorithms
            .iter()
            .any(|algorithm| key.verify_signature(*algorithm, message, signed.signature()).is_ok());
        if is_valid {
            Ok(HandshakeSignatureValid::assertion())
        } else {
            Err(CertificateError::BadSignature.into())
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature_with_raw_key(message, &public_key(leaf)?, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn public_key<'a>(
    certificate: &'a CertificateDer<'_>,
) -> Result<SubjectPublicKeyInfoDer<'a>, CertificateError> {
    Ok(Certificate::parse(certificate).ok_or(CertificateError::BadEncoding)?.public_key().into())
}
