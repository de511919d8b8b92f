//! The ids in a pack index, version 1 or 2. Offsets are of no use here and are dropped.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::base::error::{Context, Result};
use crate::git::object::{HashKind, ObjectId};

const V2_HEADER: &[u8; 8] = b"\xfftOc\0\0\0\x02";
const FAN_OUT_SIZE: usize = 256 * 4;

/// Holds all of the ids in memory.
pub struct PackIndex {
    hash: HashKind,
    /// In ascending order, back to back.
    ids: Vec<u8>,
}

impl PackIndex {
    /// Reads the whole file, and checks it as [`Self::read`] does.
    pub fn open(path: &Path, hash: HashKind) -> Result<Self> {
        let index = File::open(path).and_then(|file| Self::read(&file, file.metadata()?.len(), hash));
        index.context(format_args!("cannot read '{}'", path.display()))
    }

    /// Reads an index of `size` bytes, checking its order and its checksum.
    pub fn read(input: impl Read, size: u64, hash: HashKind) -> io::Result<Self> {
        let corrupt = |why: &str| io::Error::new(io::ErrorKind::InvalidData, why);
        let width = hash.len_in_bytes();
        let hashed_size = size.saturating_sub(width as u64);
        let mut input = HashingReader::new(io::BufReader::new(input).take(hashed_size), hash);

        let mut head = [0; FAN_OUT_SIZE + V2_HEADER.len()];
        input.read_exact(&mut head[..FAN_OUT_SIZE])?;
        let (head_size, offset_size) =
            if head.starts_with(V2_HEADER) { (head.len(), 0) } else { (FAN_OUT_SIZE, 4) };
        input.read_exact(&mut head[FAN_OUT_SIZE..head_size])?;
        let total = head[..head_size].last_chunk().copied().unwrap_or_default();
        let count = u32::from_be_bytes(total) as usize;
        if count as u64 * width as u64 > size {
            return Err(corrupt("it is shorter than its header says"));
        }

        let mut ids = Vec::with_capacity(count * width);
        let mut entry = vec![0; offset_size + width];
        for _ in 0..count {
            input.read_exact(&mut entry)?;
            ids.extend_from_slice(&entry[offset_size..]);
        }
        if !ids.chunks(width).is_sorted() {
            return Err(corrupt("its objects are out of order"));
        }

        io::copy(&mut input, &mut io::sink())?;
        let (rest, computed) = input.finish()?;
        let mut stated = vec![0; width];
        rest.into_inner().read_exact(&mut stated)?;
        if computed.as_slice() == stated {
            Ok(Self { hash, ids })
        } else {
            Err(corrupt("its checksum is wrong"))
        }
    }

    pub fn contains(&self, id: ObjectId) -> bool {
        fn search<const WIDTH: usize>(ids: &[u8], id: &[u8]) -> bool {
            ids.as_chunks::<WIDTH>().0.binary_search_by(|entry| entry[..].cmp(id)).is_ok()
        }
        match self.hash {
            HashKind::Sha256 => search::<32>(&self.ids, id.as_slice()),
            _ => search::<20>(&self.ids, id.as_slice()),
        }
    }
}

/// Hashes all that is read through it.
pub struct HashingReader<R> {
    input: R,
    hasher: gix_hash::Hasher,
}

impl<R> HashingReader<R> {
    pub fn new(input: R, hash: HashKind) -> Self {
        Self { input, hasher: gix_hash::hasher(hash) }
    }

    /// Fails on input that was crafted for a SHA-1 collision.
    pub fn finish(self) -> io::Result<(R, ObjectId)> {
        let id = self.hasher.try_finalize().map_err(|error| io::Error::other(error.to_string()))?;
        Ok((self.input, id))
    }
}

impl<R: Read> Read for HashingReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buffer)?;
        self.hasher.update(&buffer[..count]);
        Ok(count)
    }
}
