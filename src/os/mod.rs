//! All that differs between systems, named by purpose. Only this folder and `bin` may use a system's own interfaces.
//!
//! Each family of systems has one folder here, with the same modules and the same public items. Those of `unix` say what
//! each item is for, and those of `windows` only what is special there. Small differences within a family stay in its
//! folder, behind `cfg`. Nothing here imports from the rest of the crate.

pub mod gss;
pub mod process_tree;
pub mod trust;

#[cfg_attr(unix, path = "unix/mod.rs")]
#[cfg_attr(windows, path = "windows/mod.rs")]
mod family;

pub use family::{
    account, confinement, files, http_client, ipc, libraries, links, locks, pipes, process, signals, system,
    text, user_folders, users,
};
