//! The one place that says what a fault means. A host's new way to fail takes a line in
//! [`nature`] and a row in the table below.

use super::cause::{BodySent, Cause, Connection, Dial, Http2, Reply, ServerError};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    /// Send again at once and for free, even with retries off.
    Resend,
    /// Spend a retry.
    Retry,
    /// The server may have acted, so its sender must find out before anything else.
    LookFirst(Server),
    Stop,
}

/// What a server is likely to be doing with a request whose reply never came.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Server {
    /// It has finished with it, or never got it.
    Done,
    /// Its kept connection was dead at once, which a cut just after the last byte looks like too.
    ProbablyDone,
    MayBeAtWork,
}

/// What a push that failed may have had too much of.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Excess {
    /// The server or a proxy has said so.
    Bytes,
    PerhapsBytes,
    /// The server got all of it, and then failed.
    PerhapsBytesOrRefs,
}

/// What bears on a fault besides the fault itself.
#[derive(Clone, Copy)]
pub struct Situation {
    /// Whether sending the request twice does no more than sending it once (RFC 9110, 9.2.2).
    pub is_idempotent: bool,
    /// How often it has been sent again for free.
    pub free_tries: u32,
    /// Whether `http.version` leaves us free to fall back.
    pub may_leave_http2: bool,
}

enum Nature {
    /// Says nothing of the server's health, so another connection gets this many free tries.
    OfOneConnection(u32),
    Transient,
    Permanent,
}

pub fn next_step(cause: Cause, body_sent: BodySent, situation: Situation) -> Step {
    if !situation.is_idempotent && !is_unprocessed(cause, body_sent) {
        return Step::LookFirst(server_after(cause));
    }
    if cause == Http2::UnreadableHead.into() && !situation.may_leave_http2 {
        return Step::Stop;
    }
    match nature(cause) {
        Nature::OfOneConnection(most) if situation.free_tries < most => Step::Resend,
        Nature::OfOneConnection(_) | Nature::Transient => Step::Retry,
        Nature::Permanent => Step::Stop,
    }
}

/// Whether another try could go better.
pub fn is_transient(cause: Cause) -> bool {
    !matches!(nature(cause), Nature::Permanent)
}

/// Whether the server may have failed because of how much it was asked for.
pub fn is_overload(cause: Cause) -> bool {
    matches!(cause.status(), Some(504 | 524))
        || cause == ServerError::PackerDied.into()
        || cause == Connection::Stall.into()
}

/// `None` if a smaller push would meet the same fault.
pub fn excess(cause: Cause, body_sent: BodySent) -> Option<Excess> {
    let has_failed = matches!(cause.status(), Some(408 | 500 | 502 | 504 | 520 | 524))
        || cause == ServerError::Transient.into()
        || matches!(cause, Cause::Connection(_)) && body_sent != BodySent::Unsent;
    match cause.status() {
        _ if cause == ServerError::TooLarge.into() => Some(Excess::Bytes),
        Some(413) => Some(Excess::Bytes),
        Some(400) => Some(Excess::PerhapsBytes),
        _ if has_failed && body_sent == BodySent::Whole => Some(Excess::PerhapsBytesOrRefs),
        _ => has_failed.then_some(Excess::PerhapsBytes),
    }
}

/// Whether a proxy may have answered so only because the request had no length.
pub fn may_want_length(cause: Cause) -> bool {
    matches!(cause.status(), Some(400 | 500 | 502))
}

/// Whether the network may be gone, as opposed to the server having something to say.
pub fn may_be_outage(cause: Cause) -> bool {
    is_transient(cause)
        && matches!(cause, Cause::Dial(_) | Cause::Connection(_))
        && cause != Connection::ReplyCut.into()
}

