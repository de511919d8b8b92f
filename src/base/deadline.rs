//! `http.deadline`: the time by which the run must end.
//!
//! The work itself stops at it, so that a partial pack is kept and a push is reported truly. A thread ends the children
//! that the work may be blocked on, and ends the process only if that has not helped.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, OnceLock};
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::error::{Error, Result};
use super::tally::{self, FailureClass};
use super::{lock, shutdown};
use crate::os::process_tree::Process;

/// For the work to notice the deadline by itself, and for a child to end when it is asked to.
const GRACE: Duration = Duration::from_millis(300);
/// The process ends once it has been busy at so many checks after the deadline.
const MOST_BUSY_CHECKS: usize = 8;

static DEADLINE: OnceLock<Deadline> = OnceLock::new();
static ASKED_TO_END: Mutex<Vec<Process>> = Mutex::new(Vec::new());
static HAS_STOPPED_ANY: AtomicBool = AtomicBool::new(false);
static IS_IDLE: AtomicBool = AtomicBool::new(false);

struct Deadline {
    at: Instant,
    limit: Duration,
}

/// Sets it for a command that may take `limit`, and has taken `spent` so far.
pub fn start(limit: Duration, spent: Duration) -> io::Result<()> {
    let left = limit.saturating_sub(spent);
    let _ = DEADLINE.set(Deadline { at: Instant::now() + left, limit });
    std::thread::Builder::new().spawn(move || enforce_after(left)).map(drop)
}

/// `Duration::MAX` without a deadline.
pub fn time_left() -> Duration {
    DEADLINE.get().map_or(Duration::MAX, |deadline| deadline.at.saturating_duration_since(Instant::now()))
}

/// Fails once it has passed.
pub fn check() -> Result<()> {
    if time_left().is_zero() { Err(passed()) } else { Ok(()) }
}

/// Fails if it would pass during `wait`. `purpose` completes "waiting so many seconds".
pub fn check_wait(wait: Duration, purpose: &str) -> Result<()> {
    check()?;
    if wait < time_left() || DEADLINE.get().is_none() {
        return Ok(());
    }
    let seconds = wait.as_secs_f64().ceil();
    Err(exceeded(format!("waiting {seconds} seconds {purpose} would pass {}", name())))
}

/// Awaits `work`, or drops it at the deadline.
pub async fn bound<T>(work: impl Future<Output = T>) -> Result<T> {
    match DEADLINE.get() {
        None => Ok(work.await),
        Some(deadline) => tokio::time::timeout_at(deadline.at.into(), work).await.map_err(|_| passed()),
    }
}

/// For the time in which we only wait for git's next command. Our end would not hurry git, and could fail a command
/// that needs nothing more of us.
pub fn while_idle<T>(wait: impl FnOnce() -> T) -> T {
    set_idle(true);
    let outcome = wait();
    set_idle(false);
    outcome
}

/// Like [`while_idle`], where one thread begins that time and another ends it.
pub fn set_idle(is_idle: bool) {
    IS_IDLE.store(is_idle, Ordering::SeqCst);
}

/// Fails once a child has been stopped for it. What a child seems to say after that, by its silence, is not to be acted on.
pub fn check_children() -> Result<()> {
    if HAS_STOPPED_ANY.load(Ordering::SeqCst) { Err(passed()) } else { Ok(()) }
}

/// Names the deadline in place of `error`, if that may only tell of a child that was stopped for it.
pub fn blame(error: Error) -> Error {
    let is_told = error.is_already_reported() && tally::update(|tally| tally.failure.is_some());
    check_children().err().filter(|_| error.classification().is_none() && !is_told).unwrap_or(error)
}

/// Ends those that have not heeded the request to. They may have lost their parents since, and would keep a pipe of
/// the user's from closing.
pub fn kill_stragglers() {
    lock(&ASKED_TO_END).drain(..).for_each(|process| process.end(true));
}

/// For work that was ended from outside, and so could not say what became of it.
pub fn abandoned() -> Error {
    match tally::update(|tally| tally.has_unsettled_push) {
        true => passed()
            .hint("the push may or may not have taken effect; 'git ls-remote' shows where the refs stand"),
        false => passed(),
    }
}

fn passed() -> Error {
    exceeded(format!("{} has passed", name()))
}

fn exceeded(message: String) -> Error {
    Error::new(message).classified(FailureClass::Deadline.retryable())
}

fn name() -> String {
    format!("http.deadline ({} seconds)", DEADLINE.get().map_or(0.0, |deadline| deadline.limit.as_secs_f64()))
}

fn enforce_after(time: Duration) {
    sleep(time + GRACE);
    let mut busy_checks = 0;
    while busy_checks < MOST_BUSY_CHECKS {
        kill_stragglers();
        if !IS_IDLE.load(Ordering::SeqCst) {
            ask_children_to_end();
            busy_checks += 1;
        }
        sleep(GRACE);
    }
    abandoned().report();
    shutdown::end_with_hint()
}

fn ask_children_to_end() {
    let mut asked = lock(&ASKED_TO_END);
    *asked = Process::own().map(|own| own.descendants()).unwrap_or_default();
    HAS_STOPPED_ANY.fetch_or(!asked.is_empty(), Ordering::SeqCst);
    asked.iter().for_each(|process| process.end(false));
}
