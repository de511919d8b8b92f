//! Reads one reply to a fetch, passing it on to git or holding it back.
//!
//! Git must never get a second reply after a part of a first, so whatever may be asked for again
//! is held until it is whole.

use std::io::{self, Read, Write};

use bstr::ByteSlice;

use super::data_packet::{DataPacket, PREFIX_SIZE};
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
    gathering: Option<DataPacket>,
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
            gathering: None,
            text_lines: 0,
            text_bytes: 0,
            meter: Meter::new("Downloading pack", shows_progress),
            unfinished_message: Vec::new(),
        }
    }

    /// Reads the reply to its end. It is an error if that is not where the protocol ends it.
    pub async fn read(&mut self, response: Response, git: &mut impl Write) -> HttpResult<()> {
        let outcome = self.read_packets(response, git).await;
        // A packet can hold 64 KiB, and so many whole objects.
        if let Some(part) = self.gathering.take().filter(|_| self.hold == Hold::Everything) {
            self.take_gathered(&part, git)?;
        }
        outcome
    }

    async fn read_packets(&mut self, mut response: Response, git: &mut impl Write) -> HttpResult<()> {
        let mut packets = PacketBuffer::default();
        let mut is_empty = true;
        loop {
            let mut chunk = match response.chunk().await {
                Ok(Some(chunk)) => chunk,
                Err(error) if !self.framing.is_whole() => return Err(error),
                _ => break,
            };
            is_empty = false;
            while !chunk.is_empty() {
                if let Some(packet) = &mut self.gathering {
                    packet.fill_from(&mut chunk);
                    if let Some(packet) = self.gathering.take_if(|packet| packet.missing == 0) {
                        self.take_gathered(&packet, git)?;
                    }
                    continue;
                }
                let step = if self.framing.is_amid_pack() { PREFIX_SIZE } else { chunk.len() };
                packets.extend(&chunk.split_to(step.min(chunk.len())));
                self.take_buffered(&mut packets, &response, git)?;
                if self.framing.begins_bare_pack(packets.pending()) {
                    packets.extend(&chunk);
                    return self.read_bare_pack(packets.pending(), response, git).await;
                }
            }
            git.flush().map_err(git_is_gone)?;
        }
        let shortfall = self.gathering.as_ref().map(|packet| pktline::body_shortfall(packet.missing));
        match shortfall.or_else(|| packets.shortfall()) {
            None if self.framing.is_whole() => Ok(()),
            None if is_empty => Err(HttpError::new(Cause::Cut, "the server's reply was empty")),
            shortfall => Err(HttpError::new(
                Cause::Cut,
                shortfall.unwrap_or("the reply ended before its last packet".into()),
            )),
        }
    }

    /// Takes the whole packets, and begins to gather the next if it is data.
    fn take_buffered(
        &mut self,
        packets: &mut PacketBuffer,
        response: &Response,
        git: &mut impl Write,
    ) -> HttpResult<()> {
        let violation = |error| HttpError::protocol(hint_at_login(error, response));
        while !self.framing.begins_bare_pack(packets.pending())
            && let Some((packet, framed)) = packets.next().map_err(violation)?
        {
            let role = self.framing.observe(packet).map_err(HttpError::protocol)?;
            self.take(role, framed, git)?;
        }
        if self.framing.is_amid_pack()
            && let Some(packet) = DataPacket::begun_by(packets.pending())
        {
            self.gathering = Some(packet);
            packets.clear();
        }
        Ok(())
    }

    fn take_gathered(&mut self, packet: &DataPacket, git: &mut impl Write) -> Result<()> {
        if self.hold == Hold::Everything {
            return packet.data().try_for_each(|data| self.hold_pack_data(data));
        }
        self.begin_passing_on(git)?;
        packet.write_to(git).map_err(git_is_gone)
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
        if self.hold == Hold::Nothing || (self.hold == Hold::UntilPack && role != Role::Text) {
            self.begin_passing_on(git)?;
            return write_to_git(git, framed);
        }
        match role {
            Role::Text => {
                self.text.append(framed);
                if self.framing.is_archive() {
                    self.text.check_disk()?;
                }
            }
            Role::PackData(data) => self.hold_pack_data(data)?,
            Role::Progress(message) => self.show_message(message),
            Role::PackEnd => {
                self.pack.get_or_insert_with(Spool::new);
                self.meter.finish();
            }
            Role::Refusal => self.refusal = Some(framed.to_vec()),
        }
        Ok(())
    }

    fn hold_pack_data(&mut self, data: &[u8]) -> Result<()> {
        // Beside the objects, where there must be room for a pack in any case.
        let pack = self.pack.get_or_insert_with(|| object_folder().map_or_else(Spool::new, Spool::in_folder));
        pack.append(data);
        self.meter.add_bytes(data.len());
        pack.check_disk()
    }

    fn begin_passing_on(&mut self, git: &mut impl Write) -> Result<()> {
        self.has_passed_on = true;
        match std::mem::replace(&mut self.hold, Hold::Nothing) {
            Hold::Nothing => Ok(()),
            _ => self.pass_on_text(git),
        }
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
