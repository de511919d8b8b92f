//! A dumb server's `info/refs` and `HEAD`.

use std::io::BufReader;

use bstr::io::BufReadExt;

use super::listings;
use super::store::{self, fetch_listing};
use crate::base::console;
use crate::base::error::{Context, Error, Result};
use crate::base::limits::REF_LIST_LINES;
use crate::base::spool::{READ_BACK, Spool};
use crate::base::url::Url;
use crate::git::object::{HashKind, Ref, parse_id};
use crate::http::Client;

/// The refs of a dumb server.
pub struct RefList<'a> {
    pub hash: HashKind,
    url: &'a Url,
    info_refs: &'a Spool,
}

impl<'a> RefList<'a> {
    /// The length of the ids tells the hash. Without any, the stock helper takes SHA-1 too.
    /// Fails if any line of `info_refs` is malformed.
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
    /// It requests `HEAD` each time. A transient fault there is an error, and a permanent one at most a warning.
    pub async fn for_each(
        &self,
        client: &Client,
        mut visit: impl FnMut(Ref<'_>) -> Result<()>,
    ) -> Result<()> {
        let head = match fetch_listing(client, self.url, "HEAD").await {
            Ok(head) => head,
            Err(error) if error.may_pass_later() => return Err(store::failure(self.url, error)),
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
            self.for_each_listed(|listed| {
                if listed.name == target {
                    visit(Ref { name: b"HEAD", id: listed.id, target: Some(target) })
                } else {
                    Ok(())
                }
            })?;
        }
        self.for_each_listed(visit)
    }

    fn for_each_listed(&self, mut visit: impl FnMut(Ref<'_>) -> Result<()>) -> Result<()> {
        let invalid = || Error::new(format!("{}info/refs not valid: is this a git repository?", self.url));
        let mut outcome = Ok(());
        let mut count = 0;
        let read = BufReader::new(self.info_refs.reader()).for_byte_line(|line| {
            count += 1;
            outcome = REF_LIST_LINES
                .check(count)
                .and_then(|()| visit(listings::parse_ref(line, self.hash).ok_or_else(invalid)?));
            Ok(outcome.is_ok())
        });
        read.context(READ_BACK).and(outcome)
    }
}
