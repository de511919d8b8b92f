//! Where each object lies in a cached pack, so that most of that can be copied into another without git.
//!
//! Git's own repacking checks and hashes each entry twice, and so takes several times as long.

use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::path::Path;

use super::cached_pack::{CachedPack, IDS_AT, INDEX_HEADER, damaged};
use crate::git::hasher::QuickHasher;
use crate::git::object::{HashKind, ObjectId};
use crate::os::files;
use crate::pack::PackWriter;
use crate::pack::format::{EntryHeader, Form, LONGEST_ENTRY_HEADER, PACK_HEADER_SIZE};

/// In an index, marks an offset as a place in the table of large ones.
const IS_LARGE: u32 = 1 << 31;
const BUFFER_SIZE: usize = 256 << 10;

pub struct PackMap {
    hash: HashKind,
    pack: File,
    /// In the index's order, which is that of their ids.
    entries: Vec<MappedEntry>,
    /// Places in `entries`, in the pack's order.
    by_offset: Vec<usize>,
}

#[derive(Clone, Copy)]
struct MappedEntry {
    id: ObjectId,
    crc: u32,
    offset: u64,
    length: u64,
    is_kept: bool,
}

impl PackMap {
    /// With no object kept yet.
    pub fn read(pack: &CachedPack) -> io::Result<Self> {
        let (hash, count, index) = (pack.name.kind(), pack.objects() as usize, fs::read(pack.path("idx"))?);
        let width = hash.len_in_bytes();
        let tables = index.get(IDS_AT..).and_then(|tables| tables.split_at_checked(count * (width + 8)));
        let (tables, large) = tables.ok_or_else(damaged)?;
        let (ids, numbers) = tables.split_at(count * width);
        let (crcs, offsets) = numbers.as_chunks::<4>().0.split_at(count);
        let entry = |((id, crc), offset): ((&[u8], &[u8; 4]), &[u8; 4])| {
            let offset = match u32::from_be_bytes(*offset) {
                small @ ..IS_LARGE => small.into(),
                place => u64::from_be_bytes(*large.as_chunks().0.get((place - IS_LARGE) as usize)?),
            };
            Some(MappedEntry {
                id: id.try_into().ok()?,
                crc: u32::from_be_bytes(*crc),
                offset,
                length: 0,
                is_kept: false,
            })
        };
        let mut entries: Vec<MappedEntry> =
            ids.chunks(width).zip(crcs).zip(offsets).map(entry).collect::<Option<_>>().ok_or_else(damaged)?;
        let mut by_offset = Vec::from_iter(0..count);
        by_offset.sort_unstable_by_key(|place| entries[*place].offset);
        let mut end = pack.size.saturating_sub(width as u64);
        for place in by_offset.iter().rev() {
            let entry = &mut entries[*place];
            (entry.length, end) = (end.checked_sub(entry.offset).ok_or_else(damaged)?, entry.offset);
        }
        Ok(Self { hash, pack: File::open(pack.path("pack"))?, entries, by_offset })
    }

    fn place_of(&self, id: ObjectId) -> Option<usize> {
        self.entries.binary_search_by(|entry| entry.id.cmp(&id)).ok()
    }

    /// Says whether the pack has it.
    pub fn keep(&mut self, id: ObjectId) -> bool {
        self.place_of(id).inspect(|place| self.entries[*place].is_kept = true).is_some()
    }

    pub fn kept(&self) -> impl Iterator<Item = ObjectId> {
        self.entries.iter().filter(|entry| entry.is_kept).map(|entry| entry.id)
    }

    /// The place of the object that the entry at `offset` is a delta on, if it is one.
    fn base_of(&self, offset: u64, form: Form) -> io::Result<Option<usize>> {
        let base = match form {
            Form::Whole(_) => return Ok(None),
            Form::RefDelta(id) => self.place_of(id),
            Form::OffsetDelta(distance) => {
                let found = self.by_offset.binary_search_by_key(&offset.wrapping_sub(distance), |place| {
                    self.entries[*place].offset
                });
                found.ok().map(|at| self.by_offset[at])
            }
        };
        base.map(Some).ok_or_else(damaged)
    }

    /// Gives up the kept objects that are deltas on ones that are not, or that come later, and returns those.
    pub fn drop_orphans(&mut self) -> io::Result<Vec<ObjectId>> {
        let (mut orphans, mut header) = (Vec::new(), [0; LONGEST_ENTRY_HEADER]);
        let mut pack = BufReader::with_capacity(BUFFER_SIZE, self.pack.try_clone()?);
        pack.seek(io::SeekFrom::Start(PACK_HEADER_SIZE as u64))?;
        for place in self.by_offset.clone() {
            let entry = self.entries[place];
            let header = &mut header[..LONGEST_ENTRY_HEADER.min(entry.length as usize)];
            pack.read_exact(header)?;
            pack.seek_relative((entry.length - header.len() as u64) as i64)?;
            let (EntryHeader { form, .. }, _) =
                EntryHeader::parse(header, self.hash).map_err(|_| damaged())?;
            let base = self.base_of(entry.offset, form)?.map(|base| self.entries[base]);
            if entry.is_kept && base.is_some_and(|base| !base.is_kept || base.offset > entry.offset) {
                self.entries[place].is_kept = false;
                orphans.push(entry.id);
            }
        }
        Ok(orphans)
    }

