//! A fetch that builds on entries: the server is asked for what they lack, and git gets the rest from them.

use std::io::{self, Write};

use super::reply_copy::{CopiedPack, ReplyCopy};
use super::wish::Wish;
use crate::base::error::{Error, Result, describe};
use crate::base::progress::size;
use crate::base::spool::Spool;
use crate::base::tally::{self, Failure, FailureClass};
use crate::base::{console, deadline};
use crate::cache::{Contents, DownloadLock, Extent, PeeledTag, Workspace, can_install, install};
use crate::fetch::fetcher::Fetcher;
use crate::fetch::sideband_writer::SidebandWriter;
use crate::git::command::git_is_gone;
use crate::git::object::ObjectId;
use crate::git::pktline::{FLUSH, HEADER_SIZE};
use crate::pack::PackWriter;
use crate::smart::Service;
use crate::trace::trace2;

/// Why git has not been served.
pub enum Unserved {
    /// Git's own request would fail in the same way, or git has had a part of our reply.
    Failed(Error),
    /// The packet with the server's own error, which is for git.
    Refused(Vec<u8>),
    /// The server's answer is of no use here. Git's own request will show what it says to that.
    Declined(String),
    /// The entries have not held what they should, or the workspace has failed.
    Damaged(Error),
}

impl From<Error> for Unserved {
    fn from(error: Error) -> Self {
        match deadline::check_children() {
            Ok(()) => Self::Damaged(error),
            Err(deadline) => Self::Failed(deadline),
        }
    }
}

/// What git is to get, and what is to be the entry.
struct Selected {
    for_git: Contents,
    entry: Contents,
    downloaded: u64,
}

