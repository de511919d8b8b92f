//! Byte streams within this machine, as named pipes that only this user can open.
//!
//! A pipe has a random name, so nobody can take that first. The file at a listener's path holds it.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::windows::io::AsRawHandle;
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::windows::named_pipe::{ClientOptions, NamedPipeClient, NamedPipeServer, ServerOptions};
use tokio::sync::Mutex;
use windows_sys::Win32::Foundation::ERROR_PIPE_BUSY;
use windows_sys::Win32::System::Pipes::{GetNamedPipeClientProcessId, GetNamedPipeServerProcessId};

use super::files::{self, Access};
use super::process::ProcessId;
use super::security::Descriptor;
use super::token::{self, Rights};
use super::win32::check;

const NAME_PREFIX: &str = r"\\.\pipe\git-remote-https-";
const BUFFER_SIZE: u32 = 256 << 10;
/// A listener has one free instance at a time.
const BUSY_PAUSE: Duration = Duration::from_millis(1);
const MOST_BUSY_PAUSES: usize = 5000;

trait Pipe: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Pipe for T {}

/// A pipe cannot be half closed, so shutting it down closes it whole.
pub struct LocalStream {
    pipe: Option<Box<dyn Pipe>>,
    peer: Option<ProcessId>,
}

pub type ReadHalf = tokio::io::ReadHalf<LocalStream>;
/// The other end learns that no more will come only once both halves are dropped.
pub type WriteHalf = tokio::io::WriteHalf<LocalStream>;

impl LocalStream {
    fn new(
        pipe: impl Pipe + AsRawHandle + 'static,
        find_peer: unsafe extern "system" fn(*mut std::ffi::c_void, *mut u32) -> i32,
    ) -> Self {
        let mut id = 0;
        // SAFETY: the pipe is open.
        let peer = check(unsafe { find_peer(pipe.as_raw_handle(), &mut id) }).ok().map(|()| ProcessId(id));
        Self { pipe: Some(Box::new(pipe)), peer }
    }
}

impl AsyncRead for LocalStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.pipe.as_mut().map_or(Poll::Ready(Ok(())), |pipe| Pin::new(pipe).poll_read(context, buffer))
    }
}

impl AsyncWrite for LocalStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let closed = || Poll::Ready(Err(io::ErrorKind::BrokenPipe.into()));
        self.pipe.as_mut().map_or_else(closed, |pipe| Pin::new(pipe).poll_write(context, bytes))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.pipe.as_mut().map_or(Poll::Ready(Ok(())), |pipe| Pin::new(pipe).poll_flush(context))
    }

    /// A write that is under way keeps the handle open until it is done.
    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.as_mut().poll_flush(context))?;
        self.pipe = None;
        Poll::Ready(Ok(()))
    }
}

pub async fn connect(path: &Path) -> io::Result<LocalStream> {
    let name = fs::read_to_string(path)?;
    for _ in (0..MOST_BUSY_PAUSES).take_while(|_| name.starts_with(NAME_PREFIX)) {
        // By default, the other end may learn who we are but not act as us.
        match ClientOptions::new().open(&name) {
            Err(error) if error.raw_os_error() == Some(ERROR_PIPE_BUSY as i32) => {
                tokio::time::sleep(BUSY_PAUSE).await
            }
            pipe => return Ok(LocalStream::new(pipe?, GetNamedPipeServerProcessId)),
        }
    }
    Err(io::ErrorKind::ConnectionRefused.into())
}

pub async fn connect_to_foreign(_path: &Path) -> io::Result<LocalStream> {
    Err(io::ErrorKind::Unsupported.into())
}

pub fn split_own(stream: LocalStream) -> io::Result<(ReadHalf, WriteHalf)> {
    process_at(&stream).ok_or_else(|| io::Error::other("another user is at its other end"))?;
    Ok(tokio::io::split(stream))
}

pub fn process_at(stream: &LocalStream) -> Option<ProcessId> {
    stream.peer.filter(|peer| Rights::of(peer.0).is_some_and(|rights| rights.user == token::user()))
}

pub fn listeners_in(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    paths.filter(|path| fs::read_to_string(path).is_ok_and(|name| name.starts_with(NAME_PREFIX))).collect()
}

/// A new name, and its first instance.
fn create_first() -> io::Result<(String, NamedPipeServer)> {
    let name = format!("{NAME_PREFIX}{:016x}{:016x}", getrandom::u64()?, getrandom::u64()?);
    create(&name, true).map(|instance| (name, instance))
}

/// It refuses other machines, as all of tokio's do.
fn create(name: &str, is_first: bool) -> io::Result<NamedPipeServer> {
    let (descriptor, mut options) = (Descriptor::of_private_pipe()?, ServerOptions::new());
    options.first_pipe_instance(is_first).in_buffer_size(BUFFER_SIZE).out_buffer_size(BUFFER_SIZE);
    let mut attributes = descriptor.attributes();
    // SAFETY: the attributes and their descriptor outlive the call.
    unsafe { options.create_with_security_attributes_raw(name, (&raw mut attributes).cast()) }
}

pub struct Listener {
    name: String,
    free: Mutex<NamedPipeServer>,
}

impl Listener {
    pub fn open(path: &Path) -> io::Result<Self> {
        let (name, instance) = create_first()?;
        // Whoever reads it before it is whole finds that nobody listens yet.
        let _ = fs::remove_file(path);
        files::create_new(path, Access::Private)?.write_all(name.as_bytes())?;
        Ok(Self { name, free: Mutex::new(instance) })
    }

    pub async fn accept(&self) -> io::Result<LocalStream> {
        let mut free = self.free.lock().await;
        let outcome = free.connect().await;
        let taken = std::mem::replace(&mut *free, create(&self.name, false)?);
        outcome.map(|()| LocalStream::new(taken, GetNamedPipeClientProcessId))
    }
}

pub struct PrivateListener {
    pub(super) name: String,
    /// A name is ours only while it has an instance.
    _first: (NamedPipeServer, NamedPipeClient),
}

impl PrivateListener {
    pub const NEEDS_FOLDER: bool = false;

    pub fn open(_folder: Option<&Path>) -> io::Result<Self> {
        let (name, instance) = create_first()?;
        Ok(Self { _first: (instance, ClientOptions::new().open(&name)?), name })
    }

    pub fn expect(self: Arc<Self>) -> io::Result<impl Future<Output = io::Result<LocalStream>>> {
        let instance = create(&self.name, false)?;
        Ok(async move {
            instance.connect().await?;
            let stream = LocalStream::new(instance, GetNamedPipeClientProcessId);
            if stream.peer == Some(ProcessId::own()) {
                Ok(stream)
            } else {
                Err(io::ErrorKind::PermissionDenied.into())
            }
        })
    }
}

/// Git has none here either.
pub fn trace_collector(_name: &str) -> io::Result<File> {
    Err(io::Error::other("use 1, 2 or an absolute path"))
}
