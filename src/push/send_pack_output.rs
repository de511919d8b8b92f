//! What `git send-pack` writes: a request wrapped in packets, then each ref's status as text.
//!
//! It is read without blocking, since a reply can come while pack-objects is still thinking.

use std::collections::VecDeque;
use std::fs::File;
use std::future::poll_fn;
use std::io::{self, Read};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};

use bytes::{Bytes, BytesMut};

use crate::base::error::{Context as _, Error, Result};
use crate::base::lock;
use crate::git::pktline::{Decoded, HEADER_SIZE, Packet, decode};
use crate::os::pipes::{self, AsyncPipe};
use crate::transport::Source;

const FAILED: &str = "cannot read from git send-pack";
const READ_SIZE: usize = 256 << 10;
const MOST_LENT: usize = 8;

/// Its clones read from one pipe, and each chunk goes to only one of them.
#[derive(Clone)]
pub struct SendPackOutput(Arc<Mutex<State>>);

struct State {
    pipe: AsyncPipe,
    unread: BytesMut,
    /// Full buffers, oldest first, whose packets may still be on their way out.
    lent: VecDeque<BytesMut>,
}

impl SendPackOutput {
    /// Must be called on the event loop.
    pub fn new(stdout: File) -> Result<Self> {
        pipes::enlarge(&stdout);
        let pipe = AsyncPipe::new(stdout).context(FAILED)?;
        Ok(Self(Arc::new(Mutex::new(State {
            pipe,
            unread: BytesMut::with_capacity(READ_SIZE),
            lent: VecDeque::new(),
        }))))
    }

    /// The next piece of the request, or `None` at the flush that ends it. If send-pack ends first, the error is one
    /// that it has reported itself.
    pub async fn next_chunk(&self) -> Result<Option<Bytes>> {
        let mut source = self.clone();
        poll_fn(|context| source.poll_chunk(context)).await
    }

    /// The text after the last flush, to be read blocking.
    pub fn into_rest(self) -> Result<impl Read> {
        let mut state = lock(&self.0);
        let pipe = state.pipe.take_rest().context(FAILED)?;
        Ok(io::Cursor::new(state.unread.to_vec()).chain(pipe))
    }
}

impl Source for SendPackOutput {
    fn poll_chunk(&mut self, context: &mut Context<'_>) -> Poll<Result<Option<Bytes>>> {
        let State { pipe, unread, lent } = &mut *lock(&self.0);
        loop {
            // Anything but a packet here means that send-pack has failed, and has said why.
            if let Decoded::Whole { packet, size } = decode(unread).map_err(|_| Error::already_reported())? {
                let is_data = matches!(packet, Packet::Data(_));
                let payload = unread.split_to(size).freeze().slice(HEADER_SIZE..);
                return Poll::Ready(Ok(is_data.then_some(payload)));
            }
            if unread.capacity() == unread.len() {
                move_to_free_buffer(unread, lent);
            }
            if ready!(pipe.poll_read(context, unread)).context(FAILED)? == 0 {
                return Poll::Ready(Err(Error::already_reported()));
            }
        }
    }
}

/// Buffers are used again, since the system would have to map and clear each new one.
fn move_to_free_buffer(unread: &mut BytesMut, lent: &mut VecDeque<BytesMut>) {
    let mut free = (lent.pop_front_if(|oldest| oldest.try_reclaim(READ_SIZE)))
        .unwrap_or_else(|| BytesMut::with_capacity(READ_SIZE));
    free.extend_from_slice(unread);
    unread.clear();
    if lent.len() == MOST_LENT {
        lent.pop_front();
    }
    lent.push_back(std::mem::replace(unread, free));
}
