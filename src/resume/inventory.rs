//! What has arrived and what is still missing, found by walking from the wanted objects.
//!
//! The walk goes where the server's own went. It stops at a shallow edge, at what git's filter leaves out, and at
//! what git has told the server of; that the repository merely has an object does not stop it.

use std::cmp::Reverse;
use std::hash::BuildHasher;
use std::mem::take;
use std::rc::Rc;

use foldhash::fast::FixedState;
use foldhash::{HashMap, HashSet};

use super::partial_pack::PartialPack;
use super::walk::{Cover, CoverLimits, Findings, LargeFile, Need, Place, Walk};
use super::{cover, history};
use crate::base::error::Result;
use crate::base::progress::Meter;
use crate::git::id_table::IdTable;
use crate::git::local_objects::{LocalObjects, is_partial_clone};
use crate::git::object::{Kind, ObjectId, commit_time, links, not_as_linked};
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
    /// For each of the index's entries.
    pub standings: Vec<Standing>,
    pub found: Findings,
    fetch: Rc<FetchRequest>,
    /// Commits whose parents are not to be fetched.
    shallow_edge: HashSet<ObjectId>,
    /// The commits that the server takes us to have, with their history.
    claimed: Vec<ObjectId>,
    /// What is not here and needs no further look, since it is either among the missing or not to be fetched.
    absent: IdTable,
    /// Reached, with links still to be followed.
    unexplored: Vec<(Need, usize)>,
    /// Absent, and perhaps in the history of `claimed`.
    unclassified: Vec<Need>,
    /// What tags point to, of a kind that git's filter leaves out.
    filtered_targets: HashSet<ObjectId>,
    leaf_trees: Vec<Place>,
    files: HashMap<u32, Versions>,
    shows_progress: bool,
}

/// Those that have arrived of one family of blobs.
struct Versions {
    largest: u64,
    /// The last to arrive, and a commit that has it.
    last: usize,
    commit: usize,
}

impl Inventory {
    /// The walk has nowhere to begin until [`Self::aim`].
    pub fn new(partial: PartialPack, fetch: Rc<FetchRequest>, shows_progress: bool) -> Self {
        let local = fetch.builds_on_local().then(|| LocalObjects::new(fetch.hash));
        Self {
            objects: PartialIndex::new(fetch.hash, partial, local),
            standings: Vec::new(),
            found: Findings::default(),
            shallow_edge: HashSet::default(),
            claimed: fetch.haves.clone(),
            absent: IdTable::new(fetch.hash),
            unexplored: Vec::new(),
            unclassified: Vec::new(),
            filtered_targets: HashSet::default(),
            leaf_trees: Vec::new(),
            files: HashMap::default(),
            fetch,
            shows_progress,
        }
    }

    /// Sets where the walk begins, and where it ends.
    pub fn aim(&mut self, preamble: &Preamble) -> Result<()> {
        let fetch = self.fetch.clone();
        self.shallow_edge.extend(fetch.shallows.iter().chain(&preamble.shallows));
        for id in &preamble.unshallows {
            self.shallow_edge.remove(id);
        }
        self.found.is_shallow = !self.shallow_edge.is_empty();
        self.claimed.extend(&preamble.unshallows);
        for &id in fetch.wants.iter().chain(&preamble.wanted_refs) {
            self.require(Need::root(id, None));
        }
        // The way to these may have gaps, which would otherwise be found one request at a time.
        for index in Vec::from_iter(self.of_kind(Kind::Commit)) {
            if self.standings[index] == Standing::Promised {
                self.reach(Need::root(self.objects.id(index), None), index);
            }
        }
        if let Some(&first) = preamble.unshallows.first() {
            let local = self.objects.local.as_mut().ok_or_else(|| not_as_linked(first))?;
            for &id in local.parents_of(&preamble.unshallows)?.iter().chain(&preamble.unshallows) {
                self.require(Need::root(id, Some(Kind::Commit)));
            }
        }
        Ok(())
    }

    /// Catches up with the index, after a pack whose objects are the entries `indexes`.
    pub fn add(&mut self, indexes: impl Iterator<Item = usize>, standing: Standing) {
        for entry in &self.objects.entries[self.standings.len()..] {
            self.found.bytes[entry.kind as usize] += entry.length;
        }
        self.standings.resize(self.objects.entries.len(), Standing::Extra);
        self.found.received = self.standings.len() as u64;
        for index in indexes {
            if self.standings[index] < standing {
                self.standings[index] = standing;
            }
        }
        let (missing, unclassified) = (take(&mut self.found.missing), take(&mut self.unclassified));
        (self.found.missing, self.unclassified) =
            (self.still_absent(missing), self.still_absent(unclassified));
        self.trim_absent();
    }

    /// Frees the room of what has arrived since. Where the server rules nothing out, all else is among the missing.
    fn trim_absent(&mut self) {
        if self.fetch.is_predictable() {
            self.absent = IdTable::new(self.fetch.hash);
            self.found.missing.iter().for_each(|need| _ = self.absent.insert(need.id));
        }
    }

