//! Notices that we are asked to end, or that git has gone; and ends a process as such a request would.

use std::io;
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{WaitOptions, kill_process, waitpid};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGXFSZ};

use super::process::ProcessId;

const HANG_UP: PollFlags = PollFlags::HUP.union(PollFlags::ERR);

static HAS_CAUGHT_ANY: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// A request to end.
#[derive(Clone, Copy, PartialEq)]
pub struct Signal(i32);

impl Signal {
    pub const CTRL_C: Self = Self(SIGINT);

    /// The one that ended a child, if one did.
    pub fn behind(status: ExitStatus) -> Option<Self> {
        status.signal().map(Self)
    }
}

/// Once there is one, no request to end ends the process by itself.
pub struct SignalWatcher {
    wake_up: UnixStream,
    caught: Arc<AtomicUsize>,
}

impl SignalWatcher {
    /// Installs handlers for the rest of the process's life. A signal that is being ignored stays so.
    pub fn start() -> io::Result<Self> {
        let (wake_up, alarm) = UnixStream::pair()?;
        let caught = Arc::new(AtomicUsize::new(0));
        for signal in [SIGHUP, SIGINT, SIGQUIT, SIGTERM] {
            if !is_ignored(signal) {
                signal_hook::flag::register(signal, HAS_CAUGHT_ANY.clone())?;
                signal_hook::flag::register_usize(signal, caught.clone(), signal as usize)?;
                signal_hook::low_level::pipe::register(signal, alarm.try_clone()?)?;
            }
        }
        // A file size limit should fail the write, as a full disk does, rather than kill us.
        signal_hook::flag::register(SIGXFSZ, Arc::default())?;
        Ok(Self { wake_up, caught })
    }

    /// Blocks until the first signal has come, or git has gone. Says whether it was a signal.
    pub fn wait_unless_git_goes(&self) -> bool {
        let mut events = [PollFd::new(&self.wake_up, PollFlags::IN), watch_on_stdout()];
        while poll(&mut events, None).is_err() {}
        let is_git_gone = events[0].revents().is_empty() && events[1].revents().intersects(HANG_UP);
        if !is_git_gone {
            self.wait();
        }
        !is_git_gone
    }

    /// Blocks until the first signal has come.
    pub fn wait(&self) {
        while poll(&mut [PollFd::new(&self.wake_up, PollFlags::IN)], None).is_err() {}
    }

    /// The same, for `limit` at most. Says whether it has come.
    pub fn wait_at_most(&self, limit: Duration) -> bool {
        let _ =
            poll(&mut [PollFd::new(&self.wake_up, PollFlags::IN)], Timespec::try_from(limit).ok().as_ref());
        has_caught_any()
    }

    /// The latest that has come since this was last called.
    pub fn take(&self) -> Option<Signal> {
        Some(self.caught.swap(0, Ordering::SeqCst) as i32).filter(|number| *number != 0).map(Signal)
    }
}

/// Whether a request to end has come, even if the watcher has yet to see it.
pub fn has_caught_any() -> bool {
    HAS_CAUGHT_ANY.load(Ordering::SeqCst)
}

/// A signal that was ignored when we started, as under `nohup`, stays ignored.
#[allow(unsafe_code)]
fn is_ignored(signal: i32) -> bool {
    // SAFETY: all-zero is a valid `sigaction`, and a null new action only reads the current one.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action) == 0 && action.sa_sigaction == libc::SIG_IGN
    }
}

/// Whether git stops reading our stdout within `limit`. It blocks for that long at most.
pub fn git_goes_within(limit: Duration) -> bool {
    let mut events = [watch_on_stdout()];
    poll(&mut events, Timespec::try_from(limit).ok().as_ref()).is_ok()
        && events[0].revents().intersects(HANG_UP)
}

/// macOS watches a descriptor only if some event is asked for, so this asks for one that no pipe has.
fn watch_on_stdout() -> PollFd<'static> {
    PollFd::from_borrowed_fd(rustix::stdio::stdout(), PollFlags::RDBAND)
}

/// Asks a child to end, by `signal` if there is one, and blocks for up to a second until it has.
/// A child that ends is reaped here. One that does not is left running.
pub fn stop_child(ProcessId(child): ProcessId, signal: Option<Signal>) {
    let named = signal.and_then(|signal| rustix::process::Signal::from_named_raw(signal.0));
    let is_running = || matches!(waitpid(Some(child), WaitOptions::NOHANG), Ok(None));
    if is_running() {
        let _ = kill_process(child, named.unwrap_or(rustix::process::Signal::TERM));
        for _ in (0..200).take_while(|_| is_running()) {
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}

/// Ends this process at once, so that its parent sees `signal` as the cause, or else the exit code 128.
pub fn die_of(signal: Option<Signal>) -> ! {
    if let Some(Signal(number)) = signal {
        let _ = signal_hook::low_level::emulate_default_handler(number);
    }
    signal_hook::low_level::exit(128)
}
