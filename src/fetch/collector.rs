//! Reads one reply to a fetch, passing it on to git or holding it back.
//!
//! Git must never get a second reply after a part of a first, so whatever may be asked for again
//! is held until it is whole. Only the whole objects of a pack that can be resumed go on sooner.

use std::io::{self, Write};

use bytes::Bytes;

use super::data_packet::{DataPacket, PREFIX_SIZE};
use super::framing::{Framing, Role};
use super::machine::Given;
use super::pack_receiver::{PackReceiver, pass_on_rest};
use super::sideband_writer::SidebandWriter;
use crate::base::error::{Error, Result};
use crate::base::limits::{REF_LIST_BYTES, REF_LIST_LINES};
use crate::base::spool::Spool;
use crate::fault::{Cause, Connection, Fault, HttpResult, Reply};
use crate::git::command::{git_is_gone, write_to_git};
use crate::git::pktline::{self, FLUSH, HEADER_SIZE, PacketBuffer};
use crate::http::Response;
use crate::resume::{PartialPack, ReceivedPack};
use crate::smart::{RemoteMessages, hint_at_login};

/// A probe's pack is empty unless the server has ignored what we said we have.
const LONGEST_PROBE_PACK: u64 = 4096;

/// How much of a reply is kept from git until it is whole.
pub enum Hold<'a> {
    /// Each whole packet goes on at once, but for the server's own error.
    Nothing,
    /// The text is held until the pack begins, and the pack is not copied.
    UntilPack,
    /// The text is held until the receiver has something for git.
    Everything(Box<PackReceiver<'a>>),
    /// Only the text is wanted.
    Probe(Box<PackReceiver<'a>>),
}

/// What the next bytes of the reply belong to.
enum Input {
    Packets(PacketBuffer),
    Data(DataPacket),
    BarePack,
}

/// Reads one reply, and is then finished.
pub struct Collector<'a> {
    hold: Hold<'a>,
    git: Option<ToGit<'a>>,
    reply: Collected,
    input: Input,
    has_pack: bool,
    is_empty: bool,
    text_lines: u64,
    text_bytes: u64,
    messages: RemoteMessages,
}

struct ToGit<'a> {
    given: &'a mut Given,
    output: &'a mut dyn Write,
}

/// What is left of a reply that has ended.
pub struct Collected {
    /// As it stood at the reply's end.
    pub framing: Framing,
    /// The packets before the pack.
    pub text: Spool,
    /// `None` if no pack began, or it went to git without a copy.
    pub pack: Option<ReceivedPack>,
    /// The packet with the server's own error. It is always held, since that error may be transient.
    refusal: Option<Vec<u8>>,
}

impl<'a> Collector<'a> {
    /// For a reply that is not git's to see.
    pub fn new(framing: Framing, hold: Hold<'a>) -> Self {
        Self {
            hold,
            git: None,
            reply: Collected::of_text(framing, Spool::new()),
            input: Input::Packets(PacketBuffer::default()),
            has_pack: false,
            is_empty: true,
            text_lines: 0,
            text_bytes: 0,
            messages: RemoteMessages::default(),
        }
    }

    /// One that prints none of the server's progress.
    pub fn quiet(mut self, is_quiet: bool) -> Self {
        self.messages.is_quiet = is_quiet;
        self
    }

    /// For a reply to git's own request. What goes to `output` is noted in `given`, which must be nothing so far.
    pub fn passing_on(
        framing: Framing,
        hold: Hold<'a>,
        given: &'a mut Given,
        output: &'a mut dyn Write,
    ) -> Self {
        Self { git: given.is_nothing().then_some(ToGit { given, output }), ..Self::new(framing, hold) }
    }

    /// Reads the reply to its end. It is an error if that is not where the protocol ends it.
    /// An error packet ends it without one; see [`Collected::refusal`]. Progress that git does not get is printed.
    pub async fn read(&mut self, mut response: Response) -> HttpResult<()> {
        let result = loop {
            match &self.hold {
                _ if self.reply.refusal.is_some() => break Ok(()),
                Hold::Probe(receiver) if receiver.size() > LONGEST_PROBE_PACK => return Ok(()),
                // Without a copy, a slow pack is all that can be had.
                _ if self.git.as_ref().is_some_and(|git| matches!(git.given, Given::Untracked(_))) => {
                    response.stop_reporting()
                }
                _ => {}
            }
            match response.chunk().await {
                Ok(Some(chunk)) => self.feed(chunk).map_err(|error| match error.cause() {
                    Cause::Reply(Reply::Unexpected) => error.map(|error| hint_at_login(error, &response)),
                    _ => error,
                })?,
                result => break result.map(drop),
            }
        };
        self.end(result)
    }

