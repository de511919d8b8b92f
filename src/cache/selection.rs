//! What to tell a server that a workspace has, and which of its objects a fetch then gets.
//!
//! A fetch gets what its tips lead to, as git walks it, and nothing else. An entry's packs are handed out as they are
//! only if a walk shows that the new tips still lead to all of the old.

use std::collections::HashSet;
use std::io;
use std::sync::Mutex;

use super::entry::Contents;
use super::pack_map::PackMap;
use super::shape::Extent;
use super::workspace::Workspace;
use crate::base::error::{Context, Result, fail};
use crate::base::{lock, side_by_side};
use crate::git::object::{Kind, ObjectId};

/// Then all but the largest are packed as one, or each clone would get slower and larger.
const MOST_PACKS: usize = 16;
/// How far below a tip to name ancestors, for a server that has dropped the tip.
const LANDMARK_DEPTH: &str = "--max-count=1025";
/// In a usual history. A wrong guess costs only time.
const OBJECTS_PER_COMMIT: u64 = 8;

/// An annotated tag, and the object that it peels to.
pub type PeeledTag = (ObjectId, ObjectId);

impl Workspace {
    /// The `have` and `shallow` lines for a request for `wants`.
    pub fn offer(&self, wants: &[ObjectId]) -> Result<(Vec<ObjectId>, Vec<ObjectId>)> {
        let present = Vec::from_iter(wants.iter().copied().filter(|id| self.has(*id)));
        // Beside a commit's `have`, a server with bitmaps would leave out every wanted file of that commit.
        if self.shape.extent == Extent::Files {
            return Ok((self.those_of_kind(Kind::Blob, &present)?, Vec::new()));
        }
        let all = |part: fn(&Contents) -> &Vec<ObjectId>| {
            sorted(self.seeds.iter().flat_map(|seed| part(&seed.contents)).copied())
        };
        let (mut haves, edge) = (all(|contents| &contents.tips), all(|contents| &contents.edge));
        let wanted = HashSet::<ObjectId>::from_iter(wants.iter().copied());
        let moved = Vec::from_iter(haves.iter().copied().filter(|tip| !wanted.contains(tip)));
        if present.len() < wants.len() && !moved.is_empty() {
            self.set_edge(&edge)?;
            let mut distance: usize = 0;
            self.for_each_line(&["--first-parent", LANDMARK_DEPTH], (&moved, &[]), |line| {
                haves.extend(self.id_in(line).filter(|_| distance.is_power_of_two()));
                distance += 1;
            })?;
        }
        // A branch may have been put back to a commit that is no tip of ours.
        let wanted_tips = HashSet::<ObjectId>::from_iter(haves.iter().copied());
        let inner = Vec::from_iter(present.into_iter().filter(|id| !wanted_tips.contains(id)));
        haves.extend(self.those_of_kind(Kind::Commit, &inner)?);
        Ok((sorted(haves), edge))
    }

    /// The edge of a fetch of `wants` to a depth. `new` is what the server has named. It does not name again those of our
    /// own edge that it has left `standing`, whether or not the history reaches them.
    pub fn edge_of(
        &self,
        wants: &[ObjectId],
        new: &[ObjectId],
        standing: &[ObjectId],
    ) -> Result<Vec<ObjectId>> {
        let (mut edge, standing) = (new.to_vec(), HashSet::<ObjectId>::from_iter(standing.iter().copied()));
        if !standing.is_empty() {
            self.set_edge(&sorted(new.iter().chain(&standing).copied()))?;
            self.for_each_line(&[], (wants, &[]), |line| {
                edge.extend(self.id_in(line).filter(|id| standing.contains(id)))
            })?;
        }
        Ok(sorted(edge))
    }

