//! URLs with their user and password split off, so that neither can be printed or sent by accident.

use std::fmt;

use bstr::ByteSlice;
use percent_encoding::{AsciiSet, percent_decode, percent_encode};
use serde::{Deserialize, Serialize};

use super::error::{Error, Result, fail};
use super::secret::{self, REDACTED, Secret};

/// A backslash would be read as a slash; bytes past ASCII are always encoded.
const UNSENDABLE: &AsciiSet = &AsciiSet::EMPTY.add(b' ').add(b'\\');

pub const ENCODING_HINT: &str = "percent-encode special characters in a user name, password or path, such as '#' as %23, '/' as %2F and '?' as %3F";

/// The user and password of a URL, percent-decoded once. A user name may well be a token.
#[derive(Clone, Debug, PartialEq)]
pub struct UserInfo {
    pub user: Secret,
    /// `None` if no colon follows the user. An empty password is `Some`.
    pub password: Option<Secret>,
}

/// Any `scheme://[userinfo@]host[:port][rest]`, cut up but not yet judged.
pub struct UrlParts<'a> {
    pub scheme: &'a [u8],
    userinfo: Option<&'a [u8]>,
    pub host_and_port: &'a [u8],
    /// The path, query and fragment. The query may hold a secret.
    pub rest: &'a [u8],
}

impl<'a> UrlParts<'a> {
    /// `None` unless `text` begins with a scheme and `://`.
    pub fn split(text: &'a [u8]) -> Option<Self> {
        let (scheme, after) = text.split_once_str("://")?;
        let is_scheme_byte = |byte: &u8| byte.is_ascii_alphanumeric() || b"+-.".contains(byte);
        (!scheme.is_empty() && scheme.iter().all(is_scheme_byte)).then(|| Self::after_scheme(scheme, after))
    }

    /// Cuts up what follows `://`, or text that has no scheme of its own.
    pub fn after_scheme(scheme: &'a [u8], after: &'a [u8]) -> Self {
        let (authority, rest) = after.split_at(after.find_byteset("/?#").unwrap_or(after.len()));
        let (userinfo, host_and_port) = match authority.rsplit_once_str("@") {
            Some((userinfo, host_and_port)) => (Some(userinfo), host_and_port),
            None => (None, authority),
        };
        Self { scheme, userinfo, host_and_port, rest }
    }

    /// `None` if there is no `@` before the host.
    pub fn user_info(&self) -> Option<UserInfo> {
        let decode = |part: &[u8]| Secret::new(percent_decode(part).collect::<Vec<u8>>());
        let mut halves = self.userinfo?.splitn_str(2, ":").map(decode);
        Some(UserInfo { user: halves.next().unwrap_or_default(), password: halves.next() })
    }

    /// Whether an `@` after the host may be the end of a login with a bare `/`, `?` or `#`, whose start has been
    /// taken for the host or the port.
    pub fn may_hide_password(&self) -> bool {
        let has_colon = self.userinfo.is_some_and(|userinfo| userinfo.contains(&b':'))
            || (self.host_and_port.contains(&b':') && !self.host_and_port.starts_with(b"["));
        self.rest
            .rsplit_once_str("@")
            .is_some_and(|(before, _)| has_colon || before.find_byteset(":#").is_some())
    }

    /// The host, with its brackets if it has any, and the port's digits if there are any.
    pub fn host_then_port(&self) -> (&'a [u8], Option<&'a [u8]>) {
        match self.host_and_port.rsplit_once_str(":") {
            Some((host, port)) if !port.contains(&b']') => (host, Some(port).filter(|port| !port.is_empty())),
            _ => (self.host_and_port, None),
        }
    }
}

/// A host and port to connect to. An IPv6 host has no brackets here.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Endpoint {
    pub host: String,
    pub port: u16,
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.host.contains(':') {
            write!(f, "[{}]:{}", self.host, self.port)
        } else {
            write!(f, "{}:{}", self.host, self.port)
        }
    }
}

/// The scope of a credential: it never goes to another scheme, host or port.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Origin {
    pub is_https: bool,
    pub endpoint: Endpoint,
}

