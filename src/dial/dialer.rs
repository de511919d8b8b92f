//! Chooses how to reach a host: directly, through a tunnel, or through SOCKS.

use std::sync::Arc;

use super::network::{Network, Stream};
use super::proxy_session::ProxySession;
use super::{socks, tunnel};
use crate::base::url::Endpoint;
use crate::fault::HttpResult;

#[derive(Clone)]
pub struct Dialer {
    pub network: Network,
    pub target: Endpoint,
    /// `None` connects directly.
    pub proxy: Option<Arc<ProxySession>>,
}

impl Dialer {
    /// The host that we ourselves connect to.
    pub fn first_hop(&self) -> &Endpoint {
        self.proxy.as_ref().map_or(&self.target, |session| &session.proxy.endpoint)
    }

    /// A new stream to `target`, with no TLS towards it yet and no timeout. A proxy's login may prompt.
    pub async fn open(&self) -> HttpResult<Box<dyn Stream>> {
        match &self.proxy {
            None => self.network.connect(&self.target).await,
            Some(session) if session.proxy.kind.speaks_http() => {
                tunnel::open(session, &self.network, &self.target).await
            }
            Some(session) => socks::open(session, &self.network, &self.target).await,
        }
    }
}
