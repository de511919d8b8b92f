//! Checks a pack against the checksum at its end, as it arrives.

use crate::git::hasher::QuickHasher;
use crate::git::object::HashKind;

pub struct RunningChecksum {
    hasher: QuickHasher,
    /// The last bytes, which are the checksum if no more come.
    tail: Vec<u8>,
    length: usize,
}

impl RunningChecksum {
    pub fn new(hash: HashKind) -> Self {
        Self { hasher: QuickHasher::new(hash), tail: Vec::new(), length: hash.len_in_bytes() }
    }

    pub fn feed(&mut self, bytes: &[u8]) {
        let summed = (self.tail.len() + bytes.len()).saturating_sub(self.length);
        let of_tail = summed.min(self.tail.len());
        self.hasher.update(self.tail.drain(..of_tail).as_slice());
        let (body, tail) = bytes.split_at(summed - of_tail);
        self.hasher.update(body);
        self.tail.extend_from_slice(tail);
    }

    /// Whether all that was fed is one pack, as it was written.
    pub fn matches(self) -> bool {
        self.hasher.finish().as_slice() == self.tail
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::git::object::Kind;
    use crate::pack::PackWriter;
    use crate::pack::format::Form;

    #[test]
    fn any_flipped_or_missing_byte_shows_however_the_pack_is_split() {
        let mut pack = Vec::new();
        let mut writer = PackWriter::new(&mut pack, HashKind::Sha1, 1).unwrap();
        writer.add(Form::Whole(Kind::Blob), b"content").and_then(|()| writer.finish()).unwrap();
        let matches = |pack: &[u8], step: usize| {
            let mut checksum = RunningChecksum::new(HashKind::Sha1);
            pack.chunks(step).for_each(|chunk| checksum.feed(chunk));
            checksum.matches()
        };
        for at in 0..pack.len() {
            let mut flipped = pack.clone();
            flipped[at] ^= 1;
            assert!(matches(&pack, at + 1) && !matches(&flipped, 7) && !matches(&pack[..at], 7));
        }
    }
}
