//! The connections to one address, as one reqwest client with its redirects, retries, proxies and
//! timeouts turned off. reqwest cannot be handed a socket, so each address has one, and these race.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, ready};
use hyper_util::client::legacy::connect::{Connection, HttpInfo};
use tower::BoxError;

use super::bridge::Bridge;
use crate::base::error::{Context as _, Result};
use crate::base::limits::{HEADER_BYTES, HEADER_COUNT};
use crate::base::lock;
use crate::dial::ProxySession;
use crate::fault::{Dial, Fault};
use crate::os::http_client;
use crate::settings::network::{HTTP2_WINDOW, NetworkSettings};
use crate::tls::{Hello, RecordCount, Tls};
use crate::trace::curl;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(300);
/// hyper ends a connection whose PING is not answered in time, but a link may be down for long and come back.
const PING_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

/// Where a client's connections go, whatever host a request's URL names.
pub enum Destination {
    Address(SocketAddr),
    /// Wherever our own dialer gets to.
    Bridge(Arc<Bridge>),
}

/// Keeps one idle connection until it is dropped.
pub struct AddressClient {
    client: reqwest::Client,
    stats: Arc<Mutex<Stats>>,
    /// Of all its connections.
    pub records: RecordCount,
}

/// Of the connections that one client has made.
#[derive(Clone, Copy, Default)]
pub struct Stats {
    /// How many have been completed.
    pub made: u64,
    /// As the latest to be completed has agreed.
    pub speak_http2: bool,
    /// Whether the latest has begun its TLS handshake.
    pub is_past_tcp: bool,
    /// Set whenever the making of one has to wait.
    is_pending: bool,
}

/// Ready once the reply's head has come.
pub type PendingReply = BoxFuture<'static, reqwest::Result<reqwest::Response>>;

impl AddressClient {
    /// Connects to nothing yet. With a `forwarding_proxy`, `destination` and `tls` are that proxy's.
    pub fn new(
        destination: Destination,
        settings: &NetworkSettings,
        tls: Option<(&Tls, Hello)>,
        offers_http2: bool,
        forwarding_proxy: Option<&ProxySession>,
    ) -> Result<Self> {
        let mut builder = reqwest::Client::builder()
            .redirect(reqwest::redirect::Policy::none())
            .retry(reqwest::retry::never())
            .no_proxy()
            .pool_idle_timeout(None)
            .pool_max_idle_per_host(1)
            .http1_title_case_headers()
            .http1_max_headers(HEADER_COUNT.most as usize)
            .http1_allow_obsolete_multiline_headers_in_responses(true)
            .http1_allow_spaces_after_header_name_in_responses(true)
            .http1_ignore_invalid_headers_in_responses(true)
            .http2_initial_stream_window_size(settings.stream_window)
            .http2_initial_connection_window_size(HTTP2_WINDOW)
            .http2_max_header_list_size(HEADER_BYTES.most as u32)
            .http2_keep_alive_interval(settings.ping_after)
            .http2_keep_alive_timeout(PING_TIMEOUT)
            .tcp_keepalive(settings.keep_alive_idle)
            .tcp_keepalive_interval(settings.keep_alive_interval)
            .tcp_keepalive_retries(settings.keep_alive_count);
        builder = http_client::without_system_timeout(builder);
        if let Some(session) = forwarding_proxy {
            let proxy = reqwest::Proxy::all(session.proxy.to_string()).context("cannot use the proxy")?;
            builder = builder.proxy(proxy);
        }
        let (builder, bridge) = match destination {
            Destination::Address(address) => (builder.dns_resolver(Fixed(address)), None),
            Destination::Bridge(bridge) => {
                (http_client::connecting_to(builder, &bridge.listener), Some(bridge))
            }
        };

        let stats: Arc<Mutex<Stats>> = Arc::default();
        let records = RecordCount::default();
        let (for_tls, for_connector) = (stats.clone(), (stats.clone(), records.clone()));
        let config = match tls {
            Some((tls, hello)) => {
                tls.watched_config(hello, offers_http2, move || lock(&for_tls).is_past_tcp = true)
            }
            None => Tls::unused_config()?,
        };
        let client = builder
            .tls_backend_preconfigured(config)
            .connector_layer(tower::layer::layer_fn(move |inner| Connector {
                inner,
                bridge: bridge.clone(),
                stats: for_connector.0.clone(),
                records: for_connector.1.clone(),
            }))
            .build()
            .context("cannot set up the HTTP client")?;
        Ok(Self { client, stats, records })
    }

    pub fn stats(&self) -> Stats {
        *lock(&self.stats)
    }

    /// Returns once `request` has a connection. Until then, dropping this sends nothing.
    pub async fn start(&self, request: reqwest::Request) -> reqwest::Result<PendingReply> {
        let mut reply = self.client.execute(request).boxed();
        // A request drives its own connector, until that is done or the pool has a connection for it.
        let early = poll_fn(|context| {
            lock(&self.stats).is_pending = false;
            match reply.poll_unpin(context) {
                Poll::Ready(outcome) => Poll::Ready(Some(outcome)),
                Poll::Pending if self.stats().is_pending => Poll::Pending,
                Poll::Pending => Poll::Ready(None),
            }
        });
        match early.await {
            None => Ok(reply),
            Some(Err(error)) if error.is_connect() => Err(error),
            Some(outcome) => Ok(ready(outcome).boxed()),
        }
    }
}

struct Fixed(SocketAddr);

impl reqwest::dns::Resolve for Fixed {
    fn resolve(&self, _: reqwest::dns::Name) -> reqwest::dns::Resolving {
        ready(Ok(Box::new(std::iter::once(self.0)) as _)).boxed()
    }
}

/// Wraps reqwest's connector, to dial for it where needed and to see each new connection.
#[derive(Clone)]
struct Connector<S> {
    inner: S,
    bridge: Option<Arc<Bridge>>,
    stats: Arc<Mutex<Stats>>,
    records: RecordCount,
}

impl<S, R> tower::Service<R> for Connector<S>
where
    S: tower::Service<R, Error = BoxError, Response: Connection, Future: Send> + Clone + Send + 'static,
    R: Send + 'static,
{
    type Response = S::Response;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<S::Response, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, destination: R) -> Self::Future {
        let Self { inner, bridge, stats, records } = self.clone();
        lock(&stats).is_past_tcp = false;
        let connect = async move {
            if let Some(bridge) = bridge {
                bridge.dial().await?;
            }
            let connection = tower::ServiceExt::oneshot(inner, destination).await?;
            let details = connection.connected();
            let mut extras = http::Extensions::new();
            details.get_extras(&mut extras);
            if let Some(info) = extras.get::<HttpInfo>() {
                curl::info(format_args!("Connected to {}", info.remote_addr()));
            }
            let mut state = lock(&stats);
            state.made += 1;
            state.speak_http2 = details.is_negotiated_h2();
            Ok(connection)
        };
        let mut connect = Box::pin(tokio::time::timeout(CONNECT_TIMEOUT, connect));
        let stats = self.stats.clone();
        Box::pin(poll_fn(move |context| match records.during(|| connect.poll_unpin(context)) {
            Poll::Pending => {
                lock(&stats).is_pending = true;
                Poll::Pending
            }
            Poll::Ready(Ok(outcome)) => Poll::Ready(outcome),
            Poll::Ready(Err(_)) => {
                let message = format!("no connection after {} seconds", CONNECT_TIMEOUT.as_secs());
                Poll::Ready(Err(Fault::new(Dial::Unreachable, message).into()))
            }
        }))
    }
}
