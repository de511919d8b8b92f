//! The `git https` command. It is also the `git` launcher or, on Windows, what stands in for a link to a program.
//!
//! Every local git command pays for loading this program, so it has none of the library in it. It gives all but the
//! simplest work to the helper's program, whose `cli` module does the rest.

// Rust's own start-up would be a twentieth of a quick git command.
#![cfg_attr(unix, no_main)]
#![allow(unsafe_code)]

#[cfg(windows)]
mod forwarder;
#[cfg(unix)]
mod launcher;
#[cfg_attr(windows, allow(dead_code))]
#[path = "../../base/places.rs"]
mod places;

use std::io::{self, Write};
use std::process::Command;

#[cfg(windows)]
use forwarder::main;

fn say(text: &str) {
    let _ = writeln!(io::stderr(), "{text}");
}

fn complaint(command: &Command, error: &io::Error) -> String {
    let program = command.get_program().display();
    match error.kind() {
        io::ErrorKind::NotFound => format!("'{program}' is missing"),
        _ => format!("cannot run '{program}': {error}"),
    }
}

/// Returns the exit code.
fn complain_of_helper(helper: &Command, error: &io::Error) -> i32 {
    say(&format!("fatal: {}\nhint: install both programs in one folder", complaint(helper, error)));
    128
}
