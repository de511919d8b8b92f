//! A first fetch, which git gets from the server as always. Its pack and git's own index of it then become an entry.

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use super::reply_copy::{CopiedPack, ReplyCopy};
use super::wish::Wish;
use crate::base::error::Result;
use crate::base::spool::Spool;
use crate::base::{deadline, shutdown};
use crate::cache::{CachedPack, DownloadLock, Extent, Workspace};
use crate::fetch::fetcher::Fetcher;
use crate::git::local_objects::LocalObjects;
use crate::git::repository::object_folder;
use crate::smart::Service;
use crate::trace::trace2;

/// Git unpacks a smaller pack by default, and so makes no index of it.
const FEWEST_INDEXED: u32 = 100;
const LOOK_EVERY: Duration = Duration::from_millis(4);

/// A pack that git has had, and has yet to store.
pub struct Fill {
    wish: Wish,
    workspace: Workspace,
    pack: CopiedPack,
    _lock: Option<DownloadLock>,
}

impl Fetcher<'_> {
    /// `None` if the reply is of no use to the cache.
    pub(super) async fn ask_and_fill(
        &mut self,
        wish: Wish,
        workspace: Workspace,
        lock: Option<DownloadLock>,
        body: &mut Spool,
        git: &mut impl Write,
    ) -> Result<Option<Fill>> {
        let most_bytes = self.remote.client.settings.cache.most_bytes;
        let mut copy = ReplyCopy::new(self.framing_for(body)?, &workspace.incoming(), most_bytes, Some(git));
        self.ask(Service::UploadPack, body, &mut copy).await?;
        lock.iter().for_each(|lock| lock.note_downloaded(copy.size));
        let pack = copy.finish(wish.fetch.hash).inspect_err(|why| self.warn_of_cache("not filling", why));
        // A server that is shallow itself may be less so the next time.
        let is_lasting =
            |pack: &CopiedPack| wish.shape.extent == Extent::Shallow || pack.preamble.shallows.is_empty();
        Ok(pack.ok().flatten().filter(is_lasting).map(|pack| Fill { wish, workspace, pack, _lock: lock }))
    }

    /// Call it once git has no more to ask. If git `is_at_work` on the pack, this blocks until it has stored that.
    pub(in crate::fetch) fn finish_fill(&self, fill: Option<Fill>, is_at_work: bool) {
        if let Some(fill) = fill
            && let Err(why) = self.make_entry(fill, is_at_work)
            && deadline::check().is_ok()
        {
            self.warn_of_cache("not filling", &why);
        }
    }

    fn make_entry(&self, fill: Fill, is_at_work: bool) -> Result<()> {
        let Fill { wish, mut workspace, pack, _lock } = fill;
        if is_at_work {
            shutdown::begin_finishing();
        }
        let name = match (pack.objects >= FEWEST_INDEXED).then(|| index_by_git(&pack, is_at_work)) {
            Some(Some(index)) => workspace.adopt_incoming(pack.name, &index)?,
            // Git has refused the pack, or has been killed.
            Some(None) if LocalObjects::new(wish.fetch.hash).kind(wish.wants[0])?.is_none() => return Ok(()),
            _ => workspace.index_incoming()?,
        };
        let contents = if wish.shape.extent == Extent::Files {
            workspace.files_with(Some(name))?
        } else {
            let edge = pack.preamble.shallows;
            let mut tips = [wish.fetch.wants, pack.preamble.wanted_refs].concat();
            if wish.fetch.includes_tags {
                let tags =
                    Vec::from_iter(self.listed_tags()?.into_iter().filter(|(tag, _)| workspace.has(*tag)));
                tips.extend(tags.into_iter().map(|(tag, _)| tag));
            }
            workspace.select_from_first(name, tips, edge)?
        };
        workspace.publish(&contents, self.remote.client.settings.cache.most_bytes)?;
        trace2::data("http/cache-filled", pack.size);
        Ok(())
    }
}

/// `None` if git has finished without making one.
fn index_by_git(pack: &CopiedPack, is_at_work: bool) -> Option<PathBuf> {
    let index = object_folder()?.join("pack").join(CachedPack::file_name(pack.name, "idx"));
    deadline::while_idle(|| while is_at_work && !index.exists() && !shutdown::await_goodbye(LOOK_EVERY) {});
    index.exists().then_some(index)
}