fn nature(cause: Cause) -> Nature {
    match cause {
        Cause::Connection(
            Connection::Stale
            | Connection::BadAddress
            | Connection::KeeperLost
            | Connection::Http2(Http2::Refused | Http2::Http1Required),
        ) => Nature::OfOneConnection(5),
        Cause::Connection(Connection::UploadCut | Connection::Http2(Http2::WentAway)) => {
            Nature::OfOneConnection(1)
        }
        Cause::Connection(_) => Nature::Transient,
        Cause::Dial(Dial::ForgottenHost | Dial::NameServerDown | Dial::Unreachable) => Nature::Transient,
        Cause::Reply(Reply::Status(408 | 429 | 500 | 502..=504)) => Nature::Transient,
        // Cloudflare's, for an origin that fails or cannot be reached.
        Cause::Reply(Reply::Status(520..=524)) => Nature::Transient,
        Cause::Reply(
            Reply::TransientStatus(_)
            | Reply::Said(ServerError::Busy | ServerError::Transient | ServerError::PackerDied),
        ) => Nature::Transient,
        Cause::Dial(_) | Cause::Reply(_) | Cause::Permanent => Nature::Permanent,
    }
}

/// Whether the server provably did not act on the request.
fn is_unprocessed(cause: Cause, body_sent: BodySent) -> bool {
    let is_turned_away = match cause {
        Cause::Connection(link) => matches!(link, Connection::Http2(Http2::Refused | Http2::Http1Required)),
        Cause::Reply(
            Reply::Unauthorized
            | Reply::Renegotiation
            | Reply::Said(ServerError::Busy | ServerError::TooLarge),
        ) => true,
        // Envoy answers 408 when the server behind it is silent for too long.
        _ => cause.status().is_some_and(|status| status < 500 && status != 408),
    };
    is_turned_away || body_sent != BodySent::Whole
}

/// Only the server's own answer shows that it has finished. No fault of a link does.
fn server_after(cause: Cause) -> Server {
    match cause {
        Cause::Connection(Connection::Stale) => Server::ProbablyDone,
        Cause::Connection(_) => Server::MayBeAtWork,
        // A gateway lost its connection to the origin, or timed out.
        _ if matches!(cause.status(), Some(408 | 504 | 520 | 522 | 524)) => Server::MayBeAtWork,
        _ => Server::Done,
    }
}

#[cfg(test)]
mod tests {
    use super::BodySent::*;
    use super::Step::*;
    use super::*;

    const READ: Situation = Situation { is_idempotent: true, free_tries: 0, may_leave_http2: true };
    const PUSH: Situation = Situation { is_idempotent: false, ..READ };
    const LOOK: Step = LookFirst(Server::Done);
    const WATCH: Step = LookFirst(Server::MayBeAtWork);

    fn status(status: u16) -> Cause {
        Reply::Status(status).into()
    }

