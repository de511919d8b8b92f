//! Shows a server's progress and messages as git would, when git is not the one to read them.

use bstr::ByteSlice;

use crate::base::console;
use crate::git::pktline::MAX_PACKET_SIZE;

/// Holds a line back until it ends, so [`Self::finish`] must come last.
#[derive(Default)]
pub struct RemoteMessages {
    unfinished: Vec<u8>,
    /// Whether nothing is to be printed.
    pub is_quiet: bool,
    /// From the server's last line on a pack, once that has come.
    pub totals: Option<PackTotals>,
}

/// How a server has made a pack.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PackTotals {
    pub objects: u64,
    /// Those that it has copied from its own packs as they were.
    pub reused: u64,
}

impl RemoteMessages {
    /// Prints each finished line on stderr after `remote: `, with control characters escaped.
    pub fn show(&mut self, message: &[u8]) {
        self.unfinished.extend_from_slice(message);
        let finished = match self.unfinished.rfind_byteset("\r\n") {
            Some(at) => at + 1,
            None if self.unfinished.len() > MAX_PACKET_SIZE => self.unfinished.len(),
            None => return,
        };
        for line in self.unfinished[..finished].split_inclusive(|byte| b"\r\n".contains(byte)) {
            self.totals = PackTotals::parse(line).or(self.totals);
            if !self.is_quiet {
                console::meter(
                    &format!("remote: {}", line.trim_ascii_end().as_bstr()),
                    !line.ends_with(b"\r"),
                );
            }
        }
        self.unfinished.drain(..finished);
    }

    /// Shows a last line that has no end.
    pub fn finish(&mut self) {
        if !self.unfinished.is_empty() {
            self.show(b"\n");
        }
    }
}

impl PackTotals {
    /// From git's and JGit's `Total 9 (delta 2), reused 5 (delta 1), pack-reused 3`.
    fn parse(line: &[u8]) -> Option<Self> {
        let after = |word: &str| {
            let digits = line.split_once_str(word)?.1.split(|byte| !byte.is_ascii_digit()).next()?;
            digits.to_str().ok()?.parse::<u64>().ok()
        };
        let reused = after(", reused ")?.saturating_add(after(", pack-reused ").unwrap_or(0));
        Some(Self { objects: after("Total ")?, reused })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn totals_are_read_however_their_line_is_split() {
        let mut messages = RemoteMessages { is_quiet: true, ..RemoteMessages::default() };
        messages.show(b"Counting objects: 9\rTotal 9 (delta 2), reu");
        assert_eq!(messages.totals, None);
        messages.show(b"sed 5 (delta 1), pack-reused 3 (from 1)\nbye\n");
        assert_eq!(messages.totals, Some(PackTotals { objects: 9, reused: 8 }));
    }
}
