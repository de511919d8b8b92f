//! The pools that no command has. Each holds one connection at most.

use std::time::{Duration, SystemTime};

use super::kept_pool::KeptPool;
use crate::base::url::Origin;

/// Each has the time until which it is wanted, and the one that came back last is last.
pub struct IdlePools {
    pools: Vec<(KeptPool, SystemTime)>,
    most: usize,
}

impl IdlePools {
    pub fn new(most: usize) -> Self {
        Self { pools: Vec::new(), most }
    }

    /// The one for `key` that was used last, and so is the likeliest to be alive.
    pub fn take(&mut self, key: &str) -> Option<KeptPool> {
        self.tidy();
        let place = self.pools.iter().rposition(|(pool, _)| pool.key == key)?;
        Some(self.pools.remove(place).0)
    }

    /// Keeps `pool` for `time`, unless too many others come after it.
    pub fn put(&mut self, pool: KeptPool, time: Duration) {
        pool.connections.close_spares();
        self.pools.push((pool, SystemTime::now() + time));
        self.pools.drain(..self.pools.len().saturating_sub(self.most));
    }

    /// For when one connection there has died in silence, since each of the others would cost a command that wait.
    pub fn forget(&mut self, origin: &Origin) {
        self.pools.retain(|(pool, _)| pool.origin != *origin);
    }

    /// Drops those that are unwanted or unsound.
    pub fn tidy(&mut self) {
        self.pools.retain(|(pool, wanted_until)| pool.is_sound() && *wanted_until > SystemTime::now());
    }

    pub fn origins(&self) -> impl Iterator<Item = Origin> {
        self.pools.iter().filter_map(|(pool, _)| pool.origin_to_show())
    }
}
