//! Checks that the outcome is that of stock git on a sound link, on generated cases.
//!
//! `case` draws the choices, and `world` and `history` build them. `trial` runs the stock helper with no
//! faults and ours with those of `link`, perhaps amid a `crowd`. `judge` finds the differences, and `allowed` lists the excuses.
//! `logins` is a second family, with no faults.

mod allowed;
mod case;
mod crowd;
mod history;
mod judge;
mod link;
mod logins;
mod results;
mod sequence;
mod trial;
mod world;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use allowed::ALLOWED;
pub use case::{Case, Work};
use judge::Difference;
use trial::Trial;

use crate::support::Outcome;

/// More than this many failing cases are printed as they are, since shrinking takes many runs.
const MOST_SHRUNK: usize = 3;
const MOST_LINES_SHOWN: usize = 30;

#[derive(Default)]
pub struct Verdict {
    /// The aspects in which a difference has no excuse.
    pub aspects: BTreeSet<&'static str>,
    /// Those differences, and what ours printed.
    pub details: String,
    excuses: BTreeSet<String>,
    /// Shows in the tally what the cases have exercised.
    notes: BTreeSet<&'static str>,
}

impl Verdict {
    fn note(&mut self, difference: &Difference) {
        self.aspects.insert(difference.aspect);
        writeln!(self.details, "  {}:", difference.aspect).unwrap();
        for (helper, lines) in [("stock", &difference.only_stock), ("ours", &difference.only_ours)] {
            lines.iter().take(4).for_each(|line| writeln!(self.details, "    {helper}: {line}").unwrap());
            if lines.len() > 4 {
                writeln!(self.details, "    {helper}: and {} more", lines.len() - 4).unwrap();
            }
        }
    }
}

pub fn check(case: &Case) -> Verdict {
    let check = if case.work == Work::Logins { logins::check } else { check_transfer };
    std::panic::catch_unwind(|| check(case)).unwrap_or_else(|_| Verdict {
        aspects: ["a panic or a hang, as printed above"].into(),
        ..Verdict::default()
    })
}

fn check_transfer(case: &Case) -> Verdict {
    let trial = Trial::run(case);
    let mut verdict = Verdict::default();
    // Two failures agree all too easily, so the tally shows how many there are.
    if trial.stock.outcomes.iter().any(|outcome| outcome.code == Some(128)) {
        verdict.excuses.insert("a fatal error under stock too".into());
    }
    if trial.ours.outcomes.iter().any(|outcome| outcome.trace.contains("http/cache-bytes")) {
        verdict.notes.insert("(the last command was served from the cache)");
    }
    for difference in judge::differences(&trial) {
        if let Some(excuse) = ALLOWED.iter().find(|excuse| (excuse.covers)(&trial, &difference)) {
            verdict.excuses.insert(format!("allowed: {}", excuse.reason));
            continue;
        }
        verdict.note(&difference);
    }
    if !verdict.aspects.is_empty() {
        let (stock, ours) = (last_words(&trial.stock.outcomes), last_words(&trial.ours.outcomes));
        write!(verdict.details, "  stock said:\n{stock}  ours met {:?}, and said:\n{ours}", trial.link.hits)
            .unwrap();
        for difference in
            trial.after_rerun.iter().flat_map(|rerun| judge::between(&trial.stock.facts, &rerun.facts))
        {
            let (aspect, lacks, adds) =
                (difference.aspect, difference.only_stock.len(), difference.only_ours.len());
            writeln!(verdict.details, "  after one more run, {aspect} lacks {lacks} lines and adds {adds}")
                .unwrap();
        }
    }
    verdict
}

fn last_words(outcomes: &[Outcome]) -> String {
    let output: String = outcomes.iter().flat_map(|outcome| [&*outcome.stdout, &outcome.stderr]).collect();
    let lines: Vec<&str> = output.lines().filter(|line| !line.starts_with("Pushing part")).collect();
    lines[lines.len().saturating_sub(MOST_LINES_SHOWN)..].iter().map(|line| format!("    {line}\n")).collect()
}

/// Leaves out one choice after another, as long as one of the same differences remains.
fn shrink(mut case: Case, mut verdict: Verdict) -> (Case, Verdict) {
    for name in case.clone().starting_with("").map(|(name, _)| name) {
        let smaller = case.without(name);
        if smaller != case
            && let found = check(&smaller)
            && !found.aspects.is_disjoint(&verdict.aspects)
        {
            (case, verdict) = (smaller, found);
        }
    }
    (case, verdict)
}

/// Prints the differences of one case, and says whether it has none.
pub fn replay(case: &Case) -> bool {
    let verdict = check(case);
    verdict.excuses.iter().for_each(|excuse| println!("{excuse}"));
    print!("{}", verdict.details);
    verdict.aspects.is_empty()
}

/// Runs `count` cases, `at_once` at a time, and says whether none has a difference without an excuse.
/// `draw` makes a case from its seed.
pub fn run(seed: u64, count: u64, draw: impl Fn(u64) -> Case + Sync, at_once: usize) -> bool {
    let (next, failures) = (AtomicU64::new(0), AtomicU64::new(0));
    let tally: Mutex<BTreeMap<String, usize>> = Mutex::default();
    let check_the_rest = || {
        while let number = next.fetch_add(1, SeqCst)
            && number < count
        {
            let mut case = draw(seed.wrapping_mul(1_000_000).wrapping_add(number));
            let mut verdict = check(&case);
            if !verdict.aspects.is_empty() {
                if failures.fetch_add(1, SeqCst) < MOST_SHRUNK as u64 {
                    (case, verdict) = shrink(case, verdict);
                }
                let aspects = Vec::from_iter(verdict.aspects).join(", ");
                println!("DIFFERENT in {aspects}\n  scripts/compare replay {case}\n{}", verdict.details);
                continue;
            }
            if verdict.excuses.is_empty() {
                verdict.excuses.insert("the same in every way".into());
            }
            verdict.excuses.extend(verdict.notes.iter().map(|note| note.to_string()));
            let mut tally = tally.lock().unwrap();
            verdict.excuses.into_iter().for_each(|excuse| *tally.entry(excuse).or_default() += 1);
        }
    };
    std::thread::scope(|scope| (0..at_once).for_each(|_| _ = scope.spawn(check_the_rest)));
    for (excuse, count) in tally.into_inner().unwrap() {
        println!("{count:6} {excuse}");
    }
    let failures = failures.into_inner();
    println!("{failures} of {count} cases differ from stock");
    failures == 0
}
