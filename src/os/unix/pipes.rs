//! The pipes to git and to our children, as plain files that pass bytes unchanged.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, FromRawFd, OwnedFd};
use std::process::Child;
use std::task::{Context, Poll, ready};

use bytes::BytesMut;
use tokio::net::unix::pipe;

/// Our stdout, without the standard library's buffer.
pub fn stdout() -> io::Result<File> {
    Ok(io::stdout().as_fd().try_clone_to_owned()?.into())
}

/// A second handle on our stderr, which stays open when this one is dropped.
pub fn stderr() -> io::Result<File> {
    Ok(io::stderr().as_fd().try_clone_to_owned()?.into())
}

/// The child's stdin and stdout, if both are pipes that have not been taken.
pub fn of_child(child: &mut Child) -> Option<(File, File)> {
    Some((OwnedFd::from(child.stdin.take()?).into(), OwnedFd::from(child.stdout.take()?).into()))
}

/// What our parent has left open under the number `descriptor`. One of our own will not do, since it may be a socket.
#[allow(unsafe_code)]
pub fn inherited(descriptor: i32) -> io::Result<File> {
    // SAFETY: `fcntl` checks the number itself, and what it returns is a new descriptor of ours.
    unsafe {
        // All of ours close on exec.
        if libc::fcntl(descriptor, libc::F_GETFD) != 0 {
            return Err(io::Error::from_raw_os_error(libc::EBADF));
        }
        match libc::fcntl(descriptor, libc::F_DUPFD_CLOEXEC, 10) {
            -1 => Err(io::Error::last_os_error()),
            copy => Ok(File::from_raw_fd(copy)),
        }
    }
}

/// Room for a few whole packets means fewer switches between the two ends of a pipe. More gains
/// nothing, and a user's pipes share 64 MiB, past which Linux makes all of their new ones tiny.
pub fn enlarge(pipe: &File) {
    #[cfg(target_os = "linux")]
    let _ = rustix::pipe::fcntl_setpipe_size(pipe, 256 << 10);
    #[cfg(not(target_os = "linux"))]
    let _ = pipe;
}

/// A child's stdout, read without blocking the event loop.
pub struct AsyncPipe(pipe::Receiver);

impl AsyncPipe {
    /// Makes `pipe` non-blocking. Must be called on the event loop.
    pub fn new(pipe: File) -> io::Result<Self> {
        pipe::Receiver::from_file(pipe).map(Self)
    }

    /// Appends to `buffer`, which must have room, and says how much. Zero is the end.
    pub fn poll_read(&mut self, context: &mut Context<'_>, buffer: &mut BytesMut) -> Poll<io::Result<usize>> {
        loop {
            ready!(self.0.poll_read_ready(context))?;
            match self.0.try_read_buf(buffer) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                count => return Poll::Ready(count),
            }
        }
    }

    /// For the rest, which is then not to be polled for.
    pub fn take_rest(&mut self) -> io::Result<impl io::Read + use<>> {
        let pipe = File::from(self.0.as_fd().try_clone_to_owned()?);
        rustix::io::ioctl_fionbio(&pipe, false)?;
        Ok(pipe)
    }
}
