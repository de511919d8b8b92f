//! HTTP authentication: reads challenges, finds credentials, and makes the headers that answer them.
//! Other folders start from [`Authenticator`], and send the requests themselves.

mod authenticator;
pub mod challenge;
pub mod digest;
mod gssapi;
mod method;
pub mod netrc;
mod sources;

pub use authenticator::Authenticator;
pub use challenge::Challenges;
pub use sources::Round;
