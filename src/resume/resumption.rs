//! One cut pack on its way to being whole: takes in each reply, and writes out the request that the planner chooses.

use std::io::{Read, Write};
use std::rc::Rc;

use super::assemble::Assembly;
use super::inventory::{Inventory, Standing};
use super::partial_pack::PartialPack;
use super::planner::{HeadStart, NextRequest, PackSummary, Planner};
use super::walk::Walk;
use crate::base::console;
use crate::base::error::Result;
use crate::base::progress::{Meter, size};
use crate::base::spool::Spool;
use crate::git::object::ObjectId;
use crate::pack::partial_index::Taken;
use crate::pack::scanner::Prefix;
use crate::smart::fetch_request::FetchRequest;
use crate::smart::preamble::{Preamble, for_each_tag};
use crate::smart::{PackTotals, ServerAbilities};

/// In bytes. Less is soon fetched again.
const WORTH_SPARING: u64 = 32 << 10;

/// First take in what has arrived, if anything, and then call [`Self::begin`].
pub struct Resumption {
    fetch: Rc<FetchRequest>,
    abilities: ServerAbilities,
    preamble: Preamble,
    inventory: Inventory,
    head_start: HeadStart,
    /// For telling it of requests that brought no pack. [`Self::begin`] replaces it.
    pub planner: Planner,
    shows_progress: bool,
    bytes_received: u64,
    /// How many of the first entries are an earlier run's.
    earlier_objects: usize,
}

/// The body of a request.
pub enum FollowUp {
    /// For a pack, which goes to [`Resumption::take_pack`].
    Pack(Spool),
    /// The request that git made, or this if that one is not known to bring a pack.
    Original(Spool),
    /// For [`Resumption::take_tag_listing`]. Without a body, the advertisement has what [`Resumption::take_tags`] needs.
    Tags(Option<Spool>),
}

/// What the reader of a reply knows of its pack.
#[derive(Clone, Copy)]
pub struct ReceivedPack {
    /// Where it begins in the partial pack.
    pub start: u64,
    /// Whether it is known not to be as the server wrote it.
    pub is_damaged: bool,
    pub totals: Option<PackTotals>,
}

impl Resumption {
    /// Reads nothing of `partial` yet.
    pub fn new(
        fetch: Rc<FetchRequest>,
        partial: PartialPack,
        abilities: ServerAbilities,
        shows_progress: bool,
    ) -> Self {
        let inventory = Inventory::new(partial, fetch.clone(), shows_progress);
        let (preamble, head_start) = Default::default();
        Self {
            planner: Planner::new(fetch.clone(), &preamble, abilities, &inventory.found, head_start),
            fetch,
            abilities,
            preamble,
            inventory,
            head_start,
            shows_progress,
            bytes_received: 0,
            earlier_objects: 0,
        }
    }

    /// Where each reply's pack is to be appended, before [`Self::take_pack`].
    pub fn partial(&mut self) -> &mut PartialPack {
        &mut self.inventory.objects.bytes
    }

    pub fn into_partial(self) -> PartialPack {
        self.inventory.objects.bytes
    }

    /// Of all packs so far, with what was cut off their ends.
    pub fn bytes_received(&self) -> u64 {
        self.bytes_received
    }

    /// How many different objects have arrived, wanted or not.
    pub fn objects_kept(&self) -> u64 {
        self.inventory.found.received
    }

    /// Takes in what an earlier run left, up to any damage. Nothing in it counts as wanted until the server's tips
    /// lead to it.
    /// The file is cut back to its last whole object.
    pub fn take_earlier_run(&mut self) -> Result<()> {
        let mut meter = Meter::new("Checking what was kept", self.shows_progress);
        let mut start = self.partial().start();
        // What is dropped for this is only fetched again.
        self.inventory.objects.is_from_server = false;
        loop {
            let (before, taken) = (self.objects_kept(), self.inventory.objects.take_pack(start, &mut meter)?);
            self.inventory.add(taken.resolved(), Standing::Extra);
            if taken.objects == 0 {
                break;
            }
            let HeadStart { promised, has_repeated_in_vain, .. } = &mut self.head_start;
            *promised = (*promised).max(taken.promised.unwrap_or_default().into());
            *has_repeated_in_vain |= (self.inventory.found.received - before) * 2 < taken.objects.into();
            start = taken.end;
        }
        self.inventory.objects.is_from_server = true;
        meter.finish();
        self.earlier_objects = self.inventory.standings.len();
        self.bytes_received = start - self.partial().start();
        self.partial().truncate(start)
    }

    /// Takes in the reply to git's own request, which must be the first pack. What follows its last whole object is
    /// dropped.
    pub fn take_first_reply(&mut self, pack: ReceivedPack) -> Result<()> {
        let taken = self.take(pack, Standing::Promised)?;
        self.head_start = HeadStart {
            promised: taken.promised.unwrap_or_default().into(),
            is_of_this_run: true,
            is_whole: taken.is_whole() && !pack.is_damaged,
            ..HeadStart::default()
        };
        Ok(())
    }

    /// Chooses how to go on. `preamble` is what the server says before the pack that git asked for, and `shallows`
    /// are any that it has advertised. It takes `most_ids` in one request, if it has refused more.
    /// Fails if `preamble` names packfile URIs.
    pub fn begin(
        &mut self,
        preamble: impl Read,
        shallows: Vec<ObjectId>,
        most_ids: Option<usize>,
    ) -> Result<()> {
        self.preamble = Preamble::parse(preamble, self.fetch.hash)?;
        self.preamble.shallows.extend(shallows);
        self.inventory.aim(&self.preamble)?;
        let start = HeadStart { most_ids, ..self.head_start };
        self.planner =
            Planner::new(self.fetch.clone(), &self.preamble, self.abilities, &self.inventory.found, start);
        Ok(())
    }

