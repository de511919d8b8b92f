//! Chooses which objects to ask for by id.
//!
//! A server sends all that a wanted commit or tree reaches, in an order of its own, so a careless
//! request brings the same objects up to the same cut every time. With filters, each request can
//! bring only what is missing: tips, then commits, then trees level by level, then blobs. Without
//! them, `have` lines keep repeats down, and requests narrow whenever a reply was mostly repeats.

use std::cmp::Reverse;

use foldhash::HashSet;

use super::walk::{Findings, Need};
use crate::git::object::{Kind, ObjectId};
use crate::smart::fetch_request::{FetchRequest, Filter};
use crate::smart::{Scope, Selection};

const FIRST_DEPTH_LIMIT: u32 = 4096;
/// A pack need not hold commits in order, so a missing one may sit just above history that has
/// arrived. The first request for commits therefore stays shallow, and each goes deeper than the last.
const FIRST_STRIDE: u32 = 16;
const STRIDE_GROWTH: u32 = 8;
const DEEPEST: u32 = 1 << 30;

/// What the server has advertised.
#[derive(Clone, Copy)]
pub struct ServerAbilities {
    /// Whether it takes a `filter` line.
    pub filters: bool,
    /// Whether it takes `shallow` and `deepen` lines.
    pub deepens: bool,
}

/// The state of `Strategy::ById`.
pub struct IdPlanner {
    abilities: ServerAbilities,
    /// Both are set once a reply has been mostly repeats.
    most_wants: Option<usize>,
    most_depth: Option<u32>,
    stride: u32,
    /// A thin delta may lean on a blob that a `have` of its tree only claims. The risk pays where
    /// the repository has objects of its own to lean on.
    risks_thin: bool,
    last_want_count: usize,
    probed_trees: HashSet<ObjectId>,
}

impl IdPlanner {
    /// Thin deltas are risked only for a fetch that `builds_on_local` objects.
    pub fn new(abilities: ServerAbilities, builds_on_local: bool) -> Self {
        Self {
            abilities,
            risks_thin: builds_on_local,
            most_wants: None,
            most_depth: None,
            stride: FIRST_STRIDE,
            last_want_count: 0,
            probed_trees: HashSet::default(),
        }
    }

    /// With `most_ids` wants and haves at most. `None` if nothing is missing.
    /// [`Self::review`], [`Self::narrow`] and [`Self::probed_trees`] go by the last request made here.
    pub fn next_selection(
        &mut self,
        found: &Findings,
        fetch: &FetchRequest,
        most_ids: usize,
    ) -> Option<Selection> {
        let first = found.missing.iter().map(|need| need.kind).min()?;
        let is_narrow = self.most_wants.is_some();
        let goes_by_kind = self.abilities.filters || is_narrow || fetch.filter == Filter::BlobSize;
        let mut needs: Vec<&Need> =
            found.missing.iter().filter(|need| !goes_by_kind || need.kind == first).collect();
        // A server can only reuse a delta whose base is in the same reply. The versions of a folder
        // are at one level, and all of them are known only once the level above is whole.
        if first == Some(Kind::Tree) && self.abilities.filters {
            let top = needs.iter().map(|need| need.level).min();
            needs.retain(|need| Some(need.level) == top);
        }
        needs.sort_by_key(|need| place_in_request(need));
        needs.truncate(self.most_wants.unwrap_or(usize::MAX).min(most_ids / 2));
        self.last_want_count = needs.len();

        self.probed_trees.clear();
        let mut selection = Selection::default();
        // A blob that is wanted by id passes any filter, so its tree is asked for instead.
        let asks_for_trees = fetch.filter == Filter::BlobSize && first == Some(Kind::Blob);
        for need in needs {
            if asks_for_trees && let Some(tree) = need.parent {
                if self.probed_trees.insert(tree) {
                    selection.wants.push(tree);
                }
            } else {
                selection.wants.push(need.id);
            }
        }
        selection.scope = match first {
            Some(Kind::Blob) if self.probed_trees.is_empty() => return Some(selection),
            Some(Kind::Blob) => Scope::AsAsked,
            _ if self.abilities.filters => Scope::HistoryOnly,
            _ => Scope::AsAsked,
        };
        selection.deepen = match first {
            _ if !self.abilities.deepens || !goes_by_kind => None,
            None => Some(1),
            // Given a depth, a server leaves out the commits at the edge and goes on past them.
            Some(Kind::Commit) if found.is_shallow => None,
            Some(Kind::Commit) => match (self.next_stride(found), self.most_depth) {
                (Some(stride), Some(most)) => Some(stride.min(most)),
                (stride, most) => stride.or(most),
            },
            Some(_) => None,
        };

        let mut haves: Vec<&[ObjectId]> = Vec::new();
        if first < Some(Kind::Tree) || selection.scope == Scope::AsAsked {
            haves.extend([&fetch.haves[..], &found.complete]);
        }
        if selection.scope == Scope::AsAsked {
            // This also holds back the missing blobs of those trees, which are then asked for by id.
            let names_trees = is_narrow && first < Some(Kind::Blob);
            if names_trees {
                haves.push(&found.leaf_trees);
            }
            selection.forbids_thin = names_trees && !self.risks_thin;
            haves.push(&found.blobs);
        }
        let room = most_ids - selection.wants.len();
        selection.haves = haves.into_iter().flatten().copied().take(room).collect();
        Some(selection)
    }

