//! A command's end of `http.persist`. After any trouble with the keeper, the command does without.

mod caller;
mod exchange;
mod held_back;
mod keeper_client;

pub use exchange::{Relay, SharedExchange, SharedRoute};
pub use keeper_client::KeeperClient;
