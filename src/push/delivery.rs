//! Gets one push request to the server, and finds out what became of it. It is the driver of `machine.rs`.

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use super::commands::{Commands, Update};
use super::machine::{Inquiry, PushAction, PushEvent, PushMachine};
use super::outcome::{Outcome, RefOutcome};
use super::remote_refs::RemoteRefs;
use super::report::{Report, ReportReader};
use super::verdict::{Evidence, LastTry, Verdict, names_a_rule, verdict};
use crate::base::error::{Error, Result};
use crate::base::spool::Spool;
use crate::base::{deadline, tally};
use crate::fault::policy::Server;
use crate::fault::{Attempts, Fault, HttpResult};
use crate::git::pktline::FLUSH;
use crate::http::{Purpose, Request};
use crate::smart::{Remote, Service};
use crate::trace::trace2;
use crate::transport::Upload;

/// One request of a push, through all its tries.
pub struct Delivery<'a> {
    pub remote: &'a mut Remote,
    /// Of git's protocol.
    pub version: u8,
    pub commands: &'a Commands,
    /// The whole request, which begins with `commands`.
    pub upload: Arc<Upload>,
    pub attempts: &'a mut Attempts,
    /// The fault of an earlier request with the same updates, which may yet be processed.
    pub doubt: Option<Fault>,
    /// Whether the updates will go again in smaller requests after a cut, even with retries off.
    pub may_shrink: bool,
}

impl<'a> Delivery<'a> {
    /// The server's messages go to `send_pack` if there is one.
    /// It may wait between tries and watch the server's refs, with warnings. The outcome itself is not printed.
    pub async fn run(mut self, mut send_pack: Option<&mut (dyn Write + 'static)>) -> Outcome {
        let has_retries = self.remote.client.settings.retry.is_on();
        let (mut machine, mut action) = PushMachine::start(has_retries, self.may_shrink, self.doubt.take());
        let (mut request, mut report, mut remote_refs) = (None, None, None);
        loop {
            let mut looked = |found: Result<RemoteRefs<'a>>| {
                let found = remote_refs.insert(found);
                PushEvent::Looked { is_unchanged: found.as_ref().is_ok_and(RemoteRefs::is_unchanged) }
            };
            let event = match action {
                PushAction::Send => self.send(&mut request, &mut report, send_pack.as_deref_mut()).await,
                PushAction::Wait(fault) => {
                    let waited = self.remote.client.recover(self.attempts, fault).await;
                    waited.map_or_else(PushEvent::GaveUp, |()| PushEvent::Waited)
                }
                PushAction::Look(server) => looked(self.look(server).await),
                PushAction::LastLook(server, fault) => {
                    self.remote.client.distrust_connections(&fault);
                    looked(self.look_after(fault.retry_after.unwrap_or_default(), server).await)
                }
                PushAction::LookBehindReport(server) => {
                    looked(self.look_behind(report.as_ref(), server).await)
                }
                PushAction::Conclude(fault, inquiry) => {
                    let result = match (fault, report) {
                        (None, Some(report)) => Ok(report),
                        (fault, _) => {
                            Err(fault.unwrap_or_else(|| Error::new("the server sent no report").into()))
                        }
                    };
                    let remote_refs = match inquiry {
                        Inquiry::Needless => None,
                        Inquiry::Made => remote_refs,
                        Inquiry::Forgone => Some(Err(Error::new("the server asked us to stay away"))),
                    };
                    return self.conclude(result, remote_refs);
                }
            };
            action = machine.step(event);
        }
    }

