//! The objects in packs that may be cut, by id.
//!
//! `git index-pack` could work this out, but git is about to index the same objects, and doing that
//! twice costs more than all else in a resume. The ids here only decide what to ask for and what to
//! pass on; git still checks every object.

use std::io::{BufReader, Read};
use std::ops::Range;
use std::rc::Rc;

use foldhash::HashMap;

use super::content::{Content, LARGEST_IN_MEMORY};
use super::delta_base_cache::DeltaBaseCache;
use super::format::{
    Delta, EntryHeader, Form, LONGEST_ENTRY_HEADER, PACK_HEADER_SIZE, Piece, parse_pack_header,
};
use super::inflate::Inflater;
use super::window::Window;
use crate::base::error::{Context, Error, Result, fail};
use crate::base::limits::DELTA_OBJECT;
use crate::base::progress::Meter;
use crate::base::spool::{READ_BACK, Spool};
use crate::git::hasher::QuickHasher;
use crate::git::id_table::IdTable;
use crate::git::local_objects::LocalObjects;
use crate::git::object::{HashKind, Kind, ObjectId};

/// Deflate packs no tighter than this.
const MOST_COMPRESSION: u64 = 1032;

/// `B` holds one pack after another, each of which may be cut.
pub struct PartialIndex<B> {
    pub hash: HashKind,
    /// May grow. What the entries point to must stay as it is.
    pub bytes: B,
    /// The repository, if thin deltas may build on its objects. Its first use starts a git.
    pub local: Option<LocalObjects>,
    /// Each id once, and a delta after its base.
    pub entries: Vec<PartialEntry>,
    /// The repository's own objects on which deltas here depend.
    pub local_bases: IdTable,
    /// False for packs that an earlier run has left. In those, a delta counts as damage if it adds more to its base
    /// than all the bytes here could hold, and no base is fetched from a promisor.
    pub is_from_server: bool,
    /// Numbered as `entries` are.
    ids: IdTable,
    cache: DeltaBaseCache,
    inflater: Inflater,
}

/// An object that has arrived whole, and whose id is known. There is one for each object, so it is kept small.
#[derive(Clone, Copy)]
pub struct PartialEntry {
    /// The offset of its header in the bytes.
    pub start: u64,
    /// With its header.
    pub length: u64,
    base: u32,
    has_base: bool,
    is_base_local: bool,
    pub kind: Kind,
}

/// What a delta builds on.
#[derive(Clone, Copy, PartialEq)]
pub enum Base {
    /// A place in [`PartialIndex::entries`].
    Stored(usize),
    /// A number in [`PartialIndex::local_bases`].
    Local(usize),
}

/// What one pack came to.
#[derive(Default)]
pub struct Taken {
    /// The count in its header, if that arrived.
    pub promised: Option<u32>,
    /// How many of its entries are whole.
    pub objects: u32,
    /// An offset in all of the bytes. With no whole entry, it is where the pack begins.
    pub end: u64,
    /// For each whole entry, its offset, and its object's place once that is known.
    placed: Vec<(u64, Option<u32>)>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum BaseName {
    At(u64),
    Id(ObjectId),
}

/// The entries of one pack's deltas, by the base that they wait for.
type Waiting = HashMap<BaseName, Vec<Range<u64>>>;

impl PartialEntry {
    fn new(place: Range<u64>, kind: Kind, base: Option<Base>) -> Self {
        let number = base.map_or(0, |(Base::Stored(number) | Base::Local(number))| number);
        Self {
            start: place.start,
            length: place.end - place.start,
            base: number as u32,
            has_base: base.is_some(),
            is_base_local: matches!(base, Some(Base::Local(_))),
            kind,
        }
    }

    /// `None` unless it is stored as a delta.
    pub fn base(self) -> Option<Base> {
        let base = if self.is_base_local { Base::Local } else { Base::Stored };
        self.has_base.then(|| base(self.base as usize))
    }

    fn place(self) -> Range<u64> {
        self.start..self.start + self.length
    }
}

impl Taken {
    /// The places of its objects, new or not. Deltas without a base are left out.
    pub fn resolved(&self) -> impl Iterator<Item = usize> {
        self.placed.iter().filter_map(|(_, index)| Some((*index)? as usize))
    }

