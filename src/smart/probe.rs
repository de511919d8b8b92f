//! Learns what a server would say before a pack, without having it make that pack.
//!
//! A probe is git's own request from one who has all that it wants. The server still checks our login and our
//! wants.

use std::io::Read;

use bstr::ByteSlice;
use foldhash::HashSet;

use super::fetch_request::FetchRequest;
use crate::base::error::Result;
use crate::base::spool::Spool;
use crate::git::object::{ObjectId, parse_id};
use crate::git::pktline::{DELIMITER, PacketReader, band, write_line};

impl FetchRequest {
    /// Whether probes for a few of the wants each say together what one for all would. Any depth but 1 is counted
    /// from all of the wants at once.
    pub fn is_divisible(&self) -> bool {
        let is_depth_one = self.depth_limits == [b"deepen 1"] && self.shallows.is_empty();
        self.wants.len() > 1 && !self.has("want-ref") && (self.depth_limits.is_empty() || is_depth_one)
    }

    /// For `wants`, which are some or all of git's. `listed` is the server's list of refs. `beyond_edge` are the
    /// parents of git's shallow commits, which a request to deepen wants without naming them.
    pub fn probe(&self, wants: &[ObjectId], beyond_edge: &[ObjectId], listed: impl Read) -> Result<Spool> {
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
        // A server passes over a have that comes after its child.
        (draft.wants, draft.haves) = (vec![wants], vec![beyond_edge, wants, &wanted_by_name]);
        self.write(draft)
    }

    /// The start of a reply to git's request, made from the `texts` of the replies to probes for all of its wants.
    pub fn preamble_from_probes(&self, texts: &[Spool]) -> Result<Spool> {
        let mut preamble = Vec::new();
        if !self.is_v0 && !self.is_done {
            let band: &[u8] = if self.has("sideband-all") { &[band::DATA] } else { &[] };
            write_line(&mut preamble, &[band, b"acknowledgments"])?;
            write_line(&mut preamble, &[band, b"ready"])?;
            preamble.extend(DELIMITER);
        }

        // The replies differ only in their shallow commits, which come first in their section.
        let (mut shallows, mut seen, mut section_start) = (Vec::new(), HashSet::default(), preamble.len());
        for (number, text) in texts.iter().enumerate() {
            let mut packets = PacketReader::new(text.reader());
            while let Some((packet, framed)) = packets.next()? {
                let line = packet.line().unwrap_or_default();
                let line = line.strip_prefix(&[band::DATA]).unwrap_or(line);
                if line.starts_with(b"shallow ") {
                    // A server may name one twice, and git then stores it twice.
                    shallows.extend(if seen.insert(line.to_vec()) || number == 0 { framed } else { b"" });
                } else if number == 0 && !line.starts_with(b"ACK") && line != b"NAK" {
                    preamble.extend(framed);
                    section_start = if line == b"shallow-info" { preamble.len() } else { section_start };
                }
            }
        }
        preamble.splice(section_start..section_start, shallows);

        let acknowledgements = match self.haves.first() {
            _ if !self.is_v0 => Vec::new(),
            None => vec!["NAK".to_owned()],
            Some(have) if self.is_done => vec![format!("ACK {have}")],
            Some(have) => vec![format!("ACK {have} ready"), "NAK".to_owned(), format!("ACK {have}")],
        };
        for line in acknowledgements {
            write_line(&mut preamble, &[line.as_bytes()])?;
        }
        Ok(Spool::holding(preamble))
    }
}
