//! `stateless-connect`: git speaks protocol v2 itself, and each of its requests becomes a POST.

use std::io::{self, Read, Write};

use super::fetcher::Fetcher;
use crate::base::error::{Result, fail};
use crate::base::spool::Spool;
use crate::git::command::{git_is_gone, write_to_git};
use crate::git::pktline::{Packet, PacketReader, RESPONSE_END};
use crate::smart::Service;
use crate::trace::packet as trace;

impl Fetcher<'_> {
    /// Relays until git has no more to ask.
    /// It first gives git the capabilities, unless this is for an archive. If a partial pack is kept, it blocks at
    /// the end while git stores the pack. After a failed request, [`Self::unanswered`] has that request.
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

        let mut from_git = PacketReader::new(from_git);
        while let Some(mut request) = read_request(&mut from_git)? {
            if let Err(error) = self.answer(service, &mut request, to_git).await {
                self.unanswered = Some(request);
                return Err(error);
            }
            trace::written(RESPONSE_END);
            // `git archive` hangs up without waiting for this.
            if write_to_git(to_git, RESPONSE_END).is_err() || to_git.flush().is_err() {
                break;
            }
        }
        self.await_storing();
        self.conclude();
        Ok(())
    }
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