    /// `request` is kept from one call to the next, and `report` gets the server's.
    async fn send(
        &mut self,
        request: &mut Option<Request>,
        report: &mut Option<Report>,
        mut send_pack: Option<&mut (dyn Write + 'static)>,
    ) -> PushEvent {
        let request = match request {
            Some(request) => {
                trace2::data("http/push-outcome", "unchanged");
                request
            }
            None => match self.prepare().await {
                Ok(prepared) => request.insert(prepared),
                Err(fault) => return PushEvent::Unsent(fault),
            },
        };
        let client = &self.remote.client;
        tally::update(|tally| tally.has_unsettled_push |= !self.commands.is_harmless_twice);
        let fault = loop {
            let response = match client.send(request, self.attempts).await {
                Ok(response) => response,
                Err(fault) => break fault,
            };
            let messages = send_pack.as_mut().map(|send_pack| &mut **send_pack as &mut dyn Write);
            let reader = ReportReader::new(self.commands, &self.upload, messages);
            match reader.read(response, &client.settings.retry_on).await {
                Ok(read) => {
                    let accepts_all =
                        self.commands.updates.iter().all(|update| read.on(&update.name) == LastTry::Accepted);
                    *report = Some(read);
                    return PushEvent::Reported { accepts_all };
                }
                Err(fault) => {
                    if let Err(fault) = client.recover_write(self.attempts, fault).await {
                        break fault;
                    }
                }
            }
        };
        let risk = self.commands.risk_of_repeating();
        let obstacle =
            risk.map(|risk| format!("the push is not sent again, since it could act twice: {risk}"));
        PushEvent::Failed {
            fault,
            obstacle: obstacle.or_else(|| Some(self.upload.check_repeatable().err()?.to_string())),
        }
    }

    async fn prepare(&self) -> HttpResult<Request> {
        let Remote { client, url, .. } = &*self.remote;
        // Before a large upload, an empty push gets any challenge out of the way.
        let is_large = self.upload.length().is_none() || self.upload.is_tentative();
        if is_large && !client.logins.at(url).is_proven() {
            let empty = Upload::sized(Spool::holding(FLUSH.to_vec()));
            let probe = self.remote.post(Service::ReceivePack, self.version, Purpose::Read, empty)?;
            client.send(&probe, &mut Attempts::new()).await?.finish().await;
        }
        // A kept connection that has gone stale would leave this push in doubt for good.
        if self.commands.risk_of_repeating().is_some() {
            client.connections.hang_up();
        }
        Ok(self.remote.post(Service::ReceivePack, self.version, Purpose::Write, self.upload.clone())?)
    }

    async fn look(&mut self, server: Server) -> Result<RemoteRefs<'a>> {
        RemoteRefs::watch(self.remote, &self.commands.updates, server, |_| !self.commands.is_harmless_twice)
            .await
    }

    async fn look_after(&mut self, wait: Duration, server: Server) -> Result<RemoteRefs<'a>> {
        deadline::check_wait(wait, "to list the server's refs")?;
        tally::waiting(tokio::time::sleep(wait)).await;
        self.look(server).await
    }

    async fn look_behind(&mut self, report: Option<&Report>, server: Server) -> Result<RemoteRefs<'a>> {
        let may_have_landed = |update: &Update| match report.map(|report| report.on(&update.name)) {
            Some(LastTry::Accepted) => false,
            Some(LastTry::Rejected(why)) => !names_a_rule(&why),
            _ => true,
        };
        RemoteRefs::watch(self.remote, &self.commands.updates, server, may_have_landed).await
    }

    /// `remote_refs` is the last look at the refs, if any try may have been processed.
    fn conclude(
        &mut self,
        result: HttpResult<Report>,
        remote_refs: Option<Result<RemoteRefs<'_>>>,
    ) -> Outcome {
        let sent = self.upload.sent();
        let judge = |(index, update): (usize, &Update)| {
            let last_try = match &result {
                Ok(report) => report.on(&update.name),
                Err(fault) if remote_refs.is_none() => {
                    LastTry::Unprocessed(fault.summary_of_push(sent).into())
                }
                Err(_) => LastTry::Nothing,
            };
            let listed = remote_refs.as_ref().and_then(|found| Some(found.as_ref().ok()?.of(index)));
            verdict(update, Evidence { last_try, follows_doubt: remote_refs.is_some(), listed })
        };
        let is_repeatable = self.commands.risk_of_repeating().is_none();
        let conclude = |(index, update): (usize, &Update)| {
            let verdict = judge((index, update));
            let is_unmoved = |found: &Result<RemoteRefs<'_>>| {
                found.as_ref().is_ok_and(|found| found.of(index) == update.old)
            };
            let may_go_again = verdict != Verdict::Pushed
                && remote_refs.as_ref().is_none_or(|found| is_repeatable && is_unmoved(found));
            RefOutcome { name: update.name.clone(), verdict, may_go_again }
        };
        let refs = self.commands.updates.iter().enumerate().map(conclude).collect();
        let mut outcome = Outcome { refs, result, inquiry: remote_refs.map(|found| found.map(drop)), sent };
        outcome.sent = self.upload.length_if_held_back().filter(|_| outcome.is_too_large()).unwrap_or(sent);
        outcome
    }
}
