//! PEM as people have it: with comments, indents, old-style headers and the odd broken entry.

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use bstr::ByteSlice;

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// What lies between a `BEGIN` line and its `END`, which may be a private key.
pub struct Block<'a> {
    /// The words after `BEGIN`, such as `CERTIFICATE`.
    pub label: &'a [u8],
    body: &'a [u8],
}

/// The certificates of a file, each in DER and not yet parsed, by what it says of their use for servers.
#[derive(Clone, Debug, Default)]
pub struct Bundle {
    pub trusted: Vec<Vec<u8>>,
    pub distrusted: Vec<Vec<u8>>,
}

/// The blocks of text whose line ends are normalized. One that lacks its end is skipped, and so is
/// one whose first line is commented out.
pub fn blocks(text: &[u8]) -> impl Iterator<Item = Block<'_>> {
    let pieces = text.split_str("-----BEGIN ");
    pieces.clone().zip(pieces.skip(1)).filter_map(|(before, rest)| {
        // Files that were joined can leave a byte-order mark, or an end with no newline, before it.
        let lead = before[before.rfind_byte(b'\n').map_or(0, |at| at + 1)..].trim_ascii();
        let lead = lead.strip_suffix("\u{feff}".as_bytes()).unwrap_or(lead);
        let is_after_an_end = lead.starts_with(b"-----END ") && lead.ends_with(b"-----");
        if !lead.is_empty() && !is_after_an_end {
            return None;
        }
        let (label, rest) = rest.split_once_str("-----")?;
        Some(Block { label, body: &rest[..rest.find("-----END ")?] })
    })
}

/// The certificates in a file that is PEM or DER. Other blocks, and broken ones, are skipped in silence.
pub fn bundle(file: Vec<u8>) -> Bundle {
    if is_der(&file) {
        return Bundle { trusted: vec![file], distrusted: Vec::new() };
    }
    let mut bundle = Bundle::default();
    for block in blocks(&crate::base::text_file::normalize(file)) {
        match block.certificate() {
            Some((certificate, true)) => bundle.trusted.push(certificate),
            Some((certificate, false)) => bundle.distrusted.push(certificate),
            None => {}
        }
    }
    bundle
}

/// As [`bundle`], less those that the file marks as distrusted.
pub fn certificates(file: Vec<u8>) -> Vec<Vec<u8>> {
    bundle(file).trusted
}

/// A DER file is one SEQUENCE that spans all of it. PKCS#12 may also leave its length open.
pub fn is_der(file: &[u8]) -> bool {
    file.starts_with(b"\x30\x80") || split_sequence(file).is_some_and(|(_, rest)| rest.is_empty())
}

/// The SEQUENCE at the start of `bytes`, and what follows it.
fn split_sequence(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let size = match *bytes {
        [0x30, length @ ..=0x7f, ..] => 2 + usize::from(length),
        [0x30, 0x81, length, ..] => 3 + usize::from(length),
        [0x30, 0x82, high, low, ..] => 4 + usize::from(u16::from_be_bytes([high, low])),
        [0x30, 0x83, top, high, low, ..] => 5 + u32::from_be_bytes([0, top, high, low]) as usize,
        _ => return None,
    };
    bytes.split_at_checked(size)
}

impl Block<'_> {
    /// The bytes after any headers, still encrypted if the block is. `None` if they are not base64.
    pub fn decode(&self) -> Option<Vec<u8>> {
        let mut encoded = Vec::with_capacity(self.body.len());
        for line in self.body.lines().filter(|line| line.find_byte(b':').is_none()) {
            encoded.extend_from_slice(line.trim_ascii());
        }
        BASE64.decode(encoded).ok()
    }

    /// The value of an old-style header, such as `DEK-Info`.
    pub fn header(&self, name: &str) -> Option<&[u8]> {
        let mut headers = self.body.lines().filter_map(|line| line.split_once_str(":"));
        let (_, value) = headers.find(|(found, _)| found.trim_ascii() == name.as_bytes())?;
        Some(value.trim_ascii())
    }

    /// The certificate, and whether it may vouch for servers.
    fn certificate(&self) -> Option<(Vec<u8>, bool)> {
        match self.label {
            b"CERTIFICATE" | b"X509 CERTIFICATE" => Some((self.decode()?, true)),
            b"TRUSTED CERTIFICATE" => {
                let der = self.decode()?;
                let (certificate, uses) = split_sequence(&der)?;
                Some((certificate.to_vec(), is_trusted_for_servers(uses)))
            }
            _ => None,
        }
    }
}

/// Reads the lists of trusted and rejected uses that OpenSSL may add after a certificate.
fn is_trusted_for_servers(uses: &[u8]) -> bool {
    const SERVER_AUTH: &[u8] = b"\x06\x08\x2b\x06\x01\x05\x05\x07\x03\x01";
    const ANY_USE: &[u8] = b"\x06\x04\x55\x1d\x25\x00";
    let names_servers = |list: &[u8]| list.contains_str(SERVER_AUTH) || list.contains_str(ANY_USE);
    let fields = match uses {
        [] => return true,
        [0x30, ..=0x7f, fields @ ..] | [0x30, 0x81, _, fields @ ..] => fields,
        _ => return false,
    };
    let (trusted, rest) = split_sequence(fields).unwrap_or((SERVER_AUTH, fields));
    names_servers(trusted) && !(rest.starts_with(b"\xa0") && names_servers(rest))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn der_of_any_size_is_told_from_text() {
        let large = [&[0x30, 0x83, 1, 0, 0][..], &[0; 1 << 16]].concat();
        assert!(is_der(&large) && !is_der(&large[..large.len() - 1]) && !is_der(b"0 is not a key"));
    }
}
