//! Pushing to a smart server, with a true report whatever happens on the way.

mod commands;
mod delivery;
mod machine;
mod outcome;
mod parts;
mod refspecs;
mod remote_refs;
mod report;
mod rounds;
mod send_pack;
mod send_pack_output;
mod statuses;
mod verdict;

pub use parts::TemporaryRefs;
pub use refspecs::destination;
pub use rounds::push;
pub use send_pack::PushRequest;