    /// `None` once slices could overlap by more than asking for all would repeat.
    fn next_stride(&mut self, found: &Findings) -> Option<u32> {
        let stride = self.stride;
        self.stride = stride.saturating_mul(STRIDE_GROWTH).min(DEEPEST);
        (self.last_want_count as u64 * u64::from(stride) < found.received).then_some(stride)
    }

    /// The trees that the last request asked for in order to get their blobs.
    pub fn probed_trees(&self) -> &HashSet<ObjectId> {
        &self.probed_trees
    }

    /// Adapts to a reply that held `objects` whole objects, of which `new` were not repeats.
    pub fn review(&mut self, was_whole: bool, objects: u64, new: u64) {
        if was_whole {
            self.most_wants = self.most_wants.map(|count| count.saturating_mul(2));
            self.most_depth = self.most_depth.map(|depth| depth.saturating_mul(2).min(DEEPEST));
        } else if new * 2 < objects {
            let divisor: u32 = if new == 0 { 16 } else { 2 };
            self.most_wants = Some((self.last_want_count / divisor as usize).max(1));
            self.most_depth = Some((self.most_depth.unwrap_or(FIRST_DEPTH_LIMIT) / divisor).max(1));
        }
    }

    /// Asks for less after a request that the server could not answer in time. Says whether less is possible.
    pub fn narrow(&mut self) -> bool {
        let can_narrow = self.last_want_count > 1 || self.most_depth != Some(1);
        self.most_wants = Some((self.last_want_count / 4).max(1));
        self.most_depth = Some((self.most_depth.unwrap_or(FIRST_DEPTH_LIMIT) / 4).max(1));
        can_narrow
    }

    /// Stops risking thin deltas, and says whether that is a change.
    pub fn give_up_thin(&mut self) -> bool {
        std::mem::take(&mut self.risks_thin)
    }

    /// Stops using our own filter, and says whether that is a change.
    pub fn give_up_filters(&mut self) -> bool {
        std::mem::take(&mut self.abilities.filters)
    }
}

/// A server packs trees in the order that they are wanted, and sends a file whole if its base went in
/// an earlier reply. Deep folders first bring every version of a few files before a cut. Root trees
/// first would bring a few versions of every file, and each file whole again in each reply.
fn place_in_request(need: &Need) -> impl Ord + use<> {
    let depth = if need.kind == Some(Kind::Tree) { need.level } else { 0 };
    (need.kind, Reverse(depth), need.family)
}
