//! `http.maxRate` and `http.maxTransfers`, which all of a user's commands share through files in one folder.
//!
//! No process is in charge, and nothing needs cleaning up after one that is killed. Commands of different releases meet
//! here, so the files must keep their names and contents. `HOST` stands for a digest of the host and port:
//!
//! | File | Meaning |
//! |---|---|
//! | `HOST.rate` | When the last request went, in microseconds since 1970. It is locked while it is read and written |
//! | `HOST.transfer-N` | Locked for as long as a request is in flight. It holds the tag of the git that reads the reply |
//! | `HOST.rate-line.TIME-RANDOM`, `HOST.transfer-line.TIME-RANDOM` | A place in line, which counts while its time of change is fresh |

mod folder;
mod line;
mod rate;
mod transfers;

use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;
use std::io;
use std::rc::Rc;

use tokio::sync::Mutex;

use crate::base::error::Result;
use crate::base::url::Endpoint;
use crate::git::lineage::Lineage;
use crate::settings::QuotaSettings;
use folder::{HostFiles, QuotaFolder};
pub use transfers::Slot;
use transfers::SlotLine;

/// Lets this run's requests go, one at a time. It touches no file unless a quota is set.
pub struct Quota {
    settings: QuotaSettings,
    folder: QuotaFolder,
    /// Parallel requests take one place in line between them, so that other commands get their turns.
    doors: RefCell<HashMap<String, Rc<Mutex<()>>>>,
    lineage: OnceCell<Lineage>,
}

impl Quota {
    pub fn new(settings: QuotaSettings) -> Self {
        let folder = QuotaFolder::new(settings.folder.clone());
        Self { settings, folder, doors: RefCell::default(), lineage: OnceCell::new() }
    }

    /// Waits until a request may go to `host`. It is in flight for as long as the slot lives, if there is one.
    /// It fails only for `http.deadline`. A folder that cannot be used gets a warning, and the next best takes its place.
    pub async fn admit(&self, host: &Endpoint) -> Result<Option<Slot>> {
        if !self.settings.is_on() {
            return Ok(None);
        }
        let door = self.doors.borrow_mut().entry(host.to_string()).or_default().clone();
        let _inside = door.lock().await;
        while let Some(files) = self.folder.files_of(host)? {
            match Box::pin(self.wait_at(&files)).await {
                Ok(admitted) => return admitted,
                Err(error) => self.folder.note_failure(&files, &error).await,
            }
        }
        Ok(None)
    }

    /// The rate comes last, so that nothing delays a request once it has been counted. Meanwhile it keeps only its
    /// place for a slot: a command that is stopped would keep the slot itself from everyone.
    async fn wait_at(&self, files: &HostFiles) -> io::Result<Result<Option<Slot>>> {
        let turn = async || match self.settings.interval {
            Some(interval) => rate::take_turn(files, interval).await,
            None => Ok(Ok(())),
        };
        let Some(most) = self.settings.max_transfers else {
            return Ok(turn().await?.map(|()| None));
        };
        let mut line = SlotLine::new(files, most, self.lineage.get_or_init(Lineage::find));
        loop {
            let slot = line.wait_for_slot().await?;
            if self.settings.interval.is_none() {
                return Ok(Ok(slot));
            }
            drop(slot);
            let counted = tokio::select! {
                biased;
                counted = turn() => counted?,
                error = line.keep_place() => return Err(error),
            };
            if let Err(error) = counted {
                return Ok(Err(error));
            }
            if let Ok(slot) = line.try_slot()? {
                return Ok(Ok(slot));
            }
        }
    }
}
