//! One request of a fetch or an archive, asked until git has one whole reply to it.

use std::io::Write;
use std::ops::ControlFlow;

use super::collector::{Collected, Collector, Hold};
use super::fetcher::Fetcher;
use super::finishing::{Ending, Finishing, with_hope};
use super::framing::Framing;
use super::intake::Intake;
use crate::base::console;
use crate::base::error::{Error, Result};
use crate::base::spool::Spool;
use crate::fault::policy::is_overload;
use crate::fault::{Attempts, Fault, HttpResult, Link};
use crate::git::command::git_is_gone;
use crate::git::object::ObjectId;
use crate::git::pktline::PacketReader;
use crate::resume::Part;
use crate::smart::fetch_request::FetchRequest;
use crate::smart::{Service, rpc_failure};

/// One timeout may be chance, and slices cost the server more than one pack does.
const OVERLOADS_BEFORE_SLICING: u32 = 2;

/// What is left of a request that git has its answer to.
struct Answered {
    part: Part,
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
        if answered.part.is_kept() {
            self.delivered.push((answered.part, answered.proof));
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
        let shelf = resumable.as_ref().filter(|_| retry.resumes()).and_then(|fetch| self.shelf_for(fetch));
        let mut earlier = shelf.as_ref().and_then(Part::left_on);
        let mut part = Part::new(shelf);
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
                let ending = match earlier.take() {
                    Some(earlier) => Box::pin(finishing.after_earlier_run(earlier)).await?,
                    None => Box::pin(finishing.in_slices(part)).await?,
                };
                part = match settle(ending, &mut resumable, proof) {
                    ControlFlow::Break(answered) => return Ok(answered),
                    ControlFlow::Continue(part) => part,
                };
            }

            let response = match client.send_once(&request, &mut attempts).await {
                Ok(response) => response,
                Err(fault) if self.is_belied_by(&fault) => return Err(fault),
                Err(fault) => {
                    overloads += u32::from(is_overload(fault.cause));
                    client.recover(&mut attempts, fault).await?;
                    continue;
                }
            };
            let hold = self.hold(resumable.as_ref(), &mut part);
            let (mut reply, ending) = Collector::new(framing, hold).read(response, git).await;
            let Some(cut) = ending.err().or_else(|| reply.refusal().map(|message| self.judge(message)))
            else {
                reply.deliver(&part, git)?;
                return Ok(Answered { part, text: Some(reply.text), proof });
            };
            if reply.pack.is_none() && !reply.has_passed_on && self.is_belied_by(&cut) {
                return Err(cut);
            }
            if !cut.is_passing() {
                return give_up(with_hope(cut, &part), reply, git);
            }
            // With resume off, a pack is copied only in case the keeper is lost.
            if !retry.resumes() && !cut.is(Link::KeeperLost) && reply.pack.take().is_some() {
                part.discard();
            }

            match (reply.pack.take().map(|pack| pack.passed), &resumable) {
                (Some(Ok(passed)), Some(fetch)) => {
                    let finishing = Finishing { fetcher: self, fetch, body, attempts: &mut attempts, git };
                    let ending = Box::pin(finishing.after_cut(part, &mut reply, passed, &cut)).await?;
                    part = match settle(ending, &mut resumable, proof) {
                        ControlFlow::Break(answered) => return Ok(answered),
                        ControlFlow::Continue(part) => part,
                    };
                }
                (Some(Ok(_)), None) => {
                    console::warning(
                        "connection lost; the pack must start over: this fetch cannot be resumed",
                    );
                    part.discard();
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
            overloads += u32::from(is_overload(cut.cause));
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
        let is_belied = self.server.is_remembered && !fault.is_rate_limit() && !fault.is(Link::KeeperLost);
        self.needs_discovery.set(is_belied);
        is_belied
    }

    fn hold<'p>(&self, resumable: Option<&FetchRequest>, part: &'p mut Part) -> Hold<'p> {
        let (retry, shows_progress) = (self.remote.client.settings.retry, self.remote.shows_progress);
        match resumable {
            _ if !self.may_resume() && !retry.is_on() => Hold::Nothing,
            _ if !self.may_resume() => Hold::UntilPack,
            Some(fetch) if !fetch.takes_uris => {
                Hold::Everything(Box::new(Intake::streaming(part, fetch.hash, shows_progress)))
            }
            // This pack may have to start over, which git must not see.
            _ => Hold::Everything(Box::new(Intake::holding(part, shows_progress))),
        }
    }
}

/// The answer, or else the empty part with which to send git's request again.
fn settle(
    ending: Ending,
    resumable: &mut Option<FetchRequest>,
    proof: Option<ObjectId>,
) -> ControlFlow<Answered, Part> {
    match ending {
        Ending::Delivered(part) => ControlFlow::Break(Answered { part, text: None, proof }),
        Ending::Untouched(part) => ControlFlow::Continue(part),
        Ending::Impossible(why) => {
            console::warning(format_args!("the pack must start over: {why}"));
            *resumable = None;
            ControlFlow::Continue(Part::new(None))
        }
    }
}

/// A server's own error goes on to git, which has its own way to show it.
fn give_up(fault: Fault, mut reply: Collected, git: &mut impl Write) -> HttpResult<Answered> {
    if reply.refusal().is_none() {
        return Err(if reply.has_passed_on { fault.map(Error::past_hand_over) } else { fault });
    }
    fault.into_error().hints().iter().for_each(console::hint);
    let part = Part::new(None);
    reply.deliver(&part, git)?;
    Ok(Answered { part, text: None, proof: None })
}
