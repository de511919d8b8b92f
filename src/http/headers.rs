//! The headers of one request, in the stock helper's order, and which of them a host may see.

use http::header::{self, HeaderMap, HeaderName, HeaderValue};

use super::request::Request;
use crate::base::error::{Context, Result};
use crate::base::secret::is_secret_header;
use crate::settings::Settings;

/// What depends on where the request is going and on what has happened so far.
/// Its values are secrets.
pub struct Hop {
    /// Whether this is the scheme, host and port that the user's settings were chosen for.
    pub is_own_origin: bool,
    pub authorization: Option<HeaderValue>,
    pub proxy_authorization: Option<HeaderValue>,
    pub cookie: Option<HeaderValue>,
}

/// The result may hold logins and cookies. `http.extraHeader` replaces our own header of the same name, but for
/// `Cookie`. Another origin gets no extra header that looks secret, and no `Host`.
pub fn assemble(settings: &Settings, request: &Request, hop: Hop) -> Result<HeaderMap> {
    let text = |value: &str| HeaderValue::from_str(value).context("cannot build a request header");
    let encodings = if request.accepts_compression { "deflate, gzip" } else { "identity" };
    let accept = HeaderValue::from_static(request.accept);
    let content_type = request.body.as_ref().map(|(kind, _)| HeaderValue::from_static(kind));
    let is_post = content_type.is_some();
    let mut own = vec![
        (header::PROXY_AUTHORIZATION, hop.proxy_authorization),
        (header::AUTHORIZATION, hop.authorization),
        (header::USER_AGENT, Some(settings.user_agent.clone()).filter(|agent| !agent.is_empty())),
        (header::ACCEPT, (!is_post).then(|| accept.clone())),
        (header::ACCEPT_ENCODING, Some(HeaderValue::from_static(encodings))),
        (header::COOKIE, hop.cookie),
        (header::CONTENT_TYPE, content_type),
        (header::ACCEPT, is_post.then_some(accept)),
        (header::ACCEPT_LANGUAGE, settings.accept_language.clone()),
    ];
    for (name, value) in &request.headers {
        own.push((HeaderName::from_static(name), Some(text(value)?)));
    }

    let may_send =
        |name: &HeaderName| hop.is_own_origin || (name != header::HOST && !is_secret_header(name.as_str()));
    let extra: Vec<_> = settings.extra_headers.iter().filter(|(name, _)| may_send(name)).cloned().collect();
    own.retain(|(name, _)| name == header::COOKIE || !extra.iter().any(|(given, _)| given == name));

    let mut headers = HeaderMap::new();
    for (name, value) in own.into_iter().chain(extra) {
        if let Some(mut value) = value {
            value.set_sensitive(is_secret_header(name.as_str()));
            headers.try_append(name, value).context("cannot build the request")?;
        }
    }
    Ok(headers)
}
