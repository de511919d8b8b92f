//! The objects that the repository has already. They are read through a scratch repository, which
//! never fetches what a partial clone lacks, and which is made only when first needed.

use std::io::BufReader;

use bstr::ByteSlice;
use bstr::io::BufReadExt;

use super::command::Child;
use super::object::{HashKind, Kind, ObjectId, parse_id};
use super::object_reader::ObjectReader;
use super::repository::Repository;
use crate::base::error::{Context, Result};
use crate::base::limits::DELTA_OBJECT;

/// Its lookups block on child gits, of which the first lookup starts one that stays.
pub struct LocalObjects {
    /// `None` stands for a repository with no objects.
    hash: Option<HashKind>,
    opened: Option<Opened>,
}

struct Opened {
    // First, since it must stop before its repository goes.
    reader: ObjectReader,
    scratch: Repository,
    repository: Repository,
}

impl LocalObjects {
    pub fn new(hash: HashKind) -> Self {
        Self { hash: Some(hash), opened: None }
    }

    /// One whose [`Self::read`] finds nothing and starts no git. The other lookups still open the repository.
    #[cfg(any(test, fuzzing))]
    pub fn none() -> Self {
        Self { hash: None, opened: None }
    }

    fn open(&mut self) -> Result<&mut Opened> {
        match &mut self.opened {
            Some(opened) => Ok(opened),
            unopened => {
                let repository = Repository::current()?;
                let scratch = repository.scratch(self.hash.unwrap_or(repository.hash))?;
                Ok(unopened.insert(Opened { reader: ObjectReader::start(&scratch)?, scratch, repository }))
            }
        }
    }

    /// `None` if the repository lacks it.
    pub fn kind(&mut self, id: ObjectId) -> Result<Option<Kind>> {
        self.open()?.reader.kind(id)
    }

    /// `None` if the repository lacks it. An object over [`DELTA_OBJECT`] is an error.
    pub fn read(&mut self, id: ObjectId) -> Result<Option<(Kind, Vec<u8>)>> {
        if self.hash.is_none() {
            return Ok(None);
        }
        self.open()?.reader.read_within(id, DELTA_OBJECT)
    }

    /// As [`Repository::has_all_below`], in the user's repository, whose refs count.
    pub fn has_all_below(&mut self, tips: &[ObjectId]) -> Result<bool> {
        Ok(tips.is_empty() || self.open()?.repository.has_all_below(tips)?)
    }

    /// Up to `count` objects that `suits`, given each one's id, kind and size in bytes. `count` must not be zero.
    pub fn pick(
        &mut self,
        count: usize,
        suits: impl Fn(ObjectId, Kind, u64) -> bool,
    ) -> Result<Vec<ObjectId>> {
        let hash = self.open()?.scratch.hash;
        let mut list =
            self.open()?.scratch.git(["cat-file", "--batch-all-objects", "--unordered", "--batch-check"]);
        let mut child = Child::start(&mut list)?;
        let (_, output) = child.pipes()?;
        let parse = |line: &[u8]| {
            let mut words = line.split_str(" ");
            let (id, kind) = (parse_id(words.next()?, hash)?, Kind::from_name(words.next()?)?);
            suits(id, kind, words.next()?.to_str().ok()?.parse().ok()?).then_some(id)
        };
        let mut picked = Vec::new();
        let read = BufReader::new(output).for_byte_line(|line| {
            picked.extend(parse(line));
            Ok(picked.len() < count)
        });
        read.context("cannot list the repository's objects")?;
        Ok(picked)
    }
}
