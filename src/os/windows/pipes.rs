//! The pipes to git and to our children. Handles pass bytes unchanged: only C's library has a text mode.

use std::fs::File;
use std::io::{self, Cursor, Read};
use std::os::windows::io::{AsHandle, OwnedHandle};
use std::process::Child;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::task::{Context, Poll};

use bytes::BytesMut;
use futures_util::task::AtomicWaker;

const PIECE_SIZE: usize = 64 << 10;
const PIECES_AHEAD: usize = 4;

pub fn stdout() -> io::Result<File> {
    Ok(io::stdout().as_handle().try_clone_to_owned()?.into())
}

pub fn stderr() -> io::Result<File> {
    Ok(io::stderr().as_handle().try_clone_to_owned()?.into())
}

pub fn of_child(child: &mut Child) -> Option<(File, File)> {
    Some((OwnedHandle::from(child.stdin.take()?).into(), OwnedHandle::from(child.stdout.take()?).into()))
}

/// Git passes on only the three standard ones.
pub fn inherited(descriptor: i32) -> io::Result<File> {
    if descriptor == 2 { stderr() } else { Err(io::Error::other("use 1, 2 or an absolute path")) }
}

/// A pipe's size is fixed when it is made.
pub fn enlarge(_pipe: &File) {}

/// A thread reads a little ahead, since the event loop cannot wait for such a pipe.
pub struct AsyncPipe {
    pieces: Option<Pieces>,
    waker: Arc<AtomicWaker>,
}

struct Pieces {
    coming: Receiver<io::Result<Vec<u8>>>,
    current: Cursor<Vec<u8>>,
}

impl AsyncPipe {
    pub fn new(mut pipe: File) -> io::Result<Self> {
        let ((sender, coming), waker) = (mpsc::sync_channel(PIECES_AHEAD), Arc::<AtomicWaker>::default());
        let to_wake = waker.clone();
        std::thread::Builder::new().spawn(move || {
            let mut buffer = vec![0; PIECE_SIZE];
            loop {
                let piece = pipe.read(&mut buffer).map(|count| buffer[..count].to_vec());
                let goes_on = piece.as_ref().is_ok_and(|piece| !piece.is_empty());
                if !(sender.send(piece).is_ok() && goes_on) {
                    break;
                }
                to_wake.wake();
            }
            drop(sender);
            to_wake.wake();
        })?;
        Ok(Self { pieces: Some(Pieces { coming, current: Cursor::default() }), waker })
    }

    pub fn poll_read(&mut self, context: &mut Context<'_>, buffer: &mut BytesMut) -> Poll<io::Result<usize>> {
        let Some(Pieces { coming, current }) = &mut self.pieces else {
            return Poll::Ready(Ok(0));
        };
        if current.position() == current.get_ref().len() as u64 {
            self.waker.register(context.waker());
            match coming.try_recv() {
                Ok(piece) => *current = Cursor::new(piece?),
                Err(TryRecvError::Empty) => return Poll::Pending,
                Err(TryRecvError::Disconnected) => {}
            }
        }
        let rest = &current.get_ref()[current.position() as usize..];
        let count = rest.len().min(buffer.capacity() - buffer.len());
        buffer.extend_from_slice(&rest[..count]);
        current.set_position(current.position() + count as u64);
        Poll::Ready(Ok(count))
    }

    pub fn take_rest(&mut self) -> io::Result<impl Read + use<>> {
        self.pieces.take().ok_or_else(|| io::ErrorKind::NotConnected.into())
    }
}

impl Read for Pieces {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.current.position() == self.current.get_ref().len() as u64 {
            self.current = Cursor::new(self.coming.recv().unwrap_or(Ok(Vec::new()))?);
        }
        self.current.read(buffer)
    }
}
