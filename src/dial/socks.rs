//! SOCKS 4, 4a and 5 (RFC 1928, with RFC 1929's passwords).

use std::io;
use std::net::IpAddr;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::network::{Family, Network, Stream};
use super::proxy_session::ProxySession;
use crate::base::error::{Error, Result};
use crate::base::secret::Secret;
use crate::base::url::Endpoint;
use crate::fault::explain::{Phase, explain};
use crate::fault::{Cause, Dial, Fault, HttpResult};
use crate::settings::proxy::ProxyKind;
use crate::trace::curl;

const CONNECT: u8 = 1;
const NO_AUTHENTICATION: u8 = 0;
const PASSWORD: u8 = 2;
const SOCKS4_GRANTED: u8 = 90;
const SOCKS4_FAILED: u8 = 91;

/// A stream to `target` through the session's proxy, which must be a SOCKS one. Its login may prompt.
pub async fn open(
    session: &ProxySession,
    network: &Network,
    target: &Endpoint,
) -> HttpResult<Box<dyn Stream>> {
    let address = match session.proxy.kind {
        ProxyKind::Socks4 => {
            let ipv4_only = Network { family: Some(Family::V4), ..network.clone() };
            ipv4_only.resolve(target).await?.first().map(|at| at.ip())
        }
        ProxyKind::Socks5 => network.resolve(target).await?.first().map(|at| at.ip()),
        _ => target.host.parse().ok(),
    };
    let mut handshake = Handshake { session, target, address, stream: session.connect(network).await? };
    match session.proxy.kind {
        ProxyKind::Socks4 | ProxyKind::Socks4a => handshake.version_4().await?,
        _ => handshake.version_5().await?,
    }
    Ok(handshake.stream)
}

struct Handshake<'a> {
    session: &'a ProxySession,
    target: &'a Endpoint,
    /// `None` leaves the lookup to the proxy.
    address: Option<IpAddr>,
    stream: Box<dyn Stream>,
}

impl Handshake<'_> {
    async fn version_4(&mut self) -> HttpResult<()> {
        let user = self.session.proxy.login.clone().map(|login| login.user).unwrap_or_default();
        if user.expose().contains(&0) {
            return Err(self.refused(Cause::Permanent, "the user name contains a NUL"));
        }
        let (address, name) = match self.address {
            Some(IpAddr::V4(address)) => (address.octets(), Vec::new()),
            _ => ([0, 0, 0, 1], [self.target.host.as_bytes(), b"\0"].concat()),
        };
        let port = self.target.port.to_be_bytes();
        match self.ask::<8>(&[&[4, CONNECT], &port, &address, user.expose(), b"\0", &name]).await? {
            [0, SOCKS4_GRANTED, ..] => curl::info("SOCKS4 request granted."),
            [0, SOCKS4_FAILED, ..] => {
                return Err(self.refused(Dial::Unreachable, "request rejected or failed"));
            }
            [0, ..] => return Err(self.refused(Cause::Permanent, "the user was not accepted")),
            _ => return Err(self.refused(Cause::Permanent, "it does not speak SOCKS4")),
        }
        Ok(())
    }

    async fn version_5(&mut self) -> HttpResult<()> {
        self.log_in().await?;
        let address = match self.address {
            Some(IpAddr::V4(address)) => [&[1][..], &address.octets()].concat(),
            Some(IpAddr::V6(address)) => [&[4][..], &address.octets()].concat(),
            None => [&[3][..], counted(self.target.host.as_bytes())?.expose()].concat(),
        };
        let port = self.target.port.to_be_bytes();
        let [_, status, _, address_kind, first] = self.ask(&[&[5, CONNECT, 0], &address, &port]).await?;
        let rest = match (status, address_kind) {
            (0, 1) => 3,
            (0, 4) => 15,
            (0, 3) => usize::from(first),
            (2, _) => return Err(self.refused(Cause::Permanent, "not allowed by its rules")),
            (3 | 4, _) => return Err(self.refused(Dial::Unreachable, "host unreachable")),
            (5, _) => return Err(self.refused(Dial::Unreachable, "connection refused")),
            (1 | 6, _) => return Err(self.refused(Dial::Unreachable, "general failure")),
            _ => return Err(self.refused(Cause::Permanent, "request not supported")),
        };
        let mut bound_address = vec![0; rest + port.len()];
        self.stream.read_exact(&mut bound_address).await.map_err(|error| self.lost(&error))?;
        curl::info("SOCKS5 request granted.");
        Ok(())
    }

    async fn log_in(&mut self) -> HttpResult<()> {
        let offer: &[u8] = match self.session.proxy.login {
            Some(_) => &[5, 2, NO_AUTHENTICATION, PASSWORD],
            None => &[5, 1, NO_AUTHENTICATION],
        };
        let login = match self.ask(&[offer]).await? {
            [5, NO_AUTHENTICATION] => return Ok(()),
            [5, PASSWORD] => self.session.auth.password_login(None)?,
            [5, _] => None,
            _ => return Err(self.refused(Cause::Permanent, "it does not speak SOCKS5")),
        };
        let Some(login) = login else {
            let error = self.refused(Cause::Permanent, "no authentication method was acceptable");
            return Err(error.hint("name your user in the proxy's URL: socks5://USER@HOST:PORT"));
        };
        let (user, password) = (counted(login.user.expose())?, counted(login.password.expose())?);
        let [_, status] = self.ask(&[&[1], user.expose(), password.expose()]).await?;
        self.session.auth.socks_verdict(status == 0);
        match status {
            0 => Ok(()),
            _ => Err(self.refused(Cause::Permanent, "the user name or password was not accepted")),
        }
    }

    async fn ask<const SIZE: usize>(&mut self, parts: &[&[u8]]) -> HttpResult<[u8; SIZE]> {
        let mut reply = [0; SIZE];
        self.stream
            .write_all(Secret::new(parts.concat()).expose())
            .await
            .map_err(|error| self.lost(&error))?;
        self.stream.read_exact(&mut reply).await.map_err(|error| self.lost(&error))?;
        Ok(reply)
    }

    fn lost(&self, error: &io::Error) -> Fault {
        explain(error, Phase::Connecting, &self.session.proxy.endpoint)
    }

    fn refused(&self, cause: impl Into<Cause>, why: &str) -> Fault {
        Fault::new(cause, format!("proxy {} did not connect to {}: {why}", self.session.proxy, self.target))
    }
}

fn counted(bytes: &[u8]) -> Result<Secret> {
    let length = u8::try_from(bytes.len())
        .map_err(|_| Error::new("a SOCKS5 host, user name or password cannot be over 255 bytes"))?;
    Ok(Secret::new([&[length], bytes].concat()))
}
