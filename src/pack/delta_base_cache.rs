//! The objects that were used last, which the next deltas are likely to build on.

use std::rc::Rc;

use foldhash::HashMap;

use super::content::{Content, LARGEST_IN_MEMORY};

const GENERATION_BYTES: u64 = 4 << 20;
/// What an entry costs besides its content.
const OVERHEAD: u64 = 128;

/// When the young generation is full it becomes the old one, and what was old is dropped.
#[derive(Default)]
pub struct DeltaBaseCache {
    young: HashMap<usize, Rc<Content>>,
    old: HashMap<usize, Rc<Content>>,
    young_bytes: u64,
}

impl DeltaBaseCache {
    /// `index` is an entry's place in its index. A hit counts as a use.
    pub fn get(&mut self, index: usize) -> Option<Rc<Content>> {
        if let Some(content) = self.young.get(&index) {
            return Some(content.clone());
        }
        let content = self.old.remove(&index)?;
        self.insert(index, content.clone());
        Some(content)
    }

    /// Content on disk counts as much as the largest in memory, so that only a few such files exist at once.
    pub fn insert(&mut self, index: usize, content: Rc<Content>) {
        if self.young_bytes >= GENERATION_BYTES {
            self.old = std::mem::take(&mut self.young);
            self.young_bytes = 0;
        }
        self.young_bytes += content.size().min(LARGEST_IN_MEMORY) + OVERHEAD;
        self.young.insert(index, content);
    }
}
