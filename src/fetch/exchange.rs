//! One request of a fetch or an archive, asked until git has one whole reply to it.

use std::io::Write;
use std::ops::ControlFlow;

use super::collector::{Collected, Collector, Hold};
use super::fetcher::Fetcher;
use super::finishing::{Ending, Finishing, with_resume_hint};
use super::framing::Framing;
use super::pack_receiver::PackReceiver;
use crate::base::console;
use crate::base::error::{Error, Result};
use crate::base::spool::Spool;
use crate::fault::{Attempts, Connection, Fault, HttpResult};
use crate::git::command::git_is_gone;
use crate::git::object::ObjectId;
use crate::git::pktline::PacketReader;
use crate::resume::PartialPack;
use crate::smart::fetch_request::FetchRequest;
use crate::smart::{Service, rpc_failure};

/// One timeout may be chance, and slices cost the server more than one pack does.
const OVERLOADS_BEFORE_SLICING: u32 = 2;

/// What is left of a request that git has its answer to.
struct Answered {
    partial: PartialPack,
    text: Option<Spool>,
    /// An object that the repository has once git has taken the pack.
    proof: Option<ObjectId>,
}

impl Fetcher<'_> {
    pub(super) async fn exchange(
        &mut self,
        service: Service,
        body: &Spool,
        git: &mut impl Write,
    ) -> Result<()> {
        let answered = Box::pin(self.ask_until_whole(service, body, git)).await.map_err(rpc_failure)?;
        if answered.partial.is_kept() {
            self.delivered.push((answered.partial, answered.proof));
        }
        let mut packets = PacketReader::new(body.reader());
        if let (Some(b"command=ls-refs"), Some(text)) =
            (packets.next()?.and_then(|(packet, _)| packet.line()), answered.text)
        {
            self.listed = text;
        }
        git.flush().map_err(git_is_gone)
    }

    async fn ask_until_whole(
        &self,
        service: Service,
        body: &Spool,
        git: &mut impl Write,
    ) -> HttpResult<Answered> {
        let client = &self.remote.client;
        let retry = client.settings.retry;
        let framing =
            if service == Service::UploadArchive { Framing::archive() } else { self.framing_for(body)? };
        let mut resumable = None;
        if self.may_resume() && service == Service::UploadPack {
            resumable = FetchRequest::parse(body.reader(), self.server.hash, self.server.version)?;
        }
        let folder =
            resumable.as_ref().filter(|_| retry.resumes()).and_then(|fetch| self.partial_folder_for(fetch));
        let mut earlier = folder.as_ref().and_then(PartialPack::left_on);
        let mut partial = PartialPack::new(folder);
        // A part that git refuses in a second run would stand in the way of a third.
        let proof =
            resumable.as_ref().and_then(|fetch| fetch.wants.first().copied()).filter(|_| earlier.is_none());
        if let (Some(fetch), Some(_)) = (&mut resumable, &earlier) {
            fetch.cut_negotiation_short()?;
        }
        let request = self.remote.post_query(service, self.server.version, body)?;

        let mut attempts = Attempts::new();
        let mut overloads = 0;
        loop {
            let needs_slices =
                overloads >= OVERLOADS_BEFORE_SLICING.min(retry.max_retries.max(1)) && retry.resume;
            if let Some(fetch) = resumable.as_ref().filter(|_| earlier.is_some() || needs_slices) {
                overloads = 0;
                let finishing = Finishing { fetcher: self, fetch, body, attempts: &mut attempts, git };
                let result = match earlier.take() {
                    Some(earlier) => Box::pin(finishing.after_earlier_run(earlier)).await?,
                    None => Box::pin(finishing.in_slices(partial)).await?,
                };
                partial = match settle(result, &mut resumable, proof) {
                    ControlFlow::Break(answered) => return Ok(answered),
                    ControlFlow::Continue(partial) => partial,
                };
            }

            let response = match client.send_without_backoff(&request, &mut attempts).await {
                Ok(response) => response,
                Err(fault) if self.is_belied_by(&fault) => return Err(fault),
                Err(fault) => {
                    overloads += u32::from(fault.is_overload());
                    client.recover(&mut attempts, fault).await?;
                    continue;
                }
            };
            let hold = self.hold(resumable.as_ref(), &mut partial);
            let (mut reply, result) = Collector::new(framing, hold).read(response, git).await;
            let Some(cut) = result.err().or_else(|| reply.refusal().map(|message| self.judge(message)))
            else {
                reply.deliver(&partial, git)?;
                return Ok(Answered { partial, text: Some(reply.text), proof });
            };
            if reply.pack.is_none() && !reply.has_passed_on && self.is_belied_by(&cut) {
                return Err(cut);
            }
            if !cut.is_transient() {
                return give_up(with_resume_hint(cut, &partial), reply, git);
            }
            // With resume off, a pack is copied only in case the keeper is lost.
            if !retry.resumes() && !cut.is(Connection::KeeperLost) && reply.pack.take().is_some() {
                partial.discard();
            }

            match (reply.pack.take().map(|pack| pack.passed), &resumable) {
                (Some(Ok(passed)), Some(fetch)) => {
                    let finishing = Finishing { fetcher: self, fetch, body, attempts: &mut attempts, git };
                    let result = Box::pin(finishing.after_cut(partial, &mut reply, passed, &cut)).await?;
                    partial = match settle(result, &mut resumable, proof) {
                        ControlFlow::Break(answered) => return Ok(answered),
                        ControlFlow::Continue(partial) => partial,
                    };
                }
                (Some(Ok(_)), None) => {
                    console::warning(
                        "connection lost; the pack must start over: this fetch cannot be resumed",
                    );
                    partial.discard();
                }
                (Some(Err(why)), _) => {
                    return give_up(cut.hint(format!("it cannot be resumed: {why}")), reply, git);
                }
                (None, _) if reply.has_passed_on && retry.is_on() => {
                    return give_up(
                        cut.hint("http.resume is off, so a cut pack is not asked for again"),
                        reply,
                        git,
                    );
                }
                (None, _) => {}
            }
            overloads += u32::from(cut.is_overload());
            if let Err(fault) = client.recover(&mut attempts, cut).await {
                return give_up(fault, reply, git);
            }
        }
    }

    /// Losing the keeper must not fail a command, even one that has retries off.
    fn may_resume(&self) -> bool {
        let client = &self.remote.client;
        client.settings.retry.resumes() || client.connections.keeper().is_some() || self.server.is_remembered
    }

    /// Whether `fault` may come of a skipped discovery, which is then to be made before anything else.
    fn is_belied_by(&self, fault: &Fault) -> bool {
        let is_belied =
            self.server.is_remembered && !fault.is_rate_limit() && !fault.is(Connection::KeeperLost);
        self.needs_discovery.set(is_belied);
        is_belied
    }

    fn hold<'p>(&self, resumable: Option<&FetchRequest>, partial: &'p mut PartialPack) -> Hold<'p> {
        let (retry, shows_progress) = (self.remote.client.settings.retry, self.remote.shows_progress);
        match resumable {
            _ if !self.may_resume() && !retry.is_on() => Hold::Nothing,
            _ if !self.may_resume() => Hold::UntilPack,
            Some(fetch) if !fetch.takes_uris => {
                Hold::Everything(Box::new(PackReceiver::streaming(partial, fetch.hash, shows_progress)))
            }
            // This pack may have to start over, which git must not see.
            _ => Hold::Everything(Box::new(PackReceiver::holding(partial, shows_progress))),
        }
    }
}

/// The answer, or else the empty part with which to send git's request again.
fn settle(
    result: Ending,
    resumable: &mut Option<FetchRequest>,
    proof: Option<ObjectId>,
) -> ControlFlow<Answered, PartialPack> {
    match result {
        Ending::Delivered(partial) => ControlFlow::Break(Answered { partial, text: None, proof }),
        Ending::Untouched(partial) => ControlFlow::Continue(partial),
        Ending::Impossible(why) => {
            console::warning(format_args!("the pack must start over: {why}"));
            *resumable = None;
            ControlFlow::Continue(PartialPack::new(None))
        }
    }
}

/// A server's own error goes on to git, which has its own way to show it.
fn give_up(fault: Fault, mut reply: Collected, git: &mut impl Write) -> HttpResult<Answered> {
    if reply.refusal().is_none() {
        return Err(if reply.has_passed_on { fault.map(Error::past_hand_over) } else { fault });
    }
    fault.into_error().hints().iter().for_each(console::hint);
    let partial = PartialPack::new(None);
    reply.deliver(&partial, git)?;
    Ok(Answered { partial, text: None, proof: None })
}
