//! Reads on through a spool, without borrowing it in between.

use std::io::{self, BufRead, Read};

use crate::base::spool::Spool;

/// A position and a buffer. Each call must be given the same spool.
pub struct Window {
    bytes: Vec<u8>,
    used: usize,
    /// Where `bytes` begins in the spool.
    offset: u64,
}

/// Moves its window on as it reads.
pub struct WindowReader<'a>(&'a mut Window, &'a Spool);

impl Window {
    pub fn at(offset: u64) -> Self {
        Self { bytes: Vec::new(), used: 0, offset }
    }

    /// `count` must not exceed what the last [`Self::peek`] gave.
    pub fn skip(&mut self, count: usize) {
        self.used += count;
    }

    /// The offset in the spool of the next byte.
    pub fn position(&self) -> u64 {
        self.offset + self.used as u64
    }

    /// At least `count` bytes, unless the spool ends first. `count` may be 128 KiB at most.
    pub fn peek(&mut self, spool: &Spool, count: usize) -> io::Result<&[u8]> {
        if self.bytes.len() - self.used < count {
            self.offset = self.position();
            self.used = 0;
            self.bytes.clear();
            spool.reader_from(self.offset).take(128 << 10).read_to_end(&mut self.bytes)?;
        }
        Ok(&self.bytes[self.used..])
    }

    pub fn reader<'a>(&'a mut self, spool: &'a Spool) -> WindowReader<'a> {
        WindowReader(self, spool)
    }
}

impl BufRead for WindowReader<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        self.0.peek(self.1, 1)
    }

    fn consume(&mut self, count: usize) {
        self.0.used += count;
    }
}

impl Read for WindowReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}
