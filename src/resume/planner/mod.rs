//! Chooses the next request for a cut pack, and learns from each reply. It does no I/O.
//!
//! A new way to resume is a [`Strategy`]: give it a place in `Planner::new`, its request in `next_request`, and
//! what it learns in `review` and `ask_for_less`. Its state goes in a file of its own, as `by_id.rs` and `slices.rs` show.

#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::rc::Rc;

use super::allowance::Allowance;
use super::by_id::IdPlanner;
use super::slices::Slicer;
use super::walk::{Findings, Walk};
use crate::base::error::{Error, Result, fail};
use crate::git::object::{Kind, ObjectId};
use crate::smart::fetch_request::{FetchRequest, Filter};
use crate::smart::preamble::Preamble;
use crate::smart::{PackTotals, Selection, ServerAbilities};

/// Even with SHA-256, a request of this many stays under git-http-backend's 10 MiB.
const MOST_IDS: usize = 130_000;
const FEWEST_IDS: usize = 8;
/// Until one object in this many has arrived, no way is cheaper than asking for all again.
const WORTH_A_WALK: u64 = 40;

/// Call [`Self::next_request`], and then the method that fits how that request has fared.
pub struct Planner {
    fetch: Rc<FetchRequest>,
    by_id: IdPlanner,
    slicer: Option<Slicer>,
    /// The one in use, and then those to fall back on.
    strategies: VecDeque<Strategy>,
    stage: Stage,
    ids: Allowance,
    /// Set once a thin delta has come whose base we lack.
    forbids_thin: bool,
    /// The most objects that any reply has promised.
    promised: u64,
    /// How many the reply to git's own request was to have, while that is still to be matched.
    count_to_match: Option<u64>,
    /// How many replies in a row have ended inside their first new object, and the most that came of it.
    stuck: (u32, u64),
    /// Why the planner has just fallen back on starting over. The caller takes it, to tell the user.
    pub why_starting_over: Option<Error>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Strategy {
    /// Git's request again, less the blobs that have arrived. Commits and trees come twice, but the server
    /// chooses the objects as it did before, and this never costs more than a plain retry.
    Repeat,
    ById,
    Slices,
    /// Git's very request, which is all that some servers take.
    StartOver,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Objects,
    /// The server has sent all that it would, whatever the walk may miss.
    Settling,
    /// `include-tag` adds only the tags of objects in the same pack, so we look for them ourselves.
    ListingTags,
    Tags,
    /// Nothing is missing, but the server had counted more. Only git's own request can bring those.
    MatchingCount,
    Done,
}

/// What to ask for. `smart/fetch_draft.rs` writes each kind.
pub enum NextRequest {
    Selection(Selection),
    /// Git's request, less the blobs in `kept`.
    Repeat {
        kept: Vec<ObjectId>,
        forbids_thin: bool,
    },
    /// Git's request as it is.
    Original {
        forbids_thin: bool,
    },
    /// The annotated tags, each with what it peels to.
    TagList,
}

/// What is known before the planning begins.
#[derive(Clone, Copy, Default)]
pub struct HeadStart {
    /// The count in the header of the first pack that has arrived.
    pub promised: u64,
    /// Whether that pack is the reply to git's own request, and not an earlier run's.
    pub is_of_this_run: bool,
    /// Whether that reply had all of its objects, and was cut only after that.
    pub is_whole: bool,
    /// Whether an earlier run was stopped in a reply that was mostly repeats.
    pub has_repeated_in_vain: bool,
    /// The most ids that the server is known to take in one request, if it has refused more.
    pub most_ids: Option<usize>,
}

/// What one reply's pack came to.
#[derive(Default)]
pub struct PackSummary {
    /// The count in its header.
    pub promised: u64,
    /// Its whole objects, and how many of them had not come before.
    pub objects: u64,
    pub new: u64,
    /// Its bytes, those up to the end of its last whole object, and those of the new objects.
    pub length: u64,
    pub useful_length: u64,
    pub new_length: u64,
    /// Whether every object has come, and has its base.
    pub is_whole: bool,
    /// Whether a delta has come whose base is neither here nor in the repository.
    pub lacks_bases: bool,
    /// Whether the reply ended in a fault, which may have come after the last object.
    pub was_cut: bool,
    pub preamble: Preamble,
    pub totals: Option<PackTotals>,
}

impl Planner {
    /// `preamble` is what the server says before the pack that git asked for.
    pub fn new(
        fetch: Rc<FetchRequest>,
        preamble: &Preamble,
        abilities: ServerAbilities,
        found: &Findings,
        start: HeadStart,
    ) -> Self {
        use Strategy::*;
        let is_too_large = start.most_ids.is_some();
        let slicer = Slicer::new(&fetch, preamble, is_too_large).filter(|_| abilities.deepens);
        let has_little = found.bytes_of(Kind::Blob) == 0 && found.received * WORTH_A_WALK <= start.promised;
        let mut strategies = match fetch.filter {
            Filter::Opaque => vec![Repeat, StartOver],
            // Git's request has had its chance. Slices need no filter to be small.
            _ if found.received == 0 && (!abilities.filters || is_too_large) => {
                vec![Slices, ById, StartOver]
            }
            _ if found.received == 0 || is_too_large => vec![ById, Slices, StartOver],
            _ if (fetch.builds_on_local() || has_little) && !start.has_repeated_in_vain => {
                vec![Repeat, ById, Slices, StartOver]
            }
            _ => vec![ById, Repeat, Slices, StartOver],
        };
        strategies.retain(|strategy| *strategy != Slices || slicer.is_some());
        let tips = fetch.wants.iter().chain(&preamble.wanted_refs).copied().collect();
        let estimate = (found.all_bytes() / found.received.max(1)).saturating_mul(start.promised);
        // What builds on the repository comes in fewer requests without a filter, but only with one are they small.
        let filters = abilities.filters && (found.received == 0 || !fetch.builds_on_local());
        let mut ids = Allowance::new(MOST_IDS);
        start.most_ids.into_iter().for_each(|most| ids.shrink(MOST_IDS, most.clamp(FEWEST_IDS, MOST_IDS)));
        Self {
            by_id: IdPlanner::new(fetch.clone(), tips, ServerAbilities { filters, ..abilities }, estimate),
            fetch,
            slicer,
            strategies: strategies.into(),
            stage: if start.is_whole { Stage::Done } else { Stage::Objects },
            ids,
            forbids_thin: false,
            promised: start.promised,
            count_to_match: start.is_of_this_run.then_some(start.promised),
            stuck: (0, 0),
            why_starting_over: None,
        }
    }

