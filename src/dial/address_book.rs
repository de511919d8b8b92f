//! What this run has learnt of each host's addresses.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;

use crate::base::url::Endpoint;

/// Only remembers and ranks. It looks nothing up, and nothing in it expires.
#[derive(Default)]
pub struct AddressBook(HashMap<Endpoint, Entry>);

#[derive(Default)]
struct Entry {
    addresses: Vec<SocketAddr>,
    /// The last that gave a connection.
    in_use: Option<SocketAddr>,
    failed: HashSet<SocketAddr>,
}

impl AddressBook {
    /// Replaces the addresses with a new lookup's. Which have failed, and which is in use, is kept.
    pub fn record(&mut self, endpoint: &Endpoint, addresses: Vec<SocketAddr>) {
        self.0.entry(endpoint.clone()).or_default().addresses = interleave(addresses);
    }

    /// Whether anything has been recorded or noted for it, which tells a lost name from a wrong one.
    pub fn knows(&self, endpoint: &Endpoint) -> bool {
        self.0.contains_key(endpoint)
    }

    /// The one in use first, and those that have failed last. Empty before any lookup.
    pub fn best_first(&self, endpoint: &Endpoint) -> Vec<SocketAddr> {
        let Some(entry) = self.0.get(endpoint) else {
            return Vec::new();
        };
        let mut addresses = entry.addresses.clone();
        addresses.sort_by_key(|address| (entry.failed.contains(address), entry.in_use != Some(*address)));
        addresses
    }

    /// The last address that gave a connection, even if it has failed since.
    pub fn in_use(&self, endpoint: &Endpoint) -> Option<SocketAddr> {
        self.0.get(endpoint)?.in_use
    }

    /// Makes `address` the one in use. An earlier failure of it still counts.
    pub fn note_connected(&mut self, endpoint: &Endpoint, address: SocketAddr) {
        self.0.entry(endpoint.clone()).or_default().in_use = Some(address);
    }

    /// Sends `address` to the back. Says whether that is news, and leaves one that has not failed.
    pub fn note_failed(&mut self, endpoint: &Endpoint, address: SocketAddr) -> bool {
        let entry = self.0.entry(endpoint.clone()).or_default();
        entry.failed.insert(address) && entry.addresses.iter().any(|other| !entry.failed.contains(other))
    }
}

/// The two families take turns, beginning with the resolver's first choice (RFC 8305, 4).
fn interleave(addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let first_is_v4 = addresses.first().is_some_and(SocketAddr::is_ipv4);
    let mut counts = [0, 0];
    let mut ranked: Vec<((u32, usize), SocketAddr)> = Vec::new();
    for address in addresses {
        let family = usize::from(address.is_ipv4() != first_is_v4);
        if ranked.iter().all(|(_, known)| *known != address) {
            counts[family] += 1;
            ranked.push(((counts[family], family), address));
        }
    }
    ranked.sort();
    ranked.into_iter().map(|(_, address)| address).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn families_alternate_the_one_in_use_leads_and_a_failed_one_goes_last() {
        let host = Endpoint { host: "example.test".into(), port: 1 };
        let [a, b, x, y] =
            ["[::1]:1", "[::2]:1", "127.0.0.1:1", "127.0.0.2:1"].map(|text| text.parse().unwrap());
        let mut book = AddressBook::default();
        book.record(&host, vec![a, b, a, x, y]);
        assert_eq!(book.best_first(&host), [a, x, b, y]);
        book.note_connected(&host, y);
        assert!(book.note_failed(&host, a) && !book.note_failed(&host, a));
        assert_eq!(book.best_first(&host), [y, x, b, a]);
        assert!(book.note_failed(&host, x) && book.note_failed(&host, b) && !book.note_failed(&host, y));
    }
}