    /// Those of `tags` that a server adds to a pack of `wants`: each that points to one of its objects.
    pub fn tags_below(
        &self,
        wants: &[ObjectId],
        edge: &[ObjectId],
        tags: &[PeeledTag],
    ) -> Result<Vec<ObjectId>> {
        let wanted = HashSet::<ObjectId>::from_iter(wants.iter().copied());
        let tags =
            Vec::from_iter(tags.iter().filter(|(tag, target)| !wanted.contains(tag) && self.has(*target)));
        let targets = sorted(tags.iter().map(|(_, target)| *target));
        let mut unreached = HashSet::<ObjectId>::from_iter(targets.iter().copied());
        if !targets.is_empty() {
            let are_commits = self.those_of_kind(Kind::Commit, &targets)?.len() == targets.len();
            self.set_edge(edge)?;
            self.for_each_line(if are_commits { &[] } else { &["--objects"] }, (wants, &[]), |line| {
                self.id_in(line).inspect(|id| _ = unreached.remove(id));
            })?;
        }
        Ok(sorted(tags.iter().filter(|(_, target)| !unreached.contains(target)).map(|(tag, _)| *tag)))
    }

    /// Packs that hold exactly what `tips` lead to, down to `edge`. They are one if `as_one`.
    pub fn select(&mut self, tips: Vec<ObjectId>, edge: Vec<ObjectId>, as_one: bool) -> Result<Contents> {
        let tips = sorted(tips);
        self.set_edge(&edge)?;
        let base = self.base_for(&tips, &edge)?;
        let is_crowded = base.as_ref().is_some_and(|base| base.packs.len() >= MOST_PACKS);
        if let Some(mut base) = base.filter(|base| base.tips == tips || !(as_one || is_crowded)) {
            if base.tips != tips {
                let added = self.pack(false, |workspace, add| {
                    let old = workspace.packs_of(&base);
                    let is_new = |id: ObjectId| !old.iter().any(|pack| pack.contains(id));
                    workspace.for_each_line(&["--objects"], (&tips, &base.tips), |line| {
                        workspace.id_in(line).filter(|id| is_new(*id)).inspect(|_| add(line));
                    })
                })?;
                base.packs.extend(added);
            }
            if !as_one || base.packs.len() == 1 {
                return Ok(Contents { tips, ..base });
            }
        }
        let packs = match as_one {
            true => Vec::from_iter(self.pack(is_crowded, |workspace, add| {
                workspace.for_each_line(&["--objects"], (&tips, &[]), add)
            })?),
            false => self.repack_around_largest(&tips, is_crowded)?,
        };
        Ok(Contents { packs, tips, edge })
    }

    /// What `tips` lead to, as the largest pack less all else, and one more with the rest.
    fn repack_around_largest(&mut self, tips: &[ObjectId], seeks_deltas: bool) -> Result<Vec<ObjectId>> {
        const FAILED: &str = "cannot copy a pack";
        let Some(largest) = self.largest_pack() else {
            fail!("there is no pack");
        };
        let mut map = PackMap::read(largest).context(FAILED)?;
        let mut rest = self.mark_reached(tips, &mut map, largest.objects())?;
        let is_trimmed = (map.kept().count() as u64) < largest.objects();
        if is_trimmed {
            rest.extend(map.drop_orphans().context(FAILED)?.iter().map(|id| id.to_string().into()));
        }
        let trim = || -> io::Result<Option<ObjectId>> {
            // A trimmed pack has a new checksum, which would hide any damage.
            largest.check()?;
            match map.kept().next() {
                Some(_) if is_trimmed => map.write_kept(&self.pack_folder()).map(Some),
                any => Ok(any.map(|_| largest.name)),
            }
        };
        let pack_rest = || {
            let list = |_: &Self, add: &mut dyn FnMut(&[u8])| {
                rest.iter().for_each(|line| add(line));
                Ok(())
            };
            if rest.is_empty() { Ok(None) } else { self.write_pack(seeks_deltas, list) }
        };
        let (kept, added) = side_by_side(trim, pack_rest);
        let (kept, added) = (kept.context(FAILED)?, added?);
        kept.into_iter().chain(added).map(|name| self.add(name)).collect()
    }

    /// Keeps in `map`, of so many `objects`, what `tips` lead to. Returns git's lines for the objects that it lacks.
    fn mark_reached(&self, tips: &[ObjectId], map: &mut PackMap, objects: u64) -> Result<Vec<Vec<u8>>> {
        let map = Mutex::new(map);
        let walk = |range: &str| -> Result<Vec<Vec<u8>>> {
            let mut rest = Vec::new();
            self.for_each_line(&["--objects", range], (tips, &[]), |line| {
                rest.extend(self.id_in(line).is_none_or(|id| !lock(&map).keep(id)).then(|| line.to_vec()));
            })?;
            Ok(rest)
        };
        // Git walks on one core, so two share the history.
        let half = objects / (2 * OBJECTS_PER_COMMIT);
        let (older, newer) =
            side_by_side(|| walk(&format!("--skip={half}")), || walk(&format!("--max-count={half}")));
        Ok([newer?, older?].concat())
    }

