//! `http.resumeDir`, the store in which partial packs outlive a run.
//!
//! A file's name is `KEY-RANDOM.part`. Its content is the line `git-remote-https part 1`, a line with the URL, and
//! then one pack after another, each without its checksum and ending with a whole object. The last may end anywhere.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use bstr::ByteSlice;

use crate::store::{ClaimedFile, Key, Names, Retention, Store};

/// For the store of partial packs.
pub static RETENTION: Retention = Retention {
    names: Names::Keyed(".part"),
    longest_kept: Duration::from_secs(7 * 24 * 3600),
    most_bytes: 10 << 30,
};
const FIRST_LINE: &[u8] = b"git-remote-https part 1\n";
const LONGEST_HEADER: usize = 4096;

/// The place for the partial packs of one kind of fetch from one URL.
/// Making one touches nothing on disk.
#[derive(Clone)]
pub struct PartialFolder {
    pub store: Store,
    key: Key,
    url: String,
}

impl PartialFolder {
    /// `url` is for people to read, and is stored as it is, so it must hold no secret. Fetches share partial packs
    /// if `identity` is the same.
    pub fn new(folder: PathBuf, url: &str, identity: &[u8]) -> Self {
        Self {
            store: Store::new(folder, &RETENTION),
            key: Key::of(identity),
            url: url.chars().take(1000).collect(),
        }
    }

    /// What a file here must begin with.
    pub fn header(&self) -> Vec<u8> {
        [FIRST_LINE, self.url.as_bytes(), b"\n"].concat()
    }

    /// An empty file, which has yet to get its header.
    pub fn create(&self) -> io::Result<ClaimedFile> {
        self.store.create(&self.key)
    }

    /// Largest first, each with the size of its header. One of a later format is passed over.
    pub fn left_by_earlier_runs(&self) -> impl Iterator<Item = (ClaimedFile, u64)> {
        self.store.claim_each(&self.key).filter_map(|claimed| {
            let (_, header_size) = read_header(&claimed.file)?;
            Some((claimed, header_size))
        })
    }
}

/// `None` for a partial pack that is damaged, or of a later format.
pub fn url_of(path: &Path) -> Option<String> {
    Some(read_header(&File::open(path).ok()?)?.0)
}

fn read_header(file: &File) -> Option<(String, u64)> {
    let mut start = Vec::new();
    file.take(LONGEST_HEADER as u64).read_to_end(&mut start).ok()?;
    parse_header(&start)
}

/// The URL, and the size of the header in bytes. `None` unless `start` has a whole header of this format.
pub fn parse_header(start: &[u8]) -> Option<(String, u64)> {
    let (url, _) = start.strip_prefix(FIRST_LINE)?.split_once_str("\n")?;
    Some((url.to_str_lossy().into_owned(), (FIRST_LINE.len() + url.len() + 1) as u64))
}