    fn strategy(&self) -> Strategy {
        match self.strategies.front() {
            Some(Strategy::StartOver) | None => Strategy::StartOver,
            // A tag is a tip, so every server serves it by id.
            _ if matches!(self.stage, Stage::ListingTags | Stage::Tags) => Strategy::ById,
            Some(strategy) => *strategy,
        }
    }

    /// Whether all that the last request brings belongs to the pack that git asked for.
    pub fn is_repeating(&self) -> bool {
        matches!(self.strategy(), Strategy::Repeat | Strategy::StartOver)
    }

    /// The most bytes that have come of one object, if that is where the last replies have all ended.
    pub fn object_too_large(&self) -> Option<u64> {
        (self.stuck.0 > 1).then_some(self.stuck.1)
    }

    /// `None` once nothing is missing. An error means that the objects at hand make no sense.
    pub fn next_request(&mut self, walk: &mut impl Walk) -> Result<Option<NextRequest>> {
        loop {
            let (forbids_thin, most_ids) = (self.forbids_thin, self.ids.now);
            let has_count = self.count_to_match.is_none_or(|count| walk.count_wanted() >= count);
            let selection = match self.strategy() {
                _ if self.stage == Stage::Done || (self.stage == Stage::MatchingCount && has_count) => {
                    return Ok(None);
                }
                _ if self.stage == Stage::Settling => {
                    // Blobs that we named as ours were left out, and only the walk can vouch for them.
                    if walk.count_wanted() < walk.findings().received || self.fetch.includes_tags {
                        walk.explore()?;
                    }
                    walk.findings().missing.clear();
                    None
                }
                Strategy::StartOver => return Ok(Some(NextRequest::Original { forbids_thin })),
                Strategy::Repeat => {
                    let room = most_ids.saturating_sub(self.fetch.wants.len() + self.fetch.haves.len());
                    return Ok(Some(NextRequest::Repeat { kept: walk.largest_blobs(room).0, forbids_thin }));
                }
                Strategy::ById => {
                    walk.explore()?;
                    self.by_id.next_selection(walk, most_ids)?
                }
                Strategy::Slices => {
                    walk.explore()?;
                    let slicer = self.slicer.as_mut().filter(|_| !walk.findings().missing.is_empty());
                    let slice = slicer.and_then(|slicer| slicer.next_selection(walk, &self.fetch, most_ids));
                    if slice.is_none() && !self.fetch.is_predictable() {
                        // All the slices have come, so the server has chosen to leave these out.
                        walk.findings().missing.retain(|need| need.kind < Some(Kind::Tree));
                    }
                    slice
                }
            };
            if let Some(mut selection) = selection {
                selection.forbids_thin |= forbids_thin;
                return Ok(Some(NextRequest::Selection(selection)));
            }
            let exact_count = self.count_to_match.filter(|_| self.fetch.is_predictable());
            let lacks_tags =
                self.fetch.includes_tags && exact_count.is_none_or(|count| walk.count_wanted() < count);
            if !walk.findings().missing.is_empty() {
                self.fall_back(Error::new("slices of its history left objects out"))?;
            } else if lacks_tags && self.stage != Stage::Tags {
                self.stage = Stage::ListingTags;
                return Ok(Some(NextRequest::TagList));
            } else if exact_count.is_some_and(|count| walk.count_reached() > count) {
                walk.unwant_filtered_targets();
                if exact_count != Some(walk.count_reached()) {
                    // The server has left out something that it lists, such as a tag, and only it knows what.
                    walk.want_nothing();
                }
                (self.strategies, self.stage) = ([Strategy::StartOver].into(), Stage::MatchingCount);
            } else {
                let has_repeated = self.strategies.front() == Some(&Strategy::Repeat);
                self.strategies =
                    [Strategy::Repeat, Strategy::StartOver][usize::from(has_repeated)..].to_vec().into();
                self.stage = Stage::MatchingCount;
            }
        }
    }

