//! Where keepers listen, and how one is started and ended.
//!
//! Each build of the program and each kind of confinement has a socket of its own, so that a command
//! never meets a keeper that speaks another form, or sees other files or another network.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use tokio::time::sleep;

use super::spec::{digest, stamp};
use crate::base::error::describe;
use crate::base::folders;
use crate::os::confinement::{self, Confinement};
use crate::os::files;
use crate::os::ipc::{self, LocalStream};
use crate::os::locks::FolderLock;
use crate::os::process::{self, ProcessId};

/// Makes the helper's program the keeper. It is not for people to type.
pub const KEEPER_FLAG: &str = "--keep-connections";
const RETRY_EVERY: Duration = Duration::from_millis(2);

fn folder() -> PathBuf {
    let runtime = std::env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from);
    match runtime.filter(|path| path.is_absolute() && files::is_ours(path)) {
        Some(runtime) => runtime.join("git-remote-https"),
        None => folders::temporary().join("persist"),
    }
}

/// Whether nobody else can enter `folder`, or put another in its place.
fn is_safe(folder: &Path) -> bool {
    let is_in_shared_place = folder.starts_with(folders::temporary());
    files::is_closed_folder(folder)
        && (!is_in_shared_place || files::is_private_folder(&folders::temporary()))
}

/// The socket of this program's keeper, in a folder that is made if need be.
pub fn socket() -> io::Result<PathBuf> {
    let folder = folder();
    if folders::claim(&folder).is_err() || !is_safe(&folder) {
        return Err(io::Error::other(format!(
            "'{}' is not a folder that only you can enter",
            folder.display()
        )));
    }
    let name = digest(&(stamp(&process::running_program()), Confinement::of_this_process()))
        .map_err(|error| io::Error::other(error.to_string()))?;
    Ok(folder.join(format!("{}.socket", &name[..16])))
}

/// The sockets of this user's keepers, of any version.
pub fn all_sockets() -> Vec<PathBuf> {
    let folder = folder();
    if is_safe(&folder) { ipc::listeners_in(&folder) } else { Vec::new() }
}

/// Starts a keeper unless there is one. Of commands that come at once, the first starts it and the
/// others wait. The caller sets the limit on time.
pub async fn connect_or_start(socket: &Path) -> io::Result<LocalStream> {
    let _turn = loop {
        let turn = FolderLock::try_take(socket.parent().unwrap_or(socket))?;
        match ipc::connect(socket).await {
            Err(error) if means_nobody_listens(&error) => {}
            outcome => return outcome,
        }
        if let Some(turn) = turn {
            break turn;
        }
        sleep(RETRY_EVERY).await;
    };

    confinement::check_no_fatal_limit()?;
    // A keeper that is killed with its CI job leaves its socket, and no later one may have that name.
    for other in all_sockets() {
        if ipc::connect(&other).await.is_err_and(|error| means_nobody_listens(&error)) {
            let _ = fs::remove_file(other);
        }
    }
    let mut command = process::background_command("git-remote-https");
    command.arg(KEEPER_FLAG).arg(socket);
    let mut child =
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().map_err(
            |error| {
                io::Error::other(format!(
                    "cannot run '{}': {}",
                    process::running_program().display(),
                    describe(&error)
                ))
            },
        )?;
    loop {
        sleep(RETRY_EVERY).await;
        match ipc::connect(socket).await {
            Err(_) if child.try_wait()?.is_some() => return Err(io::Error::other("it ended at once")),
            Err(_) => {}
            connected => return connected,
        }
    }
}

fn means_nobody_listens(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused)
}

/// Where [`retire`] puts the socket of `keeper`.
pub fn retired_socket(socket: &Path, keeper: ProcessId) -> PathBuf {
    socket.with_extension(format!("{keeper}.retired"))
}

/// Has the next command start a new keeper, if `keeper` is still the one at `socket`. That one may only be starved,
/// so it is left to finish its work, and [`all_sockets`] still finds it.
pub async fn retire(socket: &Path, keeper: ProcessId) {
    let Ok(Some(_turn)) = FolderLock::try_take(socket.parent().unwrap_or(socket)) else {
        return;
    };
    if ipc::connect(socket).await.is_ok_and(|stream| ipc::process_at(&stream) == Some(keeper)) {
        let _ = fs::rename(socket, retired_socket(socket, keeper));
    }
}

/// Ends the keeper at `socket`, even one that hangs, and returns its process id. `None` if none was killed.
/// The socket is removed in either case.
pub async fn end(socket: &Path) -> Option<ProcessId> {
    let process = ipc::connect(socket).await.ok().as_ref().and_then(ipc::process_at);
    let _ = fs::remove_file(socket);
    process.filter(|process| process.kill().is_ok())
}