    /// Call it after a fault too, since what has arrived may be of use.
    pub fn finish(mut self) -> Collected {
        if let (Hold::Everything(receiver), Some(ToGit { given, output })) = (&mut self.hold, &mut self.git) {
            // If this fails, so does the next write, or git finds the gap.
            let _ =
                receiver.catch_up(given, &mut SidebandWriter::new(output, self.reply.framing.has_sideband()));
        }
        let pack = match self.hold {
            Hold::Everything(receiver) | Hold::Probe(receiver) if self.has_pack => {
                receiver.finish(self.messages.totals)
            }
            _ => None,
        };
        Collected { pack, ..self.reply }
    }

    fn keeps_pack(&self) -> bool {
        matches!(self.hold, Hold::Everything(_) | Hold::Probe(_))
    }

    fn feed(&mut self, mut chunk: Bytes) -> HttpResult<()> {
        self.is_empty = false;
        while !chunk.is_empty() && self.reply.refusal.is_none() {
            match &mut self.input {
                Input::Packets(packets) => {
                    let step = if self.reply.framing.is_amid_pack() { PREFIX_SIZE } else { chunk.len() };
                    packets.extend(&chunk.split_to(step.min(chunk.len())));
                    let packets = std::mem::take(packets);
                    self.input = self.take_buffered(packets)?;
                }
                Input::Data(packet) => {
                    packet.fill_from(&mut chunk);
                    if packet.missing == 0 {
                        self.take_gathered()?;
                    }
                }
                Input::BarePack => {
                    let data = std::mem::take(&mut chunk);
                    self.take(Role::PackData(&data), &data)?;
                }
            }
        }
        Ok(self.git.as_mut().map_or(Ok(()), |git| git.output.flush()).map_err(git_is_gone)?)
    }

    /// `result` is how HTTP saw the reply end.
    fn end(&mut self, result: HttpResult<()>) -> HttpResult<()> {
        let shortfall = match &self.input {
            Input::Packets(packets) => packets.shortfall(),
            Input::Data(packet) => Some(pktline::body_shortfall(packet.missing)),
            Input::BarePack => return result,
        };
        // A part of a packet can hold nearly 64 KiB, and so many whole objects.
        if self.keeps_pack() {
            self.take_gathered()?;
        }
        if !self.reply.framing.is_whole() {
            result?;
        }
        let why = match shortfall {
            Some(why) => why,
            None if self.reply.framing.is_whole() => return Ok(()),
            None if self.is_empty => "the server's reply was empty".into(),
            None => "the reply ended before its last packet".into(),
        };
        Err(Fault::new(Connection::ReplyCut, why))
    }

    /// Takes the whole packets, and says how to read on.
    fn take_buffered(&mut self, mut packets: PacketBuffer) -> HttpResult<Input> {
        loop {
            if self.reply.framing.begins_bare_pack(packets.pending()) {
                self.take(Role::PackData(packets.pending()), packets.pending())?;
                return Ok(Input::BarePack);
            }
            let Some((packet, framed)) = packets.next().map_err(|why| self.explain(why))? else {
                break;
            };
            let role = self.reply.framing.observe(packet).map_err(|why| self.explain(why))?;
            self.take(role, framed)?;
            if role == Role::Refusal {
                return Ok(Input::Packets(PacketBuffer::default()));
            }
        }
        if let Some(packet) = DataPacket::begun_by(packets.pending()) {
            self.reply.framing.observe_band();
            if self.reply.framing.is_amid_pack() {
                return Ok(Input::Data(packet));
            }
        }
        Ok(Input::Packets(packets))
    }

    fn explain(&mut self, why: Error) -> Fault {
        match &mut self.hold {
            Hold::Everything(receiver) if self.has_pack => receiver.explain(why),
            _ => Fault::protocol(why),
        }
    }

