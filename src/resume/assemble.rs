//! Writes the rest of the pack that git has begun, or a whole one, from the objects in the store.
//!
//! Entries are copied as they came, so the server's deltas stay deltas. Git must get exactly as many
//! objects as the header that it has seen promised, and none of them twice.

use std::io::{self, Read, Write};

use flate2::Compression;
use flate2::write::ZlibEncoder;
use foldhash::HashSet;

use super::partial_pack::PartialPack;
use crate::base::error::{Context, Result, fail};
use crate::base::spool::READ_BACK;
use crate::git::command::git_is_gone;
use crate::git::hasher::QuickHasher;
use crate::git::object::{Kind, ObjectId};
use crate::pack::format::{EntryHeader, Form, pack_header};
use crate::pack::partial_index::{Base, PartialIndex};
use crate::pack::scanner::Prefix;

const SMALL_BLOB: u64 = 64 << 10;

struct Output<W> {
    git: W,
    checksum: QuickHasher,
    position: u64,
}

impl<W: Write> Write for Output<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = self.git.write(bytes)?;
        self.checksum.update(&bytes[..count]);
        self.position += count as u64;
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.git.flush()
    }
}

pub struct Assembly<'a> {
    pub store: &'a mut PartialIndex<PartialPack>,
    /// The start of the part's first pack, which git has had.
    pub passed: Prefix,
    pub takes_offset_deltas: bool,
    pub asked_for: HashSet<ObjectId>,
}

impl Assembly<'_> {
    /// `wanted` is in ascending order.
    pub fn write(mut self, mut wanted: Vec<usize>, git: impl Write) -> Result<()> {
        let first = self.store.bytes.start();
        let entries = &self.store.entries;
        // Where each entry stands in git's pack, once it does.
        let mut offsets: Vec<Option<u64>> = entries
            .iter()
            .map(|entry| Some(entry.location.start - first).filter(|at| *at < self.passed.end))
            .collect();
        // A base that the repository has could come as a delta on what builds on it.
        wanted.retain(|&index| {
            offsets[index].is_none() && !self.store.local_bases.contains(&entries[index].id)
        });

        let mut output =
            Output { git, checksum: QuickHasher::new(self.store.hash), position: self.passed.end };
        let mut gap = 0;
        if self.passed.objects == 0 {
            let count = u32::try_from(wanted.len()).context("too many objects for one pack")?;
            output.write_all(&pack_header(count)).map_err(git_is_gone)?;
        } else {
            gap = self.fit(&mut wanted)?;
            self.read_partial(first, self.passed.end, |piece| {
                output.checksum.update(piece);
                Ok(())
            })?;
        }

        for index in wanted {
            offsets[index] = Some(output.position);
            self.write_entry(index, &offsets, &mut output)?;
        }
        self.fill(gap, &offsets, &mut output)?;
        let Output { mut git, checksum, .. } = output;
        git.write_all(checksum.finish().as_slice()).and_then(|()| git.flush()).map_err(git_is_gone)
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
                let (id, kind) = (self.store.entries[index].id, self.store.entries[index].kind);
                let is_spare = match goes_by_repository {
                    false => kind == Kind::Tag && !self.asked_for.contains(&id),
                    true => self.store.local.kind(id)?.is_some(),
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
        output: &mut Output<impl Write>,
    ) -> Result<()> {
        let entry = self.store.entries[index].clone();
        let form = match entry.base {
            None => Form::Whole(entry.kind),
            Some(Base::Local(id)) => Form::RefDelta(*id),
            Some(Base::Stored(base)) => match offsets[base] {
                Some(offset) if self.takes_offset_deltas => Form::OffsetDelta(output.position - offset),
                Some(_) => Form::RefDelta(self.store.entries[base].id),
                None => return write_whole(entry.kind, &self.store.content(index)?, output),
            },
        };
        let header = EntryHeader { form, size: entry.location.size };
        output.write_all(&header.encode()).map_err(git_is_gone)?;
        let stream = entry.location.stream;
        self.read_partial(stream.start, stream.end - stream.start, |piece| {
            output.write_all(piece).map_err(git_is_gone)
        })
    }

    fn read_partial(&self, start: u64, length: u64, mut take: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let mut reader = self.store.bytes.bytes().reader_from(start).take(length);
        let mut buffer = vec![0; length.min(128 << 10) as usize];
        while reader.limit() > 0 {
            match reader.read(&mut buffer).context(READ_BACK)? {
                0 => fail!("{READ_BACK}: it is shorter than it was"),
                count => take(&buffer[..count])?,
            }
        }
        Ok(())
    }

    /// A server may count objects that the repository has, and so we never asked for. Any of the
    /// repository's own make up the number and change nothing.
    fn fill(&mut self, gap: usize, offsets: &[Option<u64>], output: &mut Output<impl Write>) -> Result<()> {
        if gap == 0 {
            return Ok(());
        }
        let sent = self.store.entries.iter().zip(offsets).filter(|(_, offset)| offset.is_some());
        let mut used: HashSet<ObjectId> = sent.map(|(entry, _)| entry.id).collect();
        let total = used.len() + gap;
        for takes_any in [false, true] {
            let suits = |id, kind, size| {
                (takes_any || (kind == Kind::Blob && size <= SMALL_BLOB)) && !used.contains(&id)
            };
            let picked = if used.len() < total {
                self.store.local.pick(total - used.len(), suits)?
            } else {
                Vec::new()
            };
            for id in picked {
                if let Some((kind, content)) = self.store.local.read(id)?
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

fn write_whole(kind: Kind, content: &[u8], output: &mut impl Write) -> Result<()> {
    let header = EntryHeader { form: Form::Whole(kind), size: content.len() as u64 };
    output.write_all(&header.encode()).map_err(git_is_gone)?;
    let mut encoder = ZlibEncoder::new(output, Compression::default());
    encoder.write_all(content).and_then(|()| encoder.try_finish()).map_err(git_is_gone)
}
