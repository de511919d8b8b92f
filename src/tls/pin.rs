//! `http.pinnedPubkey`: the server's key must be one of these, whoever signed it.

use std::path::Path;

use aws_lc_rs::digest::{SHA256, digest};
use base64::prelude::{BASE64_STANDARD, Engine};

use super::pem;
use crate::base::error::{Context, Error, Result};
use crate::base::text_file;
use crate::fault::{Dial, Fault, HttpResult};

const HASH_PREFIX: &str = "sha256//";

/// Each pin as `sha256//BASE64`.
#[derive(Debug)]
pub struct Pins(Vec<String>);

impl Pins {
    /// `setting` is `sha256//` hashes with `;` between them, or else the path of a public key in PEM or DER.
    pub fn load(setting: &Path) -> Result<Self> {
        let text = setting.to_string_lossy();
        if text.starts_with(HASH_PREFIX) {
            return Ok(Self(text.split(';').map(|pin| pin.trim().to_owned()).collect()));
        }
        let file =
            text_file::read_bytes(setting).context(format_args!("cannot read http.pinnedPubkey '{text}'"))?;
        if pem::is_der(&file) {
            return Ok(Self(vec![pin_of(&file)]));
        }
        let file = text_file::normalize(file);
        match pem::blocks(&file).find(|block| block.label == b"PUBLIC KEY").and_then(|block| block.decode()) {
            Some(key) => Ok(Self(vec![pin_of(&key)])),
            None => Err(Error::new(format!("http.pinnedPubkey '{text}' holds no public key"))
                .hint("make one from a certificate with: openssl x509 -pubkey -noout")),
        }
    }

    /// `public_key` is a SubjectPublicKeyInfo in DER. A mismatch names the server's pin in its hint.
    pub fn check(&self, public_key: &[u8]) -> HttpResult<()> {
        let pin = pin_of(public_key);
        if self.0.contains(&pin) {
            return Ok(());
        }
        let error = Fault::new(Dial::PinMismatch, "SSL: public key does not match pinned public key");
        Err(error.hint(format!("the server's key is {pin}")))
    }
}

/// The `sha256//BASE64` form of a SubjectPublicKeyInfo in DER.
pub fn pin_of(public_key: &[u8]) -> String {
    format!("{HASH_PREFIX}{}", BASE64_STANDARD.encode(digest(&SHA256, public_key)))
}
