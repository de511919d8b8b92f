//! Carries out the plan for a push that cannot pass as it is, and learns from each request that fails.

use std::io::{Read, Write};
use std::time::Duration;

use bstr::ByteSlice;
use foldhash::HashSet;

use super::ahead::{Ended, Refusal, Sender};
use super::default_branch::Candidates;
use super::holder::Authorship;
use super::last_request::LastRequest;
use super::ledger::Ledger;
use super::limits::{FEWEST_REFS, STRIKES, first_attempts};
use super::objects::Objects;
use super::plan::{Freedom, Load, NextStep, next_step};
use super::staying::staying;
use super::temporary::TemporaryRefs;
use super::walk::{Needed, Placed};
use crate::base::console;
use crate::base::error::{Context, Error, Result};
use crate::base::progress::{grouped, size};
use crate::base::shutdown::{GracePeriod, halt_if_abandoned};
use crate::base::spool::{READ_BACK, Spool};
use crate::fault::policy::Excess;
use crate::fault::{Attempts, HttpResult};
use crate::git::object::ObjectId;
use crate::push::commands::{Commands, Update};
use crate::push::outcome::{Conclusion, Outcome};
use crate::push::send_pack::{PushRequest, SendPack};
use crate::push::verdict::Verdict;
use crate::settings::push_parts::SMALLEST_PART;
use crate::smart::Remote;
use crate::trace::trace2;

