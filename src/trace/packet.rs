//! `GIT_TRACE_PACKET`: the pkt-lines that the helper itself reads or writes. Git traces those
//! that are only relayed to it.

use std::fmt::Write;
use std::sync::LazyLock;

use super::target::Target;

static TARGET: LazyLock<Option<Target>> = LazyLock::new(|| Target::from_variable("GIT_TRACE_PACKET"));

/// Traces a packet that came in. `payload` is without its header, or is the four digits of a special packet.
pub fn read(payload: &[u8]) {
    trace('<', payload);
}

/// The same for one that went out.
pub fn written(payload: &[u8]) {
    trace('>', payload);
}

fn trace(direction: char, payload: &[u8]) {
    let Some(target) = &*TARGET else {
        return;
    };
    let mut line = format!("packet: {:>12}{direction} ", "git");
    for &byte in payload {
        match byte {
            b'\n' => {}
            0x20..0x7f => line.push(byte as char),
            _ => {
                let _ = write!(line, "\\{byte:o}");
            }
        }
    }
    target.write_classic(&line);
}
