//! `http.pushPartSize`: a push that cannot pass as one request.
//!
//! The pack that git has made is divided, entry by entry, so the parts hold its objects and its deltas. Trees
//! and files go ahead to a temporary ref, under commits of our own making. The user's commits go last, with
//! the user's commands, where the server's rules judge them as they would in a whole push.

mod ahead;
mod default_branch;
mod division;
mod holder;
mod journal;
mod last_request;
mod ledger;
mod legacy;
mod limits;
mod objects;
mod oversized;
mod plan;
mod references;
mod request;
mod staying;
mod temporary;
mod walk;

pub use division::Division;
pub use limits::first_attempts;
pub use temporary::TemporaryRefs;
