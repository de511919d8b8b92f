//! What follows from a fault. Every question that another folder has about one is answered here, from its
//! [`Meaning`], so that no list of statuses stands anywhere else.

use std::time::Duration;

use super::cause::{BodySent, Cause, Connection, Dial, Http2, Reply, ServerError};
use super::error::Fault;
use super::meaning::{self, Meaning};
use crate::base::tally::{Classification, FailureClass};

/// What to do about a request that has failed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    /// Send again at once and for free, even with retries off.
    Resend,
    /// Spend a retry.
    Retry,
    /// The server may have acted, so its sender must find out before anything else.
    LookFirst(Server),
    /// The fault is final.
    Stop,
}

/// What a server is likely to be doing with a request whose reply never came.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Server {
    /// It has finished with it, or never got it.
    Done,
    /// Its kept connection was dead at once, which a cut just after the last byte looks like too.
    ProbablyDone,
    /// It may yet act on it.
    MayBeAtWork,
}

/// What a push that failed may have had too much of.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Excess {
    /// The server or a proxy has said so.
    Bytes,
    /// It failed in a way that a limit on size may explain.
    PerhapsBytes,
    /// The server got all of it, and then failed.
    PerhapsBytesOrRefs,
}

/// How sure it is that what was asked for does not exist.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Absence {
    /// Nothing says so: the server may be limiting us, or want a login.
    Unproven,
    /// Static hosts have many ways to say it, from a redirect to an error page to a 500.
    Possible,
    /// A 403, which object stores give for a missing file.
    Likely,
    /// A 404 or a 410.
    Stated,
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

/// `wait` is what the reply's headers ask for. It `is_named` if `http.retryOn` has its status or its text.
pub fn cause_of_status(status: u16, wait: Option<Duration>, is_named: bool) -> Reply {
    let meaning = meaning::of_status(status);
    // GitHub's rate limits come as a 403 with a wait.
    let is_marked = is_named || (meaning == Meaning::Forbidden && wait.is_some());
    let is_challenge_or_redirect = status < 400 || matches!(status, 401 | 407);
    match is_marked && !meaning.is_transient() && !is_challenge_or_redirect {
        true => Reply::TransientStatus(status),
        false => Reply::Status(status),
    }
}

/// What a status says of a file's existence, unless something marks it as transient.
pub fn absence(status: u16) -> Absence {
    match meaning::of_status(status) {
        Meaning::NotFound => Absence::Stated,
        Meaning::Forbidden => Absence::Likely,
        Meaning::NeedsProxyLogin | Meaning::RequestTimeout | Meaning::Busy => Absence::Unproven,
        _ if status < 502 => Absence::Possible,
        _ => Absence::Unproven,
    }
}

/// Whether a status asks all of a user's commands to slow down.
pub fn limits_rate(status: u16) -> bool {
    meaning::of_status(status) == Meaning::Busy
}

/// Whether a status comes from the network itself, and not from the server.
pub fn is_from_network(status: u16) -> bool {
    meaning::of_status(status) == Meaning::NeedsNetworkLogin
}

impl Fault {
    fn meaning(&self) -> Meaning {
        match (self.cause(), self.body_sent) {
            (Cause::Connection(Connection::Stale | Connection::BadAddress), _) if self.may_have_arrived => {
                Meaning::Broken
            }
            (Cause::Connection(Connection::ReplyCut), BodySent::Partial) => {
                meaning::of_cause(Connection::UploadCut.into())
            }
            (cause, _) => meaning::of_cause(cause),
        }
    }

    fn is_marked_transient(&self) -> bool {
        matches!(self.cause(), Cause::Reply(Reply::TransientStatus(_)))
    }

    fn is_of_connection(&self) -> bool {
        matches!(self.cause(), Cause::Connection(_))
    }

    /// `Retry` does not mean that one is left: [`Attempts::spend`](super::Attempts::spend) decides that.
    pub fn next_step(&self, situation: Situation) -> Step {
        if let Some(server) = self.server_after_write().filter(|_| !situation.is_idempotent) {
            return Step::LookFirst(server);
        }
        match self.meaning() {
            _ if self.is(Http2::UnreadableHead) && !situation.may_leave_http2 => Step::Stop,
            Meaning::OfOneConnection(most) if situation.free_tries < most => Step::Resend,
            Meaning::Remedied => Step::Resend,
            _ if self.is_transient() => Step::Retry,
            _ => Step::Stop,
        }
    }

