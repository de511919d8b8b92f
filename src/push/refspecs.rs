//! The refspecs that git asked to have pushed, kept as a packet each.

use bstr::ByteSlice;

use super::commands::Update;
use crate::base::error::Result;
use crate::base::spool::Spool;
use crate::git::pktline::{PacketReader, write_line};

/// A source may hold a colon, as `HEAD:file` does, but a ref's name may not.
pub fn destination(refspec: &[u8]) -> &[u8] {
    refspec.rsplit_str(":").next().unwrap_or_default()
}

/// The refspecs whose destination `is_wanted`.
pub fn select(refspecs: &Spool, is_wanted: impl Fn(&[u8]) -> bool) -> Result<Spool> {
    let mut selected = Spool::new();
    let mut packets = PacketReader::new(refspecs.reader());
    while let Some((packet, framed)) = packets.next()? {
        if packet.line().map(destination).is_some_and(&is_wanted) {
            selected.append(framed);
        }
    }
    Ok(selected)
}

/// Refspecs that make exactly `updates` against the list of refs that they came from, whatever the user has
/// committed since.
pub fn making(updates: &[Update]) -> Result<Spool> {
    let mut refspecs = Vec::new();
    for Update { name, new, .. } in updates {
        let source = if new.is_null() { String::new() } else { format!("+{new}") };
        write_line(&mut refspecs, &[source.as_bytes(), b":", name])?;
    }
    Ok(Spool::holding(refspecs))
}
