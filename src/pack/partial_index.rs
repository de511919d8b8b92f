//! The objects in packs that may be cut, by id.
//!
//! `git index-pack` could work this out, but git is about to index the same objects, and doing that
//! twice costs more than all else in a resume. The ids here only decide what to ask for and what to
//! pass on; git still checks every object.

use std::io::{BufReader, Read};
use std::ops::Range;
use std::rc::Rc;

use foldhash::{HashMap, HashSet};

use super::delta_base_cache::DeltaBaseCache;
use super::format::{
    EntryHeader, Form, LONGEST_ENTRY_HEADER, PACK_HEADER_SIZE, apply_delta, parse_pack_header,
};
use super::inflate::Inflater;
use super::window::Window;
use crate::base::error::{Context, Error, Result, fail};
use crate::base::limits::{DELTA_OBJECT, LINKING_OBJECT};
use crate::base::progress::Meter;
use crate::base::spool::{READ_BACK, Spool};
use crate::git::hasher::QuickHasher;
use crate::git::local_objects::LocalObjects;
use crate::git::object::{HashKind, Kind, ObjectId};

/// A larger blob is hashed as it goes by, and read again only if a delta needs it.
const LARGEST_CACHED_BLOB: u64 = 1 << 20;

/// `B` holds one pack after another, each of which may be cut.
pub struct PartialIndex<B> {
    pub hash: HashKind,
    /// May grow. What the entries point to must stay as it is.
    pub bytes: B,
    /// The repository, for the bases of thin deltas. Its first use starts a git.
    pub local: LocalObjects,
    /// Each id once, and a delta after its base.
    pub entries: Vec<PartialEntry>,
    /// The repository's own objects on which deltas here depend.
    pub local_bases: HashSet<ObjectId>,
    by_id: HashMap<ObjectId, usize>,
    cache: DeltaBaseCache,
    inflater: Inflater,
}

/// An object that has arrived whole, and whose id is known.
#[derive(Clone)]
pub struct PartialEntry {
    pub id: ObjectId,
    pub kind: Kind,
    /// `None` unless it is stored as a delta.
    pub base: Option<Base>,
    pub location: Location,
}

/// What a delta builds on.
#[derive(Clone, PartialEq)]
pub enum Base {
    /// A place in [`PartialIndex::entries`].
    Stored(usize),
    /// An object of the repository's own.
    Local(Box<ObjectId>),
}

/// Where an entry is in the bytes.
#[derive(Clone)]
pub struct Location {
    /// The offset of its header.
    pub start: u64,
    /// Its zlib stream.
    pub stream: Range<u64>,
    /// Of the object or the delta, once inflated.
    pub size: u64,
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
    /// The entries that its objects are, new or not. Deltas without a base are left out.
    pub resolved: Vec<usize>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum BaseName {
    At(u64),
    Id(ObjectId),
}

/// The deltas of one pack, and what they can build on so far.
#[derive(Default)]
struct Resolving {
    by_start: HashMap<u64, usize>,
    waiting: HashMap<BaseName, Vec<Location>>,
    resolved: Vec<usize>,
}

impl<B: AsRef<Spool>> PartialIndex<B> {
    /// Indexes nothing yet; see [`Self::take_pack`].
    pub fn new(hash: HashKind, bytes: B) -> Self {
        Self {
            hash,
            bytes,
            local: LocalObjects::new(hash),
            entries: Vec::new(),
            local_bases: HashSet::default(),
            by_id: HashMap::default(),
            cache: DeltaBaseCache::default(),
            inflater: Inflater::new(),
        }
    }

    /// The object's place in `entries`. The repository's own objects are not looked at.
    pub fn find(&self, id: ObjectId) -> Option<usize> {
        self.by_id.get(&id).copied()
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

        let mut resolving = Resolving::default();
        while taken.objects < promised && self.take_entry(&mut window, &mut resolving)? {
            meter.add_bytes((window.position() - taken.end) as usize);
            taken.objects += 1;
            taken.end = window.position();
        }
        // What no object of the pack has turned out to be, the repository may have.
        let named: Vec<BaseName> = resolving.waiting.keys().copied().collect();
        for name in named {
            if let BaseName::Id(id) = name
                && resolving.waiting.contains_key(&name)
                && let Some((kind, content)) = self.local.read(id)?
            {
                self.local_bases.insert(id);
                for location in resolving.waiting.remove(&name).unwrap_or_default() {
                    let delta = self.inflate(&location)?;
                    let base = Base::Local(Box::new(id));
                    let index = self.add_delta(kind, &content, base, &delta, location.clone());
                    self.settle(location.start, index, &mut resolving)?;
                }
            }
        }
        taken.resolved = resolving.resolved;
        Ok(taken)
    }

