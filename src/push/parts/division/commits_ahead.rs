//! Commits that do not fit one request: which go ahead, which branches land first to keep their tips, and the warnings.

use bstr::ByteSlice;
use foldhash::HashSet;

use super::Division;
use crate::base::console;
use crate::base::error::Result;
use crate::base::progress::grouped;
use crate::git::object::ObjectId;
use crate::push::commands::Update;
use crate::push::parts::ahead::Sender;
use crate::push::parts::staying::staying;
use crate::push::parts::walk::{Needed, Placed};

impl Division<'_> {
    /// All but the tips and the newest, which take `room` at most.
    pub(super) fn oldest_commits(&mut self, needed: &Needed, room: u64) -> Result<Vec<Placed>> {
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
    pub(super) fn batch_that_keeps_tips(
        &mut self,
        list: &[Placed],
        needed: &Needed,
    ) -> Result<Option<usize>> {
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

    pub(super) fn warn_of_what_goes(&mut self, list: &[Placed]) {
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

    pub(super) fn warn_of_commits_ahead(&mut self, what: &str) {
        if !std::mem::replace(&mut self.has_warned_of_commits, true) {
            console::warning(format_args!(
                "{what}; rules that the server has for the new commits of a branch will not see them"
            ));
        }
    }
}
