//! All that differs between systems, named by purpose. Only this folder and `bin` may use a system's own interfaces.
//!
//! Each family of systems has one folder here, with the same modules and the same public items. Small differences
//! within a family stay in its folder, behind `cfg`. Nothing here imports from the rest of the crate.

#[cfg(unix)]
mod unix;

#[cfg(unix)]
pub use unix::{
    confinement, files, http_client, ipc, libraries, locks, pipes, process, process_tree, signals, system,
    text, users,
};
