//! `http.cache`: the packs of earlier clones, from which a later one takes all that the server still leads it to.
//!
//! An *entry* is a set of packs that holds exactly what its tips lead to. It never changes: a run builds the next one in
//! a private *workspace*, from links to the packs of the last, and publishes it by one rename. So no lock guards an
//! entry, and a run that is killed leaves only its workspace. Nothing here knows of the network.
//!
//! `docs/cache.md` has the format.

mod cached_pack;
mod download_lock;
mod entry;
mod folder;
mod install;
mod pack_map;
mod selection;
mod shape;
mod workspace;

pub use cached_pack::CachedPack;
pub use download_lock::DownloadLock;
pub use entry::Contents;
pub use folder::{CacheFolder, Owner};
pub use install::{can_install, install};
pub use selection::PeeledTag;
pub use shape::{Extent, Shape};
pub use workspace::Workspace;