/// An http or https URL without user or password. `Display` masks its query's values, and `Debug` does not.
#[derive(Clone, Debug)]
pub struct Url {
    /// As it was written, which is how git shows it and files its credentials.
    text: String,
    parsed: url::Url,
}

impl Url {
    /// Gives any user and password back beside the URL. An error shows the URL through [`anonymize`].
    pub fn parse(text: &[u8]) -> Result<(Self, Option<UserInfo>)> {
        let shown = || anonymize(&text.to_str_lossy());
        let Some(parts) = UrlParts::split(text) else {
            fail!("url has no scheme: {}", shown());
        };
        let scheme = parts.scheme.to_str_lossy().to_ascii_lowercase();
        if scheme != "http" && scheme != "https" {
            fail!("Protocol \"{scheme}\" not supported or disabled");
        }
        let malformed = |why: &dyn fmt::Display| {
            Error::new(format!("malformed URL '{}': {why}", shown())).hint(ENCODING_HINT)
        };
        if text.iter().any(u8::is_ascii_control) {
            return Err(malformed(&"it contains a control character"));
        }
        let host = match parts.host_and_port.to_str() {
            Ok(host) if !host.is_empty() && !host.contains(['\\', ' ']) => host,
            _ => return Err(malformed(&"it has no valid host")),
        };
        let text = format!("{scheme}://{host}{}", percent_encode(parts.rest, UNSENDABLE));
        let parsed =
            url::Url::parse(&text).map_err(|why| blame_host(malformed(&why), why, parts.host_and_port))?;
        Ok((Self { text, parsed }, parts.user_info()))
    }

    /// [`Self::parse`] for a URL that the user wrote, whose password may not be encoded. One that cannot be a
    /// repository's is then refused. Of one that can, the part in doubt is [concealed](secret::conceal).
    pub fn parse_typed(text: &[u8]) -> Result<(Self, Option<UserInfo>)> {
        let Some(parts) = UrlParts::split(text).filter(UrlParts::may_hide_password) else {
            return Self::parse(text);
        };
        let before_at = parts.rest.rsplit_once_str("@").unwrap_or_default().0;
        if before_at.contains(&b'#') || before_at.starts_with(b"?") {
            let shown = anonymize(&text.to_str_lossy());
            return Err(Error::new(format!("malformed URL '{shown}': its password has a bare '#' or '?'"))
                .hint(ENCODING_HINT));
        }
        let (url, login) = Self::parse(text).map_err(Error::past_hand_over)?;
        secret::conceal(url.texts_in_doubt());
        Ok((url, login))
    }

    /// Each form in which a message may show its host, its port, or its path up to the last `@`.
    fn texts_in_doubt(&self) -> Vec<(String, String)> {
        let Endpoint { host, port } = self.origin().endpoint;
        let written = UrlParts::after_scheme(b"", &self.text.as_bytes()[self.scheme().len() + 3..]);
        let mut texts = Vec::new();
        for path in [&*written.rest.to_str_lossy(), self.path_and_query()] {
            let masked = mask_query(path.rsplit_once('@').unwrap_or_default().0);
            texts.push(match masked.contains('?') {
                true => (masked.trim_end_matches(REDACTED).to_owned(), "/?".into()),
                false => (masked + "@", format!("/{REDACTED}@")),
            });
        }
        let port = written.host_then_port().1.map(|_| port.to_string());
        let hosts = [written.host_and_port.to_str_lossy().into_owned(), host];
        let leads = [
            (&["//", "ost: ", "ost ", "to ", "'", "CONNECT "][..], &hosts[..]),
            (&[":", "port "], port.as_slice()),
        ];
        for (leads, values) in leads {
            let pairs = values.iter().flat_map(|value| leads.iter().map(move |lead| (lead, value)));
            texts.extend(pairs.map(|(lead, value)| (format!("{lead}{value}"), format!("{lead}{REDACTED}"))));
        }
        texts
    }

    /// The slash goes at the end of the text, even after a query.
    pub fn with_trailing_slash(self) -> Result<Self> {
        if self.text.ends_with('/') { Ok(self) } else { self.append("/") }
    }

    /// Adds `tail` as text, which is how git builds its request URLs.
    pub fn append(&self, tail: &str) -> Result<Self> {
        Ok(Self::parse(format!("{}{tail}", self.text).as_bytes())?.0)
    }

