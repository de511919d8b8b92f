//! The one place that says what a fault means. A host's new way to fail takes a line in
//! [`nature`] and a row in the table below.

use super::cause::{Cause, Dial, Http2, Link, Reach, Reply, Words};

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
    Passing,
    Lasting,
}

pub fn next_step(cause: Cause, reach: Reach, situation: Situation) -> Step {
    if !situation.is_idempotent && !is_unprocessed(cause, reach) {
        return Step::LookFirst(server_after(cause));
    }
    if cause == Http2::UnreadableHead.into() && !situation.may_leave_http2 {
        return Step::Stop;
    }
    match nature(cause) {
        Nature::OfOneConnection(most) if situation.free_tries < most => Step::Resend,
        Nature::OfOneConnection(_) | Nature::Passing => Step::Retry,
        Nature::Lasting => Step::Stop,
    }
}

/// Whether another try could go better.
pub fn is_passing(cause: Cause) -> bool {
    !matches!(nature(cause), Nature::Lasting)
}

/// Whether the server may have failed because of how much it was asked for.
pub fn is_overload(cause: Cause) -> bool {
    matches!(cause.status(), Some(504 | 524))
        || cause == Words::PackerDied.into()
        || cause == Link::Stall.into()
}

/// `None` if a smaller push would meet the same fault.
pub fn excess(cause: Cause, reach: Reach) -> Option<Excess> {
    let has_failed = matches!(cause.status(), Some(408 | 500 | 502 | 504 | 520 | 524))
        || cause == Words::Passing.into()
        || matches!(cause, Cause::Link(_)) && reach != Reach::Unsent;
    match cause.status() {
        _ if cause == Words::TooLarge.into() => Some(Excess::Bytes),
        Some(413) => Some(Excess::Bytes),
        Some(400) => Some(Excess::PerhapsBytes),
        _ if has_failed && reach == Reach::Whole => Some(Excess::PerhapsBytesOrRefs),
        _ => has_failed.then_some(Excess::PerhapsBytes),
    }
}

/// Whether a proxy may have answered so only because the request had no length.
pub fn may_want_length(cause: Cause) -> bool {
    matches!(cause.status(), Some(400 | 500 | 502))
}

/// Whether the network may be gone, as opposed to the server having something to say.
pub fn may_be_outage(cause: Cause) -> bool {
    is_passing(cause) && matches!(cause, Cause::Dial(_) | Cause::Link(_)) && cause != Link::ReplyCut.into()
}

fn nature(cause: Cause) -> Nature {
    match cause {
        Cause::Link(
            Link::Stale
            | Link::BadAddress
            | Link::KeeperLost
            | Link::Http2(Http2::Refused | Http2::Http1Required),
        ) => Nature::OfOneConnection(5),
        Cause::Link(Link::UploadCut | Link::Http2(Http2::WentAway)) => Nature::OfOneConnection(1),
        Cause::Link(_) => Nature::Passing,
        Cause::Dial(Dial::ForgottenHost | Dial::NameServerDown | Dial::Unreachable) => Nature::Passing,
        Cause::Reply(Reply::Status(408 | 429 | 500 | 502..=504)) => Nature::Passing,
        // Cloudflare's, for an origin that fails or cannot be reached.
        Cause::Reply(Reply::Status(520..=524)) => Nature::Passing,
        Cause::Reply(
            Reply::PassingStatus(_) | Reply::Said(Words::Busy | Words::Passing | Words::PackerDied),
        ) => Nature::Passing,
        Cause::Dial(_) | Cause::Reply(_) | Cause::Lasting => Nature::Lasting,
    }
}

/// Whether the server provably did not act on the request.
fn is_unprocessed(cause: Cause, reach: Reach) -> bool {
    let is_turned_away = match cause {
        Cause::Link(link) => matches!(link, Link::Http2(Http2::Refused | Http2::Http1Required)),
        Cause::Reply(
            Reply::Unauthorized | Reply::Renegotiation | Reply::Said(Words::Busy | Words::TooLarge),
        ) => true,
        // Envoy answers 408 when the server behind it is silent for too long.
        _ => cause.status().is_some_and(|status| status < 500 && status != 408),
    };
    is_turned_away || reach != Reach::Whole
}

/// Only the server's own answer shows that it has finished. No fault of a link does.
fn server_after(cause: Cause) -> Server {
    match cause {
        Cause::Link(Link::Stale) => Server::ProbablyDone,
        Cause::Link(_) => Server::MayBeAtWork,
        // A gateway lost its connection to the origin, or its patience.
        _ if matches!(cause.status(), Some(408 | 504 | 520 | 522 | 524)) => Server::MayBeAtWork,
        _ => Server::Done,
    }
}

