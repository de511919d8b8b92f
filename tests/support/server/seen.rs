//! A request as the server got it, for scripts and assertions.

use std::time::Instant;

use bstr::ByteSlice;
use bytes::Bytes;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Discovery,
    LsRefs,
    Fetch,
    Archive,
    /// The empty push that comes before a large one.
    Probe,
    Push,
    File,
}

#[derive(Clone, Debug)]
pub struct Seen {
    pub method: String,
    /// With any port, under either version of HTTP.
    pub host: String,
    pub target: String,
    pub headers: http::HeaderMap,
    /// Without its content encoding.
    pub body: Bytes,
    pub is_http2: bool,
    pub connection: u64,
    /// The first bytes on the connection, as they came.
    pub opening: String,
    pub at: Instant,
}

impl Seen {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| str::from_utf8(value.as_bytes()).unwrap())
    }

    pub fn has(&self, text: &str) -> bool {
        self.body.contains_str(text)
    }

    /// The packets before the body's first flush, each with its length.
    fn first_packets(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.body[..];
        std::iter::from_fn(move || {
            let length = usize::from_str_radix(rest.get(..4)?.to_str().ok()?, 16).ok()?;
            rest.split_off(..length).filter(|_| length > 4)
        })
    }

    /// The names of the refs that a push would change.
    pub fn pushed_refs(&self) -> Vec<String> {
        let name = |packet: &[u8]| {
            let name = packet.split(|byte| b" \0\n".contains(byte)).nth(2)?;
            name.starts_with(b"refs/").then(|| name.to_str_lossy().into_owned())
        };
        self.first_packets().filter(|_| self.kind() == Kind::Push).filter_map(name).collect()
    }

    pub(super) fn with_first_commands(&self, count: usize) -> Self {
        let shallows = self.first_packets().filter(|packet| packet[4..].starts_with(b"shallow ")).count();
        let length = |count: usize| self.first_packets().take(count).map(<[u8]>::len).sum::<usize>();
        let body = [&self.body[..length(shallows + count)], &self.body[length(usize::MAX)..]].concat();
        Self { body: body.into(), ..self.clone() }
    }

    pub fn kind(&self) -> Kind {
        match self.target.split('?').next().unwrap().rsplit('/').next().unwrap() {
            "refs" => Kind::Discovery,
            "git-upload-pack" if self.has("command=ls-refs") => Kind::LsRefs,
            "git-upload-pack" => Kind::Fetch,
            "git-upload-archive" => Kind::Archive,
            "git-receive-pack" if self.header("content-length") == Some("4") => Kind::Probe,
            "git-receive-pack" => Kind::Push,
            _ => Kind::File,
        }
    }
}
