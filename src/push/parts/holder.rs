//! The objects of our own making that keep a part on the server. They never enter the repository.
//!
//! The temporary ref points to a commit, since a tree there would hide its files from hooks. That commit
//! is a child of the one before, so the ref only moves forward. Its tree has a folder for each part so far,
//! in groups, which lists the part's objects under numbers.

use std::process::Stdio;

use bstr::ByteSlice;

use super::objects::{Made, Objects};
use super::references::disarm;
use super::walk::Placed;
use crate::base::error::Result;
use crate::git::command::Child;
use crate::git::hasher::QuickHasher;
use crate::git::object::{HashKind, Kind, ObjectId};
use crate::pack::delta;
use crate::pack::format::Form;

const NOBODY: &[u8] = b"git-remote-https <git-remote-https@invalid> 1000000000 +0000";
const MESSAGE: &[u8] = b"Hold the parts of a large push\n";
const LONGEST_SUBJECT: usize = 200;
/// The server stores each tree whole, so one folder for all parts would take room as the square of their number.
const FAN_OUT: usize = 64;

/// The lines of a commit from its author on. A rule for all refs judges our commits too, so they are those of
/// a commit of the user's.
pub struct Authorship(Vec<u8>);

/// The new value of the temporary ref.
pub struct Holder {
    /// What the ref is to point to.
    pub commit: ObjectId,
    /// The folder for this part, if it has files.
    pub listing: Option<ObjectId>,
    /// The commit and its trees, which must go in the part's pack.
    pub made: Vec<Made>,
}

impl Authorship {
    /// From the newest of `commits` that is no merge. A message over `most` bytes is cut to its subject.
    /// If all are merges, the oldest serves. With no commits, this runs `git var` for the user's identity.
    pub fn of(objects: &mut Objects, commits: &[Placed], most: u64) -> Result<Self> {
        let mut chosen = None;
        for placed in commits.iter().rev() {
            let content = chosen.insert(objects.content(placed.index)?);
            if content.lines().skip(1).take_while(|line| line.starts_with(b"parent ")).count() < 2 {
                break;
            }
        }
        let Some((head, mut message)) = chosen.as_ref().and_then(|content| content.split_once_str("\n\n"))
        else {
            let mut command = objects.repository.git(["var", "GIT_COMMITTER_IDENT"]);
            let user =
                Child::start(command.stderr(Stdio::null()))?.output().unwrap_or_else(|_| NOBODY.to_vec());
            let user = user.trim_ascii_end();
            return Ok(Self([b"author ", user, b"\ncommitter ", user, b"\n\n", MESSAGE].concat()));
        };
        if message.len() as u64 > most {
            message = message
                .lines_with_terminator()
                .next()
                .filter(|line| line.len() <= LONGEST_SUBJECT)
                .unwrap_or(MESSAGE);
        }
        let is_kept = |line: &&[u8]| {
            ["author ", "committer ", "encoding "].iter().any(|name| line.starts_with_str(name))
        };
        Ok(Self([&bstr::join("\n", head.lines().filter(is_kept))[..], b"\n\n", message].concat()))
    }

    /// The same with no live reference to an issue. `None` if it has none anyway.
    pub fn disarmed(&self) -> Option<Self> {
        let (head, message) = self.0.split_once_str("\n\n")?;
        let disarmed = disarm(message);
        (disarmed != message).then(|| Self([head, b"\n\n", &disarmed].concat()))
    }

    /// In bytes.
    pub fn len(&self) -> u64 {
        self.0.len() as u64
    }
}

