//! Follows a pack as it arrives, to tell how much of it git may have: whole objects only, and only
//! ones whose ids we could work out after a cut.

use flate2::{Decompress, FlushDecompress, Status};

use super::format::{
    EntryHeader, Form, LONGEST_ENTRY_HEADER, PACK_HEADER_SIZE, Unreadable, parse_pack_header,
};
use crate::git::object::{HashKind, ObjectId};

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

/// Pauses at each delta that names its base by id, until [`Self::settle_base`].
pub struct Scanner {
    hash: HashKind,
    /// What git may have so far.
    pub whole: Prefix,
    /// How many bytes of the pack have been taken.
    pub position: u64,
    stage: Stage,
    header: Vec<u8>,
    inflater: Decompress,
    discard: Vec<u8>,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    PackHeader,
    EntryHeader,
    /// A delta on an object that may be anywhere, or nowhere.
    AwaitingBase(ObjectId, u64),
    Data(u64),
    /// At the checksum, or at something that is git's to judge.
    Stopped,
}

impl Scanner {
    pub fn new(hash: HashKind) -> Self {
        Self {
            hash,
            whole: Prefix::default(),
            position: 0,
            stage: Stage::PackHeader,
            header: Vec::new(),
            inflater: Decompress::new(true),
            discard: vec![0; 64 << 10],
        }
    }

    /// Takes the bytes that follow `position`, as far as it can. What it leaves must be fed again.
    pub fn feed(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let taken = match self.stage {
                Stage::PackHeader | Stage::EntryHeader => self.take_header(bytes),
                Stage::Data(size) => self.take_data(bytes, size),
                Stage::AwaitingBase(..) | Stage::Stopped => return,
            };
            self.position += taken as u64;
            bytes = &bytes[taken..];
        }
    }

    /// The base that it has paused at, if it has. Nothing more is taken before [`Self::settle_base`].
    pub fn awaited_base(&self) -> Option<ObjectId> {
        match self.stage {
            Stage::AwaitingBase(base, _) => Some(base),
            _ => None,
        }
    }

    /// Goes on past a delta whose base the repository has, and stops for good at any other.
    pub fn settle_base(&mut self, is_local: bool) {
        self.stage = match self.stage {
            Stage::AwaitingBase(_, size) if is_local => Stage::Data(size),
            _ => Stage::Stopped,
        };
    }

    /// Whether it will take no more: at the checksum, at damage, or at a delta whose base the repository lacks.
    pub fn is_stopped(&self) -> bool {
        self.stage == Stage::Stopped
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
            EntryHeader::parse(&self.header, self.hash).map(|(header, length)| match header.form {
                Form::RefDelta(base) => (Stage::AwaitingBase(base, header.size), length),
                _ => (Stage::Data(header.size), length),
            })
        };
        match parsed {
            Err(Unreadable::Short) => offered,
            Err(Unreadable::Invalid) => {
                self.stage = Stage::Stopped;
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
        match status {
            Ok(Status::StreamEnd) if made == size => {
                self.whole.objects += 1;
                self.whole.end = self.position + taken;
                self.stage = self.between_entries();
            }
            Ok(Status::Ok | Status::BufError) if made <= size && (taken > 0 || made > made_before) => {}
            _ => self.stage = Stage::Stopped,
        }
        taken as usize
    }

    fn between_entries(&self) -> Stage {
        if self.whole.objects < self.whole.promised { Stage::EntryHeader } else { Stage::Stopped }
    }
}
