//! One of git's requests, made ready to send to the server as we now know it.

use std::rc::Rc;

use super::delivered::PackFolder;
use super::fetcher::Fetcher;
use super::framing::Framing;
use super::machine::Conditions;
use crate::base::console;
use crate::base::error::Result;
use crate::base::spool::Spool;
use crate::git::pktline::PacketReader;
use crate::http::Request;
use crate::resume::PartialPack;
use crate::smart::Service;
use crate::smart::fetch_request::FetchRequest;

/// Serves for every try, but is made anew after a rediscovery.
pub struct Job {
    pub request: Request,
    pub framing: Framing,
    /// Whether the request is an `ls-refs`.
    pub lists_refs: bool,
    /// `None` unless a cut reply can be resumed.
    pub fetch: Option<Rc<FetchRequest>>,
    /// Where a pack goes as it arrives.
    pub partial: PartialPack,
    /// What an earlier run has left.
    pub earlier: Option<PartialPack>,
    /// The same, once this run has had to do without it.
    pub set_aside: Option<PartialPack>,
    /// Empty unless a partial pack may be kept.
    pub packs_before: PackFolder,
    pub conditions: Conditions,
}

impl Job {
    /// Also takes out of `body` what the server has turned out not to have.
    /// It claims any partial pack that an earlier run has left.
    pub fn prepare(fetcher: &Fetcher<'_>, service: Service, body: &mut Spool) -> Result<Self> {
        let server = fetcher.server();
        // Git asks for a filter only if it was offered, so this server has withdrawn that since.
        if fetcher.has_rediscovered() && !server.has_capability("filter") {
            *body = without_filter(body)?;
        }
        let framing =
            if service == Service::UploadArchive { Framing::archive() } else { fetcher.framing_for(body)? };
        let mut fetch: Option<FetchRequest> = None;
        // A resume looks for the history of a request's haves in the repository.
        if fetcher.may_resume() && service == Service::UploadPack && !fetcher.asks_for_cache {
            fetch = FetchRequest::parse(body.reader(), server.hash, server.version)?;
        }
        let is_kept = fetcher.remote.client.settings.retry.resumes();
        let folder = fetch.as_ref().filter(|_| is_kept).and_then(|fetch| fetcher.partial_folder_for(fetch));
        let earlier = folder.as_ref().and_then(PartialPack::left_in);
        let lists_refs = PacketReader::new(body.reader()).next()?.and_then(|(packet, _)| packet.line())
            == Some(b"command=ls-refs");
        Ok(Self {
            request: fetcher.remote.post_query(service, server.version, body)?,
            framing,
            lists_refs,
            packs_before: folder.as_ref().map(|_| PackFolder::now()).unwrap_or_default(),
            partial: PartialPack::new(folder),
            conditions: Conditions {
                is_resumable: fetch.is_some(),
                is_final: fetch.as_ref().is_some_and(|fetch| fetch.is_done),
                size: body.len(),
                divisible_wants: fetch
                    .as_ref()
                    .filter(|fetch| fetch.is_divisible())
                    .map_or(0, |fetch| fetch.wants.len()),
                has_earlier_run: earlier.is_some(),
                is_remembered: server.is_remembered,
            },
            fetch: fetch.map(Rc::new),
            earlier,
            set_aside: None,
        })
    }
}

fn without_filter(request: &Spool) -> Result<Spool> {
    let (mut packets, mut rest) = (PacketReader::new(request.reader()), Spool::new());
    while let Some((packet, framed)) = packets.next()? {
        match packet.line() {
            Some(line) if line.starts_with(b"filter ") => {
                console::warning("filtering not recognized by server, ignoring")
            }
            _ => rest.append(framed),
        }
    }
    Ok(rest)
}
