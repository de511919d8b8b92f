//! Name lookup and plain connections.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::sync::{Arc, Mutex};

use dns_lookup::{AddrFamily, AddrInfoHints, LookupErrorKind, SockType};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::oneshot;

use super::address_book::AddressBook;
use super::race::race;
use crate::base::error::{Error, describe};
use crate::base::lock;
use crate::base::url::Endpoint;
use crate::fault::explain::{Phase, explain};
use crate::fault::{Dial, Fault, HttpResult};
use crate::os::ipc;
use crate::settings::network::NetworkSettings;
use crate::trace::curl;

/// A connection of any kind: TCP, a local socket, TLS or a tunnel.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// The kind of address that git's `-4` or `-6` asks for.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Family {
    V4,
    V6,
}

/// Clones share one address book.
#[derive(Clone)]
pub struct Network {
    pub settings: NetworkSettings,
    /// `None` allows both.
    pub family: Option<Family>,
    pub book: Arc<Mutex<AddressBook>>,
}

impl Network {
    /// The addresses of `endpoint`, best first, and at least one. Each call looks them up anew and records them.
    pub async fn resolve(&self, endpoint: &Endpoint) -> HttpResult<Vec<SocketAddr>> {
        let host = endpoint.host.as_str();
        let mut addresses: Vec<IpAddr> = match self.settings.override_for(endpoint) {
            Some(addresses) => addresses.to_vec(),
            // These names never go to DNS (RFC 6761, 6.3).
            None if host == "localhost" || host.ends_with(".localhost") => {
                vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()]
            }
            None => match look_up(host, self.family).await {
                Ok(found) => found,
                Err(LookupErrorKind::Again) => return Err(silent_name_server(host)),
                Err(_) if self.family.is_some() && !lock(&self.book).knows(endpoint) => Vec::new(),
                Err(_) => return Err(unknown_name(host, lock(&self.book).knows(endpoint))),
            },
        };
        addresses.retain(|address| self.allows(*address));
        if addresses.is_empty() {
            return Err(wrong_family(host).into());
        }
        curl::info(format_args!("Host {endpoint} is at {addresses:?}"));
        let mut book = lock(&self.book);
        book.record(endpoint, addresses.into_iter().map(|ip| SocketAddr::new(ip, endpoint.port)).collect());
        Ok(book.best_first(endpoint))
    }

    fn allows(&self, address: IpAddr) -> bool {
        self.family.is_none_or(|family| address.is_ipv4() == (family == Family::V4))
    }

    /// Plain TCP to the first of its addresses that answers, never through a proxy. The caller sets any timeout.
    pub async fn connect(&self, endpoint: &Endpoint) -> HttpResult<Box<dyn Stream>> {
        let failed = |error: std::io::Error| explain(&error, Phase::Connecting, endpoint);
        let attempt = |address| async move { TcpStream::connect(address).await.map_err(failed) };
        let (address, stream) = race(self.resolve(endpoint).await?, attempt, |_| false).await?;
        lock(&self.book).note_connected(endpoint, address);
        let keep_alive = socket2::TcpKeepalive::new()
            .with_time(self.settings.keep_alive_idle)
            .with_interval(self.settings.keep_alive_interval)
            .with_retries(self.settings.keep_alive_count);
        stream.set_nodelay(true).map_err(failed)?;
        if let Err(error) = socket2::SockRef::from(&stream).set_tcp_keepalive(&keep_alive) {
            curl::info(format_args!("Failed to set the times of TCP keep-alive: {}", describe(&error)));
        }
        curl::info(format_args!("Connected to {endpoint}"));
        Ok(Box::new(stream))
    }
}

/// For a SOCKS proxy on a local socket. Every failure counts as unreachable.
pub async fn connect_to_socket(path: &Path) -> HttpResult<Box<dyn Stream>> {
    match ipc::connect_to_foreign(path).await {
        Ok(stream) => Ok(Box::new(stream)),
        Err(error) if error.kind() == std::io::ErrorKind::Unsupported => {
            Err(Error::new("a proxy on a local socket is not supported on this system").stock_only().into())
        }
        Err(error) => {
            let message = format!("Failed to connect to {}: {}", path.display(), describe(&error));
            Err(Fault::new(Dial::Unreachable, message))
        }
    }
}

fn wrong_family(host: &str) -> Error {
    Error::new(format!("Could not resolve host: {host}"))
        .hint("it has no address of the kind that -4 or -6 asks for")
}

/// Asks for `family` alone, since a resolver may fail on the other.
async fn look_up(host: &str, family: Option<Family>) -> Result<Vec<IpAddr>, LookupErrorKind> {
    if let Ok(address) = host.parse() {
        return Ok(vec![address]);
    }
    let family = family.map(|family| if family == Family::V4 { AddrFamily::Inet } else { AddrFamily::Inet6 });
    let hints = AddrInfoHints {
        socktype: SockType::Stream.into(),
        address: family.map_or(0, Into::into),
        ..AddrInfoHints::default()
    };
    let ask = move |host: &str| -> Result<Vec<IpAddr>, LookupErrorKind> {
        let found = dns_lookup::getaddrinfo(Some(host), None, Some(hints)).map_err(|error| error.kind())?;
        Ok(found.flatten().map(|entry| entry.sockaddr.ip()).collect())
    };
    let ((sender, answer), name) = (oneshot::channel(), host.to_owned());
    // Under a limit on processes there may be no thread to spare, and the lookup then blocks.
    let _ = std::thread::Builder::new().spawn(move || sender.send(ask(&name)));
    answer.await.unwrap_or_else(|_| ask(host))
}

fn silent_name_server(host: &str) -> Fault {
    Fault::new(Dial::NameServerDown, format!("Could not resolve host: {host}"))
        .hint("the name server did not answer; check the network")
}

fn unknown_name(host: &str, was_known: bool) -> Fault {
    let (cause, cure) = match was_known {
        true => (Dial::ForgottenHost, "the name was known a moment ago; check the network and any VPN"),
        false => (Dial::UnknownHost, "check the name, and whether this network needs a VPN or http.proxy"),
    };
    Fault::new(cause, format!("Could not resolve host: {host}")).hint(cure)
}
