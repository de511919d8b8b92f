//! Questions about the commits that have arrived.

use foldhash::HashSet;

use super::partial_pack::PartialPack;
use crate::base::error::Result;
use crate::git::object::{Kind, ObjectId, links, not_as_linked};
use crate::pack::partial_index::PartialIndex;

type Objects = PartialIndex<PartialPack>;

/// What the object at `index` points to.
pub fn links_of(objects: &mut Objects, index: usize) -> Result<Vec<(Kind, ObjectId)>> {
    let content = objects.content(index)?;
    let data = content.bytes()?;
    let links = links(objects.id(index), objects.entries[index].kind, &data)?;
    Ok(links.iter().map(|link| (link.kind, link.id)).collect())
}

/// For the commit at `index`.
pub fn tree_of(objects: &mut Objects, index: usize) -> Result<ObjectId> {
    Ok(links_of(objects, index)?.last().ok_or_else(|| not_as_linked(objects.id(index)))?.1)
}

/// Adds to `commits` all that have arrived of the history of `tips`.
pub fn collect(objects: &mut Objects, tips: &[ObjectId], commits: &mut HashSet<ObjectId>) -> Result<()> {
    let mut unvisited = tips.to_vec();
    while let Some(id) = unvisited.pop() {
        if let Some(index) = objects.find(id)
            && matches!(objects.entries[index].kind, Kind::Commit | Kind::Tag)
            && commits.insert(id)
        {
            unvisited.extend(links_of(objects, index)?.iter().map(|(_, id)| id));
        }
    }
    Ok(())
}

/// The commits that have all of their ancestors down to `edge`, and no such child.
pub fn heads_of_whole_history(objects: &mut Objects, edge: &HashSet<ObjectId>) -> Result<Vec<ObjectId>> {
    let commits =
        Vec::from_iter((0..objects.entries.len()).filter(|at| objects.entries[*at].kind == Kind::Commit));
    let (mut children, mut unvisited) = (Vec::new(), Vec::new());
    for &commit in &commits {
        let has_parents = !edge.contains(&objects.id(commit));
        for (_, id) in
            links_of(objects, commit)?.into_iter().filter(|link| has_parents && link.0 == Kind::Commit)
        {
            match objects.find(id) {
                Some(parent) => children.push((parent, commit)),
                None => unvisited.push(commit),
            }
        }
    }
    children.sort_unstable();
    let children_of = |commit: usize| {
        let from_first = &children[children.partition_point(|(parent, _)| *parent < commit)..];
        from_first.iter().take_while(move |(parent, _)| *parent == commit).map(|(_, child)| *child)
    };
    let mut has_gap = vec![false; objects.entries.len()];
    while let Some(commit) = unvisited.pop() {
        if !std::mem::replace(&mut has_gap[commit], true) {
            unvisited.extend(children_of(commit));
        }
    }
    let is_head = |commit: &usize| !has_gap[*commit] && children_of(*commit).all(|child| has_gap[child]);
    Ok(commits.into_iter().filter(is_head).map(|commit| objects.id(commit)).collect())
}
