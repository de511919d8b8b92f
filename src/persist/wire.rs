//! What a command and the keeper say to each other. Each question has a connection of its own, and
//! closing that cancels it. Both ends are the same program, so the form needs no version.

use std::io;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use http::{HeaderMap, HeaderName, HeaderValue};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use zeroize::Zeroizing;

use super::spec::Spec;
use crate::base::secret::is_secret_header;
use crate::fault::Fault;
use crate::os::ipc::{self, LocalStream, ReadHalf, WriteHalf};

/// A keeper that lives says something several times within this.
pub const KEEPER_TIMEOUT: Duration = Duration::from_secs(3);

pub const CONFINED_OTHERWISE: &str = "the one that runs is confined in another way than this command";

const MESSAGE: u8 = b'M';
const DATA: u8 = b'D';
const END: u8 = b'E';
const HEARTBEAT: u8 = b'P';
const HEAD_SIZE: usize = 5;
const LARGEST_FRAME: usize = 16 << 20;
const BUFFER_SIZE: usize = 128 << 10;

/// The first frame on a connection.
#[derive(Serialize, Deserialize)]
pub enum ToKeeper {
    /// Answered with `Enrolled`, `Full` or `Unfit`. The command keeps this connection open for as long as it wants
    /// the connections that it is lent. After that they are kept for `persist`.
    Enrol {
        persist: Duration,
    },
    RelayedRequest(Box<RelayedRequest>),
    /// Answered with a `Note`.
    Recall {
        key: String,
    },
    /// Answered with only [`Frame::End`].
    Remember {
        key: String,
        note: Note,
    },
    /// Answered with only [`Frame::End`].
    HoldBack {
        caller: Caller,
        time: Duration,
    },
    /// Answered with only [`Frame::End`]. The command means to try again after `wait`.
    HostIsDown {
        host: Host,
        command: BorrowerId,
        wait: Duration,
    },
    /// Answered with only [`Frame::End`].
    HostIsUp(Host),
    /// Answered with a `OutageRole`.
    WhoProbes {
        host: Host,
        command: BorrowerId,
    },
    /// Answered with a `State`.
    Describe,
}

/// The keeper's name for one command.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct BorrowerId(pub u64);

/// A digest of a host, and of all by which it tells one client from another: the login, and the proxy.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Caller(pub String);

/// A digest of a host, and of the proxy through which it is reached.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Host(pub String);

/// A command's part while a host is down.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum OutageRole {
    Prober,
    Follower,
}

/// What the keeper may hold a request back for.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Heeds {
    /// The command has had its `Wait`.
    Nothing,
    /// The command knows the host's rate, and keeps to it by itself.
    CoolDown,
    CoolDownAndPace,
}

/// How long a request will be held back, if nothing changes.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Forecast {
    /// For which the host has asked.
    pub cool_down: Duration,
    /// In all, with the turns of those ahead.
    pub wait: Duration,
}

/// Answered with one `Wait` or more, `Full` or `Unfit`, or else with `Connected`, `Head` and the reply's body. `Failed` can end that at any
/// point, and an `End` before `Connected` means that connecting took too long.
#[derive(Serialize, Deserialize)]
pub struct RelayedRequest {
    pub borrower: BorrowerId,
    /// From [`Spec::seal`].
    pub key: String,
    pub spec: Spec,
    /// How often the command has found cause not to believe the connections that were open.
    pub distrust: u32,
    /// Whether it may be sent twice, and so may find out whether a kept connection lives.
    pub is_safe: bool,
    pub host: Host,
    pub caller: Caller,
    /// False while the origin may be a piece of a password.
    pub may_show_origin: bool,
    pub heeds: Heeds,
    pub method: String,
    /// Must be of the spec's origin. Its query may hold a token.
    pub url: String,
    pub headers: Headers,
    /// If so, it follows `Connected` as data frames and an `End`.
    pub has_body: bool,
    /// In bytes. `None` for a body that goes in chunks.
    pub body_length: Option<u64>,
}

/// What a command has learnt of a repository that can save the next one a request.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Note {
    /// The `WWW-Authenticate` values, if a login was needed.
    pub challenges: Vec<Vec<u8>>,
    /// Whether that login was the URL's user name alone.
    pub was_user_enough: bool,
    /// A v2 advertisement, which holds no refs.
    pub capabilities: Option<Vec<u8>>,
}

/// What the keeper answers, besides a reply's body.
#[derive(Serialize, Deserialize)]
pub enum FromKeeper {
    Enrolled(BorrowerId),
    /// The keeper has no descriptors to spare.
    Full,
    /// Why the keeper cannot stand in for this command.
    Unfit(String),
    /// Nothing was sent, since the host has refused this caller lately. An `End` follows when its turn has come.
    Wait(Forecast),
    /// `None` if the host is not known to be down.
    OutageRole(Option<OutageRole>),
    /// The request has its connection, and its body may follow.
    Connected {
        is_http2: bool,
        was_reused: bool,
    },
    Head {
        status: u16,
        status_line: String,
        headers: Headers,
        ends_by_close: bool,
    },
    Failed(Fault),
    Note(Note),
    State {
        /// Each as `host:port`.
        origins: Vec<String>,
        /// Until the keeper ends, unless more work comes.
        time_left: Duration,
    },
}

