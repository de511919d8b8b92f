//! `http.persist`: both ends of the background process, the *keeper*, whose connections outlive commands.
//!
//! `client` is a command's end and `keeper` the other. The rest is what they must agree on.

mod client;
pub mod keeper;
pub mod place;
mod spec;
pub mod wire;

pub use client::{KeeperClient, Relay, SharedExchange, SharedRoute};
pub use spec::{ProxySpec, Spec, digest};
