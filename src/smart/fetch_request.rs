//! What git asks for in one request for a pack, under any version of the protocol.

use std::io::Read;

use bstr::ByteSlice;

use crate::base::error::Result;
use crate::git::command::{Child, git};
use crate::git::object::{HashKind, Kind, ObjectId, hash_name, parse_id};
use crate::git::pktline::PacketReader;

/// What a partial clone leaves out, as far as we can tell that from the objects.
#[derive(Clone, Copy, PartialEq)]
pub enum Filter {
    None,
    /// `blob:none`, or a limit of zero.
    NoBlobs,
    /// `tree:0`, which leaves out blobs too.
    NoTrees,
    /// Only the server knows which blobs are small enough.
    BlobSize,
    /// Only the server can apply it at all.
    Opaque,
}

/// Git's request, taken apart so that `fetch_draft.rs` can write others like it.
#[derive(Clone)]
pub struct FetchRequest {
    pub hash: HashKind,
    /// Without those that git wants by name, whose ids the server gives in its preamble.
    pub wants: Vec<ObjectId>,
    pub haves: Vec<ObjectId>,
    /// The commits whose parents the repository lacks.
    pub shallows: Vec<ObjectId>,
    pub filter: Filter,
    pub includes_tags: bool,
    pub takes_offset_deltas: bool,
    /// Whether the server may leave a part of the pack to other URLs.
    pub takes_uris: bool,
    /// Under v0 and v1 the capabilities ride on the first want, and a flush comes before the haves.
    pub(super) is_v0: bool,
    /// Whether it ends the negotiation, and so is sure to bring a pack.
    pub is_done: bool,
    /// The lines before the arguments under v2. Before that, the first want's words that no other field takes.
    pub(super) capabilities: Vec<Vec<u8>>,
    /// Words that shape a pack without choosing its objects.
    pub(super) manner: Vec<Vec<u8>>,
    /// Words that shape only what comes before the pack.
    pub(super) framing: Vec<Vec<u8>>,
    /// The `deepen`, `deepen-since` and `deepen-not` lines, as git wrote them.
    pub(super) depth_limits: Vec<Vec<u8>>,
    pub(super) filter_line: Option<Vec<u8>>,
}

impl FetchRequest {
    /// `None` for a request that can bring no pack, or that has a word whose meaning we do not know.
    pub fn parse(body: impl Read, hash: HashKind, version: u8) -> Result<Option<Self>> {
        let mut fetch = Self {
            hash,
            wants: Vec::new(),
            haves: Vec::new(),
            shallows: Vec::new(),
            filter: Filter::None,
            includes_tags: false,
            takes_offset_deltas: false,
            takes_uris: false,
            is_v0: version < 2,
            is_done: false,
            capabilities: Vec::new(),
            manner: Vec::new(),
            framing: Vec::new(),
            depth_limits: Vec::new(),
            filter_line: None,
        };
        let mut packets = PacketReader::new(body);
        if !fetch.is_v0 {
            if packets.next()?.and_then(|(packet, _)| packet.line()) != Some(b"command=fetch") {
                return Ok(None);
            }
            while let Some(line) = packets.next()?.and_then(|(packet, _)| packet.line()) {
                fetch.capabilities.push(line.to_vec());
            }
        }
        while let Some((packet, _)) = packets.next()? {
            if packet.line().is_some_and(|line| !fetch.take_line(line)) {
                return Ok(None);
            }
        }
        Ok(fetch.may_bring_pack().then_some(fetch))
    }

    /// Says whether the line is understood.
    fn take_line(&mut self, line: &[u8]) -> bool {
        let (name, value) = line.split_once_str(" ").unwrap_or((line, b""));
        match name {
            b"want" => {
                let mut words = value.split_str(" ");
                self.wants.extend(words.next().and_then(|id| parse_id(id, self.hash)));
                for capability in words {
                    if capability != b"filter" && !self.take_line(capability) {
                        self.capabilities.push(capability.to_vec());
                    }
                }
            }
            b"have" => self.haves.extend(parse_id(value, self.hash)),
            b"shallow" if !value.is_empty() => self.shallows.extend(parse_id(value, self.hash)),
            b"filter" => {
                self.filter = Filter::parse(value);
                self.filter_line = Some(line.to_vec());
            }
            b"deepen" | b"deepen-since" | b"deepen-not" if !value.is_empty() => {
                self.depth_limits.push(line.to_vec())
            }
            b"deepen-relative" | b"want-ref" | b"sideband-all" | b"no-done" | b"wait-for-done" => {
                self.framing.push(line.to_vec())
            }
            b"thin-pack" | b"no-progress" | b"ofs-delta" => self.manner.push(line.to_vec()),
            b"include-tag" => self.includes_tags = true,
            b"packfile-uris" => self.takes_uris = true,
            b"done" => self.is_done = true,
            // With these, a server would answer each of our many haves.
            b"multi_ack" | b"multi_ack_detailed" => {}
            _ => return false,
        }
        self.takes_offset_deltas |= name == b"ofs-delta";
        true
    }