/// A part that had gone out whole when Ctrl-C came may take this long to show in the server's refs.
const TIME_TO_LAND: Duration = Duration::from_millis(500);
/// Each costs an upload, and the search for one ref in thousands takes about twelve.
const MOST_REFUSALS_WHILE_SIFTING: u32 = 40;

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

    /// All but the tips and the newest, which take `room` at most.
    fn oldest_commits(&mut self, needed: &Needed, room: u64) -> Result<Vec<Placed>> {
        let Sender { objects, commands, .. } = &mut self.sender;
        let shallow = commands
            .shallows
            .iter()
            .filter_map(|line| ObjectId::from_hex(line.strip_prefix(b"shallow ")?).ok());
        let commits = needed.commits_by_age(objects, &shallow.collect())?;
        let (mut branches, mut others) = (Vec::new(), Vec::new());
        for update in self.ledger.waiting() {
            let tips = if update.sets_branch() { &mut branches } else { &mut others };
            tips.extend(objects.peel(update.new)?);
        }
        let staying = staying(objects, &commits, &[branches, others], room)?;
        Placed::in_order(
            objects,
            commits.iter().map(|commit| commit.index).filter(|index| !staying.contains(index)),
        )
    }

    /// The ids of the commits in `list`.
    fn commits_in(&self, list: &[Placed]) -> HashSet<ObjectId> {
        let objects = &self.sender.objects;
        let commits = list.iter().filter(|placed| objects.is_commit(placed.index));
        commits.map(|placed| objects.entry(placed.index).id).collect()
    }

    /// A branch whose tip has gone ahead has no new commit for a rule to judge. If `list` has such tips, their
    /// branches become the next batch, whose size this returns.
    fn batch_that_keeps_tips(&mut self, list: &[Placed], needed: &Needed) -> Result<Option<usize>> {
        let going = self.commits_in(list);
        let loses_tip = |update: &Update| update.sets_branch() && going.contains(&update.new);
        // That batch does without the commits that stay here, so the search for one comes to an end.
        let is_smaller = going.len() < needed.commits.len();
        if !(self.may_batch() && is_smaller && self.ledger.waiting().any(loses_tip)) {
            return Ok(None);
        }
        if self.is_default_open()? && !self.ledger.candidates.are_decided_by(loses_tip) {
            return self.batch_of_candidates(loses_tip);
        }
        self.warn_of_oldest(going.len());
        Ok(Some(self.ledger.bring_forward(loses_tip)))
    }

    /// Whether the next request is the first to bring the server a branch.
    fn is_default_open(&self) -> Result<bool> {
        let Sender { server, commands, .. } = &self.sender;
        Ok(self.ledger.left() == commands.updates.len()
            && server.tips(|name| name.starts_with(b"refs/heads/"))?.is_empty())
    }

    /// No branch may land before the candidates for the default. They go by themselves if that spares a tip which
    /// they do not rest on.
    fn batch_of_candidates(&mut self, loses_tip: impl Fn(&Update) -> bool) -> Result<Option<usize>> {
        let candidates = self.ledger.candidates.all().to_vec();
        let tips: Vec<ObjectId> = candidates.iter().map(|update| update.new).collect();
        let below = Needed::of(&mut self.sender.objects, &tips, false)?.commits;
        let below = self.commits_in(&below);
        let spares_tip =
            self.ledger.waiting().any(|update| loses_tip(update) && !below.contains(&update.new));
        Ok(spares_tip.then(|| self.ledger.bring_forward(|update| candidates.contains(&update))))
    }

    fn warn_of_what_goes(&mut self, list: &[Placed]) {
        let going = self.commits_in(list);
        if !going.is_empty() {
            self.warn_of_oldest(going.len());
        }
        let mut unjudged =
            self.ledger.waiting().filter(|update| update.sets_branch() && going.contains(&update.new));
        if let Some(first) = unjudged.next() {
            let others = match unjudged.count() {
                0 => String::new(),
                count => format!(" and of {} more", grouped(count as u64)),
            };
            console::warning(format_args!(
                "the tip of {}{others} goes ahead too, so such rules will find nothing new there",
                first.name.as_bstr()
            ));
        }
    }

    fn warn_of_oldest(&mut self, count: usize) {
        let count = grouped(count as u64);
        self.warn_of_commits_ahead(&format!(
            "the commits do not fit one request, so the oldest {count} go ahead"
        ));
    }

    fn warn_of_commits_ahead(&mut self, what: &str) {
        if !std::mem::replace(&mut self.has_warned_of_commits, true) {
            console::warning(format_args!(
                "{what}; rules that the server has for the new commits of a branch will not see them"
            ));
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

    /// Says whether to go on.
    fn learn_from_whole(&mut self, outcome: Outcome, tried: u64) -> Result<bool> {
        let excess = outcome.excess(self.sender.remote.client.settings.retry.is_on());
        let (length, limits) = (self.length, &mut self.sender.limits);
        if outcome.unmoved() < outcome.refs.len()
            || !excess.is_some_and(|excess| limits.shrink_parts(length, tried, excess))
        {
            // A push too small to divide has had all its retries.
            self.has_spent_retries = length <= SMALLEST_PART;
            return self.learn(outcome, Load { commands: length, ..Load::default() });
        }
        console::warning(format_args!(
            "the push did not pass whole; sending it in parts of {}",
            size(limits.part)
        ));
        if excess == Some(Excess::Bytes) {
            self.was_whole_too_large = true;
        } else {
            self.failures_of_whole = STRIKES;
        }
        self.ledger.record(outcome, true);
        Ok(true)
    }

    /// Takes the outcome of a request with the user's commands, and says whether to go on.
    fn learn(&mut self, outcome: Outcome, load: Load) -> Result<bool> {
        let (count, unmoved, length) = (outcome.refs.len(), outcome.unmoved(), load.total());
        let (refs, may_send_ahead) = (self.may_batch().then_some(count), self.may_send_ahead());
        let may_halve = self.is_harmless_to_halve(load);
        let Sender { limits, remote, objects, .. } = &mut self.sender;
        let excess = outcome.excess(remote.client.settings.retry.is_on()).filter(|_| unmoved > 0);
        let goes_again = match excess {
            None => false,
            // Someone else has moved a ref. Without it, the others might get past a hook that objects to it.
            Some(_) if unmoved < count && !outcome.has(&Verdict::Pushed) => false,
            Some(excess) if unmoved < count => {
                limits.note_partly_applied(count - unmoved);
                refs.is_some() && !limits.is_fixed && excess == Excess::PerhapsBytesOrRefs
            }
            Some(excess) if may_send_ahead => {
                if load.can_lighten() && excess != Excess::Bytes {
                    self.failures_of_whole = STRIKES;
                }
                (load.can_lighten() && limits.shrink_parts(length, length, excess))
                    || limits.shrink_last(length, refs, excess)
                    || (may_halve && limits.shrink_last(length, refs, Excess::PerhapsBytesOrRefs))
            }
            Some(excess) => {
                // With its files in it, a request is far larger than a part that has failed, or than a few commands.
                let may_sift = matches!(self.access, Access::Barred { may_sift: true, .. });
                let is_size_likelier = limits.has_failed_part() || (may_sift && count <= FEWEST_REFS);
                let refs = refs.filter(|_| !(load.can_lighten() && is_size_likelier));
                limits.shrink_last(length, refs, excess) || (may_sift && limits.rule_out(length))
            }
        };
        let is_answered = outcome.result.is_ok() && excess.is_none();
        if is_answered {
            limits.note_passed(length);
        }
        if let (Err(fault), true) = (&outcome.result, goes_again && outcome.has(&Verdict::Pushed)) {
            console::warning(format_args!(
                "{}, but the server's refs show that some of the push has landed",
                fault.summary()
            ));
        }
        let pushed = self.ledger.record(outcome, goes_again);
        if self.ledger.left() > 0 {
            Needed::of(objects, &pushed, false)?
                .indexes()
                .for_each(|index| objects.is_on_server[index] = true);
        }
        Ok(goes_again || is_answered || pushed.len() == count)
    }

    /// After the server has refused a part for the refs of `load`. Returns how many refs to try next.
    fn note_refusal(&mut self, refusal: Refusal, load: Load) -> usize {
        let why = &refusal.why;
        match &mut self.access {
            Access::Sifting { refusals }
                if refusal.is_for_one_ref && *refusals < MOST_REFUSALS_WHILE_SIFTING =>
            {
                *refusals += 1;
                if load.refs > 1 {
                    return load.refs.div_ceil(2);
                }
                let name = self.ledger.reject(0, why.clone()).as_bstr();
                console::warning(format_args!("the server refused a part of {name} ({why})"));
            }
            access => {
                if load.total() < self.sender.limits.too_large {
                    console::warning(format_args!(
                        "the server refused a part of the push ({why}); trying the push whole"
                    ));
                }
                let may_sift = matches!(access, Access::Open)
                    && refusal.is_for_one_ref
                    && load.refs > 1
                    && self.sender.commands.may_go_in_batches();
                *access = Access::Barred { refusal, may_sift };
            }
        }
        usize::MAX
    }

    /// For a push that cannot pass whole either. Says whether its refs are now tried in groups.
    async fn begin_sifting(&mut self) -> HttpResult<bool> {
        if !matches!(self.access, Access::Barred { may_sift: true, .. }) {
            return Ok(false);
        }
        // A server that refuses even an empty part objects to the temporary ref, and not to any of the user's.
        while self.sender.parts_landed == 0 {
            let objects = &mut self.sender.objects;
            let commits = Needed::of(objects, &self.sender.commands.tips(), false)?.commits;
            let authorship = Authorship::of(objects, &commits, 0)?;
            if let Ended::Refused(_) = self.sender.send_ahead(&[], &authorship).await? {
                return Ok(false);
            }
        }
        self.access = Access::Sifting { refusals: 0 };
        Ok(true)
    }

    /// Why nothing is left to try.
    fn dead_end(&self, load: Load) -> Error {
        let Sender { commands, limits, remote, parts_landed, .. } = &self.sender;
        let Access::Barred { refusal: Refusal { why, .. }, .. } = &self.access else {
            let limit = if limits.is_fixed { "http.pushPartSize allows" } else { "the server takes" };
            let (refs, length) =
                (grouped(load.refs as u64), size(load.commands + load.tags - load.tag_messages));
            let error = Error::new(format!(
                "the commands and tags for {refs} refs take {length}, which is more than {limit}"
            ));
            return error.hint(match self.may_batch() {
                true => "have the limit raised",
                false => "a push that is atomic or signed, or has options, cannot go in batches; push fewer refs at a time",
            });
        };
        let error = Error::new(format!(
            "the server refused a part of the push ({why}), and the push did not pass whole"
        ));
        let namespace = &remote.client.settings.push_parts.namespace;
        error.hint(if commands.has_push_options || commands.is_signed {
            "parts carry no push option and no signature, so a rule that needs one refuses them; push less at a time, or have the limit raised".into()
        } else if *parts_landed == 0 {
            format!("parts go to a temporary ref under {namespace}/; if the host does not allow that, name a place that it does in http.pushPartRef. A rule for all refs also judges the made-up commits and paths there")
        } else {
            "the server took other parts, so one of its rules objects to something that is being pushed".into()
        })
    }
}
