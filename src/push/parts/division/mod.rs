//! Carries out the plan for a push that cannot pass as it is.

mod commits_ahead;
mod learning;

use std::io::{Read, Write};
use std::time::Duration;

use super::ahead::{Ended, Refusal, Sender};
use super::default_branch::Candidates;
use super::holder::Authorship;
use super::last_request::LastRequest;
use super::ledger::Ledger;
use super::limits::first_attempts;
use super::objects::Objects;
use super::plan::{Freedom, Load, NextStep, next_step};
use super::temporary::TemporaryRefs;
use super::walk::{Needed, Placed};
use crate::base::console;
use crate::base::error::{Context, Result};
use crate::base::shutdown::{GracePeriod, halt_if_abandoned};
use crate::base::spool::{READ_BACK, Spool};
use crate::fault::{Attempts, HttpResult};
use crate::push::commands::Commands;
use crate::push::outcome::{Conclusion, Outcome};
use crate::push::send_pack::{PushRequest, SendPack};
use crate::smart::Remote;
use crate::trace::trace2;

/// A part that had gone out whole when Ctrl-C came may take this long to show in the server's refs.
const TIME_TO_LAND: Duration = Duration::from_millis(500);

/// One round's push, from send-pack's request to a verdict for each ref.
pub struct Division<'a> {
    sender: Sender<'a>,
    ledger: Ledger<'a>,
    push_request: PushRequest<'a>,
    /// The request before its pack, as send-pack wrote it.
    start: Vec<u8>,
    length: u64,
    access: Access,
    may_lighten_tags: bool,
    /// Whether a request with the user's commands has used up its retries, and none has passed since.
    has_spent_retries: bool,
    /// The tries that the whole push has had, which count against it if it goes whole again.
    failures_of_whole: u32,
    /// Set from a refusal of the whole push for its size, until we have weighed that push ourselves.
    was_whole_too_large: bool,
    has_warned_of_commits: bool,
    has_warned_of_batches: bool,
    /// Whether a request with the user's commands is under way.
    is_sending: bool,
}

/// What the server does with parts.
enum Access {
    Open,
    /// It has refused one, so the push is tried whole. If that fails and the refusal may be about some refs
    /// only, the refs are sifted next.
    Barred {
        refusal: Refusal,
        may_sift: bool,
    },
    /// The refs are tried in groups, to find those whose parts are refused, so that the others can land.
    Sifting {
        refusals: u32,
    },
}

impl<'a> Division<'a> {
    /// Whether less might pass, after the whole push has ended in `outcome`.
    pub fn may_help(remote: &Remote, outcome: &Outcome) -> bool {
        outcome.excess(remote.client.settings.retry.is_on()).is_some() && outcome.unmoved() > 0
    }

    /// `request` is all that send-pack wrote, and `commands` are its own.
    /// This indexes the whole pack, and starts `git cat-file`.
    pub fn new(
        remote: &'a mut Remote,
        push_request: PushRequest<'a>,
        temporary: &'a mut TemporaryRefs,
        commands: &'a Commands,
        request: Spool,
    ) -> Result<Self> {
        let (mut start, length, server) = (Vec::new(), request.len(), push_request.server);
        request.reader().take(commands.length).read_to_end(&mut start).context(READ_BACK)?;
        let objects = Objects::read(request, commands.length, server)?;
        // A branch cannot point to a tag.
        let may_lighten_tags = objects.takes_thin && !temporary.are_branches();
        let candidates = Candidates::of(&commands.updates, &objects.repository)?;
        Ok(Self {
            sender: Sender::new(remote, server, temporary, commands, objects),
            ledger: Ledger::new(&commands.updates, candidates),
            push_request,
            start,
            length,
            access: Access::Open,
            may_lighten_tags,
            has_spent_retries: false,
            failures_of_whole: 0,
            was_whole_too_large: false,
            has_warned_of_commits: false,
            has_warned_of_batches: false,
            is_sending: false,
        })
    }

