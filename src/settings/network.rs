//! Settings of the connection itself: addresses, keep-alive, HTTP version and the lowest speed.

use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::lookup::Lookup;
use crate::base::error::{Error, Result};
use crate::base::url::Endpoint;

/// In bytes, and so large that only TCP limits the speed. Nothing piles up here when git reads slowly, since the
/// thread that waits for git is the one that reads the socket.
pub const HTTP2_WINDOW: u32 = 256 << 20;

#[derive(Clone, Serialize, Deserialize)]
pub struct NetworkSettings {
    /// `None` prefers HTTP/2 over TLS, and lets a retry fall back to HTTP/1.1.
    pub version: Option<HttpVersion>,
    /// `None` unless both the limit and the time are set above zero.
    pub low_speed: Option<LowSpeed>,
    /// The silence before TCP's first probe.
    pub keep_alive_idle: Duration,
    pub keep_alive_interval: Duration,
    /// How many unanswered probes end the connection.
    pub keep_alive_count: u32,
    /// How many bytes of one HTTP/2 reply may be on its way, or waiting to be read.
    pub stream_window: u32,
    /// The silence after which an HTTP/2 connection with a request under way sends a PING. No answer is required.
    pub ping_after: Option<Duration>,
    /// A host of `*` stands for any.
    overrides: Vec<(Endpoint, Vec<IpAddr>)>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum HttpVersion {
    One,
    Two,
}

/// A transfer that stays under this speed for this time counts as stalled.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct LowSpeed {
    pub bytes_per_second: u64,
    pub time: Duration,
}

impl NetworkSettings {
    pub(super) fn resolve(lookup: &Lookup<'_>) -> Result<Self> {
        let versions = [("HTTP/1.1", HttpVersion::One), ("HTTP/2", HttpVersion::Two)];
        let limit = lookup.number("http.lowSpeedLimit", "GIT_HTTP_LOW_SPEED_LIMIT")?;
        let time = lookup.seconds("http.lowSpeedTime", "GIT_HTTP_LOW_SPEED_TIME")?;
        // The defaults are curl's, and the bounds are the kernel's.
        let keep_alive = |key: &str, variable: &str, default: i64, most: i64| -> Result<u32> {
            let given = lookup.number(key, variable)?.filter(|number| *number > 0);
            Ok(given.unwrap_or(default).min(most) as u32)
        };
        let seconds = |key: &str, variable: &str| -> Result<Duration> {
            Ok(Duration::from_secs(keep_alive(key, variable, 60, 32767)?.into()))
        };
        let low_speed = match (limit, time) {
            (Some(limit), Some(time)) if limit > 0 && !time.is_zero() => {
                Some(LowSpeed { bytes_per_second: limit as u64, time })
            }
            _ => None,
        };
        let mut settings = Self {
            version: lookup.config("http.version").and_then(|value| value.one_of(&versions)),
            low_speed,
            keep_alive_idle: seconds("http.keepAliveIdle", "GIT_TCP_KEEPIDLE")?,
            keep_alive_interval: seconds("http.keepAliveInterval", "GIT_TCP_KEEPINTVL")?,
            keep_alive_count: keep_alive("http.keepAliveCount", "GIT_TCP_KEEPCNT", 9, 127)?,
            stream_window: HTTP2_WINDOW,
            ping_after: None,
            overrides: Vec::new(),
        };
        for value in lookup.list("http.curloptResolve")? {
            let text = value.string()?;
            let (endpoint, addresses) = parse_override(&text).ok_or_else(|| {
                Error::new(format!("cannot parse http.curloptResolve entry '{text}'"))
                    .hint("write it as [+]HOST:PORT:ADDRESS[,ADDRESS] or -HOST:PORT")
            })?;
            settings.overrides.retain(|(other, _)| *other != endpoint);
            if !addresses.is_empty() {
                settings.overrides.push((endpoint, addresses));
            }
        }
        Ok(settings)
    }

    /// The addresses that `http.curloptResolve` gives an endpoint. `None` leaves it to the usual lookup.
    pub fn override_for(&self, wanted: &Endpoint) -> Option<&[IpAddr]> {
        let entry_for = |host: &str| {
            self.overrides.iter().find(|(endpoint, _)| endpoint.host == host && endpoint.port == wanted.port)
        };
        let (_, addresses) = entry_for(&wanted.host).or_else(|| entry_for("*"))?;
        Some(addresses)
    }
}

/// A removal comes back with no addresses.
fn parse_override(text: &str) -> Option<(Endpoint, Vec<IpAddr>)> {
    let mut fields = text.trim_start_matches(['+', '-']).splitn(3, ':');
    let endpoint = Endpoint { host: fields.next()?.to_ascii_lowercase(), port: fields.next()?.parse().ok()? };
    if text.starts_with('-') {
        return Some((endpoint, Vec::new()));
    }
    let parse = |address: &str| address.trim_matches(['[', ']']).parse().ok();
    Some((endpoint, fields.next()?.split(',').map(parse).collect::<Option<_>>()?))
}