    /// Whether the server provably did not act on the request.
    fn is_unprocessed(&self) -> bool {
        let is_stream_refused = self.is(Http2::Refused) || self.is(Http2::Http1Required);
        let is_turned_away = self.meaning().is_refusal() || self.meaning() == Meaning::Busy;
        is_stream_refused || is_turned_away || self.body_sent != BodySent::Whole
    }

    /// `None` if the server cannot have acted. Only its own answer shows that it has finished: no fault of a
    /// connection does.
    pub fn server_after_write(&self) -> Option<Server> {
        (!self.is_unprocessed()).then(|| match self.meaning() {
            Meaning::OfOneConnection(_) if self.is(Connection::Stale) => Server::ProbablyDone,
            Meaning::RequestTimeout | Meaning::OriginLost | Meaning::GatewayTimeout => Server::MayBeAtWork,
            _ if self.is_of_connection() => Server::MayBeAtWork,
            _ => Server::Done,
        })
    }

    /// Whether another try could go better.
    pub fn is_transient(&self) -> bool {
        self.meaning().is_transient() || self.is_marked_transient()
    }

    /// Whether a later command could do better, even if this one may not try again.
    pub fn may_pass_later(&self) -> bool {
        self.is_transient() || self.is_out_of_time()
    }

    /// Whether the server has answered, with a status or its own error, that it will never do this.
    pub fn is_refusal(&self) -> bool {
        matches!(self.cause(), Cause::Reply(Reply::Status(_) | Reply::Said(_))) && !self.is_transient()
    }

    /// Whether the server asks us to slow down, by its status or by naming a wait.
    pub fn is_rate_limit(&self) -> bool {
        self.cause().status().is_some_and(limits_rate) || self.retry_after.is_some()
    }

    /// Whether the server has turned the request away for its load or a quota, by a status or in its own words.
    pub fn is_busy(&self) -> bool {
        self.meaning() == Meaning::Busy
    }

    /// `Unproven` for anything but a status, and for one that `http.retryOn` or its headers mark as transient.
    pub fn absence(&self) -> Absence {
        match self.cause() {
            Cause::Reply(Reply::Status(status)) => absence(status),
            _ => Absence::Unproven,
        }
    }

    /// Whether a request or its reply was broken off on the way.
    pub fn is_cut(&self) -> bool {
        self.is_of_connection() || self.meaning() == Meaning::RequestTimeout
    }

    /// Whether the network may be gone, as opposed to the server having something to say.
    pub fn may_be_outage(&self) -> bool {
        matches!(
            self.meaning(),
            Meaning::OfOneConnection(_) | Meaning::Unreachable | Meaning::Broken | Meaning::Silent
        )
    }

    /// Whether any other command's request would fail too. Once the host `has_served` this one, a gateway's failure
    /// may come of what was asked. A host that names a wait is only busy.
    pub fn shows_host_down(&self, has_served: bool) -> bool {
        use Meaning::*;
        self.retry_after.is_none()
            && match self.meaning() {
                Unreachable | Unavailable => true,
                Broken | BadGateway | OriginLost | GatewayTimeout => !has_served,
                _ => false,
            }
    }

    /// Whether what took the connection has failed to show that it is the server.
    pub fn may_be_stranger(&self) -> bool {
        matches!(self.cause(), Cause::Dial(Dial::Untrusted | Dial::PinMismatch | Dial::NotTls))
    }

    /// Whether the server may have failed because of how much it was asked to fetch.
    pub fn is_overload(&self) -> bool {
        matches!(self.meaning(), Meaning::GatewayTimeout | Meaning::PackerDied | Meaning::Silent)
    }

    /// Whether it counts as an overload too, once it is no longer chance.
    pub fn may_be_overload(&self) -> bool {
        self.meaning() == Meaning::BadGateway
    }

    /// Whether a status says that the server itself has failed, or taken too long.
    pub fn is_server_failure(&self) -> bool {
        matches!(self.meaning(), Meaning::Crashed | Meaning::BadGateway | Meaning::GatewayTimeout)
    }

