//! Writes the rest of the pack that git has begun, or a whole one, from the objects that have arrived.
//!
//! Entries are copied as they came, so the server's deltas stay deltas. Git gets the wanted objects, each once, and
//! no others. If that is not the number in a header that it has seen, it gets none.

use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::ops::Range;

use super::inventory::Standing;
use super::partial_pack::PartialPack;
use crate::base::error::{Context, Error, Result, fail};
use crate::base::spool::READ_BACK;
use crate::git::command::git_is_gone;
use crate::pack::PackWriter;
use crate::pack::format::{EntryHeader, Form};
use crate::pack::partial_index::{Base, PartialIndex};
use crate::pack::scanner::Prefix;

/// No entry begins where the pack's header does.
const UNWRITTEN: u64 = 0;

/// The pack that git is to get.
pub struct Assembly<'a> {
    pub objects: &'a mut PartialIndex<PartialPack>,
    /// For each of its entries.
    pub standings: &'a [Standing],
    /// The start of the partial pack's first pack, which git has had.
    pub passed: Prefix,
    /// Whether git's request allows them. If not, each delta names its base by id.
    pub takes_offset_deltas: bool,
}

impl Assembly<'_> {
    /// Where the disk cannot hold the pack twice, the partial pack gives up its room as git takes it.
    pub fn write(self, git: impl Write) -> Result<()> {
        let (first, hash) = (self.objects.bytes.start(), self.objects.hash);
        // Where each entry stands in git's pack.
        let mut offsets: Vec<u64> = (self.objects.entries.iter().map(|entry| entry.start - first))
            .map(|offset| if offset < self.passed.end { offset } else { UNWRITTEN })
            .collect();
        let (is_due, count) = self.choose(&offsets)?;
        let mut output = match self.passed.objects {
            0 => PackWriter::new(git, hash, count).map_err(git_is_gone)?,
            _ => PackWriter::continuing(git, hash, self.bytes(first..first + self.passed.end))
                .context(READ_BACK)?,
        };
        let due = || (0..is_due.len()).filter(|index| is_due[*index]);

        // These are read with their bases, and so come before any room is given up.
        for index in due() {
            let entry = self.objects.entries[index];
            if matches!(entry.base(), Some(Base::Stored(base)) if !is_due[base] && offsets[base] == UNWRITTEN)
            {
                offsets[index] = output.position();
                output.add_content(entry.kind, &*self.objects.content(index)?).map_err(copy_failure)?;
            }
        }

        let entries = &self.objects.entries;
        let gives_way =
            self.objects.bytes.give_way_if_short_of(due().map(|index| entries[index].length).sum());
        // A delta that came before its base stands later in the index than in the bytes.
        let mut latest = 0;
        let is_late =
            |index: &usize| entries[*index].start < std::mem::replace(&mut latest, entries[*index].start);
        let late = Vec::from_iter(due().filter(is_late).map(|index| (index, entries[index].start)));
        let mut released = 0;
        for index in due() {
            let start = self.objects.entries[index].start;
            if gives_way && start >= released + (256 << 10) {
                let unread = late.iter().filter(|(later, _)| *later >= index).map(|(_, start)| *start);
                self.objects.bytes.release_before(unread.fold(start, u64::min));
                released = start;
            }
            if offsets[index] == UNWRITTEN {
                offsets[index] = output.position();
                self.copy_entry(index, &offsets, &mut output)?;
            }
        }
        output.finish().map_err(git_is_gone)
    }

    /// For each entry, whether git has yet to get it; and how many those are.
    fn choose(&self, offsets: &[u64]) -> Result<(Vec<bool>, usize)> {
        // A base that the repository has could come as a delta on what builds on it.
        let is_base = |index: usize| self.objects.local_bases.contains(self.objects.id(index));
        let is_due = |index: usize| {
            self.standings[index] != Standing::Extra && offsets[index] == UNWRITTEN && !is_base(index)
        };
        let mut is_due = Vec::from_iter((0..offsets.len()).map(is_due));
        let count = is_due.iter().filter(|is_due| **is_due).count();
        if self.passed.objects == 0 {
            return Ok((is_due, count));
        }
        // Git's request may have brought more the second time, such as a tag that was made since.
        let awaited = (self.passed.promised - self.passed.objects) as usize;
        let is_spare = |index: &usize| is_due[*index] && self.standings[*index] == Standing::Promised;
        let spare =
            Vec::from_iter((0..is_due.len()).rev().filter(is_spare).take(count.saturating_sub(awaited)));
        if count - spare.len() != awaited {
            fail!(
                "the pack's start does not fit the rest: it arrived damaged, or the server's objects have changed"
            );
        }
        spare.into_iter().for_each(|index| is_due[index] = false);
        Ok((is_due, awaited))
    }

    fn copy_entry(&self, index: usize, offsets: &[u64], output: &mut PackWriter<impl Write>) -> Result<()> {
        let entry = self.objects.entries[index];
        let form = match entry.base() {
            None => Form::Whole(entry.kind),
            Some(Base::Local(number)) => Form::RefDelta(self.objects.local_bases.id(number)),
            Some(Base::Stored(base)) if self.takes_offset_deltas => {
                Form::OffsetDelta(output.position() - offsets[base])
            }
            Some(Base::Stored(base)) => Form::RefDelta(self.objects.id(base)),
        };
        let (size, stream) = self.objects.stream(index)?;
        output.copy(EntryHeader { form, size }, self.bytes(stream)).map_err(copy_failure)
    }

    fn bytes(&self, range: Range<u64>) -> impl Read {
        let length = range.end - range.start;
        BufReader::with_capacity(
            length.min(128 << 10) as usize,
            self.objects.bytes.as_ref().reader_from(range.start).take(length),
        )
    }
}

fn copy_failure(error: io::Error) -> Error {
    match error.kind() {
        ErrorKind::BrokenPipe => git_is_gone(error),
        _ => Error::new(format!("cannot copy the kept pack to git: {error}")),
    }
}
