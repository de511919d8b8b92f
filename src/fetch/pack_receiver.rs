//! Takes in one reply's pack: all of it goes to the partial pack, and whole objects may go on to git at once.

use std::io::{self, Read, Write};

use super::machine::Given;
use crate::base::console;
use crate::base::error::{Error, Result};
use crate::base::progress::Meter;
use crate::fault::{Connection, Fault, HttpResult};
use crate::git::command::git_is_gone;
use crate::git::object::HashKind;
use crate::pack::checksum::RunningChecksum;
use crate::pack::scanner::{Prefix, Scanner};
use crate::resume::{PartialPack, ReceivedPack};
use crate::smart::PackTotals;

/// Git gains nothing from so little, and until it has had any we are not bound by the pack's header.
const WORTH_PASSING_ON: u64 = 32 << 10;
/// A pipe takes this much without a wait.
const LEAST_STEP: u64 = 48 << 10;

/// Appends to a partial pack, and shows a meter until git has objects for its own.
pub struct PackReceiver<'a> {
    partial: &'a mut PartialPack,
    /// Where this pack begins in `partial`.
    start: u64,
    /// Whether the pack is git's as it is, so that it can do without our copy.
    is_for_git: bool,
    /// Only for a pack that goes on as it comes.
    scanner: Option<Scanner>,
    /// `None` where damage is left for git to find.
    checksum: Option<RunningChecksum>,
    is_damaged: bool,
    /// How much of the pack has been written to git. It lags behind what counts as given until [`Self::catch_up`].
    written: u64,
    /// Why there is no copy any more, so that everything goes straight to git.
    loss: Option<Error>,
    meter: Meter,
}

impl<'a> PackReceiver<'a> {
    /// For the reply to a request of our own, of which nothing is passed on.
    pub fn new(partial: &'a mut PartialPack, shows_progress: bool) -> Self {
        Self {
            start: partial.end(),
            partial,
            is_for_git: false,
            scanner: None,
            checksum: None,
            is_damaged: false,
            written: 0,
            loss: None,
            meter: Meter::new("Downloading pack", shows_progress),
        }
    }

    /// For the reply to git's own request. It is held back while the disk has room for that. With the hash of a pack
    /// that `streams`, its whole objects go on at once.
    pub fn for_git(self, streams: Option<HashKind>) -> Self {
        Self { is_for_git: true, scanner: streams.map(Scanner::new), ..self }
    }

    /// With a hash, damage to the pack counts as a cut.
    pub fn checking(self, hash: Option<HashKind>) -> Self {
        Self { checksum: hash.map(RunningChecksum::new), ..self }
    }

    /// The bytes of this pack that are held so far.
    pub fn size(&self) -> u64 {
        self.partial.end() - self.start
    }

    /// Whether the copy is gone, or will be with the next [`Self::pass_on`].
    pub fn has_lost_copy(&self) -> bool {
        self.loss.is_some()
    }

    /// Says whether there is now something to pass on, beyond what git has been given as `passed`.
    /// A full disk is an error only for a pack that is not git's as it is.
    pub fn take(&mut self, data: &[u8], passed: Prefix) -> HttpResult<bool> {
        // Git has yet to write what it has not had, and an index of all.
        let for_git = if self.is_for_git { self.size() - self.written + self.size() / 4 } else { 0 };
        match self.partial.append(data, for_git) {
            Err(why) if self.is_for_git => self.loss = self.loss.take().or(Some(why)),
            health => health?,
        }
        if self.loss.is_some() {
            return Ok(true);
        }
        self.checksum.iter_mut().for_each(|checksum| checksum.feed(data));
        // Git has its own meter, from the first object on.
        if passed.objects == 0 {
            self.meter.add_bytes(data.len());
        }
        let Some(scanner) = &mut self.scanner else {
            return Ok(false);
        };
        scanner.feed(data);
        match scanner.has_met_damage() && self.checksum.is_some() {
            true => Err(self.note_damage()),
            false => Ok(scanner.whole.end > self.written.max(WORTH_PASSING_ON)),
        }
    }

    /// At the packet that ends the pack.
    pub fn end(&mut self) -> HttpResult<()> {
        self.partial.flush();
        match self.checksum.take().is_none_or(RunningChecksum::matches) {
            true => Ok(()),
            false => Err(self.note_damage()),
        }
    }

    /// For packets inside the pack that make no sense. `why` stands unless damage counts as a cut.
    pub fn explain(&mut self, why: Error) -> Fault {
        if self.checksum.is_some() { self.note_damage() } else { Fault::protocol(why) }
    }

    fn note_damage(&mut self) -> Fault {
        self.is_damaged = true;
        let why =
            if self.size() == 0 { "the reply ended before its pack" } else { "the pack arrived damaged" };
        Fault::new(Connection::ReplyCut, why)
    }

    /// Gives git the whole objects that it has not had, or everything once there is no copy, and notes that in `given`.
    ///
    /// It writes only a little more than has just `arrived`. If it wrote a large object at once, git would then sit idle
    /// until the next one is whole.
    pub fn pass_on(&mut self, given: &mut Given, arrived: u64, git: &mut impl Write) -> Result<()> {
        if given.prefix().objects == 0 {
            self.meter.finish();
        }
        let from = self.start + self.written;
        match (&self.loss, &self.scanner) {
            (Some(why), _) => {
                console::warning(format_args!(
                    "{why}, so no copy of the pack is kept, and a cut cannot be resumed"
                ));
                *given = Given::Untracked(Some(why.clone()));
                copy(self.partial, from, u64::MAX, git)?;
                self.partial.discard();
                Ok(())
            }
            (None, Some(scanner)) => {
                *given = Given::Objects(scanner.whole);
                self.write_up_to(
                    scanner.whole.end.min(self.written + LEAST_STEP.max(arrived + arrived / 8)),
                    git,
                )
            }
            (None, None) => Ok(()),
        }
    }

    /// Writes what counts as `given` and has not been written. It must come before anything else goes on with the pack.
    pub fn catch_up(&mut self, given: &Given, git: &mut impl Write) -> Result<()> {
        self.write_up_to(given.prefix().end, git)
    }

    fn write_up_to(&mut self, end: u64, git: &mut impl Write) -> Result<()> {
        if end <= self.written {
            return Ok(());
        }
        // Git may die of the last of it, and we with it.
        self.partial.flush();
        let from = std::mem::replace(&mut self.written, end);
        copy(self.partial, self.start + from, end - from, git)
    }

    /// Ends the meter, and passes nothing on. `None` for a pack that has proved not to be one.
    pub fn finish(mut self, totals: Option<PackTotals>) -> Option<ReceivedPack> {
        self.meter.finish();
        (self.size() > 0 || !self.is_damaged).then_some(ReceivedPack {
            start: self.start,
            is_damaged: self.is_damaged,
            totals,
        })
    }
}

/// Gives git what it has not had of a `pack` that came whole.
pub fn pass_on_rest(
    pack: ReceivedPack,
    given: &Given,
    partial: &PartialPack,
    git: &mut impl Write,
) -> Result<()> {
    copy(partial, pack.start + given.prefix().end, u64::MAX, git)
}

fn copy(partial: &PartialPack, from: u64, length: u64, git: &mut impl Write) -> Result<()> {
    let length = length.min(partial.end() - from);
    let mut reader = io::BufReader::with_capacity(
        length.min(128 << 10) as usize,
        partial.bytes().reader_from(from).take(length),
    );
    io::copy(&mut reader, git).and_then(|_| git.flush()).map_err(git_is_gone)
}
