//! Counts the records that arrive on a connection. reqwest can send a PING but does not show the answer, nor
//! anything else that comes before a reply's head, so the sign of life is taken where records are decrypted.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

thread_local! {
    /// rustls makes a decrypter from its keys alone, so this is how one learns whose it is.
    static OF_HANDSHAKE: RefCell<RecordCount> = RefCell::default();
}

/// Its clones share one count. A connection stops adding to it if the server renews its keys.
#[derive(Clone, Default)]
pub struct RecordCount(Arc<AtomicU64>);

impl RecordCount {
    /// Counts for the connections whose handshakes `poll` drives.
    pub fn during<T>(&self, poll: impl FnOnce() -> T) -> T {
        let outer = OF_HANDSHAKE.replace(self.clone());
        let outcome = poll();
        OF_HANDSHAKE.set(outer);
        outcome
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub(super) fn of_handshake() -> Self {
        OF_HANDSHAKE.with_borrow(Self::clone)
    }

    pub(super) fn add_one(&self) {
        self.0.fetch_add(1, Relaxed);
    }
}
