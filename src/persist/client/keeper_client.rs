//! Enrols with the keeper, asks it single questions, and notices when it is lost.

use std::cell::{Cell, RefCell};
use std::fmt::Display;
use std::io;
use std::path::PathBuf;
use std::time::Duration;

use tokio::sync::OnceCell;
use tokio::time::timeout;

use crate::base::console;
use crate::base::error::describe;
use crate::os::process::ProcessId;
use crate::os::{confinement, ipc};
use crate::persist::place;
use crate::persist::wire::{
    self, BorrowerId, Caller, Frame, FromKeeper, Host, KEEPER_TIMEOUT, Note, OutageRole, Reader, ToKeeper,
    Writer,
};
use crate::trace::{curl, trace2};

const SILENT: &str = "it does not answer";
pub(super) const FULL: &str = "it is serving as many commands as it can";

/// Starts a keeper when first asked something. Once it has left that, every question goes unanswered.
pub struct KeeperClient {
    /// How long the keeper is to hold a connection after this command.
    persist: Duration,
    /// A cool-down that is longer than this is not waited for.
    pub(super) longest_wait: Duration,
    /// How often this run has found cause not to believe the connections that are open.
    pub(super) distrust: Cell<u32>,
    /// Of the latest reply.
    pub(super) last_caller: RefCell<Option<Caller>>,
    enrolment: OnceCell<Option<BorrowerId>>,
    /// Where the keeper was reached, and which it is.
    reached: RefCell<Option<(PathBuf, ProcessId)>>,
    /// The keeper takes its connections back when this closes.
    lease: RefCell<Option<(Reader, Writer)>>,
    is_left: Cell<bool>,
}

impl KeeperClient {
    pub fn new(persist: Duration, longest_wait: Duration) -> Self {
        let (distrust, last_caller, enrolment, reached, lease, is_left) = Default::default();
        Self { persist, longest_wait, distrust, last_caller, enrolment, reached, lease, is_left }
    }

    /// Has the keeper make new connections for each route's next request.
    pub fn distrust_connections(&self) {
        self.distrust.update(|count| count + 1);
    }

    /// True until [`Self::leave`], even before any keeper has been reached.
    pub fn is_in_use(&self) -> bool {
        !self.is_left.get()
    }

    /// Does without the keeper for the rest of the run, but for the exchanges under way. Only the traces say why.
    pub fn leave(&self, why: impl Display) {
        if !self.is_left.replace(true) {
            self.lease.take();
            curl::info(format_args!("Not using the background process: {why}"));
            trace2::data("http/persist-left", why);
        }
    }

    /// For a cause that the next run will have too.
    pub(super) fn leave_with_warning(&self, why: String) {
        if self.is_in_use() {
            console::warning(format_args!("ignoring http.persist: cannot use a background process: {why}"));
        }
        self.leave(why);
    }

    /// Spares later commands the same wait. The keeper is never killed, since it may be carrying a push.
    async fn leave_silent(&self) {
        self.leave(SILENT);
        if let Some((socket, process)) = self.reached.take() {
            place::retire(&socket, process).await;
        }
    }

    /// The keeper's name for this command. After `None`, this run does without.
    /// The first call starts a keeper if there is none, and warns if none can be used at all.
    pub(super) async fn enrol(&self) -> Option<BorrowerId> {
        let enrol = async || {
            let mut lease = match timeout(KEEPER_TIMEOUT, self.reach()).await {
                Ok(lease) => lease.inspect_err(|error| self.leave_with_warning(describe(error))).ok()?,
                Err(_) => {
                    self.leave(SILENT);
                    return None;
                }
            };
            match self.hear(&mut lease.0, KEEPER_TIMEOUT).await? {
                Frame::Message(FromKeeper::Enrolled(id)) => {
                    self.lease.replace(Some(lease));
                    return Some(id);
                }
                Frame::Message(FromKeeper::Unfit(why)) => self.leave_with_warning(why),
                _ => self.leave(FULL),
            }
            None
        };
        if !self.is_in_use() {
            return None;
        }
        *self.enrolment.get_or_init(enrol).await
    }

