//! What `git push --porcelain` said of each ref, and whether that is true.

use std::collections::BTreeMap;

use super::Outcome;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Claim {
    Pushed,
    Rejected,
    Unknown,
}

#[derive(Clone, Debug, PartialEq)]
pub struct RefStatus {
    pub source: String,
    /// The flag and the summary, with the reason.
    pub words: String,
}

impl RefStatus {
    pub fn claim(&self) -> Claim {
        match self.words.starts_with('!') {
            false => Claim::Pushed,
            true if self.words.contains("[remote failure]") => Claim::Unknown,
            true => Claim::Rejected,
        }
    }
}

/// By the name of the ref on the server.
pub fn parse(outcome: &Outcome) -> BTreeMap<String, RefStatus> {
    let parse = |line: &str| {
        let [flag, refspec, summary] = line.split('\t').collect::<Vec<_>>().try_into().ok()?;
        let (source, name) = refspec.split_once(':')?;
        Some((name.to_owned(), RefStatus { source: source.into(), words: format!("{flag} {summary}") }))
    };
    outcome.stdout.lines().filter_map(parse).collect()
}

/// The first thing that the server contradicts. `has_landed` says whether it holds what was pushed to a ref.
pub fn untruth(outcome: &Outcome, has_landed: impl Fn(&str, &RefStatus) -> bool) -> Option<String> {
    let statuses = parse(outcome);
    let has_failure = statuses.values().any(|status| status.claim() != Claim::Pushed);
    if outcome.code == Some(0) && has_failure {
        return Some("a ref failed, and the exit status is 0".into());
    }
    if outcome.code != Some(0) && outcome.stderr.contains("Everything up-to-date") {
        return Some("it failed, and said that everything is up to date".into());
    }
    statuses.iter().find_map(|(name, status)| {
        let is_untrue = match status.claim() {
            Claim::Pushed => !has_landed(name, status),
            Claim::Rejected => has_landed(name, status),
            Claim::Unknown => false,
        };
        is_untrue.then(|| format!("{name} was reported as '{}'", status.words))
    })
}
