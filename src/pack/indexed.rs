//! A whole pack that git has made from this repository, with the id of each entry, so that its entries can
//! be copied into other packs as they are.

use std::io::{BufRead, BufReader, Read};
use std::ops::Range;
use std::rc::Rc;

use foldhash::HashMap;

use super::format::{EntryHeader, Form, PACK_HEADER_SIZE, Unreadable, apply_delta, parse_pack_header};
use super::inflate::Inflater;
use super::writer::deflate;
use crate::base::error::{Context, Error, Result};
use crate::base::limits::DELTA_OBJECT;
use crate::base::spool::{READ_BACK, Spool};
use crate::git::hasher::QuickHasher;
use crate::git::object::{HashKind, Kind, ObjectId};
use crate::git::object_reader::ObjectReader;

/// A larger base is read again for each of its deltas, so that few are in memory at once.
const LARGEST_BASE_HELD: usize = 4 << 20;

/// One object, and how it is stored now.
pub struct Entry {
    pub id: ObjectId,
    /// The object's own, even for a delta.
    pub kind: Kind,
    /// In bytes, once any delta is applied.
    pub object_size: u64,
    /// What it is a delta on, which need not be in the pack.
    pub base: Option<ObjectId>,
    /// Of the object or the delta, once inflated.
    pub size: u64,
    stream: Range<u64>,
}

/// Every `index` here is a place in `entries`.
pub struct IndexedPack {
    pub hash: HashKind,
    /// In the pack's order, where a delta may come before its base.
    pub entries: Vec<Entry>,
    by_id: HashMap<ObjectId, usize>,
    bytes: Spool,
}

/// The deltas whose ids are not known yet, by their bases.
#[derive(Default)]
struct Unresolved {
    on_entry: HashMap<usize, Vec<usize>>,
    on_id: HashMap<ObjectId, Vec<usize>>,
}

impl Entry {
    /// Its header where the base, if it has one, is named by its id.
    pub fn header(&self) -> EntryHeader {
        EntryHeader { form: self.base.map_or(Form::Whole(self.kind), Form::RefDelta), size: self.size }
    }

    /// Its compressed bytes, without the header.
    pub fn stream_length(&self) -> u64 {
        self.stream.end - self.stream.start
    }
}

impl IndexedPack {
    /// The pack runs from `start` to the end of `bytes`, and may be absent. `repository` has its bases.
    /// This inflates every entry and applies every delta, but does not check the checksum.
    pub fn read(bytes: Spool, start: u64, hash: HashKind, repository: &mut ObjectReader) -> Result<Self> {
        let mut pack = Self { hash, entries: Vec::new(), by_id: HashMap::default(), bytes };
        if start < pack.bytes.len() {
            let unresolved = pack.scan(start)?;
            pack.resolve(unresolved, repository)?;
        }
        pack.by_id = pack.entries.iter().enumerate().map(|(index, entry)| (entry.id, index)).collect();
        Ok(pack)
    }

    pub fn find(&self, id: ObjectId) -> Option<usize> {
        self.by_id.get(&id).copied()
    }

    /// The entry that the one at `index` is a delta on, if the pack has it.
    pub fn base_of(&self, index: usize) -> Option<usize> {
        self.find(self.entries[index].base?)
    }

    /// An entry's zlib stream.
    pub fn stream(&self, index: usize) -> impl Read {
        let entry = &self.entries[index];
        self.bytes.reader_from(entry.stream.start).take(entry.stream_length())
    }

    /// Stores an object anew: `data` is a delta on `base`, or else its content.
    /// Nothing checks that `data` makes the same object. An error means that the disk takes no more.
    pub fn replace(&mut self, index: usize, base: Option<ObjectId>, data: &[u8]) -> Result<()> {
        let start = self.bytes.len();
        deflate(data, &mut self.bytes).context("cannot compress")?;
        let entry = &mut self.entries[index];
        (entry.base, entry.size, entry.stream) = (base, data.len() as u64, start..self.bytes.len());
        self.bytes.check_disk()
    }