    #[test]
    fn each_fault_has_its_step_for_a_read_and_for_a_push() {
        for (cause, body_sent, read, push) in [
            (Dial::UnknownHost.into(), Unsent, Stop, Stop),
            (Dial::ForgottenHost.into(), Unsent, Retry, Retry),
            (Dial::NameServerDown.into(), Unsent, Retry, Retry),
            (Dial::Unreachable.into(), Unsent, Retry, Retry),
            (Dial::NotTls.into(), Unsent, Stop, Stop),
            (Dial::PinMismatch.into(), Unsent, Stop, Stop),
            (Connection::Stale.into(), Unsent, Resend, Resend),
            (Connection::Stale.into(), Whole, Resend, LookFirst(Server::ProbablyDone)),
            (Connection::BadAddress.into(), Whole, Resend, WATCH),
            (Connection::UploadCut.into(), Partial, Resend, Resend),
            (Connection::KeeperLost.into(), Partial, Resend, Resend),
            (Connection::KeeperLost.into(), Whole, Resend, WATCH),
            (Connection::NoReply.into(), Whole, Retry, WATCH),
            (Connection::ReplyCut.into(), Whole, Retry, WATCH),
            (Connection::Stall.into(), Partial, Retry, Retry),
            (Connection::Stall.into(), Whole, Retry, WATCH),
            (Http2::Refused.into(), Whole, Resend, Resend),
            (Http2::Http1Required.into(), Whole, Resend, Resend),
            (Http2::WentAway.into(), Whole, Resend, WATCH),
            (Http2::Reset.into(), Whole, Retry, WATCH),
            (Http2::UnreadableHead.into(), Whole, Retry, WATCH),
            (status(403), Whole, Stop, Stop),
            (Reply::TransientStatus(403).into(), Whole, Retry, Retry),
            (status(408), Partial, Retry, Retry),
            (status(408), Whole, Retry, WATCH),
            (status(413), Partial, Stop, Stop),
            (status(429), Whole, Retry, Retry),
            (status(500), Whole, Retry, LOOK),
            (status(501), Whole, Stop, LOOK),
            (Reply::TransientStatus(501).into(), Whole, Retry, LOOK),
            (status(502), Partial, Retry, Retry),
            (status(502), Whole, Retry, LOOK),
            (status(503), Whole, Retry, LOOK),
            (status(504), Whole, Retry, WATCH),
            (status(520), Whole, Retry, WATCH),
            (status(521), Whole, Retry, LOOK),
            (status(524), Whole, Retry, WATCH),
            (status(526), Whole, Stop, LOOK),
            (ServerError::Busy.into(), Whole, Retry, Retry),
            (ServerError::Transient.into(), Whole, Retry, LOOK),
            (ServerError::PackerDied.into(), Whole, Retry, LOOK),
            (ServerError::TooLarge.into(), Whole, Stop, Stop),
            (ServerError::Other.into(), Partial, Stop, Stop),
            (ServerError::Other.into(), Whole, Stop, LOOK),
            (Reply::Unauthorized.into(), Whole, Stop, Stop),
            (Reply::Renegotiation.into(), Whole, Stop, Stop),
            (Reply::Unexpected.into(), Whole, Stop, LOOK),
            (Cause::Permanent, Unsent, Stop, Stop),
            (Cause::Permanent, Whole, Stop, LOOK),
        ] {
            let steps = [READ, PUSH].map(|situation| next_step(cause, body_sent, situation));
            assert_eq!(steps, [read, push], "{cause:?} {body_sent:?}");
        }
    }

    #[test]
    fn a_smaller_push_is_tried_only_after_a_fault_that_size_may_explain() {
        for (cause, body_sent, expected) in [
            (status(413), Partial, Some(Excess::Bytes)),
            (ServerError::TooLarge.into(), Whole, Some(Excess::Bytes)),
            (status(400), Whole, Some(Excess::PerhapsBytes)),
            (status(502), Partial, Some(Excess::PerhapsBytes)),
            (Connection::UploadCut.into(), Partial, Some(Excess::PerhapsBytes)),
            (status(500), Whole, Some(Excess::PerhapsBytesOrRefs)),
            (status(504), Whole, Some(Excess::PerhapsBytesOrRefs)),
            (Connection::ReplyCut.into(), Whole, Some(Excess::PerhapsBytesOrRefs)),
            (ServerError::Transient.into(), Whole, Some(Excess::PerhapsBytesOrRefs)),
            (Connection::Stale.into(), Unsent, None),
            (Dial::Unreachable.into(), Unsent, None),
            (status(403), Whole, None),
            (status(429), Whole, None),
            (status(503), Whole, None),
            (ServerError::Busy.into(), Whole, None),
            (ServerError::Other.into(), Whole, None),
        ] {
            assert_eq!(excess(cause, body_sent), expected, "{cause:?} {body_sent:?}");
        }
    }

    #[test]
    fn free_tries_run_out_and_a_set_version_is_kept() {
        let after =
            |cause: Connection, free_tries| next_step(cause.into(), Whole, Situation { free_tries, ..READ });
        assert_eq!(
            [after(Connection::Stale, 4), after(Connection::Stale, 5), after(Connection::UploadCut, 1)],
            [Resend, Retry, Retry]
        );
        let pinned = Situation { may_leave_http2: false, ..READ };
        assert_eq!(next_step(Http2::UnreadableHead.into(), Whole, pinned), Stop);
    }
}
