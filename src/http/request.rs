//! What a protocol layer asks for.

use std::sync::Arc;

use crate::base::url::Url;
use crate::transport::Upload;

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// A read that begins a conversation, and so may be redirected by default.
    Initial,
    /// A read of a file that may well not exist, so that being told so is no fault.
    Search,
    /// Any other request that changes nothing on the server.
    Read,
    /// A request that must not be repeated while it is in doubt.
    Write,
}

#[derive(Clone)]
pub struct Request {
    pub url: Url,
    /// What `url` is a part of. Credentials are asked for under this name.
    pub base: Url,
    pub purpose: Purpose,
    pub accept: &'static str,
    /// Off where byte offsets must refer to the file itself.
    pub accepts_compression: bool,
    pub headers: Vec<(&'static str, String)>,
    /// A request with a body and its content type is a POST.
    pub body: Option<(&'static str, Arc<Upload>)>,
}

impl Request {
    pub fn get(base: &Url, tail: &str, purpose: Purpose) -> crate::base::error::Result<Self> {
        Ok(Self {
            url: base.append(tail)?,
            base: base.clone(),
            purpose,
            accept: "*/*",
            accepts_compression: true,
            headers: Vec::new(),
            body: None,
        })
    }

    pub fn header(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.headers.push((name, value.into()));
        self
    }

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

    pub(super) fn method(&self) -> http::Method {
        if self.body.is_some() { http::Method::POST } else { http::Method::GET }
    }

    pub(super) fn upload(&self) -> Option<&Arc<Upload>> {
        self.body.as_ref().map(|(_, upload)| upload)
    }
}
