//! Digest authentication (RFC 7616), on bytes: realms and user names are not always ASCII.

use aws_lc_rs::digest::{SHA256, SHA512_256, digest};
use bstr::ByteSlice;
use md5::{Digest as _, Md5};

use super::challenge::parameter;
use crate::base::secret::{Login, Secret};

#[derive(Clone, Copy)]
enum Hash {
    Md5,
    Sha256,
    Sha512_256,
}

/// One challenge, and how often it has been answered.
pub struct DigestSession {
    realm: Vec<u8>,
    nonce: Vec<u8>,
    opaque: Option<Vec<u8>>,
    algorithm: Option<Vec<u8>>,
    hash: Hash,
    has_session_key: bool,
    /// `None` for a server from before RFC 2617.
    protection: Option<&'static str>,
    hashes_user: bool,
    count: u32,
    /// The server says that only the last nonce was too old, so the same login may be sent again.
    pub is_stale: bool,
}

impl DigestSession {
    /// `None` for a challenge that we cannot answer.
    pub fn new(parameters: &[u8]) -> Option<Self> {
        let get = |name: &str| parameter(parameters, name);
        let is_true = |name: &str| get(name).is_some_and(|value| value.eq_ignore_ascii_case(b"true"));
        let algorithm = get("algorithm").unwrap_or(b"md5".to_vec()).to_ascii_lowercase();
        let session_hash = algorithm.strip_suffix(b"-sess");
        let protection = match get("qop") {
            // A session key needs our nonce, which only an answer with a `qop` carries.
            None if session_hash.is_some() => return None,
            None => None,
            Some(offered) => Some(["auth", "auth-int"].into_iter().find(|known| {
                offered.split_str(",").any(|word| word.trim_ascii().eq_ignore_ascii_case(known.as_bytes()))
            })?),
        };
        Some(Self {
            realm: get("realm").unwrap_or_default(),
            nonce: get("nonce")?,
            opaque: get("opaque"),
            algorithm: get("algorithm"),
            hash: match session_hash.unwrap_or(&algorithm) {
                b"md5" => Hash::Md5,
                b"sha-256" => Hash::Sha256,
                b"sha-512-256" => Hash::Sha512_256,
                _ => return None,
            },
            has_session_key: session_hash.is_some(),
            protection,
            hashes_user: is_true("userhash"),
            count: 0,
            is_stale: is_true("stale"),
        })
    }

    /// The header's value. `client_nonce` must be fresh and need no quoting.
    pub fn answer(&mut self, login: &Login, method: &str, uri: &str, client_nonce: &str) -> Secret {
        self.count = self.count.wrapping_add(1);
        let count = format!("{:08x}", self.count);
        let user = login.user.expose();
        let mut key = self.hex(&[user, &self.realm, login.password.expose()]);
        if self.has_session_key {
            key = self.hex(&[key.expose(), &self.nonce, client_nonce.as_bytes()]);
        }
        // Like curl, `auth-int` hashes an empty body, since a streamed one is not known yet.
        let request = match self.protection {
            Some("auth-int") => self.hex(&[method.as_bytes(), uri.as_bytes(), self.hex(&[]).expose()]),
            _ => self.hex(&[method.as_bytes(), uri.as_bytes()]),
        };
        let mut proven = vec![key.expose(), &self.nonce];
        if let Some(protection) = self.protection {
            proven.extend([count.as_bytes(), client_nonce.as_bytes(), protection.as_bytes()]);
        }
        proven.push(request.expose());

        let bare = |name: &str, value: &[u8]| [name.as_bytes(), b"=", value].concat();
        let quoted = |name: &str, value: &[u8]| {
            bare(name, &[b"\"", &value.replace("\\", "\\\\").replace("\"", "\\\"")[..], b"\""].concat())
        };
        let hashed_user = self.hashes_user.then(|| self.hex(&[user, &self.realm]));
        let fields = [
            Some(quoted("Digest username", hashed_user.as_ref().map_or(user, Secret::expose))),
            Some(quoted("realm", &self.realm)),
            Some(quoted("nonce", &self.nonce)),
            Some(quoted("uri", uri.as_bytes())),
            self.protection
                .map(|word| format!("cnonce=\"{client_nonce}\", nc={count}, qop={word}").into_bytes()),
            Some(quoted("response", self.hex(&proven).expose())),
            self.opaque.as_ref().map(|opaque| quoted("opaque", opaque)),
            self.algorithm.as_ref().map(|algorithm| bare("algorithm", algorithm)),
            self.hashes_user.then(|| bare("userhash", b"true")),
        ];
        Secret::new(bstr::join(", ", fields.into_iter().flatten()))
    }

    /// The hash of `parts` with colons between them.
    fn hex(&self, parts: &[&[u8]]) -> Secret {
        let input = Secret::new(parts.join(&b':'));
        let hash = match self.hash {
            Hash::Md5 => Md5::digest(input.expose()).to_vec(),
            Hash::Sha256 => digest(&SHA256, input.expose()).as_ref().to_vec(),
            Hash::Sha512_256 => digest(&SHA512_256, input.expose()).as_ref().to_vec(),
        };
        Secret::new(hash.iter().map(|byte| format!("{byte:02x}")).collect::<String>())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The figures of RFC 7616, 3.9.1.
    #[test]
    fn answers_match_the_specification() {
        for (algorithm, response) in [
            ("md5", "8ca523f5e9506fed4657c9700eebdbec"),
            ("SHA-256", "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1"),
        ] {
            let challenge = format!(
                "realm=\"http-auth@example.org\", qop=\"auth-int, auth\", algorithm={algorithm}, \
                 nonce=\"7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v\""
            );
            let login = Login { user: Secret::new("Mufasa"), password: Secret::new("Circle of Life") };
            let mut session = DigestSession::new(challenge.as_bytes()).unwrap();
            let answer = session.answer(
                &login,
                "GET",
                "/dir/index.html",
                "f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ",
            );
            assert!(answer.expose().contains_str(response), "{}", answer.expose().as_bstr());
        }
    }

    #[test]
    fn a_challenge_whose_answer_could_not_be_checked_is_not_answered() {
        assert!(DigestSession::new(b"nonce=n, algorithm=MD5-sess").is_none());
    }

    #[test]
    fn a_user_name_cannot_add_a_field() {
        let login = Login { user: Secret::new("é\", x=\""), password: Secret::default() };
        let answer = DigestSession::new(b"nonce=n").unwrap().answer(&login, "GET", "/", "c");
        assert!(answer.expose().starts_with("Digest username=\"é\\\", x=\\\"\", realm".as_bytes()));
    }
}