    /// What [`Self::append`] added to `base` to make this URL.
    pub fn tail_after(&self, base: &Self) -> Option<&str> {
        self.text.strip_prefix(&base.text)
    }

    /// Undoes [`Self::append`]. `None` unless it ends in `tail` and what is left has the same origin.
    pub fn without_tail(&self, tail: &str) -> Option<Self> {
        let base = self.text.strip_suffix(tail)?;
        let (base, _) = Self::parse(base.as_bytes()).ok()?;
        (base.origin() == self.origin()).then_some(base)
    }

    /// Where a link or a `Location` header leads from here.
    pub fn resolve(&self, reference: &[u8]) -> Result<(Self, Option<UserInfo>)> {
        let reference = percent_encode(reference, UNSENDABLE).to_string();
        let mut target = self.parsed.join(&reference).map_err(|why| {
            blame_host(
                Error::new(format!("malformed URL '{}'", anonymize(&reference))),
                why,
                reference.as_bytes(),
            )
        })?;
        target.set_fragment(None);
        if !matches!(target.scheme(), "http" | "https") {
            fail!("Protocol \"{}\" not supported or disabled", target.scheme());
        }
        let (url, login) = Self::parse(target.as_str().as_bytes())?;
        // Logins are filed under the host as it is spelt, and the normal form has dropped a default port.
        let written = match reference.strip_prefix("//") {
            Some(after) => Some(UrlParts::after_scheme(b"", after.as_bytes())),
            None => UrlParts::split(reference.as_bytes()).or_else(|| UrlParts::split(self.text.as_bytes())),
        };
        let host = written.map(|parts| parts.host_and_port.to_str_lossy()).unwrap_or_default();
        let spelt = format!("{}://{}{}", url.scheme(), host.trim_end_matches(':'), url.path_and_query());
        let spelt = Self::parse(spelt.as_bytes()).ok().map(|(spelt, _)| spelt).filter(|spelt| *spelt == url);
        Ok((spelt.unwrap_or(url), login))
    }

    /// `http` or `https`, in lower case.
    pub fn scheme(&self) -> &str {
        self.parsed.scheme()
    }

    pub fn origin(&self) -> Origin {
        let host = self.parsed.host_str().unwrap_or_default();
        Origin {
            is_https: self.scheme() == "https",
            endpoint: Endpoint {
                host: host.trim_matches(['[', ']']).to_owned(),
                port: self.parsed.port_or_known_default().unwrap_or_default(),
            },
        }
    }

    /// The value of the `Host` header.
    pub fn authority(&self) -> &str {
        &self.parsed[url::Position::BeforeHost..url::Position::AfterPort]
    }

    /// Still percent-encoded.
    pub fn path(&self) -> &str {
        self.parsed.path()
    }

    /// The target of a request. The query is not masked.
    pub fn path_and_query(&self) -> &str {
        &self.parsed[url::Position::BeforePath..url::Position::AfterQuery]
    }

    pub fn has_query(&self) -> bool {
        self.parsed.query().is_some()
    }

    /// With the host and port spelt as they were given. The query is not masked, so this is not for messages.
    pub fn as_written(&self) -> &str {
        &self.text
    }

    /// The normal form, by which URLs are compared. It prints its query unmasked.
    pub fn as_parsed(&self) -> &url::Url {
        &self.parsed
    }
}

impl PartialEq for Url {
    fn eq(&self, other: &Self) -> bool {
        self.parsed == other.parsed
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&mask_query(&self.text))
    }
}

/// Marks `error` as `stock_only` if it is about a host that curl may take: one with an IPv6 zone, or a name that
/// the URL standard forbids.
pub fn blame_host(error: Error, why: url::ParseError, host: &[u8]) -> Error {
    use url::ParseError::{IdnaError, InvalidIpv4Address, InvalidIpv6Address};
    match why {
        IdnaError | InvalidIpv4Address => error.stock_only(),
        InvalidIpv6Address if host.contains(&b'%') => error.stock_only(),
        _ => error,
    }
}

