//! The background process of `http.persist`. It lends connections that outlive commands, each to one command at a
//! time, and carries single exchanges over them. Logins, cookies, redirects and retries all stay with the command.

mod exchange;
mod idle;
mod kept_pool;
mod loans;
mod notes;
mod outages;
mod pacer;
mod state;
mod throttles;

use std::io;
use std::path::Path;
use std::process::ExitCode;
use std::rc::Rc;
use std::time::Duration;

use tokio::task::{LocalSet, spawn_local};
use tokio::time::{Instant, interval, sleep, timeout};

use crate::base::block_on;
use crate::base::error::Context;
use crate::os::files::FileId;
use crate::os::ipc::{self, Listener, LocalStream};
use crate::os::process::ProcessId;
use crate::os::{confinement, process};
use crate::persist::place;
use crate::persist::wire::{self, BorrowerId, Frame, FromKeeper, KEEPER_TIMEOUT, Reader, ToKeeper, Writer};
use loans::Borrower;
use state::Keeper;

const TIDY_EVERY: Duration = Duration::from_millis(250);
const ACCEPT_AGAIN_AFTER: Duration = Duration::from_millis(5);

/// Serves at `socket` until it is idle and either its time is up or the socket is no longer its own.
/// It closes every inherited descriptor, so nothing may be opened before it.
pub fn main(socket: &Path) -> ExitCode {
    process::detach();
    let keeper = Rc::new(Keeper::new(confinement::lift_limits()));
    let served =
        block_on(async { LocalSet::new().run_until(listen(keeper, socket)).await.context("cannot listen") });
    if served.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

async fn listen(keeper: Rc<Keeper>, socket: &Path) -> io::Result<()> {
    let listener = Listener::open(socket)?;
    let at_socket = || FileId::of(socket).ok();
    let (ours, unused_until) = (at_socket(), Instant::now() + KEEPER_TIMEOUT);
    let mut tidying = interval(TIDY_EVERY);
    loop {
        tokio::select! {
            accepted = listener.accept() => match accepted {
                Ok(stream) => drop(spawn_local(serve(keeper.clone(), stream))),
                // Out of descriptors, most likely, until those who came at once have been sent away.
                Err(_) => sleep(ACCEPT_AGAIN_AFTER).await,
            },
            _ = tidying.tick() => {
                keeper.idle.borrow_mut().tidy();
                let is_idle = Rc::strong_count(&keeper) == 1;
                if is_idle && at_socket() != ours {
                    return std::fs::remove_file(place::retired_socket(socket, ProcessId::own()));
                }
                if is_idle && keeper.ends_at.get().unwrap_or(unused_until) <= Instant::now() {
                    return std::fs::remove_file(socket);
                }
            }
        }
    }
}

async fn serve(keeper: Rc<Keeper>, stream: LocalStream) -> io::Result<()> {
    let process = ipc::process_at(&stream);
    let (mut reader, mut writer) = wire::split(stream)?;
    let Frame::Message(ask) = timeout(KEEPER_TIMEOUT * 10, reader.next()).await?? else {
        return Ok(());
    };
    match ask {
        _ if !matches!(ask, ToKeeper::Describe) && !process.is_some_and(confinement::can_look_into) => {
            return writer.message(&FromKeeper::Unfit(wire::CONFINED_OTHERWISE.into())).await;
        }
        ToKeeper::Enrol { persist } => return lend(&keeper, persist, reader, writer).await,
        ToKeeper::RelayedRequest(request) => return exchange::carry(&keeper, *request, reader, writer).await,
        ToKeeper::Recall { key } => {
            let note = keeper.notes.borrow().recall(&key);
            writer.message(&FromKeeper::Note(note)).await?
        }
        ToKeeper::Remember { key, note } => keeper.notes.borrow_mut().remember(key, note),
        ToKeeper::HoldBack { caller, time } => {
            keeper.throttles.note_refusal(caller, |pacer, now| pacer.hold_back(time, now))
        }
        ToKeeper::HostIsDown { host, command, wait } => {
            keeper.outages.borrow_mut().note_down(host, command, wait)
        }
        ToKeeper::HostIsUp(host) => keeper.outages.borrow_mut().note_up(&host),
        ToKeeper::WhoProbes { host, command } => {
            let role = keeper.outages.borrow_mut().role_of(&host, command);
            writer.message(&FromKeeper::OutageRole(role)).await?
        }
        ToKeeper::Describe => {
            let time_left = keeper.ends_at.get().map(|at| at - Instant::now()).unwrap_or_default();
            writer.message(&FromKeeper::State { origins: keeper.origins(), time_left }).await?
        }
    }
    writer.end().await
}

/// Lets one command borrow until it hangs up, which it does however it ends.
async fn lend(keeper: &Keeper, persist: Duration, mut reader: Reader, mut writer: Writer) -> io::Result<()> {
    let Ok(_place) = keeper.places.try_acquire() else {
        return writer.message(&FromKeeper::Full).await;
    };
    keeper.last_id.update(|BorrowerId(id)| BorrowerId(id + 1));
    let (id, borrower) = (keeper.last_id.get(), Rc::new(Borrower::default()));
    keeper.borrowers.borrow_mut().insert(id, borrower.clone());
    if writer.message(&FromKeeper::Enrolled(id)).await.is_ok() {
        let _ = reader.next::<ToKeeper>().await;
    }
    keeper.borrowers.borrow_mut().remove(&id);
    borrower.give_back().for_each(|pool| keeper.idle.borrow_mut().put(pool, persist));
    keeper.ends_at.update(|at| at.max(Some(Instant::now() + persist)));
    Ok(())
}
