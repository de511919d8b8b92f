//! Object ids and checksums, for what git will check again, and for names that we make.

use aws_lc_rs::digest::{Context, SHA1_FOR_LEGACY_USE_ONLY, SHA256};

use super::object::{HashKind, Kind, ObjectId};

/// Hashes without looking for SHA-1 collisions, and so several times faster. That is safe only for
/// what git will hash again itself.
pub struct QuickHasher(Context, HashKind);

impl QuickHasher {
    pub fn new(hash: HashKind) -> Self {
        Self(Context::new(if hash == HashKind::Sha256 { &SHA256 } else { &SHA1_FOR_LEGACY_USE_ONLY }), hash)
    }

    /// Has hashed the object's header already. Exactly `size` bytes of content must follow.
    pub fn for_object(hash: HashKind, kind: Kind, size: u64) -> Self {
        let mut hasher = Self::new(hash);
        hasher.update(format!("{} {size}\0", kind.name()).as_bytes());
        hasher
    }

    /// `content` is without the object's header.
    pub fn id_of(hash: HashKind, kind: Kind, content: &[u8]) -> ObjectId {
        let mut hasher = Self::for_object(hash, kind, content.len() as u64);
        hasher.update(content);
        hasher.finish()
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub fn finish(self) -> ObjectId {
        self.0.finish().as_ref().try_into().unwrap_or(self.1.null())
    }
}
