//! One run of `git send-pack`, which makes the request and words each ref's status.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufWriter};
use std::process::Command;
use std::sync::Arc;

use super::commands::Commands;
use super::refspecs::making;
use super::report::{self, Report};
use super::send_pack_output::SendPackOutput;
use crate::base::error::{Context, Result, fail};
use crate::base::spool::Spool;
use crate::base::{console, progress};
use crate::fault::HttpResult;
use crate::git::command::{Child, git, write_to_git};
use crate::git::credential::lend_login;
use crate::git::pktline::FLUSH;
use crate::settings::push_parts::PartSize;
use crate::smart::{Advertisement, Remote, Service};
use crate::transport::{Source, Upload};

const ARGUMENTS: [&str; 4] = ["send-pack", "--stateless-rpc", "--helper-status", "--stdin"];
/// How much of a push that may have to go in parts is held in memory, when no disk takes it.
const MOST_IN_MEMORY: usize = 256 << 20;
/// Under `auto`, a push up to this size states its length, which a proxy can refuse before the upload. A larger one
/// streams, so that git's progress is the upload's.
const MOST_MEASURED: u64 = 64 << 20;

/// What git asked to have pushed.
#[derive(Clone, Copy)]
pub struct PushRequest<'a> {
    /// The list that send-pack is to go by.
    pub server: &'a Advertisement,
    /// A packet for each ref.
    pub refspecs: &'a Spool,
    /// For `git send-pack`, as its arguments.
    pub flags: &'a [OsString],
}

/// Dropping it stops the child.
pub struct SendPack {
    child: Child,
    /// Its stdin, for the server's reply. A write may block.
    pub input: File,
    output: SendPackOutput,
}

/// What send-pack has to send.
pub enum Written {
    /// No ref is to be updated.
    Nothing,
    /// The upload may still be reading the rest from send-pack.
    Request(Commands, Arc<Upload>),
    /// Over the size that `http.pushPartSize` sets. With all of the request.
    TooLarge(Commands, Spool),
}

/// What send-pack wrote for git, and how it ended.
pub struct Statuses {
    pub lines: Spool,
    pub exit: Result<()>,
}

impl SendPack {
    /// Starts the child, and gives it the refspecs and the server's list. Any login from the URL is lent to it.
    pub fn start(remote: &Remote, push_request: PushRequest<'_>) -> Result<Self> {
        let mut command = git(ARGUMENTS);
        // With `push.negotiate`, send-pack starts a fetch of its own.
        if let Some(login) = remote.client.logins.at(&remote.url).login_from_url() {
            lend_login(&mut command, &remote.url, &login);
        }
        Self::start_as(command, remote, push_request)
    }

    /// The statuses that send-pack gives without asking the server, which has those that it refuses.
    pub async fn dry_run(remote: &Remote, push_request: PushRequest<'_>) -> Result<Statuses> {
        let mut command = unnegotiated();
        command.arg("--dry-run").stderr(std::process::Stdio::null());
        let send_pack = Self::start_as(command, remote, push_request)?;
        while send_pack.output.next_chunk().await?.is_some() {}
        send_pack.finish()
    }

    fn start_as(mut command: Command, remote: &Remote, push_request: PushRequest<'_>) -> Result<Self> {
        let mut child = Child::start(command.args(push_request.flags).arg(remote.url.as_written()))?;
        let (mut input, output) = child.pipes()?;
        let output = SendPackOutput::new(output)?;
        push_request.server.brief(&mut BufWriter::new(&mut input), push_request.refspecs)?;
        Ok(Self { child, input, output })
    }

