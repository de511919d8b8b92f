//! A request with the user's own commands, for all refs or for a batch: what it would weigh, and its sending.

use std::io::Write;

use foldhash::HashSet;

use super::ahead::Sender;
use super::plan::Load;
use super::walk::{Needed, Placed};
use crate::base::error::Result;
use crate::base::spool::Spool;
use crate::fault::{Attempts, Fault};
use crate::git::object::Kind;
use crate::pack::format::PACK_HEADER_SIZE;
use crate::push::commands::Commands;
use crate::push::delivery::Delivery;
use crate::push::outcome::Outcome;
use crate::transport::Upload;

/// What a tag takes as a delta on its stand-in, at most. One of less than twice this gets none.
const LIGHT_TAG: u64 = 160;
/// A second signature may be a little longer than the first.
const ROOM_TO_SIGN_AGAIN: u64 = 64;

/// Holds only while the server gets nothing else, so it is made anew after anything has gone ahead.
pub struct LastRequest {
    pub commands: Commands,
    /// The request before its pack.
    pub start: Vec<u8>,
    pub needed: Needed,
    /// The tags whose messages could go ahead.
    pub heavy_tags: Vec<Placed>,
    pub load: Load,
}

impl LastRequest {
    /// Sends nothing, but stores whole each delta whose base the server would lack.
    pub fn new(
        sender: &mut Sender<'_>,
        commands: Commands,
        start: Vec<u8>,
        may_lighten_tags: bool,
    ) -> Result<Self> {
        let Sender { objects, light_tags, .. } = sender;
        let needed = Needed::of(objects, &commands.tips(), true)?;
        let in_request: HashSet<usize> = needed.indexes().collect();
        let frame = (PACK_HEADER_SIZE + objects.pack.hash.len_in_bytes()) as u64;
        let spare = if commands.is_signed { ROOM_TO_SIGN_AGAIN } else { 0 };
        let mut load = Load {
            refs: commands.updates.len(),
            commands: commands.length + frame + spare,
            ..Load::default()
        };
        let mut heavy_tags = Vec::new();
        for index in needed.indexes() {
            objects.secure_base(index, |base| in_request.contains(&base))?;
            let length = objects
                .length(index, objects.pack.base_of(index).is_some_and(|base| in_request.contains(&base)));
            match objects.entry(index).kind {
                // In a part, a base may have to be named by its id.
                Kind::Tree | Kind::Blob => load.files += objects.length(index, false),
                Kind::Commit => load.commits += length,
                Kind::Tag => {
                    load.tags += length;
                    if may_lighten_tags && length > 2 * LIGHT_TAG && !light_tags.contains(&index) {
                        load.tag_messages += length - LIGHT_TAG;
                        heavy_tags.push(Placed { index, held_at: None });
                    }
                }
            }
        }
        Ok(Self { commands, start, needed, heavy_tags, load })
    }

    /// Writes the pack and delivers it. `doubt` is as in [`Delivery`]. The server's messages go to `send_pack`.
    pub async fn send(
        self,
        sender: &mut Sender<'_>,
        attempts: &mut Attempts,
        doubt: Option<Fault>,
        send_pack: &mut (dyn Write + 'static),
    ) -> Result<Outcome> {
        let Self { commands, start, needed, .. } = self;
        let mut body = Spool::holding(start);
        if !commands.tips().is_empty() {
            let indexes = sender.objects.bases_first(needed.indexes());
            sender.objects.write_pack(&indexes, &[], &mut body)?;
        }
        let (version, may_shrink) = (sender.server.version, !sender.limits.is_fixed);
        let upload =
            if sender.limits.is_untried(body.len()) { Upload::tentative(body) } else { Upload::sized(body) };
        let delivery = Delivery {
            remote: sender.remote,
            version,
            commands: &commands,
            upload,
            attempts,
            doubt,
            may_shrink,
        };
        Ok(delivery.run(Some(send_pack)).await)
    }
}