    fn take_gathered(&mut self) -> HttpResult<()> {
        let Input::Data(packet) = std::mem::replace(&mut self.input, Input::Packets(PacketBuffer::default()))
        else {
            return Ok(());
        };
        if self.keeps_pack() {
            return self.keep(packet.data());
        }
        Ok(self.pass_on(|git| packet.write_to(git).map_err(git_is_gone))?)
    }

    fn has_passed_on(&self) -> bool {
        self.git.as_ref().is_some_and(|git| !git.given.is_nothing())
    }

    /// Gives git the text if it has not had it, and then what `write` has.
    fn pass_on(&mut self, write: impl FnOnce(&mut &'a mut dyn Write) -> Result<()>) -> Result<()> {
        let Some(ToGit { given, output }) = &mut self.git else {
            return Ok(());
        };
        if given.is_nothing() {
            let nothing = std::mem::replace(*given, Given::Untracked(None));
            self.reply.deliver_text(&nothing, output)?;
        }
        write(output)
    }

    fn take(&mut self, role: Role<'_>, framed: &[u8]) -> HttpResult<()> {
        if role == Role::Text && !self.reply.framing.is_archive() {
            self.text_lines += 1;
            self.text_bytes += framed.len() as u64;
            REF_LIST_LINES.check(self.text_lines).and(REF_LIST_BYTES.check(self.text_bytes))?;
        }
        let is_held = match self.hold {
            Hold::Nothing => role == Role::Refusal,
            Hold::UntilPack => role == Role::Refusal || (role == Role::Text && !self.has_passed_on()),
            _ => !(matches!(role, Role::Progress(_)) && self.has_passed_on()),
        };
        if !is_held {
            return Ok(self.pass_on(|git| write_to_git(git, framed))?);
        }
        match role {
            Role::Text => {
                self.reply.text.append(framed);
                // An archive can be of any size, and git needs no disk for it.
                if self.reply.framing.is_archive() && self.reply.text.check_disk().is_err() {
                    self.hold = Hold::Nothing;
                    self.pass_on(|_| Ok(()))?;
                    self.reply.text = Spool::new();
                }
            }
            Role::PackData(data) => self.keep([data])?,
            Role::Progress(message) => self.messages.show(message),
            Role::PackEnd => {
                self.has_pack = true;
                if let Hold::Everything(receiver) = &mut self.hold {
                    receiver.end()?;
                }
            }
            Role::Refusal => self.reply.refusal = Some(framed.to_vec()),
        }
        Ok(())
    }

    fn keep<'d>(&mut self, pieces: impl IntoIterator<Item = &'d [u8]>) -> HttpResult<()> {
        self.has_pack = true;
        let (Hold::Everything(receiver) | Hold::Probe(receiver)) = &mut self.hold else {
            return Ok(());
        };
        let passed = self.git.as_ref().map(|git| git.given.prefix()).unwrap_or_default();
        let (mut has_more_for_git, mut arrived) = (false, 0);
        for data in pieces {
            arrived += data.len() as u64;
            has_more_for_git |= receiver.take(data, passed)?;
        }
        if let Some(ToGit { given, output }) = self.git.as_mut().filter(|_| has_more_for_git) {
            self.reply.deliver_text(given, output)?;
            receiver.pass_on(
                given,
                arrived,
                &mut SidebandWriter::new(output, self.reply.framing.has_sideband()),
            )?;
            if receiver.has_lost_copy() {
                self.hold = Hold::UntilPack;
            }
        }
        Ok(())
    }
}

impl Collected {
    /// One that has no pack and no error.
    pub fn of_text(framing: Framing, text: Spool) -> Self {
        Self { framing, text, pack: None, refusal: None }
    }

    /// Gives git whatever was held back. `partial` is where any pack went.
    pub fn deliver(&self, given: &Given, partial: &PartialPack, git: &mut impl Write) -> Result<()> {
        match (&self.refusal, &self.pack) {
            (None, Some(pack)) => {
                self.deliver_with(given, git, |writer| pass_on_rest(*pack, given, partial, writer))
            }
            (refusal, _) => {
                self.deliver_text(given, git)?;
                write_to_git(git, refusal.as_deref().unwrap_or_default())
            }
        }
    }

    /// Gives git the text if it has not had it, and then the rest of a pack from `write`.
    pub fn deliver_with<W: Write>(
        &self,
        given: &Given,
        git: &mut W,
        write: impl FnOnce(&mut SidebandWriter<&mut W>) -> Result<()>,
    ) -> Result<()> {
        self.deliver_text(given, git)?;
        write(&mut SidebandWriter::new(git, self.framing.has_sideband()))?;
        write_to_git(git, if self.framing.has_sideband() { FLUSH } else { b"" })
    }