impl Holder {
    /// For the objects of a part that no other in it points to. `parent` is the ref's value, and `listings`
    /// are the folders that it has.
    pub fn new(
        objects: &Objects,
        unheld: &[usize],
        parent: Option<ObjectId>,
        listings: &[ObjectId],
        authorship: &Authorship,
    ) -> Self {
        let hash = objects.pack.hash;
        let entries = unheld.iter().map(|index| objects.entry(*index)).map(|entry| (entry.kind, entry.id));
        let (commits, files): (Vec<_>, Vec<_>) = entries.partition(|(kind, _)| *kind == Kind::Commit);
        let mut made = Vec::new();
        let listing = (!files.is_empty()).then(|| add(&mut made, hash, Kind::Tree, numbered_tree(files)));

        // JGit can insist that a new commit's objects be in the tree of a ref, so each tree holds all parts.
        let earlier = if objects.takes_thin { listings } else { &[] };
        let all: Vec<ObjectId> = earlier.iter().copied().chain(listing).collect();
        let id_of = |tree: &[u8]| QuickHasher::id_of(hash, Kind::Tree, tree);
        let root_of = |listings: &[ObjectId]| {
            folder_of(listings.chunks(FAN_OUT).map(|group| id_of(&folder_of(group.iter().copied()))))
        };
        if listing.is_some() {
            let last_group = |listings: &[ObjectId]| {
                folder_of(listings[earlier.len() / FAN_OUT * FAN_OUT..].iter().copied())
            };
            add_tree(&mut made, hash, &last_group(earlier), last_group(&all));
        }
        let root = root_of(&all);
        let tree = id_of(&root);
        if listing.is_some() || earlier.is_empty() {
            add_tree(&mut made, hash, &root_of(earlier), root);
        }

        let parents = parent.into_iter().chain(commits.into_iter().map(|(_, id)| id));
        let head: String = [format!("tree {tree}\n")]
            .into_iter()
            .chain(parents.map(|id| format!("parent {id}\n")))
            .collect();
        let commit = add(&mut made, hash, Kind::Commit, [head.as_bytes(), &authorship.0].concat());
        Self { commit, listing, made }
    }
}

/// Tags that stand in for the user's, so that each of those can later go as a small delta. The user's own could
/// go ahead only with their commits. They form a chain, for one ref to hold.
pub struct StandIns {
    /// The last of the chain.
    pub tip: ObjectId,
    /// The stand-ins, and the blob that a new chain begins with.
    pub made: Vec<Made>,
    /// Each of the user's tags, with its stand-in and its delta on that.
    pub deltas: Vec<(usize, ObjectId, Vec<u8>)>,
}

impl StandIns {
    /// `tip` is the end of the chain so far.
    pub fn new(objects: &mut Objects, tags: &[usize], tip: Option<ObjectId>) -> Result<Self> {
        let (hash, mut made, mut deltas) = (objects.pack.hash, Vec::new(), Vec::new());
        let mut target = match tip {
            Some(id) => (id, Kind::Tag),
            None => (add(&mut made, hash, Kind::Blob, MESSAGE.to_vec()), Kind::Blob),
        };
        for &index in tags {
            let content = objects.content(index)?;
            let after_target = content.splitn_str(3, "\n").last().unwrap_or_default();
            let stand_in =
                [format!("object {}\ntype {}\n", target.0, target.1.name()).as_bytes(), after_target]
                    .concat();
            let delta = delta::encode(&stand_in, &content);
            target = (add(&mut made, hash, Kind::Tag, stand_in), Kind::Tag);
            deltas.push((index, target.0, delta));
        }
        Ok(Self { tip: target.0, made, deltas })
    }
}

fn add(made: &mut Vec<Made>, hash: HashKind, kind: Kind, data: Vec<u8>) -> ObjectId {
    let id = QuickHasher::id_of(hash, kind, &data);
    made.push(Made { form: Form::Whole(kind), data });
    id
}

/// As a delta on `old`, which the server has, unless that is empty.
fn add_tree(made: &mut Vec<Made>, hash: HashKind, old: &[u8], new: Vec<u8>) {
    made.push(match old {
        [] => Made { form: Form::Whole(Kind::Tree), data: new },
        _ => Made {
            form: Form::RefDelta(QuickHasher::id_of(hash, Kind::Tree, old)),
            data: delta::encode(old, &new),
        },
    });
}

fn folder_of(trees: impl Iterator<Item = ObjectId>) -> Vec<u8> {
    numbered_tree(trees.map(|id| (Kind::Tree, id)))
}

fn numbered_tree(entries: impl IntoIterator<Item = (Kind, ObjectId)>) -> Vec<u8> {
    let mut tree = Vec::new();
    for (number, (kind, id)) in entries.into_iter().enumerate() {
        let mode = if kind == Kind::Tree { "40000" } else { "100644" };
        tree.extend(format!("{mode} {number:08x}\0").bytes().chain(id.as_slice().iter().copied()));
    }
    tree
}
