//! Every difference from stock that is allowed, with its reason.
//!
//! An entry excuses single differences, under conditions that it checks. None excuses an untrue report,
//! a damaged repository, a leak, or a ref with a value that neither helper started from nor stock left.

use super::case::Work;
use super::judge::{Difference, between};
use super::link::MOST_REFS;
use super::trial::{NEW_TO_HOOKS, Side, Trial};
use crate::support::push_report::{self, Claim};

pub struct Excuse {
    pub reason: &'static str,
    pub covers: fn(&Trial, &Difference) -> bool,
}

pub const ALLOWED: &[Excuse] = &[
    Excuse {
        reason: "With retries or resume off, a fault may end the command. One more run then does what stock did",
        covers: |trial, difference| {
            let is_off = !trial.case.has("http.maxRetries") && !trial.link.hits.is_empty()
                || trial.case.has("http.resume") && trial.link.has_cut_pack;
            is_off && is_only_unfinished(trial, difference) && does_well_when_run_again(trial)
        },
    },
    Excuse {
        reason: "A deadline may end the command, and says so. One more run then does what stock did",
        covers: |trial, difference| {
            trial.case.has("hurry")
                && says(trial, "http.deadline")
                && is_only_unfinished(trial, difference)
                && (does_well_when_run_again(trial)
                    || trial.after_rerun.as_ref().is_some_and(|rerun| commits_went_ahead(trial, rerun)))
        },
    },
    Excuse {
        reason: "Which of a reference's objects git copies into a promisor pack depends on the server's deltas",
        covers: |trial, difference| {
            let mut ids = difference.only_stock.iter().chain(&difference.only_ours);
            let has_resumed =
                trial.ours.outcomes.iter().any(|outcome| outcome.trace.contains("http/resume-"));
            has_resumed
                && difference.aspect == "promised objects"
                && ids.all(|id| trial.borrowed.contains(id))
        },
    },
    Excuse {
        reason: "A push whose reply was lost is unknown, if it must not go again or the server refused some of it",
        covers: |trial, difference| {
            let cannot_know = is_never_repeated(trial) || has_claim(&trial.stock, Claim::Rejected);
            (trial.link.has_lost_reply || trial.has_server_died())
                && cannot_know
                && has_claim(&trial.ours, Claim::Unknown)
                && is_only_unfinished(trial, difference)
        },
    },
    Excuse {
        reason: "A refusal whose reply was lost leaves no trace in the refs, so the hooks refuse once more",
        covers: |trial, difference| {
            let is_repeat = |line: &String| {
                is_under_tagged_tree(trial, line)
                    || trial.stock.facts[difference.aspect].contains(line) && !line.starts_with("post-")
            };
            trial.link.has_lost_reply
                && has_claim(&trial.stock, Claim::Rejected)
                && ["hooks", NEW_TO_HOOKS].contains(&difference.aspect)
                && difference.only_stock.is_empty()
                && difference.only_ours.iter().all(is_repeat)
        },
    },
    Excuse {
        reason: "Parts leave objects on the server that no ref leads to, and none that no command asks for",
        covers: |trial, difference| went_in_pieces(trial) && difference.aspect == "the server's objects",
    },
    Excuse {
        reason: "Commits that do not fit one request, beside any tags that must go with them, go ahead after a warning",
        covers: |trial, difference| {
            let is_unseen = difference.aspect == NEW_TO_HOOKS
                && difference.only_ours.iter().all(|line| is_under_tagged_tree(trial, line));
            let escapes_a_rule =
                matches!(trial.case.get("rule"), "commit" | "file") && is_outcome(difference);
            commits_went_ahead(trial, &trial.ours)
                && (is_unseen || escapes_a_rule || difference.aspect == "the server's shallow")
        },
    },
    Excuse {
        reason: "Refs that cannot pass together go in batches, which a pre-receive hook judges one by one",
        covers: |trial, difference| {
            let refs = *trial.stock.traffic.batches.first().unwrap_or(&0);
            let limit = trial.case.size_limit().or(trial.case.part_size()).unwrap_or(usize::MAX);
            let has_tags = trial.case.has("tags");
            let must = trial.case.has("most-refs") && refs > MOST_REFS
                || trial.commit_bytes + refs * if has_tags { 400 } else { 170 } > limit
                || trial.case.get("tags") == "long" && trial.case.has("http.pushPartRef")
                || trial.case.has("limit") && has_refused_part(trial);
            let is_judged_apart =
                has_words(&trial.stock, "pre-receive hook declined") && is_outcome(difference);
            // What a refused batch brought is new again in the next.
            let is_seen_again = difference.aspect == NEW_TO_HOOKS && difference.only_stock.is_empty();
            must && may_batch(trial) && says(trial, "in batches") && (is_judged_apart || is_seen_again)
        },
    },
    Excuse {
        reason: "Where a rule refuses the parts, the push is tried whole, whatever its size",
        covers: |trial, difference| {
            difference.aspect == "the size of a request"
                && (says(trial, "trying the push whole") || trial.case.has("ntlm"))
        },
    },
    Excuse {
        reason: "A push that can neither pass whole nor be divided is refused, with the cause",
        covers: |trial, difference| {
            cannot_be_divided(trial, &trial.ours) && is_only_unfinished(trial, difference)
        },
    },
    Excuse {
        reason: "A temporary branch that the server will not delete stays, and a warning says so",
        covers: |trial, difference| {
            let is_left = difference.aspect == "temporary refs" && difference.only_ours.len() == 1
                || difference.aspect == "files left behind"
                    && difference.only_ours.iter().all(|file| file.contains("/pushes/"));
            trial.case.has("deny-deletes")
                && trial.case.has("http.pushPartRef")
                && says(trial, "refused to delete")
                && is_left
        },
    },
    Excuse {
        reason: "After a hand-over, a push with a ref that has moved since git listed it is refused without being sent",
        covers: |trial, difference| {
            trial.case.has("ntlm")
                && trial.case.has("colleague")
                && says(trial, "the ref has moved since git listed it")
                && is_only_unfinished(trial, difference)
        },
    },
];

