//! Whether `http.<url>.*` applies to a URL, and how closely, by the rules in git-config(1).

use bstr::ByteSlice;

use crate::base::secret::Secret;
use crate::base::url::UrlParts;

/// A closer match compares as greater: by host first, then path, then user.
/// The default is that of a key with no URL, which every match outranks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Specificity {
    host_length: usize,
    path_length: usize,
    names_user: bool,
}

/// A URL in the form that is compared.
pub struct MatchUrl {
    scheme: Vec<u8>,
    user: Option<Secret>,
    host: Vec<u8>,
    port: Option<u16>,
    /// With its query, and without a final slash.
    path: Vec<u8>,
}

impl MatchUrl {
    /// `None` for a missing scheme, a bad port or escape, or a `..` above the root.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let parts = UrlParts::split(text)?;
        let scheme = parts.scheme.to_ascii_lowercase();
        let (host, port) = parts.host_then_port();
        let port = match (port, &scheme[..]) {
            (Some(digits), _) => Some(digits.to_str().ok()?.parse().ok()?),
            (None, b"http") => Some(80),
            (None, b"https") => Some(443),
            (None, _) => None,
        };
        let host = host.to_ascii_lowercase();
        Some(Self {
            scheme,
            user: parts.user_info().map(|info| info.user),
            host: host.strip_suffix(b".").unwrap_or(&host).to_vec(),
            port,
            path: normalize_path(parts.rest)?,
        })
    }

    /// `None` if `pattern` does not apply, or is no URL.
    pub fn matches(&self, pattern: &[u8]) -> Option<Specificity> {
        let pattern = Self::parse(pattern)?;
        let below = self.path.strip_prefix(&pattern.path[..])?;
        let applies = pattern.scheme == self.scheme
            && pattern.port == self.port
            && (pattern.user.is_none() || pattern.user == self.user)
            && host_matches(&pattern.host, &self.host)
            && matches!(below, [] | [b'/', ..]);
        applies.then_some(Specificity {
            host_length: pattern.host.len(),
            path_length: pattern.path.len() + 1,
            names_user: pattern.user.is_some(),
        })
    }
}

/// `*` stands for exactly one label.
fn host_matches(pattern: &[u8], host: &[u8]) -> bool {
    let (pattern, host) = (pattern.split_str("."), host.split_str("."));
    pattern.clone().count() == host.clone().count()
        && pattern.zip(host).all(|(wanted, label)| wanted == b"*" || wanted == label)
}

fn normalize_path(rest: &[u8]) -> Option<Vec<u8>> {
    let (path, query) = rest.split_at(rest.find_byteset("?#").unwrap_or(rest.len()));
    let mut segments: Vec<Vec<u8>> = Vec::new();
    for segment in path.split_str("/").skip(1) {
        let segment = normalize_escapes(segment)?;
        match &segment[..] {
            b"." => {}
            b".." => {
                segments.pop()?;
            }
            _ => segments.push(segment),
        }
    }
    segments.insert(0, Vec::new());
    let mut normal = [segments.join(&b'/'), normalize_escapes(query)?].concat();
    normal.pop_if(|last| *last == b'/');
    Some(normal)
}

/// Decodes every escape, except those whose plain form would mean something else in a URL.
fn normalize_escapes(text: &[u8]) -> Option<Vec<u8>> {
    let mut pieces = text.split_str("%");
    let mut normal = pieces.next()?.to_vec();
    for piece in pieces {
        let (hex, rest) = piece.split_at_checked(2)?;
        let digit = |at: usize| (hex[at] as char).to_digit(16);
        match (digit(0)? * 16 + digit(1)?) as u8 {
            byte if b"%:/?#[]@!$&'()*+,;=".contains(&byte) => normal.extend(format!("%{byte:02X}").bytes()),
            byte => normal.push(byte),
        }
        normal.extend_from_slice(rest);
    }
    Some(normal)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn closeness(pattern: &str) -> Option<Specificity> {
        MatchUrl::parse(b"https://me@git.example.com/a/b%2fc.git/").unwrap().matches(pattern.as_bytes())
    }

    #[test]
    fn patterns_apply_by_scheme_host_port_path_and_user() {
        for (pattern, applies) in [
            ("https://git.example.com", true),
            ("HTTPS://GIT.example.com:443/", true),
            ("https://*.example.com/a", true),
            ("https://me@git.example.com/x/../%61/./b%2Fc.git", true),
            ("http://git.example.com", false),
            ("https://git.example.com:444", false),
            ("https://*.com", false),
            ("https://example.com", false),
            ("https://you@git.example.com", false),
            ("https://git.example.com/a/b", false),
            ("https://git.example.com/A", false),
            ("git.example.com", false),
        ] {
            assert_eq!(closeness(pattern).is_some(), applies, "{pattern}");
        }
    }

    #[test]
    fn host_outranks_path_which_outranks_user() {
        let rising = [
            "https://*.example.com/a",
            "https://git.example.com",
            "https://me@git.example.com",
            "https://git.example.com/a",
        ];
        assert!(rising.map(closeness).is_sorted_by(|a, b| a < b));
    }
}
