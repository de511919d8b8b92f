//! One cookie: its two text forms, and where it may go (RFC 6265).

use std::net::IpAddr;

use bstr::ByteSlice;

use crate::base::date;
use crate::base::secret::Secret;
use crate::base::url::{Origin, Url};

const HTTP_ONLY: &[u8] = b"#HttpOnly_";

/// Its value is a secret, which `Debug` masks. Each `now` here is in seconds since 1970.
#[derive(Debug, PartialEq)]
pub struct Cookie {
    name: Vec<u8>,
    value: Secret,
    domain: String,
    includes_subdomains: bool,
    /// Without a final slash, so the root is empty.
    path: String,
    is_secure: bool,
    is_http_only: bool,
    /// Seconds since 1970, or 0 for a session cookie.
    expires: i64,
}

/// A line of a cookie file, in Netscape's format or as a `Set-Cookie` header.
#[derive(Debug, PartialEq)]
pub enum Line {
    Cookie(Cookie),
    /// Also a blank line, or another header.
    Comment,
    /// Malformed, or a cookie that could not be sent safely.
    Unreadable,
}

impl Line {
    /// A header line without a domain is for `host`, where curl would send it everywhere.
    pub fn parse(line: &[u8], host: &str, now: i64) -> Self {
        let line = line.trim_ascii_start();
        let cookie = match line.split_once_str(":") {
            Some((name, value)) if name.eq_ignore_ascii_case(b"set-cookie") => {
                Cookie::from_header(value, host, "", now)
            }
            // A dump of reply headers is a valid cookie file.
            Some((name, _)) if !line.contains(&b'\t') && !name.contains(&b' ') => return Self::Comment,
            _ if line.is_empty() || line.starts_with(b"HTTP/") => return Self::Comment,
            _ if line.starts_with(b"#") && !line.starts_with(HTTP_ONLY) => return Self::Comment,
            _ => Cookie::from_netscape(line),
        };
        cookie.filter(Cookie::is_sendable).map_or(Self::Unreadable, Self::Cookie)
    }
}

impl Cookie {
    /// A cookie that `url` sets, unless it has no right to.
    pub fn from_server(header: &[u8], url: &Url, now: i64) -> Option<Self> {
        let origin = url.origin();
        let host = &origin.endpoint.host;
        let folder = url.path().rsplit_once('/').map_or("", |(folder, _)| folder);
        let mut cookie = Self::from_header(header, host, folder, now)?;
        if cookie.includes_subdomains
            && (cookie.domain.parse::<IpAddr>().is_ok() || psl::domain_str(&cookie.domain).is_none())
        {
            cookie.includes_subdomains = false;
        }
        let keeps_prefix_rules = if cookie.name.starts_with(b"__Host-") {
            cookie.is_secure && !cookie.includes_subdomains && cookie.path.is_empty()
        } else {
            cookie.is_secure || !cookie.name.starts_with(b"__Secure-")
        };
        let is_allowed = cookie.covers(host) && (!cookie.is_secure || is_secure(&origin));
        (is_allowed && keeps_prefix_rules && cookie.is_sendable()).then_some(cookie)
    }

    fn from_header(header: &[u8], host: &str, default_path: &str, now: i64) -> Option<Self> {
        let mut parts = header.split_str(";");
        let (name, value) = parts.next()?.split_once_str("=")?;
        let mut cookie = Self {
            name: name.trim_ascii().to_vec(),
            value: Secret::new(value.trim_ascii()),
            domain: host.to_owned(),
            includes_subdomains: false,
            path: default_path.to_owned(),
            is_secure: false,
            is_http_only: false,
            expires: 0,
        };
        let mut max_age: Option<i64> = None;
        for attribute in parts {
            let attribute = attribute.to_str_lossy();
            let (name, value) = attribute.split_once('=').unwrap_or((&attribute, ""));
            let value = value.trim().trim_matches('"');
            match name.trim().to_ascii_lowercase().as_str() {
                "domain" if !value.is_empty() => {
                    cookie.domain = value.trim_start_matches('.').to_ascii_lowercase();
                    cookie.includes_subdomains = true;
                }
                "path" if value.starts_with('/') => cookie.path = value.trim_end_matches('/').to_owned(),
                "secure" => cookie.is_secure = true,
                "httponly" => cookie.is_http_only = true,
                "expires" => cookie.expires = parse_date(value).map_or(0, |date| date.max(1)),
                "max-age" => max_age = value.parse().ok(),
                _ => {}
            }
        }
        if let Some(age) = max_age {
            cookie.expires = now.saturating_add(age).max(1);
        }
        Some(cookie)
    }

    fn from_netscape(line: &[u8]) -> Option<Self> {
        let unmarked = line.strip_prefix(HTTP_ONLY);
        let fields: Vec<&[u8]> = unmarked.unwrap_or(line).trim_ascii_end().split_str("\t").collect();
        let ([domain, subdomains, path, secure, expires, name], value @ ([] | [_])) =
            fields.split_first_chunk()?
        else {
            return None;
        };
        Some(Self {
            name: name.to_vec(),
            value: Secret::new(value.concat()),
            domain: domain.to_str().ok()?.trim_start_matches('.').to_ascii_lowercase(),
            includes_subdomains: subdomains.eq_ignore_ascii_case(b"TRUE"),
            path: path.to_str().ok()?.trim_end_matches('/').to_owned(),
            is_secure: secure.eq_ignore_ascii_case(b"TRUE"),
            is_http_only: unmarked.is_some(),
            // Browser exports may add a fraction of a second.
            expires: expires.to_str().ok()?.split('.').next()?.parse::<i64>().ok()?.max(0),
        })
    }

