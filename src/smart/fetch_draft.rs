//! Requests of our own for a pack, in the form and with the capabilities of one of git's.

use std::fmt::Display;

use super::fetch_request::{FetchRequest, Filter};
use super::preamble::Preamble;
use crate::base::error::Result;
use crate::base::spool::Spool;
use crate::git::object::{Kind, ObjectId};
use crate::git::pktline::{DELIMITER, FLUSH, write_line};

/// What the server has advertised, of what a follow-up may use.
#[derive(Clone, Copy)]
pub struct ServerAbilities {
    /// Whether it takes a `filter` line.
    pub filters: bool,
    /// Whether it takes `shallow` and `deepen` lines.
    pub deepens: bool,
}

/// What one follow-up asks for.
#[derive(Default)]
pub struct Selection {
    pub wants: Vec<ObjectId>,
    pub haves: Vec<ObjectId>,
    /// The commits whose parents we lack, where that is not the edge of git's own request.
    pub edge: Option<Vec<ObjectId>>,
    /// Further commits whose parents are not to come. Unlike a have, such a commit says nothing of its history.
    pub stops: Vec<ObjectId>,
    /// Whether every delta's base must be in the same pack.
    pub forbids_thin: bool,
    pub scope: Scope,
    /// A depth in commits, counted from the wants.
    pub deepen: Option<u32>,
    /// Whether the server is to say how it made the pack, even if git has asked for no progress.
    pub needs_totals: bool,
}

/// What may come along with a wanted object.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Scope {
    /// Blobs reach nothing.
    #[default]
    Nothing,
    /// No trees or blobs but the wanted ones.
    HistoryOnly,
    /// Nothing but the wanted ones and objects of this kind.
    Only(Kind),
    /// All that git's own request would bring with it.
    AsAsked,
}

/// A request for a pack, in terms that suit every version of the protocol.
#[derive(Default)]
pub(super) struct Draft<'a> {
    /// Arguments under v2, and capabilities before it.
    pub switches: Vec<&'a [u8]>,
    pub wants: Vec<&'a [ObjectId]>,
    /// The `shallow`, `deepen` and `filter` lines.
    pub limits: Vec<Vec<u8>>,
    pub haves: Vec<&'a [ObjectId]>,
}

impl FetchRequest {
    /// The body of a request for `selection`, which ends with `done`. `preamble` is from the reply to git's own.
    pub fn follow_up(&self, preamble: &Preamble, selection: &Selection) -> Result<Spool> {
        let mut draft =
            Draft { wants: vec![&selection.wants], haves: vec![&selection.haves], ..Draft::default() };
        // A partial clone may lack a thin delta's base.
        draft.switches = self.manner(selection.forbids_thin || self.filter != Filter::None);
        draft.switches.retain(|word| !(selection.needs_totals && *word == b"no-progress"));
        draft.limits = match &selection.edge {
            Some(edge) => lines("shallow", edge),
            None if selection.scope == Scope::Nothing => Vec::new(),
            // Without these, the server would go past the edge of a shallow history.
            None => lines("shallow", self.shallows.iter().chain(&preamble.shallows)),
        };
        draft.limits.extend(lines("shallow", &selection.stops));
        draft.limits.extend(lines("deepen", selection.deepen));
        match selection.scope {
            Scope::Nothing => {}
            Scope::HistoryOnly => draft.limits.push(b"filter tree:0".to_vec()),
            Scope::Only(kind) => {
                draft.limits.push(format!("filter object:type={}", kind.name()).into_bytes())
            }
            Scope::AsAsked => draft.limits.extend(self.filter_line.clone()),
        }
        self.write(draft)
    }

    /// Git's own request again, less the blobs in `kept`. It ends with `done`, whether or not git's did.
    pub fn repeat(&self, preamble: &Preamble, kept: &[ObjectId], forbids_thin: bool) -> Result<Spool> {
        let mut draft = self.as_draft(forbids_thin);
        draft
            .switches
            .extend(self.framing.iter().map(Vec::as_slice).filter(|word| *word == b"deepen-relative"));
        draft.switches.extend(self.includes_tags.then_some(&b"include-tag"[..]));
        draft.wants.push(&preamble.wanted_refs);
        draft.haves.push(kept);
        self.write(draft)
    }

    /// Git's own request for `wants`, from a client that has all that `haves` lead to, down to its `edge`.
    /// It keeps git's depth only `with_depth`.
    pub fn building_on(
        &self,
        wants: &[ObjectId],
        haves: &[ObjectId],
        edge: &[ObjectId],
        with_depth: bool,
    ) -> Result<Spool> {
        let mut limits = lines("shallow", self.shallows.iter().chain(edge));
        limits.extend(self.depth_limits.iter().filter(|_| with_depth).chain(&self.filter_line).cloned());
        // Under a filter, the client may lack a thin delta's base.
        let mut switches = self.manner(self.filter != Filter::None);
        switches.extend(self.includes_tags.then_some(&b"include-tag"[..]));
        self.write(Draft { switches, wants: vec![wants], limits, haves: vec![haves] })
    }

    /// An `ls-refs` request for the peeled tags. `None` under v0 and v1, where the server has listed them already.
    pub fn tag_listing(&self) -> Result<Option<Spool>> {
        if self.is_v0 {
            return Ok(None);
        }
        let mut body = self.begin("ls-refs")?;
        write_lines(&mut body, [&b"peel"[..], b"ref-prefix refs/tags/"])?;
        Ok(Some(Spool::holding([&body, FLUSH].concat())))
    }

    fn manner(&self, forbids_thin: bool) -> Vec<&[u8]> {
        self.manner
            .iter()
            .map(Vec::as_slice)
            .filter(|word| !(forbids_thin && *word == b"thin-pack"))
            .collect()
    }

    pub(super) fn as_draft(&self, forbids_thin: bool) -> Draft<'_> {
        let mut limits = lines("shallow", &self.shallows);
        limits.extend(self.depth_limits.iter().chain(&self.filter_line).cloned());
        Draft {
            switches: self.manner(forbids_thin),
            wants: vec![&self.wants],
            limits,
            haves: vec![&self.haves],
        }
    }

    pub(super) fn write(&self, draft: Draft<'_>) -> Result<Spool> {
        let Draft { mut switches, wants, limits, haves } = draft;
        let mut wants = wants.into_iter().flatten();
        let mut text = Vec::new();
        if !self.is_v0 {
            text = self.begin("fetch")?;
            write_lines(&mut text, switches)?;
        } else if let Some(first) = wants.next() {
            switches.extend(self.capabilities.iter().map(Vec::as_slice));
            switches.extend(limits.iter().any(|line| line.starts_with(b"filter ")).then_some(&b"filter"[..]));
            write_line(&mut text, &[format!("want {first} ").as_bytes(), &bstr::join(" ", switches)])?;
        }
        let mut body = Spool::holding(text);
        append_lines(&mut body, wants.map(|id| format!("want {id}")))?;
        append_lines(&mut body, limits)?;
        body.append(if self.is_v0 { FLUSH } else { b"" });
        append_lines(&mut body, haves.into_iter().flatten().map(|id| format!("have {id}")))?;
        append_lines(&mut body, ["done"])?;
        body.append(if self.is_v0 { b"" } else { FLUSH });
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

fn append_lines(body: &mut Spool, lines: impl IntoIterator<Item: AsRef<[u8]>>) -> Result<()> {
    let mut packet = Vec::new();
    lines.into_iter().try_for_each(|line| {
        packet.clear();
        write_line(&mut packet, &[line.as_ref()]).map(|()| body.append(&packet))
    })
}
