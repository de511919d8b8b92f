//! The one place that says what a fault means. A host's new status takes a line in [`of_status`], and a row in
//! the table test of `policy.rs`, which says what follows from each meaning.

use super::cause::{Cause, Connection, Dial, Http2, Reply, ServerError};

/// What a cause comes to. Causes with one meaning are treated alike, but where `policy.rs` says otherwise.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Meaning {
    /// It says nothing of the server's health, so another connection gets this many free tries.
    OfOneConnection(u32),
    /// We have changed what was wrong, so another try is free. Whoever makes such a change does so only a few times.
    Remedied,
    /// No connection came about, and one may later.
    Unreachable,
    /// The connection or the stream ended without a reply.
    Broken,
    /// The reply began, and stopped short.
    ReplyCut,
    /// The transfer has stalled.
    Silent,
    /// The server did not take the request, and may later.
    Busy,
    /// The server is down, whatever it is asked.
    Unavailable,
    /// The server says that it has failed by chance.
    FailedOnce,
    /// The server has failed, perhaps because of what it was asked.
    Crashed,
    /// The server ran out of memory or time while it made a pack, or found damage.
    PackerDied,
    /// Either the request came too slowly or, from Envoy, the server behind it is silent.
    RequestTimeout,
    /// A gateway got no usable answer from the server behind it.
    BadGateway,
    /// A gateway has lost sight of a server that may be at work.
    OriginLost,
    /// A gateway has stopped waiting for a server that is at work.
    GatewayTimeout,
    /// Proxies also say this of a request that is too large, has no length, or is compressed.
    BadRequest,
    /// The request's type or encoding is not one that the server takes.
    UnsupportedBody,
    /// Object stores also say this of a file that does not exist.
    Forbidden,
    NotFound,
    TooLarge,
    NeedsProxyLogin,
    /// The network wants its user to sign in (RFC 6585).
    NeedsNetworkLogin,
    /// Any other way in which the request was turned away before it was looked at.
    Refused,
    /// Another try would end in the same way, and the server may have acted on this one.
    Permanent,
}

/// For a status that is no success. An unlisted one is a refusal below 500, and permanent from there on.
pub(super) fn of_status(status: u16) -> Meaning {
    match status {
        400 => Meaning::BadRequest,
        403 => Meaning::Forbidden,
        404 | 410 => Meaning::NotFound,
        407 => Meaning::NeedsProxyLogin,
        408 => Meaning::RequestTimeout,
        413 => Meaning::TooLarge,
        415 => Meaning::UnsupportedBody,
        429 => Meaning::Busy,
        500 => Meaning::Crashed,
        502 => Meaning::BadGateway,
        503 => Meaning::Unavailable,
        504 => Meaning::GatewayTimeout,
        511 => Meaning::NeedsNetworkLogin,
        // Cloudflare's.
        521 | 523 => Meaning::Unavailable,
        520 | 522 => Meaning::OriginLost,
        524 => Meaning::GatewayTimeout,
        ..500 => Meaning::Refused,
        _ => Meaning::Permanent,
    }
}

/// By the cause alone. `Fault::meaning` also weighs how far the request got.
pub(super) fn of_cause(cause: Cause) -> Meaning {
    match cause {
        Cause::Connection(failure) => match failure {
            Connection::Stale
            | Connection::BadAddress
            | Connection::KeeperLost
            | Connection::Http2(Http2::Refused | Http2::Http1Required) => Meaning::OfOneConnection(5),
            Connection::UploadCut | Connection::Http2(Http2::WentAway) => Meaning::OfOneConnection(1),
            Connection::NoReply | Connection::Http2(Http2::Reset | Http2::UnreadableHead) => Meaning::Broken,
            Connection::ReplyCut => Meaning::ReplyCut,
            Connection::Stall => Meaning::Silent,
            Connection::Slowed => Meaning::Remedied,
        },
        Cause::Dial(Dial::ForgottenHost | Dial::NameServerDown | Dial::Unreachable | Dial::Intercepted) => {
            Meaning::Unreachable
        }
        Cause::Reply(reply) => match reply {
            Reply::Status(status) | Reply::TransientStatus(status) => of_status(status),
            Reply::Said(ServerError::Busy | ServerError::UnpackFailed) => Meaning::Busy,
            Reply::Said(ServerError::Transient) => Meaning::FailedOnce,
            Reply::Said(ServerError::PackerDied) => Meaning::PackerDied,
            Reply::Said(ServerError::TooLarge) => Meaning::TooLarge,
            Reply::NeedsLoginAtHand => Meaning::Remedied,
            Reply::Unauthorized | Reply::Renegotiation => Meaning::Refused,
            Reply::Said(ServerError::Other) | Reply::NotAsRemembered | Reply::Unexpected => {
                Meaning::Permanent
            }
        },
        Cause::Dial(Dial::UnknownHost | Dial::NotTls | Dial::PinMismatch | Dial::Untrusted)
        | Cause::Permanent => Meaning::Permanent,
    }
}

impl Meaning {
    /// Whether another try could go better.
    pub(super) fn is_transient(self) -> bool {
        !self.is_refusal() && !matches!(self, Self::NeedsNetworkLogin | Self::Permanent)
    }

    /// Whether the request was turned away for good.
    pub(super) fn is_refusal(self) -> bool {
        use Meaning::*;
        matches!(
            self,
            BadRequest | UnsupportedBody | Forbidden | NotFound | TooLarge | NeedsProxyLogin | Refused
        )
    }
}
