//! What a script can have the server do with a request.

use std::sync::Arc;

use crate::support::backend::Answer;

/// How a reply stops early.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum End {
    Close,
    Reset,
    Stall,
    /// HTTP says that all is well.
    Cleanly,
    StreamReset,
    GoAway,
    /// An HTTP/2 stream is reset with this code.
    Code(h2::Reason),
}

pub type Rewrite = Arc<dyn Fn(&mut Answer, Vec<u8>) -> Vec<u8> + Send + Sync>;

#[derive(Clone)]
pub enum Act {
    Pass,
    Reply(u16, Vec<(String, String)>, Vec<u8>),
    /// The real reply, from memory if the same request has had one.
    Remembered,
    /// No reply at all.
    Break(End),
    /// The real reply, up to this many bytes of its body.
    Cut(usize, End),
    /// The real reply, at 3 KB/s from this byte on for so many seconds.
    Crawl(usize, u32),
    /// The backend does its work, and then this happens instead of its reply.
    AfterWork(Box<Act>),
    /// The backend begins its work, and after this long the client gets this, as from a gateway.
    Meanwhile(std::time::Duration, Box<Act>),
    /// This happens after so long.
    Late(std::time::Duration, Box<Act>),
    /// The backend gets a push with only this many of its commands, and then this happens.
    Partly(usize, Box<Act>),
    /// A 200 with this much of a body.
    Unfinished(Vec<u8>, End),
    /// Changes the real reply's head, and gives its new body.
    Rewrite(Rewrite),
    /// Like `Rewrite`, but gives all the bytes to write on an HTTP/1 connection before it closes.
    Raw(Rewrite),
    /// A 200 with these headers and this start, then the last part over and over.
    Endless(Vec<(String, String)>, Vec<u8>, Vec<u8>),
}

pub fn owned(headers: &[(&str, &str)]) -> Vec<(String, String)> {
    Answer::of(0, headers, "").headers
}

impl Act {
    pub fn status(status: u16, headers: &[(&str, &str)]) -> Self {
        Self::Reply(status, owned(headers), Vec::new())
    }

    pub fn typed(status: u16, content_type: &str, body: impl Into<Vec<u8>>) -> Self {
        Self::Reply(status, owned(&[("content-type", content_type)]), body.into())
    }

    pub fn rewrite(rewrite: impl Fn(&mut Answer, Vec<u8>) -> Vec<u8> + Send + Sync + 'static) -> Self {
        Self::Rewrite(Arc::new(rewrite))
    }

    pub fn raw(rewrite: impl Fn(&mut Answer, Vec<u8>) -> Vec<u8> + Send + Sync + 'static) -> Self {
        Self::Raw(Arc::new(rewrite))
    }

    pub fn while_at_work(self, milliseconds: u64) -> Self {
        Self::Meanwhile(std::time::Duration::from_millis(milliseconds), Box::new(self))
    }

    pub fn late(self, milliseconds: u64) -> Self {
        Self::Late(std::time::Duration::from_millis(milliseconds), Box::new(self))
    }

    pub fn after_work(self) -> Self {
        Self::AfterWork(Box::new(self))
    }
}
