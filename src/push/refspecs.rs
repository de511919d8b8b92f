//! The refspecs that git asked to have pushed, kept as a packet each.

use std::collections::HashMap;

use bstr::ByteSlice;

use super::commands::Commands;
use crate::base::error::Result;
use crate::base::spool::Spool;
use crate::git::object::ObjectId;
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

/// The refspecs with ids for sources, since the user may have committed while the parts were going.
pub fn pinned(refspecs: &Spool, commands: &Commands) -> Result<Spool> {
    let values: HashMap<&[u8], ObjectId> =
        commands.updates.iter().map(|update| (&update.name[..], update.new)).collect();
    let (mut packets, mut pinned) = (PacketReader::new(refspecs.reader()), Vec::new());
    while let Some((packet, framed)) = packets.next()? {
        let refspec = packet.line().unwrap_or_default();
        let destination = destination(refspec);
        let force = if refspec.starts_with(b"+") { "+" } else { "" };
        match values.get(destination).filter(|id| !id.is_null()) {
            Some(id) => write_line(&mut pinned, &[format!("{force}{id}:").as_bytes(), destination])?,
            None => pinned.extend(framed),
        }
    }
    Ok(Spool::holding(pinned))
}
