//! The programs behind `scripts/demo`, `compare`, `bench`, `bench-resume`, `bench-parts`, `bench-cache` and `soak`.

#[path = "../support/mod.rs"]
mod support;

mod bench;
mod cache;
mod compare;
mod demo;
mod parts;
mod relay;
mod resume;
mod soak;
mod table;

use std::process::ExitCode;

use compare::{Case, Work};

#[derive(Clone, Copy, PartialEq)]
enum Helper {
    Ours,
    Stock,
}

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    let holds = match arguments[..] {
        ["demo"] => demo::run(),
        ["compare", "replay", ref case @ ..] if let Some(case) = Case::parse(case) => compare::replay(&case),
        ["compare", seed, count, ref work @ ..]
            if let (Ok(seed), Ok(count), Some(draw)) = (seed.parse(), count.parse(), family(work)) =>
        {
            // Cases often wait for a server, so more of them run at once than there are cores.
            compare::run(seed, count, draw, 3 * std::thread::available_parallelism().map_or(1, usize::from))
        }
        ["bench", ref parts @ ..] => bench::run(parts),
        ["resume", ref arguments @ ..] => resume::run(arguments),
        ["cache"] => cache::run(None),
        ["cache", repository] => cache::run(Some(repository)),
        ["parts"] => parts::run(None),
        ["parts", repository] => parts::run(Some(repository)),
        ["soak"] => soak::run(1, true),
        ["soak", seed] if let Ok(seed) = seed.parse() => soak::run(seed, true),
        ["soak", seed, "ours"] if let Ok(seed) = seed.parse() => soak::run(seed, false),
        _ => {
            eprintln!(
                "usage: lab demo | bench [PART...] | resume [REPOSITORY] [PART...] | parts [REPOSITORY] | cache [REPOSITORY] | soak [SEED [ours]]\n       \
                 lab compare SEED COUNT [clone|fetch|push|beside|cache|deadline|logins] | compare replay CASE"
            );
            return ExitCode::from(2);
        }
    };
    if holds { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// How to make the cases that `words` ask for.
fn family(words: &[&str]) -> Option<fn(u64) -> Case> {
    Some(match words {
        [] => |seed| Case::generate(seed, None),
        ["clone"] => |seed| Case::generate(seed, Some(Work::Clone)),
        ["fetch"] => |seed| Case::generate(seed, Some(Work::Fetch)),
        ["push"] => |seed| Case::generate(seed, Some(Work::Push)),
        ["logins"] => |seed| Case::generate(seed, Some(Work::Logins)),
        ["beside"] => |seed| Case::generate(seed, None).in_a_crowd(),
        ["deadline"] => |seed| Case::generate(seed, None).in_a_hurry(),
        ["cache"] => Case::after_a_sequence,
        _ => return None,
    })
}
