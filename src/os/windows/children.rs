//! Children that end with us, since git ends a helper with no warning. The forwarder compiles this file in.

use std::fs::File;
use std::io;
use std::os::windows::io::{AsRawHandle, FromRawHandle, OwnedHandle, RawHandle};
use std::os::windows::process::CommandExt;
use std::process::{Child, Command};
use std::ptr::null;
use std::sync::LazyLock;

use windows_sys::Win32::Foundation::{HANDLE_FLAG_INHERIT, SetHandleInformation};
use windows_sys::Win32::System::Console::SetConsoleCtrlHandler;
use windows_sys::Win32::System::JobObjects::{
    AssignProcessToJobObject, CreateJobObjectW, JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE,
    JOB_OBJECT_LIMIT_SILENT_BREAKAWAY_OK, JOBOBJECT_EXTENDED_LIMIT_INFORMATION,
    JobObjectExtendedLimitInformation, SetInformationJobObject,
};
use windows_sys::Win32::System::Threading::DETACHED_PROCESS;

/// It closes when this process ends. What our children start is not in it, since that may be a daemon or a browser.
pub static JOB: LazyLock<Option<OwnedHandle>> = LazyLock::new(|| {
    let mut limits = JOBOBJECT_EXTENDED_LIMIT_INFORMATION::default();
    limits.BasicLimitInformation.LimitFlags =
        JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE | JOB_OBJECT_LIMIT_SILENT_BREAKAWAY_OK;
    // SAFETY: the handle is new, and the struct is that of its class.
    unsafe {
        let job = OwnedHandle::from_raw_handle(
            Some(CreateJobObjectW(null(), null())).filter(|job| !job.is_null())?,
        );
        let (class, size) = (JobObjectExtendedLimitInformation, size_of_val(&limits) as u32);
        (SetInformationJobObject(job.as_raw_handle(), class, (&raw const limits).cast(), size) != 0)
            .then_some(job)
    }
});

pub fn tie_to_us(child: &Child) {
    if let Some(job) = JOB.as_ref() {
        // SAFETY: both handles are open.
        unsafe { AssignProcessToJobObject(job.as_raw_handle(), child.as_raw_handle()) };
    }
}

/// A child of a process that has no console would get a new one, with a window.
pub fn without_new_console(command: &mut Command) -> &mut Command {
    static HAS_CONSOLE: LazyLock<bool> =
        LazyLock::new(|| File::options().write(true).open("CONOUT$").is_ok());
    command.creation_flags(if *HAS_CONSOLE { 0 } else { DETACHED_PROCESS })
}

fn standard_handles() -> [RawHandle; 3] {
    [io::stdin().as_raw_handle(), io::stdout().as_raw_handle(), io::stderr().as_raw_handle()]
}

/// Every child would otherwise get git's pipes beside its own, and a daemon would keep them open.
pub fn withhold_standard_handles() {
    for handle in standard_handles() {
        // SAFETY: it checks the handle itself.
        unsafe { SetHandleInformation(handle, HANDLE_FLAG_INHERIT, 0) };
    }
}

/// Waits for `command`, and exits with its code. Returns only if it cannot be started.
pub fn run_in_our_place(command: &mut Command) -> io::Error {
    /// The child hears Ctrl-C too, and decides. It does not inherit this, as it would a null handler.
    unsafe extern "system" fn leave_to_child(_event: u32) -> i32 {
        1
    }
    // SAFETY: the handler is a plain function.
    unsafe { SetConsoleCtrlHandler(Some(leave_to_child), 1) };
    withhold_standard_handles();
    match without_new_console(command).spawn().inspect(tie_to_us).and_then(|mut child| child.wait()) {
        Ok(status) => std::process::exit(status.code().unwrap_or(128)),
        Err(error) => error,
    }
}
