//! All that has arrived for one fetch, in one growing file. That file is in `http.resumeDir` while
//! that folder will have it, and has no name otherwise.

use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::hint::resume_hint;
use super::partial_folder::{EarlierFile, PartialFolder, RETENTION, count_refusal};
use crate::base::error::{Context, Error, Result, describe};
use crate::base::spool::{READ_BACK, Spool};
use crate::base::{console, shutdown};
use crate::git::repository::{object_folder, spool_beside_objects};
use crate::os::files::{self, FileId};
use crate::store::ClaimedFile;

const WORTH_KEEPING: u64 = 256 << 10;
const MOST_UNWRITTEN: usize = 16 << 10;
const ROOM_CHECKS: std::ops::Range<u64> = 64 << 10..16 << 20;
/// Our copy must never be what fills a disk. It leaves an eighth of its size free, within these bounds.
const LEFT_FREE: std::ops::Range<u64> = 2 << 20..64 << 20;

/// Dropping it leaves a kept file for a later run.
pub struct PartialPack {
    bytes: Spool,
    /// Where the first pack begins.
    start: u64,
    place: Place,
    next_room_check: u64,
    earlier: Option<Earlier>,
}

enum Place {
    /// Too small so far to be worth a file.
    DueIn(PartialFolder),
    Kept(PartialFolder, PathBuf),
    Nameless,
}

/// How an earlier run had left it.
struct Earlier {
    length: u64,
    modified: SystemTime,
    /// The file that this is a copy of, if that is ours to remove.
    original: Option<PathBuf>,
    is_spared: bool,
}

impl PartialPack {
    /// An empty one, which gets a file in `folder` once it is worth keeping. Without a folder it ends with the run.
    pub fn new(folder: Option<PartialFolder>) -> Self {
        let mut bytes = spool_beside_objects();
        bytes.append(&folder.as_ref().map(PartialFolder::header).unwrap_or_default());
        let place = folder.map_or(Place::Nameless, Place::DueIn);
        Self { start: bytes.len(), bytes, place, next_room_check: WORTH_KEEPING, earlier: None }
    }

    /// The largest that an earlier run has left and that nobody is using. This claims it, or copies one that we may
    /// not add to, and sets the hint that a signal prints.
    pub fn left_in(folder: &PartialFolder) -> Option<Self> {
        let EarlierFile { claimed, header_size, modified, is_writable, is_removable } =
            folder.left_by_earlier_run()?;
        let ClaimedFile { file, path } = claimed;
        let bytes = Spool::over(file, &path).ok()?;
        let mut partial = Self::new(Some(folder.clone()));
        let original = (is_removable && !is_writable).then(|| path.clone());
        if is_writable {
            (partial.bytes, partial.start, partial.place) =
                (bytes, header_size, Place::Kept(folder.clone(), path));
            shutdown::set_exit_hint(Some(&resume_hint(false)));
        } else if let Err(why) = copy(bytes.reader_from(header_size), |piece| partial.append(piece, 0)) {
            console::warning(format_args!("cannot use '{}' from an earlier run: {why}", path.display()));
            partial.discard();
            return None;
        }
        partial.earlier = Some(Earlier { length: partial.end(), modified, original, is_spared: false });
        Some(partial)
    }

    /// With the file's header, so the packs lie between [`Self::start`] and [`Self::end`].
    pub fn bytes(&self) -> &Spool {
        &self.bytes
    }

    /// The offset in [`Self::bytes`] of the first pack.
    pub fn start(&self) -> u64 {
        self.start
    }

    /// The offset in [`Self::bytes`] at which the next bytes will go.
    pub fn end(&self) -> u64 {
        self.bytes.len()
    }

    /// Whether a later run would find any of it.
    pub fn is_kept(&self) -> bool {
        matches!(self.place, Place::Kept(..)) && self.end() > self.start
    }

    /// Whether git's end matters to it: see [`Self::note_stored`].
    pub fn outlives_run(&self) -> bool {
        self.is_kept() || self.earlier.is_some()
    }

