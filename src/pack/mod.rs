//! Scans, indexes and writes packs. Nothing here knows of the network, or changes the bytes that it is given.

pub mod checksum;
pub mod content;
pub mod delta;
mod delta_base_cache;
pub mod format;
pub mod index_file;
mod indexed;
mod inflate;
pub mod partial_index;
pub mod scanner;
mod window;
mod writer;

pub use indexed::{Entry, IndexedPack};
pub use writer::PackWriter;
