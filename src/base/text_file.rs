//! Reads the files that people type or export: netrc, cookie and PEM files.

use std::io::{self, Read};
use std::path::Path;

use bstr::ByteSlice;

use super::limits::SETTINGS_FILE;

/// A whole file, which may also be a pipe, within the size limit.
pub fn read_bytes(path: &Path) -> io::Result<Vec<u8>> {
    let file = std::fs::File::open(path)?;
    let expected = file.metadata().map_or(0, |state| state.len()).min(SETTINGS_FILE.most);
    let mut bytes = Vec::with_capacity(expected as usize + 1);
    file.take(SETTINGS_FILE.most + 1).read_to_end(&mut bytes)?;
    match SETTINGS_FILE.check(bytes.len() as u64) {
        Ok(()) => Ok(bytes),
        Err(error) => Err(io::Error::other(error.to_string())),
    }
}

/// As [`read_bytes`], followed by [`normalize`]. Not for a file that may be binary.
pub fn read(path: &Path) -> io::Result<Vec<u8>> {
    read_bytes(path).map(normalize)
}

/// Undoes what editors add: a byte-order mark, UTF-16, and line ends other than LF.
pub fn normalize(mut bytes: Vec<u8>) -> Vec<u8> {
    use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
    let marked = Encoding::for_bom(&bytes).or(match bytes[..] {
        [1..=127, 0, _, 0, ..] => Some((UTF_16LE, 0)),
        [0, 1..=127, 0, ..] => Some((UTF_16BE, 0)),
        _ => None,
    });
    if let Some((encoding, mark)) = marked {
        bytes.drain(..mark);
        if encoding != UTF_8 {
            bytes = encoding.decode_without_bom_handling(&bytes).0.as_bytes().to_vec();
        }
    }
    if bytes.find_byte(b'\r').is_some() {
        bytes = bytes.replace("\r\n", "\n").replace("\r", "\n");
    }
    bytes
}

#[cfg(test)]
mod tests {
    use super::normalize;

    #[test]
    fn every_saved_form_reads_as_the_clean_one() {
        let forms: [&[u8]; 6] = [
            b"a\r\nb\r\n",
            b"a\rb\r",
            b"\xef\xbb\xbfa\nb\n",
            b"\xff\xfea\0\r\0\n\0b\0\n\0",
            b"\xfe\xff\0a\0\n\0b\0\n",
            b"a\0\n\0b\0\n\0",
        ];
        for form in forms {
            assert_eq!(normalize(form.to_vec()), b"a\nb\n", "{form:?}");
        }
    }
}
