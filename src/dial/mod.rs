//! Opens a byte stream to a host, directly or through a proxy, where reqwest's own connector
//! falls short: it hides a CONNECT's challenge and has one TLS config for proxy and origin.

mod address_book;
mod dialer;
mod network;
mod proxy_session;
mod race;
mod socks;
mod tunnel;

pub use address_book::AddressBook;
pub use dialer::Dialer;
pub use network::{Family, Network, Stream};
pub use proxy_session::ProxySession;
pub use race::race;
