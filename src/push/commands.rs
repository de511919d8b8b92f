//! The ref updates at the start of a push, read from the very bytes that go to the server.

use bstr::ByteSlice;

use crate::base::error::Result;
use crate::git::object::ObjectId;
use crate::git::pktline::{FLUSH, PacketBuffer, header, write_line};

/// One command of a push.
#[derive(Clone, Debug, PartialEq)]
pub struct Update {
    pub name: Vec<u8>,
    /// The null id stands for no ref.
    pub old: ObjectId,
    pub new: ObjectId,
}

/// What a request says before its pack. The fields are complete only once [`Self::feed`] has said so.
#[derive(Default)]
pub struct Commands {
    pub updates: Vec<Update>,
    /// Whether the reply is to come in side bands.
    pub has_sideband: bool,
    pub asks_for_report: bool,
    pub is_atomic: bool,
    pub has_push_options: bool,
    pub is_signed: bool,
    /// As they follow the NUL.
    pub capabilities: Vec<u8>,
    /// How many bytes of the request come before its pack.
    pub length: u64,
    /// The lines that name the edge of a shallow repository.
    pub shallows: Vec<Vec<u8>>,
    /// Set for a push to our own temporary refs.
    pub is_harmless_twice: bool,
    input: PacketBuffer,
    /// One ends the commands, and another any push options.
    flushes: u8,
}

/// Whether a list of the server's refs would show what an update did.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Visibility {
    Listed,
    /// A new ref outside the usual namespaces, which a host may hide or act on.
    Perhaps,
    /// A push for review, or the deletion of a ref that the server did not list.
    Never,
}

/// Gerrit, Gitea and Forgejo make a review of a push to these, and no such ref.
const REVIEW_NAMESPACES: [&str; 5] =
    ["refs/for/", "refs/for-review/", "refs/draft/", "refs/drafts/", "refs/publish/"];
const USUAL_NAMESPACES: [&str; 3] = ["refs/heads/", "refs/tags/", "refs/notes/"];

impl Update {
    /// Whether it makes or moves a branch.
    pub fn sets_branch(&self) -> bool {
        self.name.starts_with(b"refs/heads/") && !self.new.is_null()
    }

    /// Judged from the ref's name and ids alone.
    pub fn visibility(&self) -> Visibility {
        let is_in = |namespaces: &[&str]| namespaces.iter().any(|prefix| self.name.starts_with_str(prefix));
        // The old id is the one that the server listed.
        if !self.old.is_null() {
            Visibility::Listed
        } else if self.new.is_null() || is_in(&REVIEW_NAMESPACES) {
            Visibility::Never
        } else if is_in(&USUAL_NAMESPACES) {
            Visibility::Listed
        } else {
            Visibility::Perhaps
        }
    }
}

impl Commands {
    /// Commands of our own making, and the start of the request that has them.
    pub fn encode(shallows: &[Vec<u8>], updates: &[Update], capabilities: &[u8]) -> Result<(Self, Vec<u8>)> {
        let mut start = Vec::new();
        shallows.iter().try_for_each(|line| write_line(&mut start, &[line]))?;
        let mut capabilities = Some([b"\0", capabilities].concat());
        for Update { name, old, new } in updates {
            // A newline would become a part of the last capability, or of the name, on some servers.
            let line =
                [format!("{old} {new} ").as_bytes(), name, &capabilities.take().unwrap_or_default()].concat();
            start.extend(header(line.len()).into_iter().chain(line));
        }
        start.extend(FLUSH);
        Ok((Self::parse(&start)?, start))
    }

    /// It is no error if `start` ends before the commands do.
    pub fn parse(start: &[u8]) -> Result<Self> {
        let mut commands = Self::default();
        commands.feed(start).map(|_| commands)
    }

    /// Whether the refs may go in several requests. Each of these would mean something else then.
    pub fn may_go_in_batches(&self) -> bool {
        !(self.is_atomic || self.is_signed || self.has_push_options)
    }

    /// The new values, but for deletions.
    pub fn tips(&self) -> Vec<ObjectId> {
        self.updates.iter().map(|update| update.new).filter(|id| !id.is_null()).collect()
    }

    /// Why a second run of this push could act a second time, if it could. A plain update cannot,
    /// since it names the value that it replaces.
    pub fn risk_of_repeating(&self) -> Option<String> {
        if self.is_harmless_twice {
            return None;
        }
        if self.has_push_options {
            return Some("it has push options".into());
        }
        let unseen = self.updates.iter().find(|update| update.visibility() != Visibility::Listed)?;
        Some(format!("the server's refs need not show its effect on {}", unseen.name.as_bstr()))
    }

    /// Takes more of the request, and says whether all its commands have been seen.
    pub fn feed(&mut self, bytes: &[u8]) -> Result<bool> {
        if !self.is_whole() {
            self.input.extend(bytes);
        }
        while !self.is_whole()
            && let Some((packet, framed)) = self.input.next()?
        {
            self.length += framed.len() as u64;
            self.flushes += u8::from(packet.line().is_none());
            let Some(line) = packet.line().filter(|_| self.flushes == 0) else {
                continue;
            };
            let (line, capabilities) = line.split_once_str(b"\0").unwrap_or((line, b""));
            self.capabilities.extend(capabilities);
            self.is_signed |= line == b"push-cert";
            for capability in capabilities.split_str(" ") {
                self.has_sideband |= capability == b"side-band-64k";
                self.asks_for_report |= capability.starts_with(b"report-status");
                self.is_atomic |= capability == b"atomic";
                self.has_push_options |= capability == b"push-options";
            }
            self.shallows.extend(line.starts_with(b"shallow ").then(|| line.to_vec()));
            // A signed push lists its updates in the same form, inside the certificate.
            self.updates.extend(parse_update(line));
        }
        Ok(self.is_whole())
    }

    fn is_whole(&self) -> bool {
        self.flushes > u8::from(self.has_push_options)
    }
}

fn parse_update(line: &[u8]) -> Option<Update> {
    let mut words = line.splitn_str(3, " ");
    Some(Update {
        old: ObjectId::from_hex(words.next()?).ok()?,
        new: ObjectId::from_hex(words.next()?).ok()?,
        name: words.next()?.to_vec(),
    })
}
