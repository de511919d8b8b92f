//! A set of object ids that numbers its members, in little more memory than the ids take.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use super::object::{HashKind, ObjectId};

/// Members are numbered from 0 in the order that they came, and must be fewer than 2^32.
pub struct IdTable {
    width: usize,
    ids: Vec<u8>,
    numbers: HashTable<u32>,
    /// A tree can name any id, so ids are no fair hashes by themselves.
    hasher: RandomState,
}

impl IdTable {
    /// All ids must be of this `hash`.
    pub fn new(hash: HashKind) -> Self {
        let width = hash.len_in_bytes();
        Self { width, ids: Vec::new(), numbers: HashTable::new(), hasher: RandomState::default() }
    }

    pub fn find(&self, id: ObjectId) -> Option<usize> {
        let is_it = |number: &u32| bytes_of(&self.ids, self.width, *number) == id.as_slice();
        self.numbers.find(self.hasher.hash_one(id.as_slice()), is_it).map(|number| *number as usize)
    }

    pub fn contains(&self, id: ObjectId) -> bool {
        self.find(id).is_some()
    }

    /// Says whether it is new, and so has the highest number.
    pub fn insert(&mut self, id: ObjectId) -> bool {
        if self.contains(id) {
            return false;
        }
        let Self { width, ids, numbers, hasher } = self;
        let number = numbers.len() as u32;
        ids.extend_from_slice(id.as_slice());
        let rehash = |number: &u32| hasher.hash_one(bytes_of(ids, *width, *number));
        numbers.insert_unique(rehash(&number), number, rehash);
        true
    }

    /// The member with this number.
    pub fn id(&self, number: usize) -> ObjectId {
        ObjectId::from_bytes_or_panic(bytes_of(&self.ids, self.width, number as u32))
    }
}

fn bytes_of(ids: &[u8], width: usize, number: u32) -> &[u8] {
    &ids[number as usize * width..][..width]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::git::hasher::QuickHasher;
    use crate::git::object::Kind;

    #[test]
    fn members_keep_their_numbers_as_the_table_grows() {
        for hash in [HashKind::Sha1, HashKind::Sha256] {
            let id = |number: usize| QuickHasher::id_of(hash, Kind::Blob, &number.to_le_bytes());
            let mut table = IdTable::new(hash);
            assert!((0..999).all(|number| table.insert(id(number)) && !table.insert(id(number / 2))));
            assert!((0..999).all(|number| table.find(id(number)) == Some(number)));
            assert_eq!((table.id(7), table.find(id(999))), (id(7), None));
        }
    }
}
