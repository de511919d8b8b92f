//! The code behind `git-remote-https` and `git-https`.
//!
//! This library is internal. The public interface is the two programs, their settings and their
//! traces; see `docs/architecture.md` for how the modules fit together.

mod auth;
mod base;
mod cache;
mod cli;
mod dial;
mod dumb;
mod fault;
mod fetch;
mod git;
mod helper;
mod http;
mod os;
mod pack;
mod persist;
mod push;
mod resume;
mod settings;
mod smart;
mod store;
mod tls;
mod trace;
mod transport;

#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod properties;

#[doc(hidden)]
pub use {cli::main as cli_main, helper::main as helper_main};
