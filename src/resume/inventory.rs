//! What has arrived and what is still missing, found by walking from the wanted objects.
//!
//! Each object is read once over all rounds. Memory follows the number of objects, not their size.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::rc::Rc;

use foldhash::HashSet;
use foldhash::fast::FixedState;

use super::partial_pack::PartialPack;
use crate::base::error::{Result, fail};
use crate::base::progress::Meter;
use crate::git::object::{Kind, ObjectId, links};
use crate::pack::partial_index::PartialIndex;
use crate::smart::fetch_request::{FetchRequest, Filter};
use crate::smart::preamble::Preamble;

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

impl Need {
    fn root(id: ObjectId, kind: Option<Kind>) -> Self {
        Self { id, kind, parent: None, family: 0, level: 0 }
    }
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Standing {
    /// Came with a follow-up or an earlier run, and is left out unless the walk gets to it.
    Extra,
    /// Was part of the pack that git asked for.
    Promised,
    Reached,
}

pub struct Inventory {
    pub store: PartialIndex<PartialPack>,
    filter: Filter,
    /// Whether the server was told of anything that the repository has.
    pub builds_on_local: bool,
    /// Commits whose parents are not to be fetched.
    shallow_edge: HashSet<ObjectId>,
    /// For each of the store's entries.
    standings: Vec<Standing>,
    seen: HashSet<ObjectId>,
    unexplored: VecDeque<Need>,
    /// Where the walk met the repository's own objects.
    local: Vec<(Kind, ObjectId)>,
    shows_progress: bool,
    pub missing: Vec<Need>,
    /// What a server can be told we have without its leaving out a missing tree or commit.
    pub blobs: Vec<ObjectId>,
    pub leaf_trees: Vec<ObjectId>,
    pub complete: Vec<ObjectId>,
}

impl Inventory {
    pub fn new(store: PartialIndex<PartialPack>, fetch: &FetchRequest, shows_progress: bool) -> Self {
        Self {
            store,
            filter: fetch.filter,
            builds_on_local: !fetch.haves.is_empty(),
            shallow_edge: HashSet::default(),
            standings: Vec::new(),
            seen: HashSet::default(),
            unexplored: VecDeque::new(),
            local: Vec::new(),
            shows_progress,
            missing: Vec::new(),
            blobs: Vec::new(),
            leaf_trees: Vec::new(),
            complete: Vec::new(),
        }
    }

    /// Sets where the walk begins, and where it ends.
    pub fn aim(&mut self, fetch: &FetchRequest, preamble: &Preamble) -> Result<()> {
        self.builds_on_local |= !preamble.unshallows.is_empty();
        self.shallow_edge.extend(fetch.shallows.iter().chain(&preamble.shallows));
        for id in &preamble.unshallows {
            self.shallow_edge.remove(id);
        }
        for &id in fetch.wants.iter().chain(&preamble.wanted_refs) {
            self.require(Need::root(id, None));
        }
        for &id in &preamble.unshallows {
            self.require_links(id, Kind::Commit, 0)?;
        }
        Ok(())
    }

    pub fn count_received(&self) -> u64 {
        self.standings.len() as u64
    }

    pub fn is_shallow(&self) -> bool {
        !self.shallow_edge.is_empty()
    }

    /// Catches up with the store, after a pack whose objects are the entries `indexes`.
    pub fn add(&mut self, indexes: &[usize], standing: Standing) {
        let new = &self.store.entries[self.standings.len()..];
        self.blobs.extend(new.iter().filter(|entry| entry.kind == Kind::Blob).map(|entry| entry.id));
        self.standings.resize(self.store.entries.len(), Standing::Extra);
        for &index in indexes {
            if self.standings[index] < standing {
                self.standings[index] = standing;
            }
        }
        let arrived = self.missing.extract_if(.., |need| self.store.find(need.id).is_some());
        self.unexplored.extend(arrived);
    }

    pub fn has_extras(&self) -> bool {
        self.standings.contains(&Standing::Extra)
    }

    /// Walks as far as the objects at hand allow.
    pub fn explore(&mut self) -> Result<()> {
        let mut meter =
            Meter::new("Finding what is missing", self.shows_progress && !self.unexplored.is_empty());
        let mut done = 0;
        while let Some(need) = self.unexplored.pop_front() {
            self.examine(need)?;
            done += 1;
            meter.set_items(done, done + self.unexplored.len() as u64);
        }
        meter.finish();
        Ok(())
    }

