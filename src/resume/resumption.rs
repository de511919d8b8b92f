//! One cut pack on its way to being whole: takes in each reply, and writes out the request that the planner chooses.

use std::io::{Read, Write};
use std::rc::Rc;

use super::assemble::Assembly;
use super::by_id::ServerAbilities;
use super::inventory::{Inventory, Standing};
use super::partial_pack::PartialPack;
use super::planner::{HeadStart, NextRequest, PackSummary, Planner};
use crate::base::console;
use crate::base::error::Result;
use crate::base::progress::{Meter, size};
use crate::git::object::ObjectId;
use crate::pack::partial_index::{PartialIndex, Taken};
use crate::pack::scanner::Prefix;
use crate::smart::fetch_request::FetchRequest;
use crate::smart::preamble::{Preamble, for_each_tag};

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
}

/// The body of a request.
pub enum FollowUp {
    /// For a pack, which goes to [`Resumption::take_pack`].
    Pack(Vec<u8>),
    /// The request that git made, or this if that one is not known to bring a pack.
    Original(Vec<u8>),
    /// For [`Resumption::take_tag_listing`]. Without a body, the advertisement has what [`Resumption::take_tags`] needs.
    Tags(Option<Vec<u8>>),
}

impl Resumption {
    /// Reads nothing of `partial` yet.
    pub fn new(
        fetch: Rc<FetchRequest>,
        partial: PartialPack,
        abilities: ServerAbilities,
        shows_progress: bool,
    ) -> Self {
        let inventory = Inventory::new(PartialIndex::new(fetch.hash, partial), &fetch, shows_progress);
        let (preamble, head_start) = Default::default();
        let planner = Planner::new(fetch.clone(), &preamble, abilities, &inventory.found, head_start);
        Self { fetch, abilities, preamble, inventory, head_start, planner, shows_progress, bytes_received: 0 }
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
        loop {
            let taken = self.inventory.objects.take_pack(start, &mut meter)?;
            self.inventory.add(&taken.resolved, Standing::Extra);
            if taken.objects == 0 {
                break;
            }
            start = taken.end;
        }
        meter.finish();
        self.head_start.promised = self.objects_kept();
        self.bytes_received = start - self.partial().start();
        self.partial().truncate(start)
    }

    /// Takes in the reply to git's own request, which must be the first pack. What follows its last whole object is
    /// dropped.
    pub fn take_first_reply(&mut self) -> Result<()> {
        let start = self.partial().start();
        let taken = self.take(start, Standing::Promised)?;
        self.head_start =
            HeadStart { promised: taken.promised.unwrap_or_default().into(), is_whole: is_whole(&taken) };
        Ok(())
    }

    /// Chooses how to go on. `preamble` is what the server says before the pack that git asked for.
    /// Fails if `preamble` names packfile URIs.
    pub fn begin(&mut self, preamble: impl Read) -> Result<()> {
        self.preamble = Preamble::parse(preamble, self.fetch.hash)?;
        self.inventory.aim(&self.fetch, &self.preamble)?;
        self.planner = Planner::new(
            self.fetch.clone(),
            &self.preamble,
            self.abilities,
            &self.inventory.found,
            self.head_start,
        );
        Ok(())
    }

    /// Keeps the whole objects from `start` on, and drops the rest.
    fn take(&mut self, start: u64, standing: Standing) -> Result<Taken> {
        let mut meter = Meter::new("Checking what arrived", self.shows_progress);
        self.bytes_received += self.partial().end() - start;
        let taken = self.inventory.objects.take_pack(start, &mut meter)?;
        meter.finish();
        self.partial().truncate(taken.end)?;
        self.partial().keep_all();
        self.inventory.add(&taken.resolved, standing);
        Ok(taken)
    }

    /// Takes in a follow-up's pack, which begins at `start` and came after `text`. Says whether that was progress.
    pub fn take_pack(&mut self, start: u64, text: impl Read, was_cut: bool) -> Result<bool> {
        let (before, length) = (self.objects_kept(), self.partial().end() - start);
        let taken =
            self.take(start, if self.planner.is_repeating() { Standing::Promised } else { Standing::Extra })?;
        let summary = PackSummary {
            promised: taken.promised.unwrap_or_default().into(),
            objects: taken.objects.into(),
            new: self.objects_kept() - before,
            length,
            useful_length: taken.end - start,
            is_whole: is_whole(&taken),
            lacks_bases: taken.resolved.len() < taken.objects as usize,
            was_cut,
            preamble: Preamble::parse(text, self.fetch.hash)?,
        };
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
        let wanted = self.inventory.wanted();
        let takes_offset_deltas = self.fetch.takes_offset_deltas;
        let asked_for = self.fetch.wants.iter().chain(&self.preamble.wanted_refs).copied().collect();
        Assembly { objects: &mut self.inventory.objects, passed, takes_offset_deltas, asked_for }
            .write(wanted, git)
    }
}

fn is_whole(taken: &Taken) -> bool {
    taken.promised == Some(taken.objects) && taken.resolved.len() == taken.objects as usize
}
