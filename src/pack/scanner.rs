//! Follows a pack as it arrives, to tell how much of it git may have: whole objects only, and only
//! ones whose ids we could work out after a cut.

use flate2::{Decompress, FlushDecompress, Status};

use super::format::{
    EntryHeader, Form, LONGEST_ENTRY_HEADER, PACK_HEADER_SIZE, Unreadable, parse_pack_header,
};
use crate::git::object::{HashKind, Kind};

/// Enough of an object to tell its kind by.
const OPENING: usize = 8;

/// The start of a pack, up to the end of an object.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Prefix {
    /// The count in the pack's header.
    pub promised: u32,
    /// How many whole ones it has.
    pub objects: u32,
    /// In bytes from the start of the pack. Zero until there is an object.
    pub end: u64,
}

/// Stops at the first delta that names its base by id, since that base may be anywhere, or nowhere.
/// It also stops at an object that looks like another kind than it claims, since no checksum but the pack's covers that.
pub struct Scanner {
    hash: HashKind,
    /// What git may have so far.
    pub whole: Prefix,
    /// How many bytes of the pack have been taken.
    position: u64,
    /// Where each entry begins. No checksum but the whole pack's covers a delta's distance to its base.
    starts: Vec<u64>,
    stage: Stage,
    header: Vec<u8>,
    /// Of the object that is arriving, unless it is a delta.
    claimed_kind: Option<Kind>,
    opening: Vec<u8>,
    inflater: Decompress,
    discard: Vec<u8>,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    PackHeader,
    EntryHeader,
    Data(u64),
    /// At the checksum, or at an entry that git is not to have yet.
    Stopped,
    Damaged,
}

impl Scanner {
    pub fn new(hash: HashKind) -> Self {
        Self {
            hash,
            whole: Prefix::default(),
            position: 0,
            starts: Vec::new(),
            stage: Stage::PackHeader,
            header: Vec::new(),
            claimed_kind: None,
            opening: Vec::new(),
            inflater: Decompress::new(true),
            discard: vec![0; 64 << 10],
        }
    }

    /// Takes the next bytes of the pack.
    pub fn feed(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let taken = match self.stage {
                Stage::PackHeader | Stage::EntryHeader => self.take_header(bytes),
                Stage::Data(size) => self.take_data(bytes, size),
                Stage::Stopped | Stage::Damaged => return,
            };
            self.position += taken as u64;
            bytes = &bytes[taken..];
        }
    }

    /// Whether it has stopped at an entry that git would refuse.
    pub fn has_met_damage(&self) -> bool {
        self.stage == Stage::Damaged
    }

    fn take_header(&mut self, bytes: &[u8]) -> usize {
        let had = self.header.len();
        let offered = bytes.len().min(LONGEST_ENTRY_HEADER);
        self.header.extend_from_slice(&bytes[..offered]);
        let parsed = if self.stage == Stage::PackHeader {
            parse_pack_header(&self.header).map(|count| {
                self.whole.promised = count;
                (self.between_entries(), PACK_HEADER_SIZE)
            })
        } else {
            self.inflater.reset(true);
            let start = self.position - had as u64;
            EntryHeader::parse(&self.header, self.hash).map(|(header, length)| {
                let is_entry =
                    |distance: u64| self.starts.binary_search(&start.wrapping_sub(distance)).is_ok();
                let stage = match header.form {
                    Form::RefDelta(_) => Stage::Stopped,
                    Form::OffsetDelta(distance) if !is_entry(distance) => Stage::Damaged,
                    _ => Stage::Data(header.size),
                };
                self.starts.push(start);
                self.claimed_kind = if let Form::Whole(kind) = header.form { Some(kind) } else { None };
                self.opening.clear();
                (stage, length)
            })
        };
        match parsed {
            Err(Unreadable::Short) => offered,
            Err(Unreadable::Invalid) => {
                self.stage = Stage::Damaged;
                0
            }
            Ok((stage, length)) => {
                self.stage = stage;
                self.header.clear();
                length - had
            }
        }
    }

    /// A zlib stream does not state its length, so only inflating it finds its end.
    fn take_data(&mut self, bytes: &[u8], size: u64) -> usize {
        let (read_before, made_before) = (self.inflater.total_in(), self.inflater.total_out());
        let status = self.inflater.decompress(bytes, &mut self.discard, FlushDecompress::None);
        let (taken, made) = (self.inflater.total_in() - read_before, self.inflater.total_out());
        let wanted = (OPENING - self.opening.len()).min((made - made_before) as usize);
        self.opening.extend_from_slice(&self.discard[..wanted]);
        match status {
            Ok(Status::StreamEnd)
                if size > 0 && self.claimed_kind.is_some_and(|kind| kind != seeming_kind(&self.opening)) =>
            {
                self.stage = Stage::Stopped
            }
            Ok(Status::StreamEnd) if made == size => {
                self.whole.objects += 1;
                self.whole.end = self.position + taken;
                self.stage = self.between_entries();
            }
            Ok(Status::Ok | Status::BufError) if made <= size && (taken > 0 || made > made_before) => {}
            _ => self.stage = Stage::Damaged,
        }
        taken as usize
    }

    fn between_entries(&self) -> Stage {
        if self.whole.objects < self.whole.promised { Stage::EntryHeader } else { Stage::Stopped }
    }
}

/// A file may begin as any other object does. The pack then only reaches git later.
fn seeming_kind(opening: &[u8]) -> Kind {
    let modes = ["40000 ", "040000 ", "100644 ", "100755 ", "100664 ", "120000 ", "160000 "];
    match opening {
        [b't', b'r', b'e', b'e', b' ', a, b, c] if [a, b, c].into_iter().all(u8::is_ascii_hexdigit) => {
            Kind::Commit
        }
        [b'o', b'b', b'j', b'e', b'c', b't', b' ', a] if a.is_ascii_hexdigit() => Kind::Tag,
        _ if modes.iter().any(|mode| opening.starts_with(mode.as_bytes())) => Kind::Tree,
        _ => Kind::Blob,
    }
}
