//! Which commits stay in the request with the user's commands, when not all of them fit.

use foldhash::{HashMap, HashSet};

use super::objects::Objects;
use super::walk::Placed;
use crate::base::error::Result;

/// Chooses commits that take `room` at most: as many as fit of each list of `tips` in turn, and then the newest.
/// `commits` has parents first, and its first never stays. A commit stays only with all its descendants, which
/// cannot go without it.
pub fn staying(
    objects: &mut Objects,
    commits: &[Placed],
    tips: &[Vec<usize>],
    room: u64,
) -> Result<HashSet<usize>> {
    let candidates = commits.get(1..).unwrap_or_default();
    let mut children: HashMap<usize, Vec<usize>> =
        candidates.iter().map(|commit| (commit.index, Vec::new())).collect();
    for commit in candidates {
        for link in objects.links(commit.index)? {
            children.entry(link).and_modify(|children| children.push(commit.index));
        }
    }
    let mut choice = Choice { objects, children, chosen: HashSet::default(), room };
    let newest_first = || candidates.iter().rev().map(|commit| commit.index);

    for tips in tips {
        let tips: HashSet<usize> = tips.iter().copied().collect();
        // Those that nothing rests on cost least.
        let (ends, inner): (Vec<usize>, Vec<usize>) = newest_first()
            .filter(|index| tips.contains(index))
            .partition(|tip| choice.children[tip].is_empty());
        for tip in ends.into_iter().chain(inner) {
            choice.add(tip);
        }
    }
    newest_first().all(|index| choice.add(index));
    Ok(choice.chosen)
}

struct Choice<'a> {
    objects: &'a Objects,
    children: HashMap<usize, Vec<usize>>,
    chosen: HashSet<usize>,
    room: u64,
}

impl Choice<'_> {
    /// Adds the commit with its descendants if they fit, and says whether they do.
    fn add(&mut self, commit: usize) -> bool {
        let (mut found, mut next, mut length) = (HashSet::default(), vec![commit], 0);
        while let Some(index) = next.pop() {
            if !self.chosen.contains(&index) && found.insert(index) {
                length += self.objects.length(index, false);
                if length > self.room {
                    return false;
                }
                next.extend(&self.children[&index]);
            }
        }
        self.room -= length;
        self.chosen.extend(found);
        true
    }
}
