//! Which proxy to use for which host, by the rules of git and curl.

use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;

use bstr::ByteSlice;
use serde::{Deserialize, Serialize};

use super::lookup::Lookup;
use super::tls::TlsSettings;
use crate::base::error::{Error, Result};
use crate::base::url::{ENCODING_HINT, Endpoint, Origin, UrlParts, UserInfo, anonymize, blame_host};
use crate::os::text;

/// Holds the proxies' URLs as written, with any password. A bad one is an error only once it is chosen.
pub struct ProxySettings {
    for_http: Option<Vec<u8>>,
    for_https: Option<Vec<u8>>,
    no_proxy: String,
    /// `None` lets the proxy's challenge decide.
    pub auth_scheme: Option<&'static str>,
    pub tls: TlsSettings,
}

/// `Display` leaves out the login.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Proxy {
    pub kind: ProxyKind,
    pub endpoint: Endpoint,
    /// The host and port as written, under which its credential is filed.
    pub written_host: Vec<u8>,
    /// The path of a local socket to dial in place of `endpoint`, for SOCKS only.
    pub socket: Option<PathBuf>,
    /// From the proxy's URL. It is never serialized.
    #[serde(skip)]
    pub login: Option<UserInfo>,
}

/// With `Socks4a` and `Socks5h` the proxy looks up the server's name, and with `Socks4` and `Socks5` we do.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum ProxyKind {
    Http,
    Https,
    Socks4,
    Socks4a,
    Socks5,
    Socks5h,
}

const SCHEMES: [(&str, ProxyKind); 7] = [
    ("http", ProxyKind::Http),
    ("https", ProxyKind::Https),
    ("socks4", ProxyKind::Socks4),
    ("socks", ProxyKind::Socks4),
    ("socks4a", ProxyKind::Socks4a),
    ("socks5", ProxyKind::Socks5),
    ("socks5h", ProxyKind::Socks5h),
];

impl ProxySettings {
    pub(super) fn resolve(lookup: &Lookup<'_>) -> Result<Self> {
        let first_set = |names: &[&str]| names.iter().find_map(|name| lookup.variable(name));
        let (for_http, for_https) = match lookup.of_remote("proxy").or_else(|| lookup.config("http.proxy")) {
            Some(value) => (Some(value.text()?.to_vec()), Some(value.text()?.to_vec())),
            None => {
                let text =
                    |names: &[&str]| first_set(names).and_then(|value| Some(value.text().ok()?.to_vec()));
                let for_all = text(&["all_proxy", "ALL_PROXY"]);
                // Never `HTTP_PROXY`: a web request's `Proxy` header sets that for a CGI script.
                (text(&["http_proxy"]).or(for_all.clone()), text(&["https_proxy", "HTTPS_PROXY"]).or(for_all))
            }
        };
        let methods = [
            ("anyauth", None),
            ("basic", Some("Basic")),
            ("digest", Some("Digest")),
            ("negotiate", Some("Negotiate")),
            ("ntlm", Some("NTLM")),
        ];
        let method = lookup
            .variable("GIT_HTTP_PROXY_AUTHMETHOD")
            .or_else(|| lookup.of_remote("proxyAuthMethod"))
            .or_else(|| lookup.config("http.proxyAuthMethod"));
        Ok(Self {
            for_http,
            for_https,
            no_proxy: match first_set(&["no_proxy", "NO_PROXY"]) {
                Some(value) => value.string()?,
                None => String::new(),
            },
            auth_scheme: method.and_then(|value| value.one_of(&methods)?),
            tls: TlsSettings::for_proxy(lookup)?,
        })
    }

    /// `None` is a direct connection. The proxy of the remote `home` also serves wherever that redirects to.
    pub fn choose(&self, home: &Origin, origin: &Origin) -> Result<Option<Proxy>> {
        let given = |origin: &Origin| {
            if origin.is_https { self.for_https.as_deref() } else { self.for_http.as_deref() }
        };
        given(home)
            .or(given(origin))
            .filter(|text| !text.is_empty() && !is_exempt(&self.no_proxy, &origin.endpoint.host))
            .map(Proxy::parse)
            .transpose()
    }

    /// If `origin` goes through a proxy though an entry of `no_proxy` seems meant for it, the form that would work.
    pub fn advice_on_no_proxy(&self, home: &Origin, origin: &Origin) -> Option<String> {
        self.choose(home, origin).ok()??;
        let mut entries = self.no_proxy.split([',', ';', '|', ' ', '\t']).filter(|entry| !entry.is_empty());
        let meant = entries.find_map(|entry| {
            Some(as_meant(entry)).filter(|meant| is_exempt(meant, &origin.endpoint.host))
        })?;
        Some(format!(
            "no_proxy does not match this host, so the proxy is used; it takes no wildcard, scheme or port, \
             and commas between its entries, so write '{meant}'{}",
            if meant == "*" { " alone" } else { "" }
        ))
    }
}

