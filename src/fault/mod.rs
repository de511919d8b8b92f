//! What went wrong with a request, and what follows from that.

mod cause;
mod error;
pub mod explain;
mod meaning;
pub mod policy;
mod retry;
pub mod server_errors;
pub mod wait;

pub use cause::{BodySent, Cause, Connection, Dial, Http2, Reply, ServerError};
pub use error::{Fault, HttpResult};
pub use retry::Attempts;