/// Makes text that may be a URL, even a broken one, safe to show.
///
/// A password with a bare `/` or `?` hides where the host begins, so where there may be one, all
/// up to the last `@` goes.
pub fn anonymize(text: &str) -> String {
    let (scheme, rest) =
        text.split_at(UrlParts::split(text.as_bytes()).map_or(0, |parts| parts.scheme.len() + 3));
    let parts = UrlParts::after_scheme(b"", rest.as_bytes());
    let searched = if parts.may_hide_password() {
        rest
    } else if parts.userinfo.is_some() {
        rest.split('?').next().unwrap_or(rest)
    } else {
        ""
    };
    let host_start = searched.rfind('@').map_or(0, |at| at + 1);
    // What follows may be the rest of a query.
    if rest[..host_start].contains('?') {
        return format!("{scheme}{REDACTED}");
    }
    // What follows may well be no host, so it must not look like one.
    let mark =
        if host_start > rest.len() - parts.rest.len() { format!("{REDACTED}@") } else { String::new() };
    mask_query(&format!("{scheme}{mark}{}", &rest[host_start..]))
}

/// Signed URLs carry their secret in the query, where git itself only ever puts `service`.
/// Each value is masked but that of `service`. Names stay, but an item without `=` may be a token.
pub fn mask_query(text: &str) -> String {
    let Some((before, query)) = text.split_once('?') else {
        return text.to_owned();
    };
    let mask = |pair: &str| match pair.split_once('=') {
        Some((name, _)) if name != "service" => format!("{name}={REDACTED}"),
        None if !pair.is_empty() => REDACTED.to_owned(),
        _ => pair.to_owned(),
    };
    let pairs: Vec<String> = query.split('&').map(mask).collect();
    format!("{before}?{}", pairs.join("&"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn url(text: &str) -> Url {
        Url::parse(text.as_bytes()).unwrap().0
    }

    #[test]
    fn user_and_password_are_decoded_once_and_split_off() {
        let (url, info) = Url::parse(b"https://a%40b:p%2540:x@host:443/r%2Fs").unwrap();
        let info = info.unwrap();
        assert_eq!(info.user.expose(), b"a@b");
        assert_eq!(info.password.unwrap().expose(), b"p%40:x");
        assert_eq!(url.to_string(), "https://host:443/r%2Fs");
        assert_eq!((url.authority(), url.path()), ("host", "/r%2Fs"));
    }

    #[test]
    fn a_backslash_cannot_move_the_host() {
        assert_eq!(url("https://good.test\\@other.test/").authority(), "other.test");
        let (target, _) = url("https://good.test/a").resolve(b"/\\other.test/").unwrap();
        assert_eq!(target.authority(), "good.test");
    }

    #[test]
    fn errors_do_not_repeat_a_password() {
        for text in ["https://u:se/cret@host/", "u:secret@host", "https://u:secret@/x\n", "u:secret://x@host"]
        {
            let message = Url::parse(text.as_bytes()).unwrap_err().to_string();
            assert!(!message.contains("cret"), "{message}");
        }
    }

    #[test]
    fn a_redirect_keeps_the_host_as_it_is_spelt() {
        for (location, expected) in [
            ("https://Git.test:443/b", "https://Git.test:443/b"),
            ("//u:p@git.test:443/b#c", "https://git.test:443/b"),
            ("../b?c=http://d", "https://Home.test:443/b?c=http://d"),
            ("http://home.test:", "http://home.test/"),
        ] {
            let (target, _) = url("https://Home.test:443/a/x").resolve(location.as_bytes()).unwrap();
            assert_eq!(target.as_written(), expected);
        }
    }

    #[test]
    fn query_values_are_masked_except_the_service() {
        assert_eq!(anonymize("http://h:1/r?id=a@b&sig=c"), "http://<redacted>");
        assert_eq!(anonymize("http://h/@b?id=a@b&sig=c"), "http://h/@b?id=<redacted>&sig=<redacted>");
        assert_eq!(
            url("http://h/r?sig=abc&service=git-upload-pack").to_string(),
            "http://h/r?sig=<redacted>&service=git-upload-pack"
        );
    }

    #[test]
    fn a_query_shows_only_its_names_and_the_service() {
        assert_eq!(mask_query("/a?token&sig=x&service=y"), format!("/a?{REDACTED}&sig={REDACTED}&service=y"));
    }
}
