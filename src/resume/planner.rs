//! Chooses the next request for a cut pack, and learns from each reply. It does no I/O.
//!
//! A new way to resume is a [`Strategy`]: give it a place in `Planner::new`, its request in `next_request`, and
//! what it learns in `review` and `ask_for_less`. Its state goes in a file of its own, as `by_id.rs` and `slices.rs` show.

use std::collections::VecDeque;
use std::rc::Rc;

use super::by_id::{IdPlanner, ServerAbilities};
use super::slices::Slicer;
use super::walk::{Findings, Walk};
use crate::base::error::{Error, Result, fail};
use crate::git::object::{Kind, ObjectId};
use crate::smart::Selection;
use crate::smart::fetch_request::{FetchRequest, Filter};
use crate::smart::preamble::Preamble;

/// Even with SHA-256, a request of this many stays under git-http-backend's 10 MiB.
const MOST_IDS: usize = 130_000;
const FEWEST_IDS: usize = 8;

/// Call [`Self::next_request`], and then the method that fits how that request has fared.
pub struct Planner {
    fetch: Rc<FetchRequest>,
    by_id: IdPlanner,
    slicer: Option<Slicer>,
    /// The one in use, and then those to fall back on.
    strategies: VecDeque<Strategy>,
    stage: Stage,
    most_ids: usize,
    /// Set once a thin delta has come whose base we lack.
    forbids_thin: bool,
    /// The most objects that any reply has promised.
    promised: u64,
    /// Why the planner has just fallen back on starting over. The caller takes it, to tell the user.
    pub why_starting_over: Option<Error>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Strategy {
    /// Git's request again, less the blobs that have arrived. Commits and trees come twice, but
    /// deltas on what the repository has stay deltas, so this never costs more than a plain retry.
    Repeat,
    ById,
    Slices,
    /// Git's very request, which is all that some servers take.
    StartOver,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Objects,
    /// `include-tag` adds only the tags of objects in the same pack, so we look for them ourselves.
    ListingTags,
    Tags,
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

/// What has arrived before the planning begins.
#[derive(Clone, Copy, Default)]
pub struct HeadStart {
    /// How many objects the whole is known to have, at least.
    pub promised: u64,
    /// Whether the reply to git's own request had all of them, and was cut only after that.
    pub is_whole: bool,
}

/// What one reply's pack came to.
#[derive(Default)]
pub struct PackSummary {
    /// The count in its header.
    pub promised: u64,
    /// Its whole objects, and how many of them had not come before.
    pub objects: u64,
    pub new: u64,
    /// Its bytes, and those up to the end of its last whole object.
    pub length: u64,
    pub useful_length: u64,
    /// Whether every object has come, and has its base.
    pub is_whole: bool,
    /// Whether a delta has come whose base is neither here nor in the repository.
    pub lacks_bases: bool,
    /// Whether the reply ended in a fault, which may have come after the last object.
    pub was_cut: bool,
    pub preamble: Preamble,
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
        let slicer = Slicer::new(&fetch, preamble).filter(|_| abilities.deepens);
        let mut strategies = match fetch.filter {
            Filter::Opaque => vec![Repeat, StartOver],
            // Git's request has had its chance. Slices keep deltas, and need no filter to be small.
            _ if found.received == 0 && (found.builds_on_local || !abilities.filters) => {
                vec![Slices, ById, StartOver]
            }
            _ if found.received == 0 => vec![ById, Slices, StartOver],
            _ if found.builds_on_local => vec![Repeat, ById, Slices, StartOver],
            _ => vec![ById, Repeat, Slices, StartOver],
        };
        strategies.retain(|strategy| *strategy != Slices || slicer.is_some());
        Self {
            fetch,
            by_id: IdPlanner::new(abilities, found.builds_on_local),
            slicer,
            strategies: strategies.into(),
            stage: if start.is_whole { Stage::Done } else { Stage::Objects },
            most_ids: MOST_IDS,
            forbids_thin: false,
            promised: start.promised,
            why_starting_over: None,
        }
    }

    fn strategy(&self) -> Strategy {
        match self.strategies.front() {
            Some(Strategy::StartOver) | None => Strategy::StartOver,
            // A tag is a tip, so every server serves it by id.
            _ if self.stage != Stage::Objects => Strategy::ById,
            Some(strategy) => *strategy,
        }
    }

    /// Whether all that the last request brings belongs to the pack that git asked for.
    pub fn is_repeating(&self) -> bool {
        matches!(self.strategy(), Strategy::Repeat | Strategy::StartOver)
    }

    /// `None` once nothing is missing. An error means that the objects at hand make no sense.
    pub fn next_request(&mut self, walk: &mut impl Walk) -> Result<Option<NextRequest>> {
        loop {
            let forbids_thin = self.forbids_thin;
            let selection = match self.strategy() {
                _ if self.stage == Stage::Done => {
                    // Blobs that we named as ours were left out, and only the walk can vouch for them.
                    if walk.has_extras() {
                        walk.explore()?;
                    }
                    return Ok(None);
                }
                Strategy::StartOver => return Ok(Some(NextRequest::Original { forbids_thin })),
                Strategy::Repeat => {
                    let kept = walk.findings().blobs.iter().take(self.most_ids).copied().collect();
                    return Ok(Some(NextRequest::Repeat { kept, forbids_thin }));
                }
                Strategy::ById => {
                    walk.explore()?;
                    self.by_id.next_selection(walk.findings(), &self.fetch, self.most_ids)
                }
                Strategy::Slices => {
                    walk.explore()?;
                    let found = walk.findings();
                    let slicer = self.slicer.as_ref().filter(|_| !found.missing.is_empty());
                    slicer.and_then(|slicer| slicer.next_selection(found, &self.fetch, self.most_ids))
                }
            };
            if let Some(selection) = selection {
                return Ok(Some(NextRequest::Selection(selection)));
            }
            if self.fetch.filter == Filter::BlobSize {
                // All the slices have come, so these are over the size limit.
                walk.findings().missing.retain(|need| need.kind != Some(Kind::Blob));
            }
            if !walk.findings().missing.is_empty() {
                self.fall_back(Error::new("slices of its history left objects out"))?;
            } else if self.fetch.includes_tags && self.stage != Stage::Tags {
                self.stage = Stage::ListingTags;
                return Ok(Some(NextRequest::TagList));
            } else if walk.is_local_edge_complete()? {
                return Ok(None);
            } else {
                // An earlier fetch was cut while git unpacked it, and the server must decide what is needed.
                self.strategies = [Strategy::Repeat, Strategy::StartOver].into();
                self.stage = Stage::Objects;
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
        let PackSummary { objects, mut new, length, is_whole, .. } = pack;
        self.promised = self.promised.max(pack.promised);
        if pack.lacks_bases && !std::mem::replace(&mut self.forbids_thin, true) {
            self.by_id.give_up_thin();
            return Ok(true);
        }

        let (strategy, mut has_moved_on) = (self.strategy(), false);
        match (strategy, &mut self.slicer) {
            (Strategy::Repeat | Strategy::StartOver, _) if is_whole => {
                self.stage = Stage::Done;
                return Ok(true);
            }
            (Strategy::ById, _) => {
                if is_whole {
                    new += walk.findings().rule_out_blobs_of(self.by_id.probed_trees());
                }
                self.by_id.review(is_whole, objects, new);
            }
            (Strategy::Slices, Some(slicer)) if is_whole => {
                slicer.advance(&pack.preamble, length, walk)?;
                return Ok(true);
            }
            (Strategy::Slices, Some(slicer)) => has_moved_on = objects > 0 && slicer.narrow(Some(length)),
            // Most of the reply went on what we had.
            (Strategy::Repeat | Strategy::StartOver, _)
                if pack.useful_length / objects.max(1) * objects.saturating_sub(new) > length / 2 =>
            {
                has_moved_on = self.leave_repeating()
            }
            (Strategy::Repeat | Strategy::StartOver, _) | (Strategy::Slices, None) => {}
        }
        if !pack.was_cut && new == 0 {
            self.ask_another_way(Error::new("the server left out objects that were asked for"))?;
        }
        // A server that keeps inventing objects must not keep us here for ever.
        if strategy == Strategy::ById
            && walk.findings().received > self.promised.saturating_mul(1000) + 1_000_000
        {
            fail!("the server sent far more objects than it had promised");
        }
        Ok(new > 0 || has_moved_on)
    }

    /// After a request of `bytes` that was too large. Says whether the next can be smaller.
    pub fn shrink_requests(&mut self, bytes: u64) -> bool {
        let ids = bytes as usize / self.fetch.hash.len_in_hex();
        let can_shrink =
            self.most_ids > FEWEST_IDS && ids > FEWEST_IDS && self.strategy() != Strategy::StartOver;
        if can_shrink {
            self.most_ids = (self.most_ids.min(ids) / 3).max(FEWEST_IDS);
        }
        can_shrink
    }

    /// After a request that was too much work for the server. Says whether the next can be less.
    pub fn ask_for_less(&mut self) -> bool {
        match (self.strategy(), &mut self.slicer) {
            _ if self.stage == Stage::ListingTags => false,
            (Strategy::ById, _) => self.by_id.narrow(),
            (Strategy::Slices, Some(slicer)) => slicer.narrow(None),
            (Strategy::Repeat, _) => self.leave_repeating(),
            (Strategy::StartOver, _) | (Strategy::Slices, None) => false,
        }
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
        self.most_ids = MOST_IDS;
        if self.strategy() == Strategy::ById
            && self.stage != Stage::ListingTags
            && self.by_id.give_up_filters()
        {
            return Ok(());
        }
        self.fall_back(why)
    }

    fn fall_back(&mut self, why: Error) -> Result<()> {
        if self.strategy() == Strategy::StartOver {
            return Err(why);
        }
        self.strategies.pop_front();
        // Without the list of tags, only git's own request can bring them.
        if self.stage != Stage::Objects {
            self.strategies.retain(|strategy| matches!(strategy, Strategy::Repeat | Strategy::StartOver));
            self.stage = Stage::Objects;
        }
        self.why_starting_over = (self.strategy() == Strategy::StartOver).then_some(why);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use foldhash::HashSet;

    use super::*;
    use crate::git::object::HashKind;
    use crate::git::pktline::{DELIMITER, FLUSH, write_line};
    use crate::resume::walk::Need;
    use crate::smart::Scope;

    const ALL: ServerAbilities = ServerAbilities { filters: true, deepens: true };
    const NO_FILTERS: ServerAbilities = ServerAbilities { filters: false, ..ALL };

    #[derive(Default)]
    struct FakeWalk {
        found: Findings,
        has_gap_below: bool,
    }

    impl Walk for FakeWalk {
        fn findings(&mut self) -> &mut Findings {
            &mut self.found
        }
        fn explore(&mut self) -> Result<()> {
            Ok(())
        }
        fn has_arrived(&self, _: ObjectId) -> bool {
            true
        }
        fn has_extras(&self) -> bool {
            false
        }
        fn collect_history(&mut self, _: &[ObjectId], _: &mut HashSet<ObjectId>) -> Result<()> {
            Ok(())
        }
        fn is_local_edge_complete(&mut self) -> Result<bool> {
            Ok(!self.has_gap_below)
        }
    }

    fn id(number: u8) -> ObjectId {
        ObjectId::from([number; 20])
    }

    /// For a request of one want and `lines`, after `received` objects, with `missing` ones of each kind.
    fn planned(
        lines: &[&str],
        abilities: ServerAbilities,
        received: u64,
        missing: &[(Kind, u8)],
    ) -> (Planner, FakeWalk) {
        let mut body = Vec::new();
        write_line(&mut body, &[b"command=fetch"]).unwrap();
        body.extend(DELIMITER);
        for line in [&format!("want {}", id(1)), "done"].iter().chain(lines) {
            write_line(&mut body, &[line.as_bytes()]).unwrap();
        }
        body.extend(FLUSH);
        let fetch = FetchRequest::parse(&body[..], HashKind::Sha1, 2).unwrap().unwrap();
        let needs = missing
            .iter()
            .flat_map(|(kind, count)| (0..*count).map(|number| Need::root(id(number), Some(*kind))));
        let found = Findings {
            missing: needs.collect(),
            blobs: vec![id(200)],
            received,
            builds_on_local: !fetch.haves.is_empty(),
            ..Findings::default()
        };
        let planner =
            Planner::new(Rc::new(fetch), &Preamble::default(), abilities, &found, HeadStart::default());
        (planner, FakeWalk { found, ..FakeWalk::default() })
    }

    fn next(planner: &mut Planner, walk: &mut FakeWalk) -> String {
        match planner.next_request(walk).unwrap() {
            None => "nothing".into(),
            Some(NextRequest::TagList) => "tags".into(),
            Some(NextRequest::Original { .. }) => "original".into(),
            Some(NextRequest::Repeat { forbids_thin, .. }) => {
                if forbids_thin { "thick repeat" } else { "repeat" }.into()
            }
            Some(NextRequest::Selection(Selection { edge: Some(_), deepen, .. })) => {
                format!("slice to {}", deepen.unwrap())
            }
            Some(NextRequest::Selection(Selection { wants, scope, .. })) => {
                format!("{} ids{}", wants.len(), if scope == Scope::HistoryOnly { " filtered" } else { "" })
            }
        }
    }

    #[test]
    fn each_kind_of_fetch_has_its_order_of_strategies_when_every_request_is_refused() {
        let have = format!("have {}", id(2));
        for (lines, abilities, received, expected) in [
            (&[][..], ALL, 9, "2 ids filtered, 5 ids, repeat, slice to 1, original"),
            (&[], NO_FILTERS, 9, "5 ids, repeat, slice to 1, original"),
            (&[], ServerAbilities { deepens: false, ..NO_FILTERS }, 9, "5 ids, repeat, original"),
            (&[&*have], ALL, 9, "repeat, 2 ids filtered, 5 ids, slice to 1, original"),
            (&[], ALL, 0, "2 ids filtered, 5 ids, slice to 1, original"),
            (&[], NO_FILTERS, 0, "slice to 1, 5 ids, original"),
            (&["deepen-since 5"], NO_FILTERS, 9, "5 ids, repeat, original"),
            (&["filter tree:2"], ALL, 9, "repeat, original"),
        ] {
            let (mut planner, mut walk) =
                planned(lines, abilities, received, &[(Kind::Tree, 2), (Kind::Blob, 3)]);
            let mut asked = vec![next(&mut planner, &mut walk)];
            while planner.ask_another_way(Error::new("refused")).is_ok() {
                asked.push(next(&mut planner, &mut walk));
                assert_eq!(planner.why_starting_over.is_some(), asked.ends_with(&["original".into()]));
            }
            assert_eq!(asked.join(", "), expected, "{lines:?}");
        }
    }

    #[test]
    fn tags_are_listed_last_and_a_refused_list_leaves_only_gits_request() {
        let (mut planner, mut walk) = planned(&["include-tag"], ALL, 9, &[]);
        assert!(next(&mut planner, &mut walk) == "tags" && !planner.ask_for_less());
        planner.note_tags_listed();
        assert_eq!(next(&mut planner, &mut walk), "nothing");

        let (mut planner, mut walk) = planned(&["include-tag"], ALL, 9, &[]);
        next(&mut planner, &mut walk);
        planner.ask_another_way(Error::new("refused")).unwrap();
        assert_eq!(next(&mut planner, &mut walk), "repeat");
    }

    #[test]
    fn a_gap_below_the_repositorys_own_objects_is_left_to_the_server() {
        let (mut planner, mut walk) = planned(&[], ALL, 9, &[]);
        walk.has_gap_below = true;
        assert_eq!(next(&mut planner, &mut walk), "repeat");
    }

    #[test]
    fn what_a_reply_brought_decides_the_next_request() {
        let have = format!("have {}", id(2));
        let cut = |new| PackSummary {
            objects: 10,
            new,
            length: 1000,
            useful_length: 900,
            was_cut: true,
            ..Default::default()
        };
        let whole = |new| PackSummary { is_whole: true, was_cut: false, ..cut(new) };
        for (lines, received, pack, is_progress, expected) in [
            (&[][..], 9, cut(9), true, "64 ids"),
            (&[], 9, cut(2), true, "32 ids"),
            (&[], 9, cut(0), false, "4 ids"),
            (&[], 9, whole(0), false, "repeat"),
            (&[&*have], 9, cut(9), true, "repeat"),
            (&[&*have], 9, cut(0), true, "64 ids"),
            (&[&*have], 9, whole(1), true, "nothing"),
            (&[&*have], 9, PackSummary { lacks_bases: true, ..cut(0) }, true, "thick repeat"),
        ] {
            let (mut planner, mut walk) = planned(lines, NO_FILTERS, received, &[(Kind::Blob, 64)]);
            next(&mut planner, &mut walk);
            let verdict = planner.review(pack, &mut walk).unwrap();
            assert_eq!((verdict, &*next(&mut planner, &mut walk)), (is_progress, expected), "{lines:?}");
        }
    }

    #[test]
    fn slices_deepen_after_a_whole_reply_and_narrow_after_a_cut() {
        let (mut planner, mut walk) = planned(&[], NO_FILTERS, 0, &[(Kind::Commit, 1)]);
        let mut after = |is_whole| {
            let preamble = Preamble { shallows: vec![id(7)], ..Preamble::default() };
            let pack = PackSummary {
                objects: 1,
                new: 1,
                length: 99,
                is_whole,
                was_cut: !is_whole,
                preamble,
                ..Default::default()
            };
            assert!(planner.review(pack, &mut walk).unwrap());
            next(&mut planner, &mut walk)
        };
        assert_eq!(
            [true, true, false, true].map(&mut after),
            ["slice to 65", "slice to 193", "slice to 129", "slice to 193"]
        );
    }

    #[test]
    fn requests_shrink_to_a_floor() {
        let (mut planner, mut walk) = planned(&[], ALL, 9, &[(Kind::Blob, 200)]);
        let mut asked = Vec::new();
        while planner.shrink_requests(200 * 40) {
            asked.push(next(&mut planner, &mut walk));
        }
        assert_eq!(asked, ["33 ids", "11 ids", "4 ids"]);
    }
}
