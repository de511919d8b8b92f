//! Chooses which objects to ask for by id.
//!
//! A server sends all that a wanted commit or tree reaches, in an order of its own, so a careless
//! request brings the same objects up to the same cut every time. With filters, each request can
//! bring only what is missing: tips, then commits, then trees, then blobs. Without
//! them, `have` lines keep repeats down, and requests narrow whenever a reply was mostly repeats.
//! `by_name.rs` has the ways that cost less than bare ids.

use std::cmp::Reverse;
use std::rc::Rc;

use foldhash::HashSet;

use super::allowance::Allowance;
use super::by_name::{NamePlanner, Naming};
use super::walk::{Need, Walk};
use crate::base::error::Result;
use crate::git::object::{Kind, ObjectId};
use crate::smart::fetch_request::{FetchRequest, Filter};
use crate::smart::{PackTotals, Scope, Selection, ServerAbilities};

const UNLIMITED: usize = 1 << 30;
const FIRST_DEPTH_LIMIT: usize = 4096;

/// The state of `Strategy::ById`.
pub struct IdPlanner {
    fetch: Rc<FetchRequest>,
    abilities: ServerAbilities,
    by_name: NamePlanner,
    /// Both shrink once a request has been too much, or its reply mostly repeats.
    wants: Allowance,
    depth: Allowance,
    last_want_count: usize,
    last_was_shallow: bool,
    /// What the last request has left to the server's choice, so that a whole reply without it rules it out.
    optional: HashSet<ObjectId>,
}

impl IdPlanner {
    /// `tips` are git's wants, and `estimate` is the likely size of the whole pack in bytes.
    pub fn new(
        fetch: Rc<FetchRequest>,
        tips: Vec<ObjectId>,
        abilities: ServerAbilities,
        estimate: u64,
    ) -> Self {
        Self {
            by_name: NamePlanner::new(fetch.clone(), tips, abilities, estimate),
            fetch,
            abilities,
            wants: Allowance::new(UNLIMITED),
            depth: Allowance::new(UNLIMITED),
            last_want_count: 0,
            last_was_shallow: false,
            optional: HashSet::default(),
        }
    }

    /// With `most_ids` wants and haves at most. `None` if nothing is missing.
    /// [`Self::review`], [`Self::narrow`] and [`Self::give_up_a_means`] go by the last request made here.
    pub fn next_selection(&mut self, walk: &mut impl Walk, most_ids: usize) -> Result<Option<Selection>> {
        let missing = &walk.findings().missing;
        let Some(first) = missing.iter().map(|need| need.kind).min() else {
            return Ok(None);
        };
        let is_narrow = self.wants.now < UNLIMITED;
        let may_take_all = self.wants.now >= missing.len();
        self.optional.clear();
        self.last_was_shallow = false;
        self.last_want_count = missing.len();
        if let Some(selection) = self.by_name.for_all(walk, first, most_ids, may_take_all)? {
            return Ok(Some(selection));
        }

        let goes_by_kind = self.abilities.filters || is_narrow || self.fetch.filter == Filter::BlobSize;
        let mut needs = self.choose(&walk.findings().missing, first, goes_by_kind, most_ids);
        let may_start_at_root = match first {
            Some(Kind::Tree) => !self.abilities.filters && !is_narrow,
            Some(Kind::Blob) => self.fetch.builds_on_local(),
            _ => false,
        };
        let Naming { cover, is_sample, from_root, builds_on } =
            self.by_name.for_some(walk, &mut needs, most_ids, may_start_at_root)?;
        self.last_want_count = needs.len();
        let mut selection = Selection {
            scope: match first {
                Some(Kind::Blob) if cover.trees.is_empty() && !self.fetch.builds_on_local() => Scope::Nothing,
                Some(Kind::Blob) => Scope::AsAsked,
                _ if self.abilities.filters => Scope::HistoryOnly,
                _ => Scope::AsAsked,
            },
            // Only with its bitmaps does a server build on a mere tree, and a shallow commit turns those off.
            forbids_thin: cover.claims_missing && builds_on.is_empty(),
            needs_totals: is_sample,
            edge: (!builds_on.is_empty()).then(|| builds_on.clone()),
            ..Selection::default()
        };
        let is_covered = |number: usize| cover.is_covered.get(number) == Some(&true);
        // A tree that we claim may hide an object that is wanted from a tree not yet seen.
        let hides_nothing = first == Some(Kind::Blob) || !cover.claims_missing;
        let is_exact = self.fetch.builds_on_local() && hides_nothing;
        let mut bare: Vec<&Need> = Vec::new();
        for (number, need) in needs.iter().enumerate() {
            let is_filtered = is_covered(number) && self.fetch.filter == Filter::BlobSize;
            // Under a filter of ours, some servers leave out even a wanted tree.
            let is_shown = selection.scope != Scope::HistoryOnly || need.kind == Some(Kind::Commit);
            self.optional.extend((is_exact && is_shown || is_filtered).then_some(need.id));
            bare.extend((need.kind != Some(Kind::Blob) || !is_covered(number)).then_some(need));
        }
        bare.sort_by_key(|need| place_in_request(need));
        // An object has the name under which the server first meets it, and a bare blob has none.
        let place =
            if from_root { 0 } else { bare.iter().take_while(|need| need.kind != Some(Kind::Blob)).count() };
        selection.wants = bare.iter().map(|need| need.id).collect();
        selection.wants.splice(place..place, cover.trees);

        let first = needs.iter().map(|need| need.kind).min().flatten();
        selection.deepen = match first {
            _ if !self.abilities.deepens || !goes_by_kind => None,
            None => Some(1),
            // One that another tag points to. For those that we follow, a have names the target.
            Some(Kind::Tag) if walk.findings().complete.is_empty() => Some(1),
            // Given a depth, a server leaves out the commits at the edge and goes on past them.
            Some(Kind::Commit) if !walk.findings().is_shallow && self.depth.now < UNLIMITED => {
                Some(self.depth.now as u32)
            }
            Some(_) => None,
        };

        let room = most_ids.saturating_sub(selection.wants.len());
        let mut haves = builds_on;
        if first < Some(Kind::Tree) || self.fetch.builds_on_local() {
            haves.extend(walk.findings().complete.iter().chain(&self.fetch.haves));
        }
        // New commits follow all else in a pack that is partly copied from the server's own.
        let has_old_history = self.abilities.filters || walk.findings().bytes_of(Kind::Blob) > 0;
        if matches!(first, None | Some(Kind::Commit)) && has_old_history && !self.fetch.builds_on_local() {
            let heads = walk.heads_of_whole_history()?;
            selection.forbids_thin |= !heads.is_empty();
            haves.extend(heads);
        }
        haves.extend(cover.other_trees);
        if first == Some(Kind::Blob) {
            haves.extend(cover.other_blobs);
        } else if selection.scope == Scope::AsAsked && first != Some(Kind::Tag) {
            // This also holds back the missing blobs of those trees, which are asked for later.
            if is_narrow {
                haves.extend(walk.leaf_trees(room));
                // A thin delta may lean on such a blob. The risk pays where the repository has objects to lean on.
                selection.forbids_thin |= !self.fetch.builds_on_local();
            }
            haves.extend(walk.largest_blobs(room.saturating_sub(haves.len())).0);
        }
        haves.truncate(room);
        // A missing commit may lead back to those that have arrived, and no have can name one that has a gap below.
        if first == Some(Kind::Commit)
            && self.abilities.filters
            && self.abilities.deepens
            && selection.deepen.is_none()
        {
            selection.stops = walk.reached_commits(room - haves.len());
        }
        selection.haves = haves;
        self.last_was_shallow = selection.deepen.is_some() || !selection.stops.is_empty();
        Ok(Some(selection))
    }

