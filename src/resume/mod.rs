//! Finishes a pack that was cut off, by keeping its whole objects and asking for the rest.
//!
//! Git gets one ordinary pack, so its own checks and bookkeeping apply as ever. The requests are
//! built here but sent by the caller.

mod assemble;
mod inventory;
mod part;
mod plan;
mod resumption;
pub mod shelf;
mod slices;

pub use part::{CARRY_ON, Part};
pub use plan::ServerAbilities;
pub use resumption::{Ask, Resumption};
