//! Reads one request, and carries out the script's [`Act`] for it.

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use bytes::Bytes;
use http_body_util::{BodyExt, channel::Channel};
use hyper::body::Incoming;
use tokio::io::AsyncReadExt;

use super::{ASIDE, Act, End, Seen, State};
use crate::support::backend::Answer;
use crate::support::wire::Wire;

/// GOAWAY with last stream 0 and INTERNAL_ERROR.
const GO_AWAY_FRAME: &[u8] = b"\0\0\x08\x07\0\0\0\0\0\0\0\0\0\0\0\0\x02";
/// What a reply that crawls sends in a tenth of a second.
const CRAWL_STEP: usize = 300;

pub(super) async fn respond(
    state: Arc<State>,
    wire: Wire,
    connection: u64,
    request: http::Request<Incoming>,
) -> io::Result<http::Response<Channel<Bytes, io::Error>>> {
    let (head, mut body) = request.into_parts();
    let state = state.aside.get().filter(|_| head.uri.path().starts_with(ASIDE)).unwrap_or(&state).clone();
    wire.count_in(state.written.clone());
    let mut seen = Seen {
        method: head.method.to_string(),
        host: (head.uri.authority().map(|host| host.as_str()))
            .or_else(|| head.headers.get("host")?.to_str().ok())
            .unwrap_or_default()
            .to_owned(),
        target: head.uri.path_and_query().map(ToString::to_string).unwrap_or_default(),
        is_http2: head.version == http::Version::HTTP_2,
        headers: head.headers,
        body: Bytes::new(),
        connection,
        opening: wire.opening(),
        at: Instant::now(),
    };
    let mut act = state.early_script.lock().unwrap()(&seen);
    let mut busy = None;
    if matches!(act, Act::Pass) {
        seen.body = (&mut body).collect().await.map_err(io::Error::other)?.to_bytes();
        if seen.header("content-encoding") == Some("gzip") {
            let mut plain = Vec::new();
            flate2::read::GzDecoder::new(&seen.body[..]).read_to_end(&mut plain)?;
            seen.body = plain.into();
        }
        // A test may hear of the request from its script, and settle before the backend has started.
        busy = Some(state.backend.busy());
        act = state.script.lock().unwrap()(&seen);
    }
    let busy = busy.filter(|_| matches!(act, Act::AfterWork(_) | Act::Partly(..)));
    state.seen.lock().unwrap().push(seen.clone());
    if let Act::AfterWork(then) = act {
        state.backend.answer(&seen).await.take_body().await;
        act = *then;
    } else if let Act::Partly(count, then) = act {
        state.backend.answer(&seen.with_first_commands(count)).await.take_body().await;
        act = *then;
    } else if let Act::Meanwhile(delay, then) = act {
        let (state, seen) = (state.clone(), seen.clone());
        tokio::spawn(async move { state.backend.answer(&seen).await.take_body().await });
        tokio::time::sleep(delay).await;
        act = *then;
    } else if let Act::Late(delay, then) = act {
        tokio::time::sleep(delay).await;
        act = *then;
    }

    drop(busy);

    let (mut cut, mut filler, mut crawl) = (None, None, 0..0);
    let mut answer = match act {
        Act::Break(end) => return Err(finish(&wire, end).await),
        Act::Reply(status, headers, body) => Answer { headers, ..Answer::of(status, &[], body) },
        Act::Endless(headers, start, repeated) => {
            filler = Some(Bytes::from(repeated));
            Answer { headers, ..Answer::of(200, &[], start) }
        }
        Act::Unfinished(body, end) => {
            cut = Some((body.len(), end));
            Answer::of(200, &[], body)
        }
        Act::Pass | Act::AfterWork(_) | Act::Partly(..) | Act::Meanwhile(..) | Act::Late(..) => {
            state.backend.answer(&seen).await
        }
        Act::Remembered => state.backend.remembered(&seen).await,
        Act::Crawl(after, seconds) => {
            crawl = after..after + CRAWL_STEP * 10 * seconds as usize;
            state.backend.answer(&seen).await
        }
        Act::Cut(after, end) => {
            cut = Some((after, end));
            state.backend.answer(&seen).await
        }
        Act::Rewrite(ref rewrite) | Act::Raw(ref rewrite) => {
            let mut answer = state.backend.answer(&seen).await;
            answer.headers.retain(|(name, _)| name != "content-length");
            let body = answer.take_body().await;
            let body = rewrite(&mut answer, body);
            if matches!(act, Act::Raw(_)) {
                wire.send(&body).await;
                return Err(finish(&wire, End::Close).await);
            }
            Answer { body: Box::new(io::Cursor::new(body)), ..answer }
        }
    };

    // An unfinished reply can come in mid-upload, which then goes on until the reply's end.
    let unread = cut.is_some().then_some(body);
    let (mut sender, body) = Channel::new(1);
    let response =
        answer.headers.iter().fold(http::Response::builder(), |head, (name, value)| head.header(name, value));
    let response = response.status(answer.status).body(body).unwrap();
    tokio::spawn(async move {
        let _unread = unread;
        let mut body = (&mut answer.body).take(cut.map_or(u64::MAX, |(after, _)| after as u64));
        let mut sent = 0;
        loop {
            let size = if crawl.contains(&sent) {
                tokio::time::sleep(std::time::Duration::from_millis(100)).await;
                CRAWL_STEP
            } else {
                crawl.start.checked_sub(sent).filter(|left| *left > 0).unwrap_or(usize::MAX).min(64 << 10)
            };
            let mut chunk = Vec::with_capacity(size);
            let count = body.read_buf(&mut chunk).await.unwrap();
            if count == 0 || sender.send_data(chunk.into()).await.is_err() {
                break;
            }
            sent += count;
        }
        while let Some(filler) = &filler
            && sender.send_data(filler.clone()).await.is_ok()
        {}
        if let Some((_, end)) = cut.filter(|(_, end)| body.limit() == 0 && *end != End::Cleanly) {
            drop(answer);
            state.stalled_replies.fetch_add(u64::from(end == End::Stall), SeqCst);
            wire.settle().await;
            tokio::select! {
                error = finish(&wire, end) => sender.abort(error),
                () = tokio::time::sleep(std::time::Duration::from_secs(600)) => {}
            }
        }
    });
    Ok(response)
}

/// Hyper takes a stream's reset code from an error's source.
#[derive(Debug)]
struct ResetWith(h2::Error);

impl std::fmt::Display for ResetWith {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for ResetWith {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(&self.0)
    }
}

/// The error makes hyper reset the stream, or close an HTTP/1 connection.
async fn finish(wire: &Wire, end: End) -> io::Error {
    match end {
        End::StreamReset => return io::Error::other("scripted"),
        End::Code(reason) => return io::Error::other(ResetWith(reason.into())),
        End::Stall => {}
        End::Close | End::Cleanly => wire.close(),
        End::Reset => {
            wire.reset();
            return io::Error::other("scripted");
        }
        End::GoAway => {
            wire.send(GO_AWAY_FRAME).await;
            wire.close();
        }
    }
    std::future::pending().await
}
