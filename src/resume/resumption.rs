//! One cut pack on its way to being whole: takes each reply, and says what to ask next.

use std::collections::VecDeque;
use std::io::{Read, Write};

use super::assemble::Assembly;
use super::inventory::{Inventory, Standing};
use super::partial_pack::PartialPack;
use super::plan::{Planner, ServerAbilities};
use super::slices::Slicer;
use crate::base::console;
use crate::base::error::{Error, Result, fail};
use crate::base::progress::{Meter, size};
use crate::git::object::{Kind, ObjectId};
use crate::pack::partial_index::{PartialIndex, Taken};
use crate::pack::scanner::Prefix;
use crate::smart::fetch_request::{FetchRequest, Filter};
use crate::smart::preamble::{Preamble, for_each_tag};

/// Even with SHA-256, a request of this many stays under git-http-backend's 10 MiB.
const MOST_IDS: usize = 130_000;
const FEWEST_IDS: usize = 8;

pub struct Resumption<'a> {
    fetch: &'a FetchRequest,
    preamble: Preamble,
    inventory: Inventory,
    planner: Planner,
    slicer: Option<Slicer>,
    abilities: ServerAbilities,
    /// The way of asking that is in use, and then those to fall back on.
    strategies: VecDeque<Strategy>,
    stage: Stage,
    most_ids: usize,
    /// Set once a thin delta has come whose base we lack.
    forbids_thin: bool,
    is_stuck: bool,
    shows_progress: bool,
    bytes_received: u64,
    /// The most objects that any reply has promised.
    promised: u64,
}

#[derive(Clone, Copy, PartialEq)]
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

pub enum NextRequest {
    Pack(Vec<u8>),
    /// The request that git made, or this if that one brought no pack.
    Original(Vec<u8>),
    /// `None` where the advertisement has them.
    Tags(Option<Vec<u8>>),
}

impl<'a> Resumption<'a> {
    pub fn new(
        fetch: &'a FetchRequest,
        partial: PartialPack,
        abilities: ServerAbilities,
        shows_progress: bool,
    ) -> Self {
        Self {
            fetch,
            preamble: Preamble::default(),
            inventory: Inventory::new(PartialIndex::new(fetch.hash, partial), fetch, shows_progress),
            planner: Planner::new(abilities, !fetch.haves.is_empty()),
            slicer: None,
            abilities,
            strategies: VecDeque::new(),
            stage: Stage::Objects,
            most_ids: MOST_IDS,
            forbids_thin: false,
            is_stuck: false,
            shows_progress,
            bytes_received: 0,
            promised: 0,
        }
    }

    pub fn partial(&mut self) -> &mut PartialPack {
        &mut self.inventory.store.bytes
    }

    pub fn into_partial(self) -> PartialPack {
        self.inventory.store.bytes
    }

    pub fn bytes_received(&self) -> u64 {
        self.bytes_received
    }

    pub fn objects_kept(&self) -> u64 {
        self.inventory.count_received()
    }

    /// Takes in a part that an earlier run left, up to any damage. Nothing in it counts as wanted
    /// until the server's tips lead to it.
    pub fn take_earlier_run(&mut self) -> Result<()> {
        let mut meter = Meter::new("Checking what was kept", self.shows_progress);
        let mut start = self.partial().start();
        loop {
            let taken = self.inventory.store.take_pack(start, &mut meter)?;
            self.inventory.add(&taken.resolved, Standing::Extra);
            if taken.objects == 0 {
                break;
            }
            start = taken.end;
        }
        meter.finish();
        self.promised = self.objects_kept();
        self.bytes_received = start - self.partial().start();
        self.partial().truncate(start)
    }

    /// Takes in the reply to git's own request.
    pub fn take_first_reply(&mut self) -> Result<()> {
        let start = self.partial().start();
        let taken = self.take(start, Standing::Promised)?;
        if is_whole(&taken) {
            self.stage = Stage::Done;
        }
        Ok(())
    }

