//! A reply of our own to one of git's requests for a pack, as a server would word it.

use super::fetch_request::FetchRequest;
use crate::base::error::Result;
use crate::git::object::ObjectId;
use crate::git::pktline::{DELIMITER, FLUSH, band, write_line};

impl FetchRequest {
    /// The names of the refs that git wants by name.
    pub fn wanted_names(&self) -> impl Iterator<Item = &[u8]> {
        self.framing.iter().filter_map(|line| line.strip_prefix(b"want-ref "))
    }

    /// All that comes before the pack, for a request that is done and has no haves. `edge` is the commits whose parents
    /// do not come, and `named` has the id of each of [`Self::wanted_names`].
    pub fn reply_head(&self, edge: &[ObjectId], named: &[ObjectId]) -> Result<Vec<u8>> {
        let band: &[u8] = if self.has("sideband-all") { &[band::DATA] } else { &[] };
        let (mut head, is_deepening) = (Vec::new(), !self.depth_limits.is_empty());
        if is_deepening {
            if !self.is_v0 {
                write_line(&mut head, &[band, b"shallow-info"])?;
            }
            edge.iter()
                .try_for_each(|id| write_line(&mut head, &[band, format!("shallow {id}").as_bytes()]))?;
            head.extend(if self.is_v0 { FLUSH } else { DELIMITER });
        }
        if !named.is_empty() {
            write_line(&mut head, &[band, b"wanted-refs"])?;
            for (id, name) in named.iter().zip(self.wanted_names()) {
                write_line(&mut head, &[band, format!("{id} ").as_bytes(), name])?;
            }
            head.extend(DELIMITER);
        }
        write_line(&mut head, &[band, if self.is_v0 { b"NAK" } else { b"packfile" }])?;
        Ok(head)
    }
}
