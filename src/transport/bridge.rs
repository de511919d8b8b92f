//! Puts our dialer under reqwest. Its connector cannot be replaced, but it can be pointed at a unix
//! socket and will speak TLS and HTTP on top; this is the other end of that socket.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use tokio::io::{AsyncWriteExt, BufReader, copy, copy_buf, sink, split};
use tokio::net::{UnixListener, UnixStream};

use crate::base::error::{Context, Result};
use crate::base::shutdown::TemporaryPath;
use crate::dial::{Dialer, Stream};
use crate::fault::HttpResult;

const BUFFER_SIZE: usize = 128 << 10;

pub struct Bridge {
    dialer: Dialer,
    listener: Arc<UnixListener>,
    address: PathBuf,
    _folder: Option<TemporaryPath>,
}

impl Bridge {
    pub fn new(dialer: Dialer) -> Result<Self> {
        let open = || -> io::Result<Self> {
            let (address, _folder) = if cfg!(target_os = "linux") {
                // An abstract socket needs no writable folder and leaves nothing behind.
                (PathBuf::from(format!("\0git-remote-https-{:016x}", getrandom::u64()?)), None)
            } else {
                let folder = TemporaryPath::folder(&std::env::temp_dir(), "git-https-")?;
                (folder.path().join("bridge"), Some(folder))
            };
            Ok(Self { dialer, listener: Arc::new(UnixListener::bind(&address)?), address, _folder })
        };
        open().context("cannot open a private socket")
    }

    pub fn address(&self) -> PathBuf {
        self.address.clone()
    }

    /// Opens a stream to the target, and joins it to reqwest's next connection.
    pub async fn dial(&self) -> HttpResult<()> {
        let (outer, listener) = (self.dialer.open().await?, self.listener.clone());
        tokio::spawn(async move {
            while let Ok((inner, _)) = listener.accept().await {
                // Anyone can reach an abstract socket, and the tunnel has our credentials behind it.
                let peer = inner.peer_cred().ok().and_then(|peer| peer.pid());
                if peer == Some(std::process::id() as i32) {
                    return relay(inner, outer).await;
                }
            }
        });
        Ok(())
    }
}

/// A failed write only stops the upload, so that a reply sent before the close still gets through.
async fn relay(mut inner: UnixStream, outer: Box<dyn Stream>) {
    let (from_inner, mut to_inner) = inner.split();
    let (from_outer, mut to_outer) = split(outer);
    let mut from_inner = BufReader::with_capacity(BUFFER_SIZE, from_inner);
    let mut from_outer = BufReader::with_capacity(BUFFER_SIZE, from_outer);
    tokio::select! {
        Ok(_) = copy_buf(&mut from_inner, &mut to_outer) => return,
        _ = copy_buf(&mut from_outer, &mut to_inner) => {}
    }
    let _ = to_inner.shutdown().await;
    let _ = copy(&mut from_inner, &mut sink()).await;
}
