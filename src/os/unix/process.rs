//! Starting and ending processes, where the standard library has no portable way.

use std::ffi::OsStr;
use std::fmt;
use std::io;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command};

use rustix::process::{Pid, Resource, Rlimit, Signal, kill_process, setrlimit, setsid};

use super::kernel;

/// Only a number, which may be another process's once this one has been waited for.
#[derive(Clone, Copy, PartialEq)]
pub struct ProcessId(pub(super) Pid);

impl ProcessId {
    pub fn of(child: &Child) -> Self {
        Self(Pid::from_child(child))
    }

    /// That of this process.
    pub fn own() -> Self {
        Self(rustix::process::getpid())
    }

    /// Lets it remove its locks and stop its own children first. This does not wait for its end.
    pub fn ask_to_end(self) {
        let _ = kill_process(self.0, Signal::TERM);
    }

    /// Ends it even if it hangs.
    pub fn kill(self) -> io::Result<()> {
        Ok(kill_process(self.0, Signal::KILL)?)
    }
}

impl fmt::Display for ProcessId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.as_raw_nonzero().fmt(f)
    }
}

/// Has `child` end with us where we may get no chance to stop it. Here a signal gives us that.
pub fn tie_to_us(_child: &Child) {}

/// Keeps a child from opening a terminal of its own, which none does here.
pub fn without_new_console(command: &mut Command) -> &mut Command {
    command
}

/// For a `program` as a user would name it to a shell.
pub fn typed_command(program: &OsStr) -> Command {
    Command::new(program)
}

/// Runs `command` in our place, so that its end is ours. Returns only if it cannot be started.
pub fn replace_with(command: &mut Command) -> io::Error {
    command.exec()
}

/// A path to the very file that is running, even if an upgrade has replaced it under its name.
pub fn running_program() -> PathBuf {
    kernel::running_program()
}

/// A second copy of this program, listed as `name`, that is to outlive us and to call [`detach`].
///
/// It gets none of our environment, which may hold tokens. With no `PATH` to search, it cannot start a git either.
pub fn background_command(name: &str) -> Command {
    let harmless =
        ["HOME", "XDG_RUNTIME_DIR"].into_iter().filter_map(|name| Some((name, std::env::var_os(name)?)));
    let mut command = Command::new(running_program());
    command.arg0(name).current_dir("/").env_clear().envs(harmless).env("PATH", "/dev/null");
    command
}

/// Lets go of the terminal, and of any pipe that somebody is waiting to see closed. It also rules out a dump of
/// our memory. This must come before anything is opened.
#[allow(unsafe_code)]
pub fn detach() {
    let _ = setsid();
    let _ = setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) });
    let open = std::fs::read_dir(kernel::OWN_DESCRIPTORS).into_iter().flatten().flatten();
    let inherited: Vec<i32> = open.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
    for descriptor in inherited.into_iter().filter(|descriptor| *descriptor > 2) {
        // SAFETY: nothing in this process owns a descriptor yet.
        unsafe { libc::close(descriptor) };
    }
}
