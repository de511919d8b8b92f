//! The background process of `http.persist`. It carries single exchanges over connections that
//! outlive commands. Logins, cookies, redirects and retries all stay with the command.

mod exchange;
mod memory;
mod pools;

use std::cell::{Cell, RefCell};
use std::io;
use std::path::Path;
use std::process::ExitCode;
use std::rc::Rc;
use std::time::Duration;

use tokio::task::{LocalSet, spawn_local};
use tokio::time::{Instant, interval, sleep, timeout};

use crate::base::block_on;
use crate::base::error::Context;
use crate::os::files::Edition;
use crate::os::ipc::{Listener, LocalStream};
use crate::os::process;
use crate::persist::wire::{self, Frame, FromKeeper, KEEPER_TIMEOUT, ToKeeper};
use memory::Memory;
use pools::Pools;

const TIDY_EVERY: Duration = Duration::from_millis(250);

struct Keeper {
    pools: Pools,
    memory: RefCell<Memory>,
    /// When to end, unless there is work then. The first exchange says how long to stay.
    ends_at: Cell<Option<Instant>>,
}

/// Serves at `socket` until it is idle and either its time is up or the socket is no longer its own.
/// It closes every inherited descriptor, so nothing may be opened before it.
pub fn main(socket: &Path) -> ExitCode {
    process::detach();
    let served = block_on(async { LocalSet::new().run_until(listen(socket)).await.context("cannot listen") });
    if served.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

async fn listen(socket: &Path) -> io::Result<()> {
    let listener = Listener::open(socket)?;
    let edition = || Edition::of(socket).ok();
    let (ours, unused_until) = (edition(), Instant::now() + KEEPER_TIMEOUT);
    let keeper =
        Rc::new(Keeper { pools: Pools::default(), memory: RefCell::default(), ends_at: Cell::default() });
    let mut tidying = interval(TIDY_EVERY);
    loop {
        tokio::select! {
            accepted = listener.accept() => match accepted {
                Ok(stream) => drop(spawn_local(keeper.clone().serve(stream))),
                // Out of descriptors, most likely. The commands will connect by themselves.
                Err(_) => sleep(TIDY_EVERY).await,
            },
            _ = tidying.tick() => {
                keeper.pools.tidy();
                let is_idle = Rc::strong_count(&keeper) == 1;
                if is_idle && edition() != ours {
                    return Ok(());
                }
                if is_idle && keeper.ends_at.get().unwrap_or(unused_until) <= Instant::now() {
                    return std::fs::remove_file(socket);
                }
            }
        }
    }
}

impl Keeper {
    async fn serve(self: Rc<Self>, stream: LocalStream) -> io::Result<()> {
        let (mut reader, mut writer) = wire::split(stream)?;
        let Frame::Message(ask) = timeout(KEEPER_TIMEOUT * 10, reader.next()).await?? else {
            return Ok(());
        };
        match ask {
            ToKeeper::RelayedRequest(request) => {
                let persist = request.persist;
                let outcome = exchange::carry(&self.pools, &self.memory, *request, reader, writer).await;
                self.ends_at.update(|at| at.max(Some(Instant::now() + persist)));
                return outcome;
            }
            ToKeeper::Recall { key } => {
                let note = self.memory.borrow().recall(&key);
                writer.message(&FromKeeper::Note(note)).await?
            }
            ToKeeper::Remember { key, note } => self.memory.borrow_mut().remember(key, note),
            ToKeeper::HoldBack { origin, time } => self.memory.borrow_mut().hold_back(origin, time),
            ToKeeper::Describe => {
                let time_left = self.ends_at.get().map(|at| at - Instant::now()).unwrap_or_default();
                writer.message(&FromKeeper::State { origins: self.pools.origins(), time_left }).await?
            }
        }
        writer.end().await
    }
}
