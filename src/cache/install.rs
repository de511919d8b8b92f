//! Copies packs from the cache straight into a new repository, which spares git indexing them again.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use super::cached_pack::CachedPack;
use crate::base::shutdown::TemporaryPath;
use crate::git::repository::object_folder;
use crate::os::files::{self, Access, Readers};

/// Git unpacks a smaller fetch by default, and indexing one costs nothing.
const FEWEST_OBJECTS: u64 = 100;

/// The repository's folder of packs, if it has none yet and borrows none. In any other, git may have more to do than
/// to store a pack.
pub fn can_install() -> Option<PathBuf> {
    let objects = object_folder().filter(|objects| !objects.join("info/alternates").exists())?;
    let folder = objects.join("pack");
    fs::read_dir(&folder).ok()?.next().is_none().then_some(folder)
}

/// Says whether it has done so, which it does only for enough objects. After an error, nothing is left in `folder`.
///
/// They are copies, since damage or a `chown` in one clone would reach all through a hard link.
pub fn install(
    packs: &[&CachedPack],
    folder: &Path,
    readers: Readers,
    is_promisor: bool,
) -> io::Result<bool> {
    if packs.iter().map(|pack| pack.objects()).sum::<u64>() < FEWEST_OBJECTS {
        return Ok(false);
    }
    let mut copies = Vec::new();
    for pack in packs {
        // Git takes a pack to be there once its index is.
        for extension in
            ["pack", "promisor", "idx"].into_iter().filter(|kind| is_promisor || *kind != "promisor")
        {
            let (path, mut file) = TemporaryPath::file(folder, "tmp_pack_", Access::Usual)?;
            match extension {
                "pack" => pack.copy_to_file(&mut file)?,
                "idx" => pack.copy(extension, &mut file)?,
                _ => {}
            }
            File::sync_data(&file)?;
            files::seal_for(readers, path.path())?;
            copies.push((path, folder.join(CachedPack::file_name(pack.name, extension))));
        }
    }
    let names = Vec::from_iter(copies.iter().map(|(_, name)| name.clone()));
    let renamed = copies.into_iter().try_for_each(|(copy, name)| copy.rename_to(&name));
    renamed.map(|()| true).inspect_err(|_| names.iter().rev().for_each(|name| _ = fs::remove_file(name)))
}
