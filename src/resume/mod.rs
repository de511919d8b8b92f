//! Finishes a pack that was cut off, by keeping its whole objects and asking for the rest.
//!
//! Git gets one ordinary pack, so its own checks and bookkeeping apply as ever. The requests are
//! built here but sent by the caller.

mod assemble;
mod inventory;
pub mod partial_folder;
mod partial_pack;
mod plan;
mod resumption;
mod slices;

pub use partial_pack::{PartialPack, RESUME_HINT};
pub use plan::ServerAbilities;
pub use resumption::{NextRequest, Resumption};
