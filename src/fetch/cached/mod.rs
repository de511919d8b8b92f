//! Answers one of git's requests with the help of the cache. The server is always asked, and decides.
//!
//! Without an entry to build on, git's own request goes as usual, and `fill.rs` keeps a copy of the pack. With one, `serve.rs`
//! asks for what is new and hands git the rest. Git hears nothing until that has worked, so whatever goes wrong with the
//! cache, its own request can still be sent.

mod fill;
mod reply_copy;
mod serve;
mod wish;

use std::io::Write;

use super::fetcher::Fetcher;
use crate::base::console;
use crate::base::error::{Error, Result};
use crate::base::spool::Spool;
use crate::cache::{CacheFolder, DownloadLock, Owner, Workspace};
use crate::git::command::{git_is_gone, write_to_git};
use crate::resume::PartialPack;
use crate::smart::Service;
use crate::trace::trace2;
use fill::Fill;
use serve::Unserved;
use wish::Wish;

impl Fetcher<'_> {
    /// Like [`Self::ask`], but through the cache if that is on and serves such a request.
    /// What it leaves in `fill` is for [`Self::finish_fill`].
    pub(super) async fn answer(
        &mut self,
        service: Service,
        body: &mut Spool,
        git: &mut impl Write,
        fill: &mut Option<Fill>,
    ) -> Result<()> {
        let is_on = self.remote.client.settings.cache.is_on && service == Service::UploadPack;
        match is_on.then(|| Wish::of(self, body)).flatten() {
            Some(wish) => Box::pin(self.answer_through_cache(wish, body, git, fill)).await,
            None => self.ask(service, body, git).await,
        }
    }

    async fn answer_through_cache(
        &mut self,
        wish: Wish,
        body: &mut Spool,
        git: &mut impl Write,
        fill: &mut Option<Fill>,
    ) -> Result<()> {
        let (mut workspace, mut lock) = match self.open_workspace(&wish).await {
            Ok(opened) => opened,
            Err(why) => {
                self.warn_of_cache("not using", &why);
                return self.ask(Service::UploadPack, body, git).await;
            }
        };
        if workspace.has_seeds() {
            match self.serve(&wish, &mut workspace, &mut lock, git).await {
                Ok(()) => {
                    // What an earlier run has kept of this fetch is of no more use.
                    let folder = self.partial_folder_for(&wish.fetch);
                    folder.as_ref().and_then(PartialPack::left_in).iter_mut().for_each(PartialPack::discard);
                    return Ok(());
                }
                Err(Unserved::Failed(error)) => return Err(error),
                Err(Unserved::Refused(packet)) => {
                    return write_to_git(git, &packet).and_then(|()| git.flush().map_err(git_is_gone));
                }
                Err(Unserved::Declined(why)) => trace2::data("http/cache-declined", why),
                Err(Unserved::Damaged(why)) => {
                    self.warn_of_cache("not using", &why);
                    workspace.remove_seeds();
                }
            }
            let Workspace { folder, owner, shape, .. } = &workspace;
            match Workspace::empty(folder, owner, *shape, wish.fetch.hash) {
                Ok(empty) => workspace = empty,
                Err(_) => return self.ask(Service::UploadPack, body, git).await,
            }
        }
        *fill = self.ask_and_fill(wish, workspace, lock, body, git).await?;
        Ok(())
    }

    /// With the lock, if anything is to be downloaded. It may wait for another git's download.
    async fn open_workspace(&self, wish: &Wish) -> Result<(Workspace, Option<DownloadLock>)> {
        let (client, url, hash) = (&self.remote.client, &self.remote.url, wish.fetch.hash);
        let Some(path) = client.settings.cache.folder.clone() else {
            return Err(Error::new("there is no home folder; set http.cacheDir"));
        };
        // Git starts us in one folder for a clone, and in the work tree for a fetch.
        if !path.is_absolute() {
            return Err(Error::new("http.cacheDir must be an absolute path, or begin with ~/"));
        }
        let folder = CacheFolder { path };
        let owner = Owner::new(url.as_written(), url.to_string(), &client.logins.name_at(url), hash);
        let open = || {
            let workspace = Workspace::open(&folder, &owner, wish.shape, hash)?;
            Ok::<_, Error>((wish.wants.iter().all(|id| workspace.has(*id)), workspace))
        };
        if let (true, workspace) = open()? {
            return Ok((workspace, None));
        }
        let lock = DownloadLock::take(&folder, &owner, wish.shape, self.remote.shows_progress).await;
        let (has_all, workspace) = open()?;
        Ok((workspace, lock.filter(|_| !has_all)))
    }

    fn warn_of_cache(&self, what: &str, why: &Error) {
        let folder = self.remote.client.settings.cache.folder.clone().unwrap_or_default();
        let why = if why.is_already_reported() { "it is damaged or full".into() } else { why.to_string() };
        console::warning(format_args!("{what} the cache in '{}' (http.cache): {why}", folder.display()));
    }
}
