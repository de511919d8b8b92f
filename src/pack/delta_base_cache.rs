//! The objects that were used last, which the next deltas are likely to build on.

use std::rc::Rc;

use foldhash::HashMap;

const GENERATION_BYTES: usize = 16 << 20;
/// What an entry costs besides its content.
const OVERHEAD: usize = 96;

/// When the young generation is full it becomes the old one, and what was old is dropped.
#[derive(Default)]
pub struct DeltaBaseCache {
    young: HashMap<usize, Rc<Vec<u8>>>,
    old: HashMap<usize, Rc<Vec<u8>>>,
    young_bytes: usize,
}

impl DeltaBaseCache {
    /// `index` is an entry's place in its index. A hit counts as a use.
    pub fn get(&mut self, index: usize) -> Option<Rc<Vec<u8>>> {
        if let Some(content) = self.young.get(&index) {
            return Some(content.clone());
        }
        let content = self.old.remove(&index)?;
        self.insert(index, content.clone());
        Some(content)
    }

    /// Takes content of any size, so one large object can exceed a generation's room.
    pub fn insert(&mut self, index: usize, content: Rc<Vec<u8>>) {
        if self.young_bytes >= GENERATION_BYTES {
            self.old = std::mem::take(&mut self.young);
            self.young_bytes = 0;
        }
        self.young_bytes += content.len() + OVERHEAD;
        self.young.insert(index, content);
    }
}
