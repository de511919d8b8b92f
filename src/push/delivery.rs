//! Gets one push request to the server, and finds out what became of it when the reply does not say.

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use super::commands::{Commands, Update};
use super::outcome::{Outcome, RefOutcome};
use super::remote_refs::RemoteRefs;
use super::report::{Report, ReportReader};
use super::verdict::{Evidence, LastTry, Verdict, names_a_rule, verdict};
use crate::base::error::{Error, Result};
use crate::base::spool::Spool;
use crate::fault::policy::{Server, Step};
use crate::fault::{Attempts, Fault, HttpResult};
use crate::git::pktline::FLUSH;
use crate::http::{Purpose, Request};
use crate::smart::{Remote, Service};
use crate::trace::trace2;
use crate::transport::Upload;

/// With no retry to follow, a longer `Retry-After` is not waited out just to look at the refs.
const LONGEST_WAIT_TO_LOOK: Duration = Duration::from_secs(10);

pub struct Delivery<'a> {
    pub remote: &'a mut Remote,
    pub version: u8,
    pub commands: &'a Commands,
    pub upload: Arc<Upload>,
    pub attempts: &'a mut Attempts,
    /// The fault of an earlier request with the same updates, which may yet be processed.
    pub doubt: Option<Fault>,
    /// Whether the updates will go again in smaller requests after a cut, even with retries off.
    pub may_shrink: bool,
}

impl<'a> Delivery<'a> {
    /// The server's messages go to `send_pack` if there is one.
    pub async fn run(mut self, mut send_pack: Option<&mut (dyn Write + 'static)>) -> Outcome {
        if let Some(fault) = self.doubt.clone() {
            match self.look(Server::Done).await {
                Ok(remote_refs) if remote_refs.is_unchanged() => {}
                other => return self.conclude(Err(fault), Some(other)),
            }
        }
        let request = match self.prepare().await {
            Ok(request) => request,
            Err(fault) => return self.conclude(Err(fault), None),
        };
        let mut follows_doubt = self.doubt.is_some();
        loop {
            let client = &self.remote.client;
            let fault = match client.send(&request, self.attempts).await {
                Err(fault) => fault,
                Ok(response) => {
                    let messages = send_pack.as_mut().map(|send_pack| &mut **send_pack as &mut dyn Write);
                    let reader = ReportReader::new(self.commands, &self.upload, messages);
                    match reader.read(response, &client.settings.retry_on).await {
                        Ok(report) => return self.take_report(report, follows_doubt).await,
                        Err(fault) => match client.recover_write(self.attempts, fault).await {
                            Ok(()) => continue,
                            Err(fault) => fault,
                        },
                    }
                }
            };
            let server = match client.next_step(&fault, self.attempts, false) {
                Step::LookFirst(server) => server,
                _ if follows_doubt => {
                    let remote_refs = self.last_look(&fault, Server::Done).await;
                    return self.conclude(Err(fault), Some(remote_refs));
                }
                _ => return self.conclude(Err(fault), None),
            };
            follows_doubt = true;
            if let Some((fault, remote_refs)) = self.inquire(fault, server).await {
                return self.conclude(Err(fault), Some(remote_refs));
            }
            trace2::data("http/push-outcome", "unchanged");
        }
    }

    async fn prepare(&self) -> HttpResult<Request> {
        let Remote { client, url, .. } = &*self.remote;
        // Before a large upload, an empty push gets any challenge out of the way.
        if self.upload.length().is_none() && !client.logins.at(url).is_proven() {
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

    /// After a try that may have been processed. `None` means that the push is to be sent again.
    async fn inquire(&mut self, fault: Fault, server: Server) -> Option<(Fault, Result<RemoteRefs<'a>>)> {
        let obstacle = match (self.commands.risk_of_repeating(), self.upload.check_repeatable()) {
            (Some(risk), _) => Some(format!("the push is not sent again, since it could act twice: {risk}")),
            (None, Err(why)) => Some(why.to_string()),
            (None, Ok(())) => None,
        };
        // The wait comes before the look, which gives the server time to finish.
        let permission = match obstacle {
            Some(why) => Err(fault.clone().hint(why)),
            None => self.remote.client.recover(self.attempts, fault.clone()).await,
        };
        if let Err(fault) = permission {
            let remote_refs = self.last_look(&fault, server).await;
            return Some((fault, remote_refs));
        }
        // Some faults earn another try even with retries off, and that must not overtake the first.
        match self.look(server).await {
            Ok(remote_refs) if remote_refs.is_unchanged() => None,
            other => Some((fault, other)),
        }
    }

    /// After a fault that is not retried, so that nothing has been done about it yet.
    async fn last_look(&mut self, fault: &Fault, server: Server) -> Result<RemoteRefs<'a>> {
        self.remote.client.distrust_connections(fault);
        let wait = fault.retry_after.unwrap_or_default();
        if wait > LONGEST_WAIT_TO_LOOK {
            return Err(Error::new("the server asked us to stay away"));
        }
        tokio::time::sleep(wait).await;
        let may_go_again = self.remote.client.settings.retry.is_on() || (self.may_shrink && fault.is_cut());
        self.look(if may_go_again { server } else { Server::Done }).await
    }

    async fn look(&mut self, server: Server) -> Result<RemoteRefs<'a>> {
        RemoteRefs::watch(self.remote, &self.commands.updates, server, |_| !self.commands.is_harmless_twice)
            .await
    }

    async fn take_report(mut self, report: Report, follows_doubt: bool) -> Outcome {
        let updates = &self.commands.updates;
        if !follows_doubt || updates.iter().all(|update| report.on(&update.name) == LastTry::Accepted) {
            return self.conclude(Ok(report), None);
        }
        // The earlier try may have landed after all, which makes the server reject this one.
        let may_have_landed = |update: &Update| match report.on(&update.name) {
            LastTry::Accepted => false,
            LastTry::Rejected(why) => !names_a_rule(&why),
            _ => true,
        };
        let server =
            if self.remote.client.settings.retry.is_on() { Server::MayBeAtWork } else { Server::Done };
        let remote_refs = RemoteRefs::watch(self.remote, updates, server, may_have_landed).await;
        self.conclude(Ok(report), Some(remote_refs))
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
        Outcome { refs, result, inquiry: remote_refs.map(|found| found.map(drop)), sent }
    }
}
