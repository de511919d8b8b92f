//! Notices Ctrl-C, the closing of the console, or that git has gone; and ends a process as those would.

use std::io;
use std::os::windows::io::AsRawHandle;
use std::process::ExitStatus;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use windows_sys::Wdk::Storage::FileSystem::{
    FILE_PIPE_LOCAL_INFORMATION, FilePipeLocalInformation, NtQueryInformationFile,
};
use windows_sys::Win32::Foundation::{STATUS_CONTROL_C_EXIT, STATUS_PIPE_DISCONNECTED, WAIT_TIMEOUT};
use windows_sys::Win32::System::Console::{CTRL_BREAK_EVENT, CTRL_C_EVENT, SetConsoleCtrlHandler};
use windows_sys::Win32::System::IO::IO_STATUS_BLOCK;
use windows_sys::Win32::System::Threading::{
    GetCurrentProcess, PROCESS_SYNCHRONIZE, TerminateProcess, WaitForSingleObject,
};

use super::children::withhold_standard_handles;
use super::process::{ProcessId, TERMINATED};
use super::win32::check;

/// No event tells a pipe's writer that its reader has gone.
const LOOK_EVERY: Duration = Duration::from_millis(50);
const FILE_PIPE_CLOSING_STATE: u32 = 4;

static HAS_CAUGHT_ANY: AtomicBool = AtomicBool::new(false);
static CAUGHT: AtomicU32 = AtomicU32::new(0);
static WAKE_UP: (Mutex<()>, Condvar) = (Mutex::new(()), Condvar::new());

/// By the exit code that git gives it.
#[derive(Clone, Copy, PartialEq)]
pub struct Signal(u32);

impl Signal {
    pub const CTRL_C: Self = Self(128 + 2);

    pub fn behind(status: ExitStatus) -> Option<Self> {
        match status.code()? {
            STATUS_CONTROL_C_EXIT => Some(Self::CTRL_C),
            code => [Self::CTRL_C, Self(TERMINATED)].into_iter().find(|signal| signal.0 == code as u32),
        }
    }
}

/// Runs on a thread of its own.
unsafe extern "system" fn catch(event: u32) -> i32 {
    let is_key = matches!(event, CTRL_C_EVENT | CTRL_BREAK_EVENT);
    CAUGHT.store(if is_key { Signal::CTRL_C.0 } else { TERMINATED }, Ordering::SeqCst);
    HAS_CAUGHT_ANY.store(true, Ordering::SeqCst);
    drop(WAKE_UP.0.lock());
    WAKE_UP.1.notify_all();
    if !is_key {
        // The system ends us as soon as this returns.
        std::thread::sleep(Duration::from_secs(10));
    }
    1
}

pub struct SignalWatcher(());

impl SignalWatcher {
    pub fn start() -> io::Result<Self> {
        withhold_standard_handles();
        // SAFETY: the handler is a plain function.
        check(unsafe { SetConsoleCtrlHandler(Some(catch), 1) }).map(Self)
    }

    pub fn wait_unless_git_goes(&self) -> bool {
        while !self.wait_at_most(LOOK_EVERY) && !is_git_gone() {}
        has_caught_any()
    }

    pub fn wait(&self) {
        while !self.wait_at_most(Duration::from_secs(3600)) {}
    }

    pub fn wait_at_most(&self, limit: Duration) -> bool {
        let guard = WAKE_UP.0.lock().unwrap_or_else(PoisonError::into_inner);
        drop(WAKE_UP.1.wait_timeout_while(guard, limit, |()| !has_caught_any()));
        has_caught_any()
    }

    pub fn take(&self) -> Option<Signal> {
        Some(CAUGHT.swap(0, Ordering::SeqCst)).filter(|code| *code != 0).map(Signal)
    }
}

pub fn has_caught_any() -> bool {
    HAS_CAUGHT_ANY.load(Ordering::SeqCst)
}

/// It waits for any write that is under way, which fails once git has gone.
fn is_git_gone() -> bool {
    let (mut pipe, mut status) = (FILE_PIPE_LOCAL_INFORMATION::default(), IO_STATUS_BLOCK::default());
    let (stdout, size) = (io::stdout().as_raw_handle(), size_of_val(&pipe) as u32);
    // SAFETY: it checks the handle itself, and the struct is that of its class.
    let outcome = unsafe {
        NtQueryInformationFile(stdout, &mut status, (&raw mut pipe).cast(), size, FilePipeLocalInformation)
    };
    outcome == STATUS_PIPE_DISCONNECTED || (outcome >= 0 && pipe.NamedPipeState == FILE_PIPE_CLOSING_STATE)
}

pub fn git_goes_within(limit: Duration) -> bool {
    let started = Instant::now();
    while !is_git_gone() {
        match limit.checked_sub(started.elapsed()).filter(|left| !left.is_zero()) {
            Some(left) => std::thread::sleep(left.min(Duration::from_millis(2))),
            None => return false,
        }
    }
    true
}

/// A child has heard Ctrl-C by itself, and gets a moment to remove its files.
pub fn stop_child(child: ProcessId, _signal: Option<Signal>) {
    let Ok(process) = child.open(PROCESS_SYNCHRONIZE) else {
        return;
    };
    // SAFETY: the handle is open.
    let outlasts =
        |milliseconds| unsafe { WaitForSingleObject(process.as_raw_handle(), milliseconds) } == WAIT_TIMEOUT;
    if outlasts(if has_caught_any() { 500 } else { 0 }) {
        child.ask_to_end();
        outlasts(500);
    }
}

pub fn die_of(signal: Option<Signal>) -> ! {
    // SAFETY: this call has no preconditions.
    unsafe { TerminateProcess(GetCurrentProcess(), signal.map_or(128, |signal| signal.0)) };
    std::process::abort()
}