    /// Keeps the whole objects of `pack`, and drops the rest.
    fn take(&mut self, pack: ReceivedPack, standing: Standing) -> Result<Taken> {
        let mut meter = Meter::new("Checking what arrived", self.shows_progress);
        self.bytes_received += self.partial().end() - pack.start;
        let taken = self.inventory.objects.take_pack(pack.start, &mut meter)?;
        meter.finish();
        self.partial().truncate(taken.end)?;
        self.partial().keep_all();
        // Damage can turn an object into another that looks sound, but not into one that the walk comes to.
        self.inventory.add(taken.resolved(), if pack.is_damaged { Standing::Extra } else { standing });
        Ok(taken)
    }

    /// Takes in a follow-up's pack, which came after `text`. Says whether that was progress.
    pub fn take_pack(&mut self, pack: ReceivedPack, text: impl Read, was_cut: bool) -> Result<bool> {
        let (before, length) = (self.objects_kept(), self.partial().end() - pack.start);
        let length_before = self.inventory.found.all_bytes();
        let taken =
            self.take(pack, if self.planner.is_repeating() { Standing::Promised } else { Standing::Extra })?;
        let summary = PackSummary {
            promised: taken.promised.unwrap_or_default().into(),
            objects: taken.objects.into(),
            new: self.objects_kept() - before,
            length,
            useful_length: taken.end - pack.start,
            new_length: self.inventory.found.all_bytes() - length_before,
            is_whole: taken.is_whole() && !pack.is_damaged,
            lacks_bases: taken.lacks_bases() && !pack.is_damaged,
            was_cut,
            preamble: Preamble::parse(text, self.fetch.hash)?,
            totals: pack.totals,
        };
        drop(taken);
        self.planner.review(summary, &mut self.inventory)
    }

    /// `listing` is a reply to `ls-refs`.
    pub fn take_tag_listing(&mut self, listing: impl Read) -> Result<()> {
        for_each_tag(listing, self.fetch.hash, |tag, target| self.inventory.follow_tag(tag, target))?;
        self.planner.note_tags_listed();
        Ok(())
    }

    /// `tags` are annotated ones, each with the object that it peels to.
    pub fn take_tags(&mut self, tags: &[(ObjectId, ObjectId)]) {
        tags.iter().for_each(|&(tag, target)| self.inventory.follow_tag(tag, target));
        self.planner.note_tags_listed();
    }

    /// `None` once nothing is missing. An error means that the objects at hand make no sense.
    /// It warns if the pack must start over.
    pub fn next_request(&mut self) -> Result<Option<FollowUp>> {
        let next = self.planner.next_request(&mut self.inventory)?;
        if let Some(why) = self.planner.why_starting_over.take() {
            console::warning(format_args!(
                "connection lost at {}; the pack must start over: the server does not serve objects by id ({why})",
                size(self.bytes_received)
            ));
        }
        let Self { fetch, preamble, .. } = self;
        let write = |next: NextRequest| match next {
            NextRequest::Selection(selection) => fetch.follow_up(preamble, &selection).map(FollowUp::Pack),
            NextRequest::Repeat { kept, forbids_thin } => {
                fetch.repeat(preamble, &kept, forbids_thin).map(FollowUp::Pack)
            }
            NextRequest::Original { forbids_thin } => {
                fetch.repeat(preamble, &[], forbids_thin).map(FollowUp::Original)
            }
            NextRequest::TagList => fetch.tag_listing().map(FollowUp::Tags),
        };
        next.map(write).transpose()
    }

    /// Gives git the objects that an uncut reply would have had after `passed`, and a checksum for all.
    /// [`Self::next_request`] must have returned `None`.
    pub fn finish(&mut self, passed: Prefix, git: impl Write) -> Result<()> {
        if passed.objects > 0 && self.inventory.count_wanted() > passed.promised.into() {
            // Only what nothing leads to may be left out.
            self.inventory.explore()?;
        }
        if self.is_mostly_for_another_fetch()? {
            self.partial().spare();
        }
        let Inventory { objects, standings, .. } = &mut self.inventory;
        Assembly { objects, standings, passed, takes_offset_deltas: self.fetch.takes_offset_deltas }
            .write(git)
    }

    /// Whether an earlier run has kept much that this one has no use for, and that the repository still lacks.
    fn is_mostly_for_another_fetch(&mut self) -> Result<bool> {
        let Inventory { objects, standings, .. } = &mut self.inventory;
        let (mut used, mut unused, mut last_unused) = (0, 0, None);
        for (index, entry) in objects.entries[..self.earlier_objects].iter().enumerate() {
            match standings[index] {
                Standing::Extra => (unused, last_unused) = (unused + entry.length, Some(index)),
                _ => used += entry.length,
            }
        }
        match (
            last_unused.filter(|_| unused > used.max(WORTH_SPARING)).map(|index| objects.id(index)),
            &mut objects.local,
        ) {
            (Some(id), Some(local)) => Ok(local.kind(id)?.is_none()),
            (last_unused, _) => Ok(last_unused.is_some()),
        }
    }
}
