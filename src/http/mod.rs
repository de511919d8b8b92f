//! HTTP for the layers above: one [`Client::send`] that retries, follows redirects, authenticates
//! and keeps cookies. It knows nothing of git's protocol, and no reqwest type leaves it.

pub mod auth;
mod client;
pub mod cookies;
pub mod date;
mod decode;
pub mod dial;
mod download;
mod engine;
mod error;
mod explain;
mod headers;
mod redirect;
mod request;
mod response;
pub mod retry;

pub mod tls;
mod upload;
mod watchdog;

pub use client::Client;
pub use download::Continuation;
pub use error::{Cause, HttpError, HttpResult};
pub use explain::cut_short;
pub use request::{Purpose, Request};
pub use response::Response;
pub use retry::Attempts;
pub use upload::{Source, Upload};
