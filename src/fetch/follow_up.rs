//! One request for more of a cut pack, and what its outcome means for the next.

use std::io;

use super::collector::{Collected, Collector, Hold};
use super::fetcher::Fetcher;
use super::outage::Outage;
use super::pack_receiver::PackReceiver;
use crate::base::console;
use crate::base::error::{Error, Result};
use crate::base::progress::{grouped, size};
use crate::base::spool::Spool;
use crate::fault::{Attempts, Cause, Fault, HttpResult};
use crate::resume::{NextRequest, Resumption};
use crate::smart::Service;
use crate::trace::trace2;

/// A request up to this size is not what anything on the way objects to.
const SURELY_SMALL: u64 = 1024;

/// The requests that finish one pack.
pub struct FollowUps<'a, 'f> {
    pub fetcher: &'a Fetcher<'a>,
    pub resumption: &'a mut Resumption<'f>,
    pub attempts: &'a mut Attempts,
    /// Git's request, if it is known to bring a pack.
    pub original: Option<&'a Spool>,
    /// Whether the server has answered that request in this run.
    pub follows_cut: bool,
    pub record: Record,
}

#[derive(Default)]
pub struct Record {
    outage: Outage,
    /// Requests in a row that got no reply.
    failures: u32,
    largest_answered: u64,
}

impl FollowUps<'_, '_> {
    pub async fn until_nothing_is_missing(&mut self) -> HttpResult<()> {
        self.record.largest_answered = self.original.map_or(0, Spool::len).max(SURELY_SMALL);
        while let Some(ask) = self.resumption.next_request()? {
            match (ask, self.original) {
                (NextRequest::Original(_), Some(original)) => self.ask(original, false).await?,
                (NextRequest::Pack(body) | NextRequest::Original(body), _) => {
                    self.ask(&Spool::holding(body), false).await?
                }
                (NextRequest::Tags(Some(body)), _) => self.ask(&Spool::holding(body), true).await?,
                (NextRequest::Tags(None), _) => {
                    self.resumption.take_tags(&self.fetcher.server.peeled_tags()?)
                }
            }
        }
        Ok(())
    }

    async fn ask(&mut self, body: &Spool, is_for_tags: bool) -> HttpResult<()> {
        let Fetcher { remote, server, .. } = self.fetcher;
        let request = remote.post_sized_query(Service::UploadPack, server.version, body)?;
        let response = match remote.client.send_without_backoff(&request, self.attempts).await {
            Ok(response) => response,
            Err(fault) => return self.after_no_reply(fault, body.len()).await,
        };
        let receiver = PackReceiver::holding(self.resumption.partial(), remote.shows_progress);
        let collector = Collector::new(self.fetcher.framing_for(body)?, Hold::Everything(Box::new(receiver)));
        let (reply, result) = collector.read(response, &mut io::sink()).await;
        let fault = reply.refusal().map(|message| self.fetcher.judge(message)).or(result.err());
        if !reply.text.is_empty() || reply.refusal().is_some() {
            self.record.largest_answered = self.record.largest_answered.max(body.len());
        }

        if self.keep(&reply, fault.as_ref())? {
            return Ok(());
        }
        match fault {
            None if is_for_tags => Ok(self.resumption.take_tag_listing(reply.text.reader())?),
            None if reply.pack.is_none() => self.refused(Error::new("the server sent no pack").into()),
            None => Ok(()),
            Some(fault) if matches!(fault.cause(), Cause::Reply(_)) && !fault.is_transient() => {
                self.refused(fault)
            }
            Some(fault) if reply.text.is_empty() || fault.is_overload() => {
                self.after_no_reply(fault, body.len()).await
            }
            Some(fault) => remote.client.recover(self.attempts, fault).await,
        }
    }

    /// Keeps the whole objects of a reply, and says whether that was progress.
    fn keep(&mut self, reply: &Collected, cut: Option<&Fault>) -> Result<bool> {
        let Some(pack) = &reply.pack else {
            return Ok(false);
        };
        if !self.resumption.take_pack(pack.start, reply.text.reader(), cut.is_some())? {
            return Ok(false);
        }
        self.record = Record { largest_answered: self.record.largest_answered, ..Record::default() };
        match cut {
            Some(cut) => self.carry_on_after(cut),
            None => self.attempts.note_progress(),
        }
        Ok(true)
    }

    pub fn carry_on_after(&mut self, cut: &Fault) {
        let objects = self.resumption.objects_kept();
        trace2::data("http/resume-cause", cut.summary());
        trace2::data("http/resume-kept-objects", objects);
        let (bytes, objects) = (size(self.resumption.bytes_received()), grouped(objects));
        console::warning(format_args!("connection lost at {bytes}, keeping {objects} objects, resuming"));
        self.fetcher.remote.client.carry_on(self.attempts, cut);
    }

    async fn after_no_reply(&mut self, fault: Fault, request_size: u64) -> HttpResult<()> {
        let remote = self.fetcher.remote;
        if self.resumption.objects_kept() > 0 && self.record.outage.wait_out(remote, &fault).await {
            return Ok(());
        }
        // A limit on a request's size may show as any status, or as a connection that just ends.
        let may_be_too_large = request_size > self.record.largest_answered;
        let shrink = |resumption: &mut Resumption<'_>| {
            may_be_too_large && resumption.shrink_requests(request_size as usize)
        };
        if !fault.is_transient() {
            return match fault.cause().status() {
                Some(_) if shrink(self.resumption) => Ok(()),
                Some(_) => self.refused(fault),
                None => Err(fault),
            };
        }

        let is_about_this_request = fault.may_depend_on_request();
        self.record.failures += u32::from(is_about_this_request);
        let by_chance = remote.client.settings.retry.max_retries.min(2);
        let is_repeated = is_about_this_request && self.record.failures > by_chance;
        let is_smaller = is_repeated && shrink(self.resumption);
        let may_be_too_much = fault.is_overload() || (is_repeated && fault.may_be_overload());
        let is_less = may_be_too_much && self.resumption.ask_for_less();
        // An easier request is a new one, with a budget of its own.
        if is_smaller || is_less {
            self.attempts.note_progress();
        }
        // Some servers answer a request that they do not like by crashing. And a kept part must not be
        // what stops every later run, so git's own request gets its turn.
        let may_be_refusal = fault.may_be_crash() || (is_about_this_request && !self.follows_cut);
        match remote.client.recover(self.attempts, fault).await {
            Err(fault) if self.attempts.is_exhausted() && may_be_refusal => self.refused(fault),
            outcome => outcome,
        }
    }

    fn refused(&mut self, fault: Fault) -> HttpResult<()> {
        self.attempts.note_progress();
        self.record.failures = 0;
        self.resumption.ask_another_way(fault.clone().into_error()).map_err(|_| fault)
    }
}
