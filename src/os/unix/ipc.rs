//! Byte streams within this machine, whose ends are named by paths.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};

use rustix::process::Pid;
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{UnixListener, UnixStream};

use super::process::ProcessId;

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

/// A path that is short enough for the kernel, and that holds while the file is open.
fn address(path: &Path) -> io::Result<(PathBuf, Option<File>)> {
    match (path.parent(), path.file_name()) {
        (Some(folder), Some(name)) if path.as_os_str().len() > LONGEST_ADDRESS => {
            let folder = File::open(folder)?;
            Ok((Path::new(&format!("/proc/self/fd/{}", folder.as_raw_fd())).join(name), Some(folder)))
        }
        _ => Ok((path.to_owned(), None)),
    }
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
}

impl PrivateListener {
    /// Whether [`Self::open`] must be given a private folder, which has to outlive the listener.
    pub const NEEDS_FOLDER: bool = !cfg!(target_os = "linux");

    /// Must be called on the event loop. See [`Self::NEEDS_FOLDER`] for `folder`.
    pub fn open(folder: Option<&Path>) -> io::Result<Self> {
        let address = match folder {
            Some(folder) => folder.join("bridge"),
            // An abstract socket needs no writable folder and leaves nothing behind.
            None => format!("\0git-remote-https-{:016x}", getrandom::u64()?).into(),
        };
        Ok(Self { listener: UnixListener::bind(&address)?, address })
    }

    /// Anyone can reach an abstract socket, so this passes over all who are not this process.
    pub async fn accept(&self) -> io::Result<LocalStream> {
        loop {
            let (stream, _) = self.listener.accept().await?;
            if stream.peer_cred().ok().and_then(|peer| peer.pid()) == Some(std::process::id() as i32) {
                return Ok(stream);
            }
        }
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
