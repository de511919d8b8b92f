//! TLS as git's settings ask for it: whom to trust, the client's key, and what a failed handshake means.
//! Other folders start from [`Tls`], and open the sockets themselves.

pub mod beyond_webpki;
pub mod certificate;
mod ciphers;
mod encrypted_key;
mod hello;
mod identity;
mod key_exchange;
mod name_constraints;
mod near_miss;
mod pacing;
mod party;
pub mod pem;
mod pin;
mod records;
mod system_store;
mod trust;
pub mod verifier;

pub use party::{Hello, Tls, explain, server_name};
pub use records::RecordCount;
