//! The three ways into a resume: a reply that was cut, a part from an earlier run, and a pack that
//! the server cannot make in time.

use std::io::{self, Write};

use super::collector::{Collected, Collector, Hold};
use super::fetcher::Fetcher;
use super::follow_up::{FollowUps, Record};
use super::framing::Framing;
use super::pack_receiver::PackReceiver;
use crate::base::console;
use crate::base::error::Error;
use crate::base::progress::{grouped, size};
use crate::base::spool::Spool;
use crate::fault::{Attempts, Cause, Fault, HttpResult};
use crate::pack::scanner::Prefix;
use crate::resume::{PartialPack, RESUME_HINT, Resumption};
use crate::smart::Service;
use crate::smart::fetch_request::FetchRequest;
use crate::trace::trace2;

/// One of git's requests that may bring a pack.
pub struct Finishing<'a, W> {
    pub fetcher: &'a Fetcher<'a>,
    pub fetch: &'a FetchRequest,
    pub body: &'a Spool,
    pub attempts: &'a mut Attempts,
    pub git: &'a mut W,
}

pub enum Ending {
    /// Git has had the whole pack, and this is no longer needed.
    Delivered(PartialPack),
    /// Git has had nothing, so its request can be sent as it is.
    Untouched(PartialPack),
    /// The same, and a later cut cannot be resumed either.
    Impossible(Error),
}

impl<'a, W: Write> Finishing<'a, W> {
    fn resumption(&self, partial: PartialPack) -> Resumption<'a> {
        Resumption::new(self.fetch, partial, self.fetcher.abilities(), self.fetcher.remote.shows_progress)
    }

    /// `partial` holds the pack of `reply`, of which git has had `passed`.
    pub async fn after_cut(
        self,
        partial: PartialPack,
        reply: &mut Collected,
        passed: Prefix,
        cut: &Fault,
    ) -> HttpResult<Ending> {
        let mut resumption = self.resumption(partial);
        match resumption.take_first_reply().and_then(|()| resumption.begin(reply.text.reader())) {
            Err(why) if reply.has_passed_on => {
                return Err(cut.clone().hint(format!("it cannot be resumed: {why}")));
            }
            Err(why) => {
                resumption.partial().discard();
                return Ok(Ending::Impossible(why));
            }
            Ok(()) if resumption.objects_kept() == 0 => return Ok(untouched(resumption)?),
            Ok(()) => {}
        }
        self.finish(resumption, reply, passed, Some(cut)).await
    }

    pub async fn after_earlier_run(mut self, partial: PartialPack) -> HttpResult<Ending> {
        let mut resumption = self.resumption(partial);
        if resumption.take_earlier_run().is_err() || resumption.objects_kept() == 0 {
            return Ok(untouched(resumption)?);
        }
        let probed = self.probe().await;
        let Some(mut reply) = probed.map_err(|fault| with_resume_hint(fault, resumption.partial()))? else {
            // The server has an objection, which git is to hear. The part stays for another time.
            return Ok(Ending::Untouched(PartialPack::new(self.fetcher.partial_folder_for(self.fetch))));
        };
        let objects = resumption.objects_kept();
        trace2::data("http/resume-earlier-objects", objects);
        let (objects, bytes) = (grouped(objects), size(resumption.bytes_received()));
        console::warning(format_args!(
            "resuming from an earlier run, which kept {objects} objects in {bytes}"
        ));
        resumption.begin(reply.text.reader())?;
        self.finish(resumption, &mut reply, Prefix::default(), None).await
    }

    pub async fn in_slices(mut self, partial: PartialPack) -> HttpResult<Ending> {
        let Some(mut reply) = self.probe().await? else {
            return Ok(Ending::Untouched(partial));
        };
        trace2::data("http/resume-cause", "the server gave up on the whole pack");
        console::warning("the server does not get the whole pack out; fetching it in slices");
        let mut resumption = self.resumption(partial);
        resumption.begin(reply.text.reader())?;
        self.finish(resumption, &mut reply, Prefix::default(), None).await
    }

    /// What the server says before the pack that git asked for, if it would send one.
    async fn probe(&mut self) -> HttpResult<Option<Collected>> {
        let Fetcher { remote, server, .. } = self.fetcher;
        let body = Spool::holding(self.fetch.probe(self.fetcher.listed.reader())?);
        let request = remote.post_sized_query(Service::UploadPack, server.version, &body)?;
        let framing: Framing = self.fetcher.framing_for(&body)?;
        loop {
            let response = match remote.client.send(&request, self.attempts).await {
                Err(fault) if fault.cause().status().is_some() && !fault.is_transient() => return Ok(None),
                Err(fault) if fault.is_server_failure() && self.attempts.is_exhausted() => {
                    self.attempts.note_progress();
                    return Ok(None);
                }
                response => response?,
            };
            let mut unwanted = PartialPack::new(None);
            let hold = Hold::Probe(Box::new(PackReceiver::holding(&mut unwanted, false)));
            let (reply, result) = Collector::new(framing, hold).read(response, &mut io::sink()).await;
            match reply.refusal().map(|message| self.fetcher.judge(message)).or(result.err()) {
                _ if reply.pack.is_some() => {
                    self.attempts.note_progress();
                    let text = self.fetch.preamble_from_probe(&reply.text.to_vec()?)?;
                    return Ok(Some(Collected::of_text(framing, Spool::holding(text))));
                }
                Some(fault) if fault.is_transient() => remote.client.recover(self.attempts, fault).await?,
                _ => return Ok(None),
            }
        }
    }

    async fn finish(
        self,
        mut resumption: Resumption<'_>,
        reply: &mut Collected,
        passed: Prefix,
        cut: Option<&Fault>,
    ) -> HttpResult<Ending> {
        let Self { fetcher, fetch, body, attempts, git } = self;
        let original = (cut.is_some() || fetch.is_done).then_some(body);
        let mut follow_ups = FollowUps {
            fetcher,
            resumption: &mut resumption,
            attempts,
            original,
            follows_cut: cut.is_some(),
            record: Record::default(),
        };
        if let Some(cut) = cut {
            follow_ups.carry_on_after(cut);
        }
        let mut outcome = follow_ups.until_nothing_is_missing().await;
        if outcome.is_ok() {
            outcome =
                reply.deliver_with(git, |writer| resumption.finish(passed, writer)).map_err(Fault::from);
        }
        match outcome {
            Ok(()) => Ok(Ending::Delivered(resumption.into_partial())),
            // What we could not make sense of would stand in the way of every later run too.
            Err(fault)
                if fault.is(Cause::Permanent)
                    && cut.is_none()
                    && !reply.has_passed_on
                    && resumption.is_stuck() =>
            {
                resumption.partial().discard();
                Ok(Ending::Impossible(fault.into_error()))
            }
            Err(fault) => Err(with_resume_hint(fault, resumption.partial()).map(Error::past_hand_over)),
        }
    }
}

/// With the part emptied, since nothing in it was of use.
fn untouched(resumption: Resumption<'_>) -> Result<Ending, Error> {
    let mut partial = resumption.into_partial();
    partial.truncate(partial.start())?;
    Ok(Ending::Untouched(partial))
}

pub fn with_resume_hint(fault: Fault, partial: &PartialPack) -> Fault {
    if partial.is_kept() { fault.hint(RESUME_HINT) } else { fault }
}
