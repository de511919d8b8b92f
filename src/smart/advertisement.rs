//! A smart server's first reply: its refs under v0 and v1, its capabilities under v2.

use std::collections::HashMap;
use std::io::{self, Read, Write};

use bstr::ByteSlice;

use super::service::Service;
use crate::base::error::{Result, fail};
use crate::base::limits::{CAPABILITIES, REF_LIST_BYTES, REF_LIST_LINES};
use crate::base::spool::Spool;
use crate::git::command::git_is_gone;
use crate::git::object::{HashKind, ObjectId, Ref, hash_from_name, parse_id};
use crate::git::pktline::{FLUSH, Packet, PacketBuffer, PacketReader, write_line};
use crate::trace::packet as trace;

/// Only under v0 and v1 does it have refs, so the methods on refs are not for v2.
pub struct Advertisement {
    /// Of git's protocol, as the server has answered: 0, 1 or 2.
    pub version: u8,
    pub hash: HashKind,
    /// The packets after the service header, as git expects to read them.
    pub content: Spool,
    /// Whether it is from an earlier command, so that the server may no longer stand by it.
    pub is_remembered: bool,
    capabilities: Vec<Vec<u8>>,
}

impl Advertisement {
    /// Whether the server has `feature`, which under v2 is one of its `fetch` command.
    /// Only a whole word matches, so one with a value must be given as `name=value`.
    pub fn has_capability(&self, feature: &str) -> bool {
        match self.version {
            2 => self
                .values_of("fetch")
                .flat_map(|features| features.split_str(" "))
                .any(|found| found == feature.as_bytes()),
            _ => self.capabilities.iter().any(|found| found == feature.as_bytes()),
        }
    }

    /// Under v2: the name of each capability, and each feature of the `fetch` command.
    pub fn offers(&self) -> impl Iterator<Item = &[u8]> {
        let names = self.capabilities.iter().filter_map(|capability| capability.split_str("=").next());
        names.chain(self.values_of("fetch").flat_map(|features| features.split_str(" ")))
    }

    /// Tells fetch-pack or send-pack what git asked for, and what the server has.
    /// `asked` holds packets, without a flush. This blocks while the child's pipe is full.
    pub fn brief(&self, child: &mut impl Write, asked: &Spool) -> Result<()> {
        let mut briefing = asked.reader().chain(FLUSH).chain(self.content.reader());
        io::copy(&mut briefing, child).and_then(|_| child.flush()).map_err(git_is_gone)
    }

    fn values_of(&self, name: &str) -> impl Iterator<Item = &[u8]> {
        (self.capabilities.iter())
            .filter_map(move |capability| capability.strip_prefix(name.as_bytes())?.strip_prefix(b"="))
    }

    /// Each annotated tag of a v0 or v1 list, with the object that it peels to.
    pub fn peeled_tags(&self) -> Result<Vec<(ObjectId, ObjectId)>> {
        let (mut tags, mut previous) = (Vec::new(), None);
        self.for_each_ref(|listed| {
            if listed.name.starts_with(b"refs/tags/") && listed.name.ends_with(b"^{}") {
                tags.extend(previous.map(|tag| (tag, listed.id)));
            }
            previous = Some(listed.id);
            Ok(())
        })?;
        Ok(tags)
    }

    /// The commits whose parents the server lacks. Under v2 it names them before each pack instead.
    pub fn shallows(&self) -> Result<Vec<ObjectId>> {
        let (mut packets, mut shallows) = (PacketReader::new(self.content.reader()), Vec::new());
        while let Some(line) = packets.next()?.and_then(|(packet, _)| packet.line()) {
            shallows.extend(line.strip_prefix(b"shallow ").and_then(|id| parse_id(id, self.hash)));
        }
        Ok(shallows)
    }

    /// The ids of the refs that `is_counted`, in a list for a push. An object without a ref has the name `.have`.
    pub fn tips(&self, is_counted: impl Fn(&[u8]) -> bool) -> Result<Vec<ObjectId>> {
        let (mut packets, mut tips) = (PacketReader::new(self.content.reader()), Vec::new());
        while let Some(line) = packets.next()?.and_then(|(packet, _)| packet.line()) {
            let mut words = line.split(|byte| b" \0".contains(byte));
            let id = words.next().and_then(|id| parse_id(id, self.hash));
            tips.extend(id.filter(|id| !id.is_null() && words.next().is_some_and(&is_counted)));
        }
        Ok(tips)
    }