    /// Reads as much of the request as decides its form, or all of it where `size` sets a limit.
    /// If no disk will hold a request that has a limit, this warns and lets it go whole.
    pub async fn read_request(&self, remote: &Remote, size: PartSize) -> Result<Written> {
        let largest_sized = remote.client.settings.largest_sized_body;
        let limit = if let PartSize::AtMost(limit) = size { Some(limit) } else { None };
        let most_sized =
            if size == PartSize::Auto { largest_sized.max(MOST_MEASURED) } else { largest_sized };
        let mut start =
            if size == PartSize::Off { Spool::new() } else { Spool::with_reserve(MOST_IN_MEMORY) };
        let mut commands = Commands::default();
        let mut rest: Option<Box<dyn Source>> = None;
        while let Some(chunk) = self.output.next_chunk().await? {
            start.append(&chunk);
            let is_large = (limit.is_none() && start.len() > most_sized) || start.check_disk().is_err();
            if commands.feed(&chunk)? && is_large && !commands.updates.is_empty() {
                rest = Some(Box::new(self.output.clone()));
                break;
            }
        }
        if commands.updates.is_empty() {
            return Ok(Written::Nothing);
        }
        match (limit, start.check_disk()) {
            (Some(limit), Ok(())) if start.len() > limit => return Ok(Written::TooLarge(commands, start)),
            (Some(_), Err(error)) => {
                console::warning(format_args!("sending the push whole, whatever its size: {error}"))
            }
            _ => {}
        }
        if rest.is_some() || start.len() > most_sized {
            remote.announce(Service::ReceivePack, "chunked");
            return Ok(Written::Request(commands, Upload::chunked(start, rest)));
        }
        remote.announce(Service::ReceivePack, &format!("{} bytes", start.len()));
        if start.len() <= largest_sized {
            return Ok(Written::Request(commands, Upload::sized(start)));
        }
        if remote.shows_progress {
            console::line(format_args!("Pushing {}", progress::size(start.len())));
        }
        Ok(Written::Request(commands, Upload::tentative(start)))
    }

    /// The start of the request `first`, signed anew. A server's nonce is good only for a short time.
    /// This lists the server's refs and runs a second send-pack, whose signing may prompt.
    pub async fn sign_again(
        remote: &mut Remote,
        push_request: PushRequest<'_>,
        first: &Commands,
    ) -> HttpResult<Vec<u8>> {
        let later = remote.list_for_push(push_request.server.version).await?;
        // The refs stay as git saw them, so that the server refuses to overwrite what has come since. The pack
        // is not wanted, and these make it empty.
        let server = push_request.server.with_haves(&first.tips(), &later)?;
        let flags = [push_request.flags, &["--no-progress".into()]].concat();
        let push_request = PushRequest { server: &server, refspecs: &making(&first.updates)?, flags: &flags };
        let send_pack = Self::start_as(unnegotiated(), remote, push_request)?;
        let (mut start, mut commands) = (Vec::new(), Commands::default());
        while let Some(chunk) = send_pack.output.next_chunk().await? {
            commands.feed(&chunk)?;
            start.extend(chunk);
        }
        if commands.updates.len() != first.updates.len() {
            fail!("git send-pack did not sign the same updates again");
        }
        start.truncate(commands.length as usize);
        Ok(start)
    }

    /// Answers a send-pack that has written its whole request, and waits for its end.
    pub async fn answer(mut self, commands: &Commands, reports: &[&Report]) -> Result<Statuses> {
        if commands.asks_for_report {
            report::pass_on(reports, commands.has_sideband, &mut self.input)?;
        }
        if commands.has_sideband {
            write_to_git(&mut self.input, FLUSH)?;
        }
        self.output.next_chunk().await?;
        self.finish()
    }

    /// Closes its input and blocks until it has ended. Its request must have been read to the end.
    pub fn finish(self) -> Result<Statuses> {
        drop(self.input);
        let mut lines = Spool::new();
        io::copy(&mut self.output.into_rest()?, &mut lines).context("cannot read from git send-pack")?;
        Ok(Statuses { lines, exit: self.child.finish() })
    }
}

fn unnegotiated() -> Command {
    let mut command = git(["-c", "push.negotiate=false"]);
    command.args(ARGUMENTS);
    command
}
