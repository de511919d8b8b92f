//! HTTP for the layers above: one [`Client::send`] that retries, follows redirects, authenticates
//! and keeps cookies. It knows nothing of git's protocol.

mod admission;
mod advice;
mod channel;
mod client;
mod connections;
pub mod cookies;
mod decode;
mod download;
mod exchange;
mod follow;
mod headers;
mod logins;
mod pace;
mod portal;
mod quota;
mod redirect;
mod request;
mod request_id;
mod response;
mod rival;
mod waiting;
mod watchdog;

pub use client::Client;
pub use download::Continuation;
pub use request::{Purpose, Request};
pub use response::Response;