    /// Chooses how to go on. `preamble` is what the server says before the pack that git asked for.
    pub fn begin(&mut self, preamble: impl Read) -> Result<()> {
        use Strategy::*;
        let abilities = self.abilities;
        self.preamble = Preamble::parse(preamble, self.fetch.hash)?;
        self.inventory.aim(self.fetch, &self.preamble)?;
        self.planner = Planner::new(abilities, self.inventory.builds_on_local);
        self.slicer = Slicer::new(self.fetch, &self.preamble).filter(|_| abilities.deepens);
        self.strategies = match self.fetch.filter {
            Filter::Opaque => vec![Repeat, StartOver],
            // Git's request has had its chance. Slices keep deltas, and need no filter to be small.
            _ if self.objects_kept() == 0 && (self.inventory.builds_on_local || !abilities.filters) => {
                vec![Slices, ById, StartOver]
            }
            _ if self.objects_kept() == 0 => vec![ById, Slices, StartOver],
            _ if self.inventory.builds_on_local => vec![Repeat, ById, Slices, StartOver],
            _ => vec![ById, Repeat, Slices, StartOver],
        }
        .into();
        self.strategies.retain(|strategy| *strategy != Slices || self.slicer.is_some());
        Ok(())
    }

    fn strategy(&self) -> Strategy {
        match self.strategies.front() {
            Some(Strategy::StartOver) | None => Strategy::StartOver,
            // A tag is a tip, so every server serves it by id.
            _ if self.stage != Stage::Objects => Strategy::ById,
            Some(strategy) => *strategy,
        }
    }

    /// Keeps the whole objects from `start` on, and drops the rest.
    fn take(&mut self, start: u64, standing: Standing) -> Result<Taken> {
        let mut meter = Meter::new("Checking what arrived", self.shows_progress);
        self.bytes_received += self.partial().end() - start;
        let taken = self.inventory.store.take_pack(start, &mut meter)?;
        meter.finish();
        self.partial().truncate(taken.end)?;
        self.partial().keep_all();
        self.inventory.add(&taken.resolved, standing);
        self.promised = self.promised.max(taken.promised.unwrap_or_default().into());
        Ok(taken)
    }

    /// Takes in a follow-up's pack, which begins at `start` in the part. Says whether that was progress.
    pub fn take_pack(&mut self, start: u64, text: impl Read, was_cut: bool) -> Result<bool> {
        let strategy = self.strategy();
        let (before, length) = (self.objects_kept(), self.partial().end() - start);
        let is_gits_request = matches!(strategy, Strategy::Repeat | Strategy::StartOver);
        let taken = self.take(start, if is_gits_request { Standing::Promised } else { Standing::Extra })?;
        let (objects, mut new) = (u64::from(taken.objects), self.objects_kept() - before);
        let lacks_bases = taken.resolved.len() < taken.objects as usize;
        if lacks_bases && !std::mem::replace(&mut self.forbids_thin, true) {
            self.planner.give_up_thin();
            return Ok(true);
        }

        let mut has_moved_on = false;
        match (strategy, &mut self.slicer) {
            (Strategy::Repeat | Strategy::StartOver, _) if is_whole(&taken) => {
                self.stage = Stage::Done;
                return Ok(true);
            }
            (Strategy::ById, _) => {
                if is_whole(&taken) {
                    new += self.inventory.rule_out_blobs_of(self.planner.probed_trees());
                }
                self.planner.review(is_whole(&taken), objects, new);
            }
            (Strategy::Slices, Some(slicer)) if is_whole(&taken) => {
                slicer.advance(&Preamble::parse(text, self.fetch.hash)?, length, &mut self.inventory)?;
                return Ok(true);
            }
            (Strategy::Slices, Some(slicer)) => has_moved_on = objects > 0 && slicer.narrow(Some(length)),
            // Most of the reply went on what we had.
            _ if (taken.end - start) / objects.max(1) * (objects - new) > length / 2 => {
                has_moved_on = self.leave_repeating()
            }
            _ => {}
        }
        if !was_cut && new == 0 {
            self.ask_another_way(Error::new("the server left out objects that were asked for"))?;
        }
        // A server that keeps inventing objects must not keep us here for ever.
        if strategy == Strategy::ById && self.objects_kept() > self.promised.saturating_mul(1000) + 1_000_000
        {
            fail!("the server sent far more objects than it had promised");
        }
        Ok(new > 0 || has_moved_on)
    }

    pub fn take_tag_listing(&mut self, listing: impl Read) -> Result<()> {
        for_each_tag(listing, self.fetch.hash, |tag, target| self.inventory.follow_tag(tag, target))?;
        self.stage = Stage::Tags;
        Ok(())
    }

