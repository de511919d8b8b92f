//! The authentication schemes: how each turns a credential into a header.

use base64::prelude::{BASE64_STANDARD, Engine};
use http::HeaderValue;
use http_auth::{DigestClient, PasswordParams};
use zeroize::Zeroizing;

use super::challenge::Challenges;
use super::gssapi::SecurityContext;
use crate::base::error::{Error, Result, fail};
use crate::base::secret::Secret;
use crate::settings::Delegation;

#[derive(Clone, Debug, PartialEq)]
pub struct Login {
    pub user: Secret,
    pub password: Secret,
}

pub enum Method {
    Basic(Login),
    Digest(Login, Box<DigestClient>),
    /// A scheme and value that a credential helper gave ready-made, such as a bearer token.
    Token(HeaderValue),
    Negotiate {
        context: SecurityContext,
        unsent: Option<Secret>,
    },
}

impl Method {
    /// The strongest offered scheme that takes a password.
    pub fn with_password(login: Login, challenges: &Challenges) -> Option<Self> {
        match digest_client(challenges) {
            Some(client) => Some(Self::Digest(login, client)),
            None => challenges.offers("Basic").then_some(Self::Basic(login)),
        }
    }

    pub fn token(scheme: &Secret, token: &Secret) -> Result<Self> {
        header_value(&[scheme.expose(), b" ", token.expose()]).map(Self::Token)
    }

    pub fn negotiate(host: &str, delegation: Delegation) -> Result<Self> {
        let mut context = SecurityContext::new(host, delegation)?;
        Ok(Self::Negotiate { unsent: Some(context.step(&[])?), context })
    }

    pub fn login(&self) -> Option<&Login> {
        match self {
            Self::Basic(login) | Self::Digest(login, _) => Some(login),
            _ => None,
        }
    }

    pub fn header(&mut self, method: &str, uri: &str) -> Result<HeaderValue> {
        let encoded = |scheme: &[u8], bytes: &[u8]| {
            header_value(&[scheme, Zeroizing::new(BASE64_STANDARD.encode(bytes)).as_bytes()])
        };
        match self {
            Self::Token(value) => Ok(value.clone()),
            Self::Basic(Login { user, password }) => {
                encoded(b"Basic ", Secret::new([user.expose(), b":", password.expose()].concat()).expose())
            }
            Self::Digest(Login { user, password }, client) => {
                let (Ok(username), Ok(password)) =
                    (str::from_utf8(user.expose()), str::from_utf8(password.expose()))
                else {
                    fail!("Digest authentication needs a user name and password in UTF-8");
                };
                let body = (method != "POST").then_some(&[][..]);
                // The library's own error would repeat the user name, which may be a token.
                match client.respond(&PasswordParams { username, password, uri, method, body }) {
                    Ok(answer) => header_value(&[answer.as_bytes()]),
                    Err(_) => Err(Error::new("cannot answer the server's Digest challenge").stock_only()),
                }
            }
            // A server may take each token only once, so each request gets a new context.
            Self::Negotiate { context, unsent } => {
                encoded(b"Negotiate ", unsent.take().map_or_else(|| context.restart(), Ok)?.expose())
            }
        }
    }

    /// Takes up a challenge that carries the exchange on, rather than refusing it.
    pub fn continue_with(&mut self, challenges: &Challenges, has_worked: bool) -> bool {
        match self {
            Self::Basic(_) | Self::Token(_) => false,
            // Not every server marks an old nonce as stale.
            Self::Digest(_, client) => (digest_client(challenges).filter(|new| new.stale() || has_worked))
                .map(|new| *client = new)
                .is_some(),
            Self::Negotiate { context, unsent } => {
                *unsent = (challenges.parameters_of("Negotiate"))
                    .find_map(|token| BASE64_STANDARD.decode(token).ok().filter(|token| !token.is_empty()))
                    .and_then(|token| context.step(&token).ok());
                unsent.is_some()
            }
        }
    }
}

/// The server lists its Digest challenges in order of preference (RFC 7616, 3.7).
fn digest_client(challenges: &Challenges) -> Option<Box<DigestClient>> {
    challenges.parameters_of("Digest").find_map(|parameters| {
        let challenge = format!("Digest {parameters}");
        DigestClient::try_from(http_auth::parse_challenges(&challenge).ok()?.first()?).ok().map(Box::new)
    })
}

fn header_value(parts: &[&[u8]]) -> Result<HeaderValue> {
    let mut value = HeaderValue::from_bytes(Secret::new(parts.concat()).expose())
        .map_err(|_| Error::new("the credential contains a control character"))?;
    value.set_sensitive(true);
    Ok(value)
}
