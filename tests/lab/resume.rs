//! What a cut costs: bytes sent by the server, over those of an uncut clone.

use std::time::Instant;

use crate::support::daemons::nginx;
use crate::support::history::{History, fingerprint};
use crate::support::{Act, End, Flavor, Kind, Sandbox, Server};
use crate::table::{Table, mebibytes, median, seconds};

const CUTS_IN_PERCENT: [usize; 9] = [2, 10, 20, 35, 50, 65, 80, 90, 98];
const TIMED_RUNS: usize = 15;

pub fn run(repository: Option<&str>) -> bool {
    let sandbox = Sandbox::new();
    match repository {
        None => History { commits: 11_000, files: 3000, seed: 1 }.generate(&sandbox, "repo", ""),
        Some(source) => copy(&sandbox, source),
    }
    let server = Server::start(&sandbox, Flavor::Http1);
    let clone = format!("clone -q --bare {} clone", server.url("repo.git"));
    sandbox.ours(&clone).succeeds();
    let (uncut, expected) = (server.bytes_sent() as usize, fingerprint(&sandbox, "clone"));
    let objects = sandbox.shell("git -C clone count-objects -v | sed -n 's/in-pack: //p'");
    println!("{}: {objects} objects, {}", repository.unwrap_or("generated"), mebibytes(uncut as f64));

    let cost = |times: usize, offset: usize| -> f64 {
        sandbox.remove("clone");
        server.fault(Kind::Fetch, times, Act::Cut(offset, End::Close));
        sandbox.ours(&clone).retries(3).succeeds().says("resuming").never_says("start over");
        assert!(fingerprint(&sandbox, "clone") == expected, "a cut at {offset} gave another repository");
        server.bytes_sent() as f64 / uncut as f64
    };
    let mut table = Table::new(&["Case", "Detail", "Over uncut", "Target"]);
    for (filters, once, always) in [(true, 1.15, Some(1.3)), (false, 1.4, None)] {
        sandbox.git(&format!("-C srv/repo.git config uploadpack.allowFilter {filters}"));
        let kind = if filters { "filters" } else { "no filters" };
        let costs = CUTS_IN_PERCENT.map(|percent| cost(1, uncut * percent / 100));
        let (each, worst) = (costs.map(|cost| format!("{cost:.2}")), costs.into_iter().fold(0.0, f64::max));
        table.judged(&[&format!("one cut, {kind}: the worst"), &each.join(" ")], worst, Some(once));

        let figure = cost(usize::MAX, uncut / 4);
        let requests = format!("{} requests", server.seen_of(Kind::Fetch).len());
        table.judged(&[&format!("every reply cut at a quarter, {kind}"), &requests], figure, always);
    }

    let [off, on] = time_uncut(&sandbox);
    let detail = format!("{} over {}", seconds(on), seconds(off));
    table.judged(&["no cut: time with retries on over off", &detail], on / off, Some(1.10));
    table.holds
}

/// The branches and tags of a path or URL, packed anew as a server would have them.
fn copy(sandbox: &Sandbox, source: &str) {
    let mut clone = std::process::Command::new("git");
    clone.args(["clone", "-q", "--bare", "--no-local", "--", source, &sandbox.path("srv/repo.git")]);
    assert!(clone.status().unwrap().success(), "cannot clone {source}");
    sandbox.git("-C srv/repo.git repack -adq");
}

/// Medians, with retries off and on.
fn time_uncut(sandbox: &Sandbox) -> [f64; 2] {
    let server = nginx(sandbox, "", "");
    let time = |retries: u32| -> f64 {
        sandbox.remove("clone");
        let started = Instant::now();
        sandbox
            .ours(&format!("clone -q --bare {} clone", server.https("smart/repo.git")))
            .retries(retries)
            .succeeds();
        started.elapsed().as_secs_f64()
    };
    let pairs: Vec<[f64; 2]> = (0..TIMED_RUNS).map(|_| [0, 3].map(time)).collect();
    [0, 1].map(|side| median(pairs.iter().map(|pair| pair[side])))
}
