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
    /// How many trees lie above it.
    pub level: u16,
    /// Equal for objects of the same file name, which tend to be deltas of one another.
    pub family: u32,
    /// The tree that it was found in, and the newest commit that leads to that.
    pub parent: Place,
    pub commit: Place,
}

/// Stands for an object that has arrived, or for none, in less room than an id.
#[derive(Clone, Copy, PartialEq)]
pub struct Place(u32);

/// What the walk has found so far.
#[derive(Default)]
pub struct Findings {
    /// Up to date only after [`Walk::explore`]. Trees and blobs stand newest first, roughly.
    pub missing: Vec<Need>,
    /// The repository's own commits at which the walk stopped.
    pub boundary: Vec<ObjectId>,
    /// Those, their trees, and the targets of tags. A server can be told that we have these.
    pub complete: Vec<ObjectId>,
    /// How many objects have arrived, wanted or not.
    pub received: u64,
    /// Their size as they came, for each [`Kind`].
    pub bytes: [u64; 4],
    /// Whether the history has an edge that is not to be passed.
    pub is_shallow: bool,
}

/// Trees to ask for in place of the blobs in them. A server then knows each blob's name, and only by names does it
/// find deltas that it has not stored.
#[derive(Default)]
pub struct Cover {
    pub trees: Vec<ObjectId>,
    /// What else is in those trees, and so must be named as ours.
    pub other_trees: Vec<ObjectId>,
    pub other_blobs: Vec<ObjectId>,
    /// Whether any of those others is not here in full.
    pub claims_missing: bool,
    /// For each object that was to be covered, whether it is.
    pub is_covered: Vec<bool>,
}

/// How a [`Cover`] is to be made.
#[derive(Clone, Copy)]
pub struct CoverLimits {
    /// No further tree is added once those that will come again take this many bytes,
    pub bytes: u64,
    /// or once a request would name this many ids.
    pub ids: usize,
    /// Whether the trees are to be those of commits, under which a blob has its whole path. Missing trees are then
    /// covered too.
    pub from_root: bool,
}

/// A large file of which some versions have arrived.
#[derive(Clone, Copy)]
pub struct LargeFile {
    pub family: u32,
    /// One that has the version that arrived last.
    pub commit: ObjectId,
}

/// A walk from git's wants, through the objects that have arrived, to those that have not.
pub trait Walk {
    fn findings(&mut self) -> &mut Findings;

    /// Walks as far as the objects at hand allow. Where git's request builds on the repository, this runs git.
    fn explore(&mut self) -> Result<()>;

    /// False for an object that only the repository has.
    fn has_arrived(&self, id: ObjectId) -> bool;

    /// Takes `ids` off the missing, but for those that git cannot do without. Returns how many it took.
    fn rule_out(&mut self, ids: &HashSet<ObjectId>) -> Result<u64>;

    /// How many objects git would get now.
    fn count_wanted(&self) -> u64;

    /// How many of those the walk has come to. The others came for git's own request.
    fn count_reached(&self) -> u64;

    /// Git is not to get what its filter would leave out but for a tag. Servers differ in that.
    fn unwant_filtered_targets(&mut self);

    /// From here on, git gets only what its own request brings. The walk must have ended.
    fn want_nothing(&mut self);

    /// Up to `most` of the blobs that have arrived, and the size of the others.
    fn largest_blobs(&self, most: usize) -> (Vec<ObjectId>, u64);

    /// Up to `most` of them, from the last to arrive backwards.
    fn latest_blobs(&self, most: usize) -> Vec<ObjectId>;

    /// In the same way, of the commits whose parents the walk has looked for.
    fn reached_commits(&self, most: usize) -> Vec<ObjectId>;

    /// Up to `most` trees that have arrived and hold only blobs, some of which may be missing.
    fn leaf_trees(&self, most: usize) -> Vec<ObjectId>;

    /// The newest of the commits that have arrived with all of their ancestors, wanted or not.
    fn heads_of_whole_history(&mut self) -> Result<Vec<ObjectId>>;

    /// Those of which one version takes at least `bytes`.
    fn large_files(&self, bytes: u64) -> Vec<LargeFile>;

    /// Covers the blobs among `needs`, in their order. No tree that leads to any of `needs` is among the others.
    fn cover(&mut self, needs: &[Need], limits: CoverLimits) -> Result<Cover>;

    /// Adds to `commits` all that have arrived of the history of `tips`.
    fn collect_history(&mut self, tips: &[ObjectId], commits: &mut HashSet<ObjectId>) -> Result<()>;
}

impl Need {
    /// One that no tree points to.
    pub fn root(id: ObjectId, kind: Option<Kind>) -> Self {
        Self { id, kind, level: 0, family: 0, parent: Place::NONE, commit: Place::NONE }
    }

    /// Whether it can be asked for by a tree.
    pub fn is_blob_in_tree(&self) -> bool {
        self.kind == Some(Kind::Blob) && self.parent != Place::NONE
    }
}

impl Place {
    pub const NONE: Self = Self(u32::MAX);

    pub fn of(index: usize) -> Self {
        Self(index as u32)
    }

    pub fn index(self) -> Option<usize> {
        (self != Self::NONE).then_some(self.0 as usize)
    }
}

impl Findings {
    pub fn bytes_of(&self, kind: Kind) -> u64 {
        self.bytes[kind as usize]
    }

    pub fn all_bytes(&self) -> u64 {
        self.bytes.iter().sum()
    }
}
