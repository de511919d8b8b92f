//! A reply whose head has arrived and whose body is read piece by piece, decoded.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use http::{HeaderMap, header};

use super::channel::RawBody;
use super::decode::Decoder;
use super::pace::Pace;
use super::request_id;
use super::watchdog::Watchdog;
use crate::base::deadline;
use crate::base::error::Error;
use crate::base::limits::ERROR_BODY;
use crate::base::tally::{self, ReplyMark};
use crate::base::url::Url;
use crate::fault::explain::cut_short;
use crate::fault::server_errors::limits_anonymous;
use crate::fault::{Fault, HttpResult, policy, wait};
use crate::settings::RetryOn;
use crate::trace::curl::{self, Direction};
use crate::transport::Head;

/// How long to wait for the rest of a body that we can do without.
const LEFTOVER_TIMEOUT: Duration = Duration::from_secs(3);

/// Dropping it before the end of its body can cost the connection; see [`Self::finish`].
pub struct Response {
    pub status: u16,
    /// As a status line has it, such as `HTTP/2`.
    pub version: &'static str,
    /// Where the reply came from, after any redirects.
    pub url: Url,
    pub(super) headers: HeaderMap,
    /// Whether HTTP gives the body no length, so that a cut looks like its end.
    pub(super) ends_by_close: bool,
    body: RawBody,
    watchdog: Watchdog,
    pace: Option<Rc<Pace>>,
    /// Made with the first piece, since a body that nobody reads needs none.
    decoder: Option<Decoder>,
}

impl Response {
    pub(super) fn new(head: Head, body: RawBody, url: Url, watchdog: Watchdog) -> Self {
        let version = head.version();
        let Head { status, headers, ends_by_close, .. } = head;
        let response =
            Self { status, version, url, headers, ends_by_close, body, watchdog, pace: None, decoder: None };
        response.note_as_last();
        response
    }

    fn note_as_last(&self) {
        let mark = ReplyMark { status: Some(self.status), request_id: request_id::of(&self.headers) };
        tally::update(|tally| tally.last_reply = mark);
    }

    /// Has `pace` follow this reply, which it may then end.
    pub fn report_to(&mut self, pace: &Rc<Pace>) {
        pace.begin_reply();
        self.pace = Some(pace.clone());
    }

    /// From here on, the reply is never ended for its pace.
    pub fn stop_reporting(&mut self) {
        self.pace = None;
    }

    /// The next piece of the body. A body that merely stops, where HTTP gave it no length, ends
    /// here like any other: the caller's own framing must tell whether it is whole.
    pub async fn chunk(&mut self) -> HttpResult<Option<Bytes>> {
        let decoder = match &mut self.decoder {
            Some(decoder) => decoder,
            unmade => {
                let values = self.headers.get_all(header::CONTENT_ENCODING);
                let encodings = bstr::join(",", values.iter().map(|value| value.as_bytes()));
                unmade.insert(Decoder::new(&String::from_utf8_lossy(&encodings))?)
            }
        };
        loop {
            if let Some(piece) = decoder.next_piece()? {
                return Ok(Some(piece));
            }
            if let Some(pace) = &self.pace {
                pace.check()?;
            }
            match deadline::bound(self.watchdog.guard("reading the reply", self.body.chunk())).await??? {
                Some(raw) => {
                    self.watchdog.note_bytes(raw.len() as u64);
                    tally::update(|tally| tally.bytes_received += raw.len() as u64);
                    if let Some(pace) = &self.pace {
                        pace.note_bytes(raw.len() as u64, self.watchdog.waited());
                    }
                    curl::data(Direction::Receive, &raw);
                    decoder.feed(raw);
                }
                None if decoder.is_mid_stream() => return Err(cut_short()),
                None => return Ok(None),
            }
        }
    }

    /// Reads the end of a body that has said all that it had to, so that its connection is reused.
    /// It gives up after a few pieces or seconds, and ignores any fault.
    pub async fn finish(&mut self) {
        let drain = async {
            for _ in 0..4 {
                self.chunk().await.ok()??;
            }
            Some(())
        };
        let _ = tokio::time::timeout(LEFTOVER_TIMEOUT, drain).await;
    }

    pub(super) fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }

    /// Whether its head alone says that another try could go better.
    pub(super) fn is_transient_failure(&self) -> bool {
        let cause = policy::cause_of_status(self.status, wait::requested(&self.headers, self.status), false);
        Fault::new(cause, "").is_transient()
    }

    pub fn is_web_page(&self) -> bool {
        matches!(self.content_type().as_str(), "text/html" | "application/xhtml+xml")
    }

    /// Whether it has a `Set-Cookie` header, taken up or not.
    pub fn sets_cookie(&self) -> bool {
        self.headers.contains_key(header::SET_COOKIE)
    }

    /// The media type, in lower case and without parameters. Empty if there is none.
    pub fn content_type(&self) -> String {
        let mut kind = self.full_content_type().split(';').next().unwrap_or_default().to_ascii_lowercase();
        kind.retain(|character| !character.is_whitespace());
        kind
    }

    /// As in curl, the last one that is not empty counts.
    fn full_content_type(&self) -> &str {
        let values = self.headers.get_all(header::CONTENT_TYPE).into_iter().rev();
        values
            .filter_map(|value| str::from_utf8(value.as_bytes()).ok())
            .find(|text| !text.is_empty())
            .unwrap_or_default()
    }

    /// The first, if there are several.
    pub(super) fn header(&self, name: &str) -> Option<&[u8]> {
        self.headers.get(name).map(|value| value.as_bytes())
    }

    /// The same, but empty if it is missing or not UTF-8.
    pub(super) fn text_header(&self, name: &str) -> &str {
        self.header(name).and_then(|value| str::from_utf8(value).ok()).unwrap_or_default()
    }

    /// Reads what there is of an error's body, which also frees the connection for reuse.
    pub(super) async fn into_status_error(mut self, retry_on: &RetryOn) -> Fault {
        let mut body = Vec::new();
        let read = async {
            while body.len() < ERROR_BODY.most as usize
                && let Ok(Some(chunk)) = self.chunk().await
            {
                body.extend_from_slice(&chunk);
            }
        };
        let _ = tokio::time::timeout(LEFTOVER_TIMEOUT, read).await;
        body.truncate(ERROR_BODY.most as usize);

        let text = (self.content_type() == "text/plain").then(|| self.decode_text(&body));
        // Any web page may have a link to sign in.
        let invites_login = !self.is_web_page() && limits_anonymous(&body);
        let error = Error::new(format!("The requested URL returned error: {}", self.status));
        let (status, wait) = (self.status, wait::requested(&self.headers, self.status));
        let is_named = retry_on.has_status(status) || retry_on.has_text_in(&body);
        let cause = policy::cause_of_status(status, wait, is_named);
        // A parallel request may have had its reply since.
        self.note_as_last();
        let mut fault = Fault::with_cause(cause, error.with_server_text(text));
        fault.retry_after = wait;
        fault.invites_login = invites_login;
        fault
    }

    fn decode_text(&self, body: &[u8]) -> String {
        let content_type = self.full_content_type().to_ascii_lowercase();
        let named = (content_type.split(';'))
            .find_map(|parameter| parameter.trim().strip_prefix("charset="))
            .and_then(|label| Encoding::for_label(label.trim_matches('"').as_bytes()));
        let likely = if str::from_utf8(body).is_ok() { UTF_8 } else { WINDOWS_1252 };
        named.unwrap_or(likely).decode(body).0.trim().to_owned()
    }
}
