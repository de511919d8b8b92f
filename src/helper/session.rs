//! Has each of git's commands carried out on the remote, and writes the answer.

use std::fs::File;
use std::io::{self, BufWriter, Write};

use bstr::ByteSlice;

use super::command::Command;
use super::conversation::{Conversation, each_in_batch};
use super::{download, webdav};
use crate::base::error::{Error, Result, fail};
use crate::base::url::{Url, anonymize};
use crate::base::{console, shutdown};
use crate::dumb;
use crate::fetch::Fetcher;
use crate::git::command::{git_is_gone, write_to_git};
use crate::git::object::{HashKind, ObjectId, Ref, hash_name, is_safe_name};
use crate::http::Client;
use crate::push::{self, PushRequest, TemporaryRefs};
use crate::smart::{Discovery, Listing, Remote, Service};

/// Keeps the last discovery between commands, so that a fetch or push uses the list that git was given.
pub struct Session<'a> {
    pub remote: Remote,
    git: &'a mut Conversation,
    discovery: Option<Discovery>,
    /// Those in the last list for a push.
    temporary_refs: Option<TemporaryRefs>,
}

impl<'a> Session<'a> {
    /// Sends nothing yet. `url` must end in a slash.
    pub fn new(client: Client, url: Url, git: &'a mut Conversation) -> Self {
        Self {
            remote: Remote { client, url, verbosity: 0, shows_progress: false },
            git,
            discovery: None,
            temporary_refs: None,
        }
    }

    /// Serves git to the end, and returns the exit code.
    /// Cookies are saved even after an error. The conversation then still holds what a hand-over needs.
    pub async fn serve(&mut self) -> Result<u8> {
        let outcome = self.serve_commands().await;
        shutdown::begin_finishing();
        if let Err(error) = self.remote.client.save_cookies() {
            console::warning(error);
        }
        outcome
    }

    async fn serve_commands(&mut self) -> Result<u8> {
        while let Some(line) = self.git.next_command()? {
            self.remote.verbosity = self.git.options.verbosity;
            self.remote.shows_progress = self.git.options.is_on("progress");
            self.remote.client.connections.restrict_family(self.git.options.family);
            match Command::parse(&line) {
                Command::Blank => {
                    Box::pin(self.tidy_without_push()).await;
                    return Ok(0);
                }
                Command::List { for_push } => self.list(for_push).await?,
                Command::Fetch(first) => Box::pin(self.fetch(first)).await?,
                Command::Push(first) => Box::pin(self.push(first)).await?,
                Command::Get { url, path } => {
                    download::get(&self.remote.client, url, path, self.remote.shows_progress).await?;
                    write_to_git(&mut self.git.to_git, b"\n")?;
                }
                Command::StatelessConnect(service) => {
                    if Box::pin(self.connect(service)).await? {
                        return Ok(0);
                    }
                }
                _ => {
                    let shown = anonymize(&line.to_str_lossy());
                    let error = Error::new(format!("remote-curl: unknown command '{shown}' from git"));
                    error.leaving_last_word_to_git().report();
                    break;
                }
            }
        }
        // As in the stock helper, only a blank line is an orderly end.
        Ok(1)
    }

    /// Says whether the connection was made, in which case it has also run to its end.
    async fn connect(&mut self, name: &[u8]) -> Result<bool> {
        let Some(service) = Service::from_name(name).filter(|service| *service != Service::ReceivePack)
        else {
            write_to_git(&mut self.git.to_git, b"fallback\n")?;
            return Ok(false);
        };
        let version = self.remote.client.settings.protocol_version;
        // After a fallback, git asks again before each fetch.
        let mut discovery = self.take_discovery(Service::UploadPack, version).await?;
        // The server may have turned filters on since, and git would not even ask for one.
        if matches!(&discovery.listing, Listing::Smart(server) if server.is_remembered && !server.has_capability("filter"))
            && self.git.options.filter.is_some()
        {
            discovery = self.remote.rediscover(Service::UploadPack, version).await?;
        }
        match &self.discovery.insert(discovery).listing {
            Listing::Smart(server) if server.version == 2 => {
                write_to_git(&mut self.git.to_git, b"\n")?;
                let mut fetcher =
                    Fetcher::new(&mut self.remote, server, self.git.options.is_on("from-promisor"));
                let outcome = fetcher.relay(service, &mut self.git.from_git, &mut self.git.to_git).await;
                self.git.pending_request = fetcher.unanswered;
                outcome.map(|()| true)
            }
            _ => {
                write_to_git(&mut self.git.to_git, b"fallback\n")?;
                Ok(false)
            }
        }
    }

    /// The last discovery if it was for `service`, else a new one that asks for `version`.
    async fn take_discovery(&mut self, service: Service, version: u8) -> Result<Discovery> {
        match self.discovery.take().filter(|last| last.service == service) {
            Some(last) => Ok(last),
            None => self.remote.discover(service, version).await,
        }
    }

    /// A discovery that lists refs, which only v0 and v1 do.
    async fn take_ref_list(&mut self, service: Service) -> Result<Discovery> {
        let version = if self.remote.client.settings.protocol_version == 1 { 1 } else { 0 };
        let discovery = self.take_discovery(service, version).await?;
        if matches!(&discovery.listing, Listing::Smart(server) if server.version == 2) {
            fail!("the server answered in protocol v2, which was not asked for");
        }
        Ok(discovery)
    }

