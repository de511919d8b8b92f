//! One object's content, which stays out of memory if it is large.

use std::borrow::Cow;
use std::io::{self, ErrorKind};
use std::ops::Range;

use crate::base::error::Result;
use crate::base::limits::LINKING_OBJECT;
use crate::base::spool::Spool;
use crate::git::repository::spool_beside_objects;

/// In bytes.
pub const LARGEST_IN_MEMORY: u64 = 4 << 20;
const PIECE: u64 = 128 << 10;

pub enum Content {
    Small(Vec<u8>),
    Large(Box<Spool>),
}

impl Content {
    /// An empty one, to which `size` bytes are to be appended.
    pub fn for_size(size: u64) -> Self {
        match size <= LARGEST_IN_MEMORY {
            true => Self::Small(Vec::with_capacity(size as usize)),
            false => Self::Large(Box::new(spool_beside_objects())),
        }
    }

    pub fn append(&mut self, piece: &[u8]) {
        match self {
            Self::Small(bytes) => bytes.extend_from_slice(piece),
            Self::Large(spool) => spool.append(piece),
        }
    }

    pub fn size(&self) -> u64 {
        match self {
            Self::Small(bytes) => bytes.len() as u64,
            Self::Large(spool) => spool.len(),
        }
    }

    /// Gives `take` the bytes of `range` in order. `range` must lie within the content.
    pub fn read(
        &self,
        mut range: Range<u64>,
        mut take: impl FnMut(&[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let spool = match self {
            Self::Small(bytes) => return take(&bytes[range.start as usize..range.end as usize]),
            Self::Large(spool) => spool,
        };
        let mut buffer = vec![0; (range.end - range.start).min(PIECE) as usize];
        while !range.is_empty() {
            let count = (range.end - range.start).min(PIECE) as usize;
            match spool.read_at(&mut buffer[..count], range.start)? {
                0 => return Err(ErrorKind::UnexpectedEof.into()),
                count => {
                    take(&buffer[..count])?;
                    range.start += count as u64;
                }
            }
        }
        Ok(())
    }

    /// For a commit, a tree or a tag, which is an error if it is over [`LINKING_OBJECT`].
    pub fn bytes(&self) -> Result<Cow<'_, [u8]>> {
        LINKING_OBJECT.check(self.size())?;
        Ok(match self {
            Self::Small(bytes) => Cow::Borrowed(bytes),
            Self::Large(spool) => Cow::Owned(spool.to_vec()?),
        })
    }
}
