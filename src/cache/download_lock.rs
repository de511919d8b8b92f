//! Lets one of many clones download while the others wait. It only saves bytes: no entry depends on it.

use std::fs::{self, File};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::{Duration, Instant, SystemTime};

use super::folder::{CacheFolder, Owner};
use super::shape::Shape;
use crate::base::{console, deadline, tally};
use crate::os::{files, locks};

const LOOK_EVERY: Duration = Duration::from_millis(20);
const HEARTBEAT_EVERY: Duration = Duration::from_millis(400);
/// A holder without a heartbeat for this long has been stopped.
const STOPPED_AFTER: Duration = Duration::from_secs(3);
/// Its heartbeat ends once nothing has arrived for this long, since its link may be dead where another's is not.
const LONGEST_SILENCE: Duration = Duration::from_secs(20);
/// Afterwards it has this long, and a second more for each MiB that git must go through. Its git may have been stopped.
const LOCAL_WORK: Duration = Duration::from_secs(4);

/// Free again once it is dropped, or the process has ended in any way.
pub struct DownloadLock {
    path: PathBuf,
    file: Arc<File>,
    /// How many seconds the heartbeat goes on after the last byte.
    allowance: Arc<AtomicU64>,
    _is_held: Sender<()>,
}

impl DownloadLock {
    /// Waits for whoever is downloading, and passes over one that is stuck. `None` where there are no locks, or once
    /// the deadline has passed.
    pub async fn take(folder: &CacheFolder, owner: &Owner, shape: Shape, mut explains: bool) -> Option<Self> {
        // A stopped process keeps its lock, so those who pass it over agree on the next.
        let (mut number, mut last_beat) = (0, None);
        while deadline::check().is_ok() {
            let path = folder.path.join(format!("{}.lock-{number}", owner.name(shape)));
            let file = files::open_shared(&path).ok()?;
            if locks::try_claim_file(&file).ok()? {
                // Its last holder may have removed it since we opened it.
                if files::is_at(&file, &path) {
                    return Self::hold(path, file).ok();
                }
                continue;
            }
            let beat = file.metadata().and_then(|state| state.modified()).ok()?;
            let (seen, since) = last_beat.get_or_insert((beat, Instant::now()));
            if *seen != beat {
                last_beat = None;
            } else if since.elapsed() > STOPPED_AFTER || beat.elapsed().is_ok_and(|age| age > LONGEST_SILENCE)
            {
                (number, last_beat) = (number + 1, None);
                continue;
            }
            if std::mem::take(&mut explains) {
                console::line("Waiting for another git, which is downloading the same repository");
            }
            tally::waiting(tokio::time::sleep(LOOK_EVERY)).await;
        }
        None
    }

    fn hold(path: PathBuf, file: File) -> io::Result<Self> {
        let (file, (is_held, release)) = (Arc::new(file), mpsc::channel());
        let allowance = Arc::new(AtomicU64::new(LONGEST_SILENCE.as_secs()));
        let lock = Self { path, file: file.clone(), allowance: allowance.clone(), _is_held: is_held };
        std::thread::Builder::new().spawn(move || {
            let mut last = (0, Instant::now());
            loop {
                let bytes = tally::update(|tally| tally.bytes_received);
                if bytes != last.0 {
                    last = (bytes, Instant::now());
                }
                if last.1.elapsed().as_secs() < allowance.load(Ordering::SeqCst) {
                    let _ = file.set_modified(SystemTime::now());
                }
                if release.recv_timeout(HEARTBEAT_EVERY) != Err(RecvTimeoutError::Timeout) {
                    return;
                }
            }
        })?;
        Ok(lock)
    }

    /// From now on, the others wait for as long as the work on packs of `size` may take.
    pub fn note_downloaded(&self, size: u64) {
        self.allowance.store(LOCAL_WORK.as_secs() + (size >> 20), Ordering::SeqCst);
    }
}

impl Drop for DownloadLock {
    fn drop(&mut self) {
        if files::is_at(&self.file, &self.path) {
            let _ = fs::remove_file(&self.path);
        }
    }
}