    async fn reach(&self) -> io::Result<(Reader, Writer)> {
        let socket = place::socket()?;
        let stream = place::connect_or_start(&socket).await?;
        let process = ipc::process_at(&stream);
        let (reader, mut writer) = wire::split(stream)?;
        let process = process.filter(|process| confinement::can_look_into(*process));
        self.reached
            .replace(Some((socket, process.ok_or_else(|| io::Error::other(wire::CONFINED_OTHERWISE))?)));
        writer.message(&ToKeeper::Enrol { persist: self.persist }).await?;
        Ok((reader, writer))
    }

    /// Puts a question, and returns the connection on which its answer comes. After `None`, this run does without.
    pub(super) async fn open(&self, ask: &ToKeeper) -> Option<(Reader, Writer)> {
        self.enrol().await?;
        self.open_even_if_left(ask).await
    }

    async fn open_even_if_left(&self, ask: &ToKeeper) -> Option<(Reader, Writer)> {
        let (socket, process) = self.reached.borrow().clone()?;
        let open = async {
            let stream = ipc::connect(&socket).await?;
            if ipc::process_at(&stream) != Some(process) {
                return Err(io::Error::other("another has taken its place"));
            }
            let (reader, mut writer) = wire::split(stream)?;
            writer.message(ask).await.map(|()| (reader, writer))
        };
        match timeout(KEEPER_TIMEOUT, open).await {
            Ok(Ok(channel)) => return Some(channel),
            Ok(Err(error)) => self.leave(describe(&error)),
            Err(_) => self.leave(SILENT),
        }
        None
    }

    /// The next thing that the keeper says, other than a heartbeat. `None` if it has ended, or is silent for `limit`.
    pub(super) async fn hear(&self, reader: &mut Reader, limit: Duration) -> Option<Frame<FromKeeper>> {
        loop {
            // The first half may have run out while this thread was stopped, or waiting for git.
            let heard = match timeout(limit / 2, reader.next()).await {
                Err(_) => timeout(limit / 2, reader.next()).await,
                heard => heard,
            };
            match heard {
                Ok(Ok(Frame::Heartbeat)) => continue,
                Ok(Ok(frame)) => return Some(frame),
                Ok(Err(_)) => self.leave("it has ended"),
                Err(_) => self.leave_silent().await,
            }
            return None;
        }
    }

    async fn ask(&self, ask: &ToKeeper) -> Option<Frame<FromKeeper>> {
        let (mut reader, _writer) = self.open(ask).await?;
        self.hear(&mut reader, KEEPER_TIMEOUT).await
    }

    /// A command leaves a keeper that cannot connect, which is just when it has a host's outage to ask about.
    async fn ask_even_if_left(&self, ask: impl FnOnce(BorrowerId) -> ToKeeper) -> Option<Frame<FromKeeper>> {
        let (mut reader, _writer) = self.open_even_if_left(&ask((*self.enrolment.get()?)?)).await?;
        self.hear(&mut reader, KEEPER_TIMEOUT).await
    }

    /// Says that this command will try `host` again after `wait`, unless another probes it.
    pub async fn note_down(&self, host: Host, wait: Duration) {
        self.ask_even_if_left(|command| ToKeeper::HostIsDown { host, command, wait }).await;
    }

    pub async fn note_up(&self, host: Host) {
        self.ask_even_if_left(|_| ToKeeper::HostIsUp(host)).await;
    }

    /// `None` if `host` is not known to be down, or there is no keeper.
    pub async fn role_at(&self, host: Host) -> Option<OutageRole> {
        match self.ask_even_if_left(|command| ToKeeper::WhoProbes { host, command }).await? {
            Frame::Message(FromKeeper::OutageRole(role)) => role,
            _ => None,
        }
    }

    /// An empty note if there is none, or no keeper.
    pub async fn recall(&self, key: String) -> Note {
        match self.ask(&ToKeeper::Recall { key }).await {
            Some(Frame::Message(FromKeeper::Note(note))) => note,
            _ => Note::default(),
        }
    }

    /// Replaces any note under `key`. Without a keeper, nothing happens.
    pub async fn remember(&self, key: String, note: Note) {
        self.ask(&ToKeeper::Remember { key, note }).await;
    }

    /// Has other commands wait for `time`, if they go to the host of the latest reply with the same login.
    pub async fn hold_back(&self, time: Duration) {
        if let Some(caller) = self.last_caller.take() {
            self.ask(&ToKeeper::HoldBack { caller, time }).await;
        }
    }
}
