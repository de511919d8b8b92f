//! Shows a server's progress and messages as git would, when git is not the one to read them.

use bstr::ByteSlice;

use crate::base::console;
use crate::git::pktline::MAX_PACKET_SIZE;

/// Holds a line back until it ends, so [`Self::finish`] must come last.
#[derive(Default)]
pub struct RemoteMessages {
    unfinished: Vec<u8>,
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
            console::meter(&format!("remote: {}", line.trim_ascii_end().as_bstr()), !line.ends_with(b"\r"));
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
