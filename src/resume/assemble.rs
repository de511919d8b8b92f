//! Writes the rest of the pack that git has begun, or a whole one, from the objects that have arrived.
//!
//! Entries are copied as they came, so the server's deltas stay deltas. Git must get exactly as many
//! objects as the header that it has seen promised, and none of them twice.

use std::io::{BufReader, ErrorKind, Read, Write};
use std::ops::Range;

use foldhash::HashSet;

use super::partial_pack::PartialPack;
use crate::base::error::{Context, Error, Result, fail};
use crate::base::spool::READ_BACK;
use crate::git::command::git_is_gone;
use crate::git::object::{Kind, ObjectId};
use crate::pack::PackWriter;
use crate::pack::format::{EntryHeader, Form};
use crate::pack::partial_index::{Base, PartialIndex};
use crate::pack::scanner::Prefix;

const SMALL_BLOB: u64 = 64 << 10;

/// The pack that git is to get.
pub struct Assembly<'a> {
    pub objects: &'a mut PartialIndex<PartialPack>,
    /// The start of the partial pack's first pack, which git has had.
    pub passed: Prefix,
    /// Whether git's request allows them. If not, each delta names its base by id.
    pub takes_offset_deltas: bool,
    /// Git's wants. A tag that is not among them may be left out to fit the count.
    pub asked_for: HashSet<ObjectId>,
}

impl Assembly<'_> {
    /// `wanted` holds places in the index's entries, in ascending order. Fails if they cannot be made to fit the
    /// count that git has been promised.
    pub fn write(mut self, mut wanted: Vec<usize>, git: impl Write) -> Result<()> {
        let first = self.objects.bytes.start();
        let entries = &self.objects.entries;
        // Where each entry stands in git's pack, once it does.
        let mut offsets: Vec<Option<u64>> = entries
            .iter()
            .map(|entry| Some(entry.location.start - first).filter(|at| *at < self.passed.end))
            .collect();
        // A base that the repository has could come as a delta on what builds on it.
        wanted.retain(|&index| {
            offsets[index].is_none() && !self.objects.local_bases.contains(&entries[index].id)
        });

        let (hash, mut gap) = (self.objects.hash, 0);
        let mut output = if self.passed.objects == 0 {
            PackWriter::new(git, hash, wanted.len()).map_err(git_is_gone)?
        } else {
            gap = self.fit(&mut wanted)?;
            PackWriter::continuing(git, hash, self.bytes(first..first + self.passed.end))
                .context(READ_BACK)?
        };

        for index in wanted {
            offsets[index] = Some(output.position());
            self.write_entry(index, &offsets, &mut output)?;
        }
        self.fill(gap, &offsets, &mut output)?;
        output.finish().map_err(git_is_gone)
    }

    /// Returns by how many objects `wanted` falls short of what git awaits.
    fn fit(&mut self, wanted: &mut Vec<usize>) -> Result<usize> {
        let awaited = (self.passed.promised - self.passed.objects) as usize;
        // A later reply may hold tags that were made since, which git fetches by itself, and objects
        // that the repository has.
        for goes_by_repository in [false, true] {
            let mut spare = HashSet::default();
            for &index in wanted.iter().rev() {
                if wanted.len() - spare.len() <= awaited {
                    break;
                }
                let (id, kind) = (self.objects.entries[index].id, self.objects.entries[index].kind);
                let is_spare = match goes_by_repository {
                    false => kind == Kind::Tag && !self.asked_for.contains(&id),
                    true => self.objects.local.kind(id)?.is_some(),
                };
                spare.extend(is_spare.then_some(index));
            }
            wanted.retain(|index| !spare.contains(index));
        }
        match awaited.checked_sub(wanted.len()) {
            Some(gap) => Ok(gap),
            None => fail!("the server's first pack did not count all the objects that are needed"),
        }
    }

    fn write_entry(
        &mut self,
        index: usize,
        offsets: &[Option<u64>],
        output: &mut PackWriter<impl Write>,
    ) -> Result<()> {
        let entry = self.objects.entries[index].clone();
        let form = match entry.base {
            None => Form::Whole(entry.kind),
            Some(Base::Local(id)) => Form::RefDelta(*id),
            Some(Base::Stored(base)) => match offsets[base] {
                Some(offset) if self.takes_offset_deltas => Form::OffsetDelta(output.position() - offset),
                Some(_) => Form::RefDelta(self.objects.entries[base].id),
                None => return write_whole(entry.kind, &self.objects.content(index)?, output),
            },
        };
        let header = EntryHeader { form, size: entry.location.size };
        output.copy(header, self.bytes(entry.location.stream)).map_err(|error| match error.kind() {
            ErrorKind::BrokenPipe => git_is_gone(error),
            _ => Error::new(format!("cannot copy the kept pack to git: {error}")),
        })
    }

    fn bytes(&self, range: Range<u64>) -> impl Read {
        let length = range.end - range.start;
        BufReader::with_capacity(
            length.min(128 << 10) as usize,
            self.objects.bytes.as_ref().reader_from(range.start).take(length),
        )
    }

    /// A server may count objects that the repository has, and so we never asked for. Any of the
    /// repository's own make up the number and change nothing.
    fn fill(
        &mut self,
        gap: usize,
        offsets: &[Option<u64>],
        output: &mut PackWriter<impl Write>,
    ) -> Result<()> {
        if gap == 0 {
            return Ok(());
        }
        let sent = self.objects.entries.iter().zip(offsets).filter(|(_, offset)| offset.is_some());
        let mut used: HashSet<ObjectId> = sent.map(|(entry, _)| entry.id).collect();
        let total = used.len() + gap;
        for takes_any in [false, true] {
            let suits = |id, kind, size| {
                (takes_any || (kind == Kind::Blob && size <= SMALL_BLOB)) && !used.contains(&id)
            };
            let picked = if used.len() < total {
                self.objects.local.pick(total - used.len(), suits)?
            } else {
                Vec::new()
            };
            for id in picked {
                if let Some((kind, content)) = self.objects.local.read(id)?
                    && used.insert(id)
                {
                    write_whole(kind, &content, output)?;
                }
            }
        }
        // Where even those are too few, `git gc` removes these as it would the server's extras.
        for number in used.len()..total {
            write_whole(Kind::Blob, format!("filler {number} for a resumed pack\n").as_bytes(), output)?;
        }
        Ok(())
    }
}

fn write_whole(kind: Kind, content: &[u8], output: &mut PackWriter<impl Write>) -> Result<()> {
    output.add(Form::Whole(kind), content).map_err(git_is_gone)
}
