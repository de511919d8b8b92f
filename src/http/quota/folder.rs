//! The folder in which commands meet, and what takes its place if it cannot be used.

use std::cell::{Cell, OnceCell};
use std::fs;
use std::io;
use std::path::PathBuf;
use std::time::Duration;

use crate::base::error::{Result, describe};
use crate::base::url::Endpoint;
use crate::base::{console, folders};
use crate::persist::digest;
use crate::settings::quota_folders;

const NAME_DIGITS: usize = 16;
/// A cleaner may just have removed the folder, and another user's new file is closed to us for a moment.
const TRIES: u32 = 4;
const PAUSE: Duration = Duration::from_millis(25);

pub struct QuotaFolder {
    named: Option<PathBuf>,
    /// Best first.
    candidates: OnceCell<Vec<PathBuf>>,
    in_use: Cell<usize>,
    is_ready: Cell<bool>,
    failures: Cell<u32>,
}

/// Names the files of one host.
pub struct HostFiles {
    pub folder: PathBuf,
    host: String,
}

impl HostFiles {
    pub fn name(&self, ending: &str) -> String {
        format!("{}.{ending}", self.host)
    }

    pub fn path(&self, ending: &str) -> PathBuf {
        self.folder.join(self.name(ending))
    }
}

impl QuotaFolder {
    /// `named` is `http.quotaDir`.
    pub fn new(named: Option<PathBuf>) -> Self {
        let (candidates, in_use, is_ready, failures) = Default::default();
        Self { named, candidates, in_use, is_ready, failures }
    }

    /// Makes the folder if need be. `None` once no folder is left.
    pub fn files_of(&self, host: &Endpoint) -> Result<Option<HostFiles>> {
        while let Some(folder) = self.candidates().get(self.in_use.get()) {
            if !self.is_ready.replace(true)
                && let Err(error) = self.prepare(folder)
            {
                self.give_up(&error);
                continue;
            }
            // What was taken for a host may be a piece of a password.
            let host = digest(&host.to_string())?[..NAME_DIGITS].to_owned();
            return Ok(Some(HostFiles { folder: folder.clone(), host }));
        }
        Ok(None)
    }

    /// Has the folder of `files` tried again a few times in a run, and then given up.
    pub async fn note_failure(&self, files: &HostFiles, error: &io::Error) {
        if self.candidates().get(self.in_use.get()) != Some(&files.folder) {
            return;
        }
        self.is_ready.set(false);
        self.failures.update(|count| count + 1);
        if self.failures.get() < TRIES { tokio::time::sleep(PAUSE).await } else { self.give_up(error) }
    }

    fn candidates(&self) -> &[PathBuf] {
        self.candidates.get_or_init(|| self.named.clone().into_iter().chain(quota_folders()).collect())
    }

    fn prepare(&self, folder: &PathBuf) -> io::Result<()> {
        match folder.parent() {
            Some(place) if self.named.as_ref() != Some(folder) => {
                folders::claim(place).and_then(|()| folders::claim(folder))
            }
            _ => fs::create_dir_all(folder),
        }
    }

    fn give_up(&self, error: &io::Error) {
        let left = &self.candidates()[self.in_use.get()..];
        let outcome = match left.get(1) {
            Some(next) => format!("only commands that use '{}' share it with this one", next.display()),
            None => "ignoring http.maxRate and http.maxTransfers".into(),
        };
        console::warning(format_args!(
            "cannot keep the quota in '{}' (http.quotaDir): {}; {outcome}",
            left[0].display(),
            describe(error)
        ));
        self.in_use.update(|index| index + 1);
        self.is_ready.set(false);
        self.failures.set(0);
    }
}
