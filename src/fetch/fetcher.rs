//! One conversation with a smart server's upload-pack, and what that server has said so far.

use std::time::{Duration, Instant};

use bstr::ByteSlice;

use super::delivered::Delivered;
use super::framing::Framing;
use crate::base::error::{Error, Result};
use crate::base::spool::Spool;
use crate::base::{console, shutdown};
use crate::git::pktline::PacketReader;
use crate::git::repository::{clear_abandoned_scratch, object_folder};
use crate::http::Request;
use crate::resume::partial_folder::PartialFolder;
use crate::smart::fetch_request::{FetchRequest, Filter};
use crate::smart::{Advertisement, Listing, Remote, ServerAbilities, Service};

const INDEXING_CHECK: Duration = Duration::from_secs(5);
const ROOM_CHECK: Duration = Duration::from_millis(20);

/// Use [`Self::relay`] under protocol v2, and [`Self::fetch`] before it.
pub struct Fetcher<'a> {
    pub(super) remote: &'a mut Remote,
    /// What git has been told of the server.
    advertised: &'a Advertisement,
    /// What the server has said since, if that was from an earlier command.
    rediscovered: Option<Advertisement>,
    /// The last reply to `ls-refs`, if it was held back.
    pub(super) listed: Spool,
    /// Whether that has every tag, with the object that it peels to.
    pub(super) has_listed_tags: bool,
    pub(super) delivered: Vec<Delivered>,
    /// While the request under way is ours, and builds on what the cache has.
    pub(super) asks_for_cache: bool,
    /// Whether git takes what comes for a promisor's, as it does in a partial clone even without a filter.
    pub(super) is_from_promisor: bool,
    /// The request of git's on which the relay failed, for a hand-over.
    pub unanswered: Option<Spool>,
}

impl<'a> Fetcher<'a> {
    /// With retries on, it removes what a resume that was killed has left in the repository.
    pub fn new(remote: &'a mut Remote, advertised: &'a Advertisement, is_from_promisor: bool) -> Self {
        if remote.client.settings.retry.is_on()
            && let Some(objects) = object_folder()
        {
            clear_abandoned_scratch(&objects);
        }
        Self {
            remote,
            advertised,
            rediscovered: None,
            listed: Spool::new(),
            has_listed_tags: false,
            delivered: Vec::new(),
            asks_for_cache: false,
            is_from_promisor,
            unanswered: None,
        }
    }

    /// The latest that is known, which after a rediscovery is not what git has been told.
    pub(super) fn server(&self) -> &Advertisement {
        self.rediscovered.as_ref().unwrap_or(self.advertised)
    }

    pub(super) fn has_rediscovered(&self) -> bool {
        self.rediscovered.is_some()
    }

    /// Makes the discovery that was skipped. Git has the old capabilities, so the protocol must be the same.
    pub(super) async fn rediscover(&mut self) -> Result<()> {
        match Box::pin(self.remote.rediscover(Service::UploadPack, 2)).await?.listing {
            Listing::Smart(server) if server.version == 2 && server.hash == self.advertised.hash => {
                // A request can do without its filter.
                let is_withdrawn = |old: &&[u8]| *old != b"filter" && server.offers().all(|new| new != *old);
                if let Some(name) = self.advertised.offers().find(is_withdrawn) {
                    console::warning(format_args!("the server no longer offers '{}'", name.as_bstr()));
                    console::hint("if this command fails, run it again; http.persist had kept the old offer");
                }
                self.rediscovered = Some(server);
                Ok(())
            }
            _ => {
                Err(Error::new("the server has changed its protocol or object format since the last command")
                    .hint(
                        "run the command again; what http.persist had kept of this server is now forgotten",
                    ))
            }
        }
    }

    /// Whether a pack is copied as it arrives. Losing the keeper must not fail a command, even one that has retries
    /// off.
    pub(super) fn may_resume(&self) -> bool {
        let client = &self.remote.client;
        client.settings.retry.resumes()
            || client.connections.keeper().is_some()
            || self.server().is_remembered
    }

    /// A request that we make ourselves, and the form of its reply.
    pub(super) fn own_request(&self, body: &Spool) -> Result<(Request, Framing)> {
        Ok((
            self.remote.post_sized_query(Service::UploadPack, self.server().version, body)?,
            self.framing_for(body)?,
        ))
    }

    /// Blocks while git stores a pack of which a copy is kept. A copy gives way if the disk runs short.
    pub(super) fn await_storing(&mut self) {
        let started = Instant::now();
        let is_due = |one: &Delivered| started.elapsed() < INDEXING_CHECK || one.is_being_indexed();
        // Git closes our input before it reads a pack, and our output once it has stored that.
        while self.delivered.iter().any(is_due) && !shutdown::await_goodbye(ROOM_CHECK) {
            self.delivered.retain_mut(|one| !one.partial.give_way_if_short_of(0));
        }
    }

    /// Removes the copies of the packs that git has stored. Git may also have failed, or been killed.
    /// Call it only once git has had its time to store them. It may start a git to find out.
    pub(super) fn conclude(&mut self) {
        self.delivered.drain(..).for_each(Delivered::conclude);
    }

    /// Where this fetch's partial pack is kept for a later run, if it is.
    pub(super) fn partial_folder_for(&self, fetch: &FetchRequest) -> Option<PartialFolder> {
        // Only the server can tell which of an earlier run's objects such a filter lets through.
        let folder =
            self.remote.client.settings.resume_folder.clone().filter(|_| fetch.filter != Filter::Opaque)?;
        // A large one must not slow down a small fetch that has no use for it.
        let mut scope = Vec::new();
        if !fetch.haves.is_empty() || !fetch.shallows.is_empty() {
            scope.extend(object_folder()?.canonicalize().ok()?.as_os_str().as_encoded_bytes());
        } else if fetch.wants.first().is_some_and(|id| !self.has_advertised(id.to_string().as_bytes())) {
            scope.extend(fetch.wants.iter().flat_map(|id| id.as_slice()));
        }
        let [identity, former] = [false, true].map(|with_time| {
            [self.remote.url.as_written().as_bytes(), b"\n", &fetch.kind(with_time), &scope].concat()
        });
        Some(PartialFolder::new(folder, &self.remote.url.to_string(), &identity, &former))
    }

    pub(super) fn abilities(&self) -> ServerAbilities {
        ServerAbilities {
            filters: self.server().has_capability("filter"),
            deepens: self.server().has_capability("shallow"),
        }
    }

    /// For the reply to `request`, which is one to upload-pack.
    pub(super) fn framing_for(&self, request: &Spool) -> Result<Framing> {
        if self.server().version == 2 { Ok(Framing::v2()) } else { Framing::v0(request.reader()) }
    }

    /// Whether the server has listed an id, given in hex.
    pub(super) fn has_advertised(&self, hex: &[u8]) -> bool {
        let refs = if self.server().version == 2 { &self.listed } else { &self.server().content };
        let mut packets = PacketReader::new(refs.reader());
        while let Ok(Some((_, framed))) = packets.next() {
            if hex.len() == self.server().hash.len_in_hex() && framed.contains_str(hex) {
                return true;
            }
        }
        false
    }
}
