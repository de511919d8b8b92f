//! Small parts that every layer uses. Nothing here knows of git's protocol or of HTTP.

pub mod console;
pub mod date;
pub mod deadline;
pub mod error;
pub mod folders;
pub mod limits;
pub mod places;
pub mod progress;
pub mod secret;
pub mod shutdown;
pub mod spool;
pub mod stopwatch;
mod sync;
pub mod tally;
pub mod text_file;
pub mod url;

use error::{Context, Result};
pub use sync::{lock, side_by_side};

pub const VERSION: &str = env!("CARGO_PKG_VERSION");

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
