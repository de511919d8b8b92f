//! Requests of our own for a pack, in the form and with the capabilities of one of git's.

use std::fmt::Display;
use std::io::Read;

use bstr::ByteSlice;
use foldhash::HashSet;

use super::fetch_request::{FetchRequest, Filter};
use super::preamble::Preamble;
use crate::base::error::Result;
use crate::git::object::{ObjectId, parse_id};
use crate::git::pktline::{DELIMITER, FLUSH, PacketReader, band, write_line};

/// What one follow-up asks for.
#[derive(Default)]
pub struct Selection {
    pub wants: Vec<ObjectId>,
    pub haves: Vec<ObjectId>,
    /// The commits whose parents we lack, where that is not the edge of git's own request.
    pub edge: Option<Vec<ObjectId>>,
    /// Whether every delta's base must be in the same pack.
    pub forbids_thin: bool,
    pub scope: Scope,
    /// A depth in commits, counted from the wants.
    pub deepen: Option<u32>,
}

/// What may come along with a wanted object.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Scope {
    /// Blobs reach nothing.
    #[default]
    Nothing,
    /// No trees or blobs but the wanted ones.
    HistoryOnly,
    /// All that git's own request would bring with it.
    AsAsked,
}

/// A request for a pack, in terms that suit every version of the protocol.
#[derive(Default)]
struct Draft<'a> {
    /// Arguments under v2, and capabilities before it.
    switches: Vec<&'a [u8]>,
    wants: Vec<&'a ObjectId>,
    /// The `shallow`, `deepen` and `filter` lines.
    limits: Vec<Vec<u8>>,
    haves: Vec<&'a ObjectId>,
}

impl FetchRequest {
    /// The body of a request for `selection`, which ends with `done`. `preamble` is from the reply to git's own.
    pub fn follow_up(&self, preamble: &Preamble, selection: &Selection) -> Result<Vec<u8>> {
        let mut draft = Draft {
            wants: selection.wants.iter().collect(),
            haves: selection.haves.iter().collect(),
            ..Draft::default()
        };
        // A partial clone may lack a thin delta's base.
        draft.switches = self.manner(selection.forbids_thin || self.filter != Filter::None);
        draft.limits = match &selection.edge {
            Some(edge) => lines("shallow", edge),
            None if selection.scope == Scope::Nothing => Vec::new(),
            // Without these, the server would go past the edge of a shallow history.
            None => lines("shallow", self.shallows.iter().chain(&preamble.shallows)),
        };
        draft.limits.extend(lines("deepen", selection.deepen));
        match selection.scope {
            Scope::Nothing => {}
            Scope::HistoryOnly => draft.limits.push(b"filter tree:0".to_vec()),
            Scope::AsAsked => draft.limits.extend(self.filter_line.clone()),
        }
        self.write(draft)
    }

    /// Git's own request again, less the blobs in `kept`. It ends with `done`, whether or not git's did.
    pub fn repeat(&self, preamble: &Preamble, kept: &[ObjectId], forbids_thin: bool) -> Result<Vec<u8>> {
        let mut draft = self.as_draft(forbids_thin);
        draft
            .switches
            .extend(self.framing.iter().map(Vec::as_slice).filter(|word| *word == b"deepen-relative"));
        draft.switches.extend(self.includes_tags.then_some(&b"include-tag"[..]));
        draft.wants.extend(&preamble.wanted_refs);
        draft.haves.extend(kept);
        self.write(draft)
    }

    /// Git's own request from one who has all that it wants. The server still checks our login and
    /// our wants, and says all that it would before the pack. `listed` is its list of refs.
    pub fn probe(&self, listed: impl Read) -> Result<Vec<u8>> {
        let mut draft = self.as_draft(false);
        let is_about_done = |word: &[u8]| matches!(word, b"no-done" | b"wait-for-done");
        draft.switches.extend(self.framing.iter().map(Vec::as_slice).filter(|word| !is_about_done(word)));
        let mut packets = PacketReader::new(listed);
        let mut wanted_by_name = Vec::new();
        let names: HashSet<&[u8]> =
            self.framing.iter().filter_map(|line| line.strip_prefix(b"want-ref ")).collect();
        while !names.is_empty()
            && let Some(line) = packets.next()?.and_then(|(packet, _)| packet.line())
        {
            let mut words = line.split_str(" ");
            let id = words.next().and_then(|id| parse_id(id, self.hash));
            wanted_by_name.extend(id.filter(|_| words.next().is_some_and(|name| names.contains(name))));
        }
        draft.haves.extend(self.wants.iter().chain(&wanted_by_name));
        self.write(draft)
    }

