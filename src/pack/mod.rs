//! Reads, indexes and writes packs. Nothing here knows of the network.

pub mod delta;
mod indexed;
mod inflate;
mod writer;

pub use indexed::{Entry, IndexedPack};
pub use inflate::Inflater;
pub use writer::PackWriter;
