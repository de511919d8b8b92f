//! Checks `http.resultLog` against what the command has said and done.

use serde_json::Value;

use crate::support::Outcome;
use crate::support::push_report::{self, Claim};

/// `log` has the lines of this one command.
pub fn untruth(log: &str, outcome: &Outcome) -> Option<String> {
    let lines =
        Vec::from_iter(log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap_or_default()));
    let classes = Vec::from_iter(lines.iter().map(|line| line["outcome"].as_str().unwrap_or("unreadable")));
    let has_failure = classes.iter().any(|class| *class != "ok");
    let has_claim =
        |claim: Claim| push_report::parse(outcome).iter().any(|(_, status)| status.claim() == claim);
    let says_fault =
        ["RPC failed", "unable to access", "remote error"].iter().any(|words| outcome.stderr.contains(words));
    // A helper that git has ended in its first moments has not read the setting yet.
    let is_true = (lines.len() == outcome.trace.matches("data http/helper:").count()
        || outcome.code != Some(0))
        && !classes.contains(&"unreadable")
        && match outcome.code {
            _ if outcome.hand_overs() > 0 => classes.contains(&"handed_over"),
            Some(0) => classes.last().is_none_or(|class| *class == "ok"),
            _ if has_claim(Claim::Unknown) => classes.contains(&"unknown"),
            _ => {
                !classes.contains(&"unknown")
                    && (has_failure || !says_fault && !outcome.stdout.contains("remote rejected"))
            }
        };
    (!is_true).then(|| format!("the result log has {classes:?} for the exit status {:?}", outcome.code))
}
