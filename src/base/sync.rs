//! Locks, and work on two threads.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Takes a lock whose data stays valid even if a holder panicked.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs `aside` on another thread meanwhile, or afterwards if the system has none to give.
pub fn side_by_side<A: Send, B>(aside: impl Fn() -> A + Sync, here: impl FnOnce() -> B) -> (A, B) {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, &aside);
        let second = here();
        (thread.ok().and_then(|thread| thread.join().ok()).unwrap_or_else(&aside), second)
    })
}
