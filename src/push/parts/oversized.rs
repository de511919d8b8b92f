//! An object that fits no request by itself.
//!
//! Git stores the largest version of a file whole. A file that has grown can go smallest first instead, each
//! version as a delta on the one before, and the first on a version that the server has.

use std::collections::BTreeSet;

use bstr::ByteSlice;
use foldhash::{HashMap, HashSet};

use super::objects::Objects;
use crate::base::error::{Error, Result};
use crate::base::progress::size;
use crate::git::object::{Kind, ObjectId, parse_id};
use crate::pack::{Entry, delta};

/// Each costs the reading of a large file.
const MOST_BASES_TRIED: usize = 4;

/// The object, with what is needed to find its other versions and to name it.
pub struct Oversized {
    index: usize,
    /// Of each file in the pack.
    paths: HashMap<usize, Vec<u8>>,
    /// The commits on the server that the push builds on.
    boundary: Vec<ObjectId>,
}

impl Oversized {
    /// For a push of `tips` to a server with `haves`. This runs `git rev-list` over the whole push.
    pub fn new(objects: &Objects, index: usize, tips: &[ObjectId], haves: &[ObjectId]) -> Result<Self> {
        let listed =
            objects.repository.list_objects(tips.iter().map(ObjectId::to_string), haves, &["--boundary"])?;
        let hash = objects.pack.hash;
        let paths = listed.lines().filter_map(|line| {
            let (id, path) = line.split_once_str(" ")?;
            let index = objects.pack.find(parse_id(id, hash)?)?;
            (objects.entry(index).kind == Kind::Blob).then(|| (index, path.to_vec()))
        });
        let boundary = listed.lines().filter_map(|line| parse_id(line.strip_prefix(b"-")?, hash));
        Ok(Self { index, paths: paths.collect(), boundary: boundary.collect() })
    }

    /// Stores the file's versions anew, unless they are in `rebased` already. Says whether it has.
    pub fn rebase_versions(&self, objects: &mut Objects, rebased: &mut HashSet<usize>) -> Result<bool> {
        // All that are linked to them by deltas take part, so that no circle of bases can arise.
        let root_of = |index: usize| {
            std::iter::successors(Some(index), |index| objects.pack.base_of(*index)).last().unwrap_or(index)
        };
        let path = self.paths.get(&self.index);
        let namesakes = self.paths.iter().filter(|(_, other)| Some(*other) == path);
        let roots: HashSet<usize> = namesakes.map(|(index, _)| root_of(*index)).collect();
        let mut versions: Vec<usize> =
            (0..objects.pack.entries.len()).filter(|index| roots.contains(&root_of(*index))).collect();
        if !objects.takes_thin || versions.is_empty() || rebased.contains(&self.index) {
            return Ok(false);
        }
        rebased.extend(&versions);
        versions.sort_by_key(|version| objects.entry(*version).object_size);
        let mut previous = self.best_base(objects, &versions)?;
        if previous.is_none() && versions.len() == 1 {
            return Ok(false);
        }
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

    /// Of the versions that both the server and this repository have, the nearest to the first of `versions`.
    fn best_base(&self, objects: &mut Objects, versions: &[usize]) -> Result<Option<(ObjectId, Vec<u8>)>> {
        let paths: BTreeSet<&Vec<u8>> = versions.iter().filter_map(|index| self.paths.get(index)).collect();
        let names = self.boundary.iter().flat_map(|commit| {
            paths.iter().map(move |path| [format!("{commit}:").as_bytes(), path].concat())
        });
        let listed = objects.repository.list_objects(names, &[], &["--no-object-names"])?;
        let chosen_by_git = versions.iter().filter_map(|index| objects.entry(*index).base);
        let candidates: Vec<ObjectId> = chosen_by_git
            .chain(listed.lines().filter_map(|line| parse_id(line, objects.pack.hash)))
            .filter(|id| objects.pack.find(*id).is_none())
            .take(MOST_BASES_TRIED)
            .collect();
        let (first, mut best) = (objects.content(versions[0])?, None);
        let mut shortest = first.len();
        for id in candidates {
            if let Some(base) = objects.read_file(id)?
                && let length = delta::encode(&base, &first).len()
                && length < shortest
            {
                (shortest, best) = (length, Some((id, base)));
            }
        }
        Ok(best)
    }

    /// `limit` names what allows a request `most` bytes.
    pub fn error(&self, objects: &Objects, most: u64, limit: &str) -> Error {
        let Entry { id, kind, object_size, .. } = *objects.entry(self.index);
        let what = match self.paths.get(&self.index).filter(|path| !path.is_empty()) {
            Some(path) => format!("'{}'", path.as_bstr()),
            None => format!("{} {id}", kind.name()),
        };
        let length = size(object_size);
        let which = if object_size > most { "which" } else { "which with the rest of a request" };
        Error::new(format!(
            "{what} is {length}, {which} is more than {limit}, and one object cannot be split"
        ))
        .hint(match kind {
            Kind::Blob => {
                "have the limit raised, or take that file out of the history, for example into Git LFS"
            }
            _ => "have the limit raised",
        })
    }
}
