//! One exchange on a connection: reqwest, and all that works around it. No reqwest type leaves this folder, and
//! nothing here retries, redirects or logs in.

mod address_client;
mod bridge;
mod peer;
mod pool;
mod reply;
mod upload;

pub use pool::{Pool, Route};
pub use reply::{Begun, Head, ReplyBody, version_name};
pub use upload::{Source, Upload, UploadBody};
