//! The authentication schemes: how each turns a credential into a header.

use base64::prelude::{BASE64_STANDARD, Engine};
use http::HeaderValue;
use zeroize::Zeroizing;

use super::challenge::Challenges;
use super::digest::DigestSession;
use super::gssapi::SecurityContext;
use crate::base::error::{Context, Error, Result};
use crate::base::secret::{Login, Secret};
use crate::settings::Delegation;

/// A credential in the scheme that will carry it. Every variant holds a secret.
pub enum Method {
    Basic(Login),
    Digest(Login, DigestSession),
    /// A scheme and value that a credential helper gave ready-made, such as a bearer token.
    Token(HeaderValue),
    Negotiate {
        context: SecurityContext,
        /// The token for the next request. With `None`, that request starts a new context.
        unsent: Option<Secret>,
    },
}

impl Method {
    /// The strongest offered scheme that takes a password. `None` if there is none that we can answer.
    pub fn with_password(login: Login, challenges: &Challenges) -> Option<Self> {
        match digest_session(challenges) {
            Some(session) => Some(Self::Digest(login, session)),
            None => challenges.offers("Basic").then_some(Self::Basic(login)),
        }
    }

    /// Fails if either holds a character that a header cannot.
    pub fn token(scheme: &Secret, token: &Secret) -> Result<Self> {
        header_value(&[scheme.expose(), b" ", token.expose()]).map(Self::Token)
    }

    /// Makes the first token at once, so it may block on the KDC, and fails if there is no ticket.
    pub fn negotiate(host: &str, delegation: Delegation) -> Result<Self> {
        let mut context = SecurityContext::new(host, delegation)?;
        Ok(Self::Negotiate { unsent: Some(context.step(&[])?), context })
    }

    /// `None` for a token and for Negotiate.
    pub fn login(&self) -> Option<&Login> {
        match self {
            Self::Basic(login) | Self::Digest(login, _) => Some(login),
            _ => None,
        }
    }

    /// Equal for two methods that offer the same secret in the same scheme. It holds that secret. `None` for Negotiate.
    pub fn identity(&self) -> Option<Secret> {
        let parts: [&[u8]; 3] = match self {
            Self::Basic(login) => [b"Basic", login.user.expose(), login.password.expose()],
            Self::Digest(login, _) => [b"Digest", login.user.expose(), login.password.expose()],
            Self::Token(value) => [b"", b"", value.as_bytes()],
            Self::Negotiate { .. } => return None,
        };
        Some(Secret::new(parts.join(&0)))
    }

    /// A secret value for one request, whose target is `uri`. Digest and Negotiate need a new one for each.
    pub fn header(&mut self, method: &str, uri: &str) -> Result<HeaderValue> {
        let encoded = |scheme: &[u8], bytes: &[u8]| {
            header_value(&[scheme, Zeroizing::new(BASE64_STANDARD.encode(bytes)).as_bytes()])
        };
        match self {
            Self::Token(value) => Ok(value.clone()),
            Self::Basic(Login { user, password }) => {
                encoded(b"Basic ", Secret::new([user.expose(), b":", password.expose()].concat()).expose())
            }
            Self::Digest(login, session) => {
                let mut nonce = [0; 18];
                getrandom::fill(&mut nonce).context("cannot get random bytes")?;
                header_value(&[session.answer(login, method, uri, &BASE64_STANDARD.encode(nonce)).expose()])
            }
            // A server may take each token only once, so each request gets a new context.
            Self::Negotiate { context, unsent } => {
                let token = match unsent.take() {
                    Some(token) => token,
                    None => context.restart()?,
                };
                encoded(b"Negotiate ", token.expose())
            }
        }
    }

    /// Takes up a challenge that carries the exchange on, rather than refusing it.
    /// `false` means that the credential was refused. `has_worked` says whether it had been accepted before.
    pub fn continue_with(&mut self, challenges: &Challenges, has_worked: bool) -> bool {
        match self {
            Self::Basic(_) | Self::Token(_) => false,
            // Not every server marks an old nonce as stale.
            Self::Digest(_, session) => match digest_session(challenges) {
                Some(new) if new.is_stale || has_worked => {
                    *session = new;
                    true
                }
                _ => false,
            },
            Self::Negotiate { context, unsent } => {
                let from_server = challenges
                    .parameters_of("Negotiate")
                    .find_map(|token| BASE64_STANDARD.decode(token).ok().filter(|token| !token.is_empty()));
                *unsent = from_server.and_then(|token| context.step(&token).ok());
                unsent.is_some()
            }
        }
    }
}

/// The server lists its Digest challenges in order of preference (RFC 7616, 3.7).
fn digest_session(challenges: &Challenges) -> Option<DigestSession> {
    challenges.parameters_of("Digest").find_map(DigestSession::new)
}

fn header_value(parts: &[&[u8]]) -> Result<HeaderValue> {
    let mut value = HeaderValue::from_bytes(Secret::new(parts.concat()).expose())
        .map_err(|_| Error::new("the credential contains a control character"))?;
    value.set_sensitive(true);
    Ok(value)
}
