//! Finishes a pack that was cut off, by keeping its whole objects and asking for the rest.
//!
//! Git gets one ordinary pack, so its own checks and bookkeeping apply as ever. The requests are
//! built here but sent by the caller.

mod assemble;
mod cache;
mod inventory;
mod local;
mod part;
mod plan;
mod preamble;
mod request;
mod resumption;
pub mod scanner;
pub mod shelf;
mod slices;
pub mod store;
mod window;

pub use local::LocalObjects;
pub use part::{CARRY_ON, Part};
pub use plan::ServerAbilities;
pub use request::{FetchRequest, Filter};
pub use resumption::{Ask, Resumption};
