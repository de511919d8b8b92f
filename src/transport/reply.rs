//! A request that has its connection, and its reply as it comes off that connection.

use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{HeaderMap, StatusCode, Version, header};

use super::peer::{Peer, Started};
use super::upload::Upload;
use crate::fault::explain::{Phase, ends_without_close_notify};
use crate::fault::{Connection, Fault, HttpResult};

/// As large as a server's first chunk is likely to be.
const FIRST_BYTES: usize = 64 << 10;
/// A 408 that comes sooner than this is not about the request, which has had no time to be late.
const IDLE_TIMEOUT_WITHIN: Duration = Duration::from_secs(1);

/// A request that has its connection.
pub struct Begun {
    started: Started,
    under_way: UnderWay,
    upload: Option<Arc<Upload>>,
}

/// All of a reply but its body.
/// Its headers may hold cookies.
pub struct Head {
    pub status: u16,
    /// As a trace shows it, such as `HTTP/1.1 200 OK`.
    pub status_line: String,
    pub headers: HeaderMap,
    /// Whether HTTP gives the body no length, so that a cut looks like its end.
    pub ends_by_close: bool,
}

/// Not yet decoded. Its connection is busy until this is dropped.
pub struct ReplyBody {
    reply: reqwest::Response,
    ends_by_close: bool,
    received: usize,
    under_way: UnderWay,
}

/// Counts an exchange as under way, from its request to the end of its reply.
pub(super) struct UnderWay(Rc<Peer>);

impl UnderWay {
    pub fn begin(peer: Rc<Peer>) -> Self {
        peer.exchanges.update(|count| count + 1);
        Self(peer)
    }

    pub fn peer(&self) -> &Peer {
        &self.0
    }
}

impl Drop for UnderWay {
    fn drop(&mut self) {
        self.0.exchanges.update(|count| count - 1);
    }
}

impl Begun {
    /// Also tells the peer whether it speaks HTTP/2, which decides whether other requests may share it.
    pub(super) fn new(started: Started, under_way: UnderWay, upload: Option<Arc<Upload>>) -> Self {
        under_way.0.speaks_http2.set(started.client.stats().speak_http2);
        Self { started, under_way, upload }
    }

    pub fn is_http2(&self) -> bool {
        self.under_way.0.speaks_http2.get()
    }

    /// Whether the connection was open before this request.
    pub fn was_reused(&self) -> bool {
        self.started.client.stats().made == self.started.made_before
    }

    /// Gives a function that says whether anything has come over TLS since, such as the answer to a PING.
    pub fn watch_for_life(&self) -> impl Fn() -> bool + use<> {
        let records = self.started.client.records.clone();
        let before = records.get();
        move || records.get() > before
    }

    /// Sends the body, and returns once the reply's head has come. That may be before the body has all gone.
    pub async fn reply(mut self) -> HttpResult<(Head, ReplyBody)> {
        let sent_at = Instant::now();
        let mut reply = match (&mut self.started.reply).await {
            Ok(reply) => reply,
            Err(error) => {
                let is_mid_upload =
                    self.upload.as_ref().is_some_and(|upload| upload.time_since_complete().is_none());
                let fault = self.under_way.0.explain_missing_reply(&error, self.was_reused(), is_mid_upload);
                return Err(Box::pin(fault).await);
            }
        };
        let headers = std::mem::take(reply.headers_mut());
        let closes = headers
            .get(header::CONNECTION)
            .is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"close"));
        if reply.status() == StatusCode::REQUEST_TIMEOUT
            && closes
            && self.was_reused()
            && sent_at.elapsed() < IDLE_TIMEOUT_WITHIN
        {
            return Err(Fault::new(Connection::Stale, "the server has ended an idle connection"));
        }
        let ends_by_close = reply.version() < Version::HTTP_2
            && !headers.contains_key(header::CONTENT_LENGTH)
            && !headers.contains_key(header::TRANSFER_ENCODING);
        let head = Head {
            status: reply.status().as_u16(),
            status_line: status_line(&reply),
            headers,
            ends_by_close,
        };
        Ok((head, ReplyBody { reply, ends_by_close, received: 0, under_way: self.under_way }))
    }
}

impl Head {
    /// As a status line has it.
    pub fn version(&self) -> &'static str {
        let names = [Version::HTTP_2, Version::HTTP_11].map(version_name);
        names
            .into_iter()
            .find(|name| self.status_line.starts_with(name))
            .unwrap_or(version_name(Version::HTTP_10))
    }
}

impl ReplyBody {
    /// `None` at the end of the body. If HTTP gave that no length, a cut may look the same.
    pub async fn chunk(&mut self) -> HttpResult<Option<Bytes>> {
        match self.reply.chunk().await {
            Ok(Some(chunk)) => {
                self.received += chunk.len();
                Ok(Some(chunk))
            }
            Ok(None) => {
                // Lets the connection return to the pool before the next request looks there.
                tokio::task::yield_now().await;
                Ok(None)
            }
            Err(error) if self.ends_by_close && ends_without_close_notify(&error) => Ok(None),
            Err(error) => {
                let fault = self.under_way.0.explain(&error, Phase::ReadingBody);
                // What is unreadable from the start is the server's way of writing. Later on, it is damage.
                let error = fault.clone().into_error();
                let is_habit = error.needs_stock_helper().is_some() && self.received <= FIRST_BYTES;
                Err(if is_habit { error.into() } else { fault })
            }
        }
    }
}

/// As a request line or a status line has it.
pub fn version_name(version: Version) -> &'static str {
    match version {
        Version::HTTP_2 => "HTTP/2",
        Version::HTTP_11 => "HTTP/1.1",
        _ => "HTTP/1.0",
    }
}

fn status_line(reply: &reqwest::Response) -> String {
    let is_http1 = reply.version() < Version::HTTP_2;
    // Hyper keeps the reason only where it differs from the usual one.
    let reason = match reply.extensions().get::<hyper::ext::ReasonPhrase>() {
        Some(reason) => String::from_utf8_lossy(reason.as_bytes()),
        None => reply.status().canonical_reason().filter(|_| is_http1).unwrap_or_default().into(),
    };
    format!("{} {} {reason}", version_name(reply.version()), reply.status().as_u16()).trim_end().to_owned()
}
