//! Fetches a whole file, continuing by `Range` where the pieces are sure to fit.

use super::client::Client;
use super::request::Request;
use super::response::Response;
use crate::base::limits::Limit;
use crate::base::spool::Spool;
use crate::base::{date, tally};
use crate::fault::explain::cut_short;
use crate::fault::{Attempts, Cause, Fault, HttpResult, Reply};
use crate::trace::curl;

/// When bytes from an earlier reply may be kept.
#[derive(Clone, Copy)]
pub enum Continuation<'a> {
    /// A listing that is small and may change.
    Never,
    /// Only if the server vouches that the file is still the same.
    IfUnchanged,
    /// The caller checks the whole against its hash. The function says whether a body that merely
    /// stopped, where HTTP gave it no length, was cut.
    Verified(&'a dyn Fn(&Spool) -> bool),
}

/// What names the version of the file whose start we hold.
struct Validator {
    header: &'static str,
    value: String,
}

impl Client {
    /// Fetches the whole file into `content`, with a retry budget of its own. What `content` holds already counts as
    /// the file's start only if that is to be `Verified`. `on_bytes` gets the size of each arrival, repeats too.
    pub async fn download(
        &self,
        request: &Request,
        content: &mut Spool,
        continuation: Continuation<'_>,
        limit: Option<Limit>,
        mut on_bytes: impl FnMut(usize),
    ) -> HttpResult<()> {
        let mut attempts = Attempts::new();
        let mut validator: Option<Validator> = None;
        let mut furthest = content.len();
        loop {
            if !matches!(continuation, Continuation::Verified(_)) && validator.is_none() {
                content.clear()?;
            }
            let offset = content.len();
            let mut request = request.clone();
            request.accepts_compression = matches!(continuation, Continuation::Never);
            if offset > 0 {
                request = request.header("range", format!("bytes={offset}-"));
                if let Some(known) = &validator {
                    request = request.header("if-range", known.value.clone());
                }
            }

            let mut response = match self.send(&request, &mut attempts).await {
                Err(error) if offset > 0 && error.is(Reply::Status(416)) => {
                    content.clear()?;
                    continue;
                }
                other => other?,
            };
            let mut total = None;
            if response.status == 206 {
                let range = content_range(response.text_header("content-range"));
                let is_same =
                    validator.as_ref().is_none_or(|known| response.text_header(known.header) == known.value);
                match range {
                    Some((start, whole)) if start == offset && is_same => total = whole,
                    _ if offset == 0 => {
                        return Err(Fault::new(Cause::Permanent, "the server sent a range unasked"));
                    }
                    _ => {
                        curl::info("the range does not continue our part; starting again");
                        content.clear()?;
                        continue;
                    }
                }
            } else {
                content.clear()?;
                validator = match continuation {
                    Continuation::IfUnchanged => Validator::of(&response),
                    Continuation::Never | Continuation::Verified(_) => None,
                };
            }

            let received = receive(&mut response, content, total, limit, &mut on_bytes).await;
            let error = match (received, continuation) {
                (Err(error), _) => error,
                (_, Continuation::Verified(is_cut)) if response.ends_by_close && is_cut(content) => {
                    cut_short()
                }
                _ => {
                    tally::update(|tally| {
                        tally.bytes_resumed += if response.status == 206 { offset } else { 0 }
                    });
                    return Ok(());
                }
            };
            // Only a server that honours ranges turns bytes into progress.
            if content.len() > furthest && response.status == 206 {
                attempts.note_progress();
            }
            furthest = furthest.max(content.len());
            if response.header("content-encoding").is_some() {
                content.clear()?;
            }
            // An HTTP/2 body that nobody reads would pile up during the wait.
            drop(response);
            self.recover(&mut attempts, error).await?;
        }
    }
}

async fn receive(
    response: &mut Response,
    content: &mut Spool,
    total: Option<u64>,
    limit: Option<Limit>,
    on_bytes: &mut impl FnMut(usize),
) -> HttpResult<()> {
    while let Some(chunk) = response.chunk().await? {
        content.append(&chunk);
        content.check_disk()?;
        if let Some(limit) = limit {
            limit.check(content.len())?;
        }
        on_bytes(chunk.len());
    }
    match total {
        Some(total) if content.len() < total => Err(cut_short()),
        _ => Ok(()),
    }
}

impl Validator {
    /// A weak tag proves nothing, nor does a date within a second of the reply (RFC 9110, 8.8.2.2).
    fn of(response: &Response) -> Option<Self> {
        let date = |name: &str| date::parse(response.text_header(name));
        let header = match response.text_header("etag") {
            tag if tag.starts_with('"') => "etag",
            "" if date("last-modified")? < date("date")? => "last-modified",
            _ => return None,
        };
        Some(Self { header, value: response.text_header(header).to_owned() })
    }
}

/// The first byte's offset, and the file's size if it is stated.
fn content_range(value: &str) -> Option<(u64, Option<u64>)> {
    let (range, total) = value.strip_prefix("bytes ")?.split_once('/')?;
    Some((range.split_once('-')?.0.parse().ok()?, total.parse().ok()))
}
