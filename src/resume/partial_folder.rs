//! The folder in which parts outlive a run.
//!
//! A part's name is `KEY-RANDOM.partial`, and it is locked while a run uses it. Its content is the line
//! `git-remote-https partial 1`, a line with the URL, and then one pack after another, each without its
//! checksum and ending with a whole object. The last may end anywhere.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use bstr::ByteSlice;

use crate::git::hasher::QuickHasher;
use crate::git::object::HashKind;
use crate::os::files::{self, Access};
use crate::os::locks::claim_file;

pub const MOST_BYTES: u64 = 10 << 30;
const LONGEST_KEPT: Duration = Duration::from_secs(7 * 24 * 3600);
const FIRST_LINE: &[u8] = b"git-remote-https part 1\n";
const LONGEST_HEADER: usize = 4096;
const KEY_DIGITS: usize = 32;

/// The place for the parts of one kind of fetch from one URL.
#[derive(Clone)]
pub struct PartialFolder {
    pub folder: PathBuf,
    key: String,
    url: String,
}

pub struct Listed {
    pub path: PathBuf,
    pub size: u64,
    pub age: Duration,
}

impl PartialFolder {
    /// `url` is for people to read. Fetches share parts if `identity` is the same.
    pub fn new(folder: PathBuf, url: &str, identity: &[u8]) -> Self {
        let mut hasher = QuickHasher::new(HashKind::Sha256);
        hasher.update(identity);
        let key = hasher.finish().to_hex_with_len(KEY_DIGITS).to_string();
        Self { folder, key, url: url.chars().take(1000).collect() }
    }

    pub fn header(&self) -> Vec<u8> {
        [FIRST_LINE, self.url.as_bytes(), b"\n"].concat()
    }

    pub fn create(&self) -> io::Result<(File, PathBuf)> {
        files::create_private_folders(&self.folder)?;
        make_room(&self.folder);
        let path = self.folder.join(format!("{}-{:016x}.part", self.key, getrandom::u64()?));
        let file = files::create_new(&path, Access::Private)?;
        claim_file(&file)?;
        Ok((file, path))
    }

    /// The parts that earlier runs left, largest first, each locked and with the size of its header.
    pub fn left_by_earlier_runs(&self) -> impl Iterator<Item = (File, PathBuf, u64)> {
        let mut parts = list(&self.folder);
        parts.retain(|partial| {
            partial.age < LONGEST_KEPT && name_of(&partial.path).starts_with(self.key.as_bytes())
        });
        parts.sort_by_key(|partial| std::cmp::Reverse(partial.size));
        parts.into_iter().filter_map(|Listed { path, .. }| {
            let file = open_unused(&path)?;
            let (_, header_size) = read_header(&file)?;
            Some((file, path, header_size))
        })
    }
}

/// Every part of this user's in `folder`, of any format. Other files there are none of ours.
pub fn list(folder: &Path) -> Vec<Listed> {
    let describe = |entry: fs::DirEntry| {
        let (path, state) = (entry.path(), entry.metadata().ok()?);
        let (key, random) = name_of(&path).strip_suffix(b".part")?.split_once_str("-")?;
        let is_named_so = key.len() == KEY_DIGITS && key.iter().chain(random).all(u8::is_ascii_hexdigit);
        let age = state.modified().ok()?.elapsed().unwrap_or_default();
        (is_named_so && state.is_file() && files::is_ours(&path)).then_some(Listed {
            path,
            size: state.len(),
            age,
        })
    };
    fs::read_dir(folder).into_iter().flatten().flatten().filter_map(describe).collect()
}

/// Removes the parts that have expired, and then the oldest until the rest fit the limit.
pub fn make_room(folder: &Path) {
    let mut parts = list(folder);
    parts.sort_by_key(|partial| std::cmp::Reverse(partial.age));
    let mut total: u64 = parts.iter().map(|partial| partial.size).sum();
    for partial in parts {
        if (partial.age >= LONGEST_KEPT || total > MOST_BYTES) && partial.remove() {
            total -= partial.size;
        }
    }
}

impl Listed {
    /// `None` for a part that is damaged, or of a later format.
    pub fn url(&self) -> Option<String> {
        Some(read_header(&File::open(&self.path).ok()?)?.0)
    }

    /// Says whether it is gone. One that a run is using stays.
    pub fn remove(&self) -> bool {
        open_unused(&self.path).is_some_and(|_locked| fs::remove_file(&self.path).is_ok())
    }
}

fn name_of(path: &Path) -> &[u8] {
    path.file_name().unwrap_or_default().as_encoded_bytes()
}

/// One on a read-only disk can still be read.
fn open_unused(path: &Path) -> Option<File> {
    let file = File::options().read(true).write(true).open(path).or_else(|_| File::open(path)).ok()?;
    claim_file(&file).is_ok().then_some(file)
}

fn read_header(file: &File) -> Option<(String, u64)> {
    let mut start = Vec::new();
    file.take(LONGEST_HEADER as u64).read_to_end(&mut start).ok()?;
    parse_header(&start)
}

/// The URL, and the size of the header.
pub fn parse_header(start: &[u8]) -> Option<(String, u64)> {
    let (url, _) = start.strip_prefix(FIRST_LINE)?.split_once_str("\n")?;
    Some((url.to_str_lossy().into_owned(), (FIRST_LINE.len() + url.len() + 1) as u64))
}
