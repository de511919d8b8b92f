//! The objects that the repository has already. They are read through a scratch repository, which
//! never fetches what a partial clone lacks by itself, and which is made only when first needed.

use std::io::{BufReader, Write};
use std::process::Stdio;

use bstr::ByteSlice;
use bstr::io::BufReadExt;

use super::command::{Child, git};
use super::object::{HashKind, Kind, ObjectId, links, parse_id};
use super::object_reader::ObjectReader;
use super::repository::{Repository, object_folder};
use crate::base::error::{Context, Result};

/// Its lookups block on child gits, of which the first lookup starts one that stays.
pub struct LocalObjects {
    hash: HashKind,
    opened: Option<Opened>,
}

struct Opened {
    // First, since it must stop before its repository goes.
    reader: ObjectReader,
    _scratch: Repository,
    repository: Repository,
}

/// Whether the current repository has a pack from a promisor, and so may lack objects that it points to.
pub fn is_partial_clone() -> bool {
    let mut files =
        object_folder().into_iter().flat_map(|objects| std::fs::read_dir(objects.join("pack"))).flatten();
    files.any(|file| file.is_ok_and(|file| file.path().extension() == Some("promisor".as_ref())))
}

impl LocalObjects {
    pub fn new(hash: HashKind) -> Self {
        Self { hash, opened: None }
    }

    fn open(&mut self) -> Result<&mut Opened> {
        match &mut self.opened {
            Some(opened) => Ok(opened),
            unopened => {
                let repository = Repository::current()?;
                let scratch = repository.scratch(self.hash)?;
                Ok(unopened.insert(Opened {
                    reader: ObjectReader::start(&scratch)?,
                    _scratch: scratch,
                    repository,
                }))
            }
        }
    }

    /// `None` if the repository lacks it.
    pub fn kind(&mut self, id: ObjectId) -> Result<Option<Kind>> {
        self.open()?.reader.kind(id)
    }

    /// As [`ObjectReader::read_into`].
    pub fn read<T>(
        &mut self,
        id: ObjectId,
        begin: impl FnOnce(u64) -> Result<T>,
        append: impl FnMut(&mut T, &[u8]),
    ) -> Result<Option<(Kind, T)>> {
        self.open()?.reader.read_into(id, begin, append)
    }

    /// As [`ObjectReader::read`].
    pub fn read_commit(&mut self, id: ObjectId) -> Result<Vec<u8>> {
        self.open()?.reader.read(id, Kind::Commit)
    }

    /// As the repository's `commits` name them, whether it has those or not.
    pub fn parents_of(&mut self, commits: &[ObjectId]) -> Result<Vec<ObjectId>> {
        let mut parents = Vec::new();
        for &id in commits {
            let commit = self.read_commit(id)?;
            parents.extend(
                links(id, Kind::Commit, &commit)?
                    .iter()
                    .filter(|link| link.kind == Kind::Commit)
                    .map(|link| link.id),
            );
        }
        Ok(parents)
    }

    /// In a partial clone, has git fetch those of `ids` that it lacks, as `index-pack` does for a thin pack's bases.
    /// One that cannot be had stays missing.
    pub fn fetch_promised(&mut self, ids: impl Iterator<Item = ObjectId>) -> Result<()> {
        if !is_partial_clone() {
            return Ok(());
        }
        // Of the commands that fetch lazily, this one asks for all in one request.
        let mut child =
            Child::start(&mut git(["pack-objects", "-q", "--stdout", "--window=0", "--compression=0"]))?;
        let (mut to_child, mut from_child) = child.pipes()?;
        let _ = to_child.write_all(String::from_iter(ids.map(|id| format!("{id}\n"))).as_bytes());
        drop(to_child);
        std::io::copy(&mut from_child, &mut std::io::sink()).context("cannot read from git")?;
        let _ = child.finish();
        Ok(())
    }

    /// Those of the repository's `commits` that are not in the history of `tips`. A tip that it lacks is passed over.
    /// If the history has a gap, that is all of them.
    pub fn outside_history(&mut self, commits: &[ObjectId], tips: &[ObjectId]) -> Result<Vec<ObjectId>> {
        let lines =
            commits.iter().map(|id| format!("{id}\n")).chain(tips.iter().map(|id| format!("^{id}\n")));
        let mut found = Vec::new();
        let is_whole = self.list(&[], lines.collect(), |id| found.push(id))?;
        Ok(if is_whole { found } else { commits.to_vec() })
    }

    /// Visits `commits` and all that their trees hold, or in a partial clone are promised to hold.
    pub fn for_each_in_snapshots(&mut self, commits: &[ObjectId], visit: impl FnMut(ObjectId)) -> Result<()> {
        let lines = commits.iter().map(|id| format!("{id}\n"));
        self.list(&["--objects", "--no-object-names", "--no-walk"], lines.collect(), visit).map(drop)
    }

    /// Runs `git rev-list` in the user's repository, whose shallow commits count. Says whether that succeeded.
    fn list(&mut self, flags: &[&str], input: String, mut visit: impl FnMut(ObjectId)) -> Result<bool> {
        let hash = self.hash;
        let mut command = self.open()?.repository.git(["rev-list", "--missing=print", "--ignore-missing"]);
        let mut child = Child::start(command.args(flags).arg("--stdin").stderr(Stdio::null()))?;
        let (mut to_child, from_child) = child.pipes()?;
        // It reads all of its input before it writes, and a failure shows in its exit status.
        let _ = to_child.write_all(input.as_bytes());
        drop(to_child);
        let read = BufReader::new(from_child).for_byte_line(|line| {
            parse_id(line.trim_start_with(|mark| mark == '?'), hash).into_iter().for_each(&mut visit);
            Ok(true)
        });
        read.context("cannot list the repository's objects")?;
        Ok(child.finish().is_ok())
    }
}