    /// Whether a line of `framing` begins with `word`. No other field is searched.
    pub(super) fn has(&self, word: &str) -> bool {
        self.framing.iter().any(|line| line.starts_with_str(word))
    }

    fn may_bring_pack(&self) -> bool {
        if !self.is_v0 {
            return self.is_done || !self.has("wait-for-done");
        }
        let has_sideband = self.capabilities.iter().any(|word| word.starts_with(b"side-band"));
        has_sideband && (self.is_done || (self.has("no-done") && !self.haves.is_empty()))
    }

    /// The depth of a request that has no other limit on history: `Some(None)` if it has none at all.
    /// `None` if it has another limit, or the repository is shallow already.
    pub fn plain_depth(&self) -> Option<Option<u32>> {
        match &self.depth_limits[..] {
            _ if !self.shallows.is_empty() || self.has("deepen-relative") => None,
            [] => Some(None),
            [line] => Some(Some(line.strip_prefix(b"deepen ")?.to_str().ok()?.parse().ok()?)),
            _ => None,
        }
    }

    pub fn limits_depth(&self) -> bool {
        !self.depth_limits.is_empty()
    }

    /// Whether the server will leave out what it thinks that the repository has, in a way that only it knows.
    pub fn builds_on_local(&self) -> bool {
        !self.haves.is_empty() || !(self.shallows.is_empty() || self.depth_limits.is_empty())
    }

    /// Whether we can tell from the objects themselves which of them the pack will hold.
    pub fn is_predictable(&self) -> bool {
        !self.builds_on_local()
            && !self.takes_uris
            && !matches!(self.filter, Filter::BlobSize | Filter::Opaque)
    }

    pub fn shows_progress(&self) -> bool {
        !self.manner.iter().any(|word| word == b"no-progress")
    }

    /// Names the tips of the repository and its references too, in place of the rounds of negotiation that git has
    /// yet to do. Unless the request is done, this runs `git rev-list` for the newest 2,000.
    pub fn cut_negotiation_short(&mut self) -> Result<()> {
        if !self.is_done {
            let list = ["rev-list", "--no-walk", "--ignore-missing", "--glob=refs/*", "--alternate-refs"];
            let tips = Child::start(&mut git(list))?.output()?;
            self.haves.extend(tips.lines().filter_map(|id| parse_id(id, self.hash)).take(2000));
        }
        Ok(())
    }

    /// What sets this kind of fetch apart from others, whichever tips it is for. The time of a `--shallow-since`
    /// may move with the clock, and counts only `with_time`.
    pub fn kind(&self, with_time: bool) -> Vec<u8> {
        let limits = self.filter_line.iter().chain(&self.depth_limits).map(|line| match line {
            _ if !with_time && line.starts_with(b"deepen-since ") => b"deepen-since",
            _ => &line[..],
        });
        bstr::join("\n", [hash_name(self.hash).as_bytes()].into_iter().chain(limits))
    }
}

impl Filter {
    /// Whether it is known to leave out all objects of a kind, but for those that are wanted or tagged.
    pub fn leaves_out(self, kind: Kind) -> bool {
        matches!((self, kind), (Self::NoBlobs | Self::NoTrees, Kind::Blob) | (Self::NoTrees, Kind::Tree))
    }

    fn parse(spec: &[u8]) -> Self {
        match spec {
            b"blob:none" | b"blob:limit=0" => Self::NoBlobs,
            b"tree:0" => Self::NoTrees,
            _ if spec.starts_with(b"blob:limit=") => Self::BlobSize,
            _ => Self::Opaque,
        }
    }
}
