//! One conversation with a smart server's upload-pack, and what that server has said so far.

use std::time::Duration;

use bstr::ByteSlice;

use super::framing::Framing;
use crate::base::error::{Error, Result};
use crate::base::shutdown;
use crate::base::spool::Spool;
use crate::git::local_objects::LocalObjects;
use crate::git::object::ObjectId;
use crate::git::pktline::PacketReader;
use crate::git::repository::{is_indexing, object_folder};
use crate::http::Request;
use crate::resume::partial_folder::PartialFolder;
use crate::resume::{PartialPack, ServerAbilities};
use crate::smart::fetch_request::{FetchRequest, Filter};
use crate::smart::{Advertisement, Listing, Remote, Service};

const INDEXING_CHECK: Duration = Duration::from_secs(5);

/// Use [`Self::relay`] under protocol v2, and [`Self::fetch`] before it.
pub struct Fetcher<'a> {
    pub(super) remote: &'a mut Remote,
    /// What git has been told of the server.
    advertised: &'a Advertisement,
    /// What the server has said since, if that was from an earlier command.
    rediscovered: Option<Advertisement>,
    /// The last reply to `ls-refs`, if it was held back.
    pub(super) listed: Spool,
    /// The copies of the packs that git has had whole, each with an object that shows whether git took it.
    pub(super) delivered: Vec<(PartialPack, Option<ObjectId>)>,
    /// The request of git's on which the relay failed, for a hand-over.
    pub unanswered: Option<Spool>,
}

impl<'a> Fetcher<'a> {
    pub fn new(remote: &'a mut Remote, advertised: &'a Advertisement) -> Self {
        Self {
            remote,
            advertised,
            rediscovered: None,
            listed: Spool::new(),
            delivered: Vec::new(),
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

    /// Blocks while git stores a pack of which a copy is kept.
    pub(super) fn await_storing(&self) {
        // Git closes our input before it reads a pack, and our output once it has stored that.
        if !self.delivered.is_empty() {
            while !shutdown::await_goodbye(INDEXING_CHECK) && is_indexing() {}
        }
    }

    /// Removes the copies of the packs that git has stored. Git may also have failed, or been killed.
    /// Call it only once git has had its time to store them. It may start a git to find out.
    pub(super) fn conclude(&mut self) {
        for (mut partial, proof) in self.delivered.drain(..) {
            let is_stored =
                |id| LocalObjects::new(self.advertised.hash).kind(id).is_ok_and(|kind| kind.is_some());
            if proof.is_none_or(is_stored) {
                partial.discard();
            }
        }
    }

    /// Where this fetch's partial pack is kept for a later run, if it is.
    pub(super) fn partial_folder_for(&self, fetch: &FetchRequest) -> Option<PartialFolder> {
        // Only the server can tell which of an earlier run's objects such a filter lets through.
        let folder =
            self.remote.client.settings.resume_folder.clone().filter(|_| fetch.filter != Filter::Opaque)?;
        let mut identity = [self.remote.url.as_written().as_bytes(), b"\n", &fetch.kind()].concat();
        // A large one must not slow down, or be removed by, a small fetch that has no use for it.
        if !fetch.haves.is_empty() || !fetch.shallows.is_empty() {
            identity.extend(object_folder()?.canonicalize().ok()?.as_os_str().as_encoded_bytes());
        } else if fetch.wants.first().is_some_and(|id| !self.has_advertised(id.to_string().as_bytes())) {
            identity.extend(fetch.wants.iter().flat_map(|id| id.as_slice()));
        }
        Some(PartialFolder::new(folder, &self.remote.url.to_string(), &identity))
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
