//! `http.maxTransfers`: a request is in flight only while it has the lock on one of so many files.

use std::fs::File;
use std::io::{self, Read};

use super::folder::HostFiles;
use super::line::{FAR_BACK, Waiter};
use crate::git::lineage::Lineage;
use crate::os::{files, locks};
use crate::trace::curl;

const LONGEST_TAG: u64 = 200;

/// One request's share of the limit. It is free again once this is dropped, or the process has ended in any way.
pub struct Slot(File);

impl Drop for Slot {
    fn drop(&mut self) {
        let _ = self.0.set_len(0);
        // A child that is being started has the file open for a moment too.
        let _ = self.0.unlock();
    }
}

/// Waits for one of `most` slots. `None` if a git above us has one: that may be waiting for this very request, as
/// one does for what a partial clone lacks, so this goes on its slot.
pub async fn take_slot(files: &HostFiles, most: usize, lineage: &Lineage) -> io::Result<Option<Slot>> {
    let mut waiter = Waiter::new(files, "transfer-line.", "http.maxTransfers");
    // From the top, which leaves the first slots to any command with a lower limit.
    let slots =
        || (0..most).rev().map(|number| files::open_shared(&files.path(&format!("transfer-{number}"))));
    loop {
        let (ahead, mut is_held_above) = (waiter.ahead(FAR_BACK)?, false);
        for file in slots().take_while(|_| ahead == 0 || !lineage.elders.is_empty()) {
            let file = file?;
            if ahead == 0 && locks::try_claim_file(&file)? {
                file.set_len(0)?;
                files::write_all_at(&file, lineage.reader.as_bytes(), 0)?;
                return Ok(Some(Slot(file)));
            }
            is_held_above |= lineage.elders.contains(&holder_of(&file));
        }
        if is_held_above {
            curl::info("Sharing a transfer with the git that waits for this one");
            return Ok(None);
        }
        waiter.pause_behind(ahead).await?;
    }
}

fn holder_of(slot: &File) -> String {
    let mut tag = String::new();
    let _ = slot.take(LONGEST_TAG).read_to_string(&mut tag);
    tag
}
