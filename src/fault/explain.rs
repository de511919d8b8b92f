//! Turns a chain of library errors into one cause and one line.

use std::error::Error as StdError;
use std::io;

use h2::Reason;

use super::cause::{Cause, Connection, Dial, Http2};
use super::error::Fault;
use crate::base::error::{Error, describe};
use crate::base::limits::{HEADER_BYTES, HEADER_COUNT};
use crate::base::url::Endpoint;

/// How far the request had got when the error came.
#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    Connecting,
    AwaitingReply,
    ReadingBody,
}

/// A [`Fault`] of ours inside `error` comes back as it is. For TLS errors, go through `tls::explain`.
pub fn explain(error: &(dyn StdError + 'static), phase: Phase, peer: &Endpoint) -> Fault {
    if let Some(ours) = find::<Fault>(error) {
        return ours.clone();
    }
    if let Some(failure) = find::<h2::Error>(error)
        && let Some(reason) = failure.reason()
    {
        return explain_http2(failure, reason, phase);
    }
    if let Some(unreadable) = find::<hyper::Error>(error).filter(|error| error.is_parse()) {
        let why = unreadable.to_string();
        if why.contains("too large") {
            return Fault::new(
                Cause::Permanent,
                format!("{}, or {}", HEADER_BYTES.exceeded(), HEADER_COUNT.exceeded()),
            );
        }
        let error = Error::new(format!("{peer} did not answer in HTTP: {why}"));
        // Curl is more forgiving of anything that at least begins as HTTP does.
        return if why.contains("version") { error } else { error.stock_only() }.into();
    }

    let root = chain(error).last().map(describe).unwrap_or_default();
    match phase {
        Phase::Connecting => {
            let Endpoint { host, port } = peer;
            Fault::new(Dial::Unreachable, format!("Failed to connect to {host} port {port}: {root}"))
        }
        Phase::AwaitingReply if find::<io::Error>(error).is_none() || ends_without_close_notify(error) => {
            Fault::new(Connection::NoReply, "Empty reply from server")
        }
        Phase::AwaitingReply => {
            Fault::new(Connection::NoReply, format!("connection lost before the reply: {root}"))
        }
        // Curl takes a bare LF where hyper wants CRLF, and only this text tells of that.
        Phase::ReadingBody if root.to_ascii_lowercase().starts_with("invalid chunk") => Fault::with_cause(
            Connection::ReplyCut,
            Error::new(format!("cannot read the reply: {root}")).stock_only(),
        ),
        Phase::ReadingBody if ends_without_close_notify(error) => cut_short(),
        Phase::ReadingBody => {
            Fault::new(Connection::ReplyCut, format!("connection lost during the reply: {root}"))
        }
    }
}

fn explain_http2(failure: &h2::Error, reason: Reason, phase: Phase) -> Fault {
    let is_about_head = failure.is_library() && phase == Phase::AwaitingReply;
    // h2 asks for calm over other excesses too, and only its text tells which.
    let is_far_over = reason == Reason::COMPRESSION_ERROR
        || ["header_list_way_too_large", "too_many_continuations"]
            .iter()
            .any(|why| failure.to_string().contains(why));
    match reason {
        _ if is_about_head && is_far_over => HEADER_BYTES.exceeded().into(),
        // h2 gives one code to both faults, unless the headers are far over the limit.
        Reason::PROTOCOL_ERROR if is_about_head && failure.is_reset() => {
            let message = format!("{}, or they are not valid in HTTP/2", HEADER_BYTES.exceeded());
            Fault::new(Http2::UnreadableHead, message).hint("http.version=HTTP/1.1 is more forgiving")
        }
        _ => {
            let what = if failure.is_go_away() {
                "connection was shut down"
            } else {
                "stream was not closed cleanly"
            };
            let is_unanswered = phase == Phase::AwaitingReply;
            let cause = match reason {
                Reason::REFUSED_STREAM if is_unanswered && failure.is_remote() => Http2::Refused,
                Reason::HTTP_1_1_REQUIRED if is_unanswered && failure.is_remote() => Http2::Http1Required,
                Reason::NO_ERROR if is_unanswered && failure.is_go_away() && failure.is_remote() => {
                    Http2::Refused
                }
                _ if is_unanswered && failure.is_go_away() => Http2::WentAway,
                _ => Http2::Reset,
            };
            Fault::new(cause, format!("HTTP/2 {what}: {reason:?}"))
        }
    }
}

/// The transient fault for a body that ended early, in curl's words.
pub fn cut_short() -> Fault {
    Fault::new(Connection::ReplyCut, "transfer closed with outstanding read data remaining")
}

/// Whether the stream just ended, as TLS does without its closing alert. Any other unexpected end counts too.
pub fn ends_without_close_notify(error: &(dyn StdError + 'static)) -> bool {
    chain(error)
        .filter_map(|link| link.downcast_ref::<io::Error>())
        .any(|error| error.kind() == io::ErrorKind::UnexpectedEof)
}

/// The outermost `T` among `error` and its sources.
pub fn find<'a, T: StdError + 'static>(error: &'a (dyn StdError + 'static)) -> Option<&'a T> {
    chain(error).find_map(|link| link.downcast_ref())
}

/// Unlike `source` alone, this does not skip the error that an `io::Error` wraps.
fn chain<'a>(error: &'a (dyn StdError + 'static)) -> impl Iterator<Item = &'a (dyn StdError + 'static)> {
    std::iter::successors(Some(error), |&link| match link.downcast_ref::<io::Error>() {
        Some(error) => error.get_ref().map(|inner| inner as &dyn StdError),
        None => link.source(),
    })
}
