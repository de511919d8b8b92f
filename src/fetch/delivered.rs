//! The copy of a pack that git has had whole, which stays until git has stored that pack.

use std::ffi::OsString;

use crate::git::local_objects::LocalObjects;
use crate::git::object::ObjectId;
use crate::git::repository::{Repository, object_folder};
use crate::resume::PartialPack;

/// The names in the repository's folder of packs, at one time.
#[derive(Clone, Default)]
pub struct PackFolder(Vec<OsString>);

pub struct Delivered {
    pub partial: PartialPack,
    /// From before git began on the pack.
    pub before: PackFolder,
    /// The tips that git wanted.
    pub wants: Vec<ObjectId>,
    /// Whether the history ends at shallow commits, which git may store without accepting that edge.
    pub has_edge: bool,
}

impl PackFolder {
    /// Empty outside a repository.
    pub fn now() -> Self {
        let files = object_folder().into_iter().flat_map(|objects| std::fs::read_dir(objects.join("pack")));
        let mut names = Vec::from_iter(files.flatten().flatten().map(|file| file.file_name()));
        names.sort_unstable();
        Self(names)
    }

    fn has_gained(&self, is_counted: impl Fn(&[u8]) -> bool) -> bool {
        Self::now()
            .0
            .iter()
            .any(|name| is_counted(name.as_encoded_bytes()) && self.0.binary_search(name).is_err())
    }
}

impl Delivered {
    /// Whether `git index-pack` is at work on it, or has died at that.
    pub fn is_being_indexed(&self) -> bool {
        self.before.has_gained(|name| name.starts_with(b"tmp_pack_"))
    }

    /// Call it only once git has had its time to store the pack. It may start a git.
    pub fn conclude(self) {
        // A pack of a few objects is unpacked, and leaves nothing in that folder.
        let has_all = || match self.wants.first().filter(|_| self.has_edge) {
            Some(&want) => Ok(LocalObjects::new(want.kind()).kind(want)?.is_some()),
            None => Repository::current()?.has_all_below(&self.wants),
        };
        let has_pack = self.before.has_gained(|name| name.starts_with(b"pack-") && name.ends_with(b".idx"));
        let is_stored = !self.is_being_indexed() && (has_pack || has_all().unwrap_or(false));
        if is_stored { self.partial.note_stored() } else { self.partial.note_not_stored() }
    }
}