    /// The bytes are there even after an error, which says that no disk will take more and still have room
    /// `for_git`. If the folder will not have it, this warns and goes on in a file without a name.
    pub fn append(&mut self, data: &[u8], for_git: u64) -> Result<()> {
        self.bytes.append(data);
        let is_check_due = self.end() >= self.next_room_check;
        if is_check_due {
            self.keep();
        }
        let mut room = u64::MAX;
        if let Place::Kept(folder, _) = &self.place {
            if self.bytes.unwritten() >= MOST_UNWRITTEN {
                self.bytes.spill();
            }
            let mut health = self.bytes.check_disk();
            if is_check_due {
                folder.store.make_room();
                let found = self.room_in(&folder.store.folder, 0).map(|found| room = found);
                health = health.and(found).and(check_size(self.end()));
            }
            match health {
                // A move would only fill that disk further.
                Err(why) if self.end() <= RETENTION.most_bytes && self.is_beside_objects() => {
                    return Err(why);
                }
                Err(why) => {
                    self.room_beside_objects(self.end() + for_git)?;
                    self.leave_folder(&why, self.end())?
                }
                Ok(()) => {}
            }
        }
        if is_check_due {
            if self.is_beside_objects() {
                room = room.min(self.room_beside_objects(for_git)?);
            }
            // Git writes as much as we do, and others write too.
            self.next_room_check = self.end() + (room / 4).clamp(ROOM_CHECKS.start, ROOM_CHECKS.end);
        }
        self.bytes.check_disk()
    }

    fn is_beside_objects(&self) -> bool {
        let Place::Kept(folder, _) = &self.place else {
            return true;
        };
        let objects = object_folder().and_then(|objects| FileId::of(&objects).ok());
        objects
            .zip(FileId::of(&folder.store.folder).ok())
            .is_some_and(|(one, other)| one.is_on_disk_of(other))
    }

    fn room_beside_objects(&self, needed: u64) -> Result<u64> {
        object_folder().map_or(Ok(u64::MAX), |objects| self.room_in(&objects, needed))
    }

    /// What the disk of `folder` can take beyond `needed`.
    fn room_in(&self, folder: &Path, needed: u64) -> Result<u64> {
        let needed = needed + (self.end() / 8).clamp(LEFT_FREE.start, LEFT_FREE.end);
        files::free_space(folder).unwrap_or(u64::MAX).checked_sub(needed).ok_or_else(|| {
            Error::new(format!("the disk of '{}' is nearly full", folder.display()))
                .hint("free some space there")
        })
    }

    /// Says whether this stands in the way of git's writing `bytes` more. If so it warns, and is no longer kept.
    pub fn give_way_if_short_of(&mut self, bytes: u64) -> bool {
        let is_on_disk = self.end() > self.bytes.unwritten() as u64 && self.is_beside_objects();
        let Some(why) = self.room_beside_objects(bytes + bytes / 4).err().filter(|_| is_on_disk) else {
            return false;
        };
        console::warning(format_args!("{why}, so the copy of the pack gives way to git's"));
        self.remove_file();
        true
    }

    /// Frees the disk that the bytes before `end` take, where the system can. They must not be read again.
    pub fn release_before(&mut self, end: u64) {
        self.bytes.release_before(end);
    }

    /// Puts all that there is in the folder, however little.
    pub fn keep_all(&mut self) {
        if self.end() > self.start {
            self.keep();
        }
        self.flush();
    }

    /// Writes out what is still in memory, if this is kept.
    pub fn flush(&mut self) {
        if self.is_kept() {
            self.bytes.spill();
        }
    }

    fn keep(&mut self) {
        let Place::DueIn(folder) = &self.place else {
            return;
        };
        let folder = folder.clone();
        self.place = Place::Nameless;
        let created = folder.create().map_err(|error| Error::new(describe(&error)));
        match created.and_then(|ClaimedFile { file, path }| Ok((Spool::over(file, &path)?, path))) {
            Ok((mut kept, path)) => {
                if io::copy(&mut self.bytes.reader(), &mut kept).is_ok() {
                    self.bytes = kept;
                    self.place = Place::Kept(folder, path);
                    shutdown::set_exit_hint(Some(&resume_hint(false)));
                }
            }
            Err(why) => warn_of_not_keeping(&folder, &why),
        }
    }

