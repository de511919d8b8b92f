//! Writes a pack: its header, its entries and its checksum.

use std::io::{self, Read, Write};

use flate2::Compression;
use flate2::write::ZlibEncoder;

use super::content::Content;
use super::format::{EntryHeader, Form, pack_header};
use crate::git::hasher::QuickHasher;
use crate::git::object::{HashKind, Kind};

/// Has no buffer of its own. The pack is not valid before [`Self::finish`].
pub struct PackWriter<W> {
    output: W,
    checksum: QuickHasher,
    position: u64,
}

impl<W: Write> PackWriter<W> {
    /// Writes the header at once. Exactly `count` entries must follow.
    pub fn new(output: W, hash: HashKind, count: usize) -> io::Result<Self> {
        let mut writer = Self { output, checksum: QuickHasher::new(hash), position: 0 };
        let count = u32::try_from(count).map_err(|_| io::Error::other("too many objects for one pack"))?;
        writer.write_all(&pack_header(count))?;
        Ok(writer)
    }

    /// For a pack of which `output` has had `start` already, up to the end of an entry.
    /// `start` is read only for the checksum, and nothing of it is written.
    pub fn continuing(output: W, hash: HashKind, mut start: impl Read) -> io::Result<Self> {
        let mut summed = PackWriter { output: io::sink(), checksum: QuickHasher::new(hash), position: 0 };
        io::copy(&mut start, &mut summed)?;
        Ok(Self { output, checksum: summed.checksum, position: summed.position })
    }

    /// Where the next entry will begin.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// Adds an entry whose zlib `stream` exists already.
    pub fn copy(&mut self, header: EntryHeader, mut stream: impl Read) -> io::Result<()> {
        self.write_all(&header.encode())?;
        io::copy(&mut stream, self).map(drop)
    }

    /// Adds an object or a delta that has yet to be compressed.
    pub fn add(&mut self, form: Form, data: &[u8]) -> io::Result<()> {
        self.write_all(&EntryHeader { form, size: data.len() as u64 }.encode())?;
        deflate(data, self)
    }

    /// Adds a whole object of any size.
    pub fn add_content(&mut self, kind: Kind, content: &Content) -> io::Result<()> {
        self.write_all(&EntryHeader { form: Form::Whole(kind), size: content.size() }.encode())?;
        let mut encoder = ZlibEncoder::new(self, Compression::default());
        content.read(0..content.size(), |piece| encoder.write_all(piece))?;
        encoder.try_finish()
    }

    /// Writes the checksum, and flushes.
    pub fn finish(mut self) -> io::Result<()> {
        self.output.write_all(self.checksum.finish().as_slice())?;
        self.output.flush()
    }
}

impl<W: Write> Write for PackWriter<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.output.write_all(bytes)?;
        self.checksum.update(bytes);
        self.position += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}

/// Writes `data` as one zlib stream.
pub fn deflate(data: &[u8], output: impl Write) -> io::Result<()> {
    let mut encoder = ZlibEncoder::new(output, Compression::default());
    encoder.write_all(data)?;
    encoder.try_finish()
}