    /// After [`NextRequest::TagList`], once the walk has been told of the tags.
    pub fn note_tags_listed(&mut self) {
        self.stage = Stage::Tags;
    }

    /// Learns from the pack that the last request brought, which `walk` has taken in. Says whether it was progress.
    /// An error means that the server is not to be asked any more.
    pub fn review(&mut self, pack: PackSummary, walk: &mut impl Walk) -> Result<bool> {
        let PackSummary { objects, mut new, length, useful_length, is_whole, .. } = pack;
        self.promised = self.promised.max(pack.promised);
        self.stuck = match length - useful_length {
            tail if pack.was_cut && new == 0 && tail > (length / 2).max(1024) => {
                (self.stuck.0 + 1, self.stuck.1.max(tail))
            }
            _ => (0, 0),
        };
        if is_whole {
            self.ids.grow(false);
        }
        if pack.lacks_bases && !std::mem::replace(&mut self.forbids_thin, true) {
            self.by_id.give_up_thin();
            return Ok(true);
        }
        // Only a pack that git may have begun must match the count. For any other it was worth one try.
        if self.is_repeating()
            && !self.fetch.is_predictable()
            && (is_whole || self.stage == Stage::MatchingCount)
        {
            self.count_to_match = None;
        }

        let (strategy, mut has_moved_on) = (self.strategy(), false);
        match (strategy, &mut self.slicer) {
            (Strategy::StartOver, _) if is_whole => {
                self.stage = Stage::Done;
                return Ok(true);
            }
            (Strategy::Repeat, _) if is_whole => {
                self.stage = Stage::Settling;
                return Ok(true);
            }
            _ if self.stage == Stage::MatchingCount => has_moved_on = self.count_to_match.is_none(),
            (Strategy::ById, _) if is_whole => new += self.by_id.note_whole(pack.totals, walk)?,
            (Strategy::ById, _) => self.by_id.note_cut(objects, new),
            (Strategy::Slices, Some(slicer)) if is_whole => {
                slicer.advance(&pack.preamble, length, walk)?;
                return Ok(true);
            }
            (Strategy::Slices, Some(slicer)) => has_moved_on = objects > 0 && slicer.narrow(Some(length)),
            // Much has arrived by now, or what we had has taken most of the reply, or the room for the next object.
            (Strategy::Repeat | Strategy::StartOver, _)
                if objects > 0 && (new == 0 || !self.fetch.builds_on_local())
                    || useful_length.saturating_sub(pack.new_length) > length / 2 =>
            {
                has_moved_on = self.leave_repeating()
            }
            (Strategy::Repeat | Strategy::StartOver, _) | (Strategy::Slices, None) => {}
        }
        if !pack.was_cut && new == 0 && !has_moved_on {
            self.ask_another_way(Error::new("the server left out objects that were asked for"))?;
        }
        // A server that keeps inventing objects must not keep us here for ever.
        if strategy != Strategy::Slices
            && walk.findings().received > self.promised.saturating_mul(1000) + 1_000_000
        {
            fail!("the server sent far more objects than it had promised");
        }
        Ok(new > 0 || has_moved_on)
    }

