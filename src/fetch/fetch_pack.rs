//! Fetching under protocol v0 and v1, where `git fetch-pack` does the talking.

use std::ffi::OsString;
use std::io::{self, Read, Write};

use super::fetcher::Fetcher;
use crate::base::error::{Error, Result};
use crate::base::spool::Spool;
use crate::git::command::{Child, buffered, git, git_is_gone};
use crate::git::pktline::{Packet, PacketReader};
use crate::smart::Service;
use crate::trace::packet as trace;

impl Fetcher<'_> {
    /// `wanted` holds a packet for each ref. What fetch-pack has to tell git goes to `to_git`.
    /// This runs `git fetch-pack` with `flags` to its end. A fault of a request is printed here, unless the stock
    /// helper is to take over.
    pub async fn fetch(&mut self, wanted: &Spool, flags: &[OsString], to_git: &mut impl Write) -> Result<()> {
        let mut command = git(["fetch-pack", "--stateless-rpc", "--stdin", "--lock-pack"]);
        let mut child = Child::start(command.args(flags).arg(self.remote.url.as_written()))?;
        let (to_child, from_child) = child.pipes()?;
        let mut to_child = buffered(to_child);
        self.server().brief(&mut to_child, wanted)?;

        let (mut from_child, mut fill) = (PacketReader::new(from_child), None);
        let outcome = async {
            while let Some(mut request) = read_request(&mut from_child)? {
                self.answer(Service::UploadPack, &mut request, &mut to_child, &mut fill).await?;
            }
            Ok::<(), Error>(())
        }
        .await;
        if let Err(error) = &outcome
            && self.remote.will_hand_over(error)
        {
            // Stopped before it sees the end of its input, fetch-pack has nothing to complain of.
            drop(child);
            return outcome;
        }
        if let Err(error) = outcome {
            // Our reason comes first; at the end of its input, fetch-pack adds the words that scripts know.
            error.report();
            drop(to_child);
            let _ = io::copy(&mut from_child.into_rest(), &mut io::sink());
            let _ = child.finish();
            return Err(Error::already_reported());
        }
        drop(to_child);
        io::copy(&mut from_child.into_rest(), to_git).map_err(git_is_gone)?;
        let finished = child.finish();
        if finished.is_ok() {
            self.finish_fill(fill, false);
        }
        self.conclude();
        finished
    }
}

/// A request comes wrapped in packets and ends with a flush. An empty one means that all is said.
fn read_request(from_child: &mut PacketReader<impl Read>) -> Result<Option<Spool>> {
    let mut request = Spool::new();
    loop {
        let (packet, _) = from_child.next()?.ok_or_else(Error::already_reported)?;
        trace::read(packet.traced());
        match packet {
            Packet::Data(payload) => request.append(payload),
            _ => return Ok((!request.is_empty()).then_some(request)),
        }
    }
}