    /// The walk goes on to the others.
    fn still_absent(&mut self, mut needs: Vec<Need>) -> Vec<Need> {
        needs.retain(|need| self.objects.find(need.id).map(|index| self.reach(*need, index)).is_none());
        needs.shrink_to_fit();
        needs
    }

    /// Adds a tag if what it points to is in the pack, as `include-tag` does.
    pub fn follow_tag(&mut self, tag: ObjectId, target: ObjectId) {
        if self.objects.find(target).is_some_and(|index| self.standings[index] != Standing::Extra) {
            self.found.complete.extend((!self.has_arrived(tag)).then_some(target));
            self.require(Need::root(tag, Some(Kind::Tag)));
        }
    }

    fn require(&mut self, need: Need) {
        match self.objects.find(need.id) {
            Some(index) => self.reach(need, index),
            None if !self.absent.insert(need.id) => {}
            None if self.objects.local.is_some() && matches!(need.kind, None | Some(Kind::Commit)) => {
                self.unclassified.push(need)
            }
            None => self.found.missing.push(need),
        }
    }

    fn reach(&mut self, need: Need, index: usize) {
        if std::mem::replace(&mut self.standings[index], Standing::Reached) == Standing::Reached {
            return;
        }
        let entry = self.objects.entries[index];
        match need.commit.index() {
            _ if need.kind.unwrap_or(entry.kind) != Kind::Blob => self.unexplored.push((need, index)),
            Some(commit) => {
                let versions =
                    self.files.entry(need.family).or_insert(Versions { largest: 0, last: index, commit });
                versions.largest = versions.largest.max(entry.length);
                if index > versions.last {
                    (versions.last, versions.commit) = (index, commit);
                }
            }
            None => {}
        }
    }

    /// Follows the links of a tag or a tree, and a commit's to its parents. Returns a commit's time.
    fn follow_links(&mut self, need: Need, index: usize) -> Result<Option<u64>> {
        let kind = self.objects.entries[index].kind;
        if need.kind.is_some_and(|linked| linked != kind) {
            return Err(not_as_linked(need.id));
        }
        let content = self.objects.content(index)?;
        let data = content.bytes()?;
        let links = links(need.id, kind, &data)?;
        if kind == Kind::Tree && links.iter().all(|link| link.kind == Kind::Blob) {
            self.leaf_trees.push(Place::of(index));
        }
        for link in links {
            let need = match (kind, link.kind, self.fetch.filter) {
                (Kind::Commit, Kind::Tree, _) => continue,
                (Kind::Commit, ..) if self.shallow_edge.contains(&need.id) => continue,
                (Kind::Tree, linked, filter) if filter.leaves_out(linked) => continue,
                (Kind::Tag, linked, filter)
                    if filter.leaves_out(linked) && !self.fetch.wants.contains(&link.id) =>
                {
                    self.filtered_targets.insert(link.id);
                    Need::root(link.id, Some(linked))
                }
                (Kind::Tree, ..) => Need {
                    id: link.id,
                    kind: Some(link.kind),
                    level: need.level.saturating_add(1),
                    family: FixedState::default().hash_one(link.name) as u32,
                    parent: Place::of(index),
                    commit: need.commit,
                },
                _ => Need::root(link.id, Some(link.kind)),
            };
            self.require(need);
        }
        Ok((kind == Kind::Commit).then(|| commit_time(&data).unwrap_or_default()))
    }

    /// Tells the commits that are missing from those that the server has left out, with all that is in their trees.
    fn classify(&mut self) -> Result<()> {
        let needs = take(&mut self.unclassified);
        let Some(local) = self.objects.local.as_mut().filter(|_| !needs.is_empty()) else {
            return Ok(());
        };
        let mut boundary = Vec::new();
        for need in &needs {
            boundary.extend((local.kind(need.id)? == Some(Kind::Commit)).then_some(need.id));
        }
        let mut left_out = IdTable::new(self.fetch.hash);
        if !boundary.is_empty() {
            let unclaimed = HashSet::from_iter(local.outside_history(&boundary, &self.claimed)?);
            boundary.retain(|id| !unclaimed.contains(id));
            local.for_each_in_snapshots(&boundary, |id| {
                if !self.absent.insert(id) {
                    left_out.insert(id);
                }
            })?;
        }
        for id in boundary {
            left_out.insert(id);
            // A server leaves a commit's files out of a request for trees only if told of its tree.
            let commit = local.read_commit(id)?;
            self.found.complete.extend(links(id, Kind::Commit, &commit)?.last().map(|tree| tree.id));
            self.found.complete.push(id);
            self.found.boundary.push(id);
        }
        self.found.missing.extend(needs);
        self.found.missing.retain(|need| !left_out.contains(need.id));
        Ok(())
    }

    fn of_kind(&self, kind: Kind) -> impl DoubleEndedIterator<Item = usize> {
        (0..self.standings.len()).filter(move |index| self.objects.entries[*index].kind == kind)
    }
}

