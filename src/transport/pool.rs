//! The connections to one origin, and the choice of one for each request. A command and the keeper both use this.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use http::{HeaderMap, Method};

use super::peer::{Peer, PeerSetup};
use super::reply::{Begun, UnderWay};
use super::upload::Upload;
use crate::base::error::Result;
use crate::base::url::{Origin, Url};
use crate::dial::{Dialer, Network, ProxySession};
use crate::fault::HttpResult;
use crate::tls::{Tls, server_name};

/// Of the event loop: two for a connection, and two more for a bridge before it.
const TURNS_TO_NOTICE: usize = 4;

/// How to reach an origin.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Route {
    pub origin: Origin,
    /// Has no effect for an http:// origin.
    pub offers_http2: bool,
    /// Go through our own dialer, which never lets a failed write hide an early reply.
    pub guards_early_reply: bool,
}

/// Dropping it closes every connection that no request is using.
pub struct Pool {
    setup: PeerSetup,
    peers: RefCell<Vec<Rc<Peer>>>,
}

impl Pool {
    /// Connects to nothing yet. `tls` is the origin's.
    pub fn new(
        route: &Route,
        network: Network,
        tls: Option<Arc<Tls>>,
        proxy: Option<Arc<ProxySession>>,
    ) -> Result<Self> {
        let forwarding_proxy = match &proxy {
            Some(session) if session.proxy.kind.speaks_http() && !route.origin.is_https => {
                Some(session.clone())
            }
            _ => None,
        };
        let (target, proxy, tls) = match &forwarding_proxy {
            // The origin needs no TLS, so reqwest's one TLS config can be the proxy's.
            Some(session) => (session.proxy.endpoint.clone(), None, session.tls.clone()),
            None => (route.origin.endpoint.clone(), proxy, tls),
        };
        let dialer = Dialer { network, target, proxy };
        if tls.is_some() {
            server_name(&dialer.target)?;
        }
        let needs_bridge = forwarding_proxy.is_none() && (dialer.proxy.is_some() || route.guards_early_reply);
        let offers_http2 = route.offers_http2 && route.origin.is_https;
        let setup = PeerSetup { dialer, tls, offers_http2, forwarding_proxy, needs_bridge };
        Ok(Self { setup, peers: RefCell::default() })
    }

    /// The proxy that is handed whole requests, each of which must carry its login.
    pub fn forwarding_proxy(&self) -> Option<&Arc<ProxySession>> {
        self.setup.forwarding_proxy.as_ref()
    }

    /// The URL as it stands in the request line.
    pub fn request_target<'a>(&self, url: &'a Url) -> &'a str {
        match self.forwarding_proxy() {
            Some(_) => url.as_parsed().as_str(),
            None => url.path_and_query(),
        }
    }

    /// Returns once the request has a connection. Until then, dropping this sends nothing.
    pub async fn begin(
        &self,
        method: &Method,
        url: &Url,
        headers: &HeaderMap,
        upload: Option<&Arc<Upload>>,
    ) -> HttpResult<Begun> {
        // While this thread was blocked, as by a prompt, the server may have said its last words on an idle
        // connection. They must be read before a request goes there, or they would pass for its reply.
        if !self.peers.borrow().is_empty() {
            for _ in 0..TURNS_TO_NOTICE {
                tokio::task::yield_now().await;
            }
        }
        let under_way = UnderWay::begin(self.choose());
        let request = || {
            let mut request = reqwest::Request::new(method.clone(), url.as_parsed().clone());
            *request.headers_mut() = headers.clone();
            *request.body_mut() = upload.map(|upload| reqwest::Body::wrap(upload.body()));
            request
        };
        let started = under_way.peer().start(request).await?;
        Ok(Begun::new(started, under_way, upload.cloned()))
    }

    /// Leaves at most one idle connection, which the next request will get.
    pub fn close_spares(&self) {
        let mut peers = self.peers.borrow_mut();
        peers.truncate(1);
        peers.iter().for_each(|peer| peer.close_spares());
    }

    /// Parallel HTTP/1 requests get a peer each. One reqwest client for all would open a connection for every
    /// request that finds none idle, even while others are on their way.
    fn choose(&self) -> Rc<Peer> {
        let mut peers = self.peers.borrow_mut();
        if let Some(peer) = peers.iter().find(|peer| peer.has_room()) {
            return peer.clone();
        }
        // A peer that has no room has found that the server speaks HTTP/1.
        let offers_http2 = self.setup.offers_http2 && peers.is_empty();
        let peer = Rc::new(Peer::new(PeerSetup { offers_http2, ..self.setup.clone() }));
        peers.push(peer.clone());
        peer
    }
}
