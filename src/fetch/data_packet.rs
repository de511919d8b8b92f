//! One side-band packet of a pack, gathered from the chunks that bring it. These are nearly all of
//! a large reply and need no look inside, so they can reach git without a copy.

use std::io::{self, IoSlice, Write};

use bytes::Bytes;

use crate::git::pktline::{Decoded, HEADER_SIZE, band, decode};

/// The length and the band, which are enough to recognize a data packet.
pub const PREFIX_SIZE: usize = HEADER_SIZE + 1;
/// A piece keeps its whole buffer alive, so more than these are copied into one.
const MOST_PIECES: usize = 64;

/// A packet that has begun, and may not be whole yet.
pub struct DataPacket {
    prefix: [u8; PREFIX_SIZE],
    data: Vec<Bytes>,
    /// How many of its bytes are still to come.
    pub missing: usize,
}

impl DataPacket {
    /// `None` unless `start` is the beginning, and not the whole, of a data packet.
    pub fn begun_by(start: &[u8]) -> Option<Self> {
        match (decode(start).ok()?, start.split_first_chunk::<PREFIX_SIZE>()?) {
            (Decoded::Missing(missing), (&prefix @ [.., band::DATA], data)) => {
                Some(Self { prefix, data: vec![Bytes::copy_from_slice(data)], missing })
            }
            _ => None,
        }
    }

    /// Takes what belongs to this packet off the front of `chunk`.
    pub fn fill_from(&mut self, chunk: &mut Bytes) {
        if self.data.len() == MOST_PIECES {
            self.data = vec![self.data.concat().into()];
        }
        let piece = chunk.split_to(self.missing.min(chunk.len()));
        self.missing -= piece.len();
        self.data.push(piece);
    }

    /// The pack's bytes in it so far, without the prefix.
    pub fn data(&self) -> impl Iterator<Item = &[u8]> {
        self.data.iter().map(|piece| &piece[..])
    }

    /// With its prefix, so it must be whole.
    pub fn write_to(&self, output: &mut impl Write) -> io::Result<()> {
        let mut slices: Vec<IoSlice<'_>> =
            [&self.prefix[..]].into_iter().chain(self.data()).map(IoSlice::new).collect();
        let mut unwritten = &mut slices[..];
        while !unwritten.is_empty() {
            match output.write_vectored(unwritten) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                count => IoSlice::advance_slices(&mut unwritten, count?),
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_unfinished_data_packet_is_taken_over() {
        for start in ["", "0009", "0009\x02p", "0005\x01", "0000\x01", "fff1\x01", "zzzz\x01"] {
            assert!(DataPacket::begun_by(start.as_bytes()).is_none(), "{start:?}");
        }
        assert_eq!(DataPacket::begun_by(b"0009\x01P").unwrap().missing, 3);
    }

    #[test]
    fn a_packet_is_the_same_however_it_was_split() {
        let framed: Vec<u8> = b"0400\x01".iter().copied().chain((0..1019).map(|n| n as u8)).collect();
        for (begun, step) in [(5, 1), (5, 2000), (9, 7), (1023, 3)] {
            let mut packet = DataPacket::begun_by(&framed[..begun]).unwrap();
            let mut left_over = Vec::new();
            for chunk in [&framed[begun..], b"0000"].concat().chunks(step) {
                let mut chunk = Bytes::copy_from_slice(chunk);
                packet.fill_from(&mut chunk);
                left_over.extend(chunk);
                assert!(packet.data.len() <= MOST_PIECES);
            }
            let mut written = Vec::new();
            packet.write_to(&mut written).unwrap();
            assert_eq!((&written, &left_over[..]), (&framed, &b"0000"[..]));
            assert_eq!(packet.data().collect::<Vec<_>>().concat(), framed[PREFIX_SIZE..]);
        }
    }
}
