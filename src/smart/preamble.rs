//! What a server says before a pack, and in a list of its tags.

use std::io::Read;

use bstr::ByteSlice;

use crate::base::error::{Result, fail};
use crate::git::object::{HashKind, ObjectId, parse_id};
use crate::git::pktline::{Packet, PacketReader, band};

/// What a reply says of the history before its pack.
#[derive(Default)]
pub struct Preamble {
    /// The commits whose parents will not come.
    pub shallows: Vec<ObjectId>,
    /// The repository's shallow commits whose parents will now come.
    pub unshallows: Vec<ObjectId>,
    /// The ids of the refs that git wanted by name.
    pub wanted_refs: Vec<ObjectId>,
}

impl Preamble {
    /// `text` is the packets before the pack. Fails if they name packfile URIs, since that pack cannot be resumed.
    pub fn parse(text: impl Read, hash: HashKind) -> Result<Self> {
        let mut preamble = Self::default();
        let mut packets = PacketReader::new(text);
        while let Some((packet, _)) = packets.next()? {
            let line = packet.line().unwrap_or_default();
            let line = line.strip_prefix(&[band::DATA]).unwrap_or(line);
            match line.split_once_str(" ").unwrap_or((line, b"")) {
                (b"packfile-uris", _) => fail!("a part of it comes from packfile URIs"),
                (b"shallow", id) => preamble.shallows.extend(parse_id(id, hash)),
                (b"unshallow", id) => preamble.unshallows.extend(parse_id(id, hash)),
                (id, _) => preamble.wanted_refs.extend(parse_id(id, hash)),
            }
        }
        Ok(preamble)
    }
}

/// Visits each annotated tag in an `ls-refs` reply, with the object that it peels to.
pub fn for_each_tag(
    listing: impl Read,
    hash: HashKind,
    mut visit: impl FnMut(ObjectId, ObjectId),
) -> Result<()> {
    let mut packets = PacketReader::new(listing);
    while let Some((packet @ Packet::Data(_), _)) = packets.next()? {
        let mut words = packet.line().unwrap_or_default().split_str(" ");
        let tag = words.next().and_then(|id| parse_id(id, hash));
        let target = words.find_map(|word| parse_id(word.strip_prefix(b"peeled:")?, hash));
        if let (Some(tag), Some(target)) = (tag, target) {
            visit(tag, target);
        }
    }
    Ok(())
}

/// Visits the id and the name of each ref in an `ls-refs` reply.
pub fn for_each_listed(
    listing: impl Read,
    hash: HashKind,
    mut visit: impl FnMut(ObjectId, &[u8]),
) -> Result<()> {
    let mut packets = PacketReader::new(listing);
    while let Some((packet @ Packet::Data(_), _)) = packets.next()? {
        let mut words = packet.line().unwrap_or_default().split_str(" ");
        if let (Some(id), Some(name)) = (words.next().and_then(|id| parse_id(id, hash)), words.next()) {
            visit(id, name);
        }
    }
    Ok(())
}

/// Whether `request`, which is one for `ls-refs`, brings every tag with the object that it peels to.
pub fn lists_all_tags(request: impl Read) -> Result<bool> {
    let (mut packets, mut peels, mut covers_tags) = (PacketReader::new(request), false, None);
    while let Some((packet, _)) = packets.next()? {
        let line = packet.line().unwrap_or_default();
        peels |= line == b"peel";
        if let Some(prefix) = line.strip_prefix(b"ref-prefix ") {
            *covers_tags.get_or_insert(false) |= b"refs/tags/".starts_with(prefix);
        }
    }
    Ok(peels && covers_tags.unwrap_or(true))
}