    /// Those of `missing` that the next request is for, in their order.
    fn choose(
        &self,
        missing: &[Need],
        first: Option<Kind>,
        goes_by_kind: bool,
        most_ids: usize,
    ) -> Vec<Need> {
        let mut chosen =
            Vec::from_iter((0..missing.len()).filter(|at| !goes_by_kind || missing[*at].kind == first));
        // A server can only reuse a delta whose base is in the same reply. The versions of a folder
        // are at one level, and all of them are known only once the level above is whole.
        if first == Some(Kind::Tree) && self.abilities.filters {
            let top = chosen.iter().map(|at| missing[*at].level).min();
            chosen.retain(|at| Some(missing[*at].level) == top);
        }
        let needs_haves = !self.abilities.filters && first != Some(Kind::Blob) || first < Some(Kind::Tree);
        let most = self.wants.now.min(if needs_haves { most_ids / 2 } else { most_ids - most_ids / 4 });
        if chosen.len() > most {
            chosen.sort_by_key(|at| place_in_request(&missing[*at]));
            chosen.truncate(most);
            chosen.sort_unstable();
        }
        chosen.into_iter().map(|at| missing[at]).collect()
    }

    /// After a whole reply. Returns how many objects that has shown to be no part of the pack.
    pub fn note_whole(&mut self, totals: Option<PackTotals>, walk: &mut impl Walk) -> Result<u64> {
        self.by_name.note_reply(true, totals);
        for allowance in [&mut self.wants, &mut self.depth].into_iter().filter(|one| one.now < UNLIMITED) {
            allowance.grow(true);
        }
        walk.rule_out(&self.optional)
    }

    /// After a reply that was cut after `objects` whole objects, of which `new` were not repeats.
    pub fn note_cut(&mut self, objects: u64, new: u64) {
        self.by_name.note_reply(false, None);
        if new * 2 < objects {
            self.divide(if new == 0 { 16 } else { 2 });
        }
    }

    /// Asks for less after a request that the server could not answer in time. Says whether less is possible.
    pub fn narrow(&mut self) -> bool {
        let can_narrow = self.last_want_count > 1 || self.depth.now > 1;
        self.divide(4);
        can_narrow
    }

    fn divide(&mut self, divisor: usize) {
        self.wants.shrink(self.last_want_count, self.last_want_count / divisor);
        let depth = self.depth.now.min(FIRST_DEPTH_LIMIT);
        self.depth.shrink(depth, depth / divisor);
    }

    /// After a refusal: stops using what the last request had beyond bare ids, and says whether it had any.
    pub fn give_up_a_means(&mut self) -> bool {
        self.by_name.give_up_last()
            || std::mem::take(&mut self.abilities.filters)
            || self.last_was_shallow && std::mem::take(&mut self.abilities.deepens)
    }

    /// After a delta whose base we lack.
    pub fn give_up_thin(&mut self) {
        self.by_name.give_up_thin();
    }
}

/// A server packs trees in the order that they are wanted, and sends a file whole if its base went in
/// an earlier reply. Deep folders first bring every version of a few files before a cut. Root trees
/// first would bring a few versions of every file, and each file whole again in each reply.
fn place_in_request(need: &Need) -> impl Ord + use<> {
    let depth = if need.kind == Some(Kind::Tree) { need.level } else { 0 };
    (need.kind, Reverse(depth), need.family)
}
