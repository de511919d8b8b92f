//! Object ids, refs, and what objects point to. Judging their content is left to `git fsck` and `git index-pack`.

use bstr::ByteSlice;
pub use gix_hash::{Kind as HashKind, ObjectId};

use crate::base::error::{Error, Result};

/// Ordered from tags down to blobs, the way that objects point to each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Tag,
    Commit,
    Tree,
    Blob,
}

impl Kind {
    /// The word in an object's header.
    pub fn name(self) -> &'static str {
        match self {
            Self::Tag => "tag",
            Self::Commit => "commit",
            Self::Tree => "tree",
            Self::Blob => "blob",
        }
    }

    pub fn from_name(name: &[u8]) -> Option<Self> {
        match name {
            b"tag" => Some(Self::Tag),
            b"commit" => Some(Self::Commit),
            b"tree" => Some(Self::Tree),
            b"blob" => Some(Self::Blob),
            _ => None,
        }
    }
}

/// Reads a value of `object-format`: `sha1` or `sha256`.
pub fn hash_from_name(name: &[u8]) -> Result<HashKind> {
    match name {
        b"sha1" => Ok(HashKind::Sha1),
        b"sha256" => Ok(HashKind::Sha256),
        _ => Err(Error::new(format!("unknown object format '{}'", name.as_bstr()))),
    }
}

pub fn hash_name(hash: HashKind) -> &'static str {
    if hash == HashKind::Sha256 { "sha256" } else { "sha1" }
}

/// A full hex id of the given hash, and nothing else.
pub fn parse_id(hex: &[u8], hash: HashKind) -> Option<ObjectId> {
    ObjectId::from_hex(hex).ok().filter(|id| id.kind() == hash)
}

/// Whether a ref's name can stand in a line to git without adding a field or a line to it.
pub fn is_safe_name(name: &[u8]) -> bool {
    !name.is_empty() && name.iter().all(|&byte| byte > b' ' && byte != 0x7f)
}

/// One id on each line, as git's `--stdin` options read them.
pub fn id_lines<'a>(ids: impl IntoIterator<Item = &'a ObjectId>) -> Vec<u8> {
    ids.into_iter().flat_map(|id| format!("{id}\n").into_bytes()).collect()
}

/// One line of a ref list.
#[derive(Debug, PartialEq)]
pub struct Ref<'a> {
    pub name: &'a [u8],
    pub id: ObjectId,
    /// The ref that this one stands for.
    pub target: Option<&'a [u8]>,
}

/// An object that another points to, with the kind that the other says it has.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Link<'a> {
    pub id: ObjectId,
    pub kind: Kind,
    /// The entry's name for a link from a tree, and otherwise empty.
    pub name: &'a [u8],
}

/// The objects that `data` needs. Submodule commits live elsewhere and are left out.
pub fn links(id: ObjectId, kind: Kind, data: &[u8]) -> Result<Vec<Link<'_>>> {
    let hash = id.kind();
    match kind {
        Kind::Blob => Some(Vec::new()),
        Kind::Commit => commit_links(data, hash),
        Kind::Tag => tag_link(data, hash).map(|link| vec![link]),
        Kind::Tree => tree_links(data, hash),
    }
    .ok_or_else(|| Error::new(format!("object {id} is malformed")))
}

/// For an object that a link has promised in vain.
pub fn not_as_linked(id: ObjectId) -> Error {
    Error::new(format!("object {id} is missing or is not what the object pointing to it says"))
}

/// In seconds since 1970. `None` if `commit` states none.
pub fn commit_time(commit: &[u8]) -> Option<u64> {
    let committer =
        commit.lines().take_while(|line| !line.is_empty()).find(|line| line.starts_with(b"committer "))?;
    committer.rsplit_str(" ").nth(1)?.to_str().ok()?.parse().ok()
}

fn commit_links(data: &[u8], hash: HashKind) -> Option<Vec<Link<'_>>> {
    let link = |hex: &[u8], kind: Kind| Some(Link { id: parse_id(hex, hash)?, kind, name: b"" });
    let mut lines = data.split_str("\n");
    let tree = link(lines.next()?.strip_prefix(b"tree ")?, Kind::Tree);
    let parents = lines.map_while(|line| line.strip_prefix(b"parent "));
    parents.map(|hex| link(hex, Kind::Commit)).chain([tree]).collect()
}

fn tag_link(data: &[u8], hash: HashKind) -> Option<Link<'_>> {
    let mut lines = data.split_str("\n");
    Some(Link {
        id: parse_id(lines.next()?.strip_prefix(b"object ")?, hash)?,
        kind: Kind::from_name(lines.next()?.strip_prefix(b"type ")?)?,
        name: b"",
    })
}

fn tree_links(mut data: &[u8], hash: HashKind) -> Option<Vec<Link<'_>>> {
    let mut links = Vec::new();
    while !data.is_empty() {
        let (label, rest) = data.split_at(data.find_byte(0)?);
        let (mode, name) = label.split_at(label.find_byte(b' ')?);
        let (id, rest) = rest[1..].split_at_checked(hash.len_in_bytes())?;
        data = rest;
        let kind = match u32::from_str_radix(mode.to_str().ok()?, 8).ok()? & 0o170000 {
            0o040000 => Kind::Tree,
            0o100000 | 0o120000 => Kind::Blob,
            _ => continue,
        };
        links.push(Link { id: ObjectId::try_from(id).ok()?, kind, name: &name[1..] });
    }
    Some(links)
}
