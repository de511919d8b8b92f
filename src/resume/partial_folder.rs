//! `http.resumeDir`, the store in which partial packs outlive a run.
//!
//! A file's name is `KEY-RANDOM.part`. RANDOM has 16 hex digits, and one more for each time that git has had the pack
//! without storing it. The content is the line `git-remote-https part 1`, a line with the URL, and
//! then one pack after another, each without its checksum and ending with a whole object. The last may end anywhere.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use bstr::ByteSlice;

use crate::base::console;
use crate::base::error::describe;
use crate::os::files;
use crate::store::{ClaimedFile, Key, Names, Retention, Store};

/// For the store of partial packs.
pub static RETENTION: Retention = Retention {
    names: Names::Keyed(".part"),
    longest_kept: Duration::from_secs(7 * 24 * 3600),
    most_bytes: 10 << 30,
};
const FIRST_LINE: &[u8] = b"git-remote-https part 1\n";
const LONGEST_HEADER: usize = 4096;
const RANDOM_DIGITS: usize = 16;
const MOST_REFUSALS: usize = 3;

/// The place for the partial packs of one kind of fetch from one URL.
/// Making one touches nothing on disk.
#[derive(Clone)]
pub struct PartialFolder {
    pub store: Store,
    key: Key,
    /// Under which earlier releases have filed the same fetch, if that differs.
    former_key: Option<Key>,
    url: String,
}

/// A partial pack that an earlier run has left.
pub struct EarlierFile {
    pub claimed: ClaimedFile,
    pub header_size: u64,
    pub modified: SystemTime,
    /// Another user's never is, or that user could read what we add.
    pub is_writable: bool,
    /// Whether it or its folder is this user's.
    pub is_removable: bool,
}

impl PartialFolder {
    /// `url` is for people to read, and is stored as it is, so it must hold no secret. Fetches share partial packs
    /// if `identity` is the same, and also use one that was filed under `former_identity`.
    pub fn new(folder: PathBuf, url: &str, identity: &[u8], former_identity: &[u8]) -> Self {
        Self {
            store: Store::new(folder, &RETENTION),
            key: Key::of(identity),
            former_key: (former_identity != identity).then(|| Key::of(former_identity)),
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

    /// Claims the largest that nobody is using. One that cannot be read is passed over with a warning.
    pub fn left_by_earlier_run(&self) -> Option<EarlierFile> {
        [&self.key].into_iter().chain(&self.former_key).flat_map(|key| self.store.find(key)).find_map(
            |stored| {
                let pass_over = |why: &str| {
                    console::warning(format_args!(
                        "cannot use '{}' from an earlier run: {why}",
                        stored.path.display()
                    ))
                };
                let (claimed, is_writable) =
                    stored.claim().inspect_err(|error| pass_over(&describe(error))).ok()??;
                let Some((_, header_size)) = read_header(&claimed.file) else {
                    // A run that has just made its file has yet to claim it.
                    (stored.size > 0).then(|| pass_over("it is damaged, or of a later version"));
                    return None;
                };
                Some(EarlierFile {
                    claimed,
                    header_size,
                    modified: SystemTime::now() - stored.age,
                    is_writable,
                    is_removable: stored.is_ours || files::is_ours(&self.store.folder),
                })
            },
        )
    }
}

/// Notes in its name that git has not stored the pack in the file at `path`. False if that has happened too often.
pub fn count_refusal(path: &Path) -> bool {
    let stem = path.file_stem().unwrap_or_default().to_string_lossy();
    let refusals = stem.rsplit('-').next().unwrap_or_default().len().saturating_sub(RANDOM_DIGITS);
    refusals < MOST_REFUSALS && std::fs::rename(path, path.with_file_name(format!("{stem}0.part"))).is_ok()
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
