//! The server's side of one connection, which a script can watch, write to directly, or break.

use std::io;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::sync::Notify;

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

#[derive(Clone)]
pub struct Wire(Arc<Shared>);

struct Shared {
    stream: Mutex<Box<dyn Stream>>,
    socket: socket2::Socket,
    /// The first bytes that the client sent, after TLS.
    opening: Mutex<Vec<u8>>,
    /// Counts for the whole server, after TLS too.
    total_written: Mutex<Arc<AtomicU64>>,
    written: AtomicU64,
    is_blocked: AtomicBool,
    ended: Notify,
}

impl Wire {
    pub fn new(stream: Box<dyn Stream>, socket: socket2::Socket, total_written: Arc<AtomicU64>) -> Self {
        let (stream, opening, ended) = (Mutex::new(stream), Mutex::default(), Notify::new());
        Self(Arc::new(Shared {
            stream,
            socket,
            opening,
            total_written: Mutex::new(total_written),
            written: 0.into(),
            is_blocked: false.into(),
            ended,
        }))
    }

    pub fn count_in(&self, total_written: Arc<AtomicU64>) {
        *self.0.total_written.lock().unwrap() = total_written;
    }

    pub fn opening(&self) -> String {
        String::from_utf8_lossy(&self.0.opening.lock().unwrap()).into_owned()
    }

    /// Waits until what was handed to hyper has gone out.
    pub async fn settle(&self) {
        loop {
            let before = self.0.written.load(SeqCst);
            tokio::time::sleep(Duration::from_millis(20)).await;
            if before == self.0.written.load(SeqCst) && !self.0.is_blocked.load(SeqCst) {
                return;
            }
        }
    }

    /// Writes past hyper. `false` once the client has gone.
    pub async fn send(&self, bytes: &[u8]) -> bool {
        let mut wire = self.clone();
        wire.write_all(bytes).await.is_ok() && wire.flush().await.is_ok()
    }

    /// Closes without TLS's close_notify.
    pub fn close(&self) {
        let _ = self.0.socket.shutdown(std::net::Shutdown::Write);
    }

    pub fn reset(&self) {
        self.0.socket.set_linger(Some(Duration::ZERO)).unwrap();
        self.0.ended.notify_one();
    }

    pub async fn was_reset(&self) {
        self.0.ended.notified().await;
    }
}

impl AsyncRead for Wire {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let result = Pin::new(&mut *self.0.stream.lock().unwrap()).poll_read(context, buffer);
        let mut opening = self.0.opening.lock().unwrap();
        if opening.is_empty() {
            opening.extend_from_slice(buffer.filled());
        }
        result
    }
}

impl AsyncWrite for Wire {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let result = Pin::new(&mut *self.0.stream.lock().unwrap()).poll_write(context, bytes);
        self.0.is_blocked.store(result.is_pending(), SeqCst);
        if let Poll::Ready(Ok(count)) = result {
            self.0.written.fetch_add(count as u64, SeqCst);
            self.0.total_written.lock().unwrap().fetch_add(count as u64, SeqCst);
        }
        result
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.0.stream.lock().unwrap()).poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.0.stream.lock().unwrap()).poll_shutdown(context)
    }
}
