//! The parts of a pack, as gitformat-pack(5) has them. The parsers work on slices.

use std::ops::Range;

use crate::git::object::{HashKind, Kind, ObjectId};

/// In bytes: the signature, the version and the number of objects.
pub const PACK_HEADER_SIZE: usize = 12;
/// In bytes: a type and size, and then a base's id.
pub const LONGEST_ENTRY_HEADER: usize = 10 + 32;

const KINDS: [(u8, Kind); 4] = [(1, Kind::Commit), (2, Kind::Tree), (3, Kind::Blob), (4, Kind::Tag)];
const OFFSET_DELTA: u8 = 6;
const REF_DELTA: u8 = 7;

/// How an entry stores its object.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Form {
    Whole(Kind),
    /// On the entry that begins this many bytes earlier.
    OffsetDelta(u64),
    /// On the object with this id, which in a thin pack may be outside it.
    RefDelta(ObjectId),
}

/// What comes before an entry's zlib stream.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct EntryHeader {
    pub form: Form,
    /// Of the object or the delta, once inflated.
    pub size: u64,
}

/// A delta that is known to be sound.
#[derive(Clone, Copy)]
pub struct Delta<'a> {
    /// Of its result.
    pub size: u64,
    instructions: &'a [u8],
}

/// A stretch of a delta's result.
pub enum Piece<'a> {
    Insert(&'a [u8]),
    /// These bytes of the base.
    Copy(Range<u64>),
}

/// Why a parser has no result.
#[derive(Debug, PartialEq)]
pub enum Unreadable {
    /// More bytes may mend it.
    Short,
    /// No more bytes can.
    Invalid,
}

/// The number of objects.
pub fn parse_pack_header(bytes: &[u8]) -> Result<u32, Unreadable> {
    match *bytes.first_chunk::<PACK_HEADER_SIZE>().ok_or(Unreadable::Short)? {
        [b'P', b'A', b'C', b'K', 0, 0, 0, 2 | 3, count @ ..] => Ok(u32::from_be_bytes(count)),
        _ => Err(Unreadable::Invalid),
    }
}

/// For a pack of version 2.
pub fn pack_header(objects: u32) -> Vec<u8> {
    [&b"PACK\0\0\0\x02"[..], &objects.to_be_bytes()].concat()
}

impl EntryHeader {
    /// Also returns how many bytes it took.
    pub fn parse(bytes: &[u8], hash: HashKind) -> Result<(Self, usize), Unreadable> {
        let mut rest = bytes;
        let first = take_byte(&mut rest)?;
        let mut size = u64::from(first & 15);
        if first & 0x80 != 0 {
            size |= take_size(&mut rest)?.checked_mul(16).ok_or(Unreadable::Invalid)?;
        }
        let form = match first >> 4 & 7 {
            OFFSET_DELTA => Form::OffsetDelta(take_distance(&mut rest)?),
            REF_DELTA => {
                let id = rest.split_off(..hash.len_in_bytes()).ok_or(Unreadable::Short)?;
                Form::RefDelta(id.try_into().map_err(|_| Unreadable::Invalid)?)
            }
            code => Form::Whole(KINDS.iter().find(|(known, _)| *known == code).ok_or(Unreadable::Invalid)?.1),
        };
        Ok((Self { form, size }, bytes.len() - rest.len()))
    }

    pub fn encode(self) -> Vec<u8> {
        let code = match self.form {
            Form::Whole(kind) => KINDS.iter().find(|(_, known)| *known == kind).map_or(0, |(code, _)| *code),
            Form::OffsetDelta(_) => OFFSET_DELTA,
            Form::RefDelta(_) => REF_DELTA,
        };
        let mut bytes = Vec::with_capacity(LONGEST_ENTRY_HEADER);
        let mut byte = code << 4 | (self.size & 15) as u8;
        let mut left = self.size >> 4;
        while left > 0 {
            bytes.push(byte | 0x80);
            byte = (left & 0x7f) as u8;
            left >>= 7;
        }
        bytes.push(byte);
        match self.form {
            Form::Whole(_) => {}
            Form::RefDelta(id) => bytes.extend(id.as_slice()),
            Form::OffsetDelta(mut distance) => {
                let start = bytes.len();
                bytes.push((distance & 0x7f) as u8);
                while distance >= 0x80 {
                    distance = (distance >> 7) - 1;
                    bytes.insert(start, (distance & 0x7f) as u8 | 0x80);
                }
            }
        }
        bytes
    }
}

fn take_byte(bytes: &mut &[u8]) -> Result<u8, Unreadable> {
    bytes.split_off_first().copied().ok_or(Unreadable::Short)
}

