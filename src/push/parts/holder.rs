//! What the temporary ref points to, and what it is called.
//!
//! Where one of the user's commits leads to all that has been sent, the ref points to that. Otherwise
//! it points to a commit of our own making, which exists only in the part and on the server.
//!
//! The name is `NAMESPACE/OWNER-RUN-COUNT-FINGERPRINT`. It says which objects have landed, so that a
//! later run from the same repository can build on a commit that it has never seen.

use std::ops::Range;
use std::path::Path;

use foldhash::HashSet;

use super::plan::Plan;
use crate::git::object::{HashKind, Kind, ObjectId};
use crate::git::pack_format::QuickHasher;
use crate::push::commands::Update;
use crate::push::verdict::Verdict;

/// What has landed so far.
#[derive(Clone, Default)]
pub struct Landed {
    /// How many of the plan's objects.
    pub count: usize,
    /// The commits among them that no other one leads to.
    pub tips: HashSet<ObjectId>,
    pub value: Option<ObjectId>,
}

/// The temporary ref of this run. Each part renames it, unless the server has refused to delete the old name.
pub struct Held {
    pub current: Option<(String, ObjectId)>,
    pub may_rename: bool,
}

pub struct MadeObject {
    pub kind: Kind,
    pub content: Vec<u8>,
}

impl Landed {
    /// The state once the objects up to `end` have landed too, and the objects that it takes to hold them.
    pub fn advance(&self, plan: &Plan, end: usize) -> (Self, Vec<MadeObject>) {
        let (range, mut tips) = (self.count..end, self.tips.clone());
        let mut loose = end..end;
        for commit in plan.commits_in(&range) {
            if commit.objects.end > end {
                loose = commit.objects.start.max(range.start)..end;
                break;
            }
            commit.parents.iter().for_each(|parent| _ = tips.remove(parent));
            tips.insert(commit.id);
        }
        if let (true, 1) = (loose.is_empty(), tips.len()) {
            return (Self { count: end, value: tips.iter().next().copied(), tips }, Vec::new());
        }

        let mut parents: Vec<&ObjectId> = tips.difference(&self.tips).collect();
        parents.sort_unstable();
        let parents: String = self.value.iter().chain(parents).map(|id| format!("parent {id}\n")).collect();
        let tree = MadeObject { kind: Kind::Tree, content: listing(plan, loose) };
        let who = "git-remote-https <git-remote-https@invalid> 1000000000 +0000";
        let text = format!(
            "tree {}\n{parents}author {who}\ncommitter {who}\n\nHold the parts of a large push [skip ci]\n",
            tree.id(plan.repository.hash)
        );
        let commit = MadeObject { kind: Kind::Commit, content: text.into_bytes() };
        let value = Some(commit.id(plan.repository.hash));
        // The history may have the empty tree too, and a strict server refuses an object that comes twice.
        let tree_id = tree.id(plan.repository.hash);
        let is_in_part = plan.objects[range].iter().any(|object| object.id == tree_id);
        (
            Self { count: end, tips, value },
            (!is_in_part).then_some(tree).into_iter().chain([commit]).collect(),
        )
    }
}

impl Held {
    /// The name that will hold `value`, and the updates that bring this about.
    pub fn updates(&self, new_name: String, value: ObjectId) -> (String, Vec<Update>) {
        let null = value.kind().null();
        let update = |name: &str, old: ObjectId, new: ObjectId| Update { name: name.into(), old, new };
        let creation = update(&new_name, null, value);
        match &self.current {
            None => (new_name, vec![creation]),
            Some((name, old)) if self.may_rename => (new_name, vec![creation, update(name, *old, null)]),
            Some((name, old)) => (name.clone(), vec![update(name, *old, value)]),
        }
    }

    /// Takes the verdict on the last of those updates, and returns the old name if that is gone.
    pub fn note_deletion(&mut self, verdict: Option<&Verdict>) -> Option<String> {
        if self.current.is_some() && verdict != Some(&Verdict::Pushed) {
            self.may_rename = false;
        }
        self.current.take_if(|_| self.may_rename).map(|(name, _)| name)
    }
}

/// A tree that leads to each of the objects in `range`.
fn listing(plan: &Plan, range: Range<usize>) -> Vec<u8> {
    let objects = &plan.objects[range];
    let ids: HashSet<ObjectId> = objects.iter().map(|object| object.id).collect();
    let unheld = objects.iter().filter(|object| object.holder.is_none_or(|holder| !ids.contains(&holder)));
    let mut tree = Vec::new();
    for (number, object) in unheld.enumerate() {
        let mode = if object.kind == Kind::Tree { "40000" } else { "100644" };
        tree.extend(format!("{mode} {number:08x}\0").bytes().chain(object.id.as_slice().iter().copied()));
    }
    tree
}

impl MadeObject {
    fn id(&self, hash: HashKind) -> ObjectId {
        let mut hasher = QuickHasher::for_object(hash, self.kind, self.content.len() as u64);
        hasher.update(&self.content);
        hasher.finish()
    }
}

/// What the names of all temporary refs from this user's repository on this machine begin with.
pub fn owner_prefix(namespace: &str, objects: &Path) -> String {
    let mut hasher = QuickHasher::new(HashKind::Sha256);
    hasher.update(&std::fs::read("/etc/machine-id").unwrap_or_default());
    hasher.update(rustix::system::uname().nodename().to_bytes_with_nul());
    hasher.update(&rustix::process::geteuid().as_raw().to_be_bytes());
    hasher.update(objects.as_os_str().as_encoded_bytes());
    format!("{namespace}/{}-", hasher.finish().to_hex_with_len(12))
}

pub fn name(run_prefix: &str, plan: &Plan, count: usize) -> String {
    format!("{run_prefix}{count}-{:016x}", plan.fingerprint(count))
}

/// The count and the fingerprint in a name.
pub fn progress_in(name: &str) -> Option<(usize, u64)> {
    let mut fields = name.rsplit('-');
    let fingerprint = u64::from_str_radix(fields.next()?, 16).ok()?;
    Some((fields.next()?.parse().ok()?, fingerprint))
}
