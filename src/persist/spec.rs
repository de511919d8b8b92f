//! All that decides how a connection is made and whom it trusts. Commands share a connection only
//! if their specs, and the files that these name, are the same.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::base::error::{Context, Result, fail};
use crate::base::url::Origin;
use crate::dial::Family;
use crate::git::hasher::QuickHasher;
use crate::git::object::HashKind;
use crate::os::files::{Edition, FileId};
use crate::os::system;
use crate::settings::network::NetworkSettings;
use crate::settings::proxy::Proxy;
use crate::settings::tls::TlsSettings;

/// How to connect to one origin. It may hold a proxy's password.
#[derive(Clone, Serialize, Deserialize)]
pub struct Spec {
    pub origin: Origin,
    pub offers_http2: bool,
    pub network: NetworkSettings,
    /// How long a kept connection may give no sign of life. After a suspend, or once a firewall has forgotten it,
    /// it is silent rather than closed.
    pub longest_silence: Duration,
    /// `None` allows both IPv4 and IPv6.
    pub family: Option<Family>,
    /// `None` for an http:// origin.
    pub tls: Option<TlsSettings>,
    pub proxy: Option<ProxySpec>,
}

/// All that the keeper needs to go through a proxy.
#[derive(Clone, Serialize, Deserialize)]
pub struct ProxySpec {
    /// Its own `login` does not reach the keeper.
    pub proxy: Proxy,
    /// `None` unless the proxy itself speaks TLS.
    pub tls: Option<TlsSettings>,
    pub user_agent: Vec<u8>,
    /// The only scheme to answer. `None` lets the proxy's challenge decide.
    pub auth_scheme: Option<String>,
    /// The user and password for a tunnel. The keeper has the password only while it dials.
    pub login: Option<(Vec<u8>, Zeroizing<Vec<u8>>)>,
}

impl Spec {
    /// Makes each path absolute, and returns the name under which the keeper files such connections.
    /// That name changes whenever one of the files does, and it is another for a process that sees other files.
    /// Fails if one is a pipe or a device, which the keeper could wait on for ever.
    pub fn seal(&mut self) -> Result<String> {
        let (proxy_tls, socket) = match &mut self.proxy {
            Some(spec) => (spec.tls.as_mut(), spec.proxy.socket.as_mut()),
            None => (None, None),
        };
        let mut stamps = Vec::from(system::RESOLVER_FILES.map(|file| stamp(Path::new(file))));
        let read = self.tls.iter_mut().chain(proxy_tls).flat_map(TlsSettings::paths).map(|path| (path, true));
        for (path, is_read) in read.chain(socket.map(|path| (path, false))) {
            *path = std::path::absolute(&path).context("cannot tell where a file is")?;
            if is_read && fs::metadata(&path).is_ok_and(|state| !state.is_file() && !state.is_dir()) {
                fail!("a background process cannot read '{}', which is no plain file", path.display());
            }
            let mut files: Vec<PathBuf> =
                fs::read_dir(&path).into_iter().flatten().flatten().map(|entry| entry.path()).collect();
            files.sort_unstable();
            stamps.extend([&*path].into_iter().chain(&files).map(|file| stamp(file)));
        }
        digest(&(self, stamps))
    }
}

/// Changes whenever the file does, even if its times are then put back. `None` if it is missing or out of reach.
pub(super) fn stamp(file: &Path) -> Option<(FileId, Edition, u64)> {
    Some((FileId::of(file).ok()?, Edition::of(file).ok()?, fs::metadata(file).ok()?.len()))
}

/// A name for `value` that does not give it away.
pub fn digest(value: &impl Serialize) -> Result<String> {
    let text = Zeroizing::new(serde_json::to_vec(value).context("cannot describe the connection")?);
    let mut hasher = QuickHasher::new(HashKind::Sha256);
    hasher.update(&text);
    Ok(hasher.finish().to_string())
}