    /// The start of a reply to git's request, made from the text of the probe's.
    pub fn preamble_from_probe(&self, text: &[u8]) -> Result<Vec<u8>> {
        let mut preamble = Vec::new();
        if !self.is_v0 {
            if !self.is_done {
                let band: &[u8] = if self.has("sideband-all") { &[band::DATA] } else { &[] };
                write_line(&mut preamble, &[band, b"acknowledgments"])?;
                write_line(&mut preamble, &[band, b"ready"])?;
                preamble.extend(DELIMITER);
            }
            return Ok([&preamble, text].concat());
        }

        let mut packets = PacketReader::new(text);
        while let Some((packet, framed)) = packets.next()? {
            if !packet.line().is_some_and(|line| line.starts_with(b"ACK") || line == b"NAK") {
                preamble.extend(framed);
            }
        }
        let acknowledgements = match self.haves.first() {
            None => vec!["NAK".to_owned()],
            Some(have) if self.is_done => vec![format!("ACK {have}")],
            Some(have) => vec![format!("ACK {have} ready"), "NAK".to_owned(), format!("ACK {have}")],
        };
        for line in acknowledgements {
            write_line(&mut preamble, &[line.as_bytes()])?;
        }
        Ok(preamble)
    }

    /// An `ls-refs` request for the peeled tags. `None` under v0 and v1, where the server has listed them already.
    pub fn tag_listing(&self) -> Result<Option<Vec<u8>>> {
        if self.is_v0 {
            return Ok(None);
        }
        let mut body = self.begin("ls-refs")?;
        write_lines(&mut body, [&b"peel"[..], b"ref-prefix refs/tags/"])?;
        Ok(Some([&body, FLUSH].concat()))
    }

    fn manner(&self, forbids_thin: bool) -> Vec<&[u8]> {
        self.manner
            .iter()
            .map(Vec::as_slice)
            .filter(|word| !(forbids_thin && *word == b"thin-pack"))
            .collect()
    }

    fn as_draft(&self, forbids_thin: bool) -> Draft<'_> {
        let mut limits = lines("shallow", &self.shallows);
        limits.extend(self.depth_limits.iter().chain(&self.filter_line).cloned());
        let switches = self.manner(forbids_thin);
        Draft { switches, wants: self.wants.iter().collect(), limits, haves: self.haves.iter().collect() }
    }

    fn write(&self, draft: Draft<'_>) -> Result<Vec<u8>> {
        let Draft { mut switches, wants, limits, haves } = draft;
        let mut wants = lines("want", wants);
        let mut body = Vec::new();
        if !self.is_v0 {
            body = self.begin("fetch")?;
            write_lines(&mut body, switches)?;
        } else if let Some(first) = wants.first_mut() {
            switches.extend(self.capabilities.iter().map(Vec::as_slice));
            switches.extend(limits.iter().any(|line| line.starts_with(b"filter ")).then_some(&b"filter"[..]));
            *first = [&first[..], b" ", &bstr::join(" ", switches)].concat();
        }
        write_lines(&mut body, wants.iter().chain(&limits))?;
        if self.is_v0 {
            body.extend(FLUSH);
        }
        write_lines(&mut body, lines("have", haves))?;
        write_line(&mut body, &[b"done"])?;
        if !self.is_v0 {
            body.extend(FLUSH);
        }
        Ok(body)
    }

    fn begin(&self, command: &str) -> Result<Vec<u8>> {
        let mut body = Vec::new();
        write_line(&mut body, &[b"command=", command.as_bytes()])?;
        write_lines(&mut body, &self.capabilities)?;
        body.extend(DELIMITER);
        Ok(body)
    }
}

fn lines(name: &str, values: impl IntoIterator<Item: Display>) -> Vec<Vec<u8>> {
    values.into_iter().map(|value| format!("{name} {value}").into_bytes()).collect()
}

fn write_lines(body: &mut Vec<u8>, lines: impl IntoIterator<Item: AsRef<[u8]>>) -> Result<()> {
    lines.into_iter().try_for_each(|line| write_line(body, &[line.as_ref()]))
}