/// They may hold logins and cookies, so the values are wiped when dropped.
#[derive(Serialize, Deserialize)]
pub struct Headers(Vec<(String, Zeroizing<Vec<u8>>)>);

impl Headers {
    pub fn of(headers: &HeaderMap) -> Self {
        Self(
            headers
                .iter()
                .map(|(name, value)| (name.to_string(), value.as_bytes().to_vec().into()))
                .collect(),
        )
    }

    /// `None` if a name or a value is not valid in HTTP, or there are too many.
    pub fn into_map(self) -> Option<HeaderMap> {
        let mut headers = HeaderMap::new();
        for (name, value) in self.0 {
            let mut value = HeaderValue::from_maybe_shared(Bytes::from_owner(value)).ok()?;
            // This keeps it out of the table that HTTP/2 keeps for the connection's life.
            value.set_sensitive(is_secret_header(&name));
            headers.try_append(HeaderName::try_from(name).ok()?, value).ok()?;
        }
        Some(headers)
    }
}

/// `T` is [`ToKeeper`] or [`FromKeeper`].
pub enum Frame<T> {
    Message(T),
    /// A piece of a body.
    Data(Bytes),
    /// The body is whole.
    End,
    /// The keeper is alive, and has nothing to say yet. From a command, it breaks the request's body off.
    Heartbeat,
}

pub struct Reader {
    socket: ReadHalf,
    buffer: BytesMut,
}

/// Each method but `data` sends at once. Dropping it hangs up, and loses what is unsent.
pub struct Writer {
    socket: WriteHalf,
    unsent: Vec<u8>,
}

/// Fails unless the other end is this user's.
pub fn split(socket: LocalStream) -> io::Result<(Reader, Writer)> {
    let (read, write) = ipc::split_own(socket)?;
    Ok((Reader { socket: read, buffer: BytesMut::new() }, Writer { socket: write, unsent: Vec::new() }))
}

impl Reader {
    /// Nothing is lost if this is dropped before it is ready. It is an error if the other end has hung up.
    pub async fn next<T: DeserializeOwned>(&mut self) -> io::Result<Frame<T>> {
        loop {
            if let Some(&[kind, ref size @ ..]) = self.buffer.first_chunk::<HEAD_SIZE>() {
                let size = u32::from_be_bytes(*size) as usize;
                if size > LARGEST_FRAME || ![MESSAGE, DATA, END, HEARTBEAT].contains(&kind) {
                    return Err(io::ErrorKind::InvalidData.into());
                }
                if self.buffer.len() >= HEAD_SIZE + size {
                    self.buffer.advance(HEAD_SIZE);
                    return decode(kind, self.buffer.split_to(size));
                }
            }
            if self.buffer.capacity() - self.buffer.len() < 4096 {
                self.buffer.reserve(BUFFER_SIZE);
            }
            if self.socket.read_buf(&mut self.buffer).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
    }
}

fn decode<T: DeserializeOwned>(kind: u8, mut payload: BytesMut) -> io::Result<Frame<T>> {
    Ok(match kind {
        MESSAGE => {
            let message = serde_json::from_slice(&payload);
            zeroize::Zeroize::zeroize(&mut payload[..]);
            Frame::Message(message?)
        }
        DATA => Frame::Data(payload.freeze()),
        END => Frame::End,
        _ => Frame::Heartbeat,
    })
}

impl Writer {
    pub async fn message(&mut self, message: &impl Serialize) -> io::Result<()> {
        self.queue(MESSAGE, &serde_json::to_vec(message)?);
        self.flush().await
    }

    /// May wait for more to send along with it.
    pub async fn data(&mut self, bytes: &[u8]) -> io::Result<()> {
        bytes.chunks(LARGEST_FRAME).for_each(|piece| self.queue(DATA, piece));
        if self.unsent.len() >= BUFFER_SIZE { self.flush().await } else { Ok(()) }
    }

    /// Says that the body, or the answer, is whole.
    pub async fn end(&mut self) -> io::Result<()> {
        self.queue(END, b"");
        self.flush().await
    }

    pub async fn heartbeat(&mut self) -> io::Result<()> {
        self.queue(HEARTBEAT, b"");
        self.flush().await
    }

    pub async fn flush(&mut self) -> io::Result<()> {
        self.socket.write_all(&self.unsent).await?;
        self.unsent.clear();
        Ok(())
    }

    fn queue(&mut self, kind: u8, payload: &[u8]) {
        self.unsent.push(kind);
        self.unsent.extend((payload.len() as u32).to_be_bytes());
        self.unsent.extend_from_slice(payload);
    }
}
