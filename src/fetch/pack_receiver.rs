//! Takes in one reply's pack: all of it goes to the partial pack, and whole objects may go on to git at once.

use std::io::{self, Read, Write};

use super::machine::Given;
use crate::base::error::{Context, Error, Result};
use crate::base::progress::Meter;
use crate::base::spool::READ_BACK;
use crate::git::command::git_is_gone;
use crate::git::local_objects::LocalObjects;
use crate::git::object::HashKind;
use crate::pack::scanner::{Prefix, Scanner};
use crate::resume::PartialPack;

/// Asking whether the repository has a delta's base starts a git, which a small fetch is spared.
const WORTH_ASKING: u64 = 128 << 10;
/// Git gains nothing from so little, and until it has had any we are not bound by the pack's header.
const WORTH_PASSING_ON: u64 = 32 << 10;

/// Appends to a partial pack, and shows a meter until git has objects for its own.
pub struct PackReceiver<'a> {
    partial: &'a mut PartialPack,
    /// Where this pack begins in `partial`.
    start: u64,
    stream: Option<Stream>,
    meter: Meter,
}

struct Stream {
    scanner: Scanner,
    local: LocalObjects,
    /// Why there is no copy any more, so that everything goes straight to git.
    loss: Option<Error>,
}

/// A pack that has arrived, whole or not.
pub struct ReceivedPack {
    /// Where it begins in the partial pack.
    pub start: u64,
}

impl<'a> PackReceiver<'a> {
    /// One that passes nothing on.
    pub fn holding(partial: &'a mut PartialPack, shows_progress: bool) -> Self {
        Self {
            start: partial.end(),
            partial,
            stream: None,
            meter: Meter::new("Downloading pack", shows_progress),
        }
    }

    /// One that follows the pack, to tell what git may have.
    pub fn streaming(partial: &'a mut PartialPack, hash: HashKind, shows_progress: bool) -> Self {
        let stream = Stream { scanner: Scanner::new(hash), local: LocalObjects::new(hash), loss: None };
        Self { stream: Some(stream), ..Self::holding(partial, shows_progress) }
    }

    /// The bytes of this pack that are held so far.
    pub fn size(&self) -> u64 {
        self.partial.end() - self.start
    }

    /// Says whether there is now something to pass on, beyond what git has had as `passed`.
    /// A full disk is an error for a holding receiver. A streaming one goes on without a copy.
    pub fn take(&mut self, data: &[u8], passed: Prefix) -> Result<bool> {
        let before = self.size();
        let health = self.partial.append(data);
        let Some(stream) = &mut self.stream else {
            self.meter.add_bytes(data.len());
            return health.map(|()| false);
        };
        if let Err(why) = health {
            stream.loss = Some(why);
        }
        if stream.loss.is_some() {
            return Ok(true);
        }
        if stream.scanner.position == before {
            stream.scanner.feed(data);
        }
        stream.catch_up(self.partial, self.start)?;
        // Git has its own meter, from the first object on.
        if passed.objects == 0 {
            self.meter.add_bytes(data.len());
        }
        Ok(stream.scanner.whole.end > passed.end.max(WORTH_PASSING_ON))
    }

    /// Gives git the whole objects that it has not had, or everything once there is no copy, and notes that in `given`.
    pub fn pass_on(&mut self, given: &mut Given, git: &mut impl Write) -> Result<()> {
        let Some(stream) = &self.stream else {
            return Ok(());
        };
        let passed = given.prefix();
        if passed.objects == 0 {
            self.meter.finish();
        }
        let from = self.start + passed.end;
        if stream.loss.is_none() {
            *given = Given::Objects(stream.scanner.whole);
            return copy(self.partial, from, stream.scanner.whole.end - passed.end, git);
        }
        *given = Given::Untracked(stream.loss.clone());
        copy(self.partial, from, u64::MAX, git)?;
        self.partial.discard();
        self.start = self.partial.end();
        Ok(())
    }

    /// Ends the meter, and passes nothing on.
    pub fn finish(mut self) -> ReceivedPack {
        self.meter.finish();
        ReceivedPack { start: self.start }
    }
}

impl Stream {
    /// Takes the scanner past deltas on the repository's own objects, through what has piled up.
    fn catch_up(&mut self, partial: &PartialPack, start: u64) -> Result<()> {
        let size = partial.end() - start;
        if size < WORTH_ASKING {
            return Ok(());
        }
        let mut buffer = Vec::new();
        while !self.scanner.is_stopped() && self.scanner.position < size {
            buffer.clear();
            partial
                .bytes()
                .reader_from(start + self.scanner.position)
                .take(64 << 10)
                .read_to_end(&mut buffer)
                .context(READ_BACK)?;
            let buffer_start = self.scanner.position;
            while !self.scanner.is_stopped() && self.scanner.position < buffer_start + buffer.len() as u64 {
                if let Some(base) = self.scanner.awaited_base() {
                    self.scanner.settle_base(self.local.kind(base).is_ok_and(|kind| kind.is_some()));
                }
                self.scanner.feed(&buffer[(self.scanner.position - buffer_start) as usize..]);
            }
        }
        Ok(())
    }
}

impl ReceivedPack {
    /// Gives git what it has not had of a pack that came whole.
    pub fn pass_on_rest(&self, given: &Given, partial: &PartialPack, git: &mut impl Write) -> Result<()> {
        copy(partial, self.start + given.prefix().end, u64::MAX, git)
    }
}

fn copy(partial: &PartialPack, from: u64, length: u64, git: &mut impl Write) -> Result<()> {
    let length = length.min(partial.end() - from);
    let mut reader = io::BufReader::with_capacity(
        length.min(128 << 10) as usize,
        partial.bytes().reader_from(from).take(length),
    );
    io::copy(&mut reader, git).and_then(|_| git.flush()).map_err(git_is_gone)
}
