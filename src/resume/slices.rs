//! Fetches a history in slices from a server that serves only its tips.
//!
//! Each request wants the same tips to a greater depth, and says that we have them down to the last
//! one. The first tip goes alone, since the others mostly share its history.

use foldhash::HashSet;

use super::walk::Walk;
use crate::base::error::Result;
use crate::git::object::ObjectId;
use crate::smart::fetch_request::FetchRequest;
use crate::smart::preamble::Preamble;
use crate::smart::{Scope, Selection};

const FIRST_STEP: u32 = 64;
const LONGEST_NARROWED: u32 = 1 << 14;
const MOST_SNAPSHOTS: usize = 64;
const DEEPEST: u32 = 1 << 30;

/// The state of `Strategy::Slices`.
pub struct Slicer {
    /// The first `group` of these are being deepened.
    pending: Vec<ObjectId>,
    group: usize,
    /// How deep the group is whole, and the commits at that depth whose parents are still to come.
    depth: u32,
    edge: Vec<ObjectId>,
    step: u32,
    /// The depth that git itself asked for.
    limit: Option<u32>,
    /// The commits at which the history ends for good.
    last_commits: HashSet<ObjectId>,
    /// Tips whose history is whole, and the commits of that history.
    settled: Vec<ObjectId>,
    settled_commits: HashSet<ObjectId>,
    /// The size at which a reply was last cut.
    cut_size: Option<u64>,
}

impl Slicer {
    /// `None` for a fetch whose own limits on history cannot be put as a depth. Where only the request
    /// `is_too_large`, and not its pack, each slice is a few tips with all of their history.
    pub fn new(fetch: &FetchRequest, preamble: &Preamble, is_too_large: bool) -> Option<Self> {
        let limit = fetch.plain_depth()?;
        let mut unique = HashSet::default();
        let tips = fetch.wants.iter().chain(&preamble.wanted_refs).copied();
        let pending: Vec<ObjectId> = tips.filter(|tip| unique.insert(*tip)).collect();
        Some(Self {
            group: if limit.is_some() { pending.len() } else { 1 },
            pending,
            depth: 0,
            edge: Vec::new(),
            step: if is_too_large { DEEPEST } else { 1 },
            limit,
            last_commits: preamble.shallows.iter().copied().collect(),
            settled: Vec::new(),
            settled_commits: HashSet::default(),
            cut_size: None,
        })
    }

    fn next_depth(&self) -> u32 {
        self.depth.saturating_add(self.step).min(self.limit.unwrap_or(DEEPEST))
    }

    /// `None` once every tip has its whole history.
    pub fn next_selection(
        &mut self,
        walk: &impl Walk,
        fetch: &FetchRequest,
        most_ids: usize,
    ) -> Option<Selection> {
        // Each tip may stand in a request three times: wanted, had and at the edge.
        let most_tips = (most_ids / if self.step == DEEPEST { 2 } else { 4 }).max(1);
        if self.group > most_tips {
            (self.group, self.depth, self.edge) = (most_tips, 0, Vec::new());
        }
        let wants = self.pending.get(..self.group).filter(|wants| !wants.is_empty())?.to_vec();
        let mut haves = if self.depth > 0 { wants.clone() } else { Vec::new() };
        let room = most_ids.saturating_sub(wants.len() + haves.len() + self.edge.len());
        // The newest blobs are those of a slice that was cut, which would otherwise all come again.
        let others = self.settled.iter().take(room / 2).chain(&fetch.haves).copied();
        haves.extend(others.chain(walk.latest_blobs(room)).take(room));
        let deepen = Some(self.next_depth()).filter(|depth| *depth < DEEPEST || self.depth > 0);
        // Only for a shallow client does a server leave out the files of a commit that is no parent of a wanted one.
        let local = fetch.haves.iter().filter(|_| deepen == Some(1)).take(MOST_SNAPSHOTS);
        let edge = Some(self.edge.iter().chain(local.filter(|id| !wants.contains(id))).copied().collect());
        Some(Selection { wants, haves, edge, deepen, scope: Scope::AsAsked, ..Selection::default() })
    }

    /// Moves on after a whole slice of `size` bytes, which `walk` must have taken in.
    pub fn advance(&mut self, reply: &Preamble, size: u64, walk: &mut impl Walk) -> Result<()> {
        let lifted: HashSet<&ObjectId> = reply.unshallows.iter().collect();
        self.edge.extend(&reply.shallows);
        // A commit that did not come is the repository's own.
        self.edge
            .retain(|id| !lifted.contains(id) && !self.settled_commits.contains(id) && walk.has_arrived(*id));
        self.edge.sort_unstable();
        self.edge.dedup();
        let was_first = self.depth == 0;
        self.depth = self.next_depth();
        self.step = match self.cut_size {
            _ if was_first => self.step.max(FIRST_STEP),
            Some(cut_size) if size > cut_size / 2 => self.step,
            _ => self.step.saturating_mul(2).min(DEEPEST),
        };

        let is_at_end = self.limit.is_none() && self.edge.iter().all(|id| self.last_commits.contains(id));
        if is_at_end || self.edge.is_empty() || self.depth == self.limit.unwrap_or(DEEPEST) {
            let tips: Vec<ObjectId> = self.pending.drain(..self.group).collect();
            // A tip that stops at git's limit cannot be named as one whose history we have.
            if self.limit.is_none() {
                walk.collect_history(&tips, &mut self.settled_commits)?;
                self.settled.extend(tips);
                self.pending.retain(|tip| !self.settled_commits.contains(tip));
            }
            self.group = self.pending.len();
            self.depth = 0;
            self.edge.clear();
        }
        Ok(())
    }

    /// Asks for less after a slice that was cut at `size`, or never came. Says whether less is possible.
    pub fn narrow(&mut self, size: Option<u64>) -> bool {
        self.cut_size = size.or(self.cut_size);
        let before = (self.step, self.group);
        if self.step == 1 && self.depth == 0 && self.limit.is_none() {
            self.group = self.group.div_ceil(4);
        }
        self.step = self
            .step
            .min(self.next_depth() - self.depth)
            .min(LONGEST_NARROWED)
            .div_ceil(if size.is_some() { 2 } else { 4 });
        (self.step, self.group) != before
    }
}
