//! Files that outlive a run: their keys, locks, expiry and quota. What is in them is their owners' business.
//!
//! A store is one flat folder, which may also hold files that are none of ours. A run claims each file that it
//! uses, and nothing here removes a file that is claimed.

use std::cmp::Reverse;
use std::fmt;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bstr::ByteSlice;

use crate::git::hasher::QuickHasher;
use crate::git::object::HashKind;
use crate::os::files::{self, Access};
use crate::os::locks::{claim_file, is_claimed};

const KEY_DIGITS: usize = 32;
/// A CI cache may restore a file with any time, and the job that wants it may not be the first to run.
const GRACE_FOR_RESTORED: Duration = Duration::from_secs(6 * 3600);

/// What one kind of store holds, and how much of it may stay.
pub struct Retention {
    pub names: Names,
    /// Counted from a file's last change.
    pub longest_kept: Duration,
    /// For all of its files together. Only [`Store::make_room`] enforces it.
    pub most_bytes: u64,
}

/// Which files in a folder are a store's.
pub enum Names {
    /// `KEY-RANDOM` and then this suffix, so that runs at once each have their own, in a folder that the user may name.
    Keyed(&'static str),
    /// All, in a folder that is ours alone.
    Any,
}

/// A folder and its rules. The folder need not exist.
#[derive(Clone)]
pub struct Store {
    pub folder: PathBuf,
    retention: &'static Retention,
}

/// Stands for an identity in a file's name, without giving it away.
#[derive(Clone)]
pub struct Key(String);

/// As it was when the folder was listed.
pub struct StoredFile {
    pub path: PathBuf,
    pub size: u64,
    /// Since its last change.
    pub age: Duration,
    /// Since it was put here or changed, which for a restored file may be much less.
    since_touched: Duration,
    pub is_ours: bool,
}

/// Ours alone until `file` is closed.
pub struct ClaimedFile {
    pub file: File,
    pub path: PathBuf,
}

impl Key {
    /// Later runs find their files by it, so how it is made must not change.
    pub fn of(identity: &[u8]) -> Self {
        let mut hasher = QuickHasher::new(HashKind::Sha256);
        hasher.update(identity);
        Self(hasher.finish().to_hex_with_len(KEY_DIGITS).to_string())
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl Store {
    /// Touches nothing on disk.
    pub fn new(folder: PathBuf, retention: &'static Retention) -> Self {
        Self { folder, retention }
    }

    /// A new empty file that only this user can read. Makes the folder, and room in it, first.
    pub fn create(&self, key: &Key) -> io::Result<ClaimedFile> {
        files::create_private_folders(&self.folder)?;
        self.make_room();
        let suffix = if let Names::Keyed(suffix) = self.retention.names { suffix } else { "" };
        let path = self.folder.join(format!("{}-{:016x}{suffix}", key.0, getrandom::u64()?));
        let file = files::create_new(&path, Access::Private)?;
        claim_file(&file).inspect_err(|_| drop(fs::remove_file(&path)))?;
        Ok(ClaimedFile { file, path })
    }

    /// The files under `key`, of any age and owner, largest first.
    pub fn find(&self, key: &Key) -> Vec<StoredFile> {
        let mut found =
            Vec::from_iter(self.all().filter(|one| name_of(&one.path).starts_with(key.0.as_bytes())));
        found.sort_by_key(|one| Reverse(one.size));
        found
    }

    /// Every file of this user's in the store, in use or not. A folder that cannot be read counts as empty.
    pub fn list(&self) -> Vec<StoredFile> {
        self.all().filter(|one| one.is_ours).collect()
    }

    fn all(&self) -> impl Iterator<Item = StoredFile> {
        let describe = |entry: fs::DirEntry| {
            let (path, state) = (entry.path(), fs::symlink_metadata(entry.path()).ok()?);
            let age = state.modified().ok()?.elapsed().unwrap_or_default();
            (self.retention.names.cover(name_of(&path)) && state.is_file()).then(|| StoredFile {
                size: state.len(),
                age,
                since_touched: files::time_since_touched(&state),
                is_ours: files::is_ours(&path),
                path,
            })
        };
        fs::read_dir(&self.folder).into_iter().flatten().flatten().filter_map(describe)
    }

    /// Removes the files that have expired, and then the oldest until the rest fit the quota.
    pub fn make_room(&self) {
        self.make_room_sparing(GRACE_FOR_RESTORED);
    }

    fn make_room_sparing(&self, grace: Duration) {
        let mut found = self.list();
        found.sort_by_key(|one| Reverse(one.age));
        let mut total: u64 = found.iter().map(|one| one.size).sum();
        for one in found {
            let has_expired = one.age >= self.retention.longest_kept && one.since_touched >= grace;
            if (has_expired || total > self.retention.most_bytes) && one.remove() {
                total -= one.size;
            }
        }
    }
}

impl Names {
    fn cover(&self, name: &[u8]) -> bool {
        let Self::Keyed(suffix) = self else {
            return true;
        };
        let fields = name.strip_suffix(suffix.as_bytes()).and_then(|stem| stem.split_once_str("-"));
        fields.is_some_and(|(key, random)| {
            key.len() == KEY_DIGITS && key.iter().chain(random).all(u8::is_ascii_hexdigit)
        })
    }
}

impl StoredFile {
    /// `None` if another run has it. Also says whether it can be written to: only a file of this user's can, and it is
    /// made private first, since a CI cache may have restored it with any mode.
    pub fn claim(&self) -> io::Result<Option<(ClaimedFile, bool)>> {
        let path = self.path.clone();
        let mut file = File::open(&path)?;
        let mut is_writable = false;
        if self.is_ours
            && files::make_private(&path).is_ok()
            && let Ok(writable) = File::options().read(true).write(true).open(&path)
        {
            (file, is_writable) = (writable, true);
        }
        Ok(claim_file(&file).is_ok().then_some((ClaimedFile { file, path }, is_writable)))
    }

    /// Says whether it is gone. One that a run is using stays.
    pub fn remove(&self) -> bool {
        // Where no file can be claimed, none is in use.
        let claim = self.claim().ok().flatten();
        (claim.is_some() || !is_claimed(&self.path)) && fs::remove_file(&self.path).is_ok()
    }
}

/// Removes `folder` and all below it, but for its `spared` entries and the files that runs are using. Returns the latter.
pub fn remove_unclaimed(folder: &Path, spared: &[PathBuf]) -> io::Result<Vec<PathBuf>> {
    let mut left = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let (path, kind) = (entry.path(), entry.file_type()?);
        if spared.contains(&path) {
            continue;
        } else if kind.is_dir() {
            left.extend(remove_unclaimed(&path, &[])?);
        } else if kind.is_file() && is_claimed(&path) {
            left.push(path);
        } else {
            // A run that has just ended may have removed it.
            fs::remove_file(&path)
                .or_else(|error| if path.symlink_metadata().is_ok() { Err(error) } else { Ok(()) })?;
        }
    }
    if left.is_empty() && spared.is_empty() {
        fs::remove_dir(folder)?;
    }
    Ok(left)
}

fn name_of(path: &Path) -> &[u8] {
    path.file_name().unwrap_or_default().as_encoded_bytes()
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::time::SystemTime;

    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);
    static RETENTION: Retention =
        Retention { names: Names::Keyed(".x"), longest_kept: Duration::from_secs(36_000), most_bytes: 100 };