    fn deliver_text(&self, given: &Given, git: &mut impl Write) -> Result<()> {
        if given.is_nothing() {
            io::copy(&mut self.text.reader(), git).map_err(git_is_gone)?;
        }
        Ok(())
    }

    /// The server's own words for its refusal. `None` if it sent no error packet.
    pub fn refusal(&self) -> Option<&[u8]> {
        let payload = self.refusal.as_ref()?.get(HEADER_SIZE..)?;
        payload.strip_prefix(b"ERR ").or(payload.get(1..))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fetch::machine::Untouched;

    const V2_REPLY: &[u8] = b"000cpackfile000c\x01PACK0120005\x010005\x020014\x013456789abcdefgh0000";

    #[derive(Clone, Copy)]
    enum Held {
        Nothing,
        UntilPack,
        Everything,
    }

    /// The verdict, what git got while the reply came, and the held pack.
    fn collect(
        framing: Framing,
        held: Held,
        reply: &[u8],
        step: usize,
    ) -> (Option<String>, Vec<u8>, Vec<u8>) {
        let (mut partial, mut git) = (PartialPack::new(None), Vec::new());
        let hold = match held {
            Held::Nothing => Hold::Nothing,
            Held::UntilPack => Hold::UntilPack,
            Held::Everything => Hold::Everything(Box::new(PackReceiver::new(&mut partial, false))),
        };
        let mut given = Given::Nothing(Untouched::for_test());
        let mut collector = Collector::passing_on(framing, hold, &mut given, &mut git);
        let fed = reply.chunks(step).try_for_each(|chunk| collector.feed(Bytes::copy_from_slice(chunk)));
        let error = fed.and_then(|()| collector.end(Ok(()))).err().map(|error| error.to_string());
        drop(collector);
        (error, git, partial.bytes().to_vec().unwrap())
    }

    #[test]
    fn the_outcome_never_depends_on_how_a_reply_is_split() {
        let v0 = |request: &str| Framing::v0(request.as_bytes()).unwrap();
        for (framing, reply) in [
            (Framing::v2(), V2_REPLY),
            (Framing::v2(), b"000cpackfile0009\x01PACK0007\x03no"),
            (Framing::v2(), b"000cpackfile0009\x01PACK00000007\x01ab0008oops"),
            (Framing::archive(), b"0007ACK00000008\x01tar0000"),
            (v0("0014want x side-band00000008done"), b"0007NAK0009\x01PACK0009\x01more0000"),
            (v0("000awant x00000008done"), b"0007NAKPACK and more"),
        ] {
            for hold in [Held::Nothing, Held::UntilPack, Held::Everything] {
                for cut in (0..=reply.len()).map(|length| &reply[..length]) {
                    let whole = collect(framing, hold, cut, usize::MAX);
                    (1..cut.len()).for_each(|step| assert_eq!(collect(framing, hold, cut, step), whole));
                }
            }
        }
    }

    #[test]
    fn a_cut_inside_the_first_packet_of_a_pack_keeps_its_bytes() {
        let v0 = Framing::v0(&b"0014want x side-band00000008done"[..]).unwrap();
        for (framing, start) in [(Framing::v2(), "000cpackfile"), (v0, "0007NAK")] {
            let (error, _, kept) =
                collect(framing, Held::Everything, format!("{start}0100\x01PACK01").as_bytes(), 3);
            assert_eq!((error.is_some(), &kept[..]), (true, &b"PACK01"[..]));
        }
    }

    #[test]
    fn git_gets_only_whole_packets_but_a_held_pack_keeps_every_byte() {
        let collect = |hold, length| collect(Framing::v2(), hold, &V2_REPLY[..length], 7);
        assert_eq!(collect(Held::UntilPack, V2_REPLY.len()), (None, V2_REPLY.into(), vec![]));
        let short = Some("12 bytes of body are still expected".to_owned());
        assert_eq!(collect(Held::Nothing, 42), (short.clone(), V2_REPLY[..34].into(), vec![]));
        assert_eq!(collect(Held::Everything, 42), (short, vec![], b"PACK012345".into()));
    }
}
