//! TLS settings, of which the server and an https:// proxy each have their own.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::lookup::{Lookup, Value};
use super::store_use::{TlsBackend, Trusted};
use crate::base::error::{Error, Result};
use crate::git::stock_helper::{Roots, own_roots};
use crate::os::system;
use crate::os::trust::{Revocation, STORE_ROLE, StoreRole};

/// Where Windows keeps stores of certificates, by curl's names.
const STORE_PLACES: [&str; 8] = [
    "CurrentUser",
    "LocalMachine",
    "CurrentService",
    "Services",
    "Users",
    "CurrentUserGroupPolicy",
    "LocalMachineGroupPolicy",
    "LocalMachineEnterprise",
];

#[derive(Clone, Serialize, Deserialize)]
pub struct TlsSettings {
    /// What comes before `CAInfo` and `Cert` in these settings' names, for messages.
    #[serde(skip, default = "server_prefix")]
    pub key_prefix: &'static str,
    /// `false` skips the checks of chain and name, but not the pin. A proxy is always verified.
    pub verify: bool,
    /// The stock helper's bundle unless one is set. An empty setting stays an empty path, so that it fails to open.
    pub ca_file: Option<PathBuf>,
    pub ca_folders: Vec<PathBuf>,
    /// Whether a chain that those do not make trusted is put to the system's store.
    pub asks_system: bool,
    pub revocation: Revocation,
    /// A list of `sha256//` hashes, or the path of a key.
    pub pinned_key: Option<PathBuf>,
    /// The client's certificate. Without it, `key` is not used.
    pub certificate: Option<PathBuf>,
    /// `None` looks for the key in the certificate's file.
    pub key: Option<PathBuf>,
    pub tls13_only: bool,
    /// In OpenSSL's syntax, and never empty.
    pub cipher_list: Option<String>,
    /// What we cannot do. It is an error only once TLS is needed.
    unsupported: Option<String>,
}

impl TlsSettings {
    /// Warns of settings that it ignores. What we cannot do is left for [`Self::check_supported`].
    pub(super) fn for_server(lookup: &Lookup<'_>) -> Result<Self> {
        let mut settings = Self::common(lookup, server_prefix(), "GIT_SSL")?;
        settings.verify = lookup.variable("GIT_SSL_NO_VERIFY").is_none()
            && lookup.boolean("http.sslVerify")?.unwrap_or(true);
        if let Some(folders) = lookup.path("http.sslCAPath", "GIT_SSL_CAPATH")?
            && !is_schannel(lookup)?
        {
            settings.ca_folders = split_folders(folders);
        }
        settings.pinned_key = path_even_if_empty(lookup.config("http.pinnedPubkey"))?;
        settings.cipher_list = match lookup.get("http.sslCipherList", "GIT_SSL_CIPHER_LIST") {
            Some(value) if !value.is("") => Some(value.string()?),
            _ => None,
        };

        // Each name is the lowest version to accept, and rustls begins at 1.2.
        let versions = ["tlsv1", "tlsv1.0", "tlsv1.1", "tlsv1.2", "tlsv1.3", "sslv2", "sslv3"];
        let version = lookup.get("http.sslVersion", "GIT_SSL_VERSION").filter(|value| !value.is(""));
        match version.and_then(|value| value.one_of(&versions.map(|name| (name, name)))) {
            Some(old @ ("sslv2" | "sslv3")) => {
                settings.unsupported = Some(format!("TLS before 1.2 (http.sslVersion={old})"));
            }
            version => settings.tls13_only = version == Some("tlsv1.3"),
        }

        // A file's format shows in its content, so the type matters only when it is no file.
        for (key, variable) in
            [("http.sslCertType", "GIT_SSL_CERT_TYPE"), ("http.sslKeyType", "GIT_SSL_KEY_TYPE")]
        {
            let Some(value) = lookup.get(key, variable) else {
                continue;
            };
            let kind = value.string()?;
            if !["", "PEM", "DER", "P12"].contains(&kind.to_ascii_uppercase().as_str()) {
                settings.unsupported = Some(format!("a key in an engine or a PKCS#11 token ({key}={kind})"));
            }
        }
        TlsBackend::resolve(lookup, STORE_ROLE)?.warn_if_ignored(lookup)?;
        Ok(settings)
    }

    /// Only the client's certificate and key and the CA file can be set for a proxy.
    pub(super) fn for_proxy(lookup: &Lookup<'_>) -> Result<Self> {
        Self::common(lookup, "http.proxySSL", "GIT_PROXY_SSL")
    }

