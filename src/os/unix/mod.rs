//! Linux and its relatives.

pub mod confinement;
pub mod files;
pub mod http_client;
pub mod ipc;
pub mod libraries;
pub mod locks;
pub mod pipes;
pub mod process;
pub mod process_tree;
pub mod signals;
pub mod system;
pub mod text;
pub mod users;