    fn scan(&mut self, start: u64) -> Result<Unresolved> {
        let mut input = BufReader::with_capacity(128 << 10, self.bytes.reader_from(start));
        let mut header = [0; PACK_HEADER_SIZE];
        input.read_exact(&mut header).context(READ_BACK)?;
        let count = parse_pack_header(&header).map_err(|_| malformed())?;

        let (mut unresolved, mut inflater) = (Unresolved::default(), Inflater::new());
        let (mut offsets, mut offset) = (Vec::new(), start + PACK_HEADER_SIZE as u64);
        for index in 0..count as usize {
            let (EntryHeader { form, size }, header_length) = read_header(&mut input, self.hash)?;
            let (mut kind, mut hasher) = (Kind::Blob, None);
            match form {
                Form::Whole(whole) => {
                    (kind, hasher) = (whole, Some(QuickHasher::for_object(self.hash, whole, size)))
                }
                Form::RefDelta(base) => unresolved.on_id.entry(base).or_default().push(index),
                Form::OffsetDelta(distance) => {
                    let base =
                        offsets.binary_search(&offset.wrapping_sub(distance)).map_err(|_| malformed())?;
                    unresolved.on_entry.entry(base).or_default().push(index);
                }
            }
            let hash = |piece: &[u8]| hasher.iter_mut().for_each(|hasher| hasher.update(piece));
            let length =
                inflater.inflate(&mut input, size, hash).context(READ_BACK)?.ok_or_else(malformed)?;
            offsets.push(offset);
            let stream = offset + header_length..offset + header_length + length;
            offset = stream.end;
            let id = hasher.map_or(self.hash.null(), QuickHasher::finish);
            self.entries.push(Entry { id, kind, object_size: size, base: None, size, stream });
        }
        Ok(unresolved)
    }

    /// Applies each delta, to learn its id.
    fn resolve(&mut self, mut unresolved: Unresolved, repository: &mut ObjectReader) -> Result<()> {
        let mut inflater = Inflater::new();
        let mut read = |id: ObjectId| {
            let object = repository.read_within(id, DELTA_OBJECT)?;
            object.map(|(kind, content)| (kind, Rc::new(content))).ok_or_else(malformed)
        };
        let mut stack = Vec::new();
        for index in 0..self.entries.len() {
            let Entry { id, kind, .. } = self.entries[index];
            let deltas = unresolved.take(index, id);
            if !deltas.is_empty() {
                push_deltas(&mut stack, deltas, id, (kind, Rc::new(self.inflate(index, &mut inflater)?)));
            }
            if index + 1 == self.entries.len() {
                // What is left rests on objects outside the pack, in the end.
                let outside = std::mem::take(&mut unresolved.on_id).into_iter();
                stack.splice(
                    ..0,
                    outside.flat_map(|(id, deltas)| deltas.into_iter().map(move |delta| (delta, id, None))),
                );
            }
            while let Some((index, base_id, base)) = stack.pop() {
                let (kind, base) = base.map_or_else(|| read(base_id), Ok)?;
                let delta = self.inflate(index, &mut inflater)?;
                let content = apply_delta(&base, &delta, DELTA_OBJECT.most).ok_or_else(malformed)?;
                let (id, entry) = (QuickHasher::id_of(self.hash, kind, &content), &mut self.entries[index]);
                (entry.id, entry.kind, entry.base, entry.object_size) =
                    (id, kind, Some(base_id), content.len() as u64);
                push_deltas(&mut stack, unresolved.take(index, id), id, (kind, Rc::new(content)));
            }
        }
        Ok(())
    }

    fn inflate(&self, index: usize, inflater: &mut Inflater) -> Result<Vec<u8>> {
        let (entry, mut data) = (&self.entries[index], Vec::new());
        DELTA_OBJECT.check(entry.size)?;
        let mut input =
            BufReader::with_capacity(entry.stream_length().min(128 << 10) as usize, self.stream(index));
        let length = inflater.inflate(&mut input, entry.size, |piece| data.extend_from_slice(piece));
        length.context(READ_BACK)?.map(|_| data).ok_or_else(malformed)
    }
}

impl Unresolved {
    /// Nothing for an entry whose own id is not known yet.
    fn take(&mut self, index: usize, id: ObjectId) -> Vec<usize> {
        if id.is_null() {
            return Vec::new();
        }
        self.on_entry.remove(&index).into_iter().chain(self.on_id.remove(&id)).flatten().collect()
    }
}

type Base = (Kind, Rc<Vec<u8>>);

fn push_deltas(
    stack: &mut Vec<(usize, ObjectId, Option<Base>)>,
    deltas: Vec<usize>,
    id: ObjectId,
    base: Base,
) {
    for (number, &delta) in deltas.iter().enumerate() {
        let is_held = number + 1 == deltas.len() || base.1.len() <= LARGEST_BASE_HELD;
        stack.push((delta, id, is_held.then(|| base.clone())));
    }
}

/// Also returns how many bytes it took.
fn read_header(input: &mut impl BufRead, hash: HashKind) -> Result<(EntryHeader, u64)> {
    let mut bytes = Vec::new();
    for byte in input.bytes() {
        bytes.push(byte.context(READ_BACK)?);
        match EntryHeader::parse(&bytes, hash) {
            Ok((header, length)) => return Ok((header, length as u64)),
            Err(Unreadable::Short) => {}
            Err(Unreadable::Invalid) => break,
        }
    }
    Err(malformed())
}

fn malformed() -> Error {
    Error::new("cannot read the pack that git has made").hint("run 'git fsck'")
}