    /// After a request of `bytes` that was too large. Says whether the next can be smaller.
    pub fn shrink_requests(&mut self, bytes: u64) -> bool {
        let ids = self.ids.now.min(bytes as usize / self.fetch.hash.len_in_hex());
        let can_shrink = ids > FEWEST_IDS && self.strategy() != Strategy::StartOver;
        if can_shrink {
            self.ids.shrink(ids, (ids / 3).max(FEWEST_IDS));
        }
        can_shrink
    }

    /// After a request that was too much work for the server. Says whether the next can be less.
    pub fn ask_for_less(&mut self) -> bool {
        match (self.strategy(), &mut self.slicer) {
            _ if self.stage == Stage::ListingTags => false,
            _ if self.stage == Stage::MatchingCount => self.forgo_count(),
            (Strategy::ById, _) => self.by_id.narrow(),
            (Strategy::Slices, Some(slicer)) => slicer.narrow(None),
            (Strategy::Repeat, _) => self.leave_repeating(),
            (Strategy::StartOver, _) | (Strategy::Slices, None) => false,
        }
    }

    fn forgo_count(&mut self) -> bool {
        self.count_to_match.take_if(|_| !self.fetch.is_predictable()).is_some()
    }

    fn leave_repeating(&mut self) -> bool {
        let has_better = self.strategy() == Strategy::Repeat
            && self.strategies.get(1).is_some_and(|next| *next != Strategy::StartOver);
        if has_better {
            self.strategies.pop_front();
        }
        has_better
    }

    /// After a refusal. Gives `why` back if there is no other way.
    pub fn ask_another_way(&mut self, why: Error) -> Result<()> {
        self.ids.reset();
        let has_other_means = match self.stage {
            Stage::ListingTags => false,
            Stage::MatchingCount => self.forgo_count(),
            _ => self.strategy() == Strategy::ById && self.by_id.give_up_a_means(),
        };
        if has_other_means { Ok(()) } else { self.fall_back(why) }
    }

    fn fall_back(&mut self, why: Error) -> Result<()> {
        if self.strategy() == Strategy::StartOver {
            return Err(why);
        }
        self.strategies.pop_front();
        // Without the list of tags, only git's own request can bring them.
        if matches!(self.stage, Stage::ListingTags | Stage::Tags) {
            self.strategies.retain(|strategy| *strategy == Strategy::StartOver);
            self.stage = Stage::Objects;
        }
        self.why_starting_over = (self.strategy() == Strategy::StartOver).then_some(why);
        Ok(())
    }
}