    /// The same list for a push, less the refs that `is_hidden`.
    pub fn without(&self, is_hidden: impl Fn(&[u8]) -> bool) -> Result<Self> {
        self.edited(is_hidden, &[], &self.capabilities)
    }

    /// The same list for a push, with `haves` as objects that the server has too, and the capabilities of `later`.
    pub fn with_haves(&self, haves: &[ObjectId], later: &Self) -> Result<Self> {
        self.edited(|_| false, haves, &later.capabilities)
    }

    fn edited(
        &self,
        is_hidden: impl Fn(&[u8]) -> bool,
        haves: &[ObjectId],
        capabilities: &[Vec<u8>],
    ) -> Result<Self> {
        let (mut content, mut packet) = (Spool::new(), Vec::new());
        // The first ref carries the capabilities, and a list without refs has a line just for them.
        let mut unwritten = Some([b"\0", &bstr::join(" ", capabilities)[..]].concat());
        let mut write = |line: &[u8], suffix: Option<Vec<u8>>| {
            packet.clear();
            write_line(&mut packet, &[line, &suffix.unwrap_or_default()]).map(|()| content.append(&packet))
        };
        let mut shallows = Vec::new();
        let mut packets = PacketReader::new(self.content.reader());
        while let Some(line) = packets.next()?.and_then(|(packet, _)| packet.line()) {
            let line = &line[..line.find_byte(0).unwrap_or(line.len())];
            match line.split_once_str(" ").unwrap_or_default() {
                (b"version", _) => write(line, None)?,
                (b"shallow", _) => shallows.push(line.to_vec()),
                (_, name) if name == b"capabilities^{}" || is_hidden(name) => {}
                _ => write(line, unwritten.take())?,
            }
        }
        haves.iter().try_for_each(|id| write(format!("{id} .have").as_bytes(), unwritten.take()))?;
        if unwritten.is_some() {
            write(format!("{} capabilities^{{}}", self.hash.null()).as_bytes(), unwritten)?;
        }
        shallows.iter().try_for_each(|line| write(line, None))?;
        content.append(FLUSH);
        Ok(Self { content, capabilities: capabilities.to_vec(), ..*self })
    }

    /// By name. A peeled tag is an entry of its own, whose name ends in `^{}`.
    pub fn refs_where(&self, is_wanted: impl Fn(&[u8]) -> bool) -> Result<HashMap<Vec<u8>, ObjectId>> {
        let mut refs = HashMap::new();
        self.for_each_ref(|listed| {
            refs.extend(is_wanted(listed.name).then(|| (listed.name.to_vec(), listed.id)));
            Ok(())
        })?;
        Ok(refs)
    }

