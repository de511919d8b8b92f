//! What a protocol layer asks for.

use std::sync::Arc;

use crate::base::error::Result;
use crate::base::url::Url;
use crate::transport::Upload;

/// Decides whether a request may be redirected or repeated, and how long its reply may be silent.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// A read that begins a conversation, and so may be redirected by default.
    Initial,
    /// A read of a file that may well not exist, so that being told so is no fault.
    Search,
    /// A request of a fetch, to a smart server that has let us list its refs or capabilities.
    Query,
    /// Only finds out whether the server is there, so any status of the server's is its answer.
    Knock,
    /// Any other request that changes nothing on the server.
    Read,
    /// A request that must not be repeated while it is in doubt.
    Write,
}

/// Can be sent many times. Its clones share one body, so only one of them may be under way.
#[derive(Clone)]
pub struct Request {
    pub url: Url,
    /// What `url` is a part of. Credentials are asked for under this name.
    pub base: Url,
    pub purpose: Purpose,
    /// The value of `Accept`.
    pub accept: &'static str,
    /// Off where byte offsets must refer to the file itself.
    pub accepts_compression: bool,
    /// Leaves out the login that the server has asked for.
    pub withholds_login: bool,
    /// Each name must be in lower case. They follow every redirect, so none may hold a secret.
    pub headers: Vec<(&'static str, String)>,
    /// A request with a body and its content type is a POST.
    pub body: Option<(&'static str, Arc<Upload>)>,
    /// For a body that is compressed: the same without that, for a server that turns out to refuse it.
    pub plain_body: Option<Arc<Upload>>,
}

impl Request {
    /// `tail` is added to `base` as text, with no slash between.
    pub fn get(base: &Url, tail: &str, purpose: Purpose) -> Result<Self> {
        Ok(Self {
            url: base.append(tail)?,
            base: base.clone(),
            purpose,
            accept: "*/*",
            accepts_compression: true,
            withholds_login: false,
            headers: Vec::new(),
            body: None,
            plain_body: None,
        })
    }

    /// `name` must be in lower case, or sending panics.
    pub fn header(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.headers.push((name, value.into()));
        self
    }

    /// Asks caches on the way not to answer from their copies.
    pub fn uncached(self) -> Self {
        self.header("pragma", "no-cache")
    }

    /// What `base` has become if the request was redirected to `url`, where that can be told.
    pub fn base_at(&self, url: &Url) -> Option<Url> {
        if *url == self.url {
            Some(self.base.clone())
        } else {
            url.without_tail(self.url.tail_after(&self.base)?)
        }
    }

    /// Unlike a clone, this can be under way at the same time.
    pub(super) fn duplicate(&self) -> Result<Self> {
        let body = match &self.body {
            Some((kind, upload)) => Some((*kind, upload.duplicate()?)),
            None => None,
        };
        Ok(Self { body, plain_body: None, ..self.clone() })
    }

    /// The same request with its plain body, if it has one.
    pub(super) fn uncompressed(&self) -> Option<Self> {
        let body = (self.body.as_ref()?.0, self.plain_body.clone()?);
        let mut plain = Self { body: Some(body), plain_body: None, ..self.clone() };
        plain.headers.retain(|(name, _)| *name != "content-encoding");
        Some(plain)
    }

    pub(super) fn method(&self) -> http::Method {
        if self.body.is_some() { http::Method::POST } else { http::Method::GET }
    }

    pub(super) fn upload(&self) -> Option<&Arc<Upload>> {
        self.body.as_ref().map(|(_, upload)| upload)
    }
}
