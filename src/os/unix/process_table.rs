//! What the system shows of each process.

use rustix::process::{Pid, Signal, kill_process};

pub use super::kernel::{arguments, ids, scope};

#[derive(Clone, PartialEq)]
pub struct ProcessEntry {
    pub id: u32,
    pub parent: u32,
    session: i32,
    /// It tells the process from a later one with its id.
    pub started: u64,
    pub name: Vec<u8>,
}

impl ProcessEntry {
    /// Whether it has made itself a daemon, if it descends from `other`.
    pub fn has_left(&self, other: &Self) -> bool {
        self.session != other.session
    }
}

pub fn look_up(id: u32) -> Option<ProcessEntry> {
    let (parent, session, started, name) = super::kernel::describe(id)?;
    Some(ProcessEntry { id, parent, session, started, name })
}

pub fn end(id: u32, is_forced: bool) {
    if let Some(id) = id.try_into().ok().and_then(Pid::from_raw) {
        let _ = kill_process(id, if is_forced { Signal::KILL } else { Signal::TERM });
    }
}
