//! Whether git's own helper would trust the system's store of authorities, CA files, or both.

use super::lookup::Lookup;
use crate::base::console::warning;
use crate::base::error::Result;
use crate::os::trust::StoreRole;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trusted {
    Files,
    Store,
    Both,
}

/// `http.sslBackend`, where git has a choice of them.
#[derive(Clone, Copy, PartialEq)]
pub enum TlsBackend {
    Unnamed,
    OpenSsl,
    /// With the value of `http.schannelUseSSLCAInfo`.
    Schannel {
        takes_ca_file: bool,
    },
}

impl TlsBackend {
    pub fn resolve(lookup: &Lookup<'_>, role: StoreRole) -> Result<Self> {
        let name = lookup.config("http.sslBackend").filter(|_| role == StoreRole::InPlaceOfFiles);
        Ok(match name {
            Some(name) if name.is("schannel") => Self::Schannel {
                takes_ca_file: lookup.boolean("http.schannelUseSSLCAInfo")?.unwrap_or(false),
            },
            // Curl takes any letter case, but git knows Schannel only by the spelling above.
            Some(name) if name.text()?.eq_ignore_ascii_case(b"openssl") => Self::OpenSsl,
            _ => Self::Unnamed,
        })
    }

    /// For a name that changes nothing here.
    pub fn warn_if_ignored(self, lookup: &Lookup<'_>) -> Result<()> {
        if let Some(name) =
            lookup.config("http.sslBackend").filter(|name| self == Self::Unnamed && !name.is("rustls"))
        {
            warning(format_args!(
                "ignoring http.sslBackend={}: this helper always uses rustls",
                name.string()?
            ));
        }
        Ok(())
    }

    /// `has_own_curl` is for a git that brings its own libcurl, which knows nothing of the store.
    pub fn trusted(self, role: StoreRole, names_ca_file: bool, has_own_curl: bool) -> Trusted {
        match (role, self) {
            (StoreRole::BesideFiles, _) if !has_own_curl => Trusted::Both,
            (StoreRole::InPlaceOfFiles, Self::Schannel { takes_ca_file: false }) => Trusted::Store,
            (StoreRole::InPlaceOfFiles, Self::Schannel { .. } | Self::Unnamed) if !names_ca_file => {
                Trusted::Store
            }
            _ => Trusted::Files,
        }
    }
}

#[cfg(test)]
mod tests {
    use StoreRole::*;
    use TlsBackend::*;
    use Trusted::*;

    use super::*;

    #[test]
    fn each_system_trusts_what_its_git_does() {
        for (role, backend, has_own_curl, without_and_with_ca_file) in [
            (Absent, Unnamed, false, [Files, Files]),
            (BesideFiles, Unnamed, false, [Both, Both]),
            (BesideFiles, Unnamed, true, [Files, Files]),
            (InPlaceOfFiles, Schannel { takes_ca_file: false }, false, [Store, Store]),
            (InPlaceOfFiles, Schannel { takes_ca_file: true }, false, [Store, Files]),
            (InPlaceOfFiles, Unnamed, false, [Store, Files]),
            (InPlaceOfFiles, OpenSsl, false, [Files, Files]),
        ] {
            let trusted =
                [false, true].map(|names_ca_file| backend.trusted(role, names_ca_file, has_own_curl));
            assert_eq!(trusted, without_and_with_ca_file);
        }
    }
}