    /// Whether a whole entry is a delta whose base is nowhere.
    pub fn lacks_bases(&self) -> bool {
        self.placed.iter().any(|(_, index)| index.is_none())
    }

    /// Whether every object has come, and has its base.
    pub fn is_whole(&self) -> bool {
        self.promised == Some(self.objects) && !self.lacks_bases()
    }

    fn at(&mut self, start: u64) -> Option<&mut Option<u32>> {
        let found = self.placed.binary_search_by_key(&start, |(start, _)| *start).ok()?;
        Some(&mut self.placed[found].1)
    }
}

impl<B: AsRef<Spool>> PartialIndex<B> {
    /// Indexes nothing yet; see [`Self::take_pack`].
    pub fn new(hash: HashKind, bytes: B, local: Option<LocalObjects>) -> Self {
        Self {
            hash,
            bytes,
            local,
            entries: Vec::new(),
            local_bases: IdTable::new(hash),
            is_from_server: true,
            ids: IdTable::new(hash),
            cache: DeltaBaseCache::default(),
            inflater: Inflater::new(),
        }
    }

    /// The object's place in `entries`. The repository's own objects are not looked at.
    pub fn find(&self, id: ObjectId) -> Option<usize> {
        self.ids.find(id)
    }

    /// Of the object at `index` in `entries`.
    pub fn id(&self, index: usize) -> ObjectId {
        self.ids.id(index)
    }

    /// Takes in the pack that begins at `start`, up to its first entry that is cut or malformed.
    /// Such an entry is no error. This starts a git if a delta's base may be in the repository.
    pub fn take_pack(&mut self, start: u64, meter: &mut Meter) -> Result<Taken> {
        let mut window = Window::at(start);
        let mut taken = Taken { end: start, ..Taken::default() };
        let Ok(promised) =
            parse_pack_header(window.peek(self.bytes.as_ref(), PACK_HEADER_SIZE).context(READ_BACK)?)
        else {
            return Ok(taken);
        };
        window.skip(PACK_HEADER_SIZE);
        taken.promised = Some(promised);

        let mut waiting = Waiting::default();
        while taken.objects < promised && self.take_entry(&mut window, &mut taken, &mut waiting)? {
            meter.add_bytes((window.position() - taken.end) as usize);
            taken.objects += 1;
            taken.end = window.position();
        }
        self.build_on_local(&mut taken, &mut waiting)?;
        let ids =
            waiting.keys().filter_map(|name| if let BaseName::Id(id) = name { Some(*id) } else { None });
        if let Some(local) =
            self.local.as_mut().filter(|_| self.is_from_server && ids.clone().next().is_some())
        {
            local.fetch_promised(ids)?;
            self.build_on_local(&mut taken, &mut waiting)?;
        }
        Ok(taken)
    }

    /// What no object of the pack has turned out to be, the repository may have.
    fn build_on_local(&mut self, taken: &mut Taken, waiting: &mut Waiting) -> Result<()> {
        for name in Vec::from_iter(waiting.keys().copied()) {
            if let BaseName::Id(id) = name
                && waiting.contains_key(&name)
                && let Some((kind, content)) = self.read_local(id)?
            {
                self.local_bases.insert(id);
                let base = Base::Local(self.local_bases.find(id).unwrap_or_default());
                for place in waiting.remove(&name).unwrap_or_default() {
                    let delta = self.inflate_delta(place.clone())?;
                    let index = self.add_delta(kind, &content, base, &delta, place.clone())?;
                    self.settle(place.start, index, taken, waiting)?;
                }
            }
        }
        Ok(())
    }