    fn common(lookup: &Lookup<'_>, key_prefix: &'static str, variable_prefix: &str) -> Result<Self> {
        let path = |name: &str| {
            let variable = format!("{variable_prefix}_{}", name.to_ascii_uppercase());
            lookup.path(&format!("{key_prefix}{name}"), &variable)
        };
        let (certificate, key) = (path("Cert")?, path("Key")?);
        let own_roots = own_roots();
        let ca_file = lookup.get(&format!("{key_prefix}CAInfo"), &format!("{variable_prefix}_CAINFO"));
        let backend = TlsBackend::resolve(lookup, STORE_ROLE)?;
        let trusted = backend.trusted(STORE_ROLE, ca_file.is_some(), own_roots.is_some());
        let Roots { file: ca_file, folder: ca_folder } = match trusted {
            Trusted::Store => Roots { file: None, folder: None },
            _ => {
                let usual = own_roots
                    .filter(|own| own.file.is_some() || own.folder.is_some())
                    .unwrap_or_else(system_roots);
                Roots { file: path_even_if_empty(ca_file)?.or(usual.file), ..usual }
            }
        };
        let is_in_token = |path: &PathBuf| path.to_string_lossy().starts_with("pkcs11:");
        let in_token = certificate.as_ref().is_some_and(is_in_token) || key.as_ref().is_some_and(is_in_token);
        let mut settings = Self {
            key_prefix,
            verify: true,
            ca_file,
            ca_folders: ca_folder.map(split_folders).unwrap_or_default(),
            asks_system: trusted != Trusted::Files,
            revocation: Revocation::BestEffort,
            pinned_key: None,
            certificate,
            key,
            tls13_only: false,
            cipher_list: None,
            unsupported: in_token.then(|| "a key in a PKCS#11 token".to_owned()),
        };
        if is_schannel(lookup)? {
            settings.heed_schannel(lookup)?;
        }
        Ok(settings)
    }

    fn heed_schannel(&mut self, lookup: &Lookup<'_>) -> Result<()> {
        if let Some(value) =
            lookup.config("http.schannelCheckRevoke").filter(|value| !value.is("best-effort"))
        {
            self.revocation = if value.boolean()? { Revocation::Strict } else { Revocation::Unchecked };
        }
        // Such as `CurrentUser\MY\THUMBPRINT`.
        let is_in_store = |path: &PathBuf| {
            let place = path.iter().next().unwrap_or_default();
            path.iter().count() == 3 && STORE_PLACES.iter().any(|name| place.eq_ignore_ascii_case(name))
        };
        if self.certificate.as_ref().is_some_and(is_in_store)
            || lookup.boolean("http.sslAutoClientCert")? == Some(true)
        {
            self.unsupported = Some("a key in the system's store".into());
        } else if self.revocation == Revocation::Strict && !self.asks_system {
            self.unsupported = Some("http.schannelCheckRevoke=true with a CA file".into());
        }
        Ok(())
    }

    /// The files and folders that these settings name.
    pub fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let pin = self.pinned_key.as_mut().filter(|pin| !pin.to_string_lossy().starts_with("sha256//"));
        [&mut self.ca_file, &mut self.certificate, &mut self.key]
            .into_iter()
            .flatten()
            .chain(&mut self.ca_folders)
            .chain(pin)
    }

    /// Call it before TLS is used. Its error is marked `stock_only`.
    pub fn check_supported(&self) -> Result<()> {
        match &self.unsupported {
            Some(what) => Err(Error::new(format!("{what} is not supported")).stock_only()),
            None => Ok(()),
        }
    }
}

/// Whether the stock helper would use Schannel, which reads no folder of authorities.
fn is_schannel(lookup: &Lookup<'_>) -> Result<bool> {
    Ok(STORE_ROLE == StoreRole::InPlaceOfFiles
        && TlsBackend::resolve(lookup, STORE_ROLE)? != TlsBackend::OpenSsl)
}

fn server_prefix() -> &'static str {
    "http.ssl"
}

/// Where the system has no bundle, as under Nix, OpenSSL's variables say where one is.
fn system_roots() -> Roots {
    match system::ca_bundle() {
        Some(bundle) => Roots { file: Some(bundle), folder: system::ca_folder() },
        None => Roots {
            file: existing_in("SSL_CERT_FILE"),
            folder: std::env::var_os("SSL_CERT_DIR").map(PathBuf::from),
        },
    }
}

/// OpenSSL takes a list in the form of `PATH`, and GnuTLS one folder, whatever its name.
fn split_folders(list: PathBuf) -> Vec<PathBuf> {
    match list.is_dir() {
        true => vec![list],
        false => std::env::split_paths(&list).filter(|folder| !folder.as_os_str().is_empty()).collect(),
    }
}

fn existing_in(variable: &str) -> Option<PathBuf> {
    std::env::var_os(variable).map(PathBuf::from).filter(|path| path.exists())
}

/// An empty value, as from a variable that was not set, must fail rather than loosen a check.
fn path_even_if_empty(value: Option<Value>) -> Result<Option<PathBuf>> {
    match value {
        Some(value) if value.is("") => Ok(Some(PathBuf::new())),
        Some(value) => value.path(),
        None => Ok(None),
    }
}
