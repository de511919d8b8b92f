//! Git's pkt-line framing. The parser works on slices; [`PacketReader`] adds blocking input.

use std::io::{self, Read};

use bstr::ByteSlice;
use gix_packetline::PacketLineRef;
use gix_packetline::decode::{Stream, streaming};

use crate::base::error::{Context, Error, Result, fail};

pub const HEADER_SIZE: usize = 4;
/// In bytes, with the header.
pub const MAX_PACKET_SIZE: usize = 65520;
pub const FLUSH: &[u8] = b"0000";
pub const DELIMITER: &[u8] = b"0001";
pub const RESPONSE_END: &[u8] = b"0002";

/// The channels of a side-band stream, named by a packet's first byte.
pub mod band {
    pub const DATA: u8 = 1;
    pub const PROGRESS: u8 = 2;
    pub const ERROR: u8 = 3;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Packet<'a> {
    Flush,
    Delimiter,
    ResponseEnd,
    /// The payload, without the header.
    Data(&'a [u8]),
}

impl<'a> Packet<'a> {
    /// The text of a data packet, without its newline. `None` for the other kinds.
    pub fn line(self) -> Option<&'a [u8]> {
        match self {
            Self::Data(payload) => Some(without_newline(payload)),
            _ => None,
        }
    }

    /// The packet as `GIT_TRACE_PACKET` shows it.
    pub fn traced(self) -> &'a [u8] {
        match self {
            Self::Flush => FLUSH,
            Self::Delimiter => DELIMITER,
            Self::ResponseEnd => RESPONSE_END,
            Self::Data(payload) => payload,
        }
    }
}

pub fn without_newline(line: &[u8]) -> &[u8] {
    line.strip_suffix(b"\n").unwrap_or(line)
}

/// A packet and its `size` with the header, or else the least number of bytes that must still come.
#[derive(Debug, PartialEq)]
pub enum Decoded<'a> {
    Whole { packet: Packet<'a>, size: usize },
    Missing(usize),
}

/// Reads the packet at the start of `bytes`. Only a bad length header is an error.
pub fn decode(bytes: &[u8]) -> Result<Decoded<'_>> {
    // Git accepts an empty packet; gix-packetline does not.
    if bytes.starts_with(b"0004") {
        return Ok(Decoded::Whole { packet: Packet::Data(b""), size: HEADER_SIZE });
    }
    match streaming(bytes) {
        Ok(Stream::Incomplete { bytes_needed }) => Ok(Decoded::Missing(bytes_needed)),
        Ok(Stream::Complete { line, bytes_consumed }) => Ok(Decoded::Whole {
            size: bytes_consumed,
            packet: match line {
                PacketLineRef::Flush => Packet::Flush,
                PacketLineRef::Delimiter => Packet::Delimiter,
                PacketLineRef::ResponseEnd => Packet::ResponseEnd,
                PacketLineRef::Data(payload) => Packet::Data(payload),
            },
        }),
        Err(_) => {
            let header = bytes.get(..HEADER_SIZE).unwrap_or(bytes);
            fail!("protocol error: bad line length character: {}", header.as_bstr())
        }
    }
}

/// The length prefix of a packet with `payload_size` bytes, which must fit one.
pub fn header(payload_size: usize) -> [u8; HEADER_SIZE] {
    let size = payload_size + HEADER_SIZE;
    [12, 8, 4, 0].map(|shift| b"0123456789abcdef"[(size >> shift) & 0xf])
}

/// One packet of a side band, which `data` must fit.
pub fn in_band(band: u8, data: &[u8]) -> Vec<u8> {
    [&header(data.len() + 1)[..], &[band], data].concat()
}

