//! Why a chain that leads to no trusted authority may come close to one. Nothing here makes a chain trusted.

use std::path::Path;

use rustls::pki_types::CertificateDer;
use x509_parser::der_parser::Oid;
use x509_parser::prelude::X509Name;

use super::certificate::{Certificate, text_of};
use super::pem::Bundle;
use super::trust::bundles_in;

/// Where people put a company's root for other programs. Git's own helper reads none of them, given a bundle.
const OTHERS_VARIABLES: [&str; 5] =
    ["SSL_CERT_FILE", "SSL_CERT_DIR", "CURL_CA_BUNDLE", "REQUESTS_CA_BUNDLE", "NODE_EXTRA_CA_CERTS"];

/// The first of [`OTHERS_VARIABLES`] that names a bundle which `would_do`.
pub fn variable_with_root(would_do: impl Fn(&Bundle) -> bool) -> Option<&'static str> {
    OTHERS_VARIABLES.into_iter().find(|name| {
        std::env::var_os(name)
            .is_some_and(|place| bundles_in(Path::new(&place)).any(|bundle| would_do(&bundle)))
    })
}

/// Whether a certificate of the chain names its issuer in other bytes than that one names itself, as proxies that
/// inspect TLS do. OpenSSL takes the two names for one (RFC 5280, 7.1).
pub fn has_issuer_spelt_otherwise(
    leaf: &Certificate<'_>,
    sent: &[CertificateDer<'_>],
    bundle: &Bundle,
) -> bool {
    let sent: Vec<Certificate<'_>> = sent.iter().filter_map(|der| Certificate::parse(der)).collect();
    let trusted: Vec<Certificate<'_>> =
        bundle.trusted.iter().filter_map(|der| Certificate::parse(der)).collect();
    let issuers =
        Vec::from_iter(sent.iter().chain([leaf]).map(|one| (one.x509.issuer(), folded(one.x509.issuer()))));
    sent.iter().chain(&trusted).map(|candidate| candidate.x509.subject()).any(|subject| {
        let name = folded(subject);
        issuers.iter().any(|(issuer, other)| name == *other && issuer.as_raw() != subject.as_raw())
    })
}

/// Without regard to the type of each string, to letter case, or to runs of blanks.
fn folded<'a>(name: &X509Name<'a>) -> Vec<(Oid<'a>, Option<String>)> {
    let fold = |text: String| Vec::from_iter(text.split_ascii_whitespace()).join(" ").to_ascii_lowercase();
    name.iter_attributes().map(|field| (field.attr_type().clone(), text_of(field).map(fold))).collect()
}
