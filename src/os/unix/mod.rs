//! Linux and macOS.

pub mod account;
pub mod confinement;
pub mod files;
pub mod http_client;
pub mod ipc;
pub mod libraries;
pub mod links;
pub mod locks;
pub mod pipes;
pub mod process;
pub mod process_table;
pub mod signals;
pub mod store;
pub mod system;
pub mod text;
pub mod user_folders;
pub mod users;

#[cfg_attr(target_os = "macos", path = "macos.rs")]
#[cfg_attr(not(target_os = "macos"), path = "linux.rs")]
mod kernel;
