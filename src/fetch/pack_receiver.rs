//! Takes in one reply's pack: all of it goes to the part, and whole objects may go on to git at once.

use std::io::{self, Read, Write};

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

pub struct PackReceiver<'a> {
    partial: &'a mut PartialPack,
    /// Where this pack begins in the part.
    start: u64,
    stream: Option<Stream>,
    meter: Meter,
}

struct Stream {
    scanner: Scanner,
    local: LocalObjects,
    passed: Prefix,
    /// Why there is no copy any more, so that everything goes straight to git.
    loss: Option<Error>,
}

/// What became of a pack.
pub struct ReceivedPack {
    pub start: u64,
    /// What git has had, or why that is not known.
    pub passed: Result<Prefix>,
}

impl<'a> PackReceiver<'a> {
    pub fn holding(partial: &'a mut PartialPack, shows_progress: bool) -> Self {
        Self {
            start: partial.end(),
            partial,
            stream: None,
            meter: Meter::new("Downloading pack", shows_progress),
        }
    }

    pub fn streaming(partial: &'a mut PartialPack, hash: HashKind, shows_progress: bool) -> Self {
        let stream = Stream {
            scanner: Scanner::new(hash),
            local: LocalObjects::new(hash),
            passed: Prefix::default(),
            loss: None,
        };
        Self { stream: Some(stream), ..Self::holding(partial, shows_progress) }
    }

    pub fn size(&self) -> u64 {
        self.partial.end() - self.start
    }

    /// Says whether there is now something to pass on.
    pub fn take(&mut self, data: &[u8]) -> Result<bool> {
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
        if stream.passed.objects == 0 {
            self.meter.add_bytes(data.len());
        }
        Ok(stream.scanner.whole.end > stream.passed.end.max(WORTH_PASSING_ON))
    }

    pub fn pass_on(&mut self, git: &mut impl Write) -> Result<()> {
        let Some(stream) = &mut self.stream else {
            return Ok(());
        };
        if stream.passed.objects == 0 {
            self.meter.finish();
        }
        let from = std::mem::replace(&mut stream.passed, stream.scanner.whole).end;
        if stream.loss.is_none() {
            return copy(self.partial, self.start + from, stream.passed.end - from, git);
        }
        copy(self.partial, self.start + from, u64::MAX, git)?;
        self.partial.discard();
        self.start = self.partial.end();
        stream.scanner.whole.end = 0;
        stream.passed.end = 0;
        Ok(())
    }

    pub fn finish(mut self) -> ReceivedPack {
        self.meter.finish();
        let passed = match self.stream {
            Some(Stream { loss: Some(why), .. }) => Err(why),
            Some(stream) => Ok(stream.passed),
            None => Ok(Prefix::default()),
        };
        ReceivedPack { start: self.start, passed }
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
    pub fn pass_on_rest(&self, partial: &PartialPack, git: &mut impl Write) -> Result<()> {
        let from = self.passed.as_ref().map_or(0, |passed| passed.end);
        copy(partial, self.start + from, u64::MAX, git)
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