    /// `tags` are annotated ones, each with the object that it peels to.
    pub fn take_tags(&mut self, tags: &[(ObjectId, ObjectId)]) {
        for &(tag, target) in tags {
            self.inventory.follow_tag(tag, target);
        }
        self.stage = Stage::Tags;
    }

    /// Whether the objects at hand could not be made sense of.
    pub fn is_stuck(&self) -> bool {
        self.is_stuck
    }

    /// `None` once nothing is missing.
    pub fn next_request(&mut self) -> Result<Option<NextRequest>> {
        let ask = self.choose_request();
        self.is_stuck = ask.is_err();
        ask
    }

    fn choose_request(&mut self) -> Result<Option<NextRequest>> {
        loop {
            let (fetch, blobs) = (self.fetch, &self.inventory.blobs);
            let selection = match self.strategy() {
                _ if self.stage == Stage::Done => {
                    // Blobs that we named as ours were left out, and only the walk can vouch for them.
                    if self.inventory.has_extras() {
                        self.inventory.explore()?;
                    }
                    return Ok(None);
                }
                Strategy::StartOver => {
                    return Ok(Some(NextRequest::Original(fetch.repeat(
                        &self.preamble,
                        &[],
                        self.forbids_thin,
                    )?)));
                }
                Strategy::Repeat => {
                    let kept = &blobs[..blobs.len().min(self.most_ids)];
                    return Ok(Some(NextRequest::Pack(fetch.repeat(
                        &self.preamble,
                        kept,
                        self.forbids_thin,
                    )?)));
                }
                Strategy::ById => {
                    self.inventory.explore()?;
                    self.planner.next_selection(&self.inventory, fetch, self.most_ids)
                }
                Strategy::Slices => {
                    self.inventory.explore()?;
                    let slicer = self.slicer.as_ref().filter(|_| !self.inventory.missing.is_empty());
                    slicer.and_then(|slicer| slicer.next_selection(&self.inventory, fetch, self.most_ids))
                }
            };
            if let Some(selection) = selection {
                return Ok(Some(NextRequest::Pack(fetch.follow_up(&self.preamble, &selection)?)));
            }
            if fetch.filter == Filter::BlobSize {
                // All the slices have come, so these are over the size limit.
                self.inventory.missing.retain(|need| need.kind != Some(Kind::Blob));
            }
            if !self.inventory.missing.is_empty() {
                self.fall_back(Error::new("slices of its history left objects out"))?;
            } else if fetch.includes_tags && self.stage != Stage::Tags {
                self.stage = Stage::ListingTags;
                return Ok(Some(NextRequest::Tags(fetch.tag_listing()?)));
            } else if self.inventory.is_local_edge_complete()? {
                return Ok(None);
            } else {
                // An earlier fetch was cut while git unpacked it, and the server must decide what is needed.
                self.strategies = [Strategy::Repeat, Strategy::StartOver].into();
                self.stage = Stage::Objects;
            }
        }
    }

    /// After a request of `bytes` that was too large. Says whether the next can be smaller.
    pub fn shrink_requests(&mut self, bytes: usize) -> bool {
        let ids = bytes / self.fetch.hash.len_in_hex();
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
            (Strategy::ById, _) => self.planner.narrow(),
            (Strategy::Slices, Some(slicer)) => slicer.narrow(None),
            _ => self.leave_repeating(),
        }
    }

    fn leave_repeating(&mut self) -> bool {
        let has_better = self.strategy() == Strategy::Repeat && self.strategies.len() > 2;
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
            && self.planner.give_up_filters()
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
        if self.strategy() == Strategy::StartOver {
            console::warning(format_args!(
                "connection lost at {}; the pack must start over: the server does not serve objects by id ({why})",
                size(self.bytes_received)
            ));
        }
        Ok(())
    }

    /// Gives git the objects of an uncut reply that come after `passed`, and a checksum for all.
    pub fn finish(&mut self, passed: Prefix, git: impl Write) -> Result<()> {
        let wanted = self.inventory.wanted();
        let takes_offset_deltas = self.fetch.takes_offset_deltas;
        let asked_for = self.fetch.wants.iter().chain(&self.preamble.wanted_refs).copied().collect();
        Assembly { store: &mut self.inventory.store, passed, takes_offset_deltas, asked_for }
            .write(wanted, git)
    }
}

fn is_whole(taken: &Taken) -> bool {
    taken.promised == Some(taken.objects) && taken.resolved.len() == taken.objects as usize
}
