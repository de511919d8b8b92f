//! Tries a host's addresses side by side, each with a head start on the next (RFC 8305).

use std::net::SocketAddr;
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::time::{Instant, timeout_at};

use crate::base::error::Error;
use crate::fault::{Dial, Fault, HttpResult};

const HEAD_START: Duration = Duration::from_millis(250);
/// For an address that has answered TCP, so that a far server does not get two handshakes.
const HANDSHAKE_HEAD_START: Duration = Duration::from_secs(2);

/// The first attempt to succeed, after which no other is polled again. `has_answered` says whether
/// an attempt is past TCP's handshake.
/// A permanent fault ends the race at once, unless it only says that the address does not speak TLS.
pub async fn race<T, F: Future<Output = HttpResult<T>>>(
    addresses: Vec<SocketAddr>,
    attempt: impl Fn(SocketAddr) -> F,
    has_answered: impl Fn(SocketAddr) -> bool,
) -> HttpResult<(SocketAddr, T)> {
    let mut waiting = addresses.into_iter();
    let mut racing = FuturesUnordered::new();
    let mut newest: Option<(SocketAddr, Instant)> = None;
    let mut best_fault: Option<Fault> = None;
    loop {
        let turn_ends = newest.map(|(address, began)| {
            began + if has_answered(address) { HANDSHAKE_HEAD_START } else { HEAD_START }
        });
        let finished = match turn_ends {
            _ if waiting.len() == 0 => racing.next().await,
            Some(end) if end > Instant::now() => match timeout_at(end, racing.next()).await {
                Ok(finished) => finished,
                Err(_) => continue,
            },
            _ => {
                if let Some(address) = waiting.next() {
                    let attempt = attempt(address);
                    racing.push(async move { (address, attempt.await) });
                    newest = Some((address, Instant::now()));
                }
                continue;
            }
        };
        match finished {
            None => return Err(best_fault.unwrap_or_else(|| Error::new("the host has no address").into())),
            Some((address, Ok(connection))) => return Ok((address, connection)),
            // A verdict on a certificate is not an invitation to find an address that does better.
            Some((_, Err(fault))) if !fault.is_transient() && !fault.is(Dial::NotTls) => return Err(fault),
            Some((address, Err(fault))) => {
                if best_fault.is_none() || has_answered(address) {
                    best_fault = Some(fault);
                }
                newest.take_if(|(newest, _)| *newest == address);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// An address's port says how it behaves.
    const SILENT: u16 = 1;
    const SILENT_IN_HANDSHAKE: u16 = 2;
    const REFUSES: u16 = 3;
    const GOOD: u16 = 4;
    const SLOW_BUT_GOOD: u16 = 5;
    const WRONG_CERTIFICATE: u16 = 6;

    #[tokio::test(start_paused = true)]
    async fn each_address_has_its_head_start_and_a_refusal_ends_the_race() {
        for (ports, winner, milliseconds) in [
            (&[SILENT, SILENT, GOOD][..], Some(GOOD), 500),
            (&[REFUSES, GOOD], Some(GOOD), 0),
            (&[SILENT_IN_HANDSHAKE, GOOD], Some(GOOD), 2000),
            (&[SLOW_BUT_GOOD, GOOD], Some(SLOW_BUT_GOOD), 1000),
            (&[WRONG_CERTIFICATE, GOOD], None, 0),
            (&[REFUSES, REFUSES], None, 0),
        ] {
            let attempt = async |address: SocketAddr| match address.port() {
                GOOD => Ok(()),
                SLOW_BUT_GOOD => {
                    tokio::time::timeout(Duration::from_secs(1), std::future::pending()).await.or(Ok(()))
                }
                REFUSES => Err(Fault::new(Dial::Unreachable, "refused")),
                WRONG_CERTIFICATE => Err(Error::new("wrong").into()),
                _ => std::future::pending().await,
            };
            let addresses = ports.iter().map(|port| ([127, 0, 0, 1], *port).into()).collect();
            let has_answered =
                |address: SocketAddr| matches!(address.port(), SILENT_IN_HANDSHAKE | SLOW_BUT_GOOD);
            let started = Instant::now();
            let found = race(addresses, attempt, has_answered).await.ok().map(|(address, ())| address.port());
            assert_eq!((found, started.elapsed().as_millis()), (winner, milliseconds), "{ports:?}");
        }
    }
}
