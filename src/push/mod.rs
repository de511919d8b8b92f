//! Pushing to a smart server, with a true report whatever happens on the way.

mod commands;
mod delivery;
mod parts;
mod refspecs;
mod report;
mod rounds;
mod send_pack;
mod send_pack_output;
mod standings;
mod statuses;
mod verdict;
mod whole_or_parts;

pub use refspecs::destination;
pub use send_pack::Order;
pub use whole_or_parts::push;
