//! `http.maxTransfers`: a request is in flight only while it has the lock on one of so many files.

use std::fs::File;
use std::io::{self, Read};

use super::folder::HostFiles;
use super::line::{FAR_BACK, LONGEST_PAUSE, Waiter};
use crate::git::lineage::Lineage;
use crate::os::{files, locks};
use crate::trace::curl;

const LONGEST_TAG: u64 = 200;

/// One request's share of the limit. It is free again once this is dropped, or the process has ended in any way.
pub struct Slot(File);

impl Drop for Slot {
    fn drop(&mut self) {
        let _ = self.0.set_len(0);
        locks::release_file(&self.0);
    }
}

/// One request's place among those that wait for one of `most` slots. Dropping it leaves the line.
pub struct SlotLine<'a> {
    waiter: Waiter<'a>,
    files: &'a HostFiles,
    most: usize,
    lineage: &'a Lineage,
}

impl<'a> SlotLine<'a> {
    pub fn new(files: &'a HostFiles, most: usize, lineage: &'a Lineage) -> Self {
        Self { waiter: Waiter::new(files, "transfer-line.", "http.maxTransfers"), files, most, lineage }
    }

    /// `None` if a git above us has one: that may be waiting for this very request, as one does for what a partial
    /// clone lacks, so this goes on its slot.
    pub async fn wait_for_slot(&mut self) -> io::Result<Option<Slot>> {
        loop {
            match self.try_slot()? {
                Ok(slot) => return Ok(slot),
                Err(ahead) => self.waiter.pause_behind(ahead).await?,
            }
        }
    }

    /// The same without waiting. The inner error is how many are ahead.
    pub fn try_slot(&self) -> io::Result<Result<Option<Slot>, usize>> {
        let Self { files, lineage, .. } = self;
        let (ahead, mut is_held_above) = (self.waiter.ahead(FAR_BACK)?, false);
        // From the top, which leaves the first slots to any command with a lower limit.
        for number in (0..self.most).rev().take_while(|_| ahead == 0 || !lineage.elders.is_empty()) {
            let file = files::open_shared(&files.path(&format!("transfer-{number}")))?;
            if ahead == 0 && locks::try_claim_file(&file)? {
                file.set_len(0)?;
                files::write_all_at(&file, lineage.reader.as_bytes(), 0)?;
                return Ok(Ok(Some(Slot(file))));
            }
            is_held_above |= lineage.elders.contains(&holder_of(&file));
        }
        if is_held_above {
            curl::info("Sharing a transfer with the git that waits for this one");
        }
        Ok(if is_held_above { Ok(None) } else { Err(ahead) })
    }

    /// For a wait in another line. It returns only if the place cannot be kept.
    pub async fn keep_place(&mut self) -> io::Error {
        loop {
            if let Err(error) = self.waiter.renew() {
                return error;
            }
            tokio::time::sleep(LONGEST_PAUSE).await;
        }
    }
}

fn holder_of(slot: &File) -> String {
    let mut tag = String::new();
    let _ = slot.take(LONGEST_TAG).read_to_string(&mut tag);
    tag
}
