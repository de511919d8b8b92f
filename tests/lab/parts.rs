//! What a push in parts costs: bytes over those of a whole push, and time to plan.

use std::time::Instant;

use crate::resume::copy;
use crate::support::history::History;
use crate::support::{Act, Flavor, Kind, Sandbox, Server};
use crate::table::{Table, mebibytes, median, seconds};

const ALL: &str = "'refs/heads/*:refs/heads/*' 'refs/tags/*:refs/tags/*'";

pub fn run(repository: Option<&str>) -> bool {
    let sandbox = Sandbox::new();
    History { commits: 1000, files: 300, seed: 1 }.generate(&sandbox, "tenth", "");
    History { commits: 10_000, files: 3000, seed: 1 }.generate(&sandbox, "long", "");
    let source = repository.map_or("long", |source| {
        copy(&sandbox, source);
        "repo"
    });
    sandbox.shell(&format!(
        "git init -q --bare srv/single.git; cd srv/{source}.git
         git push -q ../single.git $(git commit-tree -m all HEAD^{{tree}}):refs/heads/main"
    ));
    let server = Server::start(&sandbox, Flavor::Plain);
    let push = |from: &str, size: usize| {
        // A repack in the background would take packs from under `git fsck`.
        sandbox.shell(
            "rm -rf srv/empty.git; git init -q --bare srv/empty.git; cd srv/empty.git
             git config http.receivepack true; git config maintenance.autoDetach false",
        );
        sandbox
            .ours(&format!("-C srv/{from}.git push -q {} {ALL}", server.url("empty.git")))
            .config("http.pushPartSize", size)
    };

    let mut table = Table::new(&["Case", "Detail", "Ratio", "Target"]);
    for (from, case) in [(source, "the whole history"), ("single", "its newest files as one commit")] {
        let cost = |size: usize| {
            server.behave();
            push(from, size).succeeds();
            assert_eq!(
                sandbox.git("-C srv/empty.git for-each-ref"),
                sandbox.git(&format!("-C srv/{from}.git for-each-ref"))
            );
            sandbox.git("-C srv/empty.git fsck --connectivity-only --no-dangling");
            let requests = server.seen_of(Kind::Push);
            (requests.iter().map(|request| request.body.len()).sum::<usize>(), requests.len())
        };
        let (whole, _) = cost(0);
        let (bytes, requests) = cost(whole / 10);
        let detail = format!("{} parts; whole, {}", requests - 2, mebibytes(whole as f64));
        table.judged(
            &[&format!("{case}: bytes over a whole push"), &detail],
            bytes as f64 / whole as f64,
            Some(1.2),
        );
    }

    let [tenth, long] = ["tenth", "long"].map(|from| {
        median((0..3).map(|_| {
            server.always(Kind::Push, Act::status(403, &[]));
            let (run, started) = (push(from, 256 << 10), Instant::now());
            run.fails();
            (server.seen_of(Kind::Push)[0].at - started).as_secs_f64()
        }))
    });
    let detail = format!("{} for 10,000 commits, {} for 1,000", seconds(long), seconds(tenth));
    table.judged(&["time until the first part goes out", &detail], long / tenth, Some(12.0));
    table.holds
}
