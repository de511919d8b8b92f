//! What has arrived and what is still missing, found by walking from the wanted objects.
//!
//! Each object is read once over all rounds. Memory follows the number of objects, not their size.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::rc::Rc;

use foldhash::HashSet;
use foldhash::fast::FixedState;

use super::partial_pack::PartialPack;
use super::walk::{Findings, Need, Walk};
use crate::base::error::{Result, fail};
use crate::base::progress::Meter;
use crate::git::object::{Kind, ObjectId, links};
use crate::pack::partial_index::PartialIndex;
use crate::smart::fetch_request::{FetchRequest, Filter};
use crate::smart::preamble::Preamble;

/// Why an object that has arrived is to go to git, if it is.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Standing {
    /// Came with a follow-up or an earlier run, and is left out unless the walk gets to it.
    Extra,
    /// Was part of the pack that git asked for.
    Promised,
    /// The walk has come to it from git's wants.
    Reached,
}

/// The real [`Walk`].
pub struct Inventory {
    /// After each pack that this takes in, [`Self::add`] must follow.
    pub objects: PartialIndex<PartialPack>,
    filter: Filter,
    /// Commits whose parents are not to be fetched.
    shallow_edge: HashSet<ObjectId>,
    /// For each of the index's entries.
    standings: Vec<Standing>,
    seen: HashSet<ObjectId>,
    unexplored: VecDeque<Need>,
    /// Where the walk met the repository's own objects.
    local: Vec<(Kind, ObjectId)>,
    shows_progress: bool,
    pub found: Findings,
}

impl Inventory {
    /// The walk has nowhere to begin until [`Self::aim`].
    pub fn new(objects: PartialIndex<PartialPack>, fetch: &FetchRequest, shows_progress: bool) -> Self {
        Self {
            objects,
            filter: fetch.filter,
            found: Findings { builds_on_local: !fetch.haves.is_empty(), ..Findings::default() },
            shallow_edge: HashSet::default(),
            standings: Vec::new(),
            seen: HashSet::default(),
            unexplored: VecDeque::new(),
            local: Vec::new(),
            shows_progress,
        }
    }

    /// Sets where the walk begins, and where it ends.
    pub fn aim(&mut self, fetch: &FetchRequest, preamble: &Preamble) -> Result<()> {
        self.found.builds_on_local |= !preamble.unshallows.is_empty();
        self.shallow_edge.extend(fetch.shallows.iter().chain(&preamble.shallows));
        for id in &preamble.unshallows {
            self.shallow_edge.remove(id);
        }
        self.found.is_shallow = !self.shallow_edge.is_empty();
        for &id in fetch.wants.iter().chain(&preamble.wanted_refs) {
            self.require(Need::root(id, None));
        }
        for &id in &preamble.unshallows {
            self.require_links(id, Kind::Commit, 0)?;
        }
        Ok(())
    }

    /// Catches up with the index, after a pack whose objects are the entries `indexes`.
    pub fn add(&mut self, indexes: &[usize], standing: Standing) {
        let new = &self.objects.entries[self.standings.len()..];
        self.found.blobs.extend(new.iter().filter(|entry| entry.kind == Kind::Blob).map(|entry| entry.id));
        self.standings.resize(self.objects.entries.len(), Standing::Extra);
        self.found.received = self.standings.len() as u64;
        for &index in indexes {
            if self.standings[index] < standing {
                self.standings[index] = standing;
            }
        }
        let arrived = self.found.missing.extract_if(.., |need| self.objects.find(need.id).is_some());
        self.unexplored.extend(arrived);
    }

    fn examine(&mut self, need: Need) -> Result<()> {
        if let Some(index) = self.objects.find(need.id) {
            self.standings[index] = Standing::Reached;
            return self.require_links(
                need.id,
                need.kind.unwrap_or(self.objects.entries[index].kind),
                need.level,
            );
        }
        let local_kind = if self.found.builds_on_local { self.objects.local.kind(need.id)? } else { None };
        let Some(kind) = local_kind else {
            self.found.missing.push(need);
            return Ok(());
        };
        self.local.push((kind, need.id));
        // A server leaves a commit's files out of a request for trees only if told of its tree.
        if kind == Kind::Commit {
            let data = self.read(need.id, kind)?;
            self.found.complete.extend(links(need.id, kind, &data)?.last().map(|tree| tree.id));
        }
        self.found.complete.push(need.id);
        Ok(())
    }

    fn read(&mut self, id: ObjectId, kind: Kind) -> Result<Rc<Vec<u8>>> {
        let (found, data) = match self.objects.find(id) {
            Some(index) => (Some(self.objects.entries[index].kind), self.objects.content(index)?),
            None => self
                .objects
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

    fn require_links(&mut self, id: ObjectId, kind: Kind, level: u32) -> Result<()> {
        if kind == Kind::Blob {
            return Ok(());
        }
        let data = self.read(id, kind)?;
        let links = links(id, kind, &data)?;
        if kind == Kind::Tree && links.iter().all(|link| link.kind == Kind::Blob) {
            self.found.leaf_trees.push(id);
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
            self.objects.find(target).is_some_and(|index| self.standings[index] != Standing::Extra);
        if is_in_pack && !self.seen.contains(&tag) {
            self.found.complete.push(target);
            self.require(Need::root(tag, Some(Kind::Tag)));
        }
    }

    /// The entries that git is to get, in the order that they came.
    pub fn wanted(&self) -> Vec<usize> {
        (0..self.standings.len()).filter(|&index| self.standings[index] != Standing::Extra).collect()
    }
}

impl Walk for Inventory {
    fn findings(&mut self) -> &mut Findings {
        &mut self.found
    }

    fn has_arrived(&self, id: ObjectId) -> bool {
        self.objects.find(id).is_some()
    }

    fn has_extras(&self) -> bool {
        self.standings.contains(&Standing::Extra)
    }

    fn explore(&mut self) -> Result<()> {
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

    fn collect_history(&mut self, tips: &[ObjectId], commits: &mut HashSet<ObjectId>) -> Result<()> {
        let mut unvisited = tips.to_vec();
        while let Some(id) = unvisited.pop() {
            if let Some(index) = self.objects.find(id)
                && let kind @ (Kind::Commit | Kind::Tag) = self.objects.entries[index].kind
                && commits.insert(id)
            {
                let data = self.objects.content(index)?;
                unvisited.extend(links(id, kind, &data)?.iter().map(|link| link.id));
            }
        }
        Ok(())
    }

    fn is_local_edge_complete(&mut self) -> Result<bool> {
        let edge: Vec<ObjectId> =
            self.local.iter().filter(|(kind, _)| *kind != Kind::Blob).map(|(_, id)| *id).collect();
        self.objects.local.has_all_below(&edge)
    }
}
