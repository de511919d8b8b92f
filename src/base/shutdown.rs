//! Ends the process promptly and cleanly when a signal arrives or git goes away.
//!
//! The work may be blocked in a pipe or a prompt, so another thread keeps watch. It stops
//! the children and removes the named temporary files that are registered here.

use std::convert::Infallible;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, OnceLock};
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::tally::{Classification, FailureClass};
use super::{console, lock};
use crate::os::files::{self, Access};
use crate::os::process::{self, ProcessId};
use crate::os::signals::{self, Signal, SignalWatcher};

/// Git also closes our stdout in an orderly goodbye, which the work must be left to see.
const GOODBYE_GRACE: Duration = Duration::from_millis(500);
const LONGEST_GRACE_PERIOD: Duration = Duration::from_secs(15);
const GRACE_PERIOD_CHECK: Duration = Duration::from_millis(20);
const STACK_SIZE: usize = 8 << 20;

static LEFTOVERS: Mutex<Vec<Leftover>> = Mutex::new(Vec::new());
static EXIT_HINT: Mutex<Option<String>> = Mutex::new(None);
static AT_EARLY_END: OnceLock<fn()> = OnceLock::new();
static HAS_GRACE_PERIOD: AtomicBool = AtomicBool::new(false);
static IS_INTERRUPTED: AtomicBool = AtomicBool::new(false);
static IS_FINISHING: AtomicBool = AtomicBool::new(false);

#[derive(Clone, PartialEq)]
enum Leftover {
    Child(ProcessId),
    /// A child that does our work for us, and so gets whichever signal we get.
    Delegate(ProcessId),
    Path(PathBuf),
}

/// Runs `work` and exits with its code, unless a signal or the end of git comes first. A panic exits with 128.
///
/// The work gets a thread of its own, and with it a stack that `ulimit -s` cannot shrink.
pub fn supervise(work: impl FnOnce() -> u8 + Send + 'static) -> io::Result<Infallible> {
    let signals = SignalWatcher::start()?;
    std::thread::Builder::new().stack_size(STACK_SIZE).spawn(|| {
        let code = catch_unwind(AssertUnwindSafe(work)).unwrap_or(128);
        begin_finishing();
        std::process::exit(code.into());
    })?;

    if !signals.wait_unless_git_goes() {
        if !signals.wait_at_most(GOODBYE_GRACE) && !IS_FINISHING.load(Ordering::SeqCst) {
            end_now(None);
        }
        signals.wait();
    }
    let signal = signals.take();
    if signal == Some(Signal::CTRL_C) {
        IS_INTERRUPTED.store(true, Ordering::SeqCst);
        // Git passes the signal on too, so only one that comes later is the user's second.
        let started = Instant::now();
        while HAS_GRACE_PERIOD.load(Ordering::SeqCst) && started.elapsed() < LONGEST_GRACE_PERIOD {
            sleep(GRACE_PERIOD_CHECK);
            if signals.take().is_some() && started.elapsed() > GOODBYE_GRACE {
                break;
            }
        }
    }
    end_now(signal)
}

/// While this lives, Ctrl-C leaves the work a little time to undo what it has done on a server.
/// Only one may live at a time. After Ctrl-C its drop never returns, and the process ends.
pub struct GracePeriod(());

impl GracePeriod {
    pub fn begin() -> Self {
        HAS_GRACE_PERIOD.store(true, Ordering::SeqCst);
        Self(())
    }

    /// Whether Ctrl-C has come, so that the time to undo is running out.
    pub fn is_interrupted(&self) -> bool {
        IS_INTERRUPTED.load(Ordering::SeqCst)
    }

    /// Waits for Ctrl-C.
    pub async fn interruption(&self) {
        while !self.is_interrupted() {
            tokio::time::sleep(GRACE_PERIOD_CHECK).await;
        }
    }
}

impl Drop for GracePeriod {
    fn drop(&mut self) {
        HAS_GRACE_PERIOD.store(false, Ordering::SeqCst);
        // The watcher ends the process, as of the signal.
        while self.is_interrupted() {
            std::thread::park();
        }
    }
}

/// Never returns once a signal has come or git has gone, since the process is then about to be ended. For work that
/// must not begin in the moment before that.
pub async fn halt_if_abandoned() {
    if signals::has_caught_any() || is_git_gone() {
        std::future::pending::<()>().await;
    }
}

/// Says that the work is on its way out, so a closed stdout is no surprise.
pub fn begin_finishing() {
    IS_FINISHING.store(true, Ordering::SeqCst);
    // If the watcher is at work, this waits for it to end the process.
    drop(lock(&LEFTOVERS));
}

/// What the result log calls an early end. Without a signal, git may have gone for a fault that it would meet again.
pub fn interruption() -> Classification {
    Classification { class: FailureClass::Interrupted, is_retryable: signals::has_caught_any() }
}

