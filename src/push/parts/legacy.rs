//! What a temporary ref of format version 2 holds. Its name is `NAMESPACE/OWNER-RUN-COUNT-FINGERPRINT`, and it
//! has the first `COUNT` objects of its push in this order: commit by commit, oldest first, each with its new
//! trees and files before it. The fingerprint is the sum of the first eight bytes of their ids.

use bstr::ByteSlice;
use foldhash::HashSet;

use crate::base::error::Result;
use crate::git::object::{Kind, ObjectId, links, parse_id};
use crate::git::object_reader::ObjectReader;
use crate::git::repository::Repository;

/// The count and the fingerprint, if `name` is of that format.
pub fn progress_in(name: &str) -> Option<(usize, u64)> {
    let [_, _, count, fingerprint] = name.rsplit('/').next()?.split('-').collect::<Vec<_>>()[..] else {
        return None;
    };
    Some((count.parse().ok()?, u64::from_str_radix(fingerprint, 16).ok()?))
}

/// The objects under `value`, as far as this repository can tell, for a push of `tips` to a server with `haves`.
pub fn objects_under(
    repository: &Repository,
    (count, fingerprint): (usize, u64),
    value: ObjectId,
    tips: &[ObjectId],
    haves: &[ObjectId],
    is_shallow: bool,
) -> Result<Vec<ObjectId>> {
    let list = |tips: &[ObjectId]| {
        let flags = ["--in-commit-order", "--topo-order", "--reverse", "--objects-edge-aggressive"];
        let commits = tips.iter().map(|id| format!("{id}^{{commit}}"));
        let listed = repository.list_objects(commits, haves, &flags[..3 + usize::from(is_shallow)])?;
        let mut commits: Vec<Vec<ObjectId>> = Vec::new();
        for line in listed.lines() {
            let (id, path) = line.split_once_str(" ").map_or((line, None), |(id, path)| (id, Some(path)));
            match (parse_id(id, repository.hash), commits.last_mut()) {
                (Some(id), Some(objects)) if path.is_some() => objects.push(id),
                (id, _) => commits.extend(id.map(|id| vec![id])),
            }
        }
        Result::<_>::Ok(commits)
    };
    let mut landed = Vec::new();
    for objects in list(tips)? {
        let room = count - landed.len();
        if objects.len() > room {
            landed.extend(children_first(repository, &objects)?.into_iter().take(room));
            break;
        }
        landed.extend(objects);
    }
    let start = |id: &ObjectId| id.as_slice().first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes));
    if landed.len() == count && landed.iter().map(start).fold(0, u64::wrapping_add) == fingerprint {
        return Ok(landed);
    }
    // The history has changed since, but the value may be a commit of the user's.
    Ok(list(&[value])?.concat())
}

/// `objects` are a commit, and then what is new in it.
fn children_first(repository: &Repository, objects: &[ObjectId]) -> Result<Vec<ObjectId>> {
    let mut unseen: HashSet<ObjectId> = objects.iter().copied().collect();
    let (mut reader, mut order) = (ObjectReader::start(repository)?, Vec::new());
    let mut stack = vec![(objects[0], Kind::Commit, false)];
    while let Some((id, kind, is_opened)) = stack.pop() {
        if is_opened {
            order.push(id);
        } else if unseen.remove(&id) {
            stack.push((id, kind, true));
            let content = if kind == Kind::Blob { Vec::new() } else { reader.read(id, kind)? };
            stack.extend(links(id, kind, &content)?.iter().rev().map(|link| (link.id, link.kind, false)));
        }
    }
    Ok(order)
}
