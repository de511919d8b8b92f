//! Where curl's verdict on a certificate differs from webpki's.
//!
//! Curl takes things that webpki refuses: a server certificate that is itself trusted or is marked
//! as an authority's, version 1, a name in the CN, critical policies, and constraints on subjects.
//! It also refuses some that webpki takes, because webpki checks neither a trust anchor's own
//! fitness nor any key usage.

use rustls::pki_types::{
    CertificateDer, IpAddr, ServerName, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer, UnixTime,
};
use x509_parser::der_parser::asn1_rs::Any;
use x509_parser::der_parser::{Oid, oid};
use x509_parser::oid_registry::OID_X509_EXT_BASIC_CONSTRAINTS;
use x509_parser::prelude::{FromDer, GeneralName, ParsedExtension, X509Extension};
use x509_parser::public_key::PublicKey;

use super::certificate::Certificate;
use super::name_constraints;

/// Bounds the search for a chain, however many certificates are sent.
const MOST_SIGNATURE_CHECKS: usize = 32;

pub const BAD_SIGNATURE: Rejection = Rejection::Unfit("certificate signature failure");
pub const CHAIN_TOO_LONG: Rejection = Rejection::Unfit("path length constraint exceeded");
pub const DISTRUSTED: Rejection = Rejection::Unfit("a certificate in its chain is marked as distrusted");
pub const MALFORMED: Rejection = Rejection::Unfit("a certificate in the chain is malformed");
pub const NAME_NOT_PERMITTED: Rejection = Rejection::Unfit("its authority may not issue for this name");
pub const NOT_AN_AUTHORITY: Rejection =
    Rejection::Unfit("it was issued by a certificate that is not an authority's");
pub const NOT_FOR_SERVERS: Rejection = Rejection::Unfit("unsuitable certificate purpose");
pub const OLD_SIGNATURE: Rejection =
    Rejection::Unsupported("the signature algorithm in the chain, such as SHA-1 or MD5,");
const BARE_ROOT: Rejection = Rejection::Unsupported("a trusted root without basic constraints");
const RARE_CURVE: Rejection = Rejection::Unsupported("the elliptic curve of an authority in the chain");
const ECDSA_SIGNATURES: Oid<'static> = oid!(1.2.840.10045.4);
pub const SHORT_KEY: Rejection = Rejection::Unsupported("an RSA key under 2048 bits");
pub const UNKNOWN_EXTENSION: Rejection = Rejection::Unfit("unhandled critical extension");

/// Why a certificate was not accepted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rejection {
    /// No chain leads to a trusted certificate.
    Untrusted,
    Expired,
    NotYetValid,
    WrongName,
    /// A refusal, with the words for the user.
    Unfit(&'static str),
    /// No verdict: it names what we cannot check, which the stock helper may be able to.
    Unsupported(&'static str),
}

/// What a chain is checked against: the host that was asked for, the time, and the signatures that we know.
pub struct Rules<'a> {
    pub name: &'a ServerName<'a>,
    pub now: UnixTime,
    pub algorithms: &'a [&'a dyn SignatureVerificationAlgorithm],
}

