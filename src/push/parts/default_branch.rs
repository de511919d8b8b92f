//! The branches from which a host without any may choose its default. It does so in the first push that it sees.

use std::process::Stdio;

use crate::base::error::Result;
use crate::git::command::Child;
use crate::git::repository::Repository;
use crate::push::commands::Update;

const USUAL: [&[u8]; 2] = [b"refs/heads/main", b"refs/heads/master"];

/// Of one push: `main`, `master`, the branch of our `HEAD` and the first branch.
pub struct Candidates<'a>(Vec<&'a Update>);

impl<'a> Candidates<'a> {
    /// This runs `git symbolic-ref`. Our `HEAD` stands in for the name that the host is set to prefer.
    pub fn of(updates: &'a [Update], repository: &Repository) -> Result<Self> {
        let mut command = repository.git(["symbolic-ref", "--quiet", "HEAD"]);
        let head = Child::start(command.stderr(Stdio::null()))?.output().unwrap_or_default();
        let mut branches = updates.iter().filter(|update| update.sets_branch());
        let first = branches.next();
        let named = branches.filter(|update| is_usual(update) || update.name == head.trim_ascii_end());
        Ok(Self(first.into_iter().chain(named).collect()))
    }

    pub fn contains(&self, update: &Update) -> bool {
        self.0.contains(&update)
    }

    pub fn all(&self) -> &[&'a Update] {
        &self.0
    }

    /// Whether a first batch of the chosen refs is likely to give the same default as the whole push.
    pub fn are_decided_by(&self, is_chosen: impl Fn(&Update) -> bool) -> bool {
        let has_usual = self.0.iter().any(|update| is_usual(update));
        self.0.iter().all(|update| is_chosen(update) || (has_usual && !is_usual(update)))
    }
}

fn is_usual(update: &Update) -> bool {
    USUAL.contains(&&update.name[..])
}
