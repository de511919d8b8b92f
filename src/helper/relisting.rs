//! Holds a push that is handed over to the refs that git saw.
//!
//! The stock helper lists the server's refs afresh. A forced push against that list would overwrite what a
//! colleague has pushed since ours, where the server would have refused it.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader};

use bstr::ByteSlice;

use crate::base::spool::Spool;
use crate::git::object::ObjectId;
use crate::push::destination;

const MOVED: &[u8] = b"stale info: the ref has moved since git listed it";
const WITH_THE_OTHERS: &[u8] = b"atomic push failed, since another ref has moved";

/// Divides git's `batch` of push commands into those that the stock helper may have, and our answer to the
/// rest. `relisted` is that helper's list, by lines.
pub fn without_moved_refs(
    batch: &Spool,
    listed: &HashMap<Vec<u8>, ObjectId>,
    relisted: impl Iterator<Item = io::Result<Vec<u8>>>,
    is_atomic: bool,
) -> io::Result<(Spool, Vec<u8>)> {
    let mut now = HashMap::new();
    for line in relisted {
        if let Some((id, name)) = line?.trim_ascii_end().split_once_str(" ") {
            now.extend(ObjectId::from_hex(id).ok().map(|id| (name.to_vec(), id)));
        }
    }
    let mut commands = BufReader::new(batch.reader()).split(b'\n').collect::<io::Result<Vec<_>>>()?;
    commands.retain(|command| !command.is_empty());
    let has_moved = |command: &[u8]| listed.get(destination(command)) != now.get(destination(command));
    let fails_whole = is_atomic && commands.iter().any(|command| has_moved(command));

    let (mut kept, mut refusals) = (Spool::new(), Vec::new());
    for command in &commands {
        if has_moved(command) || fails_whole {
            let why = if has_moved(command) { MOVED } else { WITH_THE_OTHERS };
            refusals.extend([b"error ", destination(command), b" ", why, b"\n"].concat());
        } else {
            kept.append(&[command, &b"\n"[..]].concat());
        }
    }
    // The blank line ends the batch, or else the answer to it.
    if kept.is_empty() {
        refusals.push(b'\n');
    } else {
        kept.append(b"\n");
    }
    Ok((kept, refusals))
}
