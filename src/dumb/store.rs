//! The places on a dumb server where objects may be: the repository, and its alternates.

use std::io::{self, Read};

use bstr::ByteSlice;
use futures_util::stream::{self, StreamExt};

use super::listings;
use crate::base::console;
use crate::base::error::{Error, Result};
use crate::base::limits::{ALTERNATES, DUMB_INDEXES, DUMB_LISTING};
use crate::base::spool::Spool;
use crate::base::url::{Url, anonymize};
use crate::fault::policy::Absence;
use crate::fault::{Fault, HttpResult};
use crate::git::object::{HashKind, ObjectId};
use crate::git::repository::Repository;
use crate::http::{Client, Continuation, Purpose, Request};
use crate::pack::index_file::{HashingReader, PackIndex};
use crate::settings::Redirects;
use crate::settings::protocols::NamedBy;

/// A pack on the server, of which only the index has been downloaded.
pub struct RemotePack {
    /// The repository that has it, which may be an alternate.
    pub store: Url,
    /// The hash in its file's name.
    pub name: ObjectId,
    /// The server's word for what it holds, not yet checked against the pack.
    pub index: PackIndex,
}

/// What is known of the server so far. It is asked for more only when an object is not found.
pub struct Stores {
    /// The repository first, then the alternates that have been found so far.
    pub urls: Vec<Url>,
    /// Those that are listed and that the repository lacks. The walker takes out each one that it fetches.
    pub packs: Vec<RemotePack>,
    /// How many of `urls` have had their packs listed, and their alternates.
    with_packs_listed: usize,
    with_alternates_listed: usize,
    index_bytes: u64,
}

impl Stores {
    pub fn new(url: &Url) -> Self {
        Self {
            urls: vec![url.clone()],
            packs: Vec::new(),
            with_packs_listed: 0,
            with_alternates_listed: 0,
            index_bytes: 0,
        }
    }

    /// Learns of more packs, or else of more stores. `false` if there is nothing left to learn.
    /// `true` does not promise that it found any. Up to `parallel` indexes are downloaded at once.
    pub async fn widen(&mut self, client: &Client, repository: &Repository, parallel: usize) -> Result<bool> {
        if let Some(store) = self.urls.get(self.with_packs_listed).cloned() {
            self.with_packs_listed += 1;
            self.list_packs(client, &store, repository, parallel)
                .await
                .map_err(|error| failure(&store, error))?;
        } else if let Some(store) = self.urls.get(self.with_alternates_listed).cloned() {
            self.with_alternates_listed += 1;
            self.list_alternates(client, &store).await.map_err(|error| failure(&store, error))?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    async fn list_packs(
        &mut self,
        client: &Client,
        store: &Url,
        repository: &Repository,
        parallel: usize,
    ) -> HttpResult<()> {
        let mut names = listings::parse_packs(
            &fetch_listing(client, store, "objects/info/packs").await?,
            repository.hash,
        );
        // The stock helper leaves indexes behind without their packs.
        let is_here = |name: &ObjectId, part: &str| {
            repository.objects.join(format!("pack/pack-{name}.{part}")).exists()
        };
        names.retain(|name| !(is_here(name, "idx") && is_here(name, "pack")));
        let mut downloads = stream::iter(names)
            .map(|name| async move { (name, fetch_index(client, store, name).await) })
            .buffer_unordered(parallel);
        while let Some((name, download)) = downloads.next().await {
            let index = match download {
                Err(error) if error.absence() >= Absence::Possible && !error.is_transient() => {
                    Err(error.to_string())
                }
                download => {
                    let content = download?;
                    self.index_bytes += content.len();
                    DUMB_INDEXES.check(self.index_bytes)?;
                    PackIndex::read(content.reader(), content.len(), repository.hash)
                        .map_err(|error| error.to_string())
                }
            };
            match index {
                Ok(index) => self.packs.push(RemotePack { store: store.clone(), name, index }),
                Err(why) => console::warning(format_args!("ignoring the index of pack {name}: {why}")),
            }
        }
        Ok(())
    }

    async fn list_alternates(&mut self, client: &Client, store: &Url) -> HttpResult<()> {
        let mut listing = fetch_listing(client, store, "objects/info/http-alternates").await?;
        if listing.is_empty() {
            // This one holds paths on the server's disk, of which only the relative ones carry over.
            let on_disk = fetch_listing(client, store, "objects/info/alternates").await?;
            listing = bstr::join("\n", on_disk.lines().filter(|line| line.starts_with(b"../")));
        }
        let lines = listing.lines().filter(|line| !line.is_empty() && !line.starts_with(b"#"));
        for (count, line) in (1..).zip(lines) {
            ALTERNATES.check(count.max(self.urls.len() as u64))?;
            let shown = anonymize(&line.to_str_lossy());
            // Like a redirect, an alternate can lead us to fetch a repository that the user never named.
            if client.settings.redirects != Redirects::Always {
                console::warning(format_args!("alternate disabled by http.followRedirects: {shown}"));
                continue;
            }
            let alternate = listings::parse_alternate(store, line).and_then(|url| {
                client.settings.protocols.check(&url, NamedBy::Server)?;
                Ok(url)
            });
            match alternate {
                Err(why) => console::warning(format_args!("ignoring alternate {shown}: {why}")),
                Ok(url) if self.urls.contains(&url) => {}
                Ok(url) => {
                    console::warning(format_args!("adding alternate object store: {url}"));
                    self.urls.push(url);
                }
            }
        }
        Ok(())
    }
}

/// A small file that may be absent, which reads as empty.
pub async fn fetch_listing(client: &Client, base: &Url, path: &str) -> HttpResult<Vec<u8>> {
    let request = Request::get(base, path, Purpose::Search)?.uncached();
    let mut content = Spool::new();
    match client.download(&request, &mut content, Continuation::Never, Some(DUMB_LISTING), drop).await {
        Err(fault) if fault.absence() >= Absence::Possible && !fault.is_transient() => Ok(Vec::new()),
        Err(error) => Err(error),
        Ok(()) => Ok(content.to_vec()?),
    }
}

async fn fetch_index(client: &Client, store: &Url, name: ObjectId) -> HttpResult<Spool> {
    let request = Request::get(store, &format!("objects/pack/pack-{name}.idx"), Purpose::Read)?;
    let mut content = Spool::new();
    let is_cut = |content: &Spool| lacks_checksum(content, name.kind());
    client
        .download(&request, &mut content, Continuation::Verified(&is_cut), Some(DUMB_INDEXES), drop)
        .await?;
    Ok(content)
}

/// Whether a pack or an index does not end with the hash of all that comes before, or cannot be read.
pub fn lacks_checksum(file: &Spool, hash: HashKind) -> bool {
    let check = || -> io::Result<bool> {
        let mut content = HashingReader::new(
            file.reader().take(file.len().saturating_sub(hash.len_in_bytes() as u64)),
            hash,
        );
        io::copy(&mut content, &mut io::sink())?;
        let (rest, computed) = content.finish()?;
        let mut stated = Vec::new();
        rest.into_inner().read_to_end(&mut stated)?;
        Ok(computed.as_slice() != stated)
    };
    check().unwrap_or(true)
}

/// Gives up on a fault, in git's words for a URL that cannot be reached.
pub fn failure(store: &Url, error: Fault) -> Error {
    error.into_error().reword(|why| format!("unable to access '{store}': {why}"))
}
