//! Finishes a pack that was cut off, by keeping its whole objects and asking for the rest.
//!
//! Git gets one ordinary pack, so its own checks and bookkeeping apply as ever. The requests are
//! built here but sent by the caller.
//!
//! Bytes flow one way: into `partial_pack`, through the index of `inventory`, and out to git by `assemble`.
//! `planner` chooses each request, and `resumption` joins them all.

mod assemble;
mod by_id;
mod inventory;
pub mod partial_folder;
mod partial_pack;
mod planner;
mod resumption;
mod slices;
mod walk;

pub use by_id::ServerAbilities;
pub use partial_pack::{PartialPack, RESUME_HINT};
pub use resumption::{FollowUp, Resumption};
