//! All that has arrived for one fetch, in one growing file. That file is in `http.resumeDir` while
//! that folder will have it, and has no name otherwise.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::partial_folder::{PartialFolder, RETENTION};
use crate::base::error::{Context, Error, Result, describe};
use crate::base::spool::{READ_BACK, Spool};
use crate::base::{console, shutdown};
use crate::git::repository::object_folder;
use crate::os::files::{self, FileId};
use crate::store::ClaimedFile;

/// For a run that ends while a partial pack is kept.
pub const RESUME_HINT: &str =
    "what has arrived is kept; running the same command again will carry on from there";
const WORTH_KEEPING: u64 = 256 << 10;
const MOST_UNWRITTEN: usize = 16 << 10;
const CHECK_ROOM_EVERY: u64 = 16 << 20;
/// Our copy must never be what fills the disk that git is writing to.
const LEAST_FREE: u64 = 64 << 20;

/// Dropping it leaves a kept file for a later run; only [`Self::discard`] removes that.
pub struct PartialPack {
    bytes: Spool,
    /// Where the first pack begins.
    start: u64,
    place: Place,
    room_checked_at: u64,
}

enum Place {
    /// Too small so far to be worth a file.
    DueIn(PartialFolder),
    Kept(PartialFolder, PathBuf),
    Nameless,
}

impl PartialPack {
    /// An empty one, which gets a file in `folder` once it is worth keeping. Without a folder it ends with the run.
    pub fn new(folder: Option<PartialFolder>) -> Self {
        let mut bytes = nameless();
        bytes.append(&folder.as_ref().map(PartialFolder::header).unwrap_or_default());
        Self {
            start: bytes.len(),
            bytes,
            place: folder.map_or(Place::Nameless, Place::DueIn),
            room_checked_at: 0,
        }
    }

    /// The largest that an earlier run has left and that nobody is using. This claims it, and sets the hint that a
    /// signal prints.
    pub fn left_in(folder: &PartialFolder) -> Option<Self> {
        let (ClaimedFile { file, path }, start) = folder.left_by_earlier_runs().next()?;
        // A CI cache may have been restored with looser modes.
        let _ = files::make_private(&file);
        let bytes = Spool::over(file, &path).ok()?;
        shutdown::set_exit_hint(Some(RESUME_HINT));
        Some(Self { bytes, start, place: Place::Kept(folder.clone(), path), room_checked_at: 0 })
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

    /// The bytes are there even after an error, which says that no disk will take more.
    /// If the folder will not have it, this warns and goes on in a file without a name.
    pub fn append(&mut self, data: &[u8]) -> Result<()> {
        self.bytes.append(data);
        if self.end() >= WORTH_KEEPING {
            self.keep();
        }
        let is_check_due = self.end() >= self.room_checked_at + CHECK_ROOM_EVERY;
        if is_check_due {
            self.room_checked_at = self.end();
        }
        if let Place::Kept(folder, _) = &self.place {
            if self.bytes.unwritten() >= MOST_UNWRITTEN {
                self.bytes.spill();
            }
            let mut health = self.bytes.check_disk();
            if is_check_due {
                folder.store.make_room();
                health = health.and(check_room(&folder.store.folder)).and(check_size(self.end()));
            }
            match health {
                // A move would only fill that disk further.
                Err(why)
                    if self.end() <= RETENTION.most_bytes
                        && shares_disk_with_objects(&folder.store.folder) =>
                {
                    return Err(why);
                }
                Err(why) => self.leave_folder(&why, self.end())?,
                Ok(()) => {}
            }
        }
        if is_check_due && let (Place::Nameless, Some(objects)) = (&self.place, object_folder()) {
            check_room(&objects)?;
        }
        self.bytes.check_disk()
    }

    /// Puts all that there is in the folder, however little.
    pub fn keep_all(&mut self) {
        if self.end() > self.start {
            self.keep();
        }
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
                    shutdown::set_exit_hint(Some(RESUME_HINT));
                }
            }
            Err(why) => warn_of_not_keeping(&folder, &why),
        }
    }

    /// Goes on beside the objects, with the first `length` bytes.
    fn leave_folder(&mut self, why: &Error, length: u64) -> Result<()> {
        let mut moved = nameless();
        let mut old = self.bytes.reader().take(length);
        // In pieces, so that a second full disk is noticed before memory is full too.
        while io::copy(&mut old.by_ref().take(1 << 20), &mut moved).context(READ_BACK)? > 0 {
            moved.check_disk()?;
        }
        self.bytes = moved;
        if let Place::Kept(folder, path) = std::mem::replace(&mut self.place, Place::Nameless) {
            warn_of_not_keeping(&folder, why);
            shutdown::set_exit_hint(None);
            let _ = std::fs::remove_file(path);
        }
        Ok(())
    }

    /// `end` is an offset in [`Self::bytes`], and not below [`Self::start`]. If the kept file cannot be shortened,
    /// this warns and goes on without it.
    pub fn truncate(&mut self, end: u64) -> Result<()> {
        match self.bytes.truncate(end) {
            Err(why) if self.is_kept() => self.leave_folder(&why, end),
            outcome => outcome,
        }
    }

    /// Forgets all that has arrived, and keeps nothing more for a later run. If this one had a file, any other
    /// partial pack of this fetch that nobody is using goes too.
    pub fn discard(&mut self) {
        shutdown::set_exit_hint(None);
        if let Place::Kept(folder, path) = std::mem::replace(self, Self::new(None)).place {
            let _ = std::fs::remove_file(path);
            for (claimed, _) in folder.left_by_earlier_runs() {
                let _ = std::fs::remove_file(&claimed.path);
            }
        }
    }
}

impl AsRef<Spool> for PartialPack {
    fn as_ref(&self) -> &Spool {
        &self.bytes
    }
}

/// Beside the objects, where there must be room for a pack in any case.
fn nameless() -> Spool {
    object_folder().map_or_else(Spool::new, Spool::in_folder)
}

fn shares_disk_with_objects(folder: &Path) -> bool {
    let objects = object_folder().and_then(|objects| FileId::of(&objects).ok());
    objects.zip(FileId::of(folder).ok()).is_some_and(|(objects, folder)| objects.is_on_disk_of(folder))
}

fn check_room(folder: &Path) -> Result<()> {
    match files::free_space(folder) {
        Some(free) if free < LEAST_FREE => {
            Err(Error::new(format!("the disk of '{}' is nearly full", folder.display()))
                .hint("free some space there"))
        }
        _ => Ok(()),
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