impl Walk for Inventory {
    fn findings(&mut self) -> &mut Findings {
        &mut self.found
    }

    /// History comes first, so that the repository's share of the trees is known before any is looked at. The trees
    /// then follow newest first, which is the order of their deltas.
    fn explore(&mut self) -> Result<()> {
        let mut meter =
            Meter::new("Finding what is missing", self.shows_progress && !self.unexplored.is_empty());
        let (mut commits, mut trees) = (Vec::new(), Vec::new());
        while let Some((need, index)) = self.unexplored.pop() {
            match self.objects.entries[index].kind {
                Kind::Tree => trees.push((need, index)),
                _ => commits.extend(self.follow_links(need, index)?.map(|time| (Reverse(time), index))),
            }
        }
        self.classify()?;
        commits.retain(|_| self.fetch.filter != Filter::NoTrees);
        commits.sort_unstable();
        self.unexplored = trees;
        for done in 0..=commits.len() {
            while let Some((need, index)) = self.unexplored.pop() {
                self.follow_links(need, index)?;
            }
            meter.set_items(done as u64, commits.len() as u64);
            if let Some(&(_, commit)) = commits.get(done) {
                let tree = history::tree_of(&mut self.objects, commit)?;
                self.require(Need { commit: Place::of(commit), ..Need::root(tree, Some(Kind::Tree)) });
            }
        }
        self.unexplored.shrink_to_fit();
        meter.finish();
        Ok(())
    }

    fn has_arrived(&self, id: ObjectId) -> bool {
        self.objects.find(id).is_some()
    }

    fn rule_out(&mut self, ids: &HashSet<ObjectId>) -> Result<u64> {
        let may_lack = self.fetch.filter != Filter::None || is_partial_clone();
        let mut spared = HashSet::default();
        for need in self.found.missing.iter().filter(|need| ids.contains(&need.id)) {
            if may_lack
                || self.objects.local.as_mut().map_or(Ok(None), |local| local.kind(need.id))?.is_some()
            {
                spared.insert(need.id);
            }
        }
        self.found.missing.retain(|need| !spared.contains(&need.id));
        Ok(spared.len() as u64)
    }

    fn count_wanted(&self) -> u64 {
        self.standings.iter().filter(|standing| **standing != Standing::Extra).count() as u64
    }

    fn count_reached(&self) -> u64 {
        self.standings.iter().filter(|standing| **standing == Standing::Reached).count() as u64
    }

    fn unwant_filtered_targets(&mut self) {
        for index in self.filtered_targets.iter().filter_map(|id| self.objects.find(*id)) {
            self.standings[index] = Standing::Extra;
        }
    }

    fn want_nothing(&mut self) {
        self.standings.fill(Standing::Extra);
    }

    fn largest_blobs(&self, most: usize) -> (Vec<ObjectId>, u64) {
        let length = |index: &usize| self.objects.entries[*index].length;
        let mut blobs = Vec::from_iter(self.of_kind(Kind::Blob));
        if most < blobs.len() {
            blobs.select_nth_unstable_by_key(most, |index| Reverse(length(index)));
        }
        let count = most.min(blobs.len());
        let (named, others) = blobs.split_at_mut(count);
        // In the server's order, in which it reads them fastest.
        named.sort_unstable();
        (named.iter().map(|index| self.objects.id(*index)).collect(), others.iter().map(length).sum())
    }

    fn reached_commits(&self, most: usize) -> Vec<ObjectId> {
        let reached =
            self.of_kind(Kind::Commit).rev().filter(|index| self.standings[*index] == Standing::Reached);
        reached.take(most).map(|index| self.objects.id(index)).collect()
    }

    fn latest_blobs(&self, most: usize) -> Vec<ObjectId> {
        self.of_kind(Kind::Blob).rev().take(most).map(|index| self.objects.id(index)).collect()
    }

    fn leaf_trees(&self, most: usize) -> Vec<ObjectId> {
        let indexes = self.leaf_trees.iter().filter_map(|tree| tree.index());
        indexes.take(most).map(|index| self.objects.id(index)).collect()
    }

    fn heads_of_whole_history(&mut self) -> Result<Vec<ObjectId>> {
        history::heads_of_whole_history(&mut self.objects, &self.shallow_edge)
    }

    fn large_files(&self, bytes: u64) -> Vec<LargeFile> {
        let large = self.files.iter().filter(|(_, versions)| versions.largest >= bytes);
        large
            .map(|(&family, versions)| LargeFile { family, commit: self.objects.id(versions.commit) })
            .collect()
    }

    fn cover(&mut self, needs: &[Need], limits: CoverLimits) -> Result<Cover> {
        cover::make(&mut self.objects, needs, &self.found.missing, limits)
    }

    fn collect_history(&mut self, tips: &[ObjectId], commits: &mut HashSet<ObjectId>) -> Result<()> {
        history::collect(&mut self.objects, tips, commits)
    }
}
