//! What follows from a request that has failed, or a part that was refused.

use bstr::ByteSlice;

use super::{Access, Division};
use crate::base::console;
use crate::base::error::{Error, Result};
use crate::base::progress::{grouped, size};
use crate::fault::HttpResult;
use crate::fault::policy::Excess;
use crate::push::outcome::Outcome;
use crate::push::parts::ahead::{Ended, Refusal, Sender};
use crate::push::parts::holder::Authorship;
use crate::push::parts::limits::{FEWEST_REFS, STRIKES};
use crate::push::parts::plan::Load;
use crate::push::parts::walk::Needed;
use crate::push::verdict::Verdict;
use crate::settings::push_parts::SMALLEST_PART;

/// Each costs an upload, and the search for one ref in thousands takes about twelve.
const MOST_REFUSALS_WHILE_SIFTING: u32 = 40;
const NO_BATCHES: &str =
    "a push that is atomic or signed, or has options, cannot go in batches; push fewer refs at a time";

impl Division<'_> {
    /// Says whether to go on.
    pub(super) fn learn_from_whole(&mut self, outcome: Outcome, tried: u64) -> Result<bool> {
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
    pub(super) fn learn(&mut self, outcome: Outcome, load: Load) -> Result<bool> {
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
        if !goes_again && refs.is_none() && count > FEWEST_REFS && excess == Some(Excess::PerhapsBytesOrRefs)
        {
            console::hint(format_args!("if the host fails on so many refs: {NO_BATCHES}"));
        }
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
    pub(super) fn note_refusal(&mut self, refusal: Refusal, load: Load) -> usize {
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
    pub(super) async fn begin_sifting(&mut self) -> HttpResult<bool> {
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
    pub(super) fn dead_end(&self, load: Load) -> Error {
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
                false => NO_BATCHES,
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
