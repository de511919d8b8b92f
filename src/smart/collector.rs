//! Reads one reply to a fetch, passing it on to git or holding it back.
//!
//! Git must never get a second reply after a part of a first, so whatever may be asked for again
//! is held until it is whole.

use std::io::{self, Read, Write};

use bstr::ByteSlice;

use super::discovery::hint_at_login;
use super::framing::{Framing, Role};
use crate::base::console;
use crate::base::error::{Context, Error, Result};
use crate::base::limits::{REF_LIST_BYTES, REF_LIST_LINES};
use crate::base::progress::Meter;
use crate::base::spool::Spool;
use crate::git::command::{git_is_gone, write_to_git};
use crate::git::pktline::{self, FLUSH, HEADER_SIZE, MAX_PACKET_SIZE, PacketBuffer, band};
use crate::git::repository::object_folder;
use crate::http::{Cause, HttpError, HttpResult, Response};

#[derive(Clone, Copy, PartialEq)]
pub enum Hold {
    Nothing,
    UntilPack,
    Everything,
}

pub struct Collector {
    framing: Framing,
    hold: Hold,
    /// The packets before the pack.
    pub text: Spool,
    pub pack: Option<Spool>,
    pub refusal: Option<Vec<u8>>,
    pub has_passed_on: bool,
    text_lines: u64,
    text_bytes: u64,
    meter: Meter,
    unfinished_message: Vec<u8>,
}

impl Collector {
    pub fn new(framing: Framing, hold: Hold, shows_progress: bool) -> Self {
        Self {
            framing,
            hold,
            text: Spool::new(),
            pack: None,
            refusal: None,
            has_passed_on: false,
            text_lines: 0,
            text_bytes: 0,
            meter: Meter::new("Downloading pack", shows_progress),
            unfinished_message: Vec::new(),
        }
    }

    /// Reads the reply to its end. It is an error if that is not where the protocol ends it.
    pub async fn read(&mut self, mut response: Response, git: &mut impl Write) -> HttpResult<()> {
        let mut packets = PacketBuffer::default();
        let mut is_empty = true;
        loop {
            let chunk = match response.chunk().await {
                Ok(Some(chunk)) => chunk,
                Err(error) if !self.framing.is_whole() => {
                    self.keep_part_of_packet(packets.pending())?;
                    return Err(error);
                }
                _ => break,
            };
            is_empty = false;
            packets.extend(&chunk);
            loop {
                if self.framing.begins_bare_pack(packets.pending()) {
                    return self.read_bare_pack(packets.pending(), response, git).await;
                }
                let violation = |error| HttpError::protocol(hint_at_login(error, &response));
                let Some((packet, framed)) = packets.next().map_err(violation)? else {
                    break;
                };
                let role = self.framing.observe(packet).map_err(HttpError::protocol)?;
                self.take(role, framed, git)?;
            }
            git.flush().map_err(git_is_gone)?;
        }
        self.keep_part_of_packet(packets.pending())?;
        match packets.shortfall() {
            None if self.framing.is_whole() => Ok(()),
            None if is_empty => Err(HttpError::new(Cause::Cut, "the server's reply was empty")),
            shortfall => Err(HttpError::new(
                Cause::Cut,
                shortfall.unwrap_or("the reply ended before its last packet".into()),
            )),
        }
    }

    /// A packet can hold 64 KiB, and so many whole objects.
    fn keep_part_of_packet(&mut self, part: &[u8]) -> Result<()> {
        match part.get(HEADER_SIZE..) {
            Some([band::DATA, data @ ..]) if self.hold == Hold::Everything && self.framing.is_in_pack() => {
                self.take(Role::PackData(data), part, &mut io::sink())
            }
            _ => Ok(()),
        }
    }

    async fn read_bare_pack(
        &mut self,
        start: &[u8],
        mut response: Response,
        git: &mut impl Write,
    ) -> HttpResult<()> {
        self.take(Role::PackData(start), start, git)?;
        while let Some(chunk) = response.chunk().await? {
            self.take(Role::PackData(&chunk), &chunk, git)?;
        }
        Ok(())
    }

