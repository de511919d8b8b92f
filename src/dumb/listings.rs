//! The text files of a dumb server: its refs, its packs and its alternates.

use bstr::ByteSlice;

use crate::base::error::{Result, fail};
use crate::base::url::Url;
use crate::git::object::{HashKind, ObjectId, Ref, parse_id};

/// One line of `info/refs`, without its newline. `None` if it is malformed. The ref's name is not checked.
pub fn parse_ref(line: &[u8], hash: HashKind) -> Option<Ref<'_>> {
    let (id, name) = line.split_once_str("\t")?;
    Some(Ref { name, id: parse_id(id, hash)?, target: None })
}

/// A pack is known by a hash alone, so a listing cannot name a path of its choice.
/// Lines of any other form are skipped, and each pack is named once.
pub fn parse_packs(listing: &[u8], hash: HashKind) -> Vec<ObjectId> {
    let name = |line: &[u8]| parse_id(line.strip_prefix(b"P pack-")?.strip_suffix(b".pack")?, hash);
    let mut names: Vec<ObjectId> = listing.lines().filter_map(name).collect();
    names.sort_unstable();
    names.dedup();
    names
}

/// The repository that a line of `base`'s alternates file names by its `objects` folder.
/// It may be on any host, so the caller must check that it is allowed. A login in the line is dropped.
pub fn parse_alternate(base: &Url, line: &[u8]) -> Result<Url> {
    let (objects, _) = base.append("objects/")?.resolve(line)?;
    match objects.with_trailing_slash()?.without_tail("objects/") {
        Some(repository) if repository.path().ends_with('/') && !repository.has_query() => Ok(repository),
        _ => fail!("it does not end in 'objects'"),
    }
}
