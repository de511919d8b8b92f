//! Holds a push that is handed over to the refs that git saw.
//!
//! The stock helper lists the server's refs afresh. A forced push against that list would overwrite what a
//! colleague has pushed since ours, where the server would have refused it. Nor may the other refs go without
//! that one: a pre-receive hook that objects to it would have refused them too.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader};

use bstr::ByteSlice;

use crate::base::spool::Spool;
use crate::git::object::ObjectId;
use crate::push::destination;

const MOVED: &[u8] = b"stale info: the ref has moved since git listed it";
const WITH_THE_OTHERS: &[u8] = b"not sent, since another ref has moved; push again";

/// Our whole answer to git's `batch` of push commands, if the stock helper must not have it. `relisted` is that
/// helper's list, by lines.
/// `listed` is the list that git got from us. `None` if no ref that the batch updates has moved.
pub fn refusal_if_moved(
    batch: &Spool,
    listed: &HashMap<Vec<u8>, ObjectId>,
    relisted: impl Iterator<Item = io::Result<Vec<u8>>>,
) -> io::Result<Option<Vec<u8>>> {
    let mut now = HashMap::new();
    for line in relisted {
        if let Some((id, name)) = line?.trim_ascii_end().split_once_str(" ") {
            now.extend(ObjectId::from_hex(id).ok().map(|id| (name.to_vec(), id)));
        }
    }
    let mut commands = BufReader::new(batch.reader()).split(b'\n').collect::<io::Result<Vec<_>>>()?;
    commands.retain(|command| !command.is_empty());
    let has_moved = |command: &[u8]| listed.get(destination(command)) != now.get(destination(command));
    if !commands.iter().any(|command| has_moved(command)) {
        return Ok(None);
    }
    let refusals = commands.iter().flat_map(|command| {
        let why = if has_moved(command) { MOVED } else { WITH_THE_OTHERS };
        [b"error ", destination(command), b" ", why, b"\n"].concat()
    });
    Ok(Some(refusals.chain(*b"\n").collect()))
}
