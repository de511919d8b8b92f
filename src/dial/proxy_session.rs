//! The connection to one proxy, and what all requests through it share.

use std::sync::Arc;

use http::HeaderValue;

use super::network::{self, Network, Stream};
use crate::auth::Authenticator;
use crate::base::error::Result;
use crate::fault::HttpResult;
use crate::git::credential::Prompt;
use crate::settings::Settings;
use crate::settings::proxy::{Proxy, ProxyKind};
use crate::tls::Tls;

/// A proxy, with its own credentials and its own TLS, which the origin never sees.
pub struct ProxySession {
    pub proxy: Proxy,
    pub auth: Authenticator,
    /// `None` unless the proxy's URL is https.
    pub tls: Option<Arc<Tls>>,
    pub user_agent: HeaderValue,
}

impl ProxySession {
    /// Connects to nothing. For an https proxy it reads the TLS files, and may prompt for a key's passphrase.
    pub fn new(proxy: Proxy, settings: &Settings, prompt: Prompt) -> Result<Self> {
        let tls = match proxy.kind {
            ProxyKind::Https => Some(Arc::new(Tls::new(&settings.proxy.tls, prompt)?)),
            _ => None,
        };
        Ok(Self {
            auth: Authenticator::for_proxy(&proxy, settings, prompt),
            tls,
            user_agent: settings.user_agent.clone(),
            proxy,
        })
    }

    /// Some proxies answer 403 where they should ask for a login with a 407.
    pub fn advice_on_403(&self) -> Option<&'static str> {
        (self.auth.has_unsent_login())
            .then_some("the proxy has not asked for your login, so that was not sent; to send it, set http.proxyAuthMethod=basic")
    }

    /// A new stream to the proxy itself, after any TLS handshake and before any CONNECT or SOCKS request.
    pub async fn connect(&self, network: &Network) -> HttpResult<Box<dyn Stream>> {
        let open = async || match &self.proxy.socket {
            Some(path) => network::connect_to_socket(path).await,
            None => network.connect(&self.proxy.endpoint).await,
        };
        let reach = async {
            let stream = open().await?;
            Ok(match &self.tls {
                Some(tls) => Box::new(tls.connect(stream, open(), &self.proxy.endpoint, false).await?),
                None => stream,
            })
        };
        let stream: HttpResult<Box<dyn Stream>> = reach.await;
        stream.map_err(|error| error.map(|error| error.reword(|why| format!("{why} (proxy {})", self.proxy))))
    }
}