#[cfg(test)]
mod tests {
    use super::Reach::*;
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
        for (cause, reach, read, push) in [
            (Dial::UnknownHost.into(), Unsent, Stop, Stop),
            (Dial::ForgottenHost.into(), Unsent, Retry, Retry),
            (Dial::NameServerDown.into(), Unsent, Retry, Retry),
            (Dial::Unreachable.into(), Unsent, Retry, Retry),
            (Dial::NotTls.into(), Unsent, Stop, Stop),
            (Dial::PinMismatch.into(), Unsent, Stop, Stop),
            (Link::Stale.into(), Unsent, Resend, Resend),
            (Link::Stale.into(), Whole, Resend, LookFirst(Server::ProbablyDone)),
            (Link::BadAddress.into(), Whole, Resend, WATCH),
            (Link::UploadCut.into(), Partial, Resend, Resend),
            (Link::KeeperLost.into(), Partial, Resend, Resend),
            (Link::KeeperLost.into(), Whole, Resend, WATCH),
            (Link::NoReply.into(), Whole, Retry, WATCH),
            (Link::ReplyCut.into(), Whole, Retry, WATCH),
            (Link::Stall.into(), Partial, Retry, Retry),
            (Link::Stall.into(), Whole, Retry, WATCH),
            (Http2::Refused.into(), Whole, Resend, Resend),
            (Http2::Http1Required.into(), Whole, Resend, Resend),
            (Http2::WentAway.into(), Whole, Resend, WATCH),
            (Http2::Reset.into(), Whole, Retry, WATCH),
            (Http2::UnreadableHead.into(), Whole, Retry, WATCH),
            (status(403), Whole, Stop, Stop),
            (Reply::PassingStatus(403).into(), Whole, Retry, Retry),
            (status(408), Partial, Retry, Retry),
            (status(408), Whole, Retry, WATCH),
            (status(413), Partial, Stop, Stop),
            (status(429), Whole, Retry, Retry),
            (status(500), Whole, Retry, LOOK),
            (status(501), Whole, Stop, LOOK),
            (Reply::PassingStatus(501).into(), Whole, Retry, LOOK),
            (status(502), Partial, Retry, Retry),
            (status(502), Whole, Retry, LOOK),
            (status(503), Whole, Retry, LOOK),
            (status(504), Whole, Retry, WATCH),
            (status(520), Whole, Retry, WATCH),
            (status(521), Whole, Retry, LOOK),
            (status(524), Whole, Retry, WATCH),
            (status(526), Whole, Stop, LOOK),
            (Words::Busy.into(), Whole, Retry, Retry),
            (Words::Passing.into(), Whole, Retry, LOOK),
            (Words::PackerDied.into(), Whole, Retry, LOOK),
            (Words::TooLarge.into(), Whole, Stop, Stop),
            (Words::Other.into(), Partial, Stop, Stop),
            (Words::Other.into(), Whole, Stop, LOOK),
            (Reply::Unauthorized.into(), Whole, Stop, Stop),
            (Reply::Renegotiation.into(), Whole, Stop, Stop),
            (Reply::Unexpected.into(), Whole, Stop, LOOK),
            (Cause::Lasting, Unsent, Stop, Stop),
            (Cause::Lasting, Whole, Stop, LOOK),
        ] {
            let steps = [READ, PUSH].map(|situation| next_step(cause, reach, situation));
            assert_eq!(steps, [read, push], "{cause:?} {reach:?}");
        }
    }

    #[test]
    fn a_smaller_push_is_tried_only_after_a_fault_that_size_may_explain() {
        for (cause, reach, expected) in [
            (status(413), Partial, Some(Excess::Bytes)),
            (Words::TooLarge.into(), Whole, Some(Excess::Bytes)),
            (status(400), Whole, Some(Excess::PerhapsBytes)),
            (status(502), Partial, Some(Excess::PerhapsBytes)),
            (Link::UploadCut.into(), Partial, Some(Excess::PerhapsBytes)),
            (status(500), Whole, Some(Excess::PerhapsBytesOrRefs)),
            (status(504), Whole, Some(Excess::PerhapsBytesOrRefs)),
            (Link::ReplyCut.into(), Whole, Some(Excess::PerhapsBytesOrRefs)),
            (Words::Passing.into(), Whole, Some(Excess::PerhapsBytesOrRefs)),
            (Link::Stale.into(), Unsent, None),
            (Dial::Unreachable.into(), Unsent, None),
            (status(403), Whole, None),
            (status(429), Whole, None),
            (status(503), Whole, None),
            (Words::Busy.into(), Whole, None),
            (Words::Other.into(), Whole, None),
        ] {
            assert_eq!(excess(cause, reach), expected, "{cause:?} {reach:?}");
        }
    }

    #[test]
    fn free_tries_run_out_and_a_set_version_is_kept() {
        let after =
            |cause: Link, free_tries| next_step(cause.into(), Whole, Situation { free_tries, ..READ });
        assert_eq!(
            [after(Link::Stale, 4), after(Link::Stale, 5), after(Link::UploadCut, 1)],
            [Resend, Retry, Retry]
        );
        let pinned = Situation { may_leave_http2: false, ..READ };
        assert_eq!(next_step(Http2::UnreadableHead.into(), Whole, pinned), Stop);
    }
}
