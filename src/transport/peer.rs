//! One HTTP/2 connection, or one HTTP/1 connection at a time, to whichever of a host's addresses answers first;
//! and how its failures read.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::io::AsyncReadExt;

use super::address_client::{AddressClient, Destination, PendingReply};
use super::bridge::Bridge;
use crate::base::error::Result;
use crate::base::lock;
use crate::dial::{Dialer, ProxySession, race};
use crate::fault::explain::{Phase, find};
use crate::fault::{Connection, Dial, Fault, HttpResult};
use crate::tls::{self, Hello, Tls};

const ALERT_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a name's addresses are believed, as in curl.
const ADDRESSES_LAST: Duration = Duration::from_secs(60);

/// How to reach the other end.
#[derive(Clone)]
pub struct PeerSetup {
    pub dialer: Dialer,
    /// For the dialer's target, which may be a forwarding proxy. `None` for cleartext.
    pub tls: Option<Arc<Tls>>,
    pub offers_http2: bool,
    /// The proxy that is handed whole requests, as it is for an http:// origin.
    pub forwarding_proxy: Option<Arc<ProxySession>>,
    /// Whether our own dialer makes each connection, as it must for a tunnel or to guard an early reply.
    pub needs_bridge: bool,
}

/// The bridge has no address.
type ClientKey = (Option<SocketAddr>, Hello);

/// Has a client for each address and kind of TLS hello that it has tried.
pub struct Peer {
    setup: PeerSetup,
    clients: RefCell<HashMap<ClientKey, Rc<AddressClient>>>,
    /// The client that had the latest request.
    in_use: Cell<Option<ClientKey>>,
    resolved_at: Cell<Option<Instant>>,
    /// How many are under way.
    pub exchanges: Cell<usize>,
    /// Hoped for until the first connection is made.
    pub speaks_http2: Cell<bool>,
}

/// A request that has its connection.
pub struct Started {
    pub reply: PendingReply,
    pub client: Rc<AddressClient>,
    /// How many connections the client had made before this request.
    pub made_before: u64,
}

impl Peer {
    pub fn new(setup: PeerSetup) -> Self {
        let (clients, in_use, resolved_at, exchanges) = Default::default();
        Self { speaks_http2: Cell::new(setup.offers_http2), setup, clients, in_use, resolved_at, exchanges }
    }

    /// Whether a request can start at once.
    pub fn has_room(&self) -> bool {
        self.speaks_http2.get() || self.exchanges.get() == 0
    }

    /// Closes its connections to any address but that of the latest request.
    pub fn close_spares(&self) {
        self.clients.borrow_mut().retain(|key, _| Some(*key) == self.in_use.get());
    }

    /// `request` makes a copy for each address that is tried. Only one of them is ever sent.
    /// It returns once one has a connection, and may look the host up first.
    pub async fn start(&self, request: impl Fn() -> reqwest::Request) -> HttpResult<Started> {
        let with_hello = async |address: Option<SocketAddr>, hello: Hello| {
            let client = self.client(address, hello)?;
            let made_before = client.stats().made;
            match client.start(request()).await {
                Ok(reply) => {
                    self.in_use.set(Some((address, hello)));
                    Ok(Started { reply, client, made_before })
                }
                Err(error) => Err(self.explain(&error, Phase::Connecting)),
            }
        };
        let first_hello =
            self.setup.tls.as_ref().map_or(Hello::Full, |tls| tls.first_hello(&self.setup.dialer.target));
        let is_past_tcp = |address: Option<SocketAddr>| {
            let clients = self.clients.borrow();
            clients.get(&(address, first_hello)).is_some_and(|client| client.stats().is_past_tcp)
        };
        let attempt = async |address: Option<SocketAddr>| {
            // Boxed, since these are large and nest deeply.
            let first = Box::pin(with_hello(address, first_hello));
            let Some(tls) = &self.setup.tls else {
                return first.await;
            };
            let small = Box::pin(with_hello(address, Hello::Small));
            tls.with_either_hello(&self.setup.dialer.target, first, small, || is_past_tcp(address)).await
        };
        let Dialer { network, target, .. } = &self.setup.dialer;
        if self.setup.needs_bridge {
            return attempt(None).await.map_err(|fault| self.blame_address(fault));
        }

        // Looking the name up again would only delay a request that finds a connection open.
        let resolved_at = self.resolved_at.take().filter(|at| at.elapsed() < ADDRESSES_LAST);
        let addresses = match resolved_at {
            Some(_) => lock(&network.book).best_first(target),
            None => network.resolve(target).await?,
        };
        self.resolved_at.set(resolved_at.or_else(|| Some(Instant::now())));
        let outcome =
            race(addresses, |address| attempt(Some(address)), |address| is_past_tcp(Some(address))).await;
        let mut book = lock(&network.book);
        match outcome {
            Ok((address, started)) => {
                book.note_connected(target, address);
                Ok(started)
            }
            Err(mut fault) => {
                self.resolved_at.set(None);
                // A server that spoke TLS earlier in this run has not stopped: the link is at fault.
                if fault.is(Dial::NotTls) && book.in_use(target).is_some() {
                    fault = Fault::new(Dial::Unreachable, "the TLS connection broke: what came was not TLS");
                }
                Err(fault)
            }
        }
    }

