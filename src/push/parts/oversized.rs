//! An object that fits no request by itself.
//!
//! Git stores the largest version of a file whole. A file that has grown can go smallest first instead, each
//! version as a delta on the one before.

use bstr::ByteSlice;
use foldhash::HashSet;

use super::objects::Objects;
use crate::base::error::{Error, Result};
use crate::base::progress::size;
use crate::git::object::{Kind, ObjectId, parse_id};
use crate::pack::{Entry, delta};

pub struct Oversized {
    index: usize,
    path: Vec<u8>,
    /// The files in the pack that have the same path.
    namesakes: Vec<usize>,
}

impl Oversized {
    /// For a push of `tips` to a server with `haves`.
    pub fn new(objects: &Objects, index: usize, tips: &[ObjectId], haves: &[ObjectId]) -> Result<Self> {
        let listed = objects.repository.list_objects(tips.iter().map(ObjectId::to_string), haves, &[])?;
        let files = || {
            listed.lines().filter_map(|line| {
                let (id, path) = line.split_once_str(" ")?;
                let index = objects.pack.find(parse_id(id, objects.pack.hash)?)?;
                (objects.entry(index).kind == Kind::Blob).then_some((index, path))
            })
        };
        let path = files().find(|(other, _)| *other == index).map(|(_, path)| path);
        let namesakes = files().filter(|(_, other)| Some(*other) == path).map(|(index, _)| index).collect();
        Ok(Self { index, path: path.unwrap_or_default().to_vec(), namesakes })
    }

    /// Stores the file's versions anew, unless they are in `rebased` already. Says whether it has.
    pub fn rebase_versions(&self, objects: &mut Objects, rebased: &mut HashSet<usize>) -> Result<bool> {
        // All that are linked to them by deltas take part, so that no circle of bases can arise.
        let root_of = |index: usize| {
            std::iter::successors(Some(index), |index| objects.pack.base_of(*index)).last().unwrap_or(index)
        };
        let roots: HashSet<usize> = self.namesakes.iter().map(|index| root_of(*index)).collect();
        let mut versions: Vec<usize> =
            (0..objects.pack.entries.len()).filter(|index| roots.contains(&root_of(*index))).collect();
        if !objects.takes_thin || versions.len() < 2 || rebased.contains(&self.index) {
            return Ok(false);
        }
        rebased.extend(&versions);
        versions.sort_by_key(|version| objects.entry(*version).object_size);
        let outside = roots.iter().find_map(|root| objects.entry(*root).base);
        let mut previous =
            outside.map(|id| objects.read_by_id(id).map(|content| (id, content))).transpose()?;
        for version in versions {
            let content = objects.content(version)?;
            match &previous {
                Some((id, base)) => {
                    objects.pack.replace(version, Some(*id), &delta::encode(base, &content))?
                }
                None => objects.pack.replace(version, None, &content)?,
            }
            previous = Some((objects.entry(version).id, content));
        }
        Ok(true)
    }

    /// `limit` names what it is more than.
    pub fn error(&self, objects: &Objects, limit: &str) -> Error {
        let Entry { id, kind, object_size, .. } = *objects.entry(self.index);
        let what = if self.path.is_empty() {
            format!("{} {id}", kind.name())
        } else {
            format!("'{}'", self.path.as_bstr())
        };
        let length = size(object_size);
        Error::new(format!("{what} is {length}, which is more than {limit}, and one object cannot be split"))
            .hint(match kind {
                Kind::Blob => {
                    "have the limit raised, or take that file out of the history, for example into Git LFS"
                }
                _ => "have the limit raised",
            })
    }
}
