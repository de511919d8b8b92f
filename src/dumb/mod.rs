//! Fetching from a server that only serves a repository's files. Pushing to one is WebDAV, which
//! is left to `git http-push`.

pub mod listings;
pub mod loose;
mod pack;
mod store;
mod walker;

use std::io::BufReader;

use bstr::io::BufReadExt;

use crate::base::console;
use crate::base::error::{Context, Error, Result};
use crate::base::limits::{DUMB_LISTING, REF_LIST_LINES};
use crate::base::spool::{READ_BACK, Spool};
use crate::base::url::Url;
use crate::git::object::{HashKind, Ref, parse_id};
use crate::http::{Client, Continuation, HttpResult, Purpose, Request};
pub use walker::{FetchOptions, fetch};

/// The refs of a dumb server.
pub struct RefList<'a> {
    pub hash: HashKind,
    url: &'a Url,
    info_refs: &'a Spool,
}

impl<'a> RefList<'a> {
    /// The length of the ids tells the hash. Without any, the stock helper takes SHA-1 too.
    pub fn new(url: &'a Url, info_refs: &'a Spool) -> Result<Self> {
        let mut start = [0; 65];
        info_refs.read_at(&mut start, 0).context(READ_BACK)?;
        let hash =
            if start[..64].iter().all(u8::is_ascii_hexdigit) { HashKind::Sha256 } else { HashKind::Sha1 };
        let list = Self { hash, url, info_refs };
        list.for_each_listed(|_| Ok(()))?;
        Ok(list)
    }

    /// Visits `HEAD`, if it leads anywhere, and then the other refs.
    pub async fn for_each(
        &self,
        client: &Client,
        mut visit: impl FnMut(Ref<'_>) -> Result<()>,
    ) -> Result<()> {
        let head = match fetch_listing(client, self.url, "HEAD").await {
            Ok(head) => head,
            Err(error) if error.is_passing() => return Err(store::failure(self.url, error)),
            Err(error) => {
                console::warning(format_args!("cannot read the remote HEAD: {error}"));
                Vec::new()
            }
        };
        let head = head.trim_ascii_end();
        if let Some(id) = parse_id(head, self.hash) {
            visit(Ref { name: b"HEAD", id, target: None })?;
        }
        if let Some(target) = head.strip_prefix(b"ref: ") {
            self.for_each_listed(|listed| match listed.name == target {
                true => visit(Ref { name: b"HEAD", id: listed.id, target: Some(target) }),
                false => Ok(()),
            })?;
        }
        self.for_each_listed(visit)
    }

    fn for_each_listed(&self, mut visit: impl FnMut(Ref<'_>) -> Result<()>) -> Result<()> {
        let invalid = || Error::new(format!("{}info/refs not valid: is this a git repository?", self.url));
        let (mut outcome, mut count) = (Ok(()), 0);
        let read = BufReader::new(self.info_refs.reader()).for_byte_line(|line| {
            count += 1;
            outcome = (REF_LIST_LINES.check(count))
                .and_then(|()| visit(listings::parse_ref(line, self.hash).ok_or_else(invalid)?));
            Ok(outcome.is_ok())
        });
        read.context(READ_BACK).and(outcome)
    }
}

/// A small file that may be absent, which reads as empty.
async fn fetch_listing(client: &Client, base: &Url, path: &str) -> HttpResult<Vec<u8>> {
    let request = Request::get(base, path, Purpose::Read)?.uncached();
    let mut content = Spool::new();
    match client.download(&request, &mut content, Continuation::Never, Some(DUMB_LISTING), drop).await {
        Err(error) if error.is_absent() => Ok(Vec::new()),
        outcome => Ok(outcome.map(|()| content.to_vec())??),
    }
}