    /// Says whether there was a whole entry.
    fn take_entry(&mut self, window: &mut Window, resolving: &mut Resolving) -> Result<bool> {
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
        let largest_held =
            if form == Form::Whole(Kind::Blob) { LARGEST_CACHED_BLOB } else { LINKING_OBJECT.most };
        let mut held = (size <= largest_held).then(Vec::new);
        let stream_start = window.position();
        let inflated = self.inflater.inflate(&mut window.reader(self.bytes.as_ref()), size, |piece| {
            if let Some(hasher) = &mut hasher {
                hasher.update(piece);
            }
            if let Some(held) = &mut held {
                held.extend_from_slice(piece);
            }
        });
        if inflated.context(READ_BACK)?.is_none() {
            return Ok(false);
        }

        let location = Location { start, stream: stream_start..window.position(), size };
        let (name, base) = match (form, hasher) {
            (Form::Whole(kind), Some(hasher)) => {
                let index = self.add(PartialEntry { id: hasher.finish(), kind, base: None, location }, held);
                self.settle(start, Some(index), resolving)?;
                return Ok(true);
            }
            (Form::RefDelta(id), _) => (BaseName::Id(id), self.find(id)),
            (Form::OffsetDelta(distance), _) if distance <= start => {
                (BaseName::At(start - distance), resolving.by_start.get(&(start - distance)).copied())
            }
            _ => return Ok(false),
        };
        match base {
            Some(base) => {
                let index = self.resolve(base, location, held)?;
                self.settle(start, index, resolving)?;
            }
            None => resolving.waiting.entry(name).or_default().push(location),
        }
        Ok(true)
    }

    /// Notes what the entry at `start` is, if anything, and resolves all that waited for it.
    fn settle(&mut self, start: u64, index: Option<usize>, resolving: &mut Resolving) -> Result<()> {
        let mut settled = Vec::from_iter(index.map(|index| (start, index)));
        while let Some((start, index)) = settled.pop() {
            resolving.by_start.insert(start, index);
            resolving.resolved.push(index);
            for name in [BaseName::At(start), BaseName::Id(self.entries[index].id)] {
                for location in resolving.waiting.remove(&name).unwrap_or_default() {
                    let start = location.start;
                    settled.extend(self.resolve(index, location, None)?.map(|index| (start, index)));
                }
            }
        }
        Ok(())
    }

    fn resolve(&mut self, base: usize, location: Location, delta: Option<Vec<u8>>) -> Result<Option<usize>> {
        let delta = match delta {
            Some(delta) => delta,
            None => self.inflate(&location)?,
        };
        let content = self.content(base)?;
        Ok(self.add_delta(self.entries[base].kind, &content, Base::Stored(base), &delta, location))
    }

    fn add_delta(
        &mut self,
        kind: Kind,
        base_content: &[u8],
        base: Base,
        delta: &[u8],
        location: Location,
    ) -> Option<usize> {
        let content = apply_delta(base_content, delta, DELTA_OBJECT.most)?;
        let mut hasher = QuickHasher::for_object(self.hash, kind, content.len() as u64);
        hasher.update(&content);
        Some(self.add(PartialEntry { id: hasher.finish(), kind, base: Some(base), location }, Some(content)))
    }

    fn add(&mut self, entry: PartialEntry, content: Option<Vec<u8>>) -> usize {
        let index = *self.by_id.entry(entry.id).or_insert(self.entries.len());
        if index == self.entries.len() {
            self.entries.push(entry);
        }
        if let Some(content) = content {
            self.cache.insert(index, Rc::new(content));
        }
        index
    }

    /// The object at `index` in `entries`, whole in memory and with its deltas applied.
    pub fn content(&mut self, index: usize) -> Result<Rc<Vec<u8>>> {
        let mut deltas = Vec::new();
        let mut at = index;
        let mut content = loop {
            if let Some(content) = self.cache.get(at) {
                break content;
            }
            let PartialEntry { base, location, .. } = self.entries[at].clone();
            let Some(base) = base else {
                let content = Rc::new(self.inflate(&location)?);
                self.cache.insert(at, content.clone());
                break content;
            };
            deltas.push((at, location));
            match base {
                Base::Stored(base) => at = base,
                Base::Local(id) => match self.local.read(*id)? {
                    Some((_, content)) => break Rc::new(content),
                    None => fail!("object {id} has gone from the repository"),
                },
            }
        };
        for (at, location) in deltas.into_iter().rev() {
            let delta = self.inflate(&location)?;
            content = Rc::new(apply_delta(&content, &delta, DELTA_OBJECT.most).ok_or_else(changed)?);
            self.cache.insert(at, content.clone());
        }
        Ok(content)
    }

    fn inflate(&mut self, location: &Location) -> Result<Vec<u8>> {
        DELTA_OBJECT.check(location.size)?;
        let length = location.stream.end - location.stream.start;
        let stream = self.bytes.as_ref().reader_from(location.stream.start).take(length);
        let mut input = BufReader::with_capacity(length.min(128 << 10) as usize, stream);
        let mut content = Vec::with_capacity(location.size as usize);
        let inflated =
            self.inflater.inflate(&mut input, location.size, |piece| content.extend_from_slice(piece));
        inflated.context(READ_BACK)?.ok_or_else(changed)?;
        Ok(content)
    }
}

fn changed() -> Error {
    Error::new("the copy of the pack has changed while it was in use")
}
