//! The processes above and below this one. Where the system does not show them, there are none.

use std::fs;
use std::sync::LazyLock;

use bstr::ByteSlice;
use rustix::process::{Pid, Signal, kill_process};

/// Within this, an id and a start name one process.
static SCOPE: LazyLock<String> = LazyLock::new(|| {
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    let namespace = fs::read_link("/proc/self/ns/pid").unwrap_or_default();
    boot.chars().chain(namespace.to_string_lossy().chars()).filter(char::is_ascii_alphanumeric).collect()
});

/// As it was when it was looked at.
#[derive(Clone, PartialEq)]
pub struct Process {
    id: i32,
    parent: i32,
    session: i32,
    /// In ticks since boot. It tells the process from a later one with its id.
    started: u64,
    /// Of its program or script, cut to 15 bytes.
    pub name: Vec<u8>,
}

impl Process {
    fn with_id(id: i32) -> Option<Self> {
        let state = fs::read(format!("/proc/{id}/stat")).ok()?;
        // A name may hold spaces and brackets.
        let (name, rest) = state.split_once_str("(")?.1.rsplit_once_str(")")?;
        let fields = Vec::from_iter(rest.to_str().ok()?.split_whitespace());
        Some(Self {
            id,
            parent: fields.get(1)?.parse().ok()?,
            session: fields.get(3)?.parse().ok()?,
            started: fields.get(19)?.parse().ok()?,
            name: name.to_vec(),
        })
    }

    pub fn own() -> Option<Self> {
        Self::with_id(rustix::process::getpid().as_raw_nonzero().get())
    }

    /// Its parent, that one's parent, and so on.
    pub fn ancestors(&self) -> impl Iterator<Item = Self> + use<> {
        std::iter::successors(Self::with_id(self.parent), |process| Self::with_id(process.parent))
    }

    /// All below it, but for daemons, which have left its session.
    pub fn descendants(&self) -> Vec<Self> {
        let ids = fs::read_dir("/proc").into_iter().flatten().flatten();
        let all = ids.filter_map(|entry| Self::with_id(entry.file_name().to_str()?.parse().ok()?));
        let mut others = Vec::from_iter(all.filter(|other| other.session == self.session));
        let (mut found, mut parents) = (Vec::new(), vec![self.id]);
        while let Some(parent) = parents.pop() {
            for child in others.extract_if(.., |other| other.parent == parent) {
                parents.push(child.id);
                found.push(child);
            }
        }
        found
    }

    /// Without the program's own name.
    pub fn arguments(&self) -> Vec<Vec<u8>> {
        let line = fs::read(format!("/proc/{}/cmdline", self.id)).unwrap_or_default();
        line.split_str("\0").skip(1).map(<[u8]>::to_vec).collect()
    }

    /// Tells it from every other process, even in another container or after a restart. It can stand in a file's name.
    pub fn tag(&self) -> String {
        format!("{}-{}-{}", *SCOPE, self.id, self.started)
    }

    /// Asks it to end or, if `is_forced`, ends it. Nothing happens if it has ended already.
    pub fn end(&self, is_forced: bool) {
        if Self::with_id(self.id).is_some_and(|now| now.started == self.started)
            && let Some(id) = Pid::from_raw(self.id)
        {
            let _ = kill_process(id, if is_forced { Signal::KILL } else { Signal::TERM });
        }
    }
}

/// Whether the process with this [`Process::tag`] has ended. That cannot be told of one in another container.
pub fn has_ended(tag: &str) -> bool {
    let id = tag.strip_prefix(&format!("{}-", *SCOPE)).and_then(|rest| rest.split_once('-')?.0.parse().ok());
    id.is_some_and(|id| Process::with_id(id).is_none_or(|process| process.tag() != tag))
}
