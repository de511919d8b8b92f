//! What the planner may know of the objects. Reading them takes I/O, which stays behind [`Walk`].

use foldhash::HashSet;

use crate::base::error::Result;
use crate::git::object::{Kind, ObjectId};

/// An object that the walk has come to.
#[derive(Clone, Copy)]
pub struct Need {
    pub id: ObjectId,
    /// `None` for one of git's wants, which could be anything.
    pub kind: Option<Kind>,
    /// The tree that it was found in.
    pub parent: Option<ObjectId>,
    /// Equal for objects of the same file name, which tend to be deltas of one another.
    pub family: u32,
    /// How many trees lie above it.
    pub level: u32,
}

/// What the walk has found so far.
#[derive(Default)]
pub struct Findings {
    /// Up to date only after [`Walk::explore`].
    pub missing: Vec<Need>,
    /// The blobs that have arrived. A server can be told that we have these, and those of the next two lists,
    /// without its leaving out a missing tree or commit.
    pub blobs: Vec<ObjectId>,
    /// Trees that have arrived and hold only blobs, some of which may be missing.
    pub leaf_trees: Vec<ObjectId>,
    /// The repository's own objects at which the walk stopped, their commits' trees, and the targets of tags.
    pub complete: Vec<ObjectId>,
    /// How many objects have arrived, wanted or not.
    pub received: u64,
    /// Whether the history has an edge that is not to be passed.
    pub is_shallow: bool,
    /// Whether the server was told of anything that the repository has.
    pub builds_on_local: bool,
}

/// A walk from git's wants, through the objects that have arrived, to those that have not.
pub trait Walk {
    fn findings(&mut self) -> &mut Findings;

    /// Walks as far as the objects at hand allow.
    fn explore(&mut self) -> Result<()>;

    /// False for an object that only the repository has.
    fn has_arrived(&self, id: ObjectId) -> bool;

    /// Whether anything has arrived that git's own request did not bring, and that the walk has not come to.
    fn has_extras(&self) -> bool;

    /// Adds to `commits` all that have arrived of the history of `tips`.
    fn collect_history(&mut self, tips: &[ObjectId], commits: &mut HashSet<ObjectId>) -> Result<()>;

    /// Whether the repository's own objects, where the walk stopped at them, have all that they need.
    /// This may run `git rev-list`.
    fn is_local_edge_complete(&mut self) -> Result<bool>;
}

impl Need {
    /// One that no tree points to.
    pub fn root(id: ObjectId, kind: Option<Kind>) -> Self {
        Self { id, kind, parent: None, family: 0, level: 0 }
    }
}

impl Findings {
    /// Blobs that did not come with their trees are over the size limit. Returns how many.
    pub fn rule_out_blobs_of(&mut self, trees: &HashSet<ObjectId>) -> u64 {
        let is_too_large = |need: &mut Need| {
            need.kind == Some(Kind::Blob) && need.parent.is_some_and(|tree| trees.contains(&tree))
        };
        self.missing.extract_if(.., is_too_large).count() as u64
    }
}