    /// Whether the server may have crashed on a request that it does not like.
    pub fn may_be_crash(&self) -> bool {
        matches!(self.meaning(), Meaning::Crashed | Meaning::ReplyCut)
    }

    /// For a transient fault: whether another request might not have met it.
    pub fn may_depend_on_request(&self) -> bool {
        use Meaning::*;
        let is_about_server =
            matches!(self.meaning(), Remedied | Unreachable | Busy | Unavailable | FailedOnce);
        !is_about_server && !self.is_marked_transient() && self.retry_after.is_none()
    }

    /// Whether this is a limit that a request with a login would be spared.
    pub fn may_yield_to_login(&self) -> bool {
        let may_be_limit = matches!(self.cause(), Cause::Reply(Reply::Said(_)))
            || matches!(self.meaning(), Meaning::Busy | Meaning::Unavailable | Meaning::Forbidden);
        may_be_limit && self.invites_login
    }

    /// Whether a request without a login might have been served. Hosts hide what a token has no right to.
    pub fn may_be_about_login(&self) -> bool {
        self.is(Reply::Status(401)) || self.absence() >= Absence::Likely
    }

    /// Whether a proxy may have answered so only because the request had no length.
    pub fn may_want_length(&self) -> bool {
        matches!(self.meaning(), Meaning::BadRequest | Meaning::Crashed | Meaning::BadGateway)
    }

    /// Whether the server may have answered so only because the request was compressed.
    pub fn may_want_plain_body(&self) -> bool {
        matches!(self.meaning(), Meaning::BadRequest | Meaning::UnsupportedBody)
    }

    /// `None` if a smaller push would meet the same fault.
    pub fn excess(&self) -> Option<Excess> {
        use Meaning::*;
        let has_failed = match self.meaning() {
            TooLarge => return Some(Excess::Bytes),
            // A server that names a wait is only busy.
            _ if self.retry_after.is_some() => false,
            BadRequest => return Some(Excess::PerhapsBytes),
            RequestTimeout | Crashed | FailedOnce | BadGateway | OriginLost | GatewayTimeout => true,
            _ => self.is_of_connection() && self.body_sent != BodySent::Unsent,
        };
        has_failed.then_some(match self.body_sent {
            BodySent::Whole => Excess::PerhapsBytesOrRefs,
            _ => Excess::PerhapsBytes,
        })
    }

    /// What the result log calls it. `None` where its error knows better, if anything does.
    pub(super) fn classification(&self) -> Option<Classification> {
        let class = match (self.cause(), self.meaning()) {
            (Cause::Permanent, _) => return None,
            (Cause::Dial(Dial::Untrusted | Dial::PinMismatch), _) => FailureClass::Certificate,
            (Cause::Dial(_) | Cause::Connection(_), _) | (_, Meaning::NeedsNetworkLogin) => {
                FailureClass::Network
            }
            (Cause::Reply(Reply::Said(ServerError::UnpackFailed)), _) => FailureClass::Server,
            (_, Meaning::Busy) => FailureClass::RateLimited,
            (_, Meaning::Forbidden) if self.retry_after.is_some() => FailureClass::RateLimited,
            (Cause::Reply(Reply::Unauthorized | Reply::Status(401)), _)
            | (_, Meaning::Forbidden | Meaning::NeedsProxyLogin) => FailureClass::Auth,
            (_, Meaning::NotFound) => FailureClass::NotFound,
            (Cause::Reply(Reply::Said(ServerError::Other)), _) => FailureClass::Refused,
            (_, meaning) if meaning.is_refusal() => FailureClass::Refused,
            _ => FailureClass::Server,
        };
        Some(Classification { class, is_retryable: self.is_transient() })
    }

    /// Whether the connections that are open may no longer be used. A silent HTTP/2 one would stay in the pool, and
    /// swallow every retry. So would one to a portal.
    pub fn taints_connections(&self) -> bool {
        matches!(
            self.cause(),
            Cause::Connection(Connection::Http2(_) | Connection::Stall | Connection::Slowed)
                | Cause::Dial(Dial::Intercepted)
        )
    }