    /// Visits the refs in order, without holding them in memory. Peeled tags are among them, and `.have` lines not.
    pub fn for_each_ref(&self, mut visit: impl FnMut(Ref<'_>) -> Result<()>) -> Result<()> {
        let symbolic: HashMap<&[u8], &[u8]> =
            self.values_of("symref").filter_map(|pair| pair.split_once_str(":")).collect();
        let mut packets = PacketReader::new(self.content.reader());
        while let Some(line) = packets.next()?.and_then(|(packet, _)| packet.line()) {
            let line = &line[..line.find_byte(0).unwrap_or(line.len())];
            let Some((first, name)) = line.split_once_str(" ") else {
                fail!("protocol error: unexpected '{}'", line.as_bstr());
            };
            match parse_id(first, self.hash) {
                Some(_) if matches!(name, b"capabilities^{}" | b".have") => {}
                Some(id) => visit(Ref { name, id, target: symbolic.get(name).copied() })?,
                None if matches!(first, b"version" | b"shallow") => {}
                None => fail!("protocol error: unexpected '{}'", line.as_bstr()),
            }
        }
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Start,
    ServiceHeader,
    Version,
    FirstRef,
    Refs,
    Capabilities,
    End,
}

/// Takes a reply in pieces of any size, and holds it to the limits on ref lists.
pub struct AdvertisementParser {
    service: Service,
    input: PacketBuffer,
    stage: Stage,
    lines: u64,
    parsed: Advertisement,
    /// The server's own error, if that is why the reply could not be read.
    pub refusal: Option<Vec<u8>>,
}

impl AdvertisementParser {
    pub fn new(service: Service) -> Self {
        let parsed = Advertisement {
            version: 0,
            hash: HashKind::Sha1,
            content: Spool::new(),
            is_remembered: false,
            capabilities: Vec::new(),
        };
        Self { service, input: PacketBuffer::default(), stage: Stage::Start, lines: 0, parsed, refusal: None }
    }

    /// Takes more of the reply, and says whether it is now whole.
    pub fn feed(&mut self, bytes: &[u8]) -> Result<bool> {
        let Self { service, input, stage, lines, parsed, refusal } = self;
        input.extend(bytes);
        while *stage != Stage::End
            && let Some((packet, framed)) = input.next()?
        {
            trace::read(packet.traced());
            if let Some(message) = packet.line().and_then(|line| line.strip_prefix(b"ERR ")) {
                *refusal = Some(message.to_vec());
                fail!("remote error: {}", message.as_bstr());
            }
            *lines += 1;
            let was_in_header = *stage == Stage::ServiceHeader;
            *stage = advance(*stage, packet, *service, parsed)?;
            if !was_in_header && *stage != Stage::ServiceHeader {
                parsed.content.append(framed);
            }
            match stage {
                Stage::ServiceHeader => CAPABILITIES.check(*lines * framed.len() as u64)?,
                Stage::Capabilities => CAPABILITIES.check(parsed.content.len())?,
                _ => REF_LIST_BYTES.check(parsed.content.len()).and(REF_LIST_LINES.check(*lines))?,
            }
        }
        Ok(*stage == Stage::End)
    }

    /// For a reply that [`Self::feed`] has found whole. Fails on an object format that we do not know.
    pub fn finish(self) -> Result<Advertisement> {
        let hash = self.parsed.values_of("object-format").next().map(hash_from_name).transpose()?;
        Ok(Advertisement { hash: hash.unwrap_or(HashKind::Sha1), ..self.parsed })
    }

    /// Says how a reply that is not whole fell short.
    pub fn shortfall(&self) -> String {
        let detail = self.input.shortfall().unwrap_or("it has no final flush packet".into());
        format!("the ref list was cut short: {detail}")
    }
}

fn advance(stage: Stage, packet: Packet<'_>, service: Service, parsed: &mut Advertisement) -> Result<Stage> {
    let line = match (packet.line(), stage) {
        (Some(line), _) => line,
        (None, _) if packet != Packet::Flush => {
            fail!("protocol error: unexpected packet {}", packet.traced().as_bstr())
        }
        (None, Stage::Start) => fail!("invalid server response; expected service, got flush packet"),
        (None, Stage::ServiceHeader) => return Ok(Stage::Version),
        (None, _) => return Ok(Stage::End),
    };
    Ok(match (stage, line) {
        (Stage::Start | Stage::Version, b"version 2") => {
            parsed.version = 2;
            Stage::Capabilities
        }
        (Stage::Start, _) if line.strip_prefix(b"# service=") == Some(service.name().as_bytes()) => {
            Stage::ServiceHeader
        }
        (Stage::Start, _) => fail!("invalid server response; got '{}'", line.as_bstr()),
        (Stage::Version, b"version 1") => {
            parsed.version = 1;
            Stage::FirstRef
        }
        (Stage::Version, _) if line.starts_with(b"version ") => {
            fail!("server is speaking an unknown protocol")
        }
        (Stage::Version | Stage::FirstRef, _) => {
            let (_, list) = line.split_once_str(b"\0").unwrap_or_default();
            parsed.capabilities = list.split_str(" ").map(<[u8]>::to_vec).collect();
            Stage::Refs
        }
        (Stage::Capabilities, _) => {
            parsed.capabilities.push(line.to_vec());
            stage
        }
        (Stage::ServiceHeader | Stage::Refs | Stage::End, _) => stage,
    })
}
