//! Reaches the keeper, asks it single questions, and notices when it is lost.

use std::cell::{Cell, OnceCell};
use std::fmt::Display;
use std::io;
use std::path::PathBuf;
use std::time::Duration;

use tokio::time::timeout;

use crate::base::console;
use crate::base::error::describe;
use crate::base::url::Origin;
use crate::os::ipc;
use crate::os::process::ProcessId;
use crate::persist::place;
use crate::persist::wire::{self, Frame, FromKeeper, KEEPER_TIMEOUT, Note, Reader, ToKeeper, Writer};
use crate::trace::{curl, trace2};

/// Starts a keeper when first asked something. Once it has left that, every question goes unanswered.
pub struct KeeperClient {
    /// How long the keeper is to hold a connection after its last use.
    pub persist: Duration,
    /// A cool-down that is longer than this is not waited for.
    pub longest_wait: Duration,
    /// How often this run has found cause not to believe the connections that are open.
    pub distrust: Cell<u32>,
    /// The keeper that was last reached.
    process: Cell<Option<ProcessId>>,
    is_left: Cell<bool>,
    socket: OnceCell<PathBuf>,
}

impl KeeperClient {
    pub fn new(persist: Duration, longest_wait: Duration) -> Self {
        let (distrust, process, is_left, socket) = Default::default();
        Self { persist, longest_wait, distrust, process, is_left, socket }
    }

    /// Has the keeper make new connections for each route's next request.
    pub fn distrust_connections(&self) {
        self.distrust.update(|count| count + 1);
    }

    /// True until [`Self::leave`], even before any keeper has been reached.
    pub fn is_in_use(&self) -> bool {
        !self.is_left.get()
    }

    /// Does without the keeper for the rest of the run. Only the traces say why.
    pub fn leave(&self, why: impl Display) {
        if !self.is_left.replace(true) {
            curl::info(format_args!("Not using the background process: {why}"));
            trace2::data("http/persist-left", why);
        }
    }

    /// Ends a keeper that has stopped answering, so that the next command starts another.
    fn leave_hung(&self) {
        self.leave("it does not answer");
        let _ = self.process.take().map(ProcessId::kill);
    }

    /// Puts a question, and returns the connection on which its answer comes.
    /// Starts a keeper if there is none, and kills one that hangs. After `None`, this run does without.
    /// It warns if no keeper could be used at all.
    pub async fn open(&self, ask: &ToKeeper) -> Option<(Reader, Writer)> {
        if !self.is_in_use() {
            return None;
        }
        let has_started = self.socket.get().is_some();
        match timeout(KEEPER_TIMEOUT, self.try_open(ask)).await {
            Ok(Ok(channel)) => return Some(channel),
            Ok(Err(error)) => {
                if !has_started {
                    let why = describe(&error);
                    console::warning(format_args!(
                        "ignoring http.persist: cannot use a background process: {why}"
                    ));
                }
                self.leave(describe(&error));
            }
            Err(_) => self.leave_hung(),
        }
        None
    }

    async fn try_open(&self, ask: &ToKeeper) -> io::Result<(Reader, Writer)> {
        let socket = self.socket.get().cloned().map_or_else(place::socket, Ok)?;
        self.process.set(None);
        let stream = place::connect_or_start(&socket).await?;
        self.process.set(ipc::process_at(&stream));
        let (reader, mut writer) = wire::split(stream)?;
        self.socket.get_or_init(|| socket);
        writer.message(ask).await?;
        Ok((reader, writer))
    }

    /// The next thing that the keeper says, other than a heartbeat. `None` if it is lost; one that hangs is killed.
    pub async fn hear(&self, reader: &mut Reader) -> Option<Frame<FromKeeper>> {
        loop {
            // The first limit may have run out while this thread was waiting for git.
            let heard = match timeout(KEEPER_TIMEOUT / 2, reader.next()).await {
                Err(_) => timeout(KEEPER_TIMEOUT / 2, reader.next()).await,
                heard => heard,
            };
            match heard {
                Ok(Ok(Frame::Heartbeat)) => continue,
                Ok(Ok(frame)) => return Some(frame),
                Ok(Err(_)) => self.leave("it has ended"),
                Err(_) => self.leave_hung(),
            }
            return None;
        }
    }

    async fn ask(&self, ask: &ToKeeper) -> Option<Frame<FromKeeper>> {
        let (mut reader, _writer) = self.open(ask).await?;
        self.hear(&mut reader).await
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

    /// Has other commands leave `origin` alone for `time`.
    pub async fn hold_back(&self, origin: Origin, time: Duration) {
        self.ask(&ToKeeper::HoldBack { origin, time }).await;
    }
}