    /// Whether to go on over HTTP/1.1, given whether `http.version` leaves us free to.
    pub fn speaks_against_http2(&self, may_leave_http2: bool) -> bool {
        match self.cause() {
            Cause::Connection(Connection::Http2(Http2::Http1Required)) => true,
            Cause::Connection(Connection::Http2(failure)) => may_leave_http2 && failure != Http2::Refused,
            _ => false,
        }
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

    fn fault(cause: Cause, body_sent: BodySent) -> Fault {
        let mut fault = Fault::new(cause, "");
        fault.body_sent = body_sent;
        fault
    }

    fn next_step(cause: Cause, body_sent: BodySent, situation: Situation) -> Step {
        fault(cause, body_sent).next_step(situation)
    }

    #[test]
    fn a_connection_that_may_have_carried_a_push_is_not_merely_stale() {
        for cause in [Connection::Stale, Connection::BadAddress] {
            let mut fault = fault(cause.into(), Whole);
            fault.may_have_arrived = true;
            assert_eq!([fault.next_step(READ), fault.next_step(PUSH)], [Retry, WATCH]);
        }
    }

    #[test]
    fn only_a_permanent_status_that_is_no_challenge_can_be_marked_as_transient() {
        let wait = Some(Duration::ZERO);
        for (status, wait, is_named, is_marked) in [
            (403, wait, false, true),
            (403, None, false, false),
            (404, wait, false, false),
            (404, None, true, true),
            (501, None, true, true),
            (503, wait, true, false),
            (302, None, true, false),
            (401, None, true, false),
            (407, None, true, false),
        ] {
            assert_eq!(
                cause_of_status(status, wait, is_named) == Reply::TransientStatus(status),
                is_marked,
                "{status}"
            );
        }
    }

    #[test]
    fn a_file_is_absent_only_if_the_server_has_nothing_else_to_say() {
        use Absence::*;
        for (expected, statuses) in [
            (Stated, &[404, 410][..]),
            (Likely, &[403]),
            (Possible, &[302, 400, 500, 501]),
            (Unproven, &[407, 408, 429, 502, 503, 526]),
        ] {
            assert!(
                statuses.iter().all(|code| fault(status(*code), Unsent).absence() == expected),
                "{statuses:?}"
            );
        }
        assert_eq!(fault(Reply::TransientStatus(404).into(), Unsent).absence(), Unproven);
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
            (Dial::Untrusted.into(), Unsent, Stop, Stop),
            (Dial::Intercepted.into(), Unsent, Retry, Retry),
            (Dial::Intercepted.into(), Whole, Retry, LOOK),
            (Connection::Stale.into(), Unsent, Resend, Resend),
            (Connection::Stale.into(), Whole, Resend, LookFirst(Server::ProbablyDone)),
            (Connection::BadAddress.into(), Whole, Resend, WATCH),
            (Connection::UploadCut.into(), Partial, Resend, Resend),
            (Connection::KeeperLost.into(), Partial, Resend, Resend),
            (Connection::KeeperLost.into(), Whole, Resend, WATCH),
            (Connection::NoReply.into(), Whole, Retry, WATCH),
            (Connection::ReplyCut.into(), Whole, Retry, WATCH),
            (Connection::ReplyCut.into(), Partial, Resend, Resend),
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
            (status(415), Whole, Stop, Stop),
            (status(429), Whole, Retry, Retry),
            (status(500), Whole, Retry, LOOK),
            (status(501), Whole, Stop, LOOK),
            (Reply::TransientStatus(501).into(), Whole, Retry, LOOK),
            (status(502), Partial, Retry, Retry),
            (status(502), Whole, Retry, LOOK),
            (status(503), Whole, Retry, LOOK),
            (status(504), Whole, Retry, WATCH),
            (status(511), Whole, Stop, LOOK),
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
            (Reply::NeedsLoginAtHand.into(), Partial, Resend, Resend),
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
            assert_eq!(fault(cause, body_sent).excess(), expected, "{cause:?} {body_sent:?}");
        }
    }

    #[test]
    fn a_reply_that_we_drop_costs_no_retry_and_says_nothing_of_the_server() {
        let slowed = fault(Connection::Slowed.into(), Whole);
        assert_eq!(slowed.next_step(Situation { free_tries: 9, ..READ }), Resend);
        assert!(slowed.is_transient() && slowed.is_cut() && slowed.taints_connections());
        assert!(!slowed.is_overload() && !slowed.may_be_crash() && !slowed.may_depend_on_request());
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
