//! Looks objects up through one long-lived `git cat-file`.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};

use bstr::ByteSlice;

use super::command::Child;
use super::object::{Kind, ObjectId, not_as_linked};
use super::repository::Repository;
use crate::base::error::{Context, Result, fail};
use crate::base::limits::{LINKING_OBJECT, Limit};

const FAILED: &str = "cannot read objects through git cat-file";

/// Each lookup blocks until git answers. Dropping it stops that git.
pub struct ObjectReader {
    questions: File,
    answers: BufReader<File>,
    _child: Child,
}

impl ObjectReader {
    pub fn start(repository: &Repository) -> Result<Self> {
        let mut child = Child::start(&mut repository.git(["cat-file", "--batch-command"]))?;
        let (questions, answers) = child.pipes()?;
        Ok(Self { questions, answers: BufReader::with_capacity(64 << 10, answers), _child: child })
    }

    /// The object's kind, if the repository has it.
    pub fn kind(&mut self, id: ObjectId) -> Result<Option<Kind>> {
        Ok(self.ask("info", id)?.map(|(kind, _)| kind))
    }

    /// Reads an object that must exist and be of `kind`, which is not a blob.
    pub fn read(&mut self, id: ObjectId, kind: Kind) -> Result<Vec<u8>> {
        match self.read_within(id, LINKING_OBJECT)? {
            Some((found, data)) if found == kind => Ok(data),
            _ => Err(not_as_linked(id)),
        }
    }

    /// Reads an object of any kind, if the repository has it.
    /// An object over `limit` is an error that leaves its content in the pipe, so the reader is then of no more use.
    pub fn read_within(&mut self, id: ObjectId, limit: Limit) -> Result<Option<(Kind, Vec<u8>)>> {
        self.read_into(
            id,
            |size| limit.check(size).map(|()| Vec::with_capacity(size as usize)),
            Vec::extend_from_slice,
        )
    }

    /// Reads an object of any kind and size, if the repository has it. `begin` gets its size, and makes what its
    /// pieces are appended to.
    pub fn read_into<T>(
        &mut self,
        id: ObjectId,
        begin: impl FnOnce(u64) -> Result<T>,
        mut append: impl FnMut(&mut T, &[u8]),
    ) -> Result<Option<(Kind, T)>> {
        let Some((kind, size)) = self.ask("contents", id)? else {
            return Ok(None);
        };
        let mut content = begin(size)?;
        self.take_content(size, |piece| append(&mut content, piece))?;
        Ok(Some((kind, content)))
    }

    fn take_content(&mut self, mut left: u64, mut take: impl FnMut(&[u8])) -> Result<()> {
        while left > 0 {
            let buffered = self.answers.fill_buf().context(FAILED)?;
            let count = left.min(buffered.len() as u64) as usize;
            if count == 0 {
                fail!("{FAILED}: it has stopped");
            }
            take(&buffered[..count]);
            self.answers.consume(count);
            left -= count as u64;
        }
        // The line feed after it.
        self.answers.read_exact(&mut [0]).context(FAILED)
    }

    fn ask(&mut self, verb: &str, id: ObjectId) -> Result<Option<(Kind, u64)>> {
        self.questions.write_all(format!("{verb} {id}\n").as_bytes()).context(FAILED)?;
        let mut line = Vec::new();
        self.answers.read_until(b'\n', &mut line).context(FAILED)?;
        let mut words = line.trim_ascii_end().split_str(" ").skip(1);
        let kind = words.next();
        let size = words.next().and_then(|size| size.to_str().ok()?.parse().ok());
        match (kind.and_then(Kind::from_name), size) {
            (Some(kind), Some(size)) => Ok(Some((kind, size))),
            _ if kind == Some(b"missing") => Ok(None),
            _ => fail!("{FAILED}: no answer for {id}"),
        }
    }
}
