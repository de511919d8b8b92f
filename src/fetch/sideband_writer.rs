//! Gives git a pack's bytes as if the server were sending them.

use std::io::{self, Write};

use super::data_packet::PREFIX_SIZE;
use crate::git::pktline::{self, MAX_PACKET_SIZE, band};

const MOST_DATA: usize = MAX_PACKET_SIZE - PREFIX_SIZE;

/// Gathers small writes into packets. Nothing may be left unflushed.
pub struct SidebandWriter<W> {
    git: W,
    has_sideband: bool,
    gathered: Vec<u8>,
}

impl<W: Write> SidebandWriter<W> {
    /// Without a side band, the bytes go bare. The flush packet that ends a pack is the caller's to write.
    pub fn new(git: W, has_sideband: bool) -> Self {
        Self { git, has_sideband, gathered: Vec::new() }
    }

    fn write_gathered(&mut self) -> io::Result<()> {
        if self.has_sideband && !self.gathered.is_empty() {
            self.git.write_all(&pktline::header(self.gathered.len() + 1))?;
            self.git.write_all(&[band::DATA])?;
        }
        self.git.write_all(&self.gathered)?;
        self.gathered.clear();
        Ok(())
    }
}

impl<W: Write> Write for SidebandWriter<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.gathered.len() == MOST_DATA {
            self.write_gathered()?;
        }
        let count = bytes.len().min(MOST_DATA - self.gathered.len());
        self.gathered.extend_from_slice(&bytes[..count]);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.write_gathered()?;
        self.git.flush()
    }
}
