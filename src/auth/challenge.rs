//! `WWW-Authenticate` and `Proxy-Authenticate`, read leniently: a challenge that we cannot follow
//! must not hide the ones beside it.

use bstr::ByteSlice;
use http::{HeaderMap, header};

/// All that one reply offers. The names of schemes are compared without regard to case.
#[derive(Clone, Debug, Default)]
pub struct Challenges {
    /// The header values, for credential helpers.
    raw: Vec<Vec<u8>>,
    /// Each challenge's scheme, and all that follows it.
    parsed: Vec<(String, Vec<u8>)>,
}

impl Challenges {
    /// Reads the proxy's header for a 407, and the server's for any other status.
    pub fn of(headers: &HeaderMap, status: u16) -> Self {
        let name = if status == 407 { header::PROXY_AUTHENTICATE } else { header::WWW_AUTHENTICATE };
        Self::parse(headers.get_all(name).iter().map(|value| value.as_bytes()))
    }

    /// Takes the value of each header, which may hold several challenges.
    pub fn parse<'a>(values: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let mut challenges = Self::default();
        for value in values {
            let value = squeeze_blanks(value);
            for item in split_list(&value) {
                let (word, rest) = item.split_once_str(" ").unwrap_or((item, b""));
                let is_parameter = word.contains(&b'=') || rest.starts_with(b"=");
                match challenges.parsed.last_mut() {
                    Some((_, parameters)) if is_parameter => parameters.extend([b", ", item].concat()),
                    _ => challenges.parsed.push((word.to_str_lossy().into_owned(), rest.to_vec())),
                }
            }
            challenges.raw.push(value);
        }
        challenges
    }

    /// Stands in for a challenge before any has come. `is_told` passes it on to the helpers.
    pub fn assumed_basic(is_told: bool) -> Self {
        let mut challenges = Self::parse([&b"Basic"[..]]);
        if !is_told {
            challenges.raw.clear();
        }
        challenges
    }

    /// Drops every other scheme, except from [`Self::raw`]. `None` drops nothing.
    pub fn restricted_to(mut self, only: Option<&str>) -> Self {
        self.parsed.retain(|(scheme, _)| only.is_none_or(|only| scheme.eq_ignore_ascii_case(only)));
        self
    }

    /// The header values with their blanks squeezed, as credential helpers get them in `wwwauth[]`.
    pub fn raw(&self) -> &[Vec<u8>] {
        &self.raw
    }

    /// In the server's order and spelling, to show.
    pub fn schemes(&self) -> Vec<String> {
        let mut schemes: Vec<String> = self.parsed.iter().map(|(scheme, _)| scheme.clone()).collect();
        schemes.dedup();
        schemes
    }

    /// What follows the scheme's name, for each challenge of that scheme.
    pub fn parameters_of(&self, wanted: &str) -> impl Iterator<Item = &[u8]> {
        self.parsed
            .iter()
            .filter(move |(scheme, _)| scheme.eq_ignore_ascii_case(wanted))
            .map(|(_, parameters)| &parameters[..])
    }

    pub fn offers(&self, scheme: &str) -> bool {
        self.parameters_of(scheme).next().is_some()
    }

    /// Whether Basic or Digest is offered. NTLM does not count, since we do not speak it.
    pub fn takes_password(&self) -> bool {
        self.offers("Basic") || self.offers("Digest")
    }

    /// Whether NTLM or Negotiate is offered without Basic or Digest, so that a prompt would be of no use.
    pub fn rule_out_passwords(&self) -> bool {
        !self.takes_password() && (self.offers("NTLM") || self.offers("Negotiate"))
    }
}

/// The value of the parameter `wanted` in one challenge, without its quoting.
/// `None` if it is absent or its quote is not closed.
pub fn parameter(parameters: &[u8], wanted: &str) -> Option<Vec<u8>> {
    let mut pairs = split_list(parameters).into_iter().filter_map(|item| item.split_once_str("="));
    let (_, value) = pairs.find(|(name, _)| name.trim_ascii().eq_ignore_ascii_case(wanted.as_bytes()))?;
    let value = value.trim_ascii();
    let Some(quoted) = value.strip_prefix(b"\"") else {
        return Some(value.to_vec());
    };
    let mut plain = Vec::new();
    let mut bytes = quoted.iter();
    loop {
        match bytes.next()? {
            b'"' => return Some(plain),
            b'\\' => plain.extend(bytes.next()),
            byte => plain.push(*byte),
        }
    }
}

/// Makes each run of blanks outside quotes, as a folded line leaves, a single space.
fn squeeze_blanks(value: &[u8]) -> Vec<u8> {
    let mut squeezed = Vec::new();
    for (byte, is_quoted) in with_quoting(value.trim_ascii()) {
        if is_quoted || !byte.is_ascii_whitespace() {
            squeezed.push(byte);
        } else if squeezed.last() != Some(&b' ') {
            squeezed.push(b' ');
        }
    }
    squeezed
}

fn split_list(value: &[u8]) -> Vec<&[u8]> {
    let mut items = Vec::new();
    let mut start = 0;
    for (at, (byte, is_quoted)) in with_quoting(value).enumerate() {
        if byte == b',' && !is_quoted {
            items.push(value[start..at].trim_ascii());
            start = at + 1;
        }
    }
    items.push(value[start..].trim_ascii());
    items.retain(|item| !item.is_empty());
    items
}

fn with_quoting(value: &[u8]) -> impl Iterator<Item = (u8, bool)> {
    let (mut is_quoted, mut is_escaped) = (false, false);
    value.iter().map(move |&byte| {
        is_quoted ^= byte == b'"' && !is_escaped;
        is_escaped = is_quoted && byte == b'\\' && !is_escaped;
        (byte, is_quoted)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn several_challenges_share_a_header() {
        let challenges = Challenges::parse([
            &br#"Odd x="1" y, Digest realm="a, \"Basic  b", nonce = "n",Negotiate YWI="#[..],
            b"basic \t realm=x",
        ]);
        assert_eq!(challenges.schemes(), ["Odd", "Digest", "Negotiate", "basic"]);
        let digest = challenges.parameters_of("digest").next().unwrap();
        assert_eq!(parameter(digest, "realm").unwrap(), br#"a, "Basic  b"#);
        assert_eq!(parameter(digest, "NONCE").unwrap(), b"n");
        assert_eq!(challenges.parameters_of("Negotiate").next().unwrap(), b"YWI=");
        assert_eq!(challenges.raw()[1], b"basic realm=x");
    }
}
