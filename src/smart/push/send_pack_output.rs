//! What `git send-pack` writes: a request wrapped in packets, then each ref's status as text.
//!
//! It is read without blocking, since a reply can come while pack-objects is still thinking.

use std::fs::File;
use std::future::poll_fn;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use tokio::io::{AsyncRead, ReadBuf};
use tokio::net::unix::pipe;

use crate::base::error::{Context as _, Error, Result};
use crate::base::lock;
use crate::git::command::enlarge_pipe;
use crate::git::pktline::{Packet, PacketBuffer};
use crate::http::Source;

const FAILED: &str = "cannot read from git send-pack";

#[derive(Clone)]
pub struct SendPackOutput(Arc<Mutex<State>>);

struct State {
    pipe: pipe::Receiver,
    packets: PacketBuffer,
    scratch: Vec<u8>,
}

impl SendPackOutput {
    pub fn new(stdout: File) -> Result<Self> {
        enlarge_pipe(&stdout);
        let pipe = pipe::Receiver::from_file(stdout).context(FAILED)?;
        Ok(Self(Arc::new(Mutex::new(State {
            pipe,
            packets: PacketBuffer::default(),
            scratch: vec![0; 256 << 10],
        }))))
    }

    /// The next part of the request, or `None` at the flush that ends it.
    pub async fn next_chunk(&self) -> Result<Option<Bytes>> {
        let mut source = self.clone();
        poll_fn(|context| source.poll_chunk(context)).await
    }

    /// The text after the last flush, to be read blocking.
    pub fn into_rest(self) -> Result<impl Read> {
        let state = lock(&self.0);
        let pipe = File::from(state.pipe.as_fd().try_clone_to_owned().context(FAILED)?);
        rustix::io::ioctl_fionbio(&pipe, false).context(FAILED)?;
        Ok(io::Cursor::new(state.packets.pending().to_vec()).chain(pipe))
    }
}

impl Source for SendPackOutput {
    fn poll_chunk(&mut self, context: &mut Context<'_>) -> Poll<Result<Option<Bytes>>> {
        let State { pipe, packets, scratch } = &mut *lock(&self.0);
        // Anything but a packet here means that send-pack has failed, and has said why.
        loop {
            match packets.next().map_err(|_| Error::already_reported())? {
                Some((Packet::Data(payload), _)) => {
                    return Poll::Ready(Ok(Some(Bytes::copy_from_slice(payload))));
                }
                Some(_) => return Poll::Ready(Ok(None)),
                None => {}
            }
            let mut buffer = ReadBuf::new(scratch);
            ready!(Pin::new(&mut *pipe).poll_read(context, &mut buffer)).context(FAILED)?;
            if buffer.filled().is_empty() {
                return Poll::Ready(Err(Error::already_reported()));
            }
            packets.extend(buffer.filled());
        }
    }
}
