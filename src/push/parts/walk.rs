//! The objects that the server lacks for some refs, in an order of which any start can go by itself: each
//! comes after all that it points to, and a file or tree also after the base of its delta.

use foldhash::{HashMap, HashSet};

use super::objects::Objects;
use crate::base::error::Result;
use crate::git::object::{Kind, ObjectId};

/// Each list is in the order for sending, and leaves out what the server has.
#[derive(Default)]
pub struct Needed {
    /// Trees too.
    pub files: Vec<Placed>,
    pub commits: Vec<Placed>,
    pub tags: Vec<Placed>,
}

/// An object in one such list.
#[derive(Clone, Copy)]
pub struct Placed {
    /// Its place in the pack.
    pub index: usize,
    /// The position in the same list of the first object that points to this one.
    pub held_at: Option<usize>,
}

struct Visit {
    index: usize,
    links: Vec<usize>,
    next_link: usize,
    /// The base, until it has had its turn.
    base: Option<usize>,
    is_base: bool,
}

/// A depth-first walk that lists each object on its way back.
#[derive(Default)]
struct Walk {
    placed: Vec<Placed>,
    /// `None` while an object is on the stack.
    positions: HashMap<usize, Option<usize>>,
    stack: Vec<Visit>,
}

impl Needed {
    /// All that `tips` lead to, and nothing else. Only with `heeds_bases` do files and trees follow their bases.
    pub fn of(objects: &mut Objects, tips: &[ObjectId], heeds_bases: bool) -> Result<Self> {
        let tips = tips.iter().filter_map(|id| objects.pack.find(*id));
        let roots: Vec<usize> = tips.filter(|tip| !objects.is_on_server[*tip]).collect();
        let (tags, below_tags) = Walk::list(objects, &roots, &[Kind::Tag], &|_| false)?;
        let (commits, mut roots) = Walk::list(objects, &below_tags, &[Kind::Commit], &|_| false)?;
        // Git's own order, in which most bases come before their deltas anyway.
        roots.sort_unstable();
        let mut list_files = |takes_base: &dyn Fn(usize) -> bool| {
            Walk::list(objects, &roots, &[Kind::Tree, Kind::Blob], takes_base).map(|(files, _)| files)
        };
        let mut files = list_files(&|_| heeds_bases)?;
        // A base that nothing here points to is another ref's, and a rule that objects to it must not stop these.
        if files.iter().any(|file| file.held_at.is_none() && roots.binary_search(&file.index).is_err()) {
            let own: HashSet<usize> = list_files(&|_| false)?.iter().map(|file| file.index).collect();
            files = list_files(&|base| own.contains(&base))?;
        }
        if heeds_bases && !objects.takes_thin {
            files = by_family(objects, &files)?;
        }
        Ok(Self { files, commits, tags })
    }

    /// Places in the pack: files and trees, then commits, then tags.
    pub fn indexes(&self) -> impl Iterator<Item = usize> {
        self.files.iter().chain(&self.commits).chain(&self.tags).map(|placed| placed.index)
    }

    /// The commits, parents first. Those that rest on one of `shallow` come last, since a server may refuse
    /// them, and with them a whole part.
    pub fn commits_by_age(&self, objects: &mut Objects, shallow: &HashSet<ObjectId>) -> Result<Vec<Placed>> {
        let mut resting: HashSet<usize> = HashSet::default();
        for &Placed { index, .. } in &self.commits {
            if shallow.contains(&objects.entry(index).id)
                || objects.links(index)?.iter().any(|link| resting.contains(link))
            {
                resting.insert(index);
            }
        }
        let mut order: Vec<usize> = self.commits.iter().map(|placed| placed.index).collect();
        order.sort_by_key(|index| resting.contains(index));
        Placed::in_order(objects, order.into_iter())
    }
}

/// The same `files`, with the versions of each file side by side. A server that takes no thin pack needs an object
/// whole unless its base is in the same part.
fn by_family(objects: &mut Objects, files: &[Placed]) -> Result<Vec<Placed>> {
    let mut order = Vec::from_iter(files.iter().map(|file| file.index));
    order.sort_by_cached_key(|&index| match objects.entry(index).kind {
        Kind::Blob => std::iter::successors(Some(index), |index| objects.pack.base_of(*index)).last(),
        _ => Some(usize::MAX),
    });
    Ok(Walk::list(objects, &order, &[Kind::Tree, Kind::Blob], &|_| false)?.0)
}

impl Placed {
    /// A list of `commits`, each after those of its ancestors that the server lacks.
    pub fn in_order(objects: &mut Objects, mut commits: impl Iterator<Item = usize>) -> Result<Vec<Self>> {
        let mut walk = Walk::default();
        commits
            .try_for_each(|index| walk.run(objects, index, &[Kind::Commit], &|_| false, &mut Vec::new()))?;
        Ok(walk.placed)
    }
}

impl Walk {
    /// The objects of `kinds` under `roots`, and those of other kinds that they lead to first.
    fn list(
        objects: &mut Objects,
        roots: &[usize],
        kinds: &[Kind],
        takes_base: &dyn Fn(usize) -> bool,
    ) -> Result<(Vec<Placed>, Vec<usize>)> {
        let (mut walk, mut later) = (Self::default(), Vec::new());
        roots.iter().try_for_each(|root| walk.run(objects, *root, kinds, takes_base, &mut later))?;
        Ok((walk.placed, later))
    }

    /// Lists the objects of `kinds` under `root`, and adds those of other kinds that it meets to `later`.
    fn run(
        &mut self,
        objects: &mut Objects,
        root: usize,
        kinds: &[Kind],
        takes_base: &dyn Fn(usize) -> bool,
        later: &mut Vec<usize>,
    ) -> Result<()> {
        let mut next = Some((root, false));
        loop {
            match next.map(|(index, is_base)| (index, is_base, self.positions.get(&index))) {
                Some((index, ..)) if !kinds.contains(&objects.entry(index).kind) => later.push(index),
                Some((index, is_base, None)) => {
                    let base = objects
                        .pack
                        .base_of(index)
                        .filter(|base| takes_base(*base) && !objects.is_on_server[*base]);
                    self.positions.insert(index, None);
                    self.stack.push(Visit {
                        index,
                        links: objects.links(index)?,
                        next_link: 0,
                        base,
                        is_base,
                    });
                }
                Some((_, false, Some(None))) => self.give_up_base(),
                _ => {}
            }
            let Some(frame) = self.stack.last_mut() else {
                return Ok(());
            };
            frame.next_link += 1;
            let link = frame.links.get(frame.next_link - 1).map(|link| (*link, false));
            next = link.or_else(|| frame.base.take().map(|base| (base, true)));
            if next.is_none() {
                self.place_top();
            }
        }
    }

    /// A base has turned out to contain its own delta, which must therefore go first, and whole.
    fn give_up_base(&mut self) {
        while let Some(frame) = self.stack.pop() {
            self.positions.remove(&frame.index);
            if frame.is_base {
                return;
            }
        }
    }

    fn place_top(&mut self) {
        let Some(Visit { index, links, .. }) = self.stack.pop() else {
            return;
        };
        let position = self.placed.len();
        for held in links.iter().filter_map(|link| *self.positions.get(link)?) {
            self.placed[held].held_at.get_or_insert(position);
        }
        self.positions.insert(index, Some(position));
        self.placed.push(Placed { index, held_at: None });
    }
}