impl Rules<'_> {
    /// Checks its dates, uses and extensions. Its name and its chain are checked apart from this.
    pub fn check_leaf(&self, leaf: &Certificate<'_>) -> Result<(), Rejection> {
        self.check_fitness(leaf)?;
        match leaf.x509.key_usage().map_err(|_| NOT_FOR_SERVERS)?.map(|usage| usage.value) {
            Some(usage)
                if !(usage.digital_signature() || usage.key_encipherment() || usage.key_agreement()) =>
            {
                Err(NOT_FOR_SERVERS)
            }
            _ => Ok(()),
        }
    }

    /// The CN counts only where no alternative name could name a host (RFC 6125, 6.4.4).
    pub fn check_name(&self, leaf: &Certificate<'_>) -> Result<(), Rejection> {
        let der = CertificateDer::from(leaf.der);
        let is_named = match (leaf.host_names(), webpki::EndEntityCert::try_from(&der)) {
            (None, _) => leaf.common_name().is_some_and(|pattern| common_name_matches(&pattern, self.name)),
            (Some(_), Ok(entity)) => entity.verify_is_valid_for_subject_name(self.name).is_ok(),
            // webpki will not read a certificate with critical policies, not even for its names.
            (Some(names), Err(_)) => names.into_iter().any(|name| match (name, self.name) {
                (GeneralName::DNSName(pattern), ServerName::DnsName(_)) => {
                    common_name_matches(pattern, self.name)
                }
                (GeneralName::IPAddress(bytes), ServerName::IpAddress(IpAddr::V4(address))) => {
                    *bytes == address.as_ref()
                }
                (GeneralName::IPAddress(bytes), ServerName::IpAddress(IpAddr::V6(address))) => {
                    *bytes == address.as_ref()
                }
                _ => false,
            }),
        };
        if is_named { Ok(()) } else { Err(Rejection::WrongName) }
    }

    /// Checks that each certificate above `leaf` may issue the ones below it. Signatures are the
    /// caller's to check.
    /// `between` runs upwards from the issuer of `leaf`, and leaves out `anchor`.
    pub fn check_issuers(
        &self,
        leaf: &Certificate<'_>,
        between: &[&Certificate<'_>],
        anchor: &Certificate<'_>,
    ) -> Result<(), Rejection> {
        for (depth, issuer) in between.iter().copied().chain([anchor]).enumerate() {
            self.check_fitness(issuer)?;
            let is_anchor = depth == between.len();
            let usage = issuer.x509.key_usage().map_err(|_| NOT_AN_AUTHORITY)?;
            let constraints =
                issuer.x509.basic_constraints().map_err(|_| NOT_AN_AUTHORITY)?.map(|found| found.value);
            let is_old_root =
                is_anchor && issuer.is_self_issued() && (issuer.is_version_1() || usage.is_some());
            let is_authority = constraints.map_or(is_old_root, |found| found.ca);
            if !is_authority || usage.as_ref().is_some_and(|usage| !usage.value.key_cert_sign()) {
                let is_bare_root = is_anchor && constraints.is_none() && usage.is_none();
                return Err(if is_bare_root { BARE_ROOT } else { NOT_AN_AUTHORITY });
            }
            let below: Vec<_> =
                between[..depth].iter().filter(|certificate| !certificate.is_self_issued()).collect();
            let most_below = constraints.and_then(|found| found.path_len_constraint);
            if most_below.is_some_and(|most| below.len() > most as usize) {
                return Err(CHAIN_TOO_LONG);
            }
            let allows =
                |below: &Certificate<'_>, host| name_constraints::allow(&issuer.x509, &below.x509, host);
            if !allows(leaf, Some(self.name)) || !below.iter().all(|below| allows(below, None)) {
                return Err(NAME_NOT_PERMITTED);
            }
        }
        Ok(())
    }

    fn check_fitness(&self, certificate: &Certificate<'_>) -> Result<(), Rejection> {
        let validity = certificate.x509.validity();
        let now = self.now.as_secs() as i64;
        if now < validity.not_before.timestamp() {
            return Err(Rejection::NotYetValid);
        }
        if now > validity.not_after.timestamp() {
            return Err(Rejection::Expired);
        }
        let usage = certificate.x509.extended_key_usage().map_err(|_| NOT_FOR_SERVERS)?;
        if usage.is_some_and(|usage| !usage.value.server_auth) {
            return Err(NOT_FOR_SERVERS);
        }
        // The parser reports unreadable basic constraints as absent ones.
        let stated = certificate.x509.get_extension_unique(&OID_X509_EXT_BASIC_CONSTRAINTS);
        if stated.is_ok_and(|found| found.is_some())
            && !matches!(certificate.x509.basic_constraints(), Ok(Some(_)))
        {
            return Err(MALFORMED);
        }
        // Policies are known but not evaluated, as in curl, since we ask for none.
        let is_known = |extension: &X509Extension<'_>| {
            use ParsedExtension::*;
            matches!(
                extension.parsed_extension(),
                BasicConstraints(_)
                    | KeyUsage(_)
                    | ExtendedKeyUsage(_)
                    | SubjectAlternativeName(_)
                    | NameConstraints(_)
                    | CertificatePolicies(_)
                    | PolicyConstraints(_)
                    | PolicyMappings(_)
                    | InhibitAnyPolicy(_)
                    | CRLDistributionPoints(_)
            )
        };
        let extensions = certificate.x509.extensions();
        if extensions.iter().any(|extension| extension.critical && !is_known(extension)) {
            return Err(UNKNOWN_EXTENSION);
        }
        Ok(())
    }
}

/// A wildcard stands for one whole first label, above at least two more, and never for an address.
pub fn common_name_matches(pattern: &str, name: &ServerName<'_>) -> bool {
    let host = name.to_str();
    let (pattern, host) = (pattern.strip_suffix('.').unwrap_or(pattern), host.trim_end_matches('.'));
    match (pattern.strip_prefix("*."), name) {
        (Some(domain), ServerName::DnsName(_)) => {
            domain.contains('.')
                && host.split_once('.').is_some_and(|(_, rest)| rest.eq_ignore_ascii_case(domain))
        }
        _ => pattern.eq_ignore_ascii_case(host),
    }
}