fn says(trial: &Trial, text: &str) -> bool {
    trial.ours.output().contains(text)
}

/// To `rev-list`, all below a tagged tree is new but for what the parents of the new commits have.
fn is_under_tagged_tree(trial: &Trial, line: &str) -> bool {
    trial.case.has("odd-tags") && line.starts_with("new-object")
}

fn commits_went_ahead(trial: &Trial, side: &Side) -> bool {
    let commands = trial.stock.traffic.batches.first().unwrap_or(&0) * 170;
    let limit = trial.case.size_limit().or(trial.case.part_size()).unwrap_or(usize::MAX);
    trial.commit_bytes + if may_batch(trial) { 0 } else { commands } > limit
        && side.output().contains("will not see them")
}

fn has_refused_part(trial: &Trial) -> bool {
    trial.ours.outcomes.iter().any(|outcome| outcome.trace.contains("push-part-refused"))
}

fn has_claim(side: &Side, claim: Claim) -> bool {
    side.outcomes.iter().flat_map(push_report::parse).any(|(_, status)| status.claim() == claim)
}

fn has_words(side: &Side, words: &str) -> bool {
    side.outcomes.iter().any(|outcome| outcome.stdout.contains(words))
}

fn is_never_repeated(trial: &Trial) -> bool {
    let deletes_unlisted = trial.case.get("refspecs") == "mixed"
        && (trial.case.has("server") || trial.case.has("twice") || trial.case.has("kill"));
    trial.case.has("option") || matches!(trial.case.get("refspecs"), "review" | "mirror") || deletes_unlisted
}

fn may_batch(trial: &Trial) -> bool {
    !["atomic", "signed", "option"].iter().any(|name| trial.case.has(name))
}

fn cannot_be_divided(trial: &Trial, side: &Side) -> bool {
    let are_parts_refused = (matches!(trial.case.get("rule"), "waived" | "namespace")
        || trial.case.get("update-rule") == "secret"
        || has_words(&trial.stock, "shallow update not allowed"))
        && trial.case.has("limit")
        && side.output().contains("refused a part");
    let are_refs_too_many = !may_batch(trial) && (side.output().contains("cannot go in batches"));
    let is_one_object = side.output().contains("one object cannot be split")
        && trial.case.get("large-file") == "growing"
        && (trial.case.get("offers") == "no-thin" || trial.case.get("start") == "shallow");
    are_parts_refused || are_refs_too_many || is_one_object
}

fn went_in_pieces(trial: &Trial) -> bool {
    // What is left of a push over the size may fit one request.
    let was_over = trial.case.part_size().is_some_and(|size| trial.stock.traffic.largest_push > size);
    trial.case.has("http.pushPartSize")
        && (was_over || trial.ours.traffic.requests > trial.stock.traffic.requests)
}

/// Whether it is about what became of the refs, and not about harm or cost.
fn is_outcome(difference: &Difference) -> bool {
    [
        "exit status",
        "each ref's status",
        "refs",
        "the server's refs",
        "the server's shallow",
        "hooks",
        NEW_TO_HOOKS,
    ]
    .contains(&difference.aspect)
}

/// Whether ours has done less than stock, and nothing else.
fn is_only_unfinished(trial: &Trial, difference: &Difference) -> bool {
    let was_so = |line: &String| trial.before[difference.aspect].contains(line);
    match difference.aspect {
        "exit status" | "each ref's status" | "the server's objects" | "temporary refs" => true,
        "files left behind" => difference.only_ours.iter().all(|file| {
            // Git leaves the second after any pack that is cut.
            [".part", "/tmp_pack_", "/pushes/"].iter().any(|kept| file.contains(kept))
        }),
        "hooks" | NEW_TO_HOOKS => difference
            .only_ours
            .iter()
            .all(|line| trial.case.has("twice") || trial.stock.facts[difference.aspect].contains(line)),
        "the server's refs" | "the server's shallow" => difference.only_ours.iter().all(was_so),
        "refs" | "objects" | "promised objects" if trial.case.work == Work::Push => {
            difference.aspect != "refs" || difference.only_ours.iter().all(was_so)
        }
        "refs" | "HEAD" | "FETCH_HEAD" | "shallow" | "config" | "objects" | "promised objects" => {
            trial.case.work != Work::Push
        }
        _ => false,
    }
}

fn does_well_when_run_again(trial: &Trial) -> bool {
    let lasting = ["refs", "HEAD", "shallow", "fsck", "the server's refs", "the server's fsck"];
    let may_stay = trial.case.has("deny-deletes") && trial.case.has("http.pushPartRef");
    let lasting = [&lasting[..], if may_stay { &[] } else { &["temporary refs"] }].concat();
    trial.after_rerun.as_ref().is_none_or(|rerun| {
        // A second run sees what the colleague has pushed.
        trial.case.has("colleague")
            || cannot_be_divided(trial, rerun)
            || [&trial.stock].into_iter().chain(&trial.stock_again).any(|stock| {
                between(&stock.facts, &rerun.facts)
                    .iter()
                    .all(|difference| !lasting.contains(&difference.aspect))
            })
    })
}
