//! Which of git's requests the cache serves, and what each of those asks for.

use std::collections::{HashMap, HashSet};

use crate::base::error::Result;
use crate::base::spool::Spool;
use crate::cache::{Extent, PeeledTag, Shape};
use crate::fetch::fetcher::Fetcher;
use crate::git::command::is_lazy_fetch;
use crate::git::object::ObjectId;
use crate::smart::fetch_request::{FetchRequest, Filter};
use crate::smart::preamble::{for_each_listed, for_each_tag};

/// A request for all that some tips lead to, from a repository that builds on nothing.
pub struct Wish {
    pub fetch: FetchRequest,
    pub shape: Shape,
    /// With those that git wants by name.
    pub wants: Vec<ObjectId>,
    /// Only those, in git's order.
    pub named: Vec<ObjectId>,
}

impl Wish {
    /// `None` for a request that is to pass untouched.
    pub fn of(fetcher: &Fetcher<'_>, body: &Spool) -> Option<Self> {
        let server = fetcher.server();
        let fetch = FetchRequest::parse(body.reader(), server.hash, server.version).ok()??;
        let is_plain = fetch.is_done && fetch.haves.is_empty() && !fetch.takes_uris;
        let is_blobless = match fetch.filter {
            _ if !is_plain || !server.shallows().ok()?.is_empty() => return None,
            Filter::None => false,
            Filter::NoBlobs => true,
            _ => return None,
        };
        let mut listed = HashMap::new();
        fetcher.for_each_listed(|id, name| _ = listed.insert(name.to_vec(), id)).ok()?;
        let named = fetch.wanted_names().map(|name| listed.get(name).copied()).collect::<Option<Vec<_>>>()?;
        let wants = [&fetch.wants[..], &named].concat();
        let extent = match fetch.plain_depth() {
            _ if wants.is_empty() => return None,
            _ if is_blobless && is_lazy_fetch() && !fetch.limits_depth() && !fetch.includes_tags => {
                Extent::Files
            }
            None => return None,
            Some(Some(_)) => Extent::Shallow,
            Some(None) => extent_of(&wants, &listed),
        };
        Some(Self { fetch, shape: Shape { extent, is_blobless }, wants, named })
    }
}

/// It only chooses an entry's name, so a wrong guess costs no more than bytes.
fn extent_of(wants: &[ObjectId], listed: &HashMap<Vec<u8>, ObjectId>) -> Extent {
    let ids_under = |prefixes: &[&str]| {
        let under = listed
            .iter()
            .filter(|(name, _)| prefixes.iter().any(|prefix| name.starts_with(prefix.as_bytes())));
        HashSet::<ObjectId>::from_iter(under.map(|(_, id)| *id))
    };
    let (wanted, branches) = (HashSet::from_iter(wants.iter().copied()), ids_under(&["refs/heads/"]));
    match () {
        _ if branches.is_empty() || !branches.is_subset(&wanted) => Extent::Branch,
        _ if wanted.is_subset(&ids_under(&["refs/heads/", "refs/tags/", "HEAD"])) => Extent::Full,
        _ => Extent::Mirror,
    }
}

impl Fetcher<'_> {
    /// Visits the id and the name of each ref that git has been told of.
    fn for_each_listed(&self, mut visit: impl FnMut(ObjectId, &[u8])) -> Result<()> {
        match self.server() {
            server if server.version == 2 => for_each_listed(self.listed.reader(), server.hash, visit),
            server => server.for_each_ref(|listed| {
                visit(listed.id, listed.name);
                Ok(())
            }),
        }
    }

    /// The annotated tags among those.
    pub(super) fn listed_tags(&self) -> Result<Vec<PeeledTag>> {
        let (server, mut tags) = (self.server(), Vec::new());
        match server.version {
            2 => for_each_tag(self.listed.reader(), server.hash, |tag, target| tags.push((tag, target)))?,
            _ => tags = server.peeled_tags()?,
        }
        Ok(tags)
    }
}