/// Appends one packet holding `parts` and a newline. If they do not fit one, it fails and appends nothing.
pub fn write_line(output: &mut Vec<u8>, parts: &[&[u8]]) -> Result<()> {
    let size = parts.iter().map(|part| part.len()).sum::<usize>() + 1;
    if size + HEADER_SIZE > MAX_PACKET_SIZE {
        fail!("protocol error: a line of {size} bytes does not fit a packet");
    }
    output.extend(header(size));
    for part in parts {
        output.extend_from_slice(part);
    }
    output.push(b'\n');
    Ok(())
}

/// Collects bytes as they come and hands them out as whole packets.
#[derive(Default)]
pub struct PacketBuffer {
    bytes: Vec<u8>,
    start: usize,
}

impl PacketBuffer {
    pub fn extend(&mut self, more: &[u8]) {
        self.bytes.drain(..self.start);
        self.start = 0;
        self.bytes.extend_from_slice(more);
    }

    /// What has arrived and has not been handed out.
    pub fn pending(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    /// Whether [`Self::next`] would give one. A bad length header is an error.
    pub fn has_packet(&self) -> Result<bool> {
        Ok(matches!(decode(self.pending())?, Decoded::Whole { .. }))
    }

    /// The next packet, and its bytes with the header. `None` until all of it has arrived.
    pub fn next(&mut self) -> Result<Option<(Packet<'_>, &[u8])>> {
        let pending = &self.bytes[self.start..];
        Ok(match decode(pending)? {
            Decoded::Missing(_) => None,
            Decoded::Whole { packet, size } => {
                self.start += size;
                Some((packet, &pending[..size]))
            }
        })
    }

    /// Says how the input stopped inside a packet, if it did.
    pub fn shortfall(&self) -> Option<String> {
        match (self.pending().len(), decode(self.pending())) {
            (0, _) => None,
            (count @ ..HEADER_SIZE, _) => Some(format!("{count} bytes of length header were received")),
            (_, Ok(Decoded::Missing(count))) => Some(body_shortfall(count)),
            _ => None,
        }
    }
}

/// The stock helper's words for input that stops inside a packet's payload.
pub fn body_shortfall(missing: usize) -> String {
    format!("{missing} bytes of body are still expected")
}

/// Reads ahead, so what follows the packets must be taken with [`Self::into_rest`].
pub struct PacketReader<R> {
    input: R,
    buffer: PacketBuffer,
}

impl<R: Read> PacketReader<R> {
    pub fn new(input: R) -> Self {
        Self { input, buffer: PacketBuffer::default() }
    }

    /// The next packet and its bytes, or `None` if the input ends between packets.
    pub fn next(&mut self) -> Result<Option<(Packet<'_>, &[u8])>> {
        while !self.buffer.has_packet()? {
            let mut chunk = [0; 16 << 10];
            match self.input.read(&mut chunk) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Ok(0) => match self.buffer.shortfall() {
                    Some(why) => return Err(Error::new(why)),
                    None => return Ok(None),
                },
                count => self.buffer.extend(&chunk[..count.context("cannot read a packet")?]),
            }
        }
        self.buffer.next()
    }

    /// Everything after the packets read so far.
    pub fn into_rest(self) -> impl Read {
        io::Cursor::new(self.buffer.pending().to_vec()).chain(self.input)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decodes_each_kind_and_counts_what_is_missing() {
        let whole = |packet, size| Decoded::Whole { packet, size };
        assert_eq!(decode(b"0000x").unwrap(), whole(Packet::Flush, 4));
        assert_eq!(decode(b"0004").unwrap(), whole(Packet::Data(b""), 4));
        assert_eq!(decode(b"0006a\nb").unwrap(), whole(Packet::Data(b"a\n"), 6));
        assert_eq!(decode(b"00").unwrap(), Decoded::Missing(2));
        assert_eq!(decode(b"0009ab").unwrap(), Decoded::Missing(3));
        for bad in ["0003", "fff1", "<htm", "+005"] {
            assert!(decode(bad.as_bytes()).is_err(), "{bad}");
        }
    }
}