impl Fetcher<'_> {
    /// It lets go of `lock` once the others can have what it has downloaded.
    pub(super) async fn serve(
        &mut self,
        wish: &Wish,
        workspace: &mut Workspace,
        lock: &mut Option<DownloadLock>,
        git: &mut impl Write,
    ) -> Result<(), Unserved> {
        let settings = self.remote.client.settings.cache.clone();
        // Git must judge what it has been told to, and record an edge as it stores the pack.
        let may_install =
            !settings.git_checks_objects && !matches!(wish.shape.extent, Extent::Shallow | Extent::Files);
        let destination = may_install.then(can_install).flatten();
        let Selected { mut for_git, entry, downloaded } =
            self.select(wish, workspace, lock, destination.is_none()).await?;
        if !entry.packs.is_empty()
            && let Err(why) = workspace.publish(&entry, settings.most_bytes)
        {
            self.warn_of_cache("not filling", &why);
        }
        *lock = None;

        let is_promisor = self.is_from_promisor || wish.shape.is_blobless;
        let installed = destination.map(|folder| {
            install(&workspace.packs_of(&for_git), &folder, self.remote.client.settings.readers, is_promisor)
        });
        let is_installed = installed.transpose().map_err(unreadable)? == Some(true);
        if !is_installed && for_git.packs.len() > 1 {
            for_git = workspace.select(for_git.tips, for_git.edge, true)?;
        }
        let packs = workspace.packs_of(&for_git);
        let streamed = packs.first().filter(|_| !is_installed);
        // Git cannot be told to forget a pack that turns out to be damaged.
        streamed.map(|pack| pack.check()).transpose().map_err(unreadable)?;

        let head = wish.fetch.reply_head(&for_git.edge, &wish.named)?;
        let spared = packs.iter().map(|pack| pack.size).sum::<u64>().saturating_sub(downloaded);
        tally::update(|tally| tally.bytes_cached += spared);
        trace2::data("http/cache-bytes", spared);
        if self.remote.shows_progress {
            console::line(format_args!(
                "From the cache: {}, and {} downloaded",
                size(spared),
                size(downloaded)
            ));
        }
        let mut deliver = || -> io::Result<()> {
            git.write_all(&head)?;
            let mut band = SidebandWriter::new(&mut *git, true);
            match streamed {
                Some(pack) => pack.copy("pack", &mut band).and_then(|()| band.flush())?,
                None => PackWriter::new(&mut band, wish.fetch.hash, 0)?.finish()?,
            }
            git.write_all(FLUSH).and_then(|()| git.flush())
        };
        deliver().map_err(|error| Unserved::Failed(git_is_gone(error)))
    }

    async fn select(
        &mut self,
        wish: &Wish,
        workspace: &mut Workspace,
        lock: &Option<DownloadLock>,
        as_one: bool,
    ) -> Result<Selected, Unserved> {
        let Wish { fetch, wants, .. } = wish;
        let (haves, old_edge) = workspace.offer(wants)?;
        let reply = self.download(fetch.building_on(wants, &haves, &old_edge, true)?, workspace).await?;
        lock.iter().for_each(|lock| lock.note_downloaded(reply.size + workspace.size()));
        if wish.shape.extent != Extent::Shallow && !reply.preamble.shallows.is_empty() {
            return Err(Unserved::Declined("the server is shallow".into()));
        }
        let mut downloaded = reply.size;
        let pack = (reply.objects > 0).then(|| workspace.index_incoming()).transpose()?;
        if wish.shape.extent == Extent::Files {
            let for_git = workspace.select_files(wants, &fetch.shallows)?;
            return Ok(Selected { for_git, entry: workspace.files_with(pack)?, downloaded });
        }

        // Beside a commit's `have`, a server with bitmaps leaves out the files of that commit that refs point to.
        let mut lacking = Vec::from_iter(wants.iter().copied().filter(|id| !workspace.has(*id)));
        let tags = self.listed_tags()?.into_iter();
        lacking.extend(
            tags.filter(|(tag, target)| !workspace.has(*target) && wants.contains(tag)).map(|(tag, _)| tag),
        );
        if wish.shape.is_blobless && !lacking.is_empty() {
            downloaded += self.download(fetch.building_on(&lacking, &[], &[], false)?, workspace).await?.size;
            workspace.index_incoming()?;
        }

        let standing =
            Vec::from_iter(old_edge.into_iter().filter(|id| !reply.preamble.unshallows.contains(id)));
        let edge = workspace.edge_of(wants, &reply.preamble.shallows, &standing)?;
        let tags = if fetch.includes_tags { self.all_tags(wish).await? } else { Vec::new() };
        let tags = workspace.tags_below(wants, &edge, &tags)?;
        // A server adds only the tags of what it sends.
        let lacking = Vec::from_iter(tags.iter().copied().filter(|tag| !workspace.has(*tag)));
        if !lacking.is_empty() {
            downloaded +=
                self.download(fetch.building_on(&lacking, wants, &edge, false)?, workspace).await?.size;
            workspace.index_incoming()?;
        }
        let tips: Vec<ObjectId> = [&wants[..], &tags].concat();
        let entry = workspace.select(tips, edge, as_one)?;
        Ok(Selected { for_git: entry.clone(), entry, downloaded })
    }

    /// It asks the server, unless git has.
    async fn all_tags(&mut self, wish: &Wish) -> Result<Vec<PeeledTag>, Unserved> {
        if let Some(mut request) = wish.fetch.tag_listing()?.filter(|_| !self.has_listed_tags) {
            let mut listing = Spool::new();
            self.ask_for_cache(&mut request, &mut listing).await?;
            if take_failure().is_some() {
                return Err(Unserved::Declined("the server does not list its tags".into()));
            }
            self.listed = listing;
        }
        Ok(self.listed_tags()?)
    }

    /// Leaves the pack as the workspace's incoming one.
    async fn download(&mut self, mut request: Spool, workspace: &Workspace) -> Result<CopiedPack, Unserved> {
        let mut copy = ReplyCopy::new(self.framing_for(&request)?, &workspace.incoming(), u64::MAX, None);
        self.ask_for_cache(&mut request, &mut copy).await?;
        if copy.has_failed() || copy.refusal.is_none() {
            let pack = copy.finish(workspace.hash())?;
            return pack.ok_or_else(|| Unserved::Declined("the server sent no pack".into()));
        }
        // A host that is busy would be so for git's own request too.
        let is_busy = tally::update(|tally| {
            tally
                .failure
                .as_ref()
                .is_some_and(|failure| failure.classification.class == FailureClass::RateLimited)
        });
        match copy.refusal.filter(|packet| is_busy && packet[HEADER_SIZE..].starts_with(b"ERR ")) {
            Some(packet) => Err(Unserved::Refused(packet)),
            None => Err(Unserved::Declined(
                take_failure().and_then(|failure| failure.message).unwrap_or_default(),
            )),
        }
    }

    async fn ask_for_cache(&mut self, request: &mut Spool, reply: &mut impl Write) -> Result<(), Unserved> {
        let had_filter = self.server().has_capability("filter");
        self.asks_for_cache = true;
        let outcome = self.ask(Service::UploadPack, request, reply).await;
        self.asks_for_cache = false;
        let Err(error) = outcome else {
            return match self.server().has_capability("filter") == had_filter {
                true => Ok(()),
                false => Err(Unserved::Declined("the server has withdrawn filters".into())),
            };
        };
        // Git's own request is smaller, is one that every host takes, and can be resumed.
        let may_be_ours = match error.classification().map(|found| found.class) {
            _ if error.needs_stock_helper().is_some() => false,
            None | Some(FailureClass::Refused) => true,
            Some(FailureClass::Server) => self.remote.client.settings.retry.is_on(),
            Some(_) => false,
        };
        Err(if may_be_ours { Unserved::Declined(error.to_string()) } else { Unserved::Failed(error) })
    }
}

/// Any error but damage is the repository's, which git will meet and name by itself.
fn unreadable(error: io::Error) -> Unserved {
    match error.kind() {
        io::ErrorKind::InvalidData => Unserved::Damaged(Error::new("a pack is damaged")),
        _ => Unserved::Declined(describe(&error)),
    }
}

/// The failure that a reply with the server's own error has noted, which is not the command's if git asks again.
fn take_failure() -> Option<Failure> {
    tally::update(|tally| tally.failure.take())
}
