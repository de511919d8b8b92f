//! Git's side of the pipe: its commands and options, and what of them another helper would need.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufRead, BufWriter, IsTerminal, StdinLock, Write};

use bstr::ByteSlice;

use super::command::Command;
use super::options::{OptionReply, Options};
use crate::base::error::{Context, Error, Result, fail};
use crate::base::spool::Spool;
use crate::base::{deadline, tally};
use crate::git::command::{buffered, git_is_gone, write_to_git};
use crate::git::object::ObjectId;
use crate::git::pktline::{PacketReader, write_line};
use crate::os::pipes;

const CAPABILITIES: &[u8] =
    b"stateless-connect\nfetch\nget\noption\npush\ncheck-connectivity\nobject-format\n\n";

/// Outlives the session, so that a hand-over can go on from where that stopped. Reading from git blocks.
pub struct Conversation {
    pub from_git: StdinLock<'static>,
    /// Buffered. [`Self::next_command`] flushes it before it waits.
    pub to_git: BufWriter<File>,
    pub options: Options,
    /// The `option` commands so far.
    pub option_lines: Vec<Vec<u8>>,
    /// The lines of the command that is being carried out.
    pub pending: Spool,
    /// If that command has made a connection, the request on it that has no answer yet.
    pub pending_request: Option<Spool>,
    /// If that command is a push, the values that git was told the server's refs have.
    pub listed_for_push: Option<HashMap<Vec<u8>, ObjectId>>,
}

impl Conversation {
    /// Holds the lock on stdin for as long as it lives, so there can be only one.
    pub fn new() -> Result<Self> {
        let stdout = pipes::stdout().context("cannot use stdout")?;
        Ok(Self {
            from_git: io::stdin().lock(),
            to_git: buffered(stdout),
            options: Options::new(io::stderr().is_terminal()),
            option_lines: Vec::new(),
            pending: Spool::new(),
            pending_request: None,
            listed_for_push: None,
        })
    }

    /// Answers what needs no remote, and returns the first command that is something else.
    /// The line comes without its newline. `None` once git has closed our input.
    pub fn next_command(&mut self) -> Result<Option<Vec<u8>>> {
        loop {
            self.to_git.flush().map_err(git_is_gone)?;
            self.pending.clear()?;
            let Some(line) = deadline::while_idle(|| self.read_line())? else {
                return Ok(None);
            };
            match Command::parse(&line) {
                Command::Capabilities => write_to_git(&mut self.to_git, CAPABILITIES)?,
                Command::Option { name, value } => {
                    let answer = match self.options.set(name, value) {
                        OptionReply::Accepted => "ok\n",
                        OptionReply::Invalid => "error invalid value\n",
                        OptionReply::Unsupported => "unsupported\n",
                    };
                    write_to_git(&mut self.to_git, answer.as_bytes())?;
                    self.option_lines.push(line);
                }
                command => {
                    let is_push = matches!(command, Command::List { for_push: true } | Command::Push(_));
                    tally::update(|tally| tally.is_push |= is_push);
                    return Ok(Some(line));
                }
            }
        }
    }

    /// The arguments of the commands up to a blank line, one to a packet.
    /// `command` includes its trailing space, and `first` is the argument of the line that was read already.
    pub fn read_batch(&mut self, command: &str, first: &[u8]) -> Result<Spool> {
        let mut batch = Spool::new();
        let mut packet = Vec::new();
        let mut line = [command.as_bytes(), first].concat();
        while !line.is_empty() {
            let Some(argument) = line.strip_prefix(command.as_bytes()) else {
                fail!("http transport does not support {}", line.as_bstr());
            };
            packet.clear();
            write_line(&mut packet, &[argument])?;
            batch.append(&packet);
            line = self.read_line()?.ok_or_else(Error::already_reported)?;
        }
        Ok(batch)
    }

    fn read_line(&mut self) -> Result<Option<Vec<u8>>> {
        let mut line = Vec::new();
        let count = self.from_git.read_until(b'\n', &mut line).context("cannot read a command from git")?;
        self.pending.append(&line);
        line.pop_if(|last| *last == b'\n');
        Ok((count > 0).then_some(line))
    }
}

/// Applies `read` to each argument in a batch from [`Conversation::read_batch`], up to the first error.
pub fn each_in_batch<T>(batch: &Spool, read: impl Fn(&[u8]) -> Result<T>) -> Result<Vec<T>> {
    let mut packets = PacketReader::new(batch.reader());
    let mut items = Vec::new();
    while let Some(line) = packets.next()?.and_then(|(packet, _)| packet.line()) {
        items.push(read(line)?);
    }
    Ok(items)
}
