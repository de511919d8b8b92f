//! Makes a [`Cover`]. A server sends all that is below a wanted tree, but for what we name as ours. So the trees on
//! the way to a needed object come again, and everything beside that way is named.

use super::history::{links_of, tree_of};
use super::partial_pack::PartialPack;
use super::walk::{Cover, CoverLimits, Need, Place};
use crate::base::error::{Result, fail};
use crate::git::id_table::IdTable;
use crate::git::object::{Kind, ObjectId};
use crate::pack::partial_index::PartialIndex;

/// Git's own limit on a tree's depth is no higher.
const DEEPEST: usize = 4096;

/// What is at or below an object.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Holds {
    NothingMissing,
    OthersMissing,
    Needed,
}

struct Maker<'a> {
    objects: &'a mut PartialIndex<PartialPack>,
    /// The needed objects, in their order, and then all other missing ones.
    missing: IdTable,
    /// For each tree that has been looked into.
    holds: Vec<Option<Holds>>,
    named: IdTable,
    bytes: u64,
    cover: Cover,
}

/// `needs` are some of `missing`.
pub fn make(
    objects: &mut PartialIndex<PartialPack>,
    needs: &[Need],
    missing: &[Need],
    limits: CoverLimits,
) -> Result<Cover> {
    let mut maker = Maker {
        missing: IdTable::new(objects.hash),
        holds: vec![None; objects.entries.len()],
        named: IdTable::new(objects.hash),
        bytes: 0,
        cover: Cover { is_covered: vec![false; needs.len()], ..Cover::default() },
        objects,
    };
    needs.iter().chain(missing).for_each(|need| _ = maker.missing.insert(need.id));
    let is_in_tree = |need: &Need| need.is_blob_in_tree() || limits.from_root && need.parent != Place::NONE;
    for (number, need) in needs.iter().enumerate().filter(|(_, need)| is_in_tree(need)) {
        let Cover { trees, other_trees, other_blobs, is_covered, .. } = &maker.cover;
        if maker.bytes > limits.bytes || trees.len() + other_trees.len() + other_blobs.len() > limits.ids {
            break;
        }
        let tree = match need.commit.index() {
            _ if is_covered[number] => None,
            Some(commit) if limits.from_root => {
                tree_of(maker.objects, commit).map(|id| maker.objects.find(id))?
            }
            _ => need.parent.index(),
        };
        if let Some(tree) = tree {
            maker.look_into(tree, 0)?;
            maker.cover.trees.push(maker.objects.id(tree));
        }
    }
    Ok(maker.cover)
}

impl Maker<'_> {
    /// A tree that holds a needed object joins the cover, since its parent will.
    fn look_into(&mut self, tree: usize, depth: usize) -> Result<Holds> {
        if let Some(holds) = self.holds[tree] {
            return Ok(holds);
        }
        if depth > DEEPEST {
            fail!("tree {} is nested too deeply", self.objects.id(tree));
        }
        let mut entries: Vec<(Holds, Kind, ObjectId)> = Vec::new();
        for (kind, id) in links_of(self.objects, tree)? {
            let holds = match self.objects.find(id) {
                Some(subtree) if kind == Kind::Tree => self.look_into(subtree, depth + 1)?,
                Some(_) => Holds::NothingMissing,
                None => match self.missing.find(id).map(|number| self.cover.is_covered.get_mut(number)) {
                    Some(Some(is_covered)) => {
                        *is_covered = true;
                        Holds::Needed
                    }
                    Some(None) => Holds::OthersMissing,
                    None => Holds::NothingMissing,
                },
            };
            entries.push((holds, kind, id));
        }
        let holds = entries.iter().map(|entry| entry.0).max().unwrap_or(Holds::NothingMissing);
        if holds == Holds::Needed {
            self.bytes += self.objects.entries[tree].length;
            for (holds, kind, id) in entries {
                if holds != Holds::Needed && self.named.insert(id) {
                    let Cover { other_trees, other_blobs, claims_missing, .. } = &mut self.cover;
                    if kind == Kind::Tree { other_trees } else { other_blobs }.push(id);
                    *claims_missing |= holds == Holds::OthersMissing;
                }
            }
        }
        self.holds[tree] = Some(holds);
        Ok(holds)
    }
}
