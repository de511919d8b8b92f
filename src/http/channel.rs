//! One exchange with one origin: through the keeper if there is one, and otherwise on our own connections.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Version, header};

use super::admission::Admission;
use super::quota::Slot;
use super::request::{Purpose, Request};
use super::watchdog::Watchdog;
use crate::base::tally;
use crate::base::url::Url;
use crate::fault::HttpResult;
use crate::persist::wire::Heeds;
use crate::persist::{Relay, SharedExchange, SharedRoute};
use crate::trace::curl::{self, Direction};
use crate::transport::{Head, Pool, ReplyBody, version_name};

const AWAITING: &str = "waiting for the reply";

/// Both ways to one origin.
pub struct Channel {
    pub pool: Pool,
    /// Tried first, with `http.persist`.
    pub shared: Option<SharedRoute>,
}

/// A reply's body, not yet decoded.
pub struct RawBody {
    source: Source,
    /// Held until the body has ended, or is dropped.
    slot: Option<Slot>,
}

enum Source {
    Own(ReplyBody),
    Shared(SharedExchange),
}

impl Channel {
    /// Sends `request` to `url` once, with exactly these `headers` and its length, when `admission` lets it.
    /// It returns once the reply's head has come, whatever the status.
    pub async fn exchange(
        &self,
        request: &Request,
        url: &Url,
        mut headers: HeaderMap,
        admission: &Admission,
        watchdog: &mut Watchdog,
    ) -> HttpResult<(Head, RawBody)> {
        let (method, upload) = (request.method(), request.upload());
        if let Some(length) = upload.and_then(|upload| upload.length()) {
            headers.insert(header::CONTENT_LENGTH, length.into());
        }
        let (is_safe, mut heeds) = (request.purpose != Purpose::Write, admission.heeds);
        let (slot, relayed) = loop {
            let slot = admission.admit(url).await?;
            let Some(shared) = &self.shared else { break (slot, None) };
            match Box::pin(shared.start(&method, url, &headers, upload, is_safe, heeds)).await {
                None => break (slot, None),
                Some(Relay::Sent(exchange)) => break (slot, Some(exchange)),
                // It goes through the quota again, or all that were held back would go together.
                Some(Relay::HeldBack(turn)) => {
                    drop(slot);
                    admission.wait_in_line(Box::pin(turn.wait())).await;
                    heeds = Heeds::Nothing;
                }
            }
        };
        tally::update(|tally| {
            tally.requests += 1;
            tally.last_reply.request_id = None;
        });
        let (head, source) = if let Some(mut exchange) = relayed {
            self.trace_request(request, url, headers, exchange.is_http2);
            let head = watchdog.guard(AWAITING, exchange.head()).await??;
            (head, Source::Shared(exchange))
        } else {
            let connecting = Box::pin(self.pool.begin(&method, url, &headers, upload));
            let begun = watchdog.guard_connecting(connecting).await?;
            self.trace_request(request, url, headers, begun.is_http2());
            let (head, body) = watchdog.guard(AWAITING, Box::pin(begun.reply())).await??;
            (head, Source::Own(body))
        };
        if curl::is_on() {
            let headers = curl::header_lines(&head.headers, head.version() != "HTTP/2");
            curl::head(Direction::Receive, &head.status_line, &headers);
        }
        Ok((head, RawBody { source, slot }))
    }

    /// Includes the headers that hyper adds.
    fn trace_request(&self, request: &Request, url: &Url, mut headers: HeaderMap, is_http2: bool) {
        if !curl::is_on() {
            return;
        }
        if let Ok(host) = HeaderValue::from_str(url.authority()) {
            headers.entry(header::HOST).or_insert(host);
        }
        if !is_http2 && request.upload().is_some_and(|upload| upload.length().is_none()) {
            headers.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
        curl::request_head(
            request.method().as_str(),
            self.pool.request_target(url),
            version_name(if is_http2 { Version::HTTP_2 } else { Version::HTTP_11 }),
            &curl::header_lines(&headers, !is_http2),
        );
    }
}

impl RawBody {
    /// `None` at the end of the body.
    pub async fn chunk(&mut self) -> HttpResult<Option<Bytes>> {
        let chunk = match &mut self.source {
            Source::Own(body) => body.chunk().await,
            Source::Shared(exchange) => exchange.chunk().await,
        };
        self.slot.take_if(|_| !matches!(chunk, Ok(Some(_))));
        chunk
    }
}