    /// The largest entry all of whose objects `tips` lead to.
    fn base_for(&self, tips: &[ObjectId], edge: &[ObjectId]) -> Result<Option<Contents>> {
        let objects =
            |contents: &Contents| self.packs_of(contents).iter().map(|pack| pack.objects()).sum::<u64>();
        let alike = self.seeds.iter().filter(|seed| seed.shape.is_blobless == self.shape.is_blobless);
        let mut candidates = Vec::from_iter(alike.map(|seed| &seed.contents).filter(|old| old.edge == edge));
        candidates.sort_by_key(|old| std::cmp::Reverse(objects(old)));
        for old in candidates {
            let lacking = |these: &[ObjectId], those: &[ObjectId]| {
                Vec::from_iter(these.iter().copied().filter(|id| those.binary_search(id).is_err()))
            };
            let (dropped, added) = (lacking(&old.tips, tips), lacking(tips, &old.tips));
            // A walk takes the files of old trees for present, which under a filter they are not.
            let may_add_file =
                self.shape.is_blobless && self.those_of_kind(Kind::Commit, &added)?.len() < added.len();
            if may_add_file || self.those_of_kind(Kind::Commit, &dropped)?.len() < dropped.len() {
                continue;
            }
            let mut is_reached = true;
            if !dropped.is_empty() {
                self.for_each_line(&["--max-count=1"], (&dropped, tips), |_| is_reached = false)?;
            }
            if is_reached {
                return Ok(Some(old.clone()));
            }
        }
        Ok(None)
    }

    /// The entry for a first `pack`, which the server has sent for `tips`. It is packed anew if it has a surplus.
    pub fn select_from_first(
        &mut self,
        pack: ObjectId,
        tips: Vec<ObjectId>,
        edge: Vec<ObjectId>,
    ) -> Result<Contents> {
        let contents = Contents { packs: vec![pack], tips: sorted(tips), edge: sorted(edge) };
        self.set_edge(&contents.edge)?;
        let mut count = None;
        self.for_each_line(&["--objects", "--count"], (&contents.tips, &[]), |line| {
            count = str::from_utf8(line).ok().and_then(|text| text.parse::<u64>().ok());
        })?;
        match self.packs_of(&contents)[..] {
            [only] if count == Some(only.objects()) => Ok(contents),
            _ => self.select(contents.tips, contents.edge, true),
        }
    }

    /// The entry of files, with `pack` added.
    pub fn files_with(&mut self, pack: Option<ObjectId>) -> Result<Contents> {
        let old = self.seeds.iter().find(|seed| seed.shape == self.shape);
        let mut contents = old.map(|seed| seed.contents.clone()).unwrap_or_default();
        contents.packs.extend(pack.filter(|pack| !contents.packs.contains(pack)));
        if contents.packs.len() > MOST_PACKS {
            let merged = self.pack(false, |workspace, add| {
                let packs = workspace.packs_of(&contents);
                packs.iter().flat_map(|pack| pack.ids()).for_each(|id| add(id.to_string().as_bytes()));
                Ok(())
            })?;
            contents.packs = Vec::from_iter(merged);
        }
        Ok(contents)
    }

    /// One pack for a lazy fetch of `wants`, by a repository with this `edge`.
    pub fn select_files(&mut self, wants: &[ObjectId], edge: &[ObjectId]) -> Result<Contents> {
        self.set_edge(edge)?;
        let Some(pack) =
            self.pack(false, |workspace, add| workspace.for_each_line(&["--objects"], (wants, &[]), add))?
        else {
            fail!("nothing was selected");
        };
        Ok(Contents { packs: vec![pack], ..Contents::default() })
    }
}

fn sorted(ids: impl IntoIterator<Item = ObjectId>) -> Vec<ObjectId> {
    let mut ids = Vec::from_iter(ids);
    ids.sort_unstable();
    ids.dedup();
    ids
}