    /// `whole` is how the request has fared as it is, and how much of it was tried. The server's messages on the
    /// user's commands go to `send_pack`.
    /// After Ctrl-C it never returns. It removes the temporary refs, unless a request with the user's commands is
    /// under way, and the process then ends.
    pub async fn run(
        mut self,
        whole: Option<(Outcome, u64)>,
        send_pack: &mut (dyn Write + 'static),
    ) -> Conclusion {
        let grace_period = GracePeriod::begin();
        let obstacle = tokio::select! {
            result = self.send_all(whole, send_pack) => result.err(),
            () = grace_period.interruption() => None,
        };
        if grace_period.is_interrupted() {
            let Sender { remote, server, temporary, .. } = &mut self.sender;
            if self.is_sending {
                temporary.keep(remote);
            } else {
                tokio::time::sleep(TIME_TO_LAND).await;
                temporary.remove_those_in_use(remote, server).await;
            }
        }
        drop(grace_period);
        self.ledger.conclude(obstacle)
    }

    async fn send_all(
        &mut self,
        whole: Option<(Outcome, u64)>,
        send_pack: &mut (dyn Write + 'static),
    ) -> HttpResult<()> {
        if let Some((outcome, tried)) = whole
            && !self.learn_from_whole(outcome, tried)?
        {
            return Ok(());
        }
        self.build_on_earlier_runs()?;
        let (mut count, mut is_brought_forward) = (usize::MAX, false);
        while self.ledger.left() > 0 {
            count = count.min(self.ledger.left()).min(self.sender.limits.most_refs);
            let request = self.next_request(count)?;
            let load = request.load;
            // The same objects may weigh a little less in a pack of our writing.
            if std::mem::take(&mut self.was_whole_too_large) && load.total() > self.length - self.length / 16
            {
                self.sender.limits.rule_out(load.total());
                self.sender.limits.note_size_test(load.total().min(self.length), false);
            }
            let freedom = Freedom { may_batch: self.may_batch(), may_send_ahead: self.may_send_ahead() };
            match next_step(load, &self.sender.limits, freedom) {
                NextStep::Send => {
                    let outcome = self.send(request, send_pack).await?;
                    if !self.learn(outcome, load)? {
                        return self.may_send_ahead().then_some(()).ok_or_else(|| self.dead_end(load).into());
                    }
                    count = if std::mem::take(&mut is_brought_forward) { usize::MAX } else { load.refs * 2 };
                }
                NextStep::Split => count = self.ledger.halve(count),
                NextStep::GiveUp if self.begin_sifting().await? => {}
                NextStep::GiveUp => return Err(self.dead_end(load).into()),
                NextStep::CommitsAhead(_) if self.needs_size_test(load) => {
                    self.sender.test_size(load.total(), &request.needed.commits).await?
                }
                step => {
                    let list = self.list_for(step, &request)?;
                    if let Some(fewer) = self.batch_that_keeps_tips(&list, &request.needed)? {
                        (count, is_brought_forward) = (fewer, true);
                        continue;
                    }
                    match self.send_ahead(&list, &request.needed).await? {
                        Ended::Landed | Ended::Changed => {}
                        Ended::Refused(_) if step == NextStep::TagMessagesAhead => {
                            self.may_lighten_tags = false
                        }
                        Ended::Refused(refusal) => count = self.note_refusal(refusal, load),
                    }
                }
            }
        }
        Ok(())
    }

    /// A slow hook looks like a limit on size, and sending commits ahead would hide them from that very hook.
    fn needs_size_test(&self, load: Load) -> bool {
        !self.sender.limits.is_fixed && load.total() < self.sender.limits.surely_too_large
    }

    fn may_batch(&self) -> bool {
        self.sender.commands.may_go_in_batches()
    }

    fn may_send_ahead(&self) -> bool {
        !matches!(self.access, Access::Barred { .. })
    }

    fn build_on_earlier_runs(&mut self) -> Result<()> {
        let earlier = self.sender.note_what_refs_hold()?;
        if !earlier.is_empty() && !self.sender.temporary.has_been_used() {
            console::warning("building on the parts that an earlier run has pushed");
        }
        if earlier.into_iter().any(|index| self.sender.objects.is_commit(index)) {
            self.warn_of_commits_ahead("some of the commits have gone ahead already");
        }
        Ok(())
    }

    fn next_request(&mut self, count: usize) -> Result<LastRequest> {
        let Commands { shallows, capabilities, .. } = self.sender.commands;
        let (commands, start) = match self.ledger.next_batch(count) {
            None => (Commands::parse(&self.start)?, self.start.clone()),
            Some(batch) => Commands::encode(shallows, &batch, capabilities)?,
        };
        LastRequest::new(&mut self.sender, commands, start, self.may_lighten_tags)
    }

    async fn send_ahead(&mut self, list: &[Placed], needed: &Needed) -> HttpResult<Ended> {
        let refused = |why: &str| Ok(Ended::Refused(Refusal { why: why.into(), is_for_one_ref: false }));
        if !self.sender.server.has_capability("delete-refs") {
            return refused("it could not delete a temporary ref");
        }
        if self.sender.temporary.would_block(self.sender.commands) {
            return refused("it cannot have a temporary ref below a ref that is being pushed");
        }
        if self.sender.check_each_fits(needed.indexes())? {
            return Ok(Ended::Changed);
        }
        let authorship =
            Authorship::of(&mut self.sender.objects, &needed.commits, self.sender.limits.part / 16)?;
        self.warn_of_what_goes(list);
        self.sender.send_ahead(list, &authorship).await
    }

    /// What `step` sends ahead.
    fn list_for(&mut self, step: NextStep, request: &LastRequest) -> Result<Vec<Placed>> {
        match step {
            NextStep::TagMessagesAhead => Ok(request.heavy_tags.clone()),
            NextStep::CommitsAhead(room) => self.oldest_commits(&request.needed, room),
            _ => Ok(request.needed.files.clone()),
        }
    }

    async fn send(
        &mut self,
        mut request: LastRequest,
        send_pack: &mut (dyn Write + 'static),
    ) -> HttpResult<Outcome> {
        let load = request.load;
        if request.commands.is_signed && self.sender.parts_landed > 0 {
            request.start =
                SendPack::sign_again(self.sender.remote, self.push_request, &request.commands).await?;
        }
        self.announce_batch(load.refs);
        let mut attempts = self.attempts_for(load);
        halt_if_abandoned().await;
        self.is_sending = true;
        let outcome =
            request.send(&mut self.sender, &mut attempts, self.ledger.doubt(load.refs), send_pack).await?;
        self.is_sending = false;
        self.has_spent_retries =
            outcome.result.is_err() && (self.has_spent_retries || attempts.is_exhausted());
        Ok(outcome)
    }

    /// A first batch and commits ahead change what the server's rules see, so every retry is spent before them.
    fn attempts_for(&mut self, load: Load) -> Attempts {
        let limits = &self.sender.limits;
        if load.can_lighten() && self.may_send_ahead() {
            limits.attempts(load.total(), true)
        } else if self.has_spent_retries || self.is_harmless_to_halve(load) {
            first_attempts(!limits.is_fixed, None)
        } else if self.may_send_ahead() {
            Attempts::new()
        } else if load.can_lighten() && limits.has_failed_part() {
            Attempts::with_strikes(1)
        } else {
            Attempts::after_failures(std::mem::take(&mut self.failures_of_whole))
        }
    }

    /// Whether the refs go in batches already, and a smaller one is likely to be enough.
    fn is_harmless_to_halve(&self, load: Load) -> bool {
        self.has_warned_of_batches
            && self.may_send_ahead()
            && load.refs > 1
            && load.commits < load.total() / 4
    }

    fn announce_batch(&mut self, count: usize) {
        let (remote, total) = (&self.sender.remote, self.sender.commands.updates.len());
        if count == total {
            return;
        }
        remote.client.note_prolonged();
        trace2::data("http/push-batch-refs", count);
        if !std::mem::replace(&mut self.has_warned_of_batches, true) {
            console::warning(
                "the refs cannot pass together, so they go in batches, which the server judges one by one",
            );
        }
        if remote.verbosity > 0 {
            let done = total - self.ledger.left();
            console::line(format_args!("Pushing refs {} to {} of {total}", done + 1, done + count));
        }
    }
}
