//! Starting and ending processes, where the standard library has no portable way.

use std::env;
use std::ffi::OsStr;
use std::fmt;
use std::io;
use std::os::windows::io::{AsRawHandle, OwnedHandle};
use std::os::windows::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use windows_sys::Win32::System::Diagnostics::Debug::{
    SEM_FAILCRITICALERRORS, SEM_NOGPFAULTERRORBOX, SetErrorMode,
};
use windows_sys::Win32::System::Threading::{
    CREATE_NEW_PROCESS_GROUP, DETACHED_PROCESS, OpenProcess, PROCESS_TERMINATE, TerminateProcess,
};

use super::children::withhold_standard_handles;
pub use super::children::{run_in_our_place as replace_with, tie_to_us, without_new_console};
use super::win32::{check, own};

/// The code that git itself gives a process that it ends.
pub(super) const TERMINATED: u32 = 128 + 15;

#[derive(Clone, Copy, PartialEq)]
pub struct ProcessId(pub(super) u32);

impl ProcessId {
    pub fn of(child: &Child) -> Self {
        Self(child.id())
    }

    pub fn own() -> Self {
        Self(std::process::id())
    }

    /// No request reaches one process alone, so this ends it outright.
    pub fn ask_to_end(self) {
        let _ = self.kill();
    }

    pub fn kill(self) -> io::Result<()> {
        let process = self.open(PROCESS_TERMINATE)?;
        // SAFETY: the handle is open.
        check(unsafe { TerminateProcess(process.as_raw_handle(), TERMINATED) })
    }

    pub(super) fn open(self, rights: u32) -> io::Result<OwnedHandle> {
        // SAFETY: the handle is new.
        unsafe { own(OpenProcess(rights, 0, self.0)) }
    }
}

impl fmt::Display for ProcessId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// It also finds a batch file, such as npm's. As in PowerShell, one in the current folder needs a path.
pub fn typed_command(program: &OsStr) -> Command {
    let places = match Path::new(program).components().count() {
        1 => {
            let path = env::var_os("PATH").unwrap_or_default();
            env::split_paths(&path)
                .filter(|folder| folder.is_absolute())
                .map(|folder| folder.join(program))
                .collect()
        }
        _ => vec![PathBuf::from(program)],
    };
    let mut files =
        places.iter().flat_map(|place| ["exe", "cmd", "bat"].map(|kind| place.with_added_extension(kind)));
    match files.find(|file| file.is_file()) {
        Some(batch) if batch.extension().is_some_and(|kind| kind != "exe") => Command::new(batch),
        _ => Command::new(program),
    }
}

pub fn running_program() -> PathBuf {
    env::current_exe().unwrap_or_default()
}

/// It keeps its file's name. Sockets do not work without `SystemRoot`.
pub fn background_command(_name: &str) -> Command {
    withhold_standard_handles();
    let harmless =
        ["SystemRoot", "TEMP", "TMP", "XDG_RUNTIME_DIR"].map(|name| Some((name, env::var_os(name)?)));
    let mut command = Command::new(running_program());
    command
        .env_clear()
        .envs(harmless.into_iter().flatten())
        .creation_flags(DETACHED_PROCESS | CREATE_NEW_PROCESS_GROUP);
    // A process keeps its folder from being removed.
    command.current_dir(env::var_os("SystemRoot").unwrap_or("\\".into()));
    command
}

/// It has had no console from its start, so this only rules out the report of a crash, with its dump.
pub fn detach() {
    // SAFETY: this call has no preconditions.
    unsafe { SetErrorMode(SEM_FAILCRITICALERRORS | SEM_NOGPFAULTERRORBOX) };
}