    /// Returns the claim on it.
    fn add(store: &Store, key: &str, size: usize, hours: u32) -> ClaimedFile {
        let mut claimed = store.create(&Key::of(key.as_bytes())).unwrap();
        claimed.file.write_all(&vec![0; size]).unwrap();
        claimed.file.set_modified(SystemTime::now() - HOUR * hours).unwrap();
        claimed
    }

    fn sizes(store: &Store) -> Vec<u64> {
        let mut sizes = Vec::from_iter(store.list().iter().map(|one| one.size));
        sizes.sort_unstable();
        sizes
    }

    #[test]
    fn a_key_yields_its_own_files_that_are_unused_largest_first() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::new(folder.path().join("store"), &RETENTION);
        let _in_use = add(&store, "a", 9, 0);
        for (key, size, hours) in [("a", 1, 0), ("a", 3, 9), ("b", 4, 0), ("a", 5, 11)] {
            add(&store, key, size, hours);
        }
        let claimed = store.find(&Key::of(b"a")).into_iter().filter(|one| one.claim().unwrap().is_some());
        assert_eq!(Vec::from_iter(claimed.map(|one| one.size)), [5, 3, 1]);
    }

    #[test]
    fn an_old_time_does_not_expire_a_file_that_has_just_been_restored() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::new(folder.path().into(), &RETENTION);
        add(&store, "a", 1, 99);
        store.make_room();
        assert_eq!(sizes(&store), [1]);
        store.make_room_sparing(Duration::ZERO);
        assert!(sizes(&store).is_empty());
    }

    #[test]
    fn room_is_made_from_the_expired_and_the_oldest_but_never_from_the_claimed_or_from_strangers() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::new(folder.path().into(), &RETENTION);
        fs::write(folder.path().join("notes-1.x"), [0; 500]).unwrap();
        let in_use = add(&store, "a", 2, 20);
        for (size, hours) in [(1, 11), (40, 3), (50, 1), (30, 2)] {
            add(&store, "a", size, hours);
        }
        store.make_room_sparing(Duration::ZERO);
        assert_eq!((sizes(&store), folder.path().join("notes-1.x").exists()), (vec![2, 30, 50], true));
        assert_eq!(remove_unclaimed(folder.path(), &[]).unwrap(), std::slice::from_ref(&in_use.path));
        assert_eq!(sizes(&store), [2]);
        drop(in_use);
        assert!(remove_unclaimed(folder.path(), &[]).unwrap().is_empty() && !folder.path().exists());
    }
}