/// Seven bits to a byte, the lowest first.
fn take_size(bytes: &mut &[u8]) -> Result<u64, Unreadable> {
    let mut size = 0;
    for shift in (0..63).step_by(7) {
        let byte = take_byte(bytes)?;
        size |= u64::from(byte & 0x7f) << shift;
        if byte & 0x80 == 0 {
            return Ok(size);
        }
    }
    Err(Unreadable::Invalid)
}

/// Seven bits to a byte, the highest first, with one added for each further byte.
fn take_distance(bytes: &mut &[u8]) -> Result<u64, Unreadable> {
    let mut byte = take_byte(bytes)?;
    let mut distance = u64::from(byte & 0x7f);
    while byte & 0x80 != 0 {
        byte = take_byte(bytes)?;
        let shifted = distance.checked_add(1).and_then(|more| more.checked_mul(0x80));
        distance = shifted.ok_or(Unreadable::Invalid)? | u64::from(byte & 0x7f);
    }
    Ok(distance)
}

impl<'a> Delta<'a> {
    /// `None` if `bytes` is malformed in any part, or is not for a base of `base_size` bytes.
    pub fn parse(mut bytes: &'a [u8], base_size: u64) -> Option<Self> {
        take_size(&mut bytes).ok().filter(|stated| *stated == base_size)?;
        let delta = Self { size: take_size(&mut bytes).ok()?, instructions: bytes };
        let mut made = 0;
        while !bytes.is_empty() {
            made += match take_piece(&mut bytes)? {
                Piece::Insert(inserted) => inserted.len() as u64,
                Piece::Copy(range) if range.end <= base_size => range.end - range.start,
                Piece::Copy(_) => return None,
            };
        }
        (made == delta.size).then_some(delta)
    }

    /// What the result is made of, in order.
    pub fn pieces(mut self) -> impl Iterator<Item = Piece<'a>> {
        std::iter::from_fn(move || take_piece(&mut self.instructions))
    }
}

fn take_piece<'a>(bytes: &mut &'a [u8]) -> Option<Piece<'a>> {
    let instruction = take_byte(bytes).ok()?;
    if instruction & 0x80 == 0 {
        let inserted = bytes.split_off(..usize::from(instruction))?;
        return (!inserted.is_empty()).then_some(Piece::Insert(inserted));
    }
    // Each low bit says that one byte of the offset, or then of the length, is present.
    let mut fields = [0; 8];
    for (bit, field) in fields.iter_mut().enumerate().take(7) {
        if instruction >> bit & 1 == 1 {
            *field = take_byte(bytes).ok()?;
        }
    }
    let fields = u64::from_le_bytes(fields);
    let (offset, length) = (u64::from(fields as u32), fields >> 32);
    Some(Piece::Copy(offset..offset + if length == 0 { 0x10000 } else { length }))
}

/// `None` if `delta` is malformed, is not for this base, or would make more than `most` bytes.
pub fn apply_delta(base: &[u8], delta: &[u8], most: u64) -> Option<Vec<u8>> {
    let delta = Delta::parse(delta, base.len() as u64).filter(|delta| delta.size <= most)?;
    let mut result = Vec::with_capacity(delta.size as usize);
    delta.pieces().for_each(|piece| match piece {
        Piece::Insert(bytes) => result.extend_from_slice(bytes),
        Piece::Copy(range) => result.extend_from_slice(&base[range.start as usize..range.end as usize]),
    });
    Some(result)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_header_reads_back_and_is_short_until_its_last_byte() {
        let numbers = [0, 15, 16, 127, 128, 16_511, 16_512, 1 << 40];
        let mut forms = vec![Form::Whole(Kind::Tag), Form::RefDelta(ObjectId::from([7; 20]))];
        forms.extend(numbers.map(Form::OffsetDelta));
        for header in forms.into_iter().flat_map(|form| numbers.map(|size| EntryHeader { form, size })) {
            let bytes = header.encode();
            assert_eq!(EntryHeader::parse(&bytes, HashKind::Sha1), Ok((header, bytes.len())));
            assert_eq!(EntryHeader::parse(&bytes[..bytes.len() - 1], HashKind::Sha1), Err(Unreadable::Short));
        }
    }

    #[test]
    fn a_delta_copies_and_inserts_within_its_bounds() {
        let apply = |delta: &[u8]| apply_delta(b"abcdef", delta, 9);
        assert_eq!(apply(b"\x06\x05\x91\x02\x03\x02xy").unwrap(), b"cdexy");
        for bad in [
            &b"\x05\x01\x01x"[..],
            b"\x06\x03\x91\x04\x03",
            b"\x06\x02\x01x",
            b"\x06\x00\x00",
            b"\x06\x0a\x90\x05\x90\x05",
        ] {
            assert_eq!(apply(bad), None, "{bad:?}");
        }
    }
}
