//! Byte streams within this machine, whose ends are named by paths.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::process::Pid;
use tempfile::TempDir;
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{UnixListener, UnixStream};

use super::process::ProcessId;
use super::{kernel, users};

const LONGEST_ADDRESS: usize = 100;

/// Implements tokio's `AsyncRead` and `AsyncWrite`.
pub type LocalStream = UnixStream;
/// Implements tokio's `AsyncRead`.
pub type ReadHalf = OwnedReadHalf;
/// Dropping it tells the other end that no more will come.
pub type WriteHalf = OwnedWriteHalf;

/// `NotFound` and `ConnectionRefused` mean that nobody listens at `path`.
pub async fn connect(path: &Path) -> io::Result<LocalStream> {
    match UnixStream::connect(path).await {
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
            let (address, _folder) = address(path)?;
            UnixStream::connect(address).await
        }
        result => result,
    }
}

/// The same for a socket that another program has made, such as a proxy.
pub async fn connect_to_foreign(path: &Path) -> io::Result<LocalStream> {
    connect(path).await
}

/// Keeps a short address good.
type Detour = (Option<File>, Option<TempDir>);

/// A path that is short enough for the kernel.
fn address(path: &Path) -> io::Result<(PathBuf, Detour)> {
    match (path.parent(), path.file_name()) {
        (Some(folder), Some(name)) if path.as_os_str().len() > LONGEST_ADDRESS => {
            let open = File::open(folder)?;
            let by_descriptor = Path::new(kernel::OWN_DESCRIPTORS).join(open.as_raw_fd().to_string());
            match cfg!(target_os = "linux") && by_descriptor.exists() {
                true => Ok((by_descriptor.join(name), (Some(open), None))),
                false => through_link(folder).map(|(link, place)| (link.join(name), (None, Some(place)))),
            }
        }
        _ => Ok((path.to_owned(), (None, None))),
    }
}

/// A short path to `folder`, in a place where nobody else can redirect it.
fn through_link(folder: &Path) -> io::Result<(PathBuf, TempDir)> {
    let mut builder = tempfile::Builder::new();
    let place =
        builder.permissions(Permissions::from_mode(0o700)).tempdir_in(users::shared_temporary_folder())?;
    let link = place.path().join("to");
    std::os::unix::fs::symlink(std::path::absolute(folder)?, &link).map(|()| (link, place))
}

/// Fails unless the other end is this user's.
pub fn split_own(stream: LocalStream) -> io::Result<(ReadHalf, WriteHalf)> {
    if stream.peer_cred()?.uid() != rustix::process::geteuid().as_raw() {
        return Err(io::Error::other("another user is at its other end"));
    }
    Ok(stream.into_split())
}

/// The process at the other end, if that is this user's.
pub fn process_at(stream: &LocalStream) -> Option<ProcessId> {
    let peer = stream.peer_cred().ok().filter(|peer| peer.uid() == rustix::process::geteuid().as_raw())?;
    Pid::from_raw(peer.pid()?).map(ProcessId)
}

/// The paths in `folder` at which somebody listens, or once did.
pub fn listeners_in(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let sockets = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_socket()));
    sockets.map(|entry| entry.path()).collect()
}

/// For other processes. It leaves a file at its path, which others may remove or replace.
pub struct Listener(UnixListener);

impl Listener {
    /// Takes the place of any earlier one at `path`. Must be called on the event loop.
    pub fn open(path: &Path) -> io::Result<Self> {
        let _ = fs::remove_file(path);
        let (address, _folder) = address(path)?;
        UnixListener::bind(address).map(Self)
    }

    /// Nothing is lost if this is dropped before it is ready.
    pub async fn accept(&self) -> io::Result<LocalStream> {
        Ok(self.0.accept().await?.0)
    }
}

/// For this process alone.
pub struct PrivateListener {
    listener: UnixListener,
    pub(super) address: PathBuf,
    _detour: Detour,
}

impl PrivateListener {
    /// Whether [`Self::open`] must be given a private folder, which has to outlive the listener.
    pub const NEEDS_FOLDER: bool = !cfg!(target_os = "linux");

    /// Must be called on the event loop. See [`Self::NEEDS_FOLDER`] for `folder`.
    pub fn open(folder: Option<&Path>) -> io::Result<Self> {
        let (address, _detour) = match folder {
            Some(folder) => address(&folder.join("bridge"))?,
            // An abstract socket needs no writable folder and leaves nothing behind.
            None => (format!("\0git-remote-https-{:016x}", getrandom::u64()?).into(), (None, None)),
        };
        Ok(Self { listener: UnixListener::bind(&address)?, address, _detour })
    }

    /// Call it before each connection is made. The future gives that connection's other end.
    pub fn expect(self: Arc<Self>) -> io::Result<impl Future<Output = io::Result<LocalStream>>> {
        Ok(async move {
            // Anyone can reach an abstract socket.
            loop {
                let (stream, _) = self.listener.accept().await?;
                if stream.peer_cred().ok().and_then(|peer| peer.pid()) == Some(std::process::id() as i32) {
                    return Ok(stream);
                }
            }
        })
    }
}

/// The collector of traces that git names as `af_unix:` and then `name`. Each write to it is one message.
pub fn trace_collector(name: &str) -> io::Result<File> {
    let stream = |path: &str| std::os::unix::net::UnixStream::connect(path).map(OwnedFd::from);
    let datagram = |path: &str| {
        let socket = UnixDatagram::unbound()?;
        socket.connect(path).map(|()| OwnedFd::from(socket))
    };
    let socket = match name.split_once(':') {
        Some(("stream", path)) => stream(path),
        Some(("dgram", path)) => datagram(path),
        _ => stream(name).or_else(|_| datagram(name)),
    };
    socket.map(File::from)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_shortens_any_folder_and_goes_with_its_place() {
        let root = tempfile::tempdir().unwrap();
        let folder = root.path().join("long".repeat(40));
        fs::create_dir(&folder).unwrap();
        let (link, place) = through_link(&folder).unwrap();
        let _listener = std::os::unix::net::UnixListener::bind(link.join("socket")).unwrap();
        drop(place);
        assert_eq!((listeners_in(&folder), link.exists()), (vec![folder.join("socket")], false));
    }
}
