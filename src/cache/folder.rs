//! The cache's folder: finding entries, publishing them, and keeping them within their size.

use std::cmp::Reverse;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use super::cached_pack::CachedPack;
use super::entry::{BadManifest, Contents, MANIFEST, Manifest};
use super::shape::Shape;
use crate::base::error::{Context, Result, fail};
use crate::base::progress::size;
use crate::base::shutdown::TemporaryPath;
use crate::git::object::{HashKind, hash_name};
use crate::git::repository::{SCRATCH_PREFIX, clear_abandoned_scratch};
use crate::os::files;
use crate::store::Key;

/// A run removes its own leftovers, so what is this old and no workspace was left by a killed one.
const LEFTOVER_AFTER: Duration = Duration::from_secs(3600);

/// Whom an entry is for. One that served two would let one's server name what only the other may have.
#[derive(Clone)]
pub struct Owner {
    key: String,
    /// To show.
    url: String,
}

/// The folder need not exist, and may also hold what is none of ours.
#[derive(Clone)]
pub struct CacheFolder {
    pub path: PathBuf,
}

/// A folder named `KEY.SHAPE.GENERATION`, as it was when it was listed.
pub struct ListedEntry {
    pub path: PathBuf,
    key: String,
    /// As its name has it, since a later release may know more.
    pub shape: String,
    generation: String,
}

impl Owner {
    /// `url` may hold a token, so only `shown` is kept.
    pub fn new(url: &str, shown: String, login_name: &[u8], hash: HashKind) -> Self {
        let identity = [url.as_bytes(), b"\n", hash_name(hash).as_bytes(), b"\n", login_name].concat();
        Self { key: Key::of(&identity).to_string(), url: shown }
    }

    /// How the names of its files for `shape` begin.
    pub(super) fn name(&self, shape: Shape) -> String {
        format!("{}.{}", self.key, shape.name())
    }
}

impl ListedEntry {
    fn at(path: PathBuf) -> Option<Self> {
        let [key, shape, generation] =
            <[&str; 3]>::try_from(Vec::from_iter(path.file_name()?.to_str()?.split('.'))).ok()?;
        let is_ours = is_hex(key) && is_hex(generation) && files::is_ours(&path) && !path.is_symlink();
        is_ours.then(|| Self {
            key: key.into(),
            shape: shape.into(),
            generation: generation.into(),
            path: path.clone(),
        })
    }

    pub(super) fn manifest(&self) -> Result<Manifest, BadManifest> {
        let manifest = Manifest::parse(&fs::read(self.path.join(MANIFEST)).unwrap_or_default())?;
        if manifest.name == format!("{}.{}", self.key, self.shape) {
            Ok(manifest)
        } else {
            Err(BadManifest::Damaged)
        }
    }

    /// `None` if this release cannot read the entry.
    pub fn url(&self) -> Option<String> {
        Some(self.manifest().ok()?.url)
    }

    pub fn size(&self) -> u64 {
        let files = fs::read_dir(&self.path).into_iter().flatten().flatten();
        files.filter_map(|file| Some(file.metadata().ok()?.len())).sum()
    }

    pub fn time_since_use(&self) -> Duration {
        age(&self.path.join(MANIFEST))
    }

    /// Also closes it to others, since a CI cache may have restored it with any mode.
    pub(super) fn note_use(&self) {
        let _ = files::close_folder(&self.path);
        let _ = files::touch(&self.path.join(MANIFEST));
    }

    /// Says whether it is gone. A run that is using it has links of its own to its packs.
    pub fn remove(&self) -> bool {
        drop(self.withdraw());
        !self.path.exists()
    }

    /// Takes it out of sight at once, so that no reader finds a part of it. Dropping the result removes it.
    fn withdraw(&self) -> Option<TemporaryPath> {
        let rename = |trash: &Path| fs::rename(&self.path, trash);
        Some(TemporaryPath::create(self.path.parent()?, SCRATCH_PREFIX, rename).ok()?.0)
    }
}

impl CacheFolder {
    /// Every entry of this user's, the newest first.
    pub fn list(&self) -> Vec<ListedEntry> {
        let mut entries = Vec::from_iter(self.paths().filter_map(ListedEntry::at));
        entries.sort_by(|one, other| other.generation.cmp(&one.generation));
        entries
    }

    fn paths(&self) -> impl Iterator<Item = PathBuf> + use<> {
        fs::read_dir(&self.path).into_iter().flatten().flatten().map(|entry| entry.path())
    }

