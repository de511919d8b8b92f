//! Walks from the wanted objects, downloading each one that the repository lacks.

use std::cell::RefCell;
use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashSet, VecDeque};

use futures_util::stream::{self, FuturesUnordered, StreamExt};

use super::loose::{self, LooseObject};
use super::pack;
use super::store::{RemotePack, Stores, failure};
use crate::base::console;
use crate::base::error::{Error, Result, fail};
use crate::base::limits::LOOSE_BLOB;
use crate::base::progress::Meter;
use crate::base::spool::Spool;
use crate::base::url::Url;
use crate::fault::policy::Absence;
use crate::git::object::{Kind, ObjectId, links};
use crate::git::object_reader::ObjectReader;
use crate::git::repository::{Repository, clear_abandoned_scratch};
use crate::http::{Client, Continuation, Purpose, Request};
use crate::pack::index_file::PackIndex;

/// Each request takes a connection under HTTP/1.1, and only a stream under HTTP/2.
const PARALLEL_CONNECTIONS: usize = 5;
const PARALLEL_STREAMS: usize = 32;

pub struct FetchOptions {
    /// Whether the server speaks HTTP/2, which allows more requests at once.
    pub is_multiplexed: bool,
    pub shows_progress: bool,
    /// Prints a `got` line for each loose object.
    pub is_verbose: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Need {
    kind: Option<Kind>,
    id: ObjectId,
    /// How many stores are known not to have it loose.
    stores_tried: usize,
}

struct Walker<'a> {
    client: &'a Client,
    repository: &'a Repository,
    meter: &'a RefCell<Meter>,
    /// The last answer that was taken for "no such file" without saying so.
    odd_answer: &'a RefCell<Option<Error>>,
    parallel: usize,
    is_verbose: bool,
    reader: ObjectReader,
    stores: Stores,
    installed: Vec<PackIndex>,
    /// Whether to walk through the repository's own objects rather than stop at them.
    doubts_local: bool,
    local_edge: Vec<ObjectId>,
    seen: HashSet<ObjectId>,
    found: u64,
    unexamined: VecDeque<Need>,
    /// By kind: commits and trees uncover more work, and blobs fill the gaps.
    /// In order of arrival, each parent commit would wait behind blobs, and slots would idle later.
    to_fetch_loose: BinaryHeap<Reverse<Need>>,
    in_remote_packs: Vec<Need>,
    not_found: Vec<Need>,
}

/// Stores all that `wants` reach in the current repository, and updates no ref. What it has stored outlasts a failure.
pub async fn fetch(client: &Client, url: &Url, wants: &[ObjectId], options: &FetchOptions) -> Result<()> {
    let repository = Repository::current()?;
    if wants.iter().any(|id| id.kind() != repository.hash) {
        fail!("the remote repository uses another object format than this one");
    }
    clear_abandoned_scratch(&repository.objects);
    let meter = RefCell::new(Meter::new("Fetching objects", options.shows_progress));
    let default = if options.is_multiplexed { PARALLEL_STREAMS } else { PARALLEL_CONNECTIONS };
    let mut walker = Walker {
        client,
        repository: &repository,
        meter: &meter,
        odd_answer: &RefCell::default(),
        parallel: client.settings.max_requests.unwrap_or(default),
        is_verbose: options.is_verbose,
        reader: ObjectReader::start(&repository)?,
        stores: Stores::new(url),
        installed: Vec::new(),
        doubts_local: false,
        local_edge: Vec::new(),
        seen: HashSet::new(),
        found: 0,
        unexamined: VecDeque::new(),
        to_fetch_loose: BinaryHeap::new(),
        in_remote_packs: Vec::new(),
        not_found: Vec::new(),
    };
    walker.walk(wants).await?;
    // An interrupted fetch leaves commits without all that they need.
    if !repository.has_all_below(&walker.local_edge)? {
        walker.doubts_local = true;
        walker.found = 0;
        walker.seen.clear();
        let edge = std::mem::take(&mut walker.local_edge);
        walker.walk(&edge).await?;
    }
    meter.borrow_mut().finish();
    Ok(())
}