/// Blocks for up to `limit`, and says whether git has closed our output. It implies [`begin_finishing`].
pub fn await_goodbye(limit: Duration) -> bool {
    begin_finishing();
    signals::git_goes_within(limit)
}

/// Whether git has closed our output.
pub fn is_git_gone() -> bool {
    signals::git_goes_within(Duration::ZERO)
}

/// A hint to print if a signal ends the process. It replaces any earlier one, and `None` clears it.
pub fn set_exit_hint(hint: Option<&str>) {
    *lock(&EXIT_HINT) = hint.map(str::to_owned);
}

/// Has `last_act` called if the process ends before the work does. Only the first that is given counts.
pub fn at_early_end(last_act: fn()) {
    let _ = AT_EARLY_END.set(last_act);
}

/// Cleans up, and then dies of `signal` if there is one.
pub fn end_now(signal: Option<Signal>) -> ! {
    end(signal, signal.is_some())
}

/// Cleans up, prints the hint that a signal would, and exits with 128.
pub fn end_with_hint() -> ! {
    end(None, true)
}

fn end(signal: Option<Signal>, shows_hint: bool) -> ! {
    // Held to the end, so that the work can start nothing new.
    let leftovers = lock(&LEFTOVERS);
    // Newest first: a child stops before the folder that it writes to goes.
    for leftover in leftovers.iter().rev() {
        match leftover {
            Leftover::Child(pid) => signals::stop_child(*pid, None),
            Leftover::Delegate(pid) => signals::stop_child(*pid, signal),
            Leftover::Path(path) => remove(path),
        }
    }
    if let Some(hint) = lock(&EXIT_HINT).as_ref().filter(|_| shows_hint) {
        console::hint(hint);
    }
    AT_EARLY_END.get().inspect(|last_act| last_act());
    signals::die_of(signal)
}

fn remove(path: &Path) {
    let _ = files::remove_all(path);
}

/// Keeps something on the watcher's list for as long as it lives.
pub struct Watched(Leftover);

impl Watched {
    /// Starts a child that an early end will stop. Dropping the guard neither stops the child nor waits for it.
    pub fn spawn(command: &mut Command) -> io::Result<(Child, Self)> {
        Self::spawn_as(Leftover::Child, command)
    }

    /// The same for a child that does our work for us, and so gets whichever signal we get.
    pub fn spawn_delegate(command: &mut Command) -> io::Result<(Child, Self)> {
        Self::spawn_as(Leftover::Delegate, command)
    }

    /// Starts a child under the lock, so that no signal can come between its start and its entry.
    fn spawn_as(role: fn(ProcessId) -> Leftover, command: &mut Command) -> io::Result<(Child, Self)> {
        let mut leftovers = lock(&LEFTOVERS);
        let child = process::without_new_console(command).spawn()?;
        process::tie_to_us(&child);
        let entry = role(ProcessId::of(&child));
        leftovers.push(entry.clone());
        Ok((child, Self(entry)))
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        lock(&LEFTOVERS).retain(|leftover| *leftover != self.0);
    }
}

/// A named file or folder that is removed on drop and on every early end but `SIGKILL`.
pub struct TemporaryPath {
    path: PathBuf,
    _watched: Watched,
}

impl TemporaryPath {
    /// Calls `create` for a name in `folder` that starts with `prefix` and is ours alone.
    /// `create` runs under the watcher's lock, so it must not make or drop anything else that is watched.
    pub fn create<T>(
        folder: &Path,
        prefix: &str,
        create: impl FnOnce(&Path) -> io::Result<T>,
    ) -> io::Result<(Self, T)> {
        Self::create_at(folder.join(format!("{prefix}{:016x}", getrandom::u64()?)), create)
    }

    /// The same for `path`. `create` must fail if that exists.
    pub fn create_at<T>(path: PathBuf, create: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<(Self, T)> {
        let mut leftovers = lock(&LEFTOVERS);
        let created = create(&path)?;
        let entry = Leftover::Path(path.clone());
        leftovers.push(entry.clone());
        Ok((Self { path, _watched: Watched(entry) }, created))
    }

    /// A new file, open for reading and writing.
    pub fn file(folder: &Path, prefix: &str, access: Access) -> io::Result<(Self, std::fs::File)> {
        Self::create(folder, prefix, |path| files::create_new(path, access))
    }

    /// A new folder that only this user can enter.
    pub fn folder(parent: &Path, prefix: &str) -> io::Result<Self> {
        Ok(Self::create(parent, prefix, files::create_private_folder)?.0)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Keeps it for good under the new name. If the rename fails, it is removed.
    pub fn rename_to(mut self, destination: &Path) -> io::Result<()> {
        std::fs::rename(&self.path, destination)?;
        // The old name may be another process's by now.
        self.path.clear();
        Ok(())
    }
}

impl Drop for TemporaryPath {
    fn drop(&mut self) {
        remove(&self.path);
    }
}