    fn examine(&mut self, need: Need) -> Result<()> {
        if let Some(index) = self.store.find(need.id) {
            self.standings[index] = Standing::Reached;
            return self.require_links(
                need.id,
                need.kind.unwrap_or(self.store.entries[index].kind),
                need.level,
            );
        }
        let local_kind = if self.builds_on_local { self.store.local.kind(need.id)? } else { None };
        let Some(kind) = local_kind else {
            self.missing.push(need);
            return Ok(());
        };
        self.local.push((kind, need.id));
        // A server leaves a commit's files out of a request for trees only if told of its tree.
        if kind == Kind::Commit {
            let data = self.read(need.id, kind)?;
            self.complete.extend(links(need.id, kind, &data)?.last().map(|tree| tree.id));
        }
        self.complete.push(need.id);
        Ok(())
    }

    fn read(&mut self, id: ObjectId, kind: Kind) -> Result<Rc<Vec<u8>>> {
        let (found, data) = match self.store.find(id) {
            Some(index) => (Some(self.store.entries[index].kind), self.store.content(index)?),
            None => self
                .store
                .local
                .read(id)?
                .map(|(found, data)| (Some(found), Rc::new(data)))
                .unwrap_or_default(),
        };
        if found != Some(kind) {
            fail!("object {id} is missing or is not what the object pointing to it says");
        }
        Ok(data)
    }

    /// Adds to `commits` all that have arrived of the history of `tips`.
    pub fn collect_history(&mut self, tips: &[ObjectId], commits: &mut HashSet<ObjectId>) -> Result<()> {
        let mut unvisited = tips.to_vec();
        while let Some(id) = unvisited.pop() {
            if let Some(index) = self.store.find(id)
                && let kind @ (Kind::Commit | Kind::Tag) = self.store.entries[index].kind
                && commits.insert(id)
            {
                let data = self.store.content(index)?;
                unvisited.extend(links(id, kind, &data)?.iter().map(|link| link.id));
            }
        }
        Ok(())
    }

    fn require_links(&mut self, id: ObjectId, kind: Kind, level: u32) -> Result<()> {
        if kind == Kind::Blob {
            return Ok(());
        }
        let data = self.read(id, kind)?;
        let links = links(id, kind, &data)?;
        if kind == Kind::Tree && links.iter().all(|link| link.kind == Kind::Blob) {
            self.leaf_trees.push(id);
        }
        for link in links {
            let is_left_out = match (kind, link.kind) {
                (Kind::Tag, _) => false,
                (_, Kind::Commit) => self.shallow_edge.contains(&id),
                (_, Kind::Tree) => self.filter == Filter::NoTrees,
                _ => matches!(self.filter, Filter::NoTrees | Filter::NoBlobs),
            };
            if !is_left_out && !self.seen.contains(&link.id) {
                let parent = (kind == Kind::Tree).then_some(id);
                let family = FixedState::default().hash_one(link.name) as u32;
                let level = level + u32::from(parent.is_some());
                self.require(Need { id: link.id, kind: Some(link.kind), parent, family, level });
            }
        }
        Ok(())
    }

    fn require(&mut self, need: Need) {
        if self.seen.insert(need.id) {
            self.unexplored.push_back(need);
        }
    }

    /// Adds a tag if what it points to is in the pack, as `include-tag` does.
    pub fn follow_tag(&mut self, tag: ObjectId, target: ObjectId) {
        let is_in_pack =
            self.store.find(target).is_some_and(|index| self.standings[index] != Standing::Extra);
        if is_in_pack && !self.seen.contains(&tag) {
            self.complete.push(target);
            self.require(Need::root(tag, Some(Kind::Tag)));
        }
    }

    /// Blobs that did not come with their trees are over the size limit. Returns how many.
    pub fn rule_out_blobs_of(&mut self, trees: &HashSet<ObjectId>) -> u64 {
        let is_too_large = |need: &mut Need| {
            need.kind == Some(Kind::Blob) && need.parent.is_some_and(|tree| trees.contains(&tree))
        };
        self.missing.extract_if(.., is_too_large).count() as u64
    }

    /// Whether the repository's own objects, where the walk stopped at them, have all that they need.
    pub fn is_local_edge_complete(&mut self) -> Result<bool> {
        let edge: Vec<ObjectId> =
            self.local.iter().filter(|(kind, _)| *kind != Kind::Blob).map(|(_, id)| *id).collect();
        self.store.local.has_all_below(&edge)
    }

    /// The entries that git is to get, in the order that they came.
    pub fn wanted(&self) -> Vec<usize> {
        (0..self.standings.len()).filter(|&index| self.standings[index] != Standing::Extra).collect()
    }
}