    fn take(&mut self, role: Role<'_>, framed: &[u8], git: &mut impl Write) -> Result<()> {
        if role == Role::Text && !self.framing.is_archive() {
            self.text_lines += 1;
            self.text_bytes += framed.len() as u64;
            REF_LIST_LINES.check(self.text_lines).and(REF_LIST_BYTES.check(self.text_bytes))?;
        }
        if self.hold == Hold::UntilPack && role != Role::Text {
            self.pass_on_text(git)?;
            self.hold = Hold::Nothing;
        }
        match role {
            _ if self.hold == Hold::Nothing => {
                self.has_passed_on = true;
                write_to_git(git, framed)?;
            }
            Role::Text => {
                self.text.append(framed);
                if self.framing.is_archive() {
                    self.text.check_disk()?;
                }
            }
            Role::PackData(data) => {
                // Beside the objects, where there must be room for a pack in any case.
                let pack = self
                    .pack
                    .get_or_insert_with(|| object_folder().map_or_else(Spool::new, Spool::in_folder));
                pack.append(data);
                pack.check_disk()?;
                self.meter.add_bytes(data.len());
            }
            Role::Progress(message) => self.show_message(message),
            Role::PackEnd => {
                self.pack.get_or_insert_with(Spool::new);
                self.meter.finish();
            }
            Role::Refusal => self.refusal = Some(framed.to_vec()),
        }
        Ok(())
    }

    /// Shows the server's progress as git would, since git has not been given the reply yet.
    fn show_message(&mut self, message: &[u8]) {
        self.unfinished_message.extend_from_slice(message);
        let finished = match self.unfinished_message.rfind_byteset("\r\n") {
            Some(at) => at + 1,
            None if self.unfinished_message.len() > MAX_PACKET_SIZE => self.unfinished_message.len(),
            None => return,
        };
        for line in self.unfinished_message[..finished].split_inclusive(|byte| b"\r\n".contains(byte)) {
            console::meter(&format!("remote: {}", line.trim_ascii_end().as_bstr()), !line.ends_with(b"\r"));
        }
        self.unfinished_message.drain(..finished);
    }

    fn pass_on_text(&mut self, git: &mut impl Write) -> Result<()> {
        io::copy(&mut self.text.reader(), git).map_err(git_is_gone)?;
        self.text.clear()
    }

    /// Gives git whatever was held back.
    pub fn deliver(mut self, git: &mut impl Write) -> Result<()> {
        match (self.refusal.take(), self.pack.take()) {
            (None, Some(pack)) => self.deliver_with(pack.into_draining_reader(), git),
            (refusal, _) => {
                self.pass_on_text(git).and_then(|()| write_to_git(git, &refusal.unwrap_or_default()))
            }
        }
    }

    /// Gives git the held text, and `pack` as if the server had sent it.
    pub fn deliver_with(mut self, mut pack: impl Read, git: &mut impl Write) -> Result<()> {
        const PREFIX_SIZE: usize = HEADER_SIZE + 1;
        self.pass_on_text(git)?;
        let mut packet = vec![band::DATA; MAX_PACKET_SIZE];
        let start = if self.framing.has_sideband() { 0 } else { PREFIX_SIZE };
        loop {
            let count = pack.read(&mut packet[PREFIX_SIZE..]).context("cannot read the pack back")?;
            if count == 0 {
                break;
            }
            packet[..HEADER_SIZE].copy_from_slice(&pktline::header(count + 1));
            write_to_git(git, &packet[start..PREFIX_SIZE + count])?;
        }
        write_to_git(git, if self.framing.has_sideband() { FLUSH } else { b"" })
    }

    /// The server's own words for its refusal.
    pub fn refusal_as_error(&self) -> Option<Error> {
        let payload = self.refusal.as_ref()?.get(HEADER_SIZE..)?;
        let words = payload.strip_prefix(b"ERR ").or(payload.get(1..))?;
        Some(Error::new(format!("remote error: {}", words.trim_ascii().as_bstr())))
    }
}
