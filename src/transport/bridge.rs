//! Puts our dialer under reqwest. Its connector cannot be replaced, but it can be pointed at a local
//! socket and will speak TLS and HTTP on top; this is the other end of that socket.

use std::io;
use std::sync::Arc;

use tokio::io::{AsyncWriteExt, BufReader, copy, copy_buf, sink, split};

use crate::base::error::{Context, Result};
use crate::base::shutdown::TemporaryPath;
use crate::dial::{Dialer, Stream};
use crate::fault::HttpResult;
use crate::os::ipc::{LocalStream, PrivateListener};

const BUFFER_SIZE: usize = 128 << 10;

/// Takes one reqwest client's connections, and joins each to a stream from the dialer.
pub struct Bridge {
    dialer: Dialer,
    /// Private, since the tunnel has our credentials behind it.
    pub listener: Arc<PrivateListener>,
    _folder: Option<TemporaryPath>,
}

impl Bridge {
    /// Opens the socket, and dials nothing yet. Must be called on the event loop.
    pub fn new(dialer: Dialer) -> Result<Self> {
        let open = || -> io::Result<Self> {
            let make_folder = || TemporaryPath::folder(&std::env::temp_dir(), "git-https-");
            let folder = PrivateListener::NEEDS_FOLDER.then(make_folder).transpose()?;
            let listener = PrivateListener::open(folder.as_ref().map(TemporaryPath::path))?;
            Ok(Self { dialer, listener: Arc::new(listener), _folder: folder })
        };
        open().context("cannot open a private socket")
    }

    /// Opens a stream to the target, and joins it to reqwest's next connection.
    pub async fn dial(&self) -> HttpResult<()> {
        let outer = self.dialer.open().await?;
        let inner = self.listener.clone().expect().context("cannot open a private socket")?;
        tokio::spawn(async move {
            if let Ok(inner) = inner.await {
                relay(inner, outer).await;
            }
        });
        Ok(())
    }
}

/// A failed write only stops the upload, so that a reply sent before the close still gets through.
async fn relay(inner: LocalStream, outer: Box<dyn Stream>) {
    let (from_inner, mut to_inner) = split(inner);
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