    /// Says whether there was a whole and sound entry.
    fn take_entry(&mut self, window: &mut Window, taken: &mut Taken, waiting: &mut Waiting) -> Result<bool> {
        let start = window.position();
        let header_bytes = window.peek(self.bytes.as_ref(), LONGEST_ENTRY_HEADER).context(READ_BACK)?;
        let Ok((EntryHeader { form, size }, length)) = EntryHeader::parse(header_bytes, self.hash) else {
            return Ok(false);
        };
        window.skip(length);

        let mut hasher = match form {
            Form::Whole(kind) => Some(QuickHasher::for_object(self.hash, kind, size)),
            _ => None,
        };
        // A large object is hashed as it goes by, and read again only if something needs it.
        let mut held = (size <= LARGEST_IN_MEMORY).then(|| Vec::with_capacity(size as usize));
        let inflated = self.inflater.inflate(&mut window.reader(self.bytes.as_ref()), size, |piece| {
            hasher.iter_mut().for_each(|hasher| hasher.update(piece));
            held.iter_mut().for_each(|held| held.extend_from_slice(piece));
        });
        if inflated.context(READ_BACK)?.is_none() {
            return Ok(false);
        }

        let place = start..window.position();
        let index = match (form, hasher) {
            (Form::Whole(kind), Some(hasher)) => {
                Some(self.add(hasher.finish(), PartialEntry::new(place, kind, None), held))
            }
            _ => {
                let (name, base) = match form {
                    Form::RefDelta(id) => (BaseName::Id(id), self.find(id)),
                    Form::OffsetDelta(distance)
                        if let Some(base) = taken.at(start.wrapping_sub(distance)) =>
                    {
                        (BaseName::At(start - distance), base.map(|base| base as usize))
                    }
                    _ => return Ok(false),
                };
                match base.map(|base| self.resolve(base, place.clone(), held)).transpose()? {
                    Some(None) => return Ok(false),
                    Some(index) => index,
                    None => {
                        waiting.entry(name).or_default().push(place);
                        None
                    }
                }
            }
        };
        taken.placed.push((start, None));
        self.settle(start, index, taken, waiting)?;
        Ok(true)
    }

    /// Notes what the entry at `start` is, if anything, and resolves all that waited for it.
    fn settle(
        &mut self,
        start: u64,
        index: Option<usize>,
        taken: &mut Taken,
        waiting: &mut Waiting,
    ) -> Result<()> {
        let mut settled = Vec::from_iter(index.map(|index| (start, index)));
        while let Some((start, index)) = settled.pop() {
            taken.at(start).into_iter().for_each(|place| *place = Some(index as u32));
            for name in [BaseName::At(start), BaseName::Id(self.id(index))] {
                for place in waiting.remove(&name).unwrap_or_default() {
                    let start = place.start;
                    settled.extend(self.resolve(index, place, None)?.map(|index| (start, index)));
                }
            }
        }
        Ok(())
    }

    fn resolve(&mut self, base: usize, place: Range<u64>, delta: Option<Vec<u8>>) -> Result<Option<usize>> {
        let content = self.content(base)?;
        let delta = delta.map_or_else(|| self.inflate_delta(place.clone()), Ok)?;
        self.add_delta(self.entries[base].kind, &content, Base::Stored(base), &delta, place)
    }

    /// `None` for a delta that is malformed, or makes too much.
    fn add_delta(
        &mut self,
        kind: Kind,
        base_content: &Content,
        base: Base,
        delta: &[u8],
        place: Range<u64>,
    ) -> Result<Option<usize>> {
        let plausible = base_content.size() + self.bytes.as_ref().len() * MOST_COMPRESSION;
        let most = if self.is_from_server { DELTA_OBJECT.most } else { plausible.min(DELTA_OBJECT.most) };
        let Some(delta) = Delta::parse(delta, base_content.size()).filter(|delta| delta.size <= most) else {
            return Ok(None);
        };
        let mut hasher = QuickHasher::for_object(self.hash, kind, delta.size);
        let mut held = (delta.size <= LARGEST_IN_MEMORY).then(|| Vec::with_capacity(delta.size as usize));
        match &mut held {
            Some(held) => {
                apply(base_content, delta, |piece| held.extend_from_slice(piece))?;
                hasher.update(held);
            }
            None => apply(base_content, delta, |piece| hasher.update(piece))?,
        }
        Ok(Some(self.add(hasher.finish(), PartialEntry::new(place, kind, Some(base)), held)))
    }