    /// Goes on beside the objects, with the first `length` bytes.
    fn leave_folder(&mut self, why: &Error, length: u64) -> Result<()> {
        let mut moved = spool_beside_objects();
        copy(self.bytes.reader().take(length), |piece| {
            moved.append(piece);
            moved.check_disk()
        })?;
        self.bytes = moved;
        if let Place::Kept(folder, _) = &self.place {
            warn_of_not_keeping(folder, why);
        }
        self.remove_file();
        Ok(())
    }

    /// `end` is an offset in [`Self::bytes`], and not below [`Self::start`]. If the kept file cannot be shortened,
    /// this warns and goes on without it.
    pub fn truncate(&mut self, end: u64) -> Result<()> {
        self.earlier.iter_mut().for_each(|earlier| earlier.length = earlier.length.min(end));
        match self.bytes.truncate(end) {
            Err(why) if self.is_kept() => self.leave_folder(&why, end),
            outcome => outcome,
        }
    }

    /// What an earlier run has left is another fetch's, and is to stay when this one succeeds.
    pub fn spare(&mut self) {
        self.earlier.iter_mut().for_each(|earlier| earlier.is_spared = true);
    }

    /// Git has the pack, so this goes, unless it is spared. Then it is left as it was, and expires as it would have.
    pub fn note_stored(mut self) {
        let is_fresh =
            |earlier: &Earlier| !earlier.modified.elapsed().is_ok_and(|age| age > RETENTION.longest_kept);
        let Some(earlier) = self.earlier.take_if(|earlier| earlier.is_spared && is_fresh(earlier)) else {
            return self.discard();
        };
        shutdown::set_exit_hint(None);
        if self.truncate(earlier.length).is_ok() {
            self.bytes.set_modified(earlier.modified);
        }
        earlier
            .original
            .into_iter()
            .filter(|_| self.is_kept())
            .for_each(|path| _ = std::fs::remove_file(path));
    }

    /// Git has had the whole pack, and has not stored it. It may have been killed, so this stays; but not for ever,
    /// or a pack that git always refuses would stand in the way of every later run.
    pub fn note_not_stored(mut self) {
        if matches!(&self.place, Place::Kept(_, path) if !count_refusal(path)) {
            self.discard();
        }
    }

    /// Forgets all that has arrived, and keeps nothing more for a later run.
    pub fn discard(&mut self) {
        self.remove_file();
        let earlier = std::mem::replace(self, Self::new(None)).earlier;
        earlier
            .and_then(|earlier| earlier.original)
            .into_iter()
            .for_each(|path| _ = std::fs::remove_file(path));
    }

    fn remove_file(&mut self) {
        if let Place::Kept(_, path) = std::mem::replace(&mut self.place, Place::Nameless) {
            shutdown::set_exit_hint(None);
            let _ = std::fs::remove_file(path);
        }
    }
}

impl AsRef<Spool> for PartialPack {
    fn as_ref(&self) -> &Spool {
        &self.bytes
    }
}

/// In pieces, so that a full disk is noticed before memory is full too.
fn copy(mut from: impl Read, mut take: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
    let mut piece = vec![0; 128 << 10];
    loop {
        match from.read(&mut piece).context(READ_BACK)? {
            0 => return Ok(()),
            count => take(&piece[..count])?,
        }
    }
}

fn check_size(size: u64) -> Result<()> {
    if size > RETENTION.most_bytes { Err(Error::new("it is over the folder's size limit")) } else { Ok(()) }
}

fn warn_of_not_keeping(folder: &PartialFolder, why: &Error) {
    let folder = folder.store.folder.display();
    console::warning(format_args!(
        "the pack is not kept in '{folder}' (http.resumeDir) for a later run: {why}"
    ));
}
