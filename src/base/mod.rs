//! Small parts that every layer uses. Nothing here knows of git's protocol or of HTTP.

pub mod console;
pub mod date;
pub mod error;
pub mod folders;
pub mod limits;
pub mod places;
pub mod progress;
pub mod secret;
pub mod shutdown;
pub mod spool;
pub mod text_file;
pub mod url;

use std::sync::{Mutex, MutexGuard, PoisonError};

use error::{Context, Result};

pub const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Takes a lock whose data stays valid even if a holder panicked.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs `work` on this thread. One thread means no hops between the socket and git's pipe.
/// It must not be called from async code. Tasks that are still running at the end are dropped.
pub fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .context("cannot start the event loop")?;
    let result = runtime.block_on(work);
    // A name lookup that hangs must not delay the exit.
    runtime.shutdown_background();
    result
}