impl Walker<'_> {
    async fn walk(&mut self, tips: &[ObjectId]) -> Result<()> {
        for &id in tips {
            self.require(id, None);
        }
        loop {
            self.fetch_loose_objects().await?;
            if !self.in_remote_packs.is_empty() {
                self.fetch_packs().await?;
            } else if let Some(lost) = self.not_found.first() {
                if !self.stores.widen(self.client, self.repository, self.parallel).await? {
                    if let Some(error) = self.odd_answer.take() {
                        return Err(error);
                    }
                    return Err(Error::new(format!(
                        "Unable to find {} under {}",
                        lost.id, self.stores.urls[0]
                    ))
                    .hint("the server's listings may be out of date; run 'git update-server-info' there"));
                }
                self.examine_again();
            } else {
                return Ok(());
            }
        }
    }

    /// Runs until only packs, or a wider search, can help.
    async fn fetch_loose_objects(&mut self) -> Result<()> {
        let mut downloads = FuturesUnordered::new();
        loop {
            while let Some(need) = self.unexamined.pop_front() {
                self.examine(need)?;
            }
            // After one miss the others are likely to miss too, so they wait for the pack lists.
            while downloads.len() < self.parallel
                && self.not_found.is_empty()
                && let Some(Reverse(need)) = self.to_fetch_loose.pop()
            {
                let store = self.stores.urls[need.stores_tried].clone();
                downloads.push(fetch_loose(
                    self.client,
                    self.repository,
                    self.meter,
                    self.odd_answer,
                    store,
                    need,
                ));
            }
            match downloads.next().await.transpose()? {
                None => return Ok(()),
                Some((need, None)) => {
                    self.unexamined.push_back(Need { stores_tried: need.stores_tried + 1, ..need })
                }
                Some((need, Some(LooseObject { kind, data }))) => {
                    if self.is_verbose {
                        console::line(format_args!("got {}", need.id));
                    }
                    self.accept(need, kind, &data)?;
                }
            }
        }
    }

    fn examine(&mut self, need: Need) -> Result<()> {
        let is_installed = self.installed.iter().any(|index| index.contains(need.id));
        let kind = match need.kind {
            Some(kind) if is_installed => Some(kind),
            _ => self.reader.kind(need.id)?,
        };
        match kind {
            Some(Kind::Blob) => self.accept(need, Kind::Blob, &[])?,
            Some(kind) if is_installed || self.doubts_local => {
                let data = self.reader.read(need.id, kind)?;
                self.accept(need, kind, &data)?;
            }
            Some(_) => {
                self.local_edge.push(need.id);
                self.count_found();
            }
            None if self.stores.packs.iter().any(|pack| pack.index.contains(need.id)) => {
                self.in_remote_packs.push(need)
            }
            None if need.stores_tried == self.stores.urls.len() => self.not_found.push(need),
            None => self.to_fetch_loose.push(Reverse(need)),
        }
        Ok(())
    }

    fn accept(&mut self, need: Need, kind: Kind, data: &[u8]) -> Result<()> {
        if need.kind.is_some_and(|expected| expected != kind) {
            fail!("object {} is not what the object pointing to it says", need.id);
        }
        for link in links(need.id, kind, data)? {
            self.require(link.id, Some(link.kind));
        }
        self.count_found();
        Ok(())
    }

    fn require(&mut self, id: ObjectId, kind: Option<Kind>) {
        if self.seen.insert(id) {
            self.unexamined.push_back(Need { id, kind, stores_tried: 0 });
        }
    }

    fn count_found(&mut self) {
        self.found += 1;
        self.meter.borrow_mut().set_items(self.found, self.seen.len() as u64);
    }

    async fn fetch_packs(&mut self) -> Result<()> {
        let mut uncovered = self.in_remote_packs.clone();
        // A pack is needed only if it holds something that no pack before it does.
        let covers_more = |pack: &mut RemotePack| {
            let before = uncovered.len();
            uncovered.retain(|need| !pack.index.contains(need.id));
            uncovered.len() < before
        };
        let needed: Vec<_> = self.stores.packs.extract_if(.., covers_more).collect();
        let (client, repository, meter) = (self.client, self.repository, self.meter);
        let mut downloads = stream::iter(&needed)
            .map(|pack| pack::fetch(client, repository, pack, |count| meter.borrow_mut().add_bytes(count)))
            .buffer_unordered(self.parallel);
        while let Some(index) = downloads.next().await {
            self.installed.push(index?);
        }
        self.unexamined.extend(self.in_remote_packs.drain(..));
        self.examine_again();
        Ok(())
    }

    /// New packs or stores may hold what was not found, or spare a request for a loose object.
    fn examine_again(&mut self) {
        self.unexamined.extend(self.not_found.drain(..));
        self.unexamined.extend(self.to_fetch_loose.drain().map(|Reverse(need)| need));
    }
}

/// Gives `need` back, with the object if this store has it.
async fn fetch_loose(
    client: &Client,
    repository: &Repository,
    meter: &RefCell<Meter>,
    odd_answer: &RefCell<Option<Error>>,
    store: Url,
    need: Need,
) -> Result<(Need, Option<LooseObject>)> {
    let request = Request::get(&store, &format!("objects/{}", loose::path_of(need.id)), Purpose::Search)?;
    let mut file = Spool::in_folder(repository.objects.clone());
    let is_cut = |file: &Spool| loose::is_cut(file.reader());
    let on_bytes = |count| meter.borrow_mut().add_bytes(count);
    match client
        .download(&request, &mut file, Continuation::Verified(&is_cut), Some(LOOSE_BLOB), on_bytes)
        .await
    {
        Err(fault) if fault.absence() >= Absence::Likely => return Ok((need, None)),
        Err(fault) if fault.absence() >= Absence::Possible => {
            odd_answer.replace(Some(failure(&store, fault)));
            return Ok((need, None));
        }
        outcome => outcome.map_err(|error| failure(&store, error))?,
    }
    let object = loose::verify(need.id, file.reader())?;
    match object {
        Some(_) => loose::install(&repository.objects, need.id, &file, client.settings.readers)?,
        // Some servers answer every path with a page, and the object may still be in a pack.
        None => console::warning(format_args!("ignoring {}: it is corrupt or not that object", request.url)),
    }
    Ok((need, object))
}