    /// In Netscape's format, with its newline. The value is in the clear.
    pub fn to_line(&self) -> Vec<u8> {
        let flag = |is_set: bool| if is_set { "TRUE" } else { "FALSE" };
        let scope = format!(
            "{}{}\t{}\t{}\t{}\t{}\t",
            if self.includes_subdomains { "." } else { "" },
            self.domain,
            flag(self.includes_subdomains),
            if self.path.is_empty() { "/" } else { &self.path },
            flag(self.is_secure),
            self.expires,
        );
        let mark = if self.is_http_only { HTTP_ONLY } else { b"" };
        [mark, scope.as_bytes(), &self.name, b"\t", self.value.expose(), b"\n"].concat()
    }

    /// Whether it can stand in a header and in a file without adding a field or a line to either.
    fn is_sendable(&self) -> bool {
        let parts = [&self.name[..], self.value.expose(), self.domain.as_bytes(), self.path.as_bytes()];
        !self.name.is_empty() && !parts.into_iter().flatten().any(u8::is_ascii_control)
    }

    /// Whether its domain, path and `Secure` flag allow this request. Expiry is not checked.
    pub fn is_for(&self, origin: &Origin, path: &str) -> bool {
        self.covers(&origin.endpoint.host)
            && (!self.is_secure || is_secure(origin))
            && path.strip_prefix(&self.path).is_some_and(|below| below.is_empty() || below.starts_with('/'))
    }

    fn covers(&self, host: &str) -> bool {
        host.strip_suffix(&self.domain).is_some_and(|above| {
            above.is_empty()
                || (self.includes_subdomains && above.ends_with('.') && host.parse::<IpAddr>().is_err())
        })
    }

    /// Whether the two have one name, path and reach. It does not tell which is newer.
    pub fn replaces(&self, other: &Self) -> bool {
        (&self.name, &self.domain, &self.path) == (&other.name, &other.domain, &other.path)
            && self.includes_subdomains == other.includes_subdomains
    }

    /// Never true of a session cookie.
    pub fn is_expired(&self, now: i64) -> bool {
        self.expires != 0 && self.expires <= now
    }

    /// Curl puts the higher first in a header, and a server that gets two of one name often takes the first.
    pub fn rank(&self) -> [usize; 3] {
        [self.path.len(), self.domain.len(), self.name.len()]
    }

    /// `name=value`, in the clear.
    pub fn pair(&self) -> Vec<u8> {
        [&self.name[..], b"=", self.value.expose()].concat()
    }
}

/// Like browsers and curl, this counts the local machine as a secure channel.
fn is_secure(origin: &Origin) -> bool {
    origin.is_https || ["localhost", "127.0.0.1", "::1"].contains(&origin.endpoint.host.as_str())
}

/// Cookie dates often have dashes where HTTP's have spaces.
fn parse_date(text: &str) -> Option<i64> {
    let date = date::parse(text).or_else(|| date::parse(&text.replacen('-', " ", 2)))?;
    Some(jiff::Timestamp::try_from(date).ok()?.as_second())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn url(text: &str) -> Url {
        Url::parse(text.as_bytes()).unwrap().0
    }

    fn reaches(header: &str, target: &str) -> bool {
        let cookie = Cookie::from_server(header.as_bytes(), &url("https://git.example.co.uk/a/b"), 1000);
        cookie.is_some_and(|cookie| {
            !cookie.is_expired(1000) && cookie.is_for(&url(target).origin(), url(target).path())
        })
    }

    #[test]
    fn a_cookie_goes_only_where_its_setter_may_send_it() {
        for (header, target, expected) in [
            ("a=1", "http://git.example.co.uk/a/c", true),
            ("a=1", "https://git.example.co.uk/ab", false),
            ("a=1", "https://sub.git.example.co.uk/a", false),
            ("a=1; Domain=.example.co.uk; Path=/", "https://www.example.co.uk/", true),
            ("a=1; Domain=co.uk; Path=/", "https://other.co.uk/", false),
            ("a=1; Domain=other.test; Path=/", "https://other.test/", false),
            ("a=1; Secure", "http://git.example.co.uk/a", false),
            ("a=1; Max-Age=0", "https://git.example.co.uk/a", false),
            ("a=1; Expires=Thu, 01-Jan-1970 00:00:05 GMT", "https://git.example.co.uk/a", false),
            ("a=1; Max-Age=9223372036854775807", "https://git.example.co.uk/a", true),
            ("__Host-a=1; Path=/", "https://git.example.co.uk/a", false),
            ("a=1\tTRUE", "https://git.example.co.uk/a", false),
        ] {
            assert_eq!(reaches(header, target), expected, "{header} to {target}");
        }
    }
}
