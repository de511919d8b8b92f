//! Fetching from a smart server.
//!
//! Git's requests come from `relay` under protocol v2, and from `fetch_pack` before it. For each one, `machine`
//! decides what happens next, and `driver` does it. `collector` reads each reply.

mod cached;
mod collector;
mod data_packet;
mod delivered;
mod driver;
mod exchange;
mod fetch_pack;
mod fetcher;
pub mod framing;
mod job;
mod machine;
mod outage;
mod pack_receiver;
mod relay;
mod sideband_writer;

pub use fetcher::Fetcher;
