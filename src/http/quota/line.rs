//! A line in which commands wait, in the order of their coming. It is only for fairness: the limits hold without it.

use std::fs::{self, DirEntry, File};
use std::io;
use std::time::{Duration, Instant, SystemTime};

use super::folder::HostFiles;
use crate::base::console;
use crate::base::shutdown::TemporaryPath;
use crate::os::files::Access;

const SHORTEST_PAUSE: Duration = Duration::from_millis(4);
/// A ticket is renewed after each pause.
pub const LONGEST_PAUSE: Duration = Duration::from_millis(200);
/// Then its command is taken for killed or stopped, and is passed over. One that wakes up has its place again.
const STALE_AFTER: Duration = Duration::from_secs(1);
const REMOVE_AFTER: Duration = Duration::from_secs(600);
const EXPLAIN_AFTER: Duration = Duration::from_secs(10);

/// One request's place in a line. Dropping it leaves the line.
pub struct Waiter<'a> {
    files: &'a HostFiles,
    /// How the names of this line's tickets begin.
    line: String,
    /// Taken only if there is any waiting to do.
    ticket: Option<(TemporaryPath, File)>,
    came: Instant,
    /// The setting to name after a long wait, until that is done.
    setting: Option<&'static str>,
}

impl<'a> Waiter<'a> {
    pub fn new(files: &'a HostFiles, line: &str, setting: &'static str) -> Self {
        Self { files, line: files.name(line), ticket: None, came: Instant::now(), setting: Some(setting) }
    }

    /// How many have come earlier and still wait, but no more than `most`.
    pub fn ahead(&self, most: usize) -> io::Result<usize> {
        let own = self.ticket.as_ref().and_then(|(ticket, _)| ticket.path().file_name());
        let is_earlier = |entry: &DirEntry| {
            let name = entry.file_name();
            name.as_encoded_bytes().starts_with(self.line.as_bytes()) && own.is_none_or(|own| *name < *own)
        };
        Ok(fs::read_dir(&self.files.folder)?.flatten().filter(is_earlier).filter(is_fresh).take(most).count())
    }

    /// Shows that we wait, or still do.
    pub fn renew(&mut self) -> io::Result<()> {
        match &self.ticket {
            Some((_, file)) => file.set_modified(SystemTime::now())?,
            None => {
                let prefix = format!("{}{:020}-", self.line, microseconds_now());
                self.ticket = Some(TemporaryPath::file(&self.files.folder, &prefix, Access::Private)?);
            }
        }
        Ok(())
    }

    /// Sleeps for `time`, or until it is time to show that we still wait.
    pub async fn pause(&mut self, time: Duration) -> io::Result<()> {
        self.renew()?;
        if let Some(setting) = self.setting.take_if(|_| self.came.elapsed() > EXPLAIN_AFTER) {
            console::line(format_args!("Waiting for a turn under {setting}"));
        }
        tokio::time::sleep(time.min(LONGEST_PAUSE)).await;
        Ok(())
    }

    /// Like [`Self::pause`], for when it is not known how long to wait. Those near the front look most often.
    pub async fn pause_behind(&mut self, ahead: usize) -> io::Result<()> {
        self.pause(SHORTEST_PAUSE * (ahead.min(FAR_BACK) as u32 + 1)).await
    }
}

/// From this place on, a waiter's pause is the longest.
pub const FAR_BACK: usize = (LONGEST_PAUSE.as_millis() / SHORTEST_PAUSE.as_millis()) as usize;

/// It removes a ticket that has long been stale.
fn is_fresh(ticket: &DirEntry) -> bool {
    // A folder's own record of a file that is open may lag.
    let Ok(changed) = fs::metadata(ticket.path()).and_then(|state| state.modified()) else {
        return false;
    };
    // The clock may have been put back.
    let age = changed.elapsed().unwrap_or_else(|ahead| ahead.duration());
    if age > REMOVE_AFTER {
        let _ = fs::remove_file(ticket.path());
    }
    age < STALE_AFTER
}

/// By the wall clock, which is the one that containers share.
pub fn microseconds_now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_micros() as u64)
}
