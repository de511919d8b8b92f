//! Reads the zlib streams of a pack.

use std::io::{self, BufRead};

use flate2::{Decompress, FlushDecompress, Status};

/// Made once and used for many streams, since it has large buffers.
pub struct Inflater {
    stream: Decompress,
    buffer: Vec<u8>,
}

impl Inflater {
    pub fn new() -> Self {
        Self { stream: Decompress::new(true), buffer: vec![0; 64 << 10] }
    }

    /// Gives `take` the `size` bytes of one stream, and returns its compressed length. `None` if it is cut or
    /// damaged, in which case `take` may have had some of it.
    pub fn inflate(
        &mut self,
        input: &mut impl BufRead,
        size: u64,
        mut take: impl FnMut(&[u8]),
    ) -> io::Result<Option<u64>> {
        self.stream.reset(true);
        loop {
            let (read_before, made_before) = (self.stream.total_in(), self.stream.total_out());
            let status = self.stream.decompress(input.fill_buf()?, &mut self.buffer, FlushDecompress::None);
            let (read, made) = (self.stream.total_in(), self.stream.total_out());
            input.consume((read - read_before) as usize);
            if made > size {
                return Ok(None);
            }
            take(&self.buffer[..(made - made_before) as usize]);
            match status {
                Ok(Status::StreamEnd) => return Ok((made == size).then_some(read)),
                Ok(_) if read > read_before || made > made_before => {}
                _ => return Ok(None),
            }
        }
    }
}