    fn client(&self, address: Option<SocketAddr>, hello: Hello) -> Result<Rc<AddressClient>> {
        let mut clients = self.clients.borrow_mut();
        if let Some(client) = clients.get(&(address, hello)) {
            return Ok(client.clone());
        }
        let destination = match address {
            Some(address) => Destination::Address(address),
            None => Destination::Bridge(Arc::new(Bridge::new(self.setup.dialer.clone())?)),
        };
        let settings = &self.setup.dialer.network.settings;
        let tls = self.setup.tls.as_deref().map(|tls| (tls, hello));
        let proxy = self.setup.forwarding_proxy.as_deref();
        let client = Rc::new(AddressClient::new(destination, settings, tls, self.setup.offers_http2, proxy)?);
        clients.insert((address, hello), client.clone());
        Ok(client)
    }

    /// Tells a stale connection, a cut upload and a bad address from a plain lack of reply.
    /// If the server has asked for a client certificate, this may connect once more to hear its refusal.
    pub async fn explain_missing_reply(
        &self,
        error: &reqwest::Error,
        was_reused: bool,
        is_mid_upload: bool,
    ) -> Fault {
        let phase = if error.is_connect() { Phase::Connecting } else { Phase::AwaitingReply };
        let fault = self.explain(error, phase);
        if !fault.is(Connection::NoReply) {
            return fault;
        }
        if !was_reused && let Some(refusal) = self.find_lost_refusal().await {
            return refusal;
        }
        if is_mid_upload {
            Fault::with_cause(Connection::UploadCut, fault.into_error())
        } else if find::<rustls::Error>(error).is_some() {
            // Damaged bytes came, so the connection was alive.
            fault
        } else if was_reused {
            Fault::with_cause(Connection::Stale, fault.into_error())
        } else {
            self.blame_address(fault)
        }
    }

    /// Sends the address in use to the back after `fault`, and says so if others are left to try.
    fn blame_address(&self, fault: Fault) -> Fault {
        let first_hop = self.setup.dialer.first_hop();
        let mut book = lock(&self.setup.dialer.network.book);
        if (fault.is(Connection::NoReply) || fault.is(Dial::Unreachable))
            && let Some(address) = book.in_use(first_hop)
            && book.note_failed(first_hop, address)
        {
            return Fault::with_cause(Connection::BadAddress, fault.into_error());
        }
        fault
    }

    /// Under TLS 1.3 a server refuses our certificate only after the handshake, and its alert is
    /// easily lost to a failed write. A connection on which nothing is written gets to read it.
    async fn find_lost_refusal(&self) -> Option<Fault> {
        let tls = self.setup.tls.as_ref().filter(|tls| tls.was_asked_for_certificate())?;
        let listen = async {
            let stream = self.setup.dialer.open().await.ok()?;
            let mut stream =
                tls.connect(stream, self.setup.dialer.open(), &self.setup.dialer.target, true).await.ok()?;
            let failure = stream.read_u8().await.err()?;
            Some(self.explain(&failure, Phase::AwaitingReply))
        };
        tokio::time::timeout(ALERT_TIMEOUT, listen).await.ok()?.filter(|error| !error.is_transient())
    }

    /// Like `tls::explain`, with this peer's target and TLS setup.
    pub fn explain(&self, error: &(dyn std::error::Error + 'static), phase: Phase) -> Fault {
        tls::explain(error, phase, &self.setup.dialer.target, self.setup.tls.as_deref())
    }
}