    async fn list(&mut self, for_push: bool) -> Result<()> {
        let discovery =
            self.take_ref_list(if for_push { Service::ReceivePack } else { Service::UploadPack }).await?;
        let to_git = &mut self.git.to_git;
        let states_format = self.git.options.is_on("object-format");
        let write_format = |to_git: &mut BufWriter<File>, hash: HashKind| {
            if states_format {
                writeln!(to_git, ":object-format {}", hash_name(hash)).map_err(git_is_gone)
            } else {
                Ok(())
            }
        };
        match &discovery.listing {
            Listing::Smart(server) => {
                write_format(to_git, server.hash)?;
                self.temporary_refs =
                    for_push.then(|| TemporaryRefs::find(&self.remote, server)).transpose()?;
                server.for_each_ref(|listed| {
                    let is_pushable = listed.name.starts_with(b"refs/") && !listed.name.ends_with(b"^{}");
                    match &self.temporary_refs {
                        Some(temporary) if !is_pushable || temporary.hides(listed.name) => Ok(()),
                        _ => write_ref(to_git, listed),
                    }
                })?;
            }
            Listing::Dumb(info_refs) => {
                let refs = dumb::RefList::new(&self.remote.url, info_refs)?;
                write_format(to_git, refs.hash)?;
                refs.for_each(&self.remote.client, |listed| write_ref(to_git, listed)).await?;
            }
        }
        self.discovery = Some(discovery);
        write_to_git(&mut self.git.to_git, b"\n")
    }

    async fn fetch(&mut self, first: &[u8]) -> Result<()> {
        let wanted = self.git.read_batch("fetch ", first)?;
        let discovery = self.take_ref_list(Service::UploadPack).await?;
        match &discovery.listing {
            Listing::Smart(server) => {
                Fetcher::new(&mut self.remote, server, self.git.options.is_on("from-promisor"))
                    .fetch(&wanted, &self.git.options.fetch_flags(), &mut self.git.to_git)
                    .await?
            }
            Listing::Dumb(_) if self.git.options.is_shallow() => {
                fail!("dumb http transport does not support shallow capabilities")
            }
            Listing::Dumb(_) => {
                let options = dumb::FetchOptions {
                    is_multiplexed: discovery.http_version == "HTTP/2",
                    shows_progress: self.remote.shows_progress,
                    is_verbose: self.git.options.verbosity >= 3,
                };
                let wants = each_in_batch(&wanted, parse_wanted)?;
                dumb::fetch(&self.remote.client, &self.remote.url, &wants, &options).await?;
            }
        }
        self.discovery = Some(discovery);
        write_to_git(&mut self.git.to_git, b"\n")
    }

    /// Git has found nothing to push, which is so when a push whose reply was lost has landed after all.
    async fn tidy_without_push(&mut self) {
        if let (Some(temporary), Some(Discovery { listing: Listing::Smart(server), .. })) =
            (&mut self.temporary_refs, &self.discovery)
        {
            shutdown::begin_finishing();
            temporary.remove_those_done_with(&mut self.remote, server, &[]).await;
        }
    }

    async fn push(&mut self, first: &[u8]) -> Result<()> {
        let refspecs = self.git.read_batch("push ", first)?;
        match self.take_ref_list(Service::ReceivePack).await?.listing {
            Listing::Smart(server) => {
                let push_request = PushRequest {
                    server: &server,
                    refspecs: &refspecs,
                    flags: &self.git.options.push_flags(),
                };
                let temporary = self
                    .temporary_refs
                    .take()
                    .map_or_else(|| TemporaryRefs::find(&self.remote, &server), Ok)?;
                let outcome =
                    push::push(&mut self.remote, push_request, temporary, &mut self.git.to_git).await;
                if outcome.as_ref().is_err_and(|error| error.needs_stock_helper().is_some()) {
                    self.git.listed_for_push = Some(server.refs_where(|_| true)?);
                }
                outcome
            }
            Listing::Dumb(_) => {
                let refspecs = each_in_batch(&refspecs, |refspec| Ok(refspec.to_vec()))?;
                webdav::push(&self.remote, &self.git.options, &refspecs, &mut self.git.to_git)
            }
        }
    }
}

fn write_ref(to_git: &mut impl Write, Ref { name, id, target }: Ref<'_>) -> Result<()> {
    if !is_safe_name(name) {
        console::warning(format_args!("ignoring a remote ref with the invalid name {:?}", name.as_bstr()));
        return Ok(());
    }
    let mut write = || -> io::Result<()> {
        match target.filter(|target| is_safe_name(target)) {
            Some(target) => to_git.write_all(&[b"@", target].concat())?,
            None => id.write_hex_to(to_git)?,
        }
        to_git.write_all(b" ")?;
        to_git.write_all(name)?;
        to_git.write_all(b"\n")
    };
    write().map_err(git_is_gone)
}

fn parse_wanted(line: &[u8]) -> Result<ObjectId> {
    ObjectId::from_hex(line.split_str(" ").next().unwrap_or_default())
        .map_err(|_| Error::new(format!("protocol error: expected sha/ref, got '{}'", line.as_bstr())))
}