/// Finds a chain from `leaf`, through `sent`, to one of `anchors`, where webpki will not look.
/// The caller must also call [`Rules::check_leaf`] and [`Rules::check_name`].
pub fn verify_chain(
    leaf: &Certificate<'_>,
    sent: &[Certificate<'_>],
    anchors: &[Certificate<'_>],
    rules: &Rules<'_>,
) -> Result<(), Rejection> {
    let mut verdict = Rejection::Untrusted;
    let mut checks_left = MOST_SIGNATURE_CHECKS;
    // A path goes on past a signature that we cannot check, since it may yet earn a refusal.
    let mut paths: Vec<(Vec<&Certificate<'_>>, Option<Rejection>)> = vec![(Vec::new(), None)];
    while let Some((between, unchecked)) = paths.pop() {
        let top = between.last().copied().unwrap_or(leaf);
        let candidates =
            anchors.iter().map(|anchor| (anchor, true)).chain(sent.iter().map(|other| (other, false)));
        for (issuer, is_anchor) in candidates {
            let is_repeat = !is_anchor && between.iter().any(|below| below.der == issuer.der);
            if is_repeat || issuer.x509.subject().as_raw() != top.x509.issuer().as_raw() {
                continue;
            }
            checks_left = checks_left.checked_sub(1).ok_or(verdict)?;
            let outcome = match check_signature(top, issuer, rules.algorithms) {
                Ok(()) => Ok(unchecked),
                Err(what @ Rejection::Unsupported(_)) => Ok(Some(what)),
                Err(objection) => Err(objection),
            };
            match outcome {
                Ok(unchecked) if !is_anchor => paths.push(([&between[..], &[issuer]].concat(), unchecked)),
                Ok(unchecked) => match rules.check_issuers(leaf, &between, issuer).err().or(unchecked) {
                    None => return Ok(()),
                    Some(_) if matches!(verdict, Rejection::Unsupported(_)) => {}
                    Some(objection) => verdict = objection,
                },
                Err(_) if matches!(verdict, Rejection::Unsupported(_)) => {}
                Err(objection) => verdict = objection,
            }
        }
    }
    Err(verdict)
}

fn check_signature(
    certificate: &Certificate<'_>,
    issuer: &Certificate<'_>,
    algorithms: &[&dyn SignatureVerificationAlgorithm],
) -> Result<(), Rejection> {
    let signed = certificate.x509.tbs_certificate.as_ref();
    let (_, whole) = Any::from_der(certificate.der).map_err(|_| MALFORMED)?;
    let (_, stated) =
        Any::from_der(whole.data.strip_prefix(signed).ok_or(MALFORMED)?).map_err(|_| MALFORMED)?;
    let mut fitting =
        algorithms.iter().filter(|algorithm| *algorithm.signature_alg_id() == *stated.data).peekable();
    if fitting.peek().is_none() {
        return Err(OLD_SIGNATURE);
    }

    if issuer.has_short_rsa_key() {
        return Err(SHORT_KEY);
    }

    let key = SubjectPublicKeyInfoDer::from(issuer.public_key());
    let key = webpki::RawPublicKeyEntity::try_from(&key).map_err(|_| BAD_SIGNATURE)?;
    if certificate.x509.signature_algorithm != certificate.x509.tbs_certificate.signature {
        return Err(BAD_SIGNATURE);
    }
    let is_ecdsa = certificate.x509.signature_algorithm.algorithm.starts_with(&ECDSA_SIGNATURES);
    let mut is_rare_curve = is_ecdsa && matches!(issuer.x509.public_key().parsed(), Ok(PublicKey::EC(_)));
    for algorithm in fitting {
        match key.verify_signature(*algorithm, signed, &certificate.x509.signature_value.data) {
            Ok(()) => return Ok(()),
            Err(webpki::Error::UnsupportedSignatureAlgorithmForPublicKeyContext(_)) => {}
            Err(_) => is_rare_curve = false,
        }
    }
    Err(if is_rare_curve { RARE_CURVE } else { BAD_SIGNATURE })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_common_name_matches_as_in_curl() {
        for (pattern, host, expected) in [
            ("Git.Example.com.", "git.example.com", true),
            ("*.example.com", "git.example.com", true),
            ("127.0.0.1", "127.0.0.1", true),
            ("*.example.com", "example.com", false),
            ("*.example.com", "a.git.example.com", false),
            ("*.com", "example.com", false),
            ("g*.example.com", "git.example.com", false),
            ("*.0.0.1", "127.0.0.1", false),
            ("example.com\0.other.test", "example.com", false),
            ("", "example.com", false),
        ] {
            assert_eq!(common_name_matches(pattern, &host.try_into().unwrap()), expected, "{pattern} {host}");
        }
    }
}
