//! The processes above and below this one. Where the system does not show them, there are none.

use std::sync::LazyLock;

use super::family::process_table::{self, ProcessEntry};

/// All systems show so much of a name.
const LONGEST_NAME: usize = 15;

/// Within this, an id and a start name one process.
static SCOPE: LazyLock<String> =
    LazyLock::new(|| process_table::scope().chars().filter(char::is_ascii_alphanumeric).collect());

/// As it was when it was looked at.
#[derive(Clone, PartialEq)]
pub struct Process(ProcessEntry);

impl Process {
    fn with_id(id: u32) -> Option<Self> {
        process_table::look_up(id).map(Self)
    }

    pub fn own() -> Option<Self> {
        Self::with_id(std::process::id())
    }

    /// Of its program or script, cut to 15 bytes.
    pub fn name(&self) -> &[u8] {
        &self.0.name[..self.0.name.len().min(LONGEST_NAME)]
    }

    /// An orphan may still name its parent's id, which a later process may have now.
    fn is_parent_of(&self, other: &Self) -> bool {
        other.0.parent == self.0.id && other.0.id != self.0.id && other.0.started >= self.0.started
    }

    fn parent(&self) -> Option<Self> {
        Self::with_id(self.0.parent).filter(|parent| parent.is_parent_of(self))
    }

    /// Its parent, that one's parent, and so on.
    pub fn ancestors(&self) -> impl Iterator<Item = Self> + use<> {
        std::iter::successors(self.parent(), Self::parent)
    }

    /// All below it, but for daemons.
    pub fn descendants(&self) -> Vec<Self> {
        let all = process_table::ids().into_iter().filter_map(Self::with_id);
        let mut others = Vec::from_iter(all.filter(|other| !other.0.has_left(&self.0)));
        let (mut found, mut parents) = (Vec::new(), vec![self.clone()]);
        while let Some(parent) = parents.pop() {
            for child in others.extract_if(.., |other| parent.is_parent_of(other)) {
                parents.push(child.clone());
                found.push(child);
            }
        }
        found
    }

    /// Without the program's own name.
    pub fn arguments(&self) -> Vec<Vec<u8>> {
        process_table::arguments(self.0.id)
    }

    /// Tells it from every other process, even in another container or after a restart. It can stand in a file's name.
    pub fn tag(&self) -> String {
        format!("{}-{}-{}", *SCOPE, self.0.id, self.0.started)
    }

    /// Asks it to end or, if `is_forced`, ends it. Nothing happens if it has ended already.
    pub fn end(&self, is_forced: bool) {
        if Self::with_id(self.0.id).is_some_and(|now| now.0.started == self.0.started) {
            process_table::end(self.0.id, is_forced);
        }
    }
}

/// Whether the process with this [`Process::tag`] has ended. That cannot be told of one in another container.
pub fn has_ended(tag: &str) -> bool {
    let id = tag.strip_prefix(&format!("{}-", *SCOPE)).and_then(|rest| rest.split_once('-')?.0.parse().ok());
    id.is_some_and(|id| Process::with_id(id).is_none_or(|process| process.tag() != tag))
}

#[cfg(test)]
mod tests {
    use std::process::{Command, Stdio};

    use super::*;
    use crate::os::process::tie_to_us;

    #[test]
    fn a_child_is_found_by_name_and_can_be_ended() {
        let mut git = Command::new("git");
        let mut child = git.args(["stripspace", "-s"]).stdin(Stdio::piped()).spawn().unwrap();
        tie_to_us(&child);
        let own = Process::own().unwrap();
        let found = own.descendants().into_iter().find(|one| one.0.id == child.id()).unwrap();
        assert!(found.ancestors().next() == Some(own) && !has_ended(&found.tag()));
        assert_eq!(found.name(), b"git");
        found.end(true);
        assert!(!child.wait().unwrap().success() && has_ended(&found.tag()));
    }
}
