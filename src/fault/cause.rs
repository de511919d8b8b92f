//! What happened to a request, and how far it got. What follows from that is `policy`'s to say.

use serde::{Deserialize, Serialize};

/// What happened, as the layer that met it found it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Cause {
    Dial(Dial),
    Connection(Connection),
    Reply(Reply),
    /// Something on our side, or a verdict of ours: a certificate, a setting, a limit.
    Permanent,
}

/// No connection came about.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Dial {
    /// The name server says that there is no such name.
    UnknownHost,
    /// The name server does not know a name that it knew earlier in this run.
    ForgottenHost,
    /// The lookup got no answer.
    NameServerDown,
    /// The connection was refused, timed out, or broke before it was ready for a request.
    Unreachable,
    /// The first thing that came was not TLS.
    NotTls,
    /// The server's key is none that `http.pinnedPubkey` names.
    PinMismatch,
    /// The server's certificate was refused, or cannot be checked.
    Untrusted,
    /// Something else, such as a sign-in portal, has answered for a server that we had reached in this run.
    Intercepted,
}

/// A connection failed.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Connection {
    /// It had been kept from an earlier request, and turned out to be dead.
    Stale,
    /// One of the host's addresses took a connection and dropped it, and others are left to try.
    BadAddress,
    /// It ended while the body was going out, which can hide a reply that came early.
    UploadCut,
    /// It ended before the reply's head.
    NoReply,
    /// The reply's body stopped short, by HTTP's framing or by git's.
    ReplyCut,
    /// It was silent, or too slow, for longer than the timeouts allow.
    Stall,
    /// It had become slow, and we have dropped its reply for a new one that works.
    Slowed,
    /// The background process that held it has died, or hangs.
    KeeperLost,
    Http2(Http2),
}

/// How an HTTP/2 stream or connection failed.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Http2 {
    /// REFUSED_STREAM, or an orderly GOAWAY that leaves the stream out (RFC 9113, 8.7).
    Refused,
    /// HTTP_1_1_REQUIRED, as IIS says for a login that is bound to the connection.
    Http1Required,
    /// Any other GOAWAY in place of a reply.
    WentAway,
    /// Any other end of the stream or the connection.
    Reset,
    /// Reply headers that HTTP/2 refused, and that only HTTP/1.1 might take.
    UnreadableHead,
}

/// The server answered, but not as we hoped.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Reply {
    Status(u16),
    /// A status that is usually permanent, but that its headers or `http.retryOn` mark as transient.
    TransientStatus(u16),
    /// The server's own error, inside a 200.
    Said(ServerError),
    /// It would not take our credentials, or we had none that it would take.
    Unauthorized,
    /// It refused or redirected a request that rested on what an earlier command had learnt.
    NotAsRemembered,
    /// It limits anonymous requests, and the next one will have a login.
    NeedsLoginAtHand,
    /// It wanted a new TLS handshake before it would look at the request.
    Renegotiation,
    /// The reply is HTTP, but not what the layer above expects.
    Unexpected,
}

/// What kind of thing a server said in git's own protocol.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum ServerError {
    /// It did not take the request, and may later.
    Busy,
    /// It failed, and another try could go better.
    Transient,
    /// It could not take in a push's pack, so no hook has run, and another try could go better.
    UnpackFailed,
    /// The program that made its pack was killed, or failed.
    PackerDied,
    /// It will take no push of this size.
    TooLarge,
    /// Anything else, such as access denied.
    Other,
}

/// How much of a request's body was handed to the connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum BodySent {
    /// None of it, or the request has no body.
    #[default]
    Unsent,
    /// Some of it is known to be left.
    Partial,
    /// All of it, or too much to rule out that the server has acted.
    Whole,
}

impl Cause {
    /// `None` unless the fault is a status as such. A refused login has none.
    pub fn status(self) -> Option<u16> {
        match self {
            Self::Reply(Reply::Status(status) | Reply::TransientStatus(status)) => Some(status),
            _ => None,
        }
    }

    /// The numbers that the stock helper puts in `RPC failed; ...`, which scripts match on. `None` if it has none.
    pub(super) fn stock_codes(self) -> Option<String> {
        let curl = match self {
            Self::Reply(Reply::Status(status) | Reply::TransientStatus(status)) => {
                return Some(format!("HTTP {status} curl 22"));
            }
            Self::Reply(Reply::Unauthorized) => return Some("HTTP 401 curl 22".to_owned()),
            Self::Reply(_)
            | Self::Dial(Dial::NotTls | Dial::Untrusted | Dial::Intercepted)
            | Self::Permanent => return None,
            Self::Dial(Dial::UnknownHost | Dial::ForgottenHost | Dial::NameServerDown) => 6,
            Self::Dial(Dial::Unreachable) => 7,
            Self::Dial(Dial::PinMismatch) => 90,
            Self::Connection(Connection::ReplyCut) => 18,
            Self::Connection(Connection::Stall | Connection::Slowed) => 28,
            Self::Connection(
                Connection::Stale
                | Connection::BadAddress
                | Connection::UploadCut
                | Connection::NoReply
                | Connection::KeeperLost,
            ) => 56,
            Self::Connection(Connection::Http2(_)) => 92,
        };
        Some(format!("curl {curl}"))
    }
}

impl From<Dial> for Cause {
    fn from(dial: Dial) -> Self {
        Self::Dial(dial)
    }
}

impl From<Connection> for Cause {
    fn from(failure: Connection) -> Self {
        Self::Connection(failure)
    }
}

impl From<Http2> for Cause {
    fn from(http2: Http2) -> Self {
        Self::Connection(Connection::Http2(http2))
    }
}

impl From<ServerError> for Cause {
    fn from(kind: ServerError) -> Self {
        Self::Reply(Reply::Said(kind))
    }
}

impl From<Reply> for Cause {
    fn from(reply: Reply) -> Self {
        Self::Reply(reply)
    }
}
