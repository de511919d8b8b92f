//! The client's certificate and key, from PEM, DER or PKCS#12 files.

use std::cell::Cell;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rustls::client::ResolvesClientCert;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use rustls::{AlertDescription, SignatureScheme};

use super::certificate::Certificate;
use super::encrypted_key::{CONVERT_KEY, Opened, open_pkcs8, open_pkcs12, open_traditional};
use super::pem;
use super::trust::TrustStore;
use crate::base::error::{Context, Error, Result, fail};
use crate::base::secret::Secret;
use crate::base::text_file;
use crate::git::credential::{Credential, Prompt};
use crate::settings::tls::TlsSettings;

/// The default has no certificate, and still notes whether one is asked for.
#[derive(Debug, Default)]
pub struct Identity {
    key: Option<Arc<CertifiedKey>>,
    was_asked_for: AtomicBool,
    /// Whether opening the key took a passphrase from `git credential`.
    pub needed_passphrase: bool,
}

impl Identity {
    /// Reads the files at once. An encrypted key blocks on `git credential`, which may prompt.
    pub fn load(settings: &TlsSettings, provider: &CryptoProvider, prompt: Prompt) -> Result<Self> {
        let Some(path) = &settings.certificate else {
            return Ok(Self::default());
        };
        let prefix = settings.key_prefix;
        let loader = Loader { path, prompt, needed_passphrase: Cell::new(false) };
        let mut key = loader.load(settings.key.as_deref(), provider).map_err(|error| {
            error
                .reword(|why| format!("could not load client certificate '{}': {why}", path.display()))
                .hint(format!("check {prefix}Cert and {prefix}Key"))
        })?;
        // As in OpenSSL, a certificate that comes alone gets its chain from the trusted ones.
        if let [leaf] = &key.cert[..]
            && let Ok(trust) = TrustStore::open(settings)
        {
            let intermediates = trust.intermediates_above(leaf);
            key.cert.extend(intermediates.into_iter().map(CertificateDer::from));
        }
        Ok(Self {
            key: Some(Arc::new(key)),
            needed_passphrase: loader.needed_passphrase.get(),
            ..Self::default()
        })
    }

    /// Whether there is a certificate to present.
    pub fn exists(&self) -> bool {
        self.key.is_some()
    }

    /// Whether any handshake so far has asked for a certificate, even if there was none to give.
    pub fn was_asked_for(&self) -> bool {
        self.was_asked_for.load(Ordering::Relaxed)
    }

    /// For an alert that came after a request for a certificate. `prefix` is the settings' `key_prefix`.
    pub fn explain_refusal(&self, alert: AlertDescription, prefix: &str) -> Error {
        match self.key {
            Some(_) => {
                Error::new(format!("the client certificate was refused (TLS alert {alert:?})")).hint(format!(
                    "check that {prefix}Cert is current and from an authority that the other side trusts"
                ))
            }
            None => Error::new(format!("a client certificate is required (TLS alert {alert:?})"))
                .hint(format!("set {prefix}Cert and {prefix}Key")),
        }
    }
}

impl ResolvesClientCert for Identity {
    fn resolve(&self, _issuers: &[&[u8]], _schemes: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        self.was_asked_for.store(true, Ordering::Relaxed);
        self.key.clone()
    }

    fn has_certs(&self) -> bool {
        self.exists()
    }
}

struct Loader<'a> {
    path: &'a Path,
    prompt: Prompt,
    needed_passphrase: Cell<bool>,
}

impl Loader<'_> {
    fn load(&self, key_path: Option<&Path>, provider: &CryptoProvider) -> Result<CertifiedKey> {
        let file = Secret::new(text_file::read_bytes(self.path).context("cannot read it")?);
        let (key, mut chain) = if pem::is_der(file.expose()) && Certificate::parse(file.expose()).is_none() {
            self.unlock(|passphrase| open_pkcs12(file.expose(), passphrase))?
        } else {
            let key_file = match key_path {
                Some(path) => {
                    let bytes = text_file::read_bytes(path);
                    Secret::new(bytes.context(format_args!("cannot read '{}'", path.display()))?)
                }
                None => file.clone(),
            };
            (self.read_key(key_file.expose())?, pem::certificates(file.expose().to_vec()))
        };
        let Ok(key) = provider.key_provider.load_private_key(key) else {
            return Err(Error::new(
                "the key is not RSA of 2048 bits or more, P-256, P-384, P-521 or Ed25519",
            )
            .stock_only());
        };

        let public_key = key.public_key();
        let is_ours = |der: &Vec<u8>| {
            Certificate::parse(der).is_some_and(|found| Some(found.public_key()) == public_key.as_deref())
        };
        match chain.iter().position(is_ours) {
            Some(leaf) => chain[..=leaf].rotate_right(1),
            None => fail!("it holds no certificate for the private key"),
        }
        Ok(CertifiedKey::new(chain.into_iter().map(CertificateDer::from).collect(), key))
    }

    fn read_key(&self, file: &[u8]) -> Result<PrivateKeyDer<'static>> {
        if pem::is_der(file) {
            return self.read_der_key(file);
        }
        let text = Secret::new(text_file::normalize(file.to_vec()));
        let block = pem::blocks(text.expose()).find(|block| block.label.ends_with(b"PRIVATE KEY"));
        let Some((der, block)) = block.and_then(|block| Some((Secret::new(block.decode()?), block))) else {
            fail!("no private key was found");
        };
        match block.header("DEK-Info") {
            Some(cipher) => self.unlock(|passphrase| open_traditional(cipher, der.expose(), passphrase)),
            None => self.read_der_key(der.expose()),
        }
    }

    fn read_der_key(&self, der: &[u8]) -> Result<PrivateKeyDer<'static>> {
        match pkcs8::EncryptedPrivateKeyInfoRef::try_from(der) {
            Ok(encrypted) => self.unlock(|passphrase| open_pkcs8(&encrypted, passphrase)),
            Err(_) => PrivateKeyDer::try_from(der.to_vec()).map_err(|_| {
                Error::new("the private key's format or cipher is not supported")
                    .hint(CONVERT_KEY)
                    .stock_only()
            }),
        }
    }

    /// Asks `git credential` for a passphrase if one is needed, and tells it whether that worked.
    fn unlock<T>(&self, open: impl Fn(&[u8]) -> Opened<T>) -> Result<T> {
        if let Some(opened) = open(b"")? {
            return Ok(opened);
        }
        self.needed_passphrase.set(true);
        let credential = Credential::for_certificate(self.path)
            .fill(&[], self.prompt, "the client key needs a passphrase")
            .map_err(|_| Error::new("it needs a passphrase, and none was given"))?;
        let opened = open(credential.get("password").map_or(b"", Secret::expose))?;
        match (&opened, self.prompt) {
            (_, Prompt::Never) => {}
            (Some(_), _) => credential.approve(),
            (None, _) => credential.reject(&[]),
        }
        opened.ok_or_else(|| Error::new("the passphrase is wrong"))
    }
}
