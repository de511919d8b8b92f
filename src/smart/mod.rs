//! What fetch and push share of git's smart protocol: discovery, the text of git's requests, and their POST.

pub mod advertisement;
mod discovery;
mod fetch_draft;
mod fetch_reply;
pub mod fetch_request;
mod messages;
pub mod preamble;
mod probe;
mod remote;
mod rpc;
mod service;
mod shortcut;

pub use advertisement::Advertisement;
pub use discovery::{Discovery, Listing, hint_at_login};
pub use fetch_draft::{Scope, Selection, ServerAbilities};
pub use messages::{PackTotals, RemoteMessages};
pub use remote::Remote;
pub use rpc::rpc_failure;
pub use service::Service;
