//! `stateless-connect`: git speaks protocol v2 itself, and each of its requests becomes a POST.

use std::io::{self, Read, Write};

use super::fetcher::Fetcher;
use crate::base::error::{Error, Result, fail};
use crate::base::spool::Spool;
use crate::base::{deadline, shutdown};
use crate::git::command::{git_is_gone, write_to_git};
use crate::git::pktline::{Packet, PacketReader, RESPONSE_END};
use crate::smart::Service;
use crate::trace::{packet as trace, trace2};

impl Fetcher<'_> {
    /// Relays until git has no more to ask.
    /// It first gives git the capabilities, unless this is for an archive. If a partial pack is kept, it blocks at
    /// the end while git stores the pack. After a failed request, [`Self::unanswered`] has that request.
    /// If git has had none of its reply, the fault is printed here, unless the stock helper is to take over.
    pub async fn relay(
        &mut self,
        service: Service,
        from_git: impl Read,
        to_git: &mut impl Write,
    ) -> Result<()> {
        if service != Service::UploadArchive {
            io::copy(&mut self.server().content.reader(), to_git).map_err(git_is_gone)?;
        }
        to_git.flush().map_err(git_is_gone)?;

        let (mut from_git, mut fill) = (PacketReader::new(from_git), None);
        while let Some(mut request) = deadline::while_idle(|| read_request(&mut from_git))? {
            let mut reply = ReplyToGit { output: to_git, has_begun: false };
            if let Err(error) = self.answer(service, &mut request, &mut reply, &mut fill).await {
                self.unanswered = Some(request);
                let is_awaited = !reply.has_begun && !self.remote.will_hand_over(&error);
                return Err(if is_awaited { end_empty_reply(&error, to_git) } else { error });
            }
            trace::written(RESPONSE_END);
            // `git archive` hangs up without waiting for this.
            if write_to_git(to_git, RESPONSE_END).is_err() || to_git.flush().is_err() {
                break;
            }
        }
        self.finish_fill(fill, true);
        deadline::while_idle(|| self.await_storing());
        self.conclude();
        Ok(())
    }
}

/// Notes whether git has had any of one reply.
struct ReplyToGit<'a, W> {
    output: &'a mut W,
    has_begun: bool,
}

impl<W: Write> Write for ReplyToGit<'_, W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.has_begun |= !bytes.is_empty();
        self.output.write(bytes)
    }

    fn write_vectored(&mut self, pieces: &[io::IoSlice<'_>]) -> io::Result<usize> {
        self.has_begun |= pieces.iter().any(|piece| !piece.is_empty());
        self.output.write_vectored(pieces)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}

/// Gives our reason, and then has git name what it expected, as it does under the stock helper. At a bare end of its
/// input, git would say that the remote end hung up, which programs take for a fault of the network.
fn end_empty_reply(error: &Error, to_git: &mut impl Write) -> Error {
    // Git ends at once, and that must not stop us before the cookies are saved.
    shutdown::begin_finishing();
    trace2::error(error);
    error.report();
    trace::written(RESPONSE_END);
    let _ = to_git.write_all(RESPONSE_END).and_then(|()| to_git.flush());
    Error::already_reported()
}

/// The packets up to and including a flush. A lone flush is a goodbye.
fn read_request(from_git: &mut PacketReader<impl Read>) -> Result<Option<Spool>> {
    let mut request = Spool::new();
    while let Some((packet, framed)) = from_git.next()? {
        trace::read(packet.traced());
        if packet == Packet::Flush && request.is_empty() {
            return Ok(None);
        }
        request.append(framed);
        if packet == Packet::Flush {
            return Ok(Some(request));
        }
    }
    if !request.is_empty() {
        fail!("git hung up in the middle of a request");
    }
    Ok(None)
}
