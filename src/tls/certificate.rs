//! A parsed certificate and what it says of itself. Whether to trust it is decided elsewhere.

use x509_parser::der_parser::asn1_rs::Tag;
use x509_parser::prelude::{AttributeTypeAndValue, FromDer, GeneralName, X509Certificate, X509Version};
use x509_parser::public_key::PublicKey;

pub struct Certificate<'a> {
    pub der: &'a [u8],
    pub x509: X509Certificate<'a>,
}

impl<'a> Certificate<'a> {
    /// `None` if it is malformed, has bytes after its end, repeats an extension, or has any before version 3.
    pub fn parse(der: &'a [u8]) -> Option<Self> {
        let ([], x509) = X509Certificate::from_der(der).ok()? else {
            return None;
        };
        let has_distinct_extensions = x509.extensions_map().is_ok();
        let suits_its_version = x509.version() == X509Version::V3 || x509.extensions().is_empty();
        (has_distinct_extensions && suits_its_version).then_some(Self { der, x509 })
    }

    /// The whole SubjectPublicKeyInfo in DER, which is what a pin hashes.
    pub fn public_key(&self) -> &'a [u8] {
        self.x509.tbs_certificate.subject_pki.raw
    }

    pub fn is_version_1(&self) -> bool {
        self.x509.version() == X509Version::V1
    }

    /// Compares the two names alone, and checks no signature.
    pub fn is_self_issued(&self) -> bool {
        self.x509.subject().as_raw() == self.x509.issuer().as_raw()
    }

    /// The names that it is for, to show.
    pub fn names(&self) -> Vec<String> {
        let show = |name: &GeneralName<'_>| match name {
            GeneralName::DNSName(name) => (*name).to_owned(),
            other => other.to_string(),
        };
        match self.host_names() {
            Some(names) => names.into_iter().map(show).collect(),
            None => self.common_name().into_iter().collect(),
        }
    }

    /// `None` if it has no alternative name of a kind that could name a host.
    /// Names that cannot be read give an empty list, so that the CN does not count in their place.
    pub(super) fn host_names(&self) -> Option<Vec<&GeneralName<'a>>> {
        let Ok(extension) = self.x509.subject_alternative_name() else {
            return Some(Vec::new());
        };
        let could_name_a_host = |name: &&GeneralName<'_>| {
            matches!(name, GeneralName::DNSName(_) | GeneralName::IPAddress(_) | GeneralName::Invalid(..))
        };
        let names: Vec<_> = extension?.value.general_names.iter().filter(could_name_a_host).collect();
        (!names.is_empty()).then_some(names)
    }

    /// The last is the most specific, and the one that curl uses.
    pub(super) fn common_name(&self) -> Option<String> {
        text_of(self.x509.subject().iter_common_name().last()?)
    }

    /// Short is under 2048 bits.
    pub fn has_short_rsa_key(&self) -> bool {
        matches!(self.x509.public_key().parsed(), Ok(PublicKey::RSA(key)) if key.modulus.len() < 2048 / 8)
    }
}

/// Decodes a field of a name from whichever string type it has. `None` if it is not valid in that type.
pub(super) fn text_of(field: &AttributeTypeAndValue<'_>) -> Option<String> {
    let bytes = field.as_slice();
    match field.attr_value().tag() {
        Tag::BmpString => Some(
            encoding_rs::UTF_16BE.decode_without_bom_handling_and_without_replacement(bytes)?.into_owned(),
        ),
        Tag::UniversalString => {
            bytes.chunks(4).map(|unit| char::from_u32(u32::from_be_bytes(unit.try_into().ok()?))).collect()
        }
        Tag::T61String => Some(bytes.iter().copied().map(char::from).collect()),
        _ => String::from_utf8(bytes.to_vec()).ok(),
    }
}
