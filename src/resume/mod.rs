//! Finishes a pack that was cut off, by keeping its whole objects and asking for the rest.
//!
//! Git gets one ordinary pack, so its own checks and bookkeeping apply as ever. The requests are
//! built here but sent by the caller.
//!
//! Bytes flow one way: into `partial_pack`, through the index of `inventory`, and out to git by `assemble`.
//! `planner` chooses each request, and `resumption` joins them all.

mod allowance;
mod assemble;
mod by_id;
mod by_name;
mod cover;
mod hint;
mod history;
mod inventory;
pub mod partial_folder;
mod partial_pack;
mod planner;
mod resumption;
mod slices;
mod walk;

pub use hint::{hint_at_large_object, resume_hint};
pub use partial_pack::PartialPack;
pub use resumption::{FollowUp, ReceivedPack, Resumption};