    /// Writes a pack of the kept objects and its index into `folder`, and returns its name. [`Self::drop_orphans`]
    /// must have come first. The old pack must be known to be sound, since a new checksum would hide any damage.
    pub fn write_kept(&self, folder: &Path) -> io::Result<ObjectId> {
        let draft = folder.join("draft");
        let output = File::options().read(true).write(true).create(true).truncate(true).open(&draft)?;
        let mut moved = self.copy_kept(BufWriter::with_capacity(BUFFER_SIZE, &output))?;
        let mut name = self.hash.null();
        let last = output.metadata()?.len() - self.hash.len_in_bytes() as u64;
        files::read_exact_at(&output, name.as_mut_slice(), last)?;
        drop(output);
        moved.retain(|entry| entry.is_kept);
        // An earlier run may have made this very pack, whose files are then shared with an entry.
        let [pack, index] = ["pack", "idx"].map(|kind| folder.join(CachedPack::file_name(name, kind)));
        if !index.exists() {
            fs::rename(&draft, pack)?;
            // A git that is at work here must not see half of it.
            fs::write(&draft, index_of(&moved, name)).and_then(|()| fs::rename(&draft, index))?;
        }
        Ok(name)
    }

    /// Returns the entries as they lie in `output`.
    fn copy_kept(&self, output: impl Write) -> io::Result<Vec<MappedEntry>> {
        let mut writer = PackWriter::new(output, self.hash, self.kept().count())?;
        let (mut moved, mut pack) = (self.entries.clone(), BufReader::with_capacity(BUFFER_SIZE, &self.pack));
        let mut bytes = vec![0; BUFFER_SIZE];
        pack.seek(io::SeekFrom::Start(PACK_HEADER_SIZE as u64))?;
        for place in self.by_offset.iter().copied() {
            let entry = self.entries[place];
            if !entry.is_kept {
                pack.seek_relative(entry.length as i64)?;
                continue;
            }
            moved[place].offset = writer.position();
            // Only an entry whose header changes needs a new one.
            let mut crc: Option<flate2::Crc> = None;
            for start in (0..entry.length).step_by(BUFFER_SIZE) {
                let piece = &mut bytes[..(entry.length - start).min(BUFFER_SIZE as u64) as usize];
                pack.read_exact(piece)?;
                let change = if start == 0 { self.new_header(piece, place, &moved)? } else { None };
                crc = crc.or_else(|| change.is_some().then(flate2::Crc::new));
                let (header, replaced) = change.unwrap_or_default();
                for part in [&header, &piece[replaced..]] {
                    crc.iter_mut().for_each(|crc| crc.update(part));
                    writer.write_all(part)?;
                }
            }
            moved[place].crc = crc.map_or(entry.crc, |crc| crc.sum());
        }
        writer.finish().map(|()| moved)
    }

    /// For an entry that begins with `start`, if its base has come nearer. Also returns the length of the old header.
    fn new_header(
        &self,
        start: &[u8],
        place: usize,
        moved: &[MappedEntry],
    ) -> io::Result<Option<(Vec<u8>, usize)>> {
        let (header, length) = EntryHeader::parse(start, self.hash).map_err(|_| damaged())?;
        let (Form::OffsetDelta(old), Some(base)) =
            (header.form, self.base_of(self.entries[place].offset, header.form)?)
        else {
            return Ok(None);
        };
        let new = moved[place].offset - moved[base].offset;
        Ok((new != old).then(|| (EntryHeader { form: Form::OffsetDelta(new), ..header }.encode(), length)))
    }
}

/// Version 2, as gitformat-pack(5) has it, for `entries` in the order of their ids.
fn index_of(entries: &[MappedEntry], pack: ObjectId) -> Vec<u8> {
    let (mut index, mut large) = (INDEX_HEADER.to_vec(), Vec::new());
    let up_to = |byte: u8| entries.partition_point(|entry| entry.id.as_slice()[0] <= byte) as u32;
    index.extend((0..=255).flat_map(|byte| up_to(byte).to_be_bytes()));
    entries.iter().for_each(|entry| index.extend_from_slice(entry.id.as_slice()));
    index.extend(entries.iter().flat_map(|entry| entry.crc.to_be_bytes()));
    for MappedEntry { offset, .. } in entries {
        let small = u32::try_from(*offset).ok().filter(|small| *small < IS_LARGE);
        index.extend(small.unwrap_or(IS_LARGE | (large.len() / 8) as u32).to_be_bytes());
        large.extend(small.is_none().then(|| offset.to_be_bytes()).into_iter().flatten());
    }
    index.extend([&large, pack.as_slice()].concat());
    let mut hasher = QuickHasher::new(pack.kind());
    hasher.update(&index);
    [&index, hasher.finish().as_slice()].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_index_reads_back_with_offsets_beyond_two_gibibytes() {
        let (folder, name) = (tempfile::tempdir().unwrap(), ObjectId::from([9; 20]));
        let offsets = [5 << 30, 12, 1 << 31, (1 << 31) - 1];
        let entry = |(at, offset): (usize, u64)| MappedEntry {
            id: [at as u8 * 85; 20].into(),
            crc: at as u32,
            offset,
            length: 0,
            is_kept: true,
        };
        let entries = Vec::from_iter(offsets.into_iter().enumerate().map(entry));
        let path = |kind| folder.path().join(CachedPack::file_name(name, kind));
        fs::write(path("idx"), index_of(&entries, name)).unwrap();
        fs::write(path("pack"), "").unwrap();
        let mut pack = CachedPack::open(folder.path(), name).unwrap();
        pack.size = 6 << 30;
        let map = PackMap::read(&pack).unwrap();
        assert!(entries.iter().all(|entry| pack.contains(entry.id)));
        assert_eq!(Vec::from_iter(map.entries.iter().map(|entry| entry.offset)), offsets);
        assert_eq!((map.by_offset, map.entries[3].length), (vec![1, 3, 2, 0], 1));
    }
}
