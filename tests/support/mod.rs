//! Scratch machines and loopback servers, shared by the tests and the measurements.

#![allow(dead_code, reason = "each user of this module needs a different part of it")]

pub mod backend;
pub mod closed_port;
pub mod daemons;
pub mod faults;
pub mod history;
pub mod middlebox;
pub mod ntlm;
pub mod pki;
pub mod proxy;
pub mod push_report;
pub mod sandbox;
pub mod server;
pub mod wire;

#[allow(unused_imports)]
pub use {
    sandbox::{Outcome, Run, Running, Sandbox, wait_for},
    server::{Act, End, Flavor, Kind, Seen, Server, packet},
};
