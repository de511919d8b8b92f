//! Where each ref of a divided push stands: waiting for its turn, in doubt, or with its verdict.

use bstr::{BString, ByteSlice};
use foldhash::HashSet;

use super::default_branch::Candidates;
use crate::fault::Fault;
use crate::git::object::ObjectId;
use crate::push::commands::Update;
use crate::push::outcome::{Conclusion, Outcome};
use crate::push::verdict::Verdict;

/// A request always has the first of the updates that are left.
pub struct Ledger<'a> {
    updates: &'a [Update],
    pub candidates: Candidates<'a>,
    /// The places of the updates that have no verdict yet.
    left: Vec<usize>,
    is_in_batch_order: bool,
    verdicts: Vec<Option<Verdict>>,
    /// For each update, the fault of a request with it that may yet be processed.
    doubts: Vec<Option<Fault>>,
    outcomes: Vec<Outcome>,
}

impl<'a> Ledger<'a> {
    pub fn new(updates: &'a [Update], candidates: Candidates<'a>) -> Self {
        let count = updates.len();
        Self {
            updates,
            candidates,
            left: (0..count).collect(),
            is_in_batch_order: false,
            verdicts: vec![None; count],
            doubts: vec![None; count],
            outcomes: Vec::new(),
        }
    }

    /// How many updates have no verdict yet.
    pub fn left(&self) -> usize {
        self.left.len()
    }

    /// The next `count` updates. `None` stands for all of them, in git's order.
    /// `count` must not exceed [`Self::left`]. This orders those that are left, for the calls that follow.
    pub fn next_batch(&mut self, count: usize) -> Option<Vec<Update>> {
        if count == self.updates.len() {
            self.left.sort_unstable();
            self.is_in_batch_order = false;
            return None;
        }
        self.put_in_batch_order();
        Some(self.waiting().take(count).cloned().collect())
    }

    fn put_in_batch_order(&mut self) {
        if !std::mem::replace(&mut self.is_in_batch_order, true) {
            order_for_batches(&mut self.left, self.updates, |update| self.candidates.contains(update));
        }
    }

    /// Half of a batch of `count`, but with all the candidates for the default branch, unless it has nothing else.
    pub fn halve(&mut self, count: usize) -> usize {
        self.put_in_batch_order();
        let together = self.waiting().take_while(|update| self.candidates.contains(update)).count();
        count.div_ceil(2).max(if together < count { together } else { 0 })
    }

    /// The updates that have no verdict yet.
    pub fn waiting(&self) -> impl Iterator<Item = &'a Update> {
        self.left.iter().map(|index| &self.updates[*index])
    }

    /// Makes the chosen updates the next, and returns the size of the batch that has them.
    pub fn bring_forward(&mut self, is_chosen: impl Fn(&Update) -> bool) -> usize {
        self.put_in_batch_order();
        // These make way for new names.
        let deletions = self.waiting().take_while(|update| update.new.is_null()).count();
        self.left[deletions..].sort_by_key(|index| !is_chosen(&self.updates[*index]));
        deletions + self.waiting().skip(deletions).take_while(|update| is_chosen(update)).count()
    }

    /// The fault that has left any of the next `count` updates in doubt.
    pub fn doubt(&self, count: usize) -> Option<Fault> {
        self.left[..count].iter().find_map(|index| self.doubts[*index].clone())
    }

    /// Gives each ref of `outcome` its verdict, but for those that may go again if `goes_again`. Returns the new
    /// values of those that were pushed.
    /// `outcome` must be the latest batch's. If the server has refused that as one, all that are left are given up.
    pub fn record(&mut self, outcome: Outcome, goes_again: bool) -> Vec<ObjectId> {
        let mut pushed = Vec::new();
        for (&index, one) in self.left.iter().zip(&outcome.refs) {
            if !(goes_again && one.may_go_again) {
                pushed.extend((one.verdict == Verdict::Pushed).then_some(self.updates[index].new));
                self.verdicts[index] = Some(one.verdict.clone());
            } else if let (Some(_), Err(fault)) = (&outcome.inquiry, &outcome.result) {
                self.doubts[index] = Some(fault.clone());
            }
        }
        self.left.retain(|index| self.verdicts[*index].is_none());
        // The rest would have been refused with these, had they come together.
        while let Some(why) = outcome.refusal_of_all().filter(|_| !self.left.is_empty()) {
            self.reject(self.left.len() - 1, why.clone());
        }
        self.outcomes.extend((!goes_again).then_some(outcome));
        pushed
    }

    /// Gives up the update at `position` among those left, which is not sent, and returns its ref's name.
    /// One that an earlier request has left in doubt becomes unknown instead.
    pub fn reject(&mut self, position: usize, why: BString) -> &'a [u8] {
        let index = self.left.remove(position);
        self.verdicts[index] =
            Some(if self.doubts[index].is_some() { Verdict::Unknown } else { Verdict::Rejected(why) });
        &self.updates[index].name
    }

    /// `obstacle` is why any updates are left, unless the last outcome shows that.
    pub fn conclude(mut self, obstacle: Option<Fault>) -> Conclusion {
        let why = if obstacle.is_some() { "its parts could not be sent" } else { "an earlier batch failed" };
        while !self.left.is_empty() {
            self.reject(self.left.len() - 1, why.into());
        }
        Conclusion {
            verdicts: self.verdicts.into_iter().flatten().collect(),
            outcomes: self.outcomes,
            obstacle,
        }
    }
}

/// Branches go first, so that rules for branches see their commits as new, and before all those that `may_be_default`.
/// Deletions go last, so that what they held is still there for the others, unless a new ref needs their names.
fn order_for_batches(left: &mut [usize], updates: &[Update], may_be_default: impl Fn(&Update) -> bool) {
    fn folders(name: &[u8]) -> impl Iterator<Item = &[u8]> {
        name.find_iter("/").map(|at| &name[..at])
    }
    let created = || {
        updates
            .iter()
            .filter(|update| update.old.is_null() && !update.new.is_null())
            .map(|update| &update.name[..])
    };
    let names: HashSet<&[u8]> = created().collect();
    let folder_names: HashSet<&[u8]> = created().flat_map(folders).collect();
    left.sort_by_cached_key(|index| {
        let Update { name, new, .. } = &updates[*index];
        match new.is_null() {
            true if folder_names.contains(&name[..])
                || folders(name).any(|folder| names.contains(folder)) =>
            {
                0
            }
            false if may_be_default(&updates[*index]) => 1,
            false if name.starts_with(b"refs/heads/") => 2,
            false => 3,
            true => 4,
        }
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn deletions_go_last_unless_a_new_ref_needs_the_name() {
        let [none, some] = [0, 1].map(|byte| ObjectId::from([byte; 20]));
        let updates =
            ["-heads/old", "+tags/v1", "+heads/a/b", "-heads/a", "+heads/c", "-heads/c/d"].map(|word| {
                let (old, new) = if word.starts_with('-') { (some, none) } else { (none, some) };
                Update { name: format!("refs/{}", &word[1..]).into(), old, new }
            });
        let mut left = Vec::from_iter(0..updates.len());
        order_for_batches(&mut left, &updates, |_| false);
        assert_eq!(left, [3, 5, 2, 4, 1, 0]);
    }
}
