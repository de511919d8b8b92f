//! Fetching from a smart server: the v2 relay, and `git fetch-pack` under v0 and v1.

mod collector;
mod data_packet;
mod exchange;
mod fetch_pack;
mod fetcher;
mod finishing;
mod follow_up;
pub mod framing;
mod outage;
mod pack_receiver;
mod relay;
mod sideband_writer;

pub use fetcher::Fetcher;
