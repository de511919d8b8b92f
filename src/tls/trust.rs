//! The certificates that the user or the system trusts. Only those that a chain names are parsed,
//! and the folder is read only if the file does not do.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use bstr::ByteSlice;

use super::certificate::Certificate;
use super::pem::{self, Bundle};
use crate::base::error::{Context, Error, Result};
use crate::base::text_file;
use crate::settings::tls::TlsSettings;

const MOST_INTERMEDIATES: usize = 8;

#[derive(Debug)]
pub struct TrustStore {
    from_file: Bundle,
    file: Option<PathBuf>,
    folders: Vec<PathBuf>,
    from_both: OnceLock<Bundle>,
}

impl TrustStore {
    /// Reads the CA file alone. Fails if that cannot be read, or if it holds no certificate and there is no folder.
    pub fn open(settings: &TlsSettings) -> Result<Self> {
        let setting = format!("{}CAInfo", settings.key_prefix);
        let read = |path: &Path| -> Result<Bundle> {
            let problem = format!("Problem with the SSL CA cert '{}'", path.display());
            let bundle = pem::bundle(text_file::read_bytes(path).context(&problem)?);
            if bundle.trusted.is_empty() && bundle.distrusted.is_empty() && settings.ca_folders.is_empty() {
                return Err(Error::new(format!("{problem}: it holds no certificate")));
            }
            Ok(bundle)
        };
        let from_file = settings.ca_file.as_deref().map(read).transpose();
        Ok(Self {
            from_file: from_file
                .map_err(|error| error.hint(format!("check {setting} and its variable")))?
                .unwrap_or_default(),
            file: settings.ca_file.clone(),
            folders: settings.ca_folders.clone(),
            from_both: OnceLock::new(),
        })
    }

    /// Whether there is neither a CA file nor a folder.
    pub fn has_no_place(&self) -> bool {
        self.file.is_none() && self.folders.is_empty()
    }

    /// Empty if there is no CA file.
    pub fn in_file(&self) -> &Bundle {
        &self.from_file
    }

    /// The first call blocks while it reads every file in the folder.
    pub fn in_file_and_folder(&self) -> &Bundle {
        self.from_both.get_or_init(|| {
            let mut all = self.from_file.clone();
            for bundle in
                self.folders.iter().filter(|folder| folder.is_dir()).flat_map(|folder| bundles_in(folder))
            {
                all.trusted.extend(bundle.trusted);
                all.distrusted.extend(bundle.distrusted);
            }
            all.trusted.sort_unstable();
            all.trusted.dedup();
            all
        })
    }

    /// The authorities above `leaf`, short of its root, as far as they are known here.
    /// They are found by name, and no signature is checked.
    pub fn intermediates_above(&self, leaf: &[u8]) -> Vec<Vec<u8>> {
        let mut chain: Vec<Vec<u8>> = Vec::new();
        while chain.len() < MOST_INTERMEDIATES
            && let Some(top) = Certificate::parse(chain.last().map_or(leaf, Vec::as_slice))
            && let Some(issuer) =
                issuer_in(self.in_file(), &top).or_else(|| issuer_in(self.in_file_and_folder(), &top))
            && !issuer.is_self_issued()
        {
            chain.push(issuer.der.to_vec());
        }
        chain
    }

    /// Where we looked, for an error.
    pub fn places(&self) -> String {
        let show = |paths: &[PathBuf]| match paths {
            [] => "none".into(),
            _ => Vec::from_iter(paths.iter().map(|path| path.to_string_lossy())).join(", "),
        };
        format!(
            "CAfile: {} with {} certificates, CApath: {}",
            show(self.file.as_slice()),
            self.from_file.trusted.len(),
            show(&self.folders)
        )
    }
}

/// Those of a folder's files, or that of one file. Whatever cannot be read is passed over.
pub(super) fn bundles_in(place: &Path) -> impl Iterator<Item = Bundle> + use<> {
    let entries = std::fs::read_dir(place).into_iter().flatten().flatten().map(|entry| entry.path());
    let files = entries.chain([place.to_owned()]).filter(|path| path.is_file());
    files.flat_map(|path| text_file::read_bytes(&path)).map(pem::bundle)
}

/// A current one, where an authority has been renewed under the same name.
fn issuer_in<'a>(bundle: &'a Bundle, below: &Certificate<'_>) -> Option<Certificate<'a>> {
    let name = below.x509.issuer().as_raw();
    let likely = bundle.trusted.iter().filter(|der| der.contains_str(name));
    let named = likely
        .filter_map(|der| Certificate::parse(der))
        .filter(|found| found.x509.subject().as_raw() == name);
    named.max_by_key(|found| found.x509.validity().is_valid())
}