impl Proxy {
    /// As in curl, the scheme defaults to `http`, and the port to 1080, or to 443 for `https`.
    pub fn parse(text: &[u8]) -> Result<Self> {
        let invalid =
            |why: &str| Error::new(format!("Invalid proxy URL '{}': {why}", anonymize(&text.to_str_lossy())));
        let parts = UrlParts::split(text).unwrap_or_else(|| UrlParts::after_scheme(b"http", text));
        let names_socket = parts.scheme.to_ascii_lowercase().starts_with(b"socks")
            && parts.host_then_port().0 == b"localhost"
            && parts.rest.starts_with(b"/");
        if parts.may_hide_password() && !names_socket {
            return Err(invalid("its password has a bare '#', '/' or '?'").hint(ENCODING_HINT));
        }
        let scheme = parts.scheme.to_str_lossy().to_ascii_lowercase();
        let Some(&(_, kind)) = SCHEMES.iter().find(|(name, _)| *name == scheme) else {
            return Err(invalid(&format!("unsupported proxy scheme '{scheme}'")));
        };
        let (host, port) = parts.host_then_port();
        let host = url::Host::parse(&host.to_str_lossy())
            .map_err(|why| blame_host(invalid("it has no valid host"), why, parts.host_and_port))?;
        let host = host.to_string().trim_matches(['[', ']']).to_owned();
        let port = match port {
            Some(digits) => digits.to_str_lossy().parse().map_err(|_| invalid("it has no valid port"))?,
            None if kind == ProxyKind::Https => 443,
            None => 1080,
        };
        let has_path = parts.rest.iter().any(|byte| *byte != b'/');
        if has_path && kind.speaks_http() {
            return Err(invalid("only SOCKS proxies support paths"));
        }
        if has_path && host != "localhost" {
            return Err(invalid("host must be localhost if a path is present"));
        }
        let decoded = || text::from_git(&Vec::from_iter(percent_encoding::percent_decode(parts.rest)));
        Ok(Self {
            kind,
            endpoint: Endpoint { host, port },
            written_host: parts.host_and_port.to_vec(),
            socket: has_path.then(|| decoded().into()),
            login: parts.user_info(),
        })
    }

    pub fn scheme(&self) -> &'static str {
        SCHEMES.iter().find(|(_, kind)| *kind == self.kind).map_or("http", |(name, _)| name)
    }
}

impl ProxyKind {
    /// `false` for SOCKS.
    pub fn speaks_http(self) -> bool {
        matches!(self, Self::Http | Self::Https)
    }
}

impl fmt::Display for Proxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.socket {
            Some(path) => write!(f, "{}://localhost{}", self.scheme(), path.display()),
            None => write!(f, "{}://{}", self.scheme(), self.endpoint),
        }
    }
}

/// `no_proxy` as curl reads it: a lone `*`, domains with what is below them, addresses and ranges.
fn is_exempt(no_proxy: &str, host: &str) -> bool {
    let address = host.parse::<IpAddr>().ok();
    let host = host.trim_end_matches('.');
    let covers = |entry: &str| match address {
        Some(address) => {
            let entry = entry.replace(['[', ']'], "");
            entry.parse() == Ok(address)
                || entry.parse::<ipnet::IpNet>().is_ok_and(|net| net.contains(&address))
        }
        None => host
            .strip_suffix(&entry.trim_matches('.').to_ascii_lowercase())
            .is_some_and(|above| above.is_empty() || above.ends_with('.')),
    };
    no_proxy == "*" || no_proxy.split([',', ' ', '\t']).any(covers)
}

/// An entry of `no_proxy` in one of the forms that browsers and Java take, as curl would need it.
fn as_meant(entry: &str) -> String {
    let bytes = entry.trim_matches(['"', '\'']).as_bytes();
    let parts = UrlParts::split(bytes).unwrap_or_else(|| UrlParts::after_scheme(b"", bytes));
    let host = parts.host_then_port().0.to_str_lossy();
    match host.strip_suffix(".*").map(|start| Vec::from_iter(start.trim_end_matches(".*").split('.'))) {
        Some(numbers) if numbers.len() < 4 => {
            format!("{}{}/{}", numbers.join("."), ".0".repeat(4 - numbers.len()), 8 * numbers.len())
        }
        _ if host == "*" => host.into(),
        _ => host.trim_start_matches('*').to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_proxy_follows_curl() {
        for (list, host, exempt) in [
            ("*", "a.test", true),
            ("x,*", "a.test", false),
            ("", "a.test", false),
            ("A.test", "git.a.test", true),
            (".a.test.", "a.test", true),
            ("b.test, a.test", "a.test.", true),
            ("a.test", "ba.test", false),
            ("*.a.test", "git.a.test", false),
            ("a.test:443", "a.test", false),
            ("127.0.0.0/8", "127.1.2.3", true),
            ("0.0.1", "127.0.0.1", false),
            ("::1", "::1", true),
            ("fd00::/8", "fd12::1", true),
        ] {
            assert_eq!(is_exempt(list, host), exempt, "{list} {host}");
        }
    }

    #[test]
    fn an_entry_that_curl_does_not_take_has_a_form_that_it_does() {
        for (entry, meant) in [
            ("*.corp.test", ".corp.test"),
            ("https://git.corp.test:8443/", "git.corp.test"),
            ("10.*.*.*", "10.0.0.0/8"),
            ("192.168.*", "192.168.0.0/16"),
            ("\"corp.test\"", "corp.test"),
            ("*", "*"),
        ] {
            assert_eq!(as_meant(entry), meant);
        }
    }

    #[test]
    fn scheme_and_port_have_curls_defaults() {
        for (text, shown) in [
            ("proxy.test", "http://proxy.test:1080"),
            ("u:p@proxy.test:80/", "http://proxy.test:80"),
            ("HTTPS://proxy.test", "https://proxy.test:443"),
            ("socks://[::1]:9", "socks4://[::1]:9"),
            ("socks5h://localhost/run/a%20b", "socks5h://localhost/run/a b"),
        ] {
            assert_eq!(Proxy::parse(text.as_bytes()).unwrap().to_string(), shown);
        }
    }
}
