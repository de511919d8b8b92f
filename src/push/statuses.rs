//! The lines that tell git how each ref fared: send-pack's own, corrected by our verdicts.

use std::collections::HashMap;
use std::io::{self, BufReader, Write};

use bstr::ByteSlice;
use bstr::io::BufReadExt;

use super::verdict::Verdict;
use crate::base::spool::Spool;
use crate::base::tally::{self, FailureClass};

/// `None` leaves a ref out, for a later round to report on.
pub type Verdicts<'a> = HashMap<&'a [u8], Option<&'a Verdict>>;

/// Writes the lines without the blank one that ends them, and says whether any ref failed. Send-pack also lists the
/// refs that were not pushed, as `no match`, which is no failure. The result log gets the same news as git.
pub fn write(
    from_send_pack: &Spool,
    mut verdicts: Verdicts<'_>,
    to_git: &mut impl Write,
) -> io::Result<bool> {
    let mut has_failure = verdicts.values().flatten().any(|verdict| **verdict != Verdict::Pushed);
    BufReader::new(from_send_pack.reader()).for_byte_line_with_terminator(|line| {
        let mut words = line.trim_ascii_end().splitn_str(3, " ");
        let (status, name) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
        match verdicts.get(name) {
            // The server's own `ok` may have `option` lines after it.
            Some(Some(Verdict::Pushed)) if status == b"ok" => {
                verdicts.remove(name);
            }
            Some(_) => return Ok(true),
            None => has_failure |= status == b"error" && words.next() != Some(b"no match"),
        }
        to_git.write_all(line).map(|()| true)
    })?;
    tally::update(|tally| tally.has_unsettled_push = false);
    if verdicts.values().flatten().any(|verdict| **verdict == Verdict::Unknown) {
        tally::overrule(FailureClass::Unknown.permanent());
    } else if has_failure {
        tally::note_failure(FailureClass::Rejected.permanent(), None, None);
    }
    for (name, verdict) in verdicts {
        let line: &[&[u8]] = match verdict {
            None => continue,
            Some(Verdict::Pushed) => &[b"ok ", name],
            Some(Verdict::Rejected(why)) => {
                &[b"error ", name, b" ", &gix_quote::ansi_c::quote(why.as_bstr())]
            }
            // Git shows these words as "remote failure".
            Some(Verdict::Unknown) => &[b"error ", name, b" expecting report"],
        };
        to_git.write_all(&[&line.concat()[..], b"\n"].concat())?;
    }
    Ok(has_failure)
}
