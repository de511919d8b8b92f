//! The objects of a push: which the server has by now, and how each is stored in the next request.

use std::collections::BTreeSet;
use std::io::Write;

use foldhash::HashMap;

use crate::base::error::{Context, Error, Result};
use crate::base::limits::DELTA_OBJECT;
use crate::base::spool::{READ_BACK, Spool};
use crate::git::object::{Kind, ObjectId, links};
use crate::git::object_reader::ObjectReader;
use crate::git::repository::Repository;
use crate::pack::format::{EntryHeader, Form};
use crate::pack::{Entry, IndexedPack, PackWriter};
use crate::smart::Advertisement;

/// Any distance within a pack fits this.
const LONGEST_DISTANCE: u64 = 1 << 34;

/// An object or a delta of our own making.
pub struct Made {
    pub form: Form,
    /// Not yet compressed.
    pub data: Vec<u8>,
}

/// Objects are named by their place in `pack`. What they point to outside it, the server has.
pub struct Objects {
    pub pack: IndexedPack,
    pub repository: Repository,
    /// Set only for an object that a ref on the server leads to.
    pub is_on_server: Vec<bool>,
    /// Whether the server takes a delta whose base is not in the same pack.
    pub takes_thin: bool,
    takes_offsets: bool,
    reader: ObjectReader,
    /// Of commits and tags, which each batch walks again.
    known_links: HashMap<usize, Vec<usize>>,
}

impl Objects {
    /// The pack begins at `start` in the `request`.
    /// This indexes all of it, and starts a `git cat-file` that lives as long as the result.
    pub fn read(request: Spool, start: u64, server: &Advertisement) -> Result<Self> {
        let repository = Repository::current()?;
        let mut reader = ObjectReader::start(&repository)?;
        let pack = IndexedPack::read(request, start, repository.hash, &mut reader)?;
        Ok(Self {
            is_on_server: vec![false; pack.entries.len()],
            pack,
            repository,
            takes_thin: !server.has_capability("no-thin"),
            takes_offsets: server.has_capability("ofs-delta"),
            reader,
            known_links: HashMap::default(),
        })
    }

    pub fn entry(&self, index: usize) -> &Entry {
        &self.pack.entries[index]
    }

    pub fn is_commit(&self, index: usize) -> bool {
        self.entry(index).kind == Kind::Commit
    }

    /// Marks those of `ids` that are in the pack as on the server, and returns their places.
    pub fn note_on_server(&mut self, ids: Vec<ObjectId>) -> Vec<usize> {
        let found: Vec<usize> = ids.into_iter().filter_map(|id| self.pack.find(id)).collect();
        found.iter().for_each(|index| self.is_on_server[*index] = true);
        found
    }

    /// The whole object, read from the repository and not from the pack.
    pub fn content(&mut self, index: usize) -> Result<Vec<u8>> {
        let id = self.entry(index).id;
        let object = self.reader.read_within(id, DELTA_OBJECT)?.map(|(_, content)| content);
        object.ok_or_else(|| {
            Error::new(format!("object {id} has vanished from the repository")).hint("run 'git fsck'")
        })
    }

    /// Reads any file of the repository's. `None` if `id` is missing, or is not a file's.
    pub fn read_file(&mut self, id: ObjectId) -> Result<Option<Vec<u8>>> {
        let object = self.reader.read_within(id, DELTA_OBJECT)?;
        Ok(object.and_then(|(kind, content)| (kind == Kind::Blob).then_some(content)))
    }

    /// What the object points to, that the server still lacks.
    pub fn links(&mut self, index: usize) -> Result<Vec<usize>> {
        let Entry { id, kind, .. } = *self.entry(index);
        let mut found = match self.known_links.get(&index) {
            _ if kind == Kind::Blob => Vec::new(),
            Some(known) => known.clone(),
            None => links(id, kind, &self.content(index)?)?
                .iter()
                .filter_map(|link| self.pack.find(link.id))
                .collect(),
        };
        found.retain(|link| !self.is_on_server[*link]);
        if matches!(kind, Kind::Commit | Kind::Tag) {
            self.known_links.entry(index).or_insert_with(|| found.clone());
        }
        Ok(found)
    }

    /// The place of what `id` is, or tags at any depth. `None` if that is not in the pack.
    pub fn peel(&mut self, id: ObjectId) -> Result<Option<usize>> {
        let mut found = self.pack.find(id);
        while let Some(tag) = found.filter(|index| self.entry(*index).kind == Kind::Tag) {
            found = self.links(tag)?.pop();
        }
        Ok(found)
    }

    /// Stores the object whole, unless the server will have its base from before or from the same request.
    pub fn secure_base(&mut self, index: usize, is_in_request: impl Fn(usize) -> bool) -> Result<()> {
        match self.pack.base_of(index) {
            Some(base) if !(is_in_request(base) || (self.takes_thin && self.is_on_server[base])) => {
                let content = self.content(index)?;
                self.pack.replace(index, None, &content)
            }
            _ => Ok(()),
        }
    }

    /// The most bytes that the object takes in a pack. It takes fewer if it `follows_base` there.
    pub fn length(&self, index: usize, follows_base: bool) -> u64 {
        let entry = self.entry(index);
        self.header(index, follows_base.then_some(LONGEST_DISTANCE)).encode().len() as u64
            + entry.stream_length()
    }

    fn header(&self, index: usize, distance_to_base: Option<u64>) -> EntryHeader {
        let header = self.entry(index).header();
        let distance = distance_to_base.filter(|_| self.takes_offsets);
        EntryHeader { form: distance.map_or(header.form, Form::OffsetDelta), ..header }
    }

    /// Git's order, but with each delta after its base. A server that has a later base already, unreachable, would
    /// take it for a thin one and store it twice.
    pub fn bases_first(&self, indexes: impl Iterator<Item = usize>) -> Vec<usize> {
        let mut left: BTreeSet<usize> = indexes.collect();
        let mut ordered = Vec::with_capacity(left.len());
        while let Some(first) = left.pop_first() {
            let start = ordered.len();
            ordered
                .extend(std::iter::successors(Some(first), |index| left.take(&self.pack.base_of(*index)?)));
            ordered[start..].reverse();
        }
        ordered
    }

    /// Each of the objects must have been through [`Self::secure_base`].
    pub fn write_pack(&self, indexes: &[usize], made: &[Made], output: impl Write) -> Result<()> {
        let write = || {
            let mut writer = PackWriter::new(output, self.pack.hash, indexes.len() + made.len())?;
            let mut offsets: HashMap<usize, u64> = HashMap::default();
            for &index in indexes {
                let base = self.pack.base_of(index).and_then(|base| offsets.get(&base));
                let header = self.header(index, base.map(|offset| writer.position() - offset));
                offsets.insert(index, writer.position());
                writer.copy(header, self.pack.stream(index))?;
            }
            made.iter().try_for_each(|Made { form, data }| writer.add(*form, data))?;
            writer.finish()
        };
        write().context(READ_BACK)
    }
}