    fn add(&mut self, id: ObjectId, entry: PartialEntry, content: Option<Vec<u8>>) -> usize {
        let index = self.find(id).unwrap_or(self.entries.len());
        if self.ids.insert(id) {
            self.entries.push(entry);
        }
        if let Some(content) = content {
            self.cache.insert(index, Rc::new(Content::Small(content)));
        }
        index
    }

    /// The object at `index` in `entries`, with its deltas applied.
    pub fn content(&mut self, index: usize) -> Result<Rc<Content>> {
        let mut deltas = Vec::new();
        let mut at = index;
        let mut content = loop {
            if let Some(content) = self.cache.get(at) {
                break content;
            }
            let Some(base) = self.entries[at].base() else {
                let (size, stream) = self.stream_at(self.entries[at].place())?;
                let mut content = Content::for_size(size);
                self.inflate(stream, size, |piece| content.append(piece))?;
                let content = Rc::new(content);
                self.cache.insert(at, content.clone());
                break content;
            };
            deltas.push(at);
            match base {
                Base::Stored(base) => at = base,
                Base::Local(number) => match self.read_local(self.local_bases.id(number))? {
                    Some((_, content)) => break Rc::new(content),
                    None => fail!("object {} has gone from the repository", self.local_bases.id(number)),
                },
            }
        };
        for at in deltas.into_iter().rev() {
            let delta = self.inflate_delta(self.entries[at].place())?;
            let delta = Delta::parse(&delta, content.size()).ok_or_else(changed)?;
            let mut next = Content::for_size(delta.size);
            apply(&content, delta, |piece| next.append(piece))?;
            content = Rc::new(next);
            self.cache.insert(at, content.clone());
        }
        Ok(content)
    }

    /// The inflated size of the entry at `index`, and where its zlib stream is in the bytes.
    pub fn stream(&self, index: usize) -> Result<(u64, Range<u64>)> {
        self.stream_at(self.entries[index].place())
    }

    fn stream_at(&self, place: Range<u64>) -> Result<(u64, Range<u64>)> {
        let mut start = [0; LONGEST_ENTRY_HEADER];
        let start = &mut start[..(place.end - place.start).min(LONGEST_ENTRY_HEADER as u64) as usize];
        self.bytes.as_ref().reader_from(place.start).read_exact(start).context(READ_BACK)?;
        let (header, length) = EntryHeader::parse(start, self.hash).map_err(|_| changed())?;
        Ok((header.size, place.start + length as u64..place.end))
    }

    fn read_local(&mut self, id: ObjectId) -> Result<Option<(Kind, Content)>> {
        let begin = |size| Ok(Content::for_size(size));
        self.local.as_mut().map_or(Ok(None), |local| local.read(id, begin, Content::append))
    }

    fn inflate_delta(&mut self, place: Range<u64>) -> Result<Vec<u8>> {
        let (size, stream) = self.stream_at(place)?;
        DELTA_OBJECT.check(size)?;
        let mut delta = Vec::with_capacity(size as usize);
        self.inflate(stream, size, |piece| delta.extend_from_slice(piece))?;
        Ok(delta)
    }

    fn inflate(&mut self, stream: Range<u64>, size: u64, take: impl FnMut(&[u8])) -> Result<()> {
        let length = stream.end - stream.start;
        let stream = self.bytes.as_ref().reader_from(stream.start).take(length);
        let mut input = BufReader::with_capacity(length.min(128 << 10) as usize, stream);
        self.inflater.inflate(&mut input, size, take).context(READ_BACK)?.map(drop).ok_or_else(changed)
    }
}

fn apply(base: &Content, delta: Delta<'_>, mut take: impl FnMut(&[u8])) -> Result<()> {
    let mut take = |piece: &[u8]| {
        take(piece);
        Ok(())
    };
    let applied = delta.pieces().try_for_each(|piece| match piece {
        Piece::Insert(bytes) => take(bytes),
        Piece::Copy(range) => base.read(range, &mut take),
    });
    applied.context(READ_BACK)
}

fn changed() -> Error {
    Error::new("the copy of the pack has changed while it was in use")
}
