//! The differences between what the two helpers left, and the bounds on what ours spent.

use std::collections::BTreeMap;

use super::case::Work;
use super::trial::{Facts, NEW_TO_HOOKS, Trial};
use crate::support::Outcome;

#[derive(PartialEq)]
pub struct Difference {
    pub aspect: &'static str,
    pub only_stock: Vec<String>,
    pub only_ours: Vec<String>,
}

pub fn differences(trial: &Trial) -> Vec<Difference> {
    let mut found = between(&trial.stock.facts, &trial.ours.facts);
    // What a hook missed and what it saw too often have different causes.
    let is_two_sided = |one: &&mut Difference| {
        one.aspect == NEW_TO_HOOKS && !one.only_stock.is_empty() && !one.only_ours.is_empty()
    };
    if let Some(both) = found.iter_mut().find(is_two_sided) {
        let only_ours = std::mem::take(&mut both.only_ours);
        found.push(Difference { aspect: NEW_TO_HOOKS, only_stock: Vec::new(), only_ours });
    }
    let complaints = [
        ("the truth of the report", trial.untruths.clone()),
        ("objects that were not to be pushed", trial.leaks.clone()),
        ("the commands before it", trial.earlier.clone()),
        ("the commands beside it", trial.harm.clone()),
        ("bytes", too_many_bytes(trial).into_iter().collect()),
        ("requests", too_many_requests(trial).into_iter().collect()),
        ("the size of a request", oversized_request(trial).into_iter().collect()),
    ];
    for (aspect, only_ours) in complaints.into_iter().filter(|(_, lines)| !lines.is_empty()) {
        found.push(Difference { aspect, only_stock: Vec::new(), only_ours });
    }
    found
}

pub fn between(stock: &Facts, ours: &Facts) -> Vec<Difference> {
    let compare = |(aspect, expected): (&&'static str, &Vec<String>)| {
        let mut surplus: BTreeMap<&String, isize> = BTreeMap::new();
        expected.iter().for_each(|line| *surplus.entry(line).or_default() -= 1);
        ours[aspect].iter().for_each(|line| *surplus.entry(line).or_default() += 1);
        let side = |sign: isize| {
            surplus
                .iter()
                .filter(|(_, count)| count.signum() == sign)
                .map(|(line, _)| line.to_string())
                .collect()
        };
        let difference = Difference { aspect, only_stock: side(-1), only_ours: side(1) };
        surplus.values().any(|count| *count != 0).then_some(difference)
    };
    stock.iter().filter_map(compare).collect()
}

/// How many requests went wrong: by a fault, in an earlier run, because the server died or refused a part or the cache's request,
/// because the cache was damaged, or before a hand-over.
fn setbacks(trial: &Trial) -> usize {
    let in_run = |run: &Outcome| {
        let count = |text: &str| run.trace.matches(text).count();
        count("push-part-refused")
            + count("http/cache-declined")
            + run.hand_overs()
            + run.stderr.matches("not using the cache").count()
    };
    let earlier_run = usize::from(trial.case.has("moved"));
    earlier_run
        + usize::from(trial.has_server_died())
        + trial.link.hits.len()
        + trial.ours.outcomes.iter().map(in_run).sum::<usize>()
}

/// Each setback may cost the whole transfer once more, but a search for a limit only five times in one command.
fn too_many_bytes(trial: &Trial) -> Option<String> {
    let (stock, ours) = (&trial.stock.traffic, &trial.ours.traffic);
    let at_limit = trial.link.hits.iter().filter(|hit| *hit == "limit").count();
    let commands = trial.ours.outcomes.len() + trial.link.hits.iter().filter(|hit| *hit == "kill").count();
    // After a run that failed, the next has the whole transfer before it again.
    let failed_before = trial.ours.outcomes.iter().rev().skip(1).filter(|run| run.code != Some(0)).count();
    let transfers = 1 + failed_before.min(at_limit) + setbacks(trial) - at_limit + at_limit.min(5 * commands);
    // A server that takes no thin pack needs a file whole in each part.
    let tenths = if trial.case.get("offers") == "no-thin" { 40 } else { 12 };
    // Commits over the host's limit spend every retry before they go ahead, where rules cannot see them.
    let is_over_limit = trial.case.size_limit().is_some_and(|limit| trial.commit_bytes > limit);
    let for_commits = if is_over_limit { 5 * trial.commit_bytes } else { 0 };
    let most = stock.bytes * transfers * tenths / 10 + for_commits + ours.requests * 600;
    (ours.bytes > most).then(|| format!("{} against stock's {}, and {most} at most", ours.bytes, stock.bytes))
}

fn too_many_requests(trial: &Trial) -> Option<String> {
    let (stock, ours, case) = (&trial.stock.traffic, &trial.ours.traffic, &trial.case);
    // Under `auto`, parts take half of what has failed.
    let is_halved = case.get("http.pushPartSize") == "auto" && setbacks(trial) > 0;
    let failed = case.size_limit().or(is_halved.then_some(stock.bytes.max(2)));
    let size = case.part_size().or(failed.map(|failed| failed / 2));
    let for_parts = size.map_or(0, |size| (2 * ours.bytes / size + 4) * trial.ours.outcomes.len());
    let for_batches = if case.has("most-refs") { stock.batches.iter().sum::<usize>() / 8 } else { 0 };
    // Only ours has this setting, under which an empty push comes before each real one.
    let for_probes = if case.has("http.postBuffer") { trial.ours.outcomes.len() } else { 0 };
    let for_setback = if case.work == Work::Push { 8 } else { 14 };
    // The list of tags, and those that are new on old commits.
    let for_cache = 2 * trial
        .ours
        .outcomes
        .iter()
        .map(|run| run.trace.matches("http/cache-bytes").count())
        .sum::<usize>();
    let most =
        stock.requests + for_cache + for_parts + for_batches + for_probes + setbacks(trial) * for_setback;
    (ours.requests > most)
        .then(|| format!("{} against stock's {}, and {most} at most", ours.requests, stock.requests))
}

fn oversized_request(trial: &Trial) -> Option<String> {
    let (largest, size) = (trial.ours.traffic.largest_push, trial.case.part_size()?);
    (largest > size).then(|| format!("{largest} bytes, with http.pushPartSize at {size}"))
}