    /// The newest of each shape that seeds `wanted`.
    pub(super) fn seeds(&self, owner: &Owner, wanted: Shape) -> Vec<(Shape, ListedEntry)> {
        let mut seeds: Vec<(Shape, ListedEntry)> = Vec::new();
        for entry in self.list().into_iter().filter(|entry| entry.key == owner.key) {
            let shape = Shape::from_name(&entry.shape);
            let is_new = |shape: &Shape| shape.seeds(wanted) && seeds.iter().all(|(seen, _)| seen != shape);
            seeds.extend(shape.filter(is_new).map(|shape| (shape, entry)));
        }
        seeds
    }

    /// Makes `contents`, whose packs are in `from`, the entry of `shape`. Older ones go, and then the least recently
    /// used until all fit `most_bytes`. It returns those older ones, which some systems remove only once no pack of
    /// theirs is open.
    pub(super) fn publish(
        &self,
        owner: &Owner,
        shape: Shape,
        contents: &Contents,
        from: &Path,
        most_bytes: u64,
    ) -> Result<Vec<TemporaryPath>> {
        let name = owner.name(shape);
        let manifest = Manifest { name: name.clone(), url: owner.url.clone(), contents: contents.clone() };
        let assemble = || -> io::Result<(TemporaryPath, u64)> {
            let (folder, text) = (TemporaryPath::folder(&self.path, SCRATCH_PREFIX)?, manifest.encode());
            let bytes = link_packs(contents, from, folder.path())? + text.len() as u64;
            fs::write(folder.path().join(MANIFEST), text).map(|()| (folder, bytes))
        };
        let (folder, bytes) = assemble().context("cannot write an entry")?;
        if bytes > most_bytes {
            fail!("its {} are more than http.cacheSize", size(bytes));
        }
        let older = Vec::from_iter(
            self.list().into_iter().filter(|old| format!("{}.{}", old.key, old.shape) == name),
        );
        let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        let path = self.path.join(format!("{name}.{time:016x}{:016x}", fastrand::u64(..)));
        folder.rename_to(&path).context("cannot write an entry")?;
        let older = older.iter().filter(|old| old.manifest() != Err(BadManifest::Later));
        let replaced = older.filter_map(ListedEntry::withdraw).collect();
        self.make_room(most_bytes);
        Ok(replaced)
    }

    pub(super) fn make_room(&self, most_bytes: u64) {
        let mut entries = Vec::from_iter(self.list().into_iter().map(|entry| (entry.size(), entry)));
        entries.sort_by_cached_key(|(_, entry)| Reverse(entry.time_since_use()));
        let mut total: u64 = entries.iter().map(|(size, _)| size).sum();
        for (size, entry) in entries {
            if total > most_bytes && entry.remove() {
                total -= size;
            }
        }
    }

    /// Removes what killed runs have left.
    pub fn clear_leftovers(&self) {
        clear_abandoned_scratch(&self.path);
        for path in self.paths().filter(|path| !path.join("HEAD").exists() && age(path) > LEFTOVER_AFTER) {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            if name.starts_with(SCRATCH_PREFIX) || is_lock(&name) {
                let _ = files::remove_all(&path);
            }
        }
    }
}

/// As a key and a generation are.
fn is_hex(text: &str) -> bool {
    text.len() == 32 && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

fn is_lock(name: &str) -> bool {
    let [key, shape, last] = Vec::from_iter(name.split('.'))[..] else {
        return false;
    };
    let number = last.strip_prefix("lock-").and_then(|number| number.parse::<u32>().ok());
    is_hex(key) && Shape::from_name(shape).is_some() && number.is_some()
}

fn age(path: &Path) -> Duration {
    path.metadata()
        .and_then(|state| state.modified())
        .map_or(Duration::MAX, |time| time.elapsed().unwrap_or_default())
}

/// Gives `to` the packs of `contents` that it lacks, by hard links where there are any. Returns the size of all.
pub(super) fn link_packs(contents: &Contents, from: &Path, to: &Path) -> io::Result<u64> {
    let mut bytes = 0;
    for name in
        contents.packs.iter().flat_map(|pack| ["pack", "idx"].map(|kind| CachedPack::file_name(*pack, kind)))
    {
        let (from, to) = (from.join(&name), to.join(&name));
        if !to.exists() {
            fs::hard_link(&from, &to).or_else(|_| fs::copy(&from, &to).map(drop))?;
        }
        bytes += to.metadata()?.len();
    }
    Ok(bytes)
}
