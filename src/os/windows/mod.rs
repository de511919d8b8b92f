//! Windows 10 and later.

#![allow(unsafe_code)]

pub mod account;
mod children;
pub mod confinement;
pub mod files;
pub mod http_client;
pub mod ipc;
pub mod libraries;
mod link_notes;
pub mod links;
pub mod locks;
pub mod pipes;
pub mod process;
pub mod process_table;
mod registry;
mod security;
pub mod signals;
pub mod store;
pub mod system;
pub mod text;
mod token;
pub mod user_folders;
pub mod users;
mod win32;
